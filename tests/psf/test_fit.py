import numpy as np
import pytest
from astropy.modeling.models import Disk2D, Gaussian2D, Moffat2D
from astropy.nddata import NDData
from astropy.table import QTable
from photutils.psf import CircularGaussianPRF, CircularGaussianPSF, GaussianPSF, ImagePSF

from ks2d_photutils import InputError, KS2DWarning, Observation
from ks2d_photutils.psf import ROSATHRIPSF, GaussianLorentzianPSF, KingPSF, fit_psf
from ks2d_photutils.psf.fit_start import rough_fwhm

pytestmark = pytest.mark.filterwarnings("error")
PLACES = np.array([(20.3, 19.6), (60.7, 20.2)])
FLUXES = (9000, 4000)
TILTED_KING = KingPSF(core=2.5, slope=2, ellipticity=0.3, theta=125)
TILTED_PAIR = GaussianLorentzianPSF(1, 0, 0, 3, 5, 0.5, 0.3, 30, 0.4, 100)


def render(psf, background=0.1, pixel=1.0, fine=9):
    """Expected counts, summed over each pixel on a fine grid."""
    y, x = (np.mgrid[: 40 * fine, : 80 * fine] + 0.5) / fine - 0.5
    light = sum(
        flux * psf((x - x_0) * pixel, (y - y_0) * pixel) * pixel**2
        for flux, (x_0, y_0) in zip(FLUXES, PLACES, strict=True)
    )
    return light.reshape(40, fine, 80, fine).mean(axis=(1, 3)) + background


@pytest.mark.parametrize(
    ("truth", "start", "trials"),
    [
        (TILTED_KING, KingPSF(core=2), 25),
        (TILTED_PAIR, GaussianLorentzianPSF(core_fwhm=3.5, wing_fwhm=4), 12),
    ],
)
def test_a_planted_tilted_psf_is_recovered_within_its_errors(truth, start, trials):
    expected, rng, pulls, source_pulls = render(truth), np.random.default_rng(0), [], []
    for _ in range(trials):
        fit = fit_psf(rng.poisson(expected), start, np.rint(PLACES), radius=15)
        pulls.append(
            [(getattr(fit.model, n) - getattr(truth, n)) / error for n, error in fit.errors.items()]
        )
        planted = {"flux": FLUXES, "x": PLACES[:, 0], "y": PLACES[:, 1]}
        source_pulls += [(fit.sources[n] - v) / fit.sources[f"{n}_err"] for n, v in planted.items()]
    assert np.abs(np.mean(pulls, axis=0)).max() < 3.5 / np.sqrt(trials)
    assert np.std(pulls) == pytest.approx(1, abs=0.25)
    assert np.std(source_pulls) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (KingPSF(core=0.6, slope=2), KingPSF(core=1.5)),
        (KingPSF(core=3, slope=3, ellipticity=0.2, theta=45), KingPSF(core=0.5)),
        (KingPSF(core=3, slope=3, ellipticity=0.2, theta=90), KingPSF(core=2)),
        (CircularGaussianPSF(fwhm=1.1), CircularGaussianPSF(fwhm=3)),
        (CircularGaussianPSF(fwhm=1.1), CircularGaussianPRF(fwhm=3)),
        (GaussianPSF(x_fwhm=5, y_fwhm=3, theta=20), GaussianPSF(x_fwhm=4, y_fwhm=4)),
        (Moffat2D(gamma=2, alpha=3), Moffat2D(5, 3, 4, gamma=3, alpha=2)),
        (ROSATHRIPSF(pixel_scale=2.4), ROSATHRIPSF(pixel_scale=3)),
        (
            Gaussian2D(1, 0, 0, 1.5, 1, 0.3) + Moffat2D(0.1, gamma=4, alpha=4),
            Gaussian2D(1, 0, 0, 1.3, 1.2) + Moffat2D(0.2, gamma=3, alpha=3),
        ),
    ],
)
def test_any_model_is_recovered_from_its_expected_counts(truth, start):
    before = start.parameters.copy()
    fit = fit_psf(render(truth, fine=15), start, PLACES + 0.4)
    for name in fit.errors:
        if name == "theta_0":  # astropy's angles are in radians
            assert fit.model.theta_0.value % np.pi == pytest.approx(truth.theta_0.value, abs=0.003)
        elif name != "theta" or getattr(truth, "ellipticity", 1) != 0:
            planted = getattr(truth, name).value
            assert getattr(fit.model, name).value == pytest.approx(planted, rel=0.01, abs=0.002)
    np.testing.assert_allclose(fit.sources["x"], PLACES[:, 0], atol=0.003)
    np.testing.assert_array_equal(start.parameters, before)
    assert fit.model.fixed == start.fixed


@pytest.mark.parametrize("pixel", [0.25, 4])
def test_widths_are_in_pixels_of_the_file_and_positions_in_those_of_the_array(pixel):
    image = render(KingPSF(core=2 * pixel, slope=2.5), pixel=pixel)
    table = QTable(np.rint(PLACES), names=["x_centroid", "y_centroid"])
    fit = fit_psf(Observation(image, pixel_size=pixel), KingPSF(core=pixel), table)
    assert fit.model.core.value == pytest.approx(2 * pixel, rel=0.005)
    np.testing.assert_allclose(fit.sources["flux"], FLUXES, rtol=0.005)
    np.testing.assert_allclose(fit.sources["y"], PLACES[:, 1], atol=0.003)


def test_what_lies_under_a_mask_does_not_matter():
    image = np.random.default_rng(0).poisson(render(TILTED_KING, background=0)).astype(float)
    mask = np.zeros(image.shape, bool)
    mask[:, 21] = True
    clean = fit_psf(image, TILTED_KING, PLACES, mask=mask)
    assert abs(clean.sources["flux"][0] - FLUXES[0]) < 3 * clean.sources["flux_err"][0]
    hot = np.where(mask, 1e6, image)
    for data in (np.ma.array(hot, mask=mask), NDData(hot, mask=mask), np.where(mask, np.nan, hot)):
        assert fit_psf(data, TILTED_KING, PLACES).errors == clean.errors


def test_free_bounds_and_ties_are_honoured():
    image = render(TILTED_KING)
    fit = fit_psf(image, KingPSF(slope=2, bounds={"core": (1, 2.2)}), PLACES, free=["core"])
    assert list(fit.errors) == ["core"]
    np.testing.assert_array_equal(fit.model.parameters[3:], [2.2, 2, 0, 0])
    tied = GaussianPSF(x_fwhm=3, y_fwhm=3, tied={"y_fwhm": lambda model: model.x_fwhm / 2})
    fit = fit_psf(image, tied, PLACES)
    assert fit.model.y_fwhm.value == fit.model.x_fwhm.value / 2 != 1.5


def test_crowded_sources_and_empty_sky_are_warned_of():
    with pytest.warns(KS2DWarning, match="each other's regions"):
        fit_psf(render(TILTED_KING), TILTED_KING, PLACES, radius=30)
    sky = np.random.default_rng(0).poisson(1, (40, 80))
    with pytest.warns(KS2DWarning, match="no flux|did not converge"):
        fit_psf(sky, TILTED_KING, PLACES, radius=10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": -np.ones((40, 80))}, "negative"),
        ({"data": np.zeros((40, 80))}, "no counts"),
        ({"data": np.ones(9)}, "2-D image"),
        ({"positions": []}, "positions"),
        ({"positions": None}, "positions"),
        ({"positions": [(500, 3)]}, "off the image"),
        ({"mask": np.ones((2, 2))}, "mask"),
        ({"free": ["flux"]}, "shape parameters"),
        ({"model": ImagePSF(np.ones((5, 5)))}, "analytic"),
        ({"model": KingPSF}, "instance"),
        ({"radius": -1}, "radius"),
    ],
)
def test_unusable_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        fit_psf(**{"data": np.ones((40, 80)), "model": KingPSF(), "positions": PLACES} | change)


@pytest.mark.parametrize("fwhm", [4, 10])
@pytest.mark.parametrize("start", [GaussianLorentzianPSF(), KingPSF(), Moffat2D(alpha=2)])
def test_a_model_at_its_default_width_finds_a_much_wider_source(start, fwhm):
    truth = CircularGaussianPSF(flux=2000, x_0=32, y_0=25, fwhm=fwhm)
    if isinstance(start, GaussianLorentzianPSF):
        truth = GaussianLorentzianPSF(20000, 32, 25, fwhm, 1.5 * fwhm, 0.5)
    y, x = np.indices((50, 64))
    fit = fit_psf(np.random.default_rng(0).poisson(truth(x, y) + 0.05), start, [(32, 25)])
    assert fit.model.fwhm == pytest.approx(1.0 * truth.fwhm, rel=0.08)


def test_a_psf_that_puts_no_light_on_the_pixels_is_refused():
    with pytest.raises(InputError, match="shrunk to nothing"):
        fit_psf(np.ones((20, 20)), Disk2D(R_0=0.04), [(10, 10)])


@pytest.mark.parametrize(("fwhm", "sky"), [(3, 1), (10, 100), (30, 0.5)])
def test_the_rough_width_is_near_the_true_one_and_blank_sky_has_none(fwhm, sky):
    rng, centre = np.random.default_rng(0), np.array([[60.4, 63.2]])
    y, x = np.mgrid[:128, :128]
    good = x < 100
    light = CircularGaussianPRF(flux=4000, x_0=60, y_0=63, fwhm=fwhm)(x, y)
    assert rough_fwhm(rng.poisson(light + sky), good, centre) == pytest.approx(fwhm, rel=0.3)
    assert rough_fwhm(rng.poisson(sky, x.shape), good, centre) == 0
