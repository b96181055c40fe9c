"""What photutils' manual does with DAOStarFinder, with its arguments and our class.

Simulated images stand in for those that the manual downloads.
"""

import numpy as np
import photutils
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from astropy.stats import sigma_clipped_stats
from astropy.table import QTable
from photutils.aperture import CircularAperture
from photutils.background import LocalBackground, MMMBackground
from photutils.datasets import make_100gaussians_image, make_noise_image
from photutils.detection import DAOStarFinder
from photutils.psf import (
    CircularGaussianPRF,
    IterativePSFPhotometry,
    MoffatPSF,
    PSFPhotometry,
    SourceGrouper,
    extract_stars,
    fit_2dgaussian,
    fit_fwhm,
    make_psf_model_image,
)

from ks2d_photutils import KS2DStarFinder, KS2DWarning
from ks2d_photutils.compare.scores import positions_of, score
from ks2d_photutils.data.counts import equivalent_counts

pytestmark = [
    pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning"),
    pytest.mark.filterwarnings("ignore::photutils.utils.NoDetectionsWarning"),
    pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyDeprecationWarning"),
]
PSF = CircularGaussianPRF(flux=1, fwhm=2.7)
SPELLINGS = [("xcentroid", "ycentroid"), ("x_centroid", "y_centroid")]


def planted(truth):
    return np.column_stack([truth["x_0"], truth["y_0"]])


@pytest.fixture(scope="module")
def star_field():
    """Undersampled stars with wings, on a sky with Gaussian noise."""
    image, truth = make_psf_model_image(
        (120, 120),
        MoffatPSF(alpha=2.8, beta=4),
        12,
        model_shape=(25, 25),
        flux=(2000, 10000),
        min_separation=15,
        seed=1,
    )
    return image + make_noise_image(image.shape, mean=10.0, stddev=5.0, seed=0), planted(truth)


@pytest.fixture(scope="module")
def ten_stars():
    image, truth = make_psf_model_image(
        (101, 101), PSF, 10, model_shape=(9, 9), flux=(500, 700), min_separation=10, seed=0
    )
    noise = make_noise_image(image.shape, mean=0, stddev=1, seed=0)
    return image + noise, np.abs(noise), planted(truth)


@pytest.mark.parametrize(
    "options",
    [
        {"fwhm": 3.0},
        {"fwhm": 2.5, "sharpness_range": (0.2, 1.5)},
        {"fwhm": 2.5, "sharpness_range": (0.2, 1.5), "scale_threshold": False},
    ],
    ids=str,
)
def test_detecting_stars(star_field, options):
    data, truth = star_field
    _, median, std = sigma_clipped_stats(data, sigma=3.0)
    sources = KS2DStarFinder(threshold=5.0 * std, **options)(data - median)
    assert score(sources, truth, 0.3).exact
    for spec in ("%.8g", "%.2f"):
        for name in sources.colnames:
            sources[name].info.format = spec
        assert len(sources.pformat(max_lines=-1, max_width=-1)) == 2 + len(truth)
    for x, y in SPELLINGS:
        assert len(CircularAperture(np.transpose((sources[x], sources[y])), r=4.0)) == len(truth)


def test_masking_regions(star_field):
    data, truth = star_field
    _, median, std = sigma_clipped_stats(data, sigma=3.0)
    mask = np.zeros(data.shape, dtype=bool)
    mask[10:55, 20:100] = True
    sources = KS2DStarFinder(5.0 * std, fwhm=2.5)(data - median, mask=mask)
    hidden = mask[tuple(truth.round().astype(int).T[::-1])]
    assert hidden.any()
    assert score(sources, truth[~hidden], 0.5).exact


def test_choosing_stars_for_an_epsf(star_field):
    data, truth = star_field
    sources = KS2DStarFinder(threshold=100.0, fwhm=1.5)(data)
    assert score(sources, truth, 0.3).exact
    stars = QTable({"x": sources["x_centroid"], "y": sources["y_centroid"]})
    assert len(extract_stars(NDData(data), stars, size=11)) == len(truth)


@pytest.mark.parametrize("variant", ["plain", "nddata", "grouped", "local background"])
def test_psf_photometry(ten_stars, variant):
    data, error, truth = ten_stars
    options = {}
    if variant == "grouped":
        options["grouper"] = SourceGrouper(min_separation=15)
    elif variant == "local background":
        name = "localbkg" if photutils.__version__.startswith("2.") else "local_bkg"
        options[f"{name}_estimator"] = LocalBackground(5, 10, MMMBackground())
    finder = KS2DStarFinder(6.0, 2.0)
    photometry = PSFPhotometry(PSF, (5, 5), finder=finder, aperture_radius=4, **options)
    if variant == "nddata":
        table = photometry(NDData(data, uncertainty=StdDevUncertainty(error)))
    else:
        table = photometry(data, error=error)
    assert score(table, truth, 0.1).exact
    photometry.finder_results["sharpness"].info.format = ".4f"
    assert photometry.make_residual_image(data).std() < 1.1


@pytest.mark.parametrize("mode", ["new", "all"])
def test_iterative_photometry_from_three_known_stars(ten_stars, mode):
    data, error, truth = ten_stars
    finder, grouper = KS2DStarFinder(10.0, 2.0), SourceGrouper(5)
    photometry = IterativePSFPhotometry(
        PSF, (5, 5), finder=finder, aperture_radius=4, mode=mode, grouper=grouper
    )
    table = photometry(data, error=error, init_params=QTable(truth[:3].round(), names=["x", "y"]))
    assert score(table, truth, 0.1).exact
    assert list(table["iter_detected"]) == [1] * 3 + [2] * 7


@pytest.mark.parametrize(("x", "y"), SPELLINGS)
def test_fitting_the_widths_of_noise_free_stars(x, y):
    data, truth = make_psf_model_image(
        (100, 100), CircularGaussianPRF(), 5, min_separation=25, model_shape=(15, 15),
        flux=(100, 200), fwhm=[3, 8], seed=0,
    )  # fmt: skip
    sources = KS2DStarFinder(0.1, 5)(data)
    result = score(sources, planted(truth), 0.1)
    assert result.exact
    xypos = list(zip(sources[x], sources[y], strict=True))
    widths = fit_fwhm(data, xypos=xypos, fit_shape=7)
    np.testing.assert_allclose(widths[result.found_index], truth["fwhm"][result.true_index], 1e-3)
    assert len(fit_2dgaussian(data, xypos=xypos, fit_shape=7, fix_fwhm=False).results) == 5


@pytest.mark.slow
def test_among_elliptical_galaxies_nothing_that_daostarfinder_finds_is_lost():
    data = make_100gaussians_image()
    _, median, std = sigma_clipped_stats(data, sigma=3.0)
    ours, theirs = (
        finder(fwhm=3.0, threshold=5.0 * std)(data - median)
        for finder in (KS2DStarFinder, DAOStarFinder)
    )
    assert len(score(ours, positions_of(theirs), 2).true_index) == len(theirs) > 10


@pytest.mark.parametrize(("side", "seed"), [(5, 1), (5, 2), (3, 3)])
def test_the_wings_that_a_small_window_leaves_are_no_sources(side, seed):
    psf, options = CircularGaussianPRF(fwhm=4), {"model_shape": (21, 21), "seed": seed}
    data, truth = make_psf_model_image(
        (101, 101), psf, 10, flux=(500, 700), min_separation=12, border_size=10, **options
    )
    data += np.random.default_rng(seed).normal(0, 1, data.shape)
    photometry = IterativePSFPhotometry(
        psf, 5, KS2DStarFinder(6.0, 4.0), aperture_radius=4, sub_shape=side, maxiters=2
    )
    with pytest.warns(KS2DWarning) as caught:
        assert len(photometry(data)) == len(truth)
    assert any("larger sub_shape" in str(each.message) for each in caught)


def test_the_gaps_in_a_crowd_are_not_taken_for_such_windows():
    psf = CircularGaussianPRF(fwhm=3)
    data, _ = make_psf_model_image((200, 200), psf, 600, flux=(50, 2000), seed=0)
    data += np.random.default_rng(0).normal(0, 1, data.shape)
    with pytest.warns(KS2DWarning) as caught:
        equivalent_counts(data, fwhm=3)
    assert not any("sub_shape" in str(each.message) for each in caught)
