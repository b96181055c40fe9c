"""`ks2d detect` on public mission data, against what is known of each field."""

import re

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from ks2d_photutils import SourceFlag, read_catalogue, read_observation
from ks2d_photutils.cli import main
from ks2d_photutils.compare import score
from ks2d_photutils.io import read_positions

PULSAR = SkyCoord("23:01:08.295 +58:52:44.45", unit=(u.hourangle, u.deg))
PULSAR_WINDOW = ["--center", "4344", "4026", "--size", "128"]
KING = ["--psf", "king:0.6,1.5"]


@pytest.fixture
def detect(real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(real_data)

    def run(*arguments):
        assert main(["detect", *arguments, "-o", str(tmp_path)]) == 0
        written = {path.name for path in tmp_path.iterdir()}
        assert written >= {"sources.ecsv", "sources.reg", "model.fits", "overview.png"}
        return read_catalogue(tmp_path / "sources.ecsv")

    return run


def gaps(found, x, y, columns=("x_phys", "y_phys")):
    """Distances from each known position (rows) to each detection (columns)."""
    along = [
        np.subtract.outer(np.array(v), np.array(found[c]))
        for v, c in zip((x, y), columns, strict=True)
    ]
    return np.hypot(*along)


def assert_sound(found):
    assert not (found["flags"] & (SourceFlag.PILE_UP | SourceFlag.STREAK)).any()
    assert not (found["flags"] & SourceFlag.UNFINISHED).any()
    assert found["p_false"].min() < 1e-10
    assert np.isfinite([found[name] for name in ("flux", "flux_err", "x_err", "y_err")]).all()


def sky(table):
    return SkyCoord(table["ra"], table["dec"])


def test_fermi_galactic_centre(detect):
    maps = [
        a
        for name in ("psf", "background", "exposure")
        for a in (f"--{name}", f"fermi_gc/{name}.fits.gz")
    ]
    found = detect("fermi_gc/counts.fits.gz", *maps)
    known = Table.read("fermi_gc/catalogue.csv")
    result = score(found, np.column_stack([known["x0"], known["y0"]]), 2)
    matched = known[result.true_index]
    assert (result.matched >= 17, result.false <= 1) == (True, True)
    assert {"3FHL J1745.6-2900", "3FHL J1746.2-2852"} <= set(matched["Source_Name"])
    extended = found["flags"][result.found_index] & SourceFlag.EXTENDED > 0
    assert list(extended) == list(matched["extended"] == "True")


@pytest.mark.slow
def test_orion(detect):
    found = detect("chandra_orion/events.fits", *KING)
    peaks = Table.read("chandra_orion/peaks.csv")
    peaks = peaks[peaks["counts_r1p1"] >= 48]
    assert (gaps(found, peaks["x"], peaks["y"]).min(axis=1) < 0.5).sum() == 10
    assert len(found) <= 20


def test_chandra_pair(detect):
    found = detect("chandra_pair/events.fits")
    assert len(found) == 2
    assert gaps(found[:1], found["x_phys"][1:], found["y_phys"][1:]) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_whole_chandra_chip(detect):
    found, listed = detect("chandra_755/events.fits.gz"), Table.read("chandra_755/sources.csv")
    places = np.column_stack([found["x_phys"], found["y_phys"]])
    result = score(places, listed, np.maximum(np.array(listed["a"]) / 2, 2))
    matched = listed[result.true_index]
    inner = matched["off_arcmin"][matched["net"] >= 10] < 4
    assert inner.sum() >= 16
    assert (~inner).sum() >= 10
    # A row inside the ellipse of a listed source that has no other is that source's.
    rest, missed = found.copy(), listed.copy()
    rest.remove_rows(result.found_index)
    missed.remove_rows(result.true_index)
    unlisted = (gaps(rest, missed["x"], missed["y"]) > np.array(missed["a"])[:, None]).all(axis=0)
    assert np.count_nonzero(unlisted & (rest["flags"] == 0)) <= 2


@pytest.mark.slow
def test_a_galaxy_cluster_is_an_extended_source(detect):
    found = detect("rosat_pspc/counts.fits.gz", "--exposure", "rosat_pspc/exposure.fits.gz")
    assert gaps(found[:1], [271], [280], ("x_centroid", "y_centroid")) < 3
    assert found["flags"][0] & SourceFlag.EXTENDED


def test_hbc515(detect):
    found = detect("chandra_hbc515/events.fits", *KING)
    assert len(found) == 2
    assert (gaps(found[:2], [5.68, 6.83], [8.01, 7.75]).min(axis=1) < 0.2).all()


@pytest.mark.parametrize("psf", ["auto", "fit", pytest.param("hri", marks=pytest.mark.slow)])
def test_rosat_pulsar(detect, psf):
    found = detect("rosat_hri/events.fits.gz", "--psf", psf, *PULSAR_WINDOW)
    separations = sky(found).separation(PULSAR).arcsec
    assert separations[0] < 8
    assert (separations < 15).sum() == 1
    assert found.meta["psf_fit"].get("mission") == (None if psf == "fit" else "ROSAT HRI")


@pytest.mark.slow
def test_m82(detect):
    found = detect("chandra_m82/events.fits")
    distances = gaps(found, [4452.18, 4442.59], [3835.84, 3832.85])
    assert (distances.min(axis=1) < 0.5).all()
    assert list((distances < 5).sum(axis=1)) == [1, 1]


def test_swift(detect):
    found = detect("swift_xrt/events.evt.gz", "--exposure", "swift_xrt/exposure.img.gz")
    assert (gaps(found, [495.08, 317.44], [584.58, 464.69]).min(axis=1) < 2.5).all()
    assert len(found) <= 6


@pytest.mark.slow
@pytest.mark.xfail(reason="10 of 13 agree: knots and a piece of a nebula pass for points")
def test_sgr_a(detect):
    found = detect("chandra_sgra/counts.fits.gz", "--psf", "chandra_sgra/psf.fits.gz")
    clean = found[found["flags"] == 0]
    known = sky(read_positions("chandra_sgra/catalogue.csv"))
    assert len(clean) >= 6
    assert np.mean(sky(clean).match_to_catalog_sky(known)[1].arcsec < 2 * 0.246) >= 0.8


@pytest.mark.slow
def test_a_piled_up_quasar_and_its_streak(detect):
    found = detect("chandra_3c273/counts.fits.gz")
    x, y = found["x_centroid"] - 511, found["y_centroid"] - 511
    assert list(found["flags"][np.hypot(x, y) < 8] & SourceFlag.PILE_UP) == [SourceFlag.PILE_UP]
    assert np.count_nonzero((abs(y - 0.448 * x) < 4) & (found["flags"] == 0)) <= 1
    assert found.meta["psf_fit"]["axis_ratio"] < 1.3
    assert found.meta["psf_fit"]["fwhm_arcsec"] < 1


@pytest.mark.slow
def test_a_bright_cluster_cut_by_chip_gaps(detect, real_data):
    found = detect("xmm_bright_cluster/counts.fits.gz")
    shapes = (real_data / "xmm_bright_cluster/detections.reg").read_text()
    listed = np.array(re.findall(r"(?:circle|ellipse)\(([\d.]+),([\d.]+)", shapes), float) - 1
    clean = found[found["flags"] == 0]
    assert len(clean) >= 20
    assert np.mean(gaps(clean, *listed.T, ("x_centroid", "y_centroid")).min(axis=0) < 2) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("left_out", [None, 0, 1, 2])
def test_hbc515_with_no_psf_does_not_hang_on_a_few_photons(detect, real_data, tmp_path, left_out):
    with fits.open(real_data / "chandra_hbc515/events.fits") as hdus:
        hdus[1].data = hdus[1].data[np.arange(len(hdus[1].data)) % 10 != left_out]
        hdus.writeto(tmp_path / "events.fits")
    found = detect(str(tmp_path / "events.fits"))
    apart = gaps(found[:2], [5.68, 6.83], [8.01, 7.75], ("x_phys", "y_phys"))
    assert (apart.min(axis=1) < 0.2).all()
    assert len(found) == 2
    assert_sound(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "known"),
    [
        # The positions are other detectors' or plain centroids.
        ("rosat_hri/events.fits.gz", [(4344.06, 4025.82)]),
        ("rosat_pspc/counts.fits.gz", [(271, 280)]),
        ("swift_xrt/events.evt.gz", [(495.08, 584.58), (317.44, 464.69)]),
        ("chandra_uvcet/events.fits.gz", [(28.1, 43.8), (39.0, 48.6)]),
        ("chandra_arlac/counts.fits.gz", [(64.4, 66.4)]),
    ],
)
def test_a_file_alone_gives_one_row_for_each_known_source(detect, path, known):
    found = detect(path)
    columns = ("x_phys", "y_phys") if "x_phys" in found.colnames else ("x_centroid", "y_centroid")
    distances = gaps(found, *np.transpose(known), columns)
    assert (distances.min(axis=1) < 2.5).all()
    # A marginal row is within the promised false alarms: UV Cet B has one, with p_false = 0.03.
    firm = (found["flags"] & SourceFlag.MARGINAL) == 0
    assert ((distances[:, firm] < 6).sum(axis=1) == 1).all()
    assert bool(found["flags"][0] & SourceFlag.EXTENDED) == ("pspc" in path)
    assert_sound(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "listed", "arcseconds", "n_listed"),
    [
        ("chandra_sgra/counts.fits.gz", "chandra_sgra/catalogue.csv", 0.6, 6),
        ("fermi_gc/counts.fits.gz", "fermi_gc/catalogue.csv", 360, 8),
        ("fermi_gc/events.fits.gz", "fermi_gc/catalogue.csv", 360, 8),
        ("xmm_a907/mos1_events.fits", "xmm_a907/pn_sources.reg", 13, 10),
        ("xmm_a907/pn_counts.fits", "xmm_a907/pn_sources.reg", 13, 14),
    ],
)
def test_a_file_alone_agrees_with_another_detectors_list(
    detect, path, listed, arcseconds, n_listed
):
    found = detect(path)
    frame = read_observation("xmm_a907/pn_counts.fits") if "xmm" in path else None
    known = sky(read_positions(listed, frame))
    is_listed = sky(found).match_to_catalog_sky(known)[1].arcsec < arcseconds
    assert is_listed.sum() >= n_listed
    assert is_listed[found["flags"] == 0].mean() >= 0.7
    assert_sound(found)


@pytest.mark.slow
def test_orion_with_no_psf_has_its_known_stars_and_no_hooks(detect):
    found, peaks = detect("chandra_orion/events.fits"), Table.read("chandra_orion/peaks.csv")
    peaks = peaks[peaks["counts_r1p1"] >= 48]
    distances = gaps(found, peaks["x"], peaks["y"])
    assert (distances.min(axis=1) < 0.5).all()
    assert ((distances < 1.5).sum(axis=1) == 1).all()


@pytest.mark.parametrize(
    "options",
    [
        ["--center", "4096", "4886", "--size", "200"],
        pytest.param([], marks=pytest.mark.slow),
        pytest.param(["--psf", "fit"], marks=pytest.mark.slow),
    ],
)
def test_the_two_lobes_of_chandras_psf_are_one_source(detect, options):
    found = detect("chandra_755/events.fits.gz", *options)
    assert (gaps(found, [4096], [4886]) < 15).sum() == 1


def test_the_classic_method_leaves_the_pulsar_whole(detect):
    found = detect("rosat_hri/events.fits.gz", "--method", "classic", *PULSAR_WINDOW)
    assert (sky(found).separation(PULSAR).arcsec < 15).sum() == 1
