import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from photutils.psf import MoffatPSF, PSFPhotometry, SourceGrouper

from ks2d_photutils import InputError
from ks2d_photutils.psf import ROSATHRIPSF, GaussianLorentzianPSF, KingPSF

ROUND = [
    KingPSF(core=2, slope=2.2),
    ROSATHRIPSF(pixel_scale=1.5),
    ROSATHRIPSF(off_axis=12, pixel_scale=2),
    GaussianLorentzianPSF(core_fwhm=3, wing_fwhm=5),
]
TILTED = [
    KingPSF(core=2, slope=2.2, ellipticity=0.4, theta=30),
    GaussianLorentzianPSF(1, 0, 0, 3, 5, 0.4, 0.3, 20, 0.5, 110),
]


def second_moments(image, x, y):
    """Ellipticity and direction of the major axis."""
    values, vectors = np.linalg.eigh(np.cov([x.ravel(), y.ravel()], aweights=image.ravel()))
    return 1 - np.sqrt(values[0] / values[1]), np.degrees(np.arctan2(*vectors[::-1, 1])) % 180


@pytest.mark.parametrize("model", ROUND + TILTED)
def test_flux_is_the_integral_over_the_plane(model):
    log_radius, step = np.linspace(-8, 9, 1500, retstep=True)
    radius, angle = np.exp(log_radius)[:, None], np.linspace(0, 2 * np.pi, 64, endpoint=False)
    rings = model(radius * np.cos(angle), radius * np.sin(angle)) * 2 * np.pi * radius**2
    assert rings.mean(axis=1).sum() * step == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("model", ROUND)
def test_the_profile_halves_at_half_the_fwhm(model):
    assert model(model.fwhm / 2, 0) == pytest.approx(model(0, 0) / 2)


def test_a_round_king_profile_is_a_moffat_profile():
    x = np.linspace(-5, 9, 30)
    moffat = MoffatPSF(flux=7, x_0=1, y_0=2, alpha=0.6, beta=1.5)
    np.testing.assert_allclose(KingPSF(7, 1, 2, 0.6, 1.5)(x, x), moffat(x, x))


def test_the_hri_profile_has_its_published_area_and_widens_off_axis():
    peak = 0.9638 + 0.1798 + 0.0009
    assert peak / ROSATHRIPSF(pixel_scale=1)(0, 0) == pytest.approx(53.07, abs=0.01)
    assert ROSATHRIPSF().fwhm == pytest.approx(2 * 5.56, abs=0.01)
    assert ROSATHRIPSF(off_axis=14)(0, 0) < 0.4 * ROSATHRIPSF()(0, 0)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (KingPSF(core=6, slope=6, ellipticity=0.4, theta=30), (0.4, 30)),
        (GaussianLorentzianPSF(1, 0, 0, 6, 4, 0, 0.3, 20, 0.5, 110), (0.3, 20)),
        (GaussianLorentzianPSF(1, 0, 0, 6, 4, 1, 0.3, 20, 0.5, 110), (0.5, 110)),
    ],
)
def test_ellipticity_and_tilt_are_those_of_the_image(model, expected):
    y, x = np.mgrid[-100:101, -100:101]
    assert second_moments(model(x, y), x, y) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("grouper", [None, SourceGrouper(60)])
@pytest.mark.parametrize("model", [ROUND[1], *TILTED])
def test_psf_photometry_recovers_planted_sources(model, grouper):
    y, x = np.mgrid[:40, :80]
    planted = QTable({"flux": [500.0, 300.0], "x": [20.3, 60.6], "y": [19.2, 21.7]})
    image = sum(flux * model(x - x_0, y - y_0) for flux, x_0, y_0 in planted) * u.ct
    photometry = PSFPhotometry(model, 9, grouper=grouper, aperture_radius=4)
    table = photometry(image, init_params=QTable({"x": [20, 61], "y": [19, 22]}))
    np.testing.assert_allclose(table["flux_fit"], planted["flux"] * u.ct, rtol=5e-3)
    np.testing.assert_allclose(table["x_fit"], planted["x"], atol=0.01)
    residual = photometry.make_residual_image(image)
    assert np.abs(residual).max() < 0.01 * image.max()


@pytest.mark.parametrize("model", ROUND + TILTED)
def test_models_survive_pickling_with_only_flux_and_centre_free(model):
    copy = pickle.loads(pickle.dumps(model))
    assert copy(1, 2) == model(1, 2)
    assert [name for name in copy.param_names if not copy.fixed[name]] == ["flux", "x_0", "y_0"]


def test_angles_may_be_quantities():
    assert KingPSF(theta=np.pi / 2 * u.rad).theta == pytest.approx(90)
    assert ROSATHRIPSF(off_axis=0.1 * u.deg).off_axis == pytest.approx(6)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (KingPSF, "core", 0),
        (KingPSF, "core", -1),
        (KingPSF, "core", np.nan),
        (KingPSF, "core", 2 * u.arcsec),
        (KingPSF, "slope", 1),
        (KingPSF, "ellipticity", 1),
        (KingPSF, "theta", np.inf),
        (ROSATHRIPSF, "off_axis", 25),
        (ROSATHRIPSF, "pixel_scale", 0),
        (GaussianLorentzianPSF, "wing_fwhm", -2),
        (GaussianLorentzianPSF, "wing_fraction", 1.2),
    ],
)
def test_impossible_shapes_are_refused(kind, name, value):
    with pytest.raises(InputError, match=name):
        kind(**{name: value})
