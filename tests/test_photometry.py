import inspect
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from photutils.psf import CircularGaussianPRF, PSFPhotometry
from photutils.utils import NoDetectionsWarning

from ks2d_photutils import (
    InputError,
    KS2DPhotometry,
    KS2DStarFinder,
    KS2DWarning,
    Observation,
    compare_finders,
    match_counterparts,
    read_observation,
)
from ks2d_photutils.compare import make_scene, simulate_scene


@pytest.fixture(scope="module")
def scene():
    return make_scene("ngc6397-10", seed=1)


@pytest.fixture(scope="module")
def phot(scene):
    phot = KS2DPhotometry(fwhm=10)
    phot(scene.counts)
    return phot


def test_it_takes_every_option_of_the_finder():
    ours = list(inspect.signature(KS2DPhotometry).parameters.values())
    finders = list(inspect.signature(KS2DStarFinder).parameters.values())
    first = [each.name for each in finders].index("method")  # DAOStarFinder's come before it
    own = ("search", "fix_positions")
    assert [each for each in ours[2:] if each.name not in own] == finders[first:]


def test_it_finds_what_the_finder_finds(scene, phot):
    found = KS2DStarFinder(fwhm=10)(scene.counts)
    assert (phot.finder_results == found[phot.finder_results.colnames]).all()
    assert np.array_equal(phot.results["x_fit"], found["x_centroid"])
    assert sorted(phot.results["group_size"]) == [1, 4, 4, 4, 4]


def test_columns_and_images_are_those_of_photutils(scene, phot):
    theirs = PSFPhotometry(CircularGaussianPRF(fwhm=10), 31)
    table = theirs(scene.counts, init_params=phot.results[:1])
    renamed = {"npixfit": "n_pixels_fit"}
    assert {renamed.get(name, name) for name in table.colnames} <= set(phot.results.colnames)
    y, x = np.indices(scene.counts.shape)
    rows = phot.results["flux_fit", "x_fit", "y_fit"]
    drawn = sum(CircularGaussianPRF(flux=f, x_0=a, y_0=b, fwhm=10)(x, y) for f, a, b in rows)
    assert phot.make_model_image(x.shape, psf_shape=(9, 9)) == pytest.approx(drawn, abs=2e-3)
    assert phot.make_residual_image(scene.counts) == pytest.approx(scene.counts - drawn, abs=2e-3)


def test_the_measures_of_the_residual():
    bright = simulate_scene(20, 21, 5000, 4, (41, 41), background=30)
    phot = KS2DPhotometry(fwhm=4, search=False)
    (row,) = phot(bright.counts, init_params=bright.truth)
    residual = phot.make_residual_image(include_local_bkg=True)
    y, x = np.indices(residual.shape)
    nearest = np.argsort(np.hypot(x - row["x_fit"], y - row["y_fit"]).ravel())
    fitted = residual.ravel()[nearest[: row["n_pixels_fit"]]]
    assert row["qfit"] == pytest.approx(abs(fitted).sum() / row["flux_fit"])
    assert row["cfit"] == pytest.approx(residual[21, 20] / row["flux_fit"])
    assert row["local_bkg"] == pytest.approx(30, abs=0.5)
    assert 0.7 < row["reduced_chi2"] < 1.3


@pytest.mark.parametrize("fwhm", [10, 16])
def test_images_are_in_the_units_of_the_data(fwhm):
    counts = make_scene(f"ngc6397-{fwhm}", 1).counts
    plain, scaled = KS2DPhotometry(fwhm=fwhm), KS2DPhotometry(fwhm=fwhm)
    data = CCDData(2.5 * counts - 1, unit="adu", meta={"object": "simulated"})
    plain(counts)
    assert scaled(data)["flux_fit"].unit == u.adu
    assert u.allclose(scaled.make_model_image(), 2.5 * plain.make_model_image() * u.adu)
    residual = scaled.make_residual_image(data, include_local_bkg=True)
    assert (type(residual), residual.unit, residual.meta) == (CCDData, u.adu, data.meta)
    assert residual.data == pytest.approx(2.5 * plain.make_residual_image(include_local_bkg=True))
    assert abs(residual.data.sum()) < 10


def test_a_finely_binned_event_list_comes_back_on_its_own_pixels():
    events = np.random.default_rng(0).normal([10.3, 6.8], 0.4, (500, 2))
    counts = np.histogram2d(*events.T[::-1], [np.arange(n + 1) - 0.5 for n in (16, 20)])[0]
    phot = KS2DPhotometry(fwhm=0.942)
    assert len(phot(Observation(counts, events=events))) == 1
    assert abs(phot.make_residual_image()).max() < 30
    limits = phot.confidence_limits()
    assert phot.upper_limit(10.3, 6.8) == pytest.approx(538, abs=5)
    assert limits["x_low"] < 10.3 < limits["x_high"] < 10.4


def test_steps_and_the_field_test(phot):
    steps = phot.steps
    assert list(steps["n_sources"]) == [1, 2, 3, 4, 5, 6]
    assert steps["pvalue"][3] < 0.05 < steps["pvalue"][4] == phot.ks.pvalue


@pytest.mark.parametrize("names", [("x", "y"), ("xcentroid", "ycentroid"), ("X_0", "Y_0")])
def test_ten_known_positions_give_ten_rows_in_order(names):
    x, y = np.random.default_rng(0).permuted([np.arange(10) * 9.0 + 8] * 2, axis=1)
    field = simulate_scene(x, y, np.linspace(80, 400, 10), 4, (100, 100))
    start = Table([x + 0.7, y - 0.5, np.arange(10) * 7], names=[*names, "id"])
    table = KS2DPhotometry(fwhm=4, search=False)(field.counts, init_params=start)
    assert list(table["id"]) == list(start["id"])
    assert np.array_equal(table["x_init"], x + 0.7)
    assert (abs(table["x_fit"] - x) < 4 * table["x_err"]).all()


def test_fixed_positions_stay(scene):
    table = KS2DPhotometry(fwhm=10, fix_positions=True)(scene.counts, init_params=scene.truth)
    assert np.asarray(table["x_fit"]) == pytest.approx(np.asarray(scene.truth["x"]))
    assert (abs(table["flux_fit"] - scene.truth["flux"]) < 3 * table["flux_err"]).all()


@pytest.mark.parametrize("method", ["hybrid", "classic"])
@pytest.mark.parametrize("search", [False, True])
def test_starts_on_empty_sky_and_on_the_edge_harm_nothing(method, search):
    # Bright, faint on the edge, far from both, and empty sky beside the bright one.
    start = Table({"x": [30, 0, 52, 34], "y": [30, 12, 50, 31]})
    for seed in range(3):
        counts = simulate_scene([30, 0], [30, 12], [2000, 25], 5, (64, 64), 0.05, seed).counts
        table = KS2DPhotometry(fwhm=5, method=method, search=search)(counts, init_params=start)
        assert (table["flux_fit"] >= 0).all()
        assert np.isfinite([table[name] for name in ("x_err", "y_err", "flux_err")]).all()
        assert table["flux_fit"][0] == pytest.approx(2000, abs=200)
        assert np.hypot(table["x_fit"][0] - 30, table["y_fit"][0] - 30) < 0.3
        if search:
            assert len(table) <= 3
        else:
            assert np.hypot(table["x_fit"] - start["x"], table["y_fit"] - start["y"]).max() < 5
            assert (table["p_false"][2:] > 0.05).all()


def test_a_search_adds_to_a_start(scene, phot):
    table = KS2DPhotometry(fwhm=10)(scene.counts, init_params=Table({"x": [57.0], "y": [55.0]}))
    assert np.asarray(table["x_fit"]) == pytest.approx(np.asarray(phot.results["x_fit"]), abs=0.1)
    assert list(table["x_init"] == 57) == [True, False, False, False, False]


def test_lucy_peaks_start_the_fit_near_the_sources(scene):
    table = KS2DPhotometry(fwhm=10, search=False)(scene.counts, init_params="lucy")
    gaps = np.hypot(*(np.subtract.outer(scene.truth[a], table[f"{a}_init"]) for a in "xy"))
    assert len(table) == 5
    assert gaps.min(axis=1).max() < 3


@pytest.mark.parametrize("start", [None, "lucy"])
def test_nothing_found_leaves_the_rest_usable(scene, start):
    phot = KS2DPhotometry(fwhm=10)
    phot(scene.counts)
    with pytest.warns(NoDetectionsWarning):
        assert phot(make_scene("blank").counts, init_params=start) is None
    assert phot.results is None
    assert len(phot.finder_results) == len(phot.confidence_limits()) == 0
    assert list(phot.steps["n_sources"]) == [0, 1]
    assert not phot.make_model_image().any()
    assert phot.false_detection_probability(n=1, n_resamples=300) > 0.7


def test_refusals(scene, phot):
    fresh, counts = KS2DPhotometry(fwhm=10, search=False), scene.counts
    far = Table({"x": [500], "y": [1]})
    for call, cause in [
        (lambda: fresh.ks, "Nothing has been fitted"),
        (lambda: fresh(counts), "no list to fit"),
        (lambda: fresh(counts, init_params="list.csv"), "read_positions"),
        (lambda: fresh(counts, init_params=Table({"ra": [1.0]})), "no pixel positions"),
        (lambda: fresh(counts, init_params=Table({"x": ["a"], "y": ["b"]})), "must be numbers"),
        (lambda: fresh(counts, init_params=Table({"x": [1, np.nan], "y": [1, 1]})), "Row 2"),
        (lambda: KS2DPhotometry(fwhm=10)(counts, init_params=far), "not on the"),
        (lambda: phot.make_model_image((5, 5)), "shape"),
        (lambda: phot.confidence_limits(95), "confidence is 95"),
        (lambda: phot.sensitivity(ids=9), "ids is 9"),
        (lambda: phot.upper_limit(-4, 3), "not on the"),
        (lambda: phot.false_detection_probability(5), "less than n"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


@pytest.mark.slow
def test_errors_and_ks_pvalues_mean_what_they_say():
    held, rejected = [], []
    for seed in range(120):
        field = make_scene("ngc6397-10", seed)
        table, truth = KS2DPhotometry(fwhm=10, seed=seed)(field.counts), field.truth
        gaps = np.hypot(*(np.subtract.outer(truth[a], table[f"{a}_fit"]) for a in "xy"))
        rows = table[gaps.argmin(axis=1)]
        held.append([abs(rows[f"{a}_fit"] - truth[a]) < rows[f"{a}_err"] for a in truth.colnames])
        rejected.append(np.mean(table["ks_pvalue"] < 0.05))
    assert all(0.61 < share < 0.75 for share in np.hstack(held).mean(axis=1))
    assert 0.02 < np.mean(rejected) < 0.09


def test_the_background_option_in_its_older_spelling(scene, phot):
    whole = phot.make_model_image(include_local_bkg=True)
    assert whole.sum() > phot.make_model_image().sum()
    np.testing.assert_array_equal(phot.make_model_image(include_localbkg=True), whole)
    residual = phot.make_residual_image(scene.counts, include_localbkg=True)
    np.testing.assert_array_equal(residual, scene.counts - whole)


@pytest.mark.parametrize("header", [{}, {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}])
def test_a_table_from_another_window_lands_on_its_sources(scene, header, tmp_path):
    scale = {"CDELT1": -1e-3, "CDELT2": 1e-3} if header else {}
    fits.writeto(tmp_path / "field.fits", scene.counts, fits.Header(header | scale))
    whole = read_observation(tmp_path / "field.fits")
    part = read_observation(tmp_path / "field.fits", center=(66, 62), size=96, bin=2)
    finder, forced = KS2DStarFinder(fwhm=10), KS2DPhotometry(fwhm=10, fix_positions=True)
    found = finder(part)
    table = forced(whole, init_params=found)
    assert table["x_fit"].tolist() == pytest.approx(found["x_file"].tolist())
    assert table["y_fit"].tolist() == pytest.approx(found["y_file"].tolist())
    assert compare_finders(whole, [finder], found)["matched"][0] == 5
    assert match_counterparts(finder(whole), found, max_offset=0).n_matched == 5
    # A bare array says nothing of where it lies, so the pixels are taken as they are.
    bare = KS2DPhotometry(fwhm=5, fix_positions=True)(part.counts, init_params=found)
    assert bare["x_fit"].tolist() == pytest.approx(found["x_centroid"].tolist())


@pytest.mark.filterwarnings("ignore::ks2d_photutils.PSFMismatchWarning")
@pytest.mark.parametrize("options", [{"fwhm": 10}, {"fwhm": 8}, {"psf": "auto"}])
def test_a_finished_fit_can_be_pickled(options):
    photometry = KS2DPhotometry(**options)
    photometry(make_scene("single", 0).counts)
    copy = pickle.loads(pickle.dumps(photometry))
    np.testing.assert_array_equal(copy.make_model_image(), photometry.make_model_image())
    assert copy.ks.pvalue == photometry.ks.pvalue


def test_a_listed_position_does_not_move_to_a_source_that_the_list_lacks():
    counts = simulate_scene([30], [30], [5000], 4, (64, 64), 0.1).counts
    with pytest.warns(KS2DWarning, match="that the list lacks"):
        (row,) = KS2DPhotometry(fwhm=4, search=False, background=0.1)(
            counts, init_params=Table({"x": [35], "y": [30]})
        )
    assert row["x_fit"] == 35
