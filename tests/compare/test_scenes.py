import numpy as np
import pytest
from photutils.psf import CircularGaussianPRF

from ks2d_photutils.compare import make_scene, simulate_scene
from ks2d_photutils.errors import InputError


def test_expected_image_is_the_pixel_integrated_gaussian_of_photutils():
    scene = simulate_scene([5.2, 20], [11.7, 0.3], [100, 30], 3, (16, 24), 0.5)
    y, x = np.indices((16, 24))
    reference = 0.5 + sum(
        CircularGaussianPRF(flux=flux, x_0=x0, y_0=y0, fwhm=3)(x, y) for x0, y0, flux in scene.truth
    )
    np.testing.assert_allclose(scene.expected, reference)


def test_counts_are_poisson():
    scene = simulate_scene(60, 60, 1e5, 30, background=2)
    pulls = (scene.counts - scene.expected) / np.sqrt(scene.expected)
    assert pulls.mean() == pytest.approx(0, abs=0.03)
    assert pulls.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("name", "n_sources", "fwhm", "size"),
    [
        ("ngc6397-10", 5, 10, 128),
        ("ngc6397-16", 5, 16, 128),
        ("pair-0.6", 2, 10, 128),
        ("unequal", 2, 10, 128),
        ("single", 1, 10, 128),
        ("blank", 0, 10, 128),
        ("cluster", 30, 8, 256),
    ],
)
def test_standard_scenes_follow_their_seed(name, n_sources, fwhm, size):
    scene = make_scene(name, 1)
    assert (len(scene.truth), scene.fwhm, scene.counts.shape) == (n_sources, fwhm, (size, size))
    assert np.array_equal(scene.counts, make_scene(name, 1).counts)
    assert not np.array_equal(scene.counts, make_scene(name, 2).counts)


def test_pair_has_the_named_separation():
    truth = make_scene("pair-0.75", 3).truth
    assert np.hypot(np.ptp(truth["x"]), np.ptp(truth["y"])) == pytest.approx(7.5)


def test_survey_fluxes_fall_as_one_over_s():
    flux = make_scene("survey").truth["flux"]
    assert 20 <= flux.min() < flux.max() <= 2000
    assert np.mean(flux > 40) == pytest.approx(0.495, abs=0.05)
    assert np.mean(flux > 200) == pytest.approx(0.091, abs=0.03)


@pytest.mark.parametrize("name", ["pair-", "pair-wide", "pair--1", "pair-nan", "pair-40", "m82"])
def test_unknown_scenes_are_refused(name):
    with pytest.raises(InputError, match=r"pair-0\.6"):
        make_scene(name)


@pytest.mark.parametrize(
    "arguments", [([1, 2], [1], [1], 3), (1, 1, -5, 3), (np.nan, 1, 5, 3), (1, 1, 5, 0)]
)
def test_impossible_sources_are_refused(arguments):
    with pytest.raises(InputError):
        simulate_scene(*arguments)
