import numpy as np
import pytest
from astropy.table import Table
from matplotlib.figure import Figure
from scipy.stats import gamma

from ks2d_photutils import KS2DPhotometry, KS2DWarning
from ks2d_photutils.compare import make_scene, simulate_scene
from ks2d_photutils.stats import ks2d_image

pytestmark = pytest.mark.filterwarnings("ignore::photutils.utils.NoDetectionsWarning")


def blend(seed, flux=(300, 120), x=(14, 19)):
    return simulate_scene(x, [16, 16], flux, 4, (32, 32), 0.05, seed)


def fitted(scene, start=None, **options):
    phot = KS2DPhotometry(fwhm=scene.fwhm, search=start is None, **options)
    phot(scene.counts, init_params=start)
    return phot


@pytest.mark.filterwarnings("ignore:The K-S test rejects")
@pytest.mark.slow
def test_calibrated_limits_cover_as_stated_and_the_papers_cover_more():
    held = {True: [], False: []}
    for seed in range(50):
        scene = blend(seed)
        phot = fitted(scene, scene.truth, seed=seed)
        for calibrated, results in held.items():
            (row,) = phot.confidence_limits(0.8, ids=2, calibrated=calibrated)
            truth = dict(scene.truth[1])
            results += [row[f"{a}_low"] < truth[a] < row[f"{a}_high"] for a in truth]
    assert 0.7 < np.mean(held[True]) < 0.9 < np.mean(held[False])


def test_nothing_bounds_the_position_of_a_faint_source():
    scene = blend(0, flux=(600, 3), x=(8, 24))
    limits = fitted(scene, scene.truth).confidence_limits(calibrated=False)
    assert limits["radius"][0] < 1
    assert limits["radius"][1] == limits["x_high"][1] == -limits["y_low"][1] == np.inf
    assert 0 == limits["flux_low"][1] < limits["flux_high"][1] < 100


def test_a_rejected_fit_has_no_limits():
    scene = blend(0, x=(10, 22))
    with pytest.warns(KS2DWarning, match="rejects the best fit"):
        limits = fitted(scene, scene.truth[:1], background=0.05).confidence_limits()
    assert np.isnan(limits["radius"][0])


def test_limits_follow_the_rows_whatever_their_order():
    phot = fitted(blend(1, flux=(100, 400), x=(8, 24)), seed=1)
    limits = phot.confidence_limits(calibrated=False)
    for a in ("x", "flux"):
        assert (limits[f"{a}_low"] < phot.results[f"{a}_fit"]).all()
        assert (limits[f"{a}_high"] > phot.results[f"{a}_fit"]).all()
    assert limits["radius"][0] < limits["radius"][1]
    assert phot.confidence_limits(ids=[2], calibrated=False)[0] == limits[1]


def test_the_plain_test_notices_the_sensitivity_limit_half_the_time():
    scene = blend(2)
    phot = fitted(scene, scene.truth)
    (least,), rng = phot.sensitivity(0.95, ids=2), np.random.default_rng(0)
    truth, found = phot.make_model_image(include_local_bkg=True), phot.results
    for shift, factor in [(least["right"], 1), (0, 1 - least["fainter"])]:
        x, flux = found["x_fit"] + [0, shift], found["flux_fit"] * [1, factor]
        changed = simulate_scene(x, found["y_fit"], flux, 4, (32, 32), found["local_bkg"][0])
        options = {"max_photons": 0, "n_resamples": 99, "seed": rng, "threads": 1}
        tests = [ks2d_image(rng.poisson(truth), changed.expected, **options) for _ in range(100)]
        assert 0.3 < np.mean([test.pvalue <= 0.05 for test in tests]) < 0.7


@pytest.mark.parametrize("n", [0, 1, 4, 50, 1000])
def test_without_background_the_upper_limit_is_poissons(n):
    photons = np.random.default_rng(n).normal(15, 1.5 / 2.355, (n, 2))
    counts = np.histogramdd(photons, 31, [(-0.5, 30.5)] * 2)[0]
    phot = KS2DPhotometry(fwhm=1.5, background=0, search=False)
    phot(counts, init_params=Table({"x": [2.0], "y": [2.0]}))
    for confidence in (0.9, 0.9987):
        excess = phot.upper_limit(15, 15, confidence) - n
        assert excess == pytest.approx(gamma.ppf(confidence, n + 1) - n, rel=0.03)


@pytest.mark.parametrize(("flux", "most"), [(6, 1.0), (200, 0.93)])
@pytest.mark.slow
def test_upper_limits_cover_beside_a_neighbour(flux, most):
    fits = (fitted(blend(k, flux=(300, flux))) for k in range(60))
    limits = [phot.upper_limit(19, 16, 0.8) for phot in fits]
    assert 0.72 < np.mean(np.array(limits) > flux) <= most
    assert np.median(limits) < flux + 3 * np.sqrt(flux + 20)


def test_upper_limits_rise_beside_a_source_and_are_infinite_without_data():
    counts, mask = simulate_scene(14, 16, 500, 3, (32, 96)).counts, np.zeros((32, 96), bool)
    mask[:, 60:] = True
    phot = KS2DPhotometry(fwhm=3)
    phot(counts, mask=mask)
    far, near, hidden = phot.upper_limit([40, 16, 85], 16)
    assert 3 * far < near < hidden == np.inf


def test_the_false_detection_probability_of_the_papers_fifth_source():
    fits = [fitted(make_scene("ngc6397-10", seed)) for seed in range(11)]
    values = [phot.false_detection_probability(4, 5, n_resamples=500) for phot in fits]
    assert np.median(values) == pytest.approx(0.23, abs=0.06)
    assert fits[0].false_detection_probability(2, n_resamples=200) < 0.03
    assert fits[0].false_detection_probability(n=6, n_resamples=500) > 0.85


def test_overlap_curves_of_a_bright_field_and_their_plot():
    scene = blend(0, flux=(1e6, 3e4))
    curves = fitted(scene, scene.truth).overlap_curves(n_resamples=100)
    assert (curves.k, curves.n, curves.probability) == (1, 2, 0)
    ax = curves.plot(Figure().subplots())
    assert "P(1, 2) = 0.00" in ax.get_legend_handles_labels()[1]


@pytest.mark.parametrize("seed", [17, 92])
def test_a_faint_source_that_looks_narrow_is_still_under_its_own_limit(seed):
    scene = simulate_scene([30, 34], [32, 32], [15, 0], 5, (64, 64), 0.001, seed)
    phot = fitted(scene)
    assert phot.upper_limit(30, 32) > phot.results["flux_fit"][0] + phot.results["flux_err"][0]
