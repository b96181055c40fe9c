"""Many short visits: the long-term light curves, and limits at listed places."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ks2d_photutils import KS2DPhotometry, KS2DStarFinder, detect_file, detect_files, read_catalogue
from ks2d_photutils.cli import main
from ks2d_photutils.compare import score, simulate_scene
from ks2d_photutils.compare.visits import FWHM, MJDREF, SECONDS, Star, write_visit

STEADY = [Star(20, 20, 60), Star(70, 25, 300), Star(30, 75, 150)]


@pytest.fixture(scope="module")
def monitored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("visits")
    stars = [STEADY + [Star(66, 66, 50)] * (k == 7) for k in range(12)]
    paths = [write_visit(folder / f"{k}.fits", own, k, day=30 * k) for k, own in enumerate(stars)]
    listed = Table({"x_phys": [48.0, 70.0], "y_phys": [45.0, 25.0]})
    return detect_file(paths, fwhm=FWHM, bands="none", upper_limits=listed)


def test_a_transient_has_its_detection_and_eleven_limits_with_dates(monitored):
    table = monitored.table
    (row,) = table[np.hypot(table["x_phys"] - 66, table["y_phys"] - 66) < 2]
    own = monitored.epochs[monitored.epochs["id"] == row["id"]]
    assert list(own["detected"]) == [k == 7 for k in range(12)]
    assert list(own["mjd_start"]) == pytest.approx(MJDREF + 30 * np.arange(12))
    assert list(own["mjd_stop"] - own["mjd_start"]) == pytest.approx([SECONDS / 86400] * 12)
    assert own["rate_lo"][7].value < 50 / SECONDS * 1.2 < own["rate_limit"][7].value * 1.2
    assert (np.delete(own["rate_limit"].value, 7) < 12 / SECONDS).all()
    assert row["p_constant_files"] < 1e-10
    assert np.count_nonzero(table["p_constant_files"] > 1e-3) == 3


def test_a_listed_place_is_measured_while_its_neighbours_are_searched_for(monitored, tmp_path):
    empty, named = monitored.upper_limits
    assert (empty["source_id"], named["source_id"]) == (0, 1)
    assert empty["flux"] < 3 * empty["flux_err"]
    assert empty["flux_hi"] < empty["flux_limit"]
    assert named["flux"] == monitored.table["flux"][0] < named["flux_limit"]
    monitored.write(tmp_path, report=False)
    epochs = read_catalogue(tmp_path / "epochs.ecsv")
    assert np.unique(epochs["id"], return_counts=True)[1].tolist() == [12] * 5
    assert not epochs["detected"][epochs["id"] == -1].any()


def test_empty_places_do_not_gain_flux_from_being_in_many_files():
    images = np.random.default_rng(1).poisson(0.15, (20, 90, 90))
    x, y = np.reshape(np.mgrid[10:85:18, 10:85:18], (2, -1))
    photometry = KS2DPhotometry(fwhm=FWHM, exact_psf=True, fix_positions=True)
    summed, joint = (
        photometry(each, init_params=Table({"x": x, "y": y}))
        for each in (images.sum(0), list(images))
    )
    assert np.abs(joint["flux_fit"] - summed["flux_fit"]).mean() < 0.3 * summed["flux_err"].mean()


def test_shallow_visits_borrow_a_psf_and_give_one_table_in_any_order():
    x, y = np.random.default_rng(0).permuted([np.arange(6) * 13.0 + 10] * 2, axis=1)
    visits = [
        simulate_scene(x, y, [8] * 6, FWHM, (90, 90), 0.02, seed).counts for seed in range(10)
    ]
    forth, back, summed = (
        KS2DStarFinder(psf="fit")(each) for each in (visits, visits[::-1], sum(visits))
    )
    assert "borrows the others'" in " ".join(forth.meta["notes"])
    np.testing.assert_allclose(*(np.sort(t["x_centroid"]) for t in (forth, back)), atol=0.05)

    # A row at the very threshold may fall on either side of it, and take a neighbour's light.
    firm = forth[(forth["p_false"] < 0.01) & (forth["separation_nearest"] > 2.5)]
    match = score(firm, summed, 1.0)
    assert match.matched == len(firm) >= 5
    a, b = firm[match.found_index], summed[match.true_index]
    assert (np.abs(a["flux"] - b["flux"]) < 0.5 * b["flux_err"]).all()


def test_one_frame_serves_limits_names_regions_and_errors(tmp_path):
    stars = [Star(x, y, 300) for x, y in ((15, 18), (80, 14), (50, 47), (17, 77), (75, 82))]
    path = write_visit(tmp_path / "a.fits", stars, 0)
    plain = detect_file(path, fwhm=FWHM).table
    true = SkyCoord(plain["ra"], plain["dec"] + 6 * u.arcsec)
    listed = Table({"ra": true.ra, "dec": true.dec})
    found = detect_file(
        path, fwhm=FWHM, counterparts=listed, counterpart_error=0.5, upper_limits=listed
    )
    assert list(found.upper_limits["source_id"]) == [1, 2, 3, 4, 5]
    arcseconds = [int(name[-2:]) for name in found.table["iau_name"]]
    assert arcseconds == pytest.approx(true.dec.dms.s, abs=1.1)
    found.write(tmp_path / "out", report=False)
    first = (tmp_path / "out/sources.reg").read_text().split("circle(")[1].split(",")
    assert float(first[1]) == pytest.approx(true.dec.deg[0], abs=1e-5)
    boresight = found.table.meta["boresight"]["east_north_err_arcsec"][1] * u.arcsec
    assert u.allclose(found.table["dec_err"], np.hypot(plain["dec_err"], boresight))
    assert np.allclose(
        plain["ra_err"].value, plain["x_err"] * plain.meta["grid"]["pixel_size"], 1e-3
    )


def test_a_position_may_be_typed_and_a_batch_gives_limits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [write_visit(tmp_path / f"{k}.fits", STEADY, k) for k in range(2)]
    words = [
        "detect",
        "0.fits",
        "--fwhm",
        "4",
        "--upper-limits",
        "10:00:00",
        "+02:00:00",
        "--no-report",
    ]
    assert main([*words, "-o", "one"]) == 0
    (single,) = read_catalogue("one/upper_limits.ecsv")
    assert (single["x_phys"], single["y_phys"]) == pytest.approx((48.5, 48.5), abs=0.01)
    for _ in range(2):  # the second time from the results that were kept
        batch = detect_files(paths, "many", workers=0, fwhm=4, upper_limits="10:00:00 +02:00:00")
        assert list(batch.upper_limits["file"]) == list(map(str, paths))
        assert batch.upper_limits["flux_limit"][0] == pytest.approx(single["flux_limit"])
    assert len(read_catalogue("many/upper_limits.ecsv")) == 2
    assert len(detect_file(paths[0], fwhm=4, init=(70, 25), search=False).table) == 1
