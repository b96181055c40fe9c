from dataclasses import astuple, replace

import numpy as np
import pytest

from ks2d_photutils.compare import make_scene, simulate_scene
from ks2d_photutils.data.inputs import as_observation
from ks2d_photutils.data.observation import Observation
from ks2d_photutils.diagnostics.goodness import field_test
from ks2d_photutils.diagnostics.steps import best_model, step_table
from ks2d_photutils.errors import InputError
from ks2d_photutils.model.sources import X, Y
from ks2d_photutils.search.engine import solve
from ks2d_photutils.search.settings import Settings
from ks2d_photutils.stats import ks2d_image
from ks2d_photutils.stats.refitted import sequential_pvalue

METHODS = ["hybrid", "classic"]
PLACES = np.array([[13.2, 15.4], [18.6, 17.1]])


def fitted(observation, method="hybrid", start=PLACES, fwhm=4.0, seed=0, **options):
    settings = Settings(fwhm=fwhm, method=method, seed=seed, exact_psf=True)
    return solve([observation], [settings], start=start, search=False, **options).exposures[0]


def searched(counts, **settings):
    analysis = solve([as_observation(counts)], [Settings(**settings)])
    return analysis.exposures[0], step_table(analysis.exposures[0], analysis.measurements)


def pair(seed, scale=1.0):
    flux = np.array([120, 80]) * scale
    scene = simulate_scene(*PLACES.T, flux, 4.0, (32, 32), 0.05 * scale, seed)
    return as_observation(scene.counts)


def assert_uniform(pvalues):
    assert abs(np.mean(pvalues) - 0.5) < 3.3 * np.sqrt(1 / 12 / len(pvalues)) + 0.02


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "held"), [(1, False), (1, True), (5e3, False)])
@pytest.mark.slow
def test_pvalues_of_true_models_are_uniform(method, scale, held):
    fits = [fitted(pair(s, scale), method, seed=s, hold_positions=held) for s in range(60)]
    assert_uniform([field_test(fit, n_resamples=24).pvalue for fit in fits])


def test_z_is_the_plain_statistic_with_a_stricter_null():
    lowered = []
    for seed in range(4):
        fit = fitted(pair(seed))
        counts = fit.observation.counts
        plain = ks2d_image(counts, fit.model.expected(), n_resamples=49)
        test = field_test(fit, n_resamples=49)
        assert test.z == pytest.approx(plain.z, abs=3 * test.z_err)
        assert test.z == pytest.approx(test.statistic * np.sqrt(counts.sum()))
        lowered.append(plain.pvalue - test.pvalue)
    assert np.mean(lowered) > 0.05


def test_a_billion_counts_are_tested_on_pixel_corners():
    test = field_test(fitted(pair(0, 5e6)), n_resamples=0)
    assert test.z_err == 0
    assert 0.2 < test.z < 2


def test_exact_positions_of_a_bright_narrow_source_are_not_biased():
    pvalues = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        events = np.vstack([rng.normal(7.3, 0.45, (5000, 2)), rng.uniform(-0.5, 15.5, (200, 2))])
        counts = np.histogram2d(*events.T[::-1], bins=16, range=[(-0.5, 15.5)] * 2)[0]
        observation = Observation(counts, events=events)
        fit = fitted(observation, start=np.array([[7.3, 7.3]]), fwhm=0.45 * 2.3548, seed=seed)
        test = field_test(fit, n_resamples=19)
        assert test.z_err == 0
        pvalues.append(test.pvalue)
    assert_uniform(pvalues)


@pytest.mark.parametrize("method", METHODS)
def test_a_missing_source_fails(method):
    test = field_test(fitted(pair(0, 3), method, PLACES[:1]), n_resamples=99)
    assert test.pvalue == 0.01


@pytest.mark.parametrize("method", METHODS)
def test_a_field_with_no_counts_has_no_test(method):
    solution, steps = searched(np.zeros((24, 24)), fwhm=3, method=method)
    assert np.isnan(astuple(field_test(solution))).all()
    assert list(steps["n_sources"]) == [0, 1]


def test_the_seed_fixes_the_result():
    fit = fitted(pair(2))
    assert field_test(fit) == field_test(fit)
    assert field_test(fit) != field_test(replace(fit, settings=Settings(fwhm=4, seed=1)))
    assert np.isnan(field_test(fit, n_resamples=0).pvalue)
    with pytest.raises(InputError, match="n_resamples"):
        field_test(fit, n_resamples=-1)


def test_an_extrapolated_pvalue_holds_for_an_exponential_tail():
    draws = np.random.default_rng(0).exponential(size=(20_000, 50))
    pvalues = np.array([sequential_pvalue(d[0], d[1:], extrapolate=True) for d in draws])
    assert 0.001 < np.mean(pvalues < 0.002) < 0.003


@pytest.mark.parametrize("method", METHODS)
def test_steps_lead_to_the_solution_and_one_beyond(method):
    scene = make_scene("ngc6397-10", 1)
    solution, steps = searched(scene.counts, fwhm=10, method=method)
    sources = solution.model.sources.copy()
    assert list(steps["n_sources"]) == [1, 2, 3, 4, 5, 6]
    assert list(steps["marginal"]) == [False] * 5 + [True]
    assert (np.diff(steps["z"][:5]) < 0).all()
    assert steps["pvalue"][3] < 0.05 < steps["pvalue"][4] == field_test(solution).pvalue

    models = [best_model(solution, n) for n in (0, 4, 5, 7)]
    assert [len(model.sources) for model in models] == [0, 4, 5, 7]
    assert np.hypot(*(models[1].sources[:, [X, Y]] - [76, 88]).T).min() < 1.5
    np.testing.assert_array_equal(solution.model.sources, sources)
    for impossible in (-1, 500):
        with pytest.raises(InputError, match="n_sources"):
            best_model(solution, impossible)


def test_only_the_last_steps_of_a_rich_field_are_listed():
    x, y = np.mgrid[8:60:14, 8:50:14].reshape(2, -1)
    scene = simulate_scene(x, y, np.full(12, 60), 3.0, (48, 60), 0.05, 0)
    steps = searched(scene.counts, fwhm=3)[1]
    assert list(steps["n_sources"]) == [9, 10, 11, 12, 13]
