"""The usual photutils scripts, with our classes swapped in."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from astropy.nddata import CCDData, NDData, StdDevUncertainty
from astropy.stats import sigma_clipped_stats
from astropy.table import QTable
from photutils.aperture import CircularAperture, aperture_photometry
from photutils.background import Background2D, MeanBackground
from photutils.detection import DAOStarFinder
from photutils.psf import (
    CircularGaussianPRF,
    GaussianPRF,
    GriddedPSFModel,
    ImagePSF,
    IterativePSFPhotometry,
    MoffatPSF,
    PSFPhotometry,
    SourceGrouper,
)
from photutils.utils import NoDetectionsWarning

from ks2d_photutils import KS2DFitter, KS2DStarFinder, KS2DWarning
from ks2d_photutils.compare.scores import positions_of, score
from ks2d_photutils.psf import KingPSF

Y, X = np.mgrid[:80, :96]
FWHM = 4.0
PSF = CircularGaussianPRF(fwhm=FWHM)
# x, y and flux, brightest first. The middle two are one FWHM apart.
STARS = np.array([(20.3, 22.6, 900), (60.2, 50.4, 600), (63.6, 52.5, 350), (25.8, 60.1, 150)])
LONE = [0, 3]


def render(stars=STARS, psf=PSF):
    image = np.zeros(X.shape)
    for x, y, flux in stars:
        star = psf.copy()
        star.x_0, star.y_0, star.flux = x, y, flux
        image += star(X, Y)
    return image


def observe(expected, seed=0, read_noise=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(expected) + rng.normal(0, read_noise, expected.shape)


def finder(**options):
    """A finder strict enough that a false row in these few images is a fault, not bad luck."""
    return KS2DStarFinder(**(options or {"fwhm": FWHM}), false_alarm=0.002)


def assert_recovers(table, stars=STARS, unit=None):
    """Every planted source and no other, each with its flux within 4 of its stated errors."""
    result = score(table, stars[:, :2], FWHM / 2)
    assert result.found == len(result.true_index) == len(stars)
    flux = table["flux_fit" if "flux_fit" in table.colnames else "flux"][result.found_index]
    error, planted = table["flux_err"][result.found_index], stars[result.true_index, 2]
    assert flux.unit == error.unit == unit
    assert np.all(np.abs(flux.value - planted) < 4 * error.value)
    assert np.all(error.value < 0.5 * planted)


def assert_same_sources(table, reference, tolerance=1e-3, scale=1):
    assert len(table) == len(reference)
    np.testing.assert_allclose(positions_of(table), positions_of(reference), atol=tolerance)
    np.testing.assert_allclose(table["flux"].value / scale, reference["flux"], rtol=tolerance)


@pytest.fixture(scope="module")
def counts():
    return observe(render() + 0.05)


def test_finder_then_aperture_photometry(counts):
    sources = finder()(counts)
    assert_recovers(sources)
    apertures = CircularAperture(positions_of(sources), r=1.5 * FWHM)
    sums = aperture_photometry(counts - 0.05, apertures)["aperture_sum"]
    assert np.all(np.abs(sums[LONE] - STARS[LONE, 2]) < 3 * np.sqrt(STARS[LONE, 2]))


@pytest.mark.parametrize("statistic", ["ks", "cash", None])
@pytest.mark.parametrize("grouped", [False, True])
def test_psf_photometry(statistic, grouped):
    stars = STARS if grouped else STARS[[0, 1, 3]]
    options = {"fitter": KS2DFitter(statistic=statistic)} if statistic else {}
    if grouped:
        options["grouper"] = SourceGrouper(2 * FWHM)
    photometry = PSFPhotometry(PSF, 11, finder=finder(), aperture_radius=FWHM, **options)
    expected = render(stars) + 0.05
    table = photometry(observe(expected), error=None if statistic else np.sqrt(expected))
    assert_recovers(table, stars)
    assert not table["flags"].any()


@pytest.mark.parametrize("unit", [None, u.ct])
def test_the_finders_table_serves_as_init_params(counts, unit):
    data = counts if unit is None else counts * unit
    sources = finder()(data)
    photometry = PSFPhotometry(PSF, 11, fitter=KS2DFitter(), grouper=SourceGrouper(2 * FWHM))
    table = photometry(data, init_params=sources)
    assert_recovers(table, unit=unit)
    np.testing.assert_allclose(positions_of(table), positions_of(sources), atol=0.6)
    assert not table["flags"].any()


def test_an_empty_image_gives_none_as_daostarfinder_does():
    photometry = PSFPhotometry(PSF, 11, finder=finder(), aperture_radius=FWHM)
    with pytest.warns(NoDetectionsWarning):
        assert photometry(observe(0 * X + 0.05)) is None


def iterate(data, first_pass=None, **options):
    grouper = SourceGrouper(2 * FWHM)
    method = IterativePSFPhotometry(
        PSF, 11, finder(), grouper=grouper, aperture_radius=FWHM, **options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KS2DWarning)
        return method(data, init_params=first_pass)


@pytest.mark.parametrize("mode", ["new", "all"])
@pytest.mark.parametrize(
    ("boost", "sky", "read_noise"),
    [(1, 0, 0), (1, 0.05, 0), (1, 3, 0), (300, 0.05, 0), (30, 50, 5)],
)
def test_iterative_photometry_adds_no_false_source(mode, boost, sky, read_noise):
    stars = STARS * [1, 1, boost]
    data = observe(render(stars) + sky, read_noise=read_noise) - (sky if read_noise else 0)
    table = iterate(data, mode=mode, fitter=KS2DFitter(n_resamples=0))
    assert_recovers(table, stars)
    assert np.all(table["iter_detected"] == 1)


@pytest.mark.parametrize("fitter", [{}, {"fitter": KS2DFitter(statistic="cash")}])
@pytest.mark.parametrize(
    ("boost", "sky", "read_noise"), [(1, 0.05, 0), (300, 0.05, 0), (30, 50, 5)]
)
def test_iterative_photometry_finds_what_its_first_pass_missed(fitter, boost, sky, read_noise):
    stars = STARS * [1, 1, boost]
    stars[3, 2] = 40 + 10 * sky
    data = observe(render(stars) + sky, read_noise=read_noise) - (sky if read_noise else 0)
    first_pass = QTable(stars[:3, :2], names=["x", "y"])
    table = iterate(data, first_pass, **fitter)
    assert list(table["iter_detected"]) == [1, 1, 1, 2]
    assert np.hypot(*(positions_of(table)[3] - stars[3, :2])) < 1


def test_units_nddata_and_masks_change_nothing(counts):
    mask = (np.abs(X - 23) < 1) & (Y < 30)
    reference = finder()(counts * ~mask, mask=mask)
    assert_recovers(reference)
    hot = np.where(mask, 1e6, counts)
    assert_same_sources(finder()(hot, mask), reference)
    assert_same_sources(finder()(NDData(hot, mask=mask)), reference)
    with_unit = finder()(CCDData(hot, mask=mask, unit="ct"))
    assert_same_sources(with_unit, reference)
    assert with_unit["flux"].unit == u.ct

    photometry = PSFPhotometry(
        PSF, 11, finder=finder(), fitter=KS2DFitter(), grouper=SourceGrouper(8), aperture_radius=4
    )
    assert_recovers(photometry(NDData(hot, mask=mask, unit="ct")), unit=u.ct)


def sampled(fwhm):
    return CircularGaussianPRF(fwhm=fwhm)(*(np.mgrid[-36:37, -36:37] / 3))


def gridded():
    corners = [(0, 0), (95, 0), (0, 79), (95, 79)]
    planes = np.array([sampled(fwhm) for fwhm in (2.5, 4.5, 3, 5)])
    return GriddedPSFModel(NDData(planes, meta={"grid_xypos": corners, "oversampling": 3}))


@pytest.mark.parametrize(
    "psf",
    [
        ImagePSF(sampled(FWHM), oversampling=3),
        gridded(),
        MoffatPSF(alpha=4, beta=3),
        GaussianPRF(x_fwhm=5, y_fwhm=2.5, theta=120),
        KingPSF(core=3, slope=2, ellipticity=0.3, theta=100),
    ],
    ids=lambda psf: type(psf).__name__,
)
def test_any_psf_model_serves_finder_and_fitter(psf):
    stars = STARS * [1, 1, 2]
    data = observe(render(stars, psf).clip(0) + 0.05)
    sources = finder(psf=psf)(data)
    assert_recovers(sources, stars)
    photometry = PSFPhotometry(psf, 13, fitter=KS2DFitter(), grouper=SourceGrouper(2 * FWHM))
    assert_recovers(photometry(data, init_params=sources), stars)


def test_a_plain_astropy_model_serves_the_finder(counts):
    sigma = FWHM / 2.3548
    assert_recovers(finder(psf=Gaussian2D(7, 3, 4, sigma, sigma))(counts))


@pytest.mark.parametrize("sky", [0.05, 4])
@pytest.mark.parametrize("form", ["median", "mean", "map", "float32", "rate"])
def test_subtracted_or_scaled_counts_give_the_sources_of_the_counts(form, sky):
    counts = observe(render() + sky * (1 + X / 300))
    smooth = Background2D(counts, (40, 48), bkg_estimator=MeanBackground(), sigma_clip=None)
    data = {
        "median": counts - np.median(counts),
        "mean": counts - counts.mean(),
        "map": counts - smooth.background,
        "float32": (counts - sky * (1 + X / 300)).astype(np.float32),
        "rate": counts / 1234.5,
    }[form]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = finder()(data)
    assert_same_sources(table, finder()(counts), scale=1 / 1234.5 if form == "rate" else 1)


@pytest.mark.parametrize("given", ["nothing", "gain", "error", "uncertainty"])
def test_a_ccd_image_gives_its_sources_one_warning_and_a_note(given):
    stars, gain = STARS * [1, 1, 10], 1 if given == "nothing" else 2.5
    expected = render(stars) + 200
    data, error = (observe(expected, read_noise=6) - 200) / gain, np.sqrt(expected + 36) / gain
    method = finder(fwhm=FWHM, gain=gain if given == "gain" else None)
    if given == "uncertainty":
        data = NDData(data, uncertainty=StdDevUncertainty(error))
    with pytest.warns(KS2DWarning, match="equivalent counts") as caught:
        table = method(data, error=error if given == "error" else None)
    assert len(caught) == 1
    assert "equivalent counts" in str(table.meta)
    assert_recovers(table, stars / [1, 1, gain])


@pytest.mark.parametrize("total", [1, 2000, 1e9])
def test_a_noise_free_model_gives_its_sources(total):
    stars = STARS * [1, 1, total / STARS[:, 2].sum()]
    table = finder()(render(stars))
    np.testing.assert_allclose(positions_of(table), stars[:, :2], atol=0.02)
    np.testing.assert_allclose(table["flux"], stars[:, 2], rtol=0.01)


def test_a_billion_counts_give_the_planted_sources():
    stars = STARS * [1, 1, 5e5]
    table = finder()(observe(render(stars) + 1))
    np.testing.assert_allclose(positions_of(table), stars[:, :2], atol=0.01)
    np.testing.assert_allclose(table["flux"], stars[:, 2], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
def test_on_a_ccd_image_f1_is_at_least_that_of_daostarfinder():
    rng, matches, rows = np.random.default_rng(0), np.zeros(2), np.zeros(2)
    for _ in range(4):
        places = rng.uniform(6, [90, 74], (12, 2))
        stars = np.column_stack([places, np.exp(rng.uniform(np.log(100), np.log(5000), 12))])
        image = render(stars) + rng.normal(100, 5, X.shape)
        _, median, noise = sigma_clipped_stats(image)
        for k, method in enumerate([KS2DStarFinder(fwhm=FWHM), DAOStarFinder(5 * noise, FWHM)]):
            result = score(method(image - median), places, FWHM / 2)
            matches[k] += len(result.true_index)
            rows[k] += result.found + result.true
    ours, theirs = 2 * matches / rows
    assert ours >= theirs > 0.5
