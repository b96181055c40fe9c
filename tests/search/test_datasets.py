from dataclasses import replace

import numpy as np
import pytest
from astropy.modeling.models import Moffat2D

from ks2d_photutils import Observation
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.data.dataset import Dataset
from ks2d_photutils.fitting.background import empty_model
from ks2d_photutils.fitting.shares import SharePenalties
from ks2d_photutils.model.sources import FLUX, SHAPE, SHARES, X, Y
from ks2d_photutils.psf.local import LocalPSF
from ks2d_photutils.psf.profile import GAUSSIAN, model_profile
from ks2d_photutils.search.measure import measure
from ks2d_photutils.search.rounds import Criteria, find_sources

PLACES = np.array([[20.3, 24.6], [43.8, 38.1]])
FLUXES = np.array([[600.0, 900.0], [1200.0, 400.0]])  # by source, and then by camera
CORE, SLOPE, ZOOM = 2.2, 2.5, 0.6
COS, SIN = ZOOM * np.cos(np.radians(35)), ZOOM * np.sin(np.radians(35))
TURNED = np.array([[COS, -SIN, 23.0], [SIN, COS, 1.5]])
MIRRORED = np.array([[-COS, SIN, 32.0], [SIN, COS, 1.5]])
CRITERIA = Criteria(0.01, shares=SharePenalties(0.0, 0.0))


def cameras(seed, to_pixels=TURNED, fluxes=FLUXES, places=PLACES):
    """Return one image through a Gaussian, and a coarser one at an angle through a King profile."""
    rng, shape = np.random.default_rng(seed), (52, 56)
    fine = simulate_scene(*places.T, fluxes[:, 0], 5.0, (64, 64), 0.1, rng).counts
    x, y = (places @ to_pixels[:, :2].T + to_pixels[:, 2]).repeat(rng.poisson(fluxes[:, 1]), 0).T
    radius = CORE * np.sqrt(rng.random(len(x)) ** (1 / (1 - SLOPE)) - 1)
    photons = x + 1j * y + radius * np.exp(2j * np.pi * rng.random(len(x)))
    coarse = np.histogram2d(photons.imag, photons.real, [np.arange(n + 1) - 0.5 for n in shape])[0]
    king = model_profile(Moffat2D(gamma=CORE, alpha=SLOPE))
    second = Dataset.of(
        Observation(coarse + rng.poisson(0.3, shape)), LocalPSF.constant(king, king.fwhm, shape)
    )
    first = Dataset.of(Observation(fine), LocalPSF.constant(GAUSSIAN, 5.0, fine.shape))
    return first, replace(second, to_pixels=to_pixels)


def solved(*datasets):
    """Return the sources from left to right, and their errors of flux, x and y."""
    model, measured = measure(find_sources(empty_model(*datasets), CRITERIA), CRITERIA, 0)
    assert measured.converged.all()
    order = np.argsort(model.sources[:, X])
    return model.sources[order], np.sqrt(measured.covariance.diagonal(axis1=1, axis2=2))[order]


def fluxes_of(sources):
    return sources[:, [FLUX]] * sources[:, SHARES:]


@pytest.mark.parametrize("to_pixels", [TURNED, MIRRORED])
def test_two_cameras_give_one_position_and_a_flux_in_each(to_pixels):
    first, second = cameras(0, to_pixels)
    sources, errors = solved(first, second)
    assert sources[:, SHAPE].tolist() == [0, 0]
    assert (np.abs(sources[:, [X, Y]] - PLACES) < 3.5 * errors[:, [X, Y]]).all()
    assert (np.abs(fluxes_of(sources) - FLUXES) < 3.5 * np.sqrt(FLUXES)).all()

    alone = np.array([solved(each)[1] for each in (first, second)])
    assert (errors[:, [X, Y]] < 0.95 * alone[..., [X, Y]].min(axis=0)).all()
    combined = np.sum(alone[..., [X, Y]] ** -2, axis=0) ** -0.5
    np.testing.assert_allclose(errors[:, [X, Y]], combined, rtol=0.03)
    np.testing.assert_allclose(errors[:, FLUX], np.hypot(*alone[..., FLUX]), rtol=0.03)


def test_the_order_of_the_cameras_does_not_matter():
    datasets = cameras(1)
    (forward, errors), (backward, _) = solved(*datasets), solved(*datasets[::-1])
    assert (np.abs(forward - backward)[:, [X, Y]] < 0.1 * errors[:, [X, Y]]).all()
    np.testing.assert_allclose(fluxes_of(forward), fluxes_of(backward)[:, ::-1], rtol=3e-3)


def test_joint_errors_equal_the_scatter_of_fits():
    truth, pulls = np.column_stack([FLUXES.sum(axis=1), PLACES]), []
    for seed in range(40):
        sources, errors = solved(*cameras(seed))
        brightest = np.sort(np.argsort(sources[:, FLUX])[-2:])
        pulls.append((sources[brightest, :3] - truth) / errors[brightest])
    assert (np.abs(np.mean(pulls, axis=(0, 1))) < 3.3 / np.sqrt(80)).all()
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_a_source_that_is_dark_in_one_camera_is_still_one_row():
    fluxes = np.array([[300.0, 0.0], [0.0, 300.0]])
    sources, _ = solved(*cameras(2, fluxes=fluxes))
    np.testing.assert_allclose(sources[:, [X, Y]], PLACES, atol=0.7)
    assert (np.abs(fluxes_of(sources) - fluxes) < 3.5 * np.sqrt(fluxes + 15)).all()


def test_a_source_beyond_the_first_camera_is_found_in_the_second():
    places, fluxes = np.array([[30.0, 30.0], [75.0, 25.0]]), np.full((2, 2), 500.0)
    sources, _ = solved(*cameras(3, TURNED - [[0, 0, 5], [0, 0, 0]], fluxes, places))
    np.testing.assert_allclose(sources[:, [X, Y]], places, atol=0.6)
    np.testing.assert_allclose(fluxes_of(sources)[:, 1], 500, atol=3.5 * np.sqrt(500))
    # Where the first camera saw nothing, it can claim no flux.
    assert fluxes_of(sources)[1, 0] < 1000
