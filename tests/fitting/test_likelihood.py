import numpy as np
import pytest
from astropy.nddata import block_reduce
from scipy import optimize, special

from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.data.dataset import Dataset
from ks2d_photutils.data.inputs import as_observation
from ks2d_photutils.fitting.background import with_fitted_background
from ks2d_photutils.fitting.likelihood import FINE, fit_sources
from ks2d_photutils.fitting.patch import make_patch
from ks2d_photutils.model.field import FieldModel
from ks2d_photutils.model.frames import Background
from ks2d_photutils.model.light import CELL_X, CELL_Y
from ks2d_photutils.model.sources import FLUX, HELD, X, Y
from ks2d_photutils.psf.local import LocalPSF
from ks2d_photutils.psf.profile import GAUSSIAN
from ks2d_photutils.search import candidates
from ks2d_photutils.search.rounds import Criteria
from ks2d_photutils.search.tiles import tiles_of

TRUTH = np.array([[18.2, 22.0], [20.4, 21.1], [300.0, 120.0]])
SHAPE, FWHM = (40, 40), 4


def model_of(counts, x=(), y=(), flux=(), level=0.2):
    dataset = Dataset.of(as_observation(counts), LocalPSF.constant(GAUSSIAN, FWHM, counts.shape))
    model = FieldModel.empty(dataset).with_backgrounds(Background.flat(level))
    return model.with_sources(model.points(*np.array([x, y, flux], dtype=float)))


def fit_all(model, tolerance=FINE):
    sources = model.sources
    patch = make_patch(model.field, sources, np.arange(len(sources)), sources, 0.0)
    return patch, fit_sources(model.field, patch, sources, tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_reaches_the_optimum_that_scipy_finds(seed):
    counts = simulate_scene(*TRUTH, FWHM, SHAPE, 0.2, seed).counts
    model = model_of(counts, *(TRUTH + np.array([[1], [-1], [50]])))
    patch, fit = fit_all(model, 1e-6)
    cells = tuple(patch.cells[[CELL_Y, CELL_X]].round().astype(int))

    def deviance(parameters):
        expected = simulate_scene(*parameters.reshape(3, 2), FWHM, SHAPE, 0.2).expected
        return 2 * special.kl_div(counts, expected)[cells].sum()

    reference = optimize.minimize(deviance, TRUTH.ravel())
    assert fit.converged
    assert fit.cost == pytest.approx(reference.fun, abs=0.02)
    np.testing.assert_allclose(fit.sources[:, [X, Y, FLUX]].T.ravel(), reference.x, rtol=5e-3)


def test_a_held_position_stays_and_its_flux_stays_positive():
    model = model_of(np.zeros(SHAPE), [10], [12], [50])
    model.sources[:, HELD] = 1
    source = fit_all(model)[1].sources[0]
    assert (source[X], source[Y]) == (10, 12)
    assert 0 < source[FLUX] < 0.1


@pytest.mark.parametrize("level", [0.01, 0.2, 30])
def test_the_strongest_peak_is_that_of_an_exhaustive_search(level):
    flux = 15 + 40 * np.sqrt(level)
    counts = simulate_scene([12.1], [27.0], [flux], FWHM, SHAPE, level, 1).counts

    model = model_of(counts, level=level)
    cell = round(tiles_of(model.datasets[0], candidates._SAMPLING)[0].size)

    def gain(x, y, size):
        unit = simulate_scene([x], [y], [1], FWHM, SHAPE, 0).expected
        unit, n, sky = block_reduce(unit, size), block_reduce(counts, size), level * size**2
        return -optimize.minimize_scalar(
            lambda f: 2 * (f * unit - n * np.log1p(f * unit / sky)).sum(), bounds=(0, 1e4)
        ).fun

    def best(size):
        return max(gain(x, y, size) for x in range(9, 16) for y in range(24, 31))

    peaks = candidates.find_peaks(model, Criteria(0.05).thresholds(model))
    place = peaks.sources[0, [X, Y]]
    # The gain is that on the scan's own cells. The place must be as good on single pixels.
    assert peaks.gains[0] == pytest.approx(gain(*place, cell), rel=0.01)
    assert peaks.gains[0] > 0.97 * best(cell)
    assert gain(*place, 1) > 0.97 * best(1)


def test_a_flat_background_stays_flat_and_a_bump_is_followed():
    y, x = np.indices((200, 200))
    bump = 0.1 + np.exp(-((x - 60) ** 2 + (y - 120) ** 2) / (2 * 20**2))
    rng = np.random.default_rng(0)
    fits = [with_fitted_background(model_of(rng.poisson(0.1, x.shape))) for _ in range(30)]
    assert sum(fit.backgrounds[0].error.any() for fit in fits) <= 2
    assert np.mean([fit.expected().mean() for fit in fits]) == pytest.approx(0.1, rel=0.01)
    fit = with_fitted_background(model_of(rng.poisson(bump)))
    assert (fit.backgrounds[0].error > 0).all()
    assert np.sqrt(np.mean((fit.expected() / bump - 1) ** 2)) < 0.15
