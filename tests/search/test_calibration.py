import warnings

import numpy as np
import pytest
from photutils.psf import GaussianPSF

from ks2d_photutils import InputError, KS2DStarFinder, PSFMismatchWarning, SourceFlag
from ks2d_photutils.compare import make_scene, score, simulate_scene
from ks2d_photutils.psf import KingPSF

GRID = np.array([(x, y) for x in (25.2, 70.5, 115.1) for y in (24.7, 71.0, 116.4)])


def observe(psf_at, places=GRID, side=140, flux=1500, seed=0):
    y, x = (np.indices((3 * side, 3 * side)) - 1) / 3
    light = sum(flux * psf_at(x0, y0)(x - x0, y - y0) for x0, y0 in places)
    expected = 0.05 + light.reshape(side, 3, side, 3).mean(axis=(1, 3))
    return np.random.default_rng(seed).poisson(expected)


def matches(found, places):
    return score(found, places, 1.0)


@pytest.mark.parametrize(("flux", "stretch"), [(3000, 1.15), (10000, 1.15), (10000, 0.85)])
def test_a_wrong_width_is_reported_and_splits_nothing(flux, stretch):
    for seed in range(3):
        counts = simulate_scene([60], [66], [flux], 10 * stretch, seed=seed).counts
        with pytest.warns(PSFMismatchWarning, match="wider" if stretch > 1 else "narrower"):
            found = KS2DStarFinder(fwhm=10)(counts)
        assert len(found) == 1
        assert found.meta["psf_fit"]["width_ratio"] == pytest.approx(stretch, abs=0.04)
        assert found["flux"][0] == pytest.approx(flux, abs=4 * np.sqrt(flux))
        assert not found["flags"][0] & SourceFlag.EXTENDED


@pytest.mark.slow
def test_a_slightly_wide_faint_source_is_seldom_split():
    finder = KS2DStarFinder(fwhm=10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PSFMismatchWarning)
        rows = [
            len(finder(simulate_scene([60], [66], [400], 11.5, seed=s).counts)) for s in range(40)
        ]
    assert rows.count(1) >= 36


@pytest.mark.parametrize(
    "true_psf",
    [
        GaussianPSF(x_fwhm=4.8, y_fwhm=4, theta=40),
        KingPSF(core=3.1, slope=2),
        GaussianPSF(x_fwhm=9, y_fwhm=9),
    ],
    ids=["elongated", "winged", "twice as wide"],
)
def test_a_wrong_shape_gives_no_companions(true_psf):
    with pytest.warns(PSFMismatchWarning):
        found = KS2DStarFinder(fwhm=4)(observe(lambda x, y: true_psf, flux=5000))
    assert matches(found, GRID).exact
    assert not found["extent"].any()


@pytest.mark.slow
def test_the_right_psf_raises_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for name in ("single", "pair-0.8", "ngc6397-10", "cluster"):
            for seed in range(5):
                scene = make_scene(name, seed)
                assert "psf_fit" not in KS2DStarFinder(fwhm=scene.fwhm)(scene.counts).meta


@pytest.mark.parametrize("seed", [5015, 5033, 5045])
def test_a_clusters_faint_members_are_not_taken_for_wings(seed):
    scene = make_scene("cluster", seed)
    found = KS2DStarFinder(fwhm=scene.fwhm)(scene.counts)
    assert "psf_fit" not in found.meta
    assert score(found, scene.truth, scene.fwhm / 2).matched > 20


@pytest.mark.parametrize("flux", [6000, 30000])
def test_a_lone_sources_wings_are_reported_and_not_paved_with_points(flux):
    psf = KingPSF(core=3.54, slope=2.5)
    for seed in range(5):
        with pytest.warns(PSFMismatchWarning):
            found = KS2DStarFinder(fwhm=4)(observe(lambda x, y: psf, GRID[4:5], 140, flux, seed))
        assert list(found["flux"]) == pytest.approx([flux], rel=0.06)


def test_auto_recovers_width_elongation_and_wings():
    psf = KingPSF(core=3, slope=2, ellipticity=0.25, theta=60)
    found = KS2DStarFinder("auto")(observe(lambda x, y: psf))
    fitted = found.meta["psf_fit"]
    assert matches(found, GRID).exact
    assert fitted["fwhm"] == pytest.approx(psf.fwhm, abs=3 * fitted["fwhm_err"])
    assert fitted["axis_ratio"] == pytest.approx(1 / 0.75, abs=0.06)
    assert fitted["theta"] == pytest.approx(60, abs=5)
    assert fitted["slope"] == pytest.approx(2, abs=0.2)
    assert "fwhm_range" not in fitted


def test_auto_follows_a_width_that_grows_off_axis():
    places = np.array([(x, y) for x in range(20, 200, 40) for y in range(20, 200, 40)], float)

    def psf_at(x, y):
        fwhm = 3 * (1 + ((x - 100) ** 2 + (y - 100) ** 2) / 12800)
        return GaussianPSF(x_fwhm=fwhm, y_fwhm=fwhm)

    found = KS2DStarFinder()(observe(psf_at, places, side=200, flux=800))
    assert matches(found, places).exact
    assert not found["extent"].any()
    np.testing.assert_allclose(found.meta["psf_fit"]["fwhm_range"], [3, 7.7], rtol=0.15)


def test_auto_is_not_misled_by_noise_on_a_bright_blend():
    for seed in range(12):
        scene = simulate_scene([20, 25, 45], [20, 21, 35], [300, 200, 100], 4, (50, 64), 0.05, seed)
        found = KS2DStarFinder()(scene.counts)
        assert found.meta["psf_fit"]["fwhm"] == pytest.approx(4, rel=0.25)


@pytest.mark.slow
def test_flux_errors_allow_for_the_error_of_a_fitted_psf():
    psf, pulls = KingPSF(core=3, slope=1.7), []
    for seed in range(30):
        row = KS2DStarFinder()(observe(lambda x, y: psf, GRID[4:5], flux=5000, seed=seed))[0]
        pulls.append((row["flux"] - 5000) / row["flux_err"])
    # Photon noise alone would give 1.5.
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.27)


def test_auto_with_nothing_to_fit_says_what_to_give():
    with pytest.raises(InputError, match=r"No source is bright.*--fwhm"):
        KS2DStarFinder("auto")(make_scene("blank", 0).counts)
