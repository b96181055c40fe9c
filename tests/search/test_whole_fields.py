import io
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from photutils.psf import CircularGaussianPRF, GriddedPSFModel
from scipy import stats
from tqdm import tqdm

from ks2d_photutils import (
    KS2DStarFinder,
    KS2DWarning,
    Observation,
    PSFMismatchWarning,
    SourceFlag,
    read_observation,
)
from ks2d_photutils._utils import threads
from ks2d_photutils.compare import score, simulate_scene
from ks2d_photutils.compare.wide_field import PIXEL, observe
from ks2d_photutils.psf import PSFSizeMap, SkyPSF

SIDE, BRIGHT = 1024, 300


@pytest.fixture(scope="module")
def scene():
    """Thirty sources out to 5.5 arcminutes, where the PSF is four times as wide as on axis."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(20, SIDE - 20, (2, 30))
    x[:5], y[:5] = [40, 985, 45, 980, 520], [45, 40, 980, 985, 500]
    flux = np.append([2000, 1000, 600, 400, 800], np.geomspace(12, 500, 25))
    return observe(x, y, flux, SIDE, 0.02, rng)


@pytest.fixture(scope="module")
def observations(scene, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fields")
    for name in ("mission", "anonymous"):
        scene.write(folder / f"{name}.fits", mission=name == "mission")
    return {path.stem: read_observation(path, bin=2) for path in folder.iterdir()}


@pytest.fixture(scope="module")
def tables(observations):
    return {name: KS2DStarFinder(threads=1)(each) for name, each in observations.items()}


either_header = pytest.mark.parametrize("header", ["mission", "anonymous"])


def matched(scene, table):
    result = scene.score(table)
    return table[result.found_index], scene.truth[result.true_index]


def assert_bright_sources_are_points(scene, table):
    rows, truth = matched(scene, table)
    bright = truth["flux"] > BRIGHT
    assert bright.sum() == np.sum(scene.truth["flux"] > BRIGHT)
    assert not (rows["flags"][bright] & SourceFlag.EXTENDED).any()
    assert (np.abs(rows["flux"] - truth["flux"]) < 4 * rows["flux_err"])[bright].all()
    assert len(table) - len(rows) <= 1


@either_header
def test_the_table_is_the_same_on_any_number_of_threads(observations, tables, header):
    alone, shared = tables[header], KS2DStarFinder(threads=3)(observations[header])
    assert shared.colnames == alone.colnames
    for name in alone.colnames:
        if not isinstance(alone[name], SkyCoord):
            np.testing.assert_array_equal(shared[name], alone[name], err_msg=name)
    assert shared.meta == alone.meta


@either_header
def test_bright_sources_off_axis_are_found_and_not_extended(scene, tables, header):
    assert_bright_sources_are_points(scene, tables[header])
    assert len(matched(scene, tables[header])[0]) >= np.sum(scene.truth["flux"] > 25)


@either_header
def test_the_psf_grows_off_axis(scene, tables, header):
    rows, truth = matched(scene, tables[header])
    assert stats.spearmanr(rows["psf_fwhm"], truth["off_axis"]).statistic > 0.95
    assert rows["psf_fwhm"].max() > 2.5 * rows["psf_fwhm"].min()


def test_off_axis_is_the_angle_from_the_pointing(scene, tables):
    rows, truth = matched(scene, tables["mission"])
    np.testing.assert_allclose(rows["off_axis"].to_value(u.arcmin), truth["off_axis"], atol=0.05)
    assert stats.spearmanr(rows["psf_fwhm"], rows["off_axis"].value).statistic > 0.99


@either_header
def test_significance_ranks_with_the_chance_of_being_false(tables, header):
    table = tables[header][tables[header]["p_false"] > 1e-300]
    assert len(table) > 10
    assert stats.spearmanr(table["significance"], table["p_false"]).statistic < -0.98
    # One place is less of a surprise than any place in the field.
    assert (stats.norm.sf(table["significance"]) < table["p_false"]).all()


def test_a_map_of_sizes_serves_as_the_psf(scene, observations):
    observation = observations["anonymous"]
    y, x = np.indices((64, 64)) * 16 + 8.5
    r50 = observe(x.ravel(), y.ravel(), np.zeros(x.size), SIDE, 0, 0).truth["r50"]
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = observation.wcs.wcs.ctype, observation.wcs.wcs.crval
    wcs.wcs.crpix, wcs.wcs.cdelt = [32.5, 32.5], np.array([-16, 16]) * PIXEL / 3600
    sizes = PSFSizeMap(PIXEL * np.reshape(r50, x.shape), 0.5, wcs)
    table = KS2DStarFinder(sizes)(observation)
    assert_bright_sources_are_points(scene, table)
    rows, truth = matched(scene, table)
    # King profiles of these slopes have a FWHM of 1.35 to 1.6 half-light radii.
    np.testing.assert_allclose(rows["psf_fwhm"] * observation.pixel_size / truth["r50"], 1.5, 0.15)


def test_the_progress_bar_counts_up_to_a_total(observations, monkeypatch):
    seen = []

    class Recorded(tqdm):
        def update(self, n=1):
            super().update(n)
            seen.append((self.desc, self.n, self.total))

    monkeypatch.setattr(threads, "tqdm", lambda **options: Recorded(file=io.StringIO(), **options))
    KS2DStarFinder(exact_psf=True, progress_bar=True)(observations["mission"])
    assert all(0 <= done <= total for _, done, total in seen)
    assert any(0 < done < total for _, done, total in seen)
    finished = {stage.split()[0] for stage, done, total in seen if done == total > 0}
    assert finished >= {"Scanning", "Solving", "Measuring"}


def test_an_exact_psf_is_kept_even_if_it_is_wrong():
    x, y = np.mgrid[20:100:30, 20:100:30].reshape(2, -1)
    counts = simulate_scene(x, y, np.full(9, 800), 5.0, (100, 100), 0.05, 0).counts
    with pytest.warns(PSFMismatchWarning):
        adjusted = KS2DStarFinder(fwhm=4)(counts)
    assert adjusted.meta["psf_fit"]["fwhm"] == pytest.approx(5, rel=0.03)
    with warnings.catch_warnings():
        warnings.simplefilter("error", KS2DWarning)
        exact = KS2DStarFinder(fwhm=4, exact_psf=True)(counts)
    assert "psf_fit" not in exact.meta
    np.testing.assert_allclose(exact["psf_fwhm"], 4)


@pytest.mark.filterwarnings("ignore::photutils.utils.NoDetectionsWarning")
@pytest.mark.parametrize("level", [0.05, 2])
@pytest.mark.parametrize(("expected", "n_fields"), [(1, 50), (5, 12)])
@pytest.mark.slow
def test_false_sources_is_the_mean_number_of_rows_on_blank_sky(expected, n_fields, level):
    rng, finder = np.random.default_rng(0), KS2DStarFinder(fwhm=4, false_sources=expected)
    found = [finder(rng.poisson(level, (200, 200))) for _ in range(n_fields)]
    rows = sum(len(table) for table in found if table is not None)
    # Three standard deviations of a Poisson number of 50.
    assert rows == pytest.approx(expected * n_fields, rel=0.42)


@pytest.mark.parametrize("options", [{}, {"center": (104, 40), "size": 44}, {"bin": 2}])
def test_a_gridded_psf_stays_on_the_pixels_of_the_file(tmp_path, options):
    # The grid's two right-hand columns are alike, so between them the PSF is a plain Gaussian.
    widths = {0: 2.5, 80: 6.0, 127: 6.0}
    places = [(x, y) for y in (0, 127) for x in widths]
    dy, dx = np.mgrid[-32:33, -32:33] / 2
    stamps = np.array([CircularGaussianPRF(fwhm=widths[x])(dx, dy) for x, _ in places])
    psf = GriddedPSFModel(NDData(stamps, meta={"grid_xypos": places, "oversampling": 2}))
    pair = simulate_scene([103.2, 107.6], [38.4, 42.1], [1500, 1000], 6.0, (128, 128), 0.05, 0)
    fits.writeto(tmp_path / "image.fits", pair.counts)
    observation = read_observation(tmp_path / "image.fits", **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", PSFMismatchWarning)
        table = KS2DStarFinder(psf, false_alarm=1e-3)(observation)
    found = np.column_stack(observation.to_file(table["x_centroid"], table["y_centroid"]))
    assert score(found, pair.truth, 0.4).exact
    assert not (table["flags"] & SourceFlag.EXTENDED).any()
    assert (np.abs(table["flux"] - pair.truth["flux"]) < 3 * table["flux_err"]).all()
    np.testing.assert_allclose(table["psf_fwhm"] * observation.pixel_size, 6, rtol=0.03)


def sky_map(latitude, radii, rng):
    """Return a plate carree map of two sources, their pixels, and their counts."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["GLON-CAR", "GLAT-CAR"], [-0.1, 0.1]
    wcs.wcs.crval, wcs.wcs.crpix = [40, 0], [60.5, 45.5 - latitude / 0.1]
    places, flux = np.array([[35.3, 25.6], [82.8, 63.1]]), np.array([1500, 700])
    centres = wcs.pixel_to_world(*places.repeat(flux, axis=0).T)
    angles = rng.uniform(0, 360, flux.sum()) * u.deg
    x, y = wcs.world_to_pixel(centres.directional_offset_by(angles, radii(flux.sum()) * u.deg))
    counts = np.histogram2d(y, x, [np.arange(n + 1) - 0.5 for n in (90, 120)])[0]
    return Observation(counts + rng.poisson(0.2, counts.shape), wcs=wcs), places, flux


def assert_two_points(table, places, flux):
    assert score(table, places, 0.5).exact
    assert not (table["flags"] & SourceFlag.EXTENDED).any()
    assert (np.abs(table["flux"] - flux) < 2 * table["flux_err"]).all()


@pytest.mark.filterwarnings("error::ks2d_photutils.PSFMismatchWarning")
@pytest.mark.parametrize("latitude", [0, 45, -60])
def test_a_width_in_degrees_follows_the_pixels_of_a_plate_carree_map(latitude):
    rng = np.random.default_rng(0)
    observation, places, flux = sky_map(latitude, lambda n: rng.rayleigh(0.4 / 2.3548, n), rng)
    table = KS2DStarFinder(fwhm=0.4 * u.deg)(observation)
    assert_two_points(table, places, flux)
    narrowing = np.cos(observation.wcs.pixel_to_world(*places.T).b).value
    np.testing.assert_allclose(table["psf_fwhm"], 4 / np.sqrt(narrowing), rtol=0.01)


def gamma_ray_brightness(radius, off_axis, energy):
    """Return a King profile of slope 2.5, whose core is 0.25 degrees at 1 GeV."""
    core = 900 * (energy / 1e6) ** -0.8
    return 1.5 / (np.pi * core**2) * (1 + (radius / core) ** 2) ** -2.5


@pytest.mark.filterwarnings("error::ks2d_photutils.PSFMismatchWarning")
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("gev", "latitude"), [(1, 0), (0.6, 50)])
def test_a_psf_on_the_sky_is_taken_at_its_energy(gev, latitude, exact):
    rng, core = np.random.default_rng(0), 0.25 * gev**-0.8
    observation, places, flux = sky_map(
        latitude, lambda n: core * np.sqrt(rng.random(n) ** (-1 / 1.5) - 1), rng
    )
    psf = SkyPSF("a gamma-ray table", gamma_ray_brightness, typical_energy=gev * 1e6)
    table = KS2DStarFinder(psf, exact_psf=exact)(observation)
    assert_two_points(table, places, flux)
    narrowing = np.cos(observation.wcs.pixel_to_world(*places.T).b).value
    fwhm = 2 * core * np.sqrt(2**0.4 - 1) / 0.1 / np.sqrt(narrowing)
    np.testing.assert_allclose(table["psf_fwhm"], fwhm, rtol=0.01 if exact else 0.12)
