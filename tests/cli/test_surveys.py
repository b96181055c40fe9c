import csv
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS
from regions import Regions
from scipy.ndimage import gaussian_filter

from ks2d_photutils import InputError, KS2DWarning, SourceFlag, detect_file
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.io import read_catalogue

SCENE = simulate_scene([15, 45], [20, 40], [400, 250], 4, (64, 64), 0.05)
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.8, "CRVAL2": -5.4}
SKY |= {"CRPIX1": 32.0, "CRPIX2": 32.0, "CDELT1": -2 / 3600, "CDELT2": 2 / 3600}
PLAIN = {"sources.ecsv", "sources.reg", "sources_sky.reg", "model.fits", "overview.png"}
DETECT = "detect sky.fits --fwhm 4 --no-report"


@pytest.fixture(autouse=True)
def files(ks2d, blank_overview):
    exposure = np.full((64, 64), 1000.0)
    exposure[56:], exposure[:8] = 0.0, 500.0
    counts = np.random.default_rng(0).binomial(SCENE.counts.astype(int), exposure / 1000)
    fits.writeto("sky.fits", counts.astype(np.int16), fits.Header(SKY | {"LIVETIME": 1000.0}))
    fits.writeto("exposure.fits", exposure, fits.Header(SKY | {"BUNIT": "s"}))
    Path("list.csv").write_text("name,x,y\n=star,15,20\nblank,40,15\ngap,30,62\naway,500,9\n")


def test_a_surveys_outputs(ks2d, capsys):
    options = "--sensitivity --upper-limits list.csv --confidence 0.99 --format fits,csv,vot"
    assert ks2d(f"{DETECT} --exposure exposure.fits {options} --acronym TEST -o out") == 0
    more = {"sensitivity.fits", "upper_limits.ecsv", "sources.fits", "sources.csv", "sources.vot"}
    assert set(os.listdir("out")) == PLAIN | more
    table = read_catalogue("out/sources.ecsv")
    for suffix in ("fits", "vot"):
        assert read_catalogue(f"out/sources.{suffix}")["flux"].tolist() == table["flux"].tolist()
    rows = list(csv.DictReader(Path("out/sources.csv").read_text().splitlines()))
    assert [row["iau_name"] for row in rows] == table["iau_name"].tolist()
    assert table["iau_name"][0].startswith("TEST J053514.")
    centre = Regions.read("out/sources_sky.reg")[0].center
    assert centre.separation(WCS(SKY).pixel_to_world(15, 20)).arcsec < 1

    image, header = fits.getdata("out/sensitivity.fits", header=True)
    assert WCS(header).pixel_to_world(15, 20).separation(centre).arcsec < 1
    assert np.isnan(image[56:]).all()
    assert np.isfinite(image[:56]).all()
    assert image[20, 19] > 2 * image[20, 50]
    coverage = QTable.read("out/sensitivity.fits", hdu="COVERAGE")
    assert coverage["area"][-1].to_value("arcsec2") == pytest.approx(56 * 64 * 4, rel=1e-3)
    rates = image[:56] / gaussian_filter(fits.getdata("exposure.fits")[:56], 4 / 2.355)
    for row in coverage[[100, 150, 190]]:
        assert np.mean(image[:56] <= row["counts"].value) == pytest.approx(
            row["fraction"], abs=0.02
        )
        assert np.quantile(rates, row["fraction"]) == pytest.approx(row["rate"].value, rel=0.03)

    limits = read_catalogue("out/upper_limits.ecsv")
    assert limits["name"].tolist() == ["=star", "blank", "gap", "away"]
    assert limits["source_id"].tolist() == [1, 0, 0, 0]
    assert limits["flags"].tolist() == [0, 0, SourceFlag.NO_DATA, SourceFlag.NO_DATA]
    expected = table["flux"][0] + 2.33 * table["flux_err"][0]
    assert limits["flux_limit"][0] == pytest.approx(expected, rel=0.02)
    assert -np.log(0.01) < limits["flux_limit"][1] < 15
    assert np.isnan(limits["flux_limit"][2:]).all()
    np.testing.assert_allclose(limits["rate_limit"].value, limits["flux_limit"] / 1000)
    assert "2 of the 4 positions for upper limits" in capsys.readouterr().err
    assert any("upper limits" in note for note in table.meta["notes"])


def test_an_earlier_runs_outputs_go_but_a_users_files_stay(ks2d, capsys):
    assert ks2d(f"{DETECT} --upper-limits list.csv --format csv,vot -o out") == 0
    Path("out/sources.fits").write_text("mine")
    capsys.readouterr()
    assert ks2d(f"{DETECT} --init out/sources.csv -o out --overwrite") == 0
    assert set(os.listdir("out")) == PLAIN | {"sources.fits", "sources.csv"}
    assert capsys.readouterr().err.count("is not from this run") == 2


def test_the_report_shows_the_command_and_the_table_keeps_the_findings(ks2d):
    assert ks2d("detect sky.fits --fwhm 4 --exposure exposure.fits -o out") == 0
    assert (
        "sky.fits --fwhm 4 --exposure exposure.fits -o out" in Path("out/report.html").read_text()
    )
    assert read_catalogue("out/sources.ecsv").meta["findings"]["residuals"] == []
    assert ks2d(f"{DETECT} -o out --overwrite") == 0
    assert set(os.listdir("out")) == PLAIN


def test_a_failed_run_keeps_the_earlier_one_whole(ks2d, monkeypatch):
    assert ks2d(f"{DETECT} --format csv -o out") == 0
    before = {path: path.read_bytes() for path in Path("out").iterdir()}

    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr("ks2d_photutils.pipeline.write_sensitivity", fail)
    assert ks2d(f"{DETECT} --sensitivity --format fits -o out --overwrite") == 1
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_write_follows_detect_file_unless_told_otherwise():
    with pytest.warns(KS2DWarning, match="NO_DATA"):
        found = detect_file("sky.fits", fwhm=4, format="csv", report=False, upper_limits="list.csv")
    assert set(found.write("a")) == PLAIN | {"sources.csv", "upper_limits.ecsv"}
    assert set(found.write("b", format=["fits"], sensitivity=True)) == set(os.listdir("b"))
    assert set(os.listdir("b")) ^ set(os.listdir("a")) == {
        "sources.csv",
        "sources.fits",
        "sensitivity.fits",
    }
    with pytest.raises(InputError, match="no photons"):
        found.write("c", photons=True)
    assert not Path("c").exists()


def test_positions_beyond_the_projection_keep_their_rows():
    far = Table({"ra": [263.8], "dec": [5.4]})
    with pytest.warns(KS2DWarning):
        (row,) = detect_file("sky.fits", fwhm=4, upper_limits=far).upper_limits
    assert SkyCoord(row["ra"], row["dec"]).ra.deg == pytest.approx(263.8)
    assert row["flags"] == SourceFlag.NO_DATA


@pytest.mark.parametrize("shape", [(16, 16), (3, 40)])
def test_an_image_of_zeros_has_a_map_and_limits(ks2d, shape):
    fits.writeto("zeros.fits", np.zeros(shape), fits.Header(SKY))
    Path("one.csv").write_text("x,y\n8,1\n")
    options = "--sensitivity --upper-limits one.csv --format fits,csv,vot --no-report"
    assert ks2d(f"detect zeros.fits --fwhm 2 {options} -o out") == 0
    assert (fits.getdata("out/sensitivity.fits") > 0.5).all()
    assert 2.9 < read_catalogue("out/upper_limits.ecsv")["flux_limit"][0] < 6


def test_names_reach_forced_photometry(ks2d):
    assert ks2d(f"{DETECT} --init list.csv --fix-positions -o out") == 0
    assert read_catalogue("out/sources.ecsv")["name"].tolist() == ["=star", "blank", "gap", "away"]


def test_a_batch_takes_formats_and_an_acronym(ks2d):
    line = "batch sky.fits --fwhm 4 --workers 0 --acronym ABC --pointing-error 3arcsec -o out"
    assert ks2d(f"{line} --format fits") == 0
    table = read_catalogue("out/sources.fits")
    assert [name[:5] for name in table["iau_name"]] == ["ABC J"] * 2
    assert table.meta["pointing_error_arcsec"] == pytest.approx(3)
    assert ks2d(f"{line} --format csv") == 0
    assert set(os.listdir("out")) == {"fields", "fields.ecsv", "sources.ecsv", "sources.csv"}
    assert read_catalogue("out/fields.ecsv")["status"].tolist() == ["reused"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("detect sky.fits --format xls", "fits, csv and vot"),
        ("detect sky.fits --acronym a_b", "letters and digits"),
        ("detect sky.fits --confidence 0.9", "--upper-limits"),
        ("detect sky.fits --upper-limits list.csv --confidence 95", "probability"),
        ("detect sky.fits --upper-limits missing.csv", "does not exist"),
        ("detect sky.fits --sensitivity --method classic", "default search"),
        ("detect sky.fits --sensitivity --init list.csv --no-search", "default search"),
        ("detect sky.fits --live-time long", "live"),
        ("detect sky.fits --photons", "no photons"),
        ("detect sky.fits --mask model.fits -o . --overwrite", "an input"),
        ("batch sky.fits --sensitivity", "cannot take --sensitivity"),
        ("batch sky.fits --spectra", "cannot take --spectra"),
        ("batch sky.fits --photons", "cannot take --photons"),
        ("batch sky.fits --pointing-error 3", "an angle"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(refusal, line, cause):
    assert cause in refusal(line)
