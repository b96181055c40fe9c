import runpy
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from photutils.utils import NoDetectionsWarning

from ks2d_photutils import InputError, KS2DPhotometry, KS2DStarFinder, read_observation
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.compare.wide_field import observe


def mapped(data, **options):
    photometry = KS2DPhotometry(fwhm=4, **options)
    with pytest.warns(NoDetectionsWarning):
        photometry(data)
    return photometry.sensitivity_map()


def sky(level, seed=0):
    return np.random.default_rng(seed).poisson(level, (64, 64))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:No sources")
@pytest.mark.parametrize("level", [0.02, 5.0])
def test_half_the_sources_at_the_limit_are_found(level):
    flux, hits = mapped(sky(level))[32, 32], []
    for seed in range(400):
        scene = simulate_scene([32], [32], [flux], 4, (64, 64), level, seed=seed)
        hits.append(KS2DStarFinder(fwhm=4)(scene.counts) is not None)
    assert 0.4 <= np.mean(hits) <= 0.6


def test_on_a_high_background_the_limit_is_the_threshold_times_the_noise():
    # Some 250 independent places at a false-alarm chance of 0.05 need about 4 sigma.
    noise = np.sqrt(50 * 4 * np.pi * ((4 / 2.355) ** 2 + 1 / 12))
    assert mapped(sky(50.0))[32, 32] / noise == pytest.approx(4.0, abs=0.25)


def test_the_limit_follows_the_threshold_and_the_units():
    counts = sky(5.0)
    plain = mapped(counts)
    assert (mapped(counts, false_alarm=1e-4) > 1.15 * plain).all()
    assert plain[0, 32] > 1.15 * plain[32, 32]
    scaled = mapped(counts / 10 * u.adu, gain=10)
    np.testing.assert_allclose(scaled.to_value(u.adu), plain / 10, rtol=0.02)


def test_two_files_reach_about_as_deep_as_their_sum():
    first, second = sky(2.0), sky(2.0, 1)
    assert mapped([first, second])[32, 32] == pytest.approx(
        mapped(first + second)[32, 32], rel=0.04
    )


def test_there_is_no_map_without_the_default_search():
    counts = simulate_scene([32], [32], [200], 4, (64, 64), 0.1).counts
    photometry = KS2DPhotometry(fwhm=4, method="classic")
    photometry(counts)
    with pytest.raises(InputError, match="default search"):
        photometry.sensitivity_map()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("gap", [6, 10])
def test_half_are_found_beside_a_bright_gaussian_source(gap):
    photometry, hits = KS2DPhotometry(fwhm=4), []
    photometry(simulate_scene([32], [32], [2000], 4, (64, 64), 0.05, seed=999).counts)
    fluxes = [2000, photometry.sensitivity_map()[32, 32 + gap]]
    for seed in 1000 * gap + np.arange(120):
        scene = simulate_scene([32, 32 + gap], [32, 32], fluxes, 4, (64, 64), 0.05, seed=int(seed))
        faint = KS2DStarFinder(fwhm=4)(scene.counts)[1:]
        hits.append(any(np.hypot(faint["x_centroid"] - 32 - gap, faint["y_centroid"] - 32) < 3))
    assert 0.4 <= np.mean(hits) <= 0.6


def lone_star(tmp_path, seed, companion=(), counts=(), **options):
    x = np.array([16.25, *companion])
    scene = observe(x, np.full(len(x), 16.25), np.array([2000, *counts]), 32, 0.02, seed)
    scene.write(tmp_path / "events.fits")
    photometry = KS2DPhotometry(**options)
    observation = read_observation(tmp_path / "events.fits", center=(16.5, 16.5), size=32, bin=0.5)
    return photometry, photometry(observation)


def test_the_psfs_error_raises_the_limit_beside_a_star(tmp_path):
    pulled, rigid = (
        lone_star(tmp_path, 0, exact_psf=exact)[0].sensitivity_map() for exact in (False, True)
    )
    assert pulled[31, 33] > 1.15 * rigid[31, 33]
    assert pulled[5, 5] == pytest.approx(rigid[5, 5], rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("gap", [1.0, 1.5])
def test_half_are_found_beside_the_one_star_that_fixes_the_psf(tmp_path, gap):
    # One star shows the PSF's error so poorly that the maps scatter by a tenth.
    maps = [lone_star(tmp_path, 900 + seed)[0].sensitivity_map() for seed in range(21)]
    limit, hits = np.median(maps, axis=0)[31, 31 + round(2 * gap)], []
    for seed in range(300):
        faint = lone_star(tmp_path, seed, [16.25 + gap], [limit])[1][1:]
        hits.append(any(np.hypot(faint["x_phys"] - 16.25 - gap, faint["y_phys"] - 16.25) < 1.4))
    assert 0.4 <= np.mean(hits) <= 0.6


@pytest.fixture(scope="module")
def injected():
    trial = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/sensitivity.py"))["trial"]
    return [trial([1, index])[0] for index in range(10)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
@pytest.mark.parametrize(
    "places",
    [
        ("on axis",),
        ("4.5' off", "7.5' off"),
        ("2.5 FWHM", "5 FWHM"),
        ("1 FWHM", "1.5 FWHM"),
    ],
)
def test_half_are_found_in_whole_observations(injected, places):
    hits = [field[name] for field in injected for name in field if name.startswith(places)]
    assert 0.4 <= np.concatenate(hits).mean() <= 0.6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
def test_files_with_fitted_psfs_are_mapped_where_only_one_has_data(tmp_path):
    files = []
    for seed, size in enumerate((64, 24)):
        scene = observe(np.array([32.3, 8.6]), np.array([32.3, 9.1]), [900, 900], 64, 0.05, seed)
        scene.write(path := tmp_path / f"{seed}.fits")
        files.append(read_observation(path, center=(32.5, 32.5), size=size, bin=0.5))
    photometry = KS2DPhotometry()
    assert len(photometry(files)) == 2
    limits = photometry.sensitivity_map()
    assert np.isfinite(limits).all()
    assert min(limits[63, 66], limits[17, 19]) > 3 * limits[110, 110]
