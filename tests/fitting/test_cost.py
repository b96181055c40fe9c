"""The one cost, and its solver, against scipy and dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ks2d_photutils import Observation
from ks2d_photutils._utils.optimiser import START
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.data.dataset import Dataset
from ks2d_photutils.fitting.cost import window_cost
from ks2d_photutils.fitting.likelihood import Covariance, Posed, fit_sources
from ks2d_photutils.fitting.patch import make_patch
from ks2d_photutils.fitting.psf_error import learnt_error
from ks2d_photutils.model.field import FieldModel
from ks2d_photutils.model.frames import Background
from ks2d_photutils.model.light import BACKGROUND, COUNTS, KNOWN, OTHER
from ks2d_photutils.model.sources import FLUX, FREE, SHARES
from ks2d_photutils.psf.error import CALIBRATED, EXACT, UNTESTED
from ks2d_photutils.psf.local import LocalPSF
from ks2d_photutils.psf.profile import GAUSSIAN


def model_of(images, x, y, flux, error, level=0.2):
    datasets = [
        Dataset.of(Observation(counts), LocalPSF.constant(GAUSSIAN, 4.0, counts.shape))
        for counts in images
    ]
    model = FieldModel.empty(*datasets).with_psf_error(error)
    model = model.with_backgrounds(*[Background.flat(level, 500.0)] * len(images))
    return model.with_sources(model.points(np.array(x), np.array(y), flux))


def patch_of(model):
    return make_patch(model.field, model.sources, np.arange(len(model.sources)), model.sources)


@given(st.floats(0.01, 0.5), st.floats(0.1, 3000), st.integers(0, 99))
def test_the_cost_is_the_negative_binomials(roughness, brightness, seed):
    rng, images = np.random.default_rng(seed), np.zeros((KNOWN + 1, 1, 40))
    images[BACKGROUND], images[OTHER] = 0.3, brightness * rng.random(40)
    mean = images[BACKGROUND] + images[OTHER]
    shape = (mean / (roughness * images[OTHER])) ** 2
    images[COUNTS] = counts = rng.negative_binomial(shape, shape / (shape + mean))
    exact = stats.poisson.logpmf(counts, counts) - stats.nbinom.logpmf(
        counts, shape, shape / (shape + mean)
    )
    assert window_cost(images, roughness, 0.0) == pytest.approx(2 * exact.sum(), abs=0.02)


def test_the_score_is_the_slope_of_the_cost():
    counts = simulate_scene([14, 18], [16, 17], [3000, 900], 4.3, (32, 32), 0.2).counts
    model = model_of(
        [counts], [14.2, 18.1], [16, 17.3], [2800, 1000], CALIBRATED._replace(roughness=0.1)
    )
    posed = Posed(model.field, patch_of(model), model.sources)
    posed.bounds[START, 0, 6:-1] = np.random.default_rng(0).normal(0, 0.02, 8)
    fit = posed.descended(0.0, 0)
    for a, step in enumerate(1e-3 / np.sqrt(fit.information[0].diagonal())):
        costs = []
        for change in (step, -2 * step):
            posed.bounds[START, 0, a] += change
            costs.append(posed.descended(0.0, 0).cost)
        posed.bounds[START, 0, a] += step
        assert (costs[1] - costs[0]) / 4 == pytest.approx(fit.score[0, a] * step, abs=2e-5)


def test_the_evidence_for_a_close_pair_levels_off_unless_the_psf_is_exact():
    def gain(flux, error):
        counts = simulate_scene([15, 16.2], [16, 16], [flux, flux], 4, (32, 32), 0.2).expected
        model = model_of([counts], [15, 16.2], [16, 16], flux, error)
        one, two = (fit_sources(model.field, patch_of(model), model.sources[:n]) for n in (1, 2))
        return one.cost - two.cost

    assert gain(1e6, EXACT) > 50 * gain(1e4, EXACT)
    assert gain(1e6, UNTESTED) < 3 * gain(1e4, UNTESTED)


def test_free_fluxes_in_many_files_are_those_of_a_dense_fit():
    fluxes = np.random.default_rng(0).uniform(100, 400, (5, 2))
    images = [
        simulate_scene([14, 18], [16, 17], own, 4, (32, 32), 0.2, seed).counts
        for seed, own in enumerate(fluxes)
    ]
    model = model_of(images, [14, 18], [16, 17], 1000, CALIBRATED)
    model.sources[:, FREE] = 1
    fit = fit_sources(model.field, patch_of(model), model.sources, 1e-6)
    # The dense system has one unknown for each shared parameter, and five for each private one.
    columns = np.cumsum(np.where(fit.private, 5, 1)) - 1 - np.outer(np.arange(5)[::-1], fit.private)
    information, score = np.zeros((columns.max() + 1,) * 2), np.zeros(columns.max() + 1)
    for d, own in enumerate(columns):
        information[np.ix_(own, own)] += fit.information[d]
        score[own] += fit.score[d]
    dense, sparse = np.linalg.inv(information), Covariance(fit.information, fit.private)
    assert score @ dense @ score < 1e-4
    np.testing.assert_allclose(sparse.within(2), dense[np.ix_(columns[2], columns[2])], atol=1e-5)
    np.testing.assert_allclose(sparse.across(0), dense[np.ix_(columns[:, 0], columns[:, 0])], 1e-4)
    found = fit.sources[:, [FLUX]] * fit.sources[:, SHARES:]
    assert (np.abs(found.T - fluxes) < 4 * np.sqrt(fluxes)).all()


def stars(rng, shears, companions=0):
    """Draw 36 stars photon by photon, each with a shear of its own; the first few are double."""
    x, y = np.mgrid[15:180:30, 15:180:30].reshape(2, -1) + rng.random((2, 36))
    offsets = rng.normal(0, 4 / 2.3548, (36, 3000, 2)) @ [1, 1j]
    offsets += (rng.normal(0, shears, (36, 1, 2)) @ [1, 1j]) * offsets.conj()
    offsets[:companions] += rng.choice([-1.2, 1.2], (companions, 3000))
    photons = ((x + 1j * y)[:, None] + offsets).ravel()
    counts = np.histogram2d(photons.imag, photons.real, [np.arange(181) - 0.5] * 2)[0]
    return model_of([counts + rng.poisson(0.2, counts.shape)], x, y, 3000, UNTESTED)


@pytest.mark.parametrize("shears", [0.02, 0.06])
def test_a_fields_stars_show_the_size_of_the_psfs_error(shears):
    error = learnt_error(stars(np.random.default_rng(0), shears), UNTESTED)
    assert error.spreads[1] == pytest.approx(shears, rel=0.3)
    assert error.spreads[2] < 0.012


def test_a_few_unresolved_pairs_do_not_inflate_the_error():
    assert learnt_error(stars(np.random.default_rng(0), 0.0, 4), UNTESTED).spreads[1] < 0.012
