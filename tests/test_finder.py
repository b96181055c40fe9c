import copy
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.stats import sigma_clipped_stats
from hypothesis import given, settings
from hypothesis import strategies as st
from photutils.detection import StarFinderBase
from photutils.psf import CircularGaussianPRF
from photutils.utils import NoDetectionsWarning
from regions import Regions
from scipy.stats import binom

from ks2d_photutils import InputError, KS2DStarFinder, Observation, SourceFlag, write_regions
from ks2d_photutils.compare import make_scene, score, simulate_scene

COLUMNS = (
    "id x_centroid y_centroid flux peak mag x_err y_err flux_err group_id p_false ks_pvalue flags"
)


def assert_same(first, second):
    for name in first.colnames:
        np.testing.assert_array_equal(first[name], second[name])


def test_the_table_has_the_promised_columns_and_groups():
    counts = make_scene("ngc6397-10", 0).counts
    finder = KS2DStarFinder(fwhm=10)
    found = finder(counts)
    assert isinstance(finder, StarFinderBase)
    assert found.colnames[:13] == COLUMNS.split()
    assert list(found["id"]) == [1, 2, 3, 4, 5]
    assert (np.diff(found["flux"]) < 0).all()
    np.testing.assert_allclose(found["mag"], -2.5 * np.log10(found["flux"]))
    assert sorted(np.bincount(found["group_id"])) == [0, 1, 4]
    assert found["peak"].max() == counts.max()


def test_the_seed_fixes_the_table_and_moves_only_the_simulated_p_values():
    counts, finder = make_scene("ngc6397-16", 0).counts, KS2DStarFinder(fwhm=16)
    found = finder(counts)
    for twin in (finder, copy.deepcopy(finder), pickle.loads(pickle.dumps(finder))):
        assert_same(found, twin(counts))
    other = KS2DStarFinder(fwhm=16, seed=1)(counts)
    np.testing.assert_array_equal(found["flux"], other["flux"])
    assert (found["ks_pvalue"] != other["ks_pvalue"]).any()


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_transposing_the_image_swaps_the_coordinates(seed):
    counts = simulate_scene(
        [15, 22, 50], [20, 22, 30], [400, 300, 200], 5, (45, 70), 0.05, seed
    ).counts
    finder = KS2DStarFinder(fwhm=5, false_alarm=1e-4)
    found, turned = finder(counts), finder(counts.T)
    np.testing.assert_allclose(found["x_centroid"], turned["y_centroid"], atol=0.02)
    np.testing.assert_allclose(found["x_err"], turned["y_err"], rtol=0.02)


@pytest.mark.parametrize("options", [{"fwhm": 4}, {"psf": "auto"}, {"fwhm": 4, "background": 0}])
def test_an_image_of_zeros_has_no_sources(options):
    with pytest.warns(NoDetectionsWarning):
        assert KS2DStarFinder(**options)(np.zeros((40, 50))) is None


def test_a_source_one_pixel_wide_has_the_right_flux():
    for seed, (x, y) in enumerate([(20.0, 20.0), (20.5, 20.5), (19.7, 20.2)]):
        counts = simulate_scene([x], [y], [2000], 1, (40, 40), 0.05, seed).counts
        for finder in (KS2DStarFinder(fwhm=1), KS2DStarFinder(CircularGaussianPRF(fwhm=1))):
            row = finder(counts)[0]
            assert row["flux"] == pytest.approx(2000, abs=3 * row["flux_err"])
            assert np.hypot(row["x_centroid"] - x, row["y_centroid"] - y) < 0.06


@pytest.mark.parametrize("background", [None, 0, 0.015])
def test_a_flux_error_is_never_below_the_photon_noise(background):
    counts = simulate_scene([60], [60], [3000], 10, background=background or 0).counts
    (row,) = KS2DStarFinder(fwhm=10, background=background)(counts)
    assert 1 <= row["flux_err"] / np.sqrt(row["flux"]) < 1.03


def test_a_background_whose_clipped_scatter_is_zero_needs_no_options():
    scene = simulate_scene([30, 64, 100], [30, 100, 40], [300, 100, 30], 4, background=0.05, seed=0)
    _, median, scatter = sigma_clipped_stats(scene.counts)
    assert median == scatter == 0
    for finder in (KS2DStarFinder(), KS2DStarFinder(fwhm=4), KS2DStarFinder(5 * scatter, 4)):
        assert score(finder(scene.counts - median), scene.truth, 1.5).exact


def test_what_a_masked_pixel_holds_does_not_matter():
    counts, mask = make_scene("single", 0).counts.copy(), np.zeros((128, 128), bool)
    mask[66, 60], counts[66, 60] = True, 0
    clean = KS2DStarFinder(fwhm=10)(counts, mask=mask)
    counts[66, 60] = 10**6
    assert_same(clean, KS2DStarFinder(fwhm=10)(counts, mask=mask))


@pytest.mark.parametrize("fwhm", [1, 4])
def test_five_counts_in_one_pixel_have_finite_errors_and_a_region(fwhm, tmp_path):
    counts = np.zeros((64, 64), int)
    counts[30, 20] = 5
    (row,) = found = KS2DStarFinder(fwhm=fwhm)(counts)
    assert (row["x_centroid"], row["y_centroid"]) == pytest.approx((20, 30), abs=0.05)
    assert all(0 < row[name] < 5 for name in ("x_err", "y_err", "flux_err"))
    write_regions(found, tmp_path / "sources.reg")
    regions = Regions.read(tmp_path / "sources.reg", format="ds9")
    assert regions
    for region in regions:
        assert region.center.xy == pytest.approx((20, 30), abs=0.05)
        assert 0 < region.area < 500


def test_sources_on_the_edge_and_under_a_mask_are_flagged_and_keep_their_total_flux():
    scene = simulate_scene([0, 40, 90], [60, 30, 90], [2000] * 3, 6, seed=0)
    mask = np.zeros((128, 128), bool)
    mask[:, 91:95] = True
    found = KS2DStarFinder(fwhm=6)(scene.counts, mask=mask)
    found.sort("x_centroid")
    assert list((found["flags"] & SourceFlag.NEAR_EDGE) > 0) == [True, False, True]
    assert (abs(found["flux"] - 2000) < 3 * found["flux_err"]).all()


def test_flux_is_the_counts_received_whatever_the_exposure():
    exposure = np.tile(np.linspace(1e3, 5e3, 128), (128, 1))
    scene = simulate_scene([20, 100], [60, 60], [1.0, 1.0], 6, background=1e-5)
    counts = np.random.default_rng(0).poisson(scene.expected * exposure)
    found = KS2DStarFinder(fwhm=6, exposure=exposure)(counts)
    assert (abs(found["flux"] - exposure[60, [100, 20]]) < 3 * found["flux_err"]).all()
    assert found.meta["background"] == "fitted, flat"


def test_a_given_map_has_its_scale_fitted():
    shape = 1 + 0.8 * np.sin(np.indices((128, 128))[1] / 3)
    source = simulate_scene([64], [64], [300], 5, background=0).expected
    counts = np.random.default_rng(0).poisson(0.5 * shape + source)
    found = KS2DStarFinder(fwhm=5, background=0.1 * shape)(counts)
    assert len(found) == 1
    assert found.meta["background_mean"] == pytest.approx(0.5 * shape.mean(), rel=0.03)


@pytest.mark.parametrize(("kept", "exact_psf"), [(0.8, True), (0.5, False)])
def test_a_lopsided_source_fails_its_ks_test(kept, exact_psf):
    x, y = [20, 20, 20, 20, 64, 108, 108, 108, 108], [20, 50, 80, 110, 100, 20, 50, 80, 110]
    counts = simulate_scene(x, y, [20000] * 9, 6, seed=0).counts
    counts[100:, 64:80] = np.random.default_rng(0).binomial(counts[100:, 64:80].astype(int), kept)
    found = KS2DStarFinder(fwhm=6, exact_psf=exact_psf)(counts)
    poor = (found["flags"] & SourceFlag.POOR_FIT) > 0
    assert list(poor) == list(abs(found["x_centroid"] - 64) < 20)


def test_events_resolve_a_pair_inside_one_bin_with_no_more_false_rows_than_promised():
    truth, trials, with_false_rows = np.array([[9.7, 10.0], [10.3, 10.1]]), 20, 0
    for rng in map(np.random.default_rng, range(trials)):
        pair = np.repeat(truth, 500, axis=0) + rng.normal(0, 0.7 / 2.355, (1000, 2))
        events = np.vstack([pair, rng.uniform(-0.5, 19.5, (99, 2))])
        counts = np.histogram2d(*events.T[::-1], bins=np.arange(21) - 0.5)[0]
        found = KS2DStarFinder(fwhm=0.7)(Observation(counts, events=events))
        assert score(found[:2], truth, 0.1).exact
        assert (found["flux"][2:] < 10).all()
        with_false_rows += len(found) > 2
    assert with_false_rows <= binom.ppf(0.99, trials, found.meta["false_alarm"])


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (3, 3), (200, 2)])
def test_images_smaller_than_the_psf_do_not_crash(shape):
    with pytest.warns(NoDetectionsWarning):
        assert KS2DStarFinder(fwhm=10)(np.full(shape, 2)) is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fwhm": -1}, "fwhm is -1"),
        ({"fwhm": np.nan}, "fwhm is nan"),
        ({"fwhm": "wide"}, "fwhm is 'wide'"),
        ({"fwhm": 3, "psf": CircularGaussianPRF()}, "Both psf and fwhm"),
        ({"psf": "king"}, "psf must be"),
        ({"method": "best"}, "Choose 'hybrid' or 'classic'"),
        ({"false_alarm": 5}, "between 0 and 1"),
        ({"seed": -1}, "seed is -1"),
        ({"gain": 0}, "gain is 0"),
    ],
)
def test_impossible_options_are_refused_at_once(options, cause):
    with pytest.raises(InputError, match=cause):
        KS2DStarFinder(**options)


def test_an_angle_needs_a_wcs():
    with pytest.raises(InputError, match="no WCS"):
        KS2DStarFinder(fwhm=8 * u.arcsec)(np.ones((20, 20)))


def test_the_repr_shows_the_settings():
    assert repr(KS2DStarFinder(5.0, 3.25)) == "KS2DStarFinder(fwhm=3.25, threshold=5.0)"


@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
def test_the_empty_sky_of_a_noiseless_model_is_no_padding():
    from photutils.psf import CircularGaussianPRF, make_psf_model_image

    options = {"model_shape": (11, 11), "flux": (100, 200), "min_separation": 10, "seed": 0}
    data, truth = make_psf_model_image((101, 101), CircularGaussianPRF(fwhm=3.5), 25, **options)
    assert len(KS2DStarFinder(1.0, 1.5)(data)) == len(truth)
