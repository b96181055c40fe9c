"""Every rate and limit rests on the time for which its place, band and file were observed."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ks2d_photutils import InputError, KS2DWarning, detect_file, read_observation
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.compare.visits import FWHM, SECONDS, SIDE, Star, write_visit

STAR = Star(40.2, 51.7, 1500, 1.0)


def image(path, counts, **cards):
    fits.writeto(path, counts, fits.Header(cards), overwrite=True)
    return path


def one_source(seed=0, counts=900):
    return simulate_scene(30, 33, counts, FWHM, (64, 64), 0.1, seed).counts


def edited(path, keep=None, **cards):
    with fits.open(path, mode="update") as hdus:
        hdus[1].header.update(cards)
        if keep is not None:
            hdus[1].data = hdus[1].data[keep(hdus[1].data)]
    return path


def seconds(row, suffix=""):
    return float(row[f"flux{suffix}"] / row[f"rate{suffix}"].value)


def test_bands_of_one_exposure_add_their_rates_and_visits_add_their_time(tmp_path):
    cards = {"TELESCOP": "XMM", "INSTRUME": "EPN", "LIVETIME": 5e3, "DSTYP1": "PI"}
    bands = ["300:1000", "2000:4000", "4000:9000", "4000:9000"]
    paths = [
        image(tmp_path / f"{k}.fits", one_source(k), DSVAL1=b, **cards) for k, b in enumerate(bands)
    ]
    (row,) = detect_file(paths, fwhm=FWHM).table
    each = [row[f"rate_{n}"].value for n in (1, 2, 3, 4)]
    assert row["rate"].value == pytest.approx(each[0] + each[1] + (each[2] + each[3]) / 2)


def test_a_file_adds_no_exposure_to_a_band_that_it_does_not_hold(tmp_path):
    whole, hard = (write_visit(tmp_path / f"{k}.fits", [STAR], k, day=k) for k in range(2))
    edited(hard, lambda events: events["ENERGY"] > 2, DSTYP1="ENERGY", DSUNI1="keV", DSVAL1="2:7")
    (row,) = detect_file([whole, hard], fwhm=FWHM).table
    assert (seconds(row, "_soft"), seconds(row, "_hard")) == pytest.approx((SECONDS, 2 * SECONDS))
    assert abs(row["rate"].value - STAR.counts / SECONDS) < 3 * row["rate_err"].value
    soft, _, hard = np.add.reduceat(STAR.spectrum, [0, 14, 30])
    assert abs(row["hardness"] - (hard - soft) / (hard + soft)) < 3 * row["hardness_err"]


def test_a_visit_with_no_photon_in_a_band_still_counts_for_it(tmp_path):
    paths = [
        write_visit(tmp_path / "a.fits", [STAR], 0),
        write_visit(tmp_path / "b.fits", [], 1, 0.1, 5),
    ]
    edited(paths[1], lambda events: events["ENERGY"] < 1.9)
    options = {"fwhm": FWHM, "size": SIDE}
    assert seconds(detect_file(paths, **options).table[0], "_hard") == pytest.approx(1.1 * SECONDS)
    alone = detect_file(paths[1], energy=("2keV", "7keV"), upper_limits=(40, 50), **options)
    assert alone.upper_limits["flux_limit"][0] == pytest.approx(3.0, abs=0.1)


def test_each_chip_has_its_own_good_times(tmp_path):
    path = write_visit(tmp_path / "a.fits", [Star(25, 50, 800), Star(70, 50, 800)], 2)
    with fits.open(path) as hdus:
        events = Table.read(hdus[1])
        events["CCD_ID"] = np.where(events["X"] > 48, 3, 2)
        events = events[(events["CCD_ID"] == 2) | (events["TIME"] > 0.6 * SECONDS)]
        good = [
            Table({"START": [start], "STOP": [SECONDS]}, meta={"EXTNAME": f"GTI{chip}"})
            for chip, start in ((2, 0.0), (3, 0.6 * SECONDS))
        ]
        fits.HDUList([hdus[0], *map(fits.table_to_hdu, (events, *good))]).writeto(
            tmp_path / "b.fits"
        )
    table = detect_file(tmp_path / "b.fits", fwhm=FWHM).table
    assert list(map(seconds, table)) == pytest.approx([SECONDS, 0.4 * SECONDS])
    assert (table["p_constant"] > 0.01).all()


def test_time_in_which_the_whole_field_is_dark_is_no_exposure(tmp_path):
    path = edited(
        write_visit(tmp_path / "a.fits", [STAR], 3), lambda e: abs(e["TIME"] - 4000) > 1500
    )
    with pytest.warns(KS2DWarning, match="no event in 30% of the good time"):
        assert read_observation(path).live_time == pytest.approx(0.7 * SECONDS, rel=0.01)


def test_a_scan_has_no_test_of_constancy(tmp_path):
    table = detect_file(
        edited(write_visit(tmp_path / "a.fits", [STAR], 4), OBS_MODE="SURVEY"), fwhm=FWHM
    ).table
    assert np.isnan(table["p_constant"]).all()
    assert "during a scan" in " ".join(table.meta["notes"])


def test_a_sum_of_xmm_maps_is_in_seconds_and_the_guess_is_told(tmp_path):
    counts = image(tmp_path / "a.fits", one_source(), TELESCOP="XMM", INSTRUME="EPN", LIVETIME=5e3)
    with pytest.warns(KS2DWarning, match="was taken as 's'"):
        table = detect_file(counts, exposure=np.full((64, 64), 2.5e4), fwhm=FWHM).table
    assert seconds(table[0]) == pytest.approx(2.5e4)


def test_an_image_of_rates_is_not_divided_again(tmp_path):
    path = image(tmp_path / "a.fits", one_source() / 4e3, LIVETIME=4e3)
    (row,) = detect_file(path, fwhm=FWHM).table
    assert row["rate"].value == pytest.approx(900 / 4e3, rel=0.1)


def test_each_band_of_an_event_list_may_have_its_own_map(tmp_path):
    path, options = (
        write_visit(tmp_path / "a.fits", [STAR], 5),
        {"fwhm": FWHM, "bin": 1, "size": SIDE},
    )
    maps = [np.full((SIDE, SIDE), area * SECONDS) * u.cm**2 * u.s for area in (400, 300, 100)]
    (row,) = detect_file(path, exposure=maps, bands="1.2,2", **options).table
    each = [
        row[f"flux_{band}"] / own[0, 0].value
        for band, own in zip(("soft", "medium", "hard"), maps, strict=True)
    ]
    assert row["photon_flux"].value == pytest.approx(sum(each))
    with pytest.raises(InputError, match="2 exposure maps for 3 bands"):
        detect_file(path, exposure=maps[:2], bands="1.2,2", **options)


def test_photons_that_two_tiles_share_count_once(tmp_path):
    paths = [
        write_visit(tmp_path / name, [STAR], 6, sky=0.3) for name in ("west.fits", "east.fits")
    ]
    (whole,) = detect_file(paths[0], fwhm=FWHM).table
    edited(paths[0], lambda events: events["X"] < 62)
    edited(paths[1], lambda events: events["X"] > 25)
    with pytest.warns(KS2DWarning, match="same photons"):
        (row,) = detect_file(paths, fwhm=FWHM).table
    assert row["flux"] == pytest.approx(whole["flux"], rel=0.01)
