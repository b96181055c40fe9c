from dataclasses import replace

import numpy as np
import pytest
from astropy.modeling.models import Moffat2D
from hypothesis import given
from hypothesis import strategies as st
from photutils.psf import CircularGaussianPSF, GaussianPSF

from ks2d_photutils import Observation
from ks2d_photutils.data.dataset import Dataset
from ks2d_photutils.model.field import FieldModel
from ks2d_photutils.model.light import CELL_X, CELL_Y, EXPOSURE, N_MODES, add_light, view_of
from ks2d_photutils.model.sources import E1, E2, ELLIPTICAL, FLUX, LOG_WIDTH
from ks2d_photutils.model.sources import SHAPE as SHAPE_COLUMN
from ks2d_photutils.model.window import NEGLIGIBLE
from ks2d_photutils.psf.local import LOG_FWHM, SHEAR_1, SHEAR_2, LocalPSF, node_positions
from ks2d_photutils.psf.profile import GAUSSIAN, model_profile

SHAPE, PARTS = (48, 72), 24
X, Y = 30.3, 22.6


def gaussian(fwhm):
    return CircularGaussianPSF(fwhm=fwhm)


def king(fwhm, slope=2.0):
    core = fwhm / 2 / np.sqrt(2 ** (1 / slope) - 1)
    return Moffat2D(amplitude=(slope - 1) / (np.pi * core**2), gamma=core, alpha=slope)


def constant(model):
    profile = model_profile(model)
    return LocalPSF.constant(profile, profile.fwhm, SHAPE)


def sheared(psf, ratio, degrees):
    maps, shear = psf.maps.copy(), np.sinh(np.log(ratio) / 2) * np.exp(2j * np.radians(degrees))
    maps[SHEAR_1], maps[SHEAR_2] = shear.real, shear.imag
    return replace(psf, maps=maps)


def model_of(psf, x=X, y=Y, **parts):
    model = FieldModel.empty(Dataset.of(Observation(np.zeros(SHAPE), **parts), psf))
    return model.with_sources(model.points(x, y))


def summed_finely(model, size=1, x=X, y=Y, exposure=None):
    """The reference: the model at many points in each pixel, summed over each cell."""
    rows, columns = ((np.arange(n * PARTS) + 0.5) / PARTS - 0.5 for n in SHAPE)
    values = model(*np.meshgrid(columns - x, rows - y)) / PARTS**2
    if exposure is not None:
        values *= exposure.repeat(PARTS, axis=0).repeat(PARTS, axis=1)
    block = round(size * PARTS)
    return values.reshape(len(rows) // block, block, -1, block).sum(axis=(1, 3))


def assert_alike(image, expected, share=2e-3):
    np.testing.assert_allclose(image, expected, rtol=0, atol=share * expected.max())


@pytest.mark.parametrize("kind", [gaussian, king])
@pytest.mark.parametrize(
    ("fwhm", "size"),
    [(1, 1 / 3), (2, 1 / 2), (12, 1), (12, 2), (1, 1), (4, 4), (1, 8), (3, 24)],
)
def test_light_is_the_model_summed_over_cells_of_any_size(kind, fwhm, size):
    model = model_of(constant(kind(fwhm)), events=np.zeros((0, 2)))
    assert_alike(model.images(size)[1], summed_finely(kind(fwhm), size))


@pytest.mark.parametrize("kind", [gaussian, king])
@pytest.mark.parametrize(("fwhm", "size"), [(1, 1 / 3), (4, 1), (1, 4), (1.5, 12)])
def test_light_follows_the_mask_and_the_exposure_within_a_cell(kind, fwhm, size):
    exposure = np.random.default_rng(0).uniform(200, 600, SHAPE)
    mask = np.zeros(SHAPE, bool)
    mask[:, 31] = mask[:21, :30] = True
    model = model_of(constant(kind(fwhm)), events=np.zeros((0, 2)), mask=mask, exposure=exposure)
    expected = summed_finely(kind(fwhm), size, exposure=~mask * exposure / np.median(exposure))
    assert_alike(model.images(size)[1], expected)
    assert not model.images(1)[:, mask].any()


@pytest.mark.parametrize(("x", "y"), [(8.2, 9.7), (35.5, 24.0), (58.9, 40.4)])
@pytest.mark.parametrize("kind", [gaussian, king])
def test_each_source_has_the_width_of_its_own_place(kind, x, y):
    def width(x, y):
        return 1.5 * np.exp(x / 50 + y / 120)

    nodes = node_positions(SHAPE, 17)
    maps = np.zeros((3, 17, 17))
    maps[LOG_FWHM] = np.log(width(*nodes))
    psf = LocalPSF((model_profile(kind(1)),), np.zeros((17, 17), np.int64), maps, SHAPE)
    assert psf.fwhm(x, y) == pytest.approx(width(x, y))
    # Places with nearly the same width share one table.
    assert_alike(model_of(psf, x, y).images()[1], summed_finely(kind(width(x, y)), 1, x, y), 0.01)


@pytest.mark.parametrize(("x", "kind"), [(15.2, gaussian), (55.7, king)])
def test_each_source_has_the_profile_of_its_own_place(x, kind):
    profiles = model_profile(gaussian(1)), model_profile(king(1))
    psf = replace(constant(gaussian(4)), profiles=profiles, index=np.array([[0, 1], [0, 1]]))
    assert_alike(model_of(psf, x).images()[1], summed_finely(kind(4), x=x))


@pytest.mark.parametrize("degrees", [0, 30, 90, 125])
def test_a_sheared_psf_is_an_ellipse_of_the_same_area(degrees):
    image = model_of(sheared(constant(gaussian(5)), 1.8, degrees)).images()[1]
    ellipse = GaussianPSF(x_fwhm=5 * 1.8**0.5, y_fwhm=5 / 1.8**0.5, theta=degrees)
    # The pixel's round blur is joined to the ellipse to first order only, which costs 0.3% here.
    assert_alike(image, summed_finely(ellipse), 4e-3)


def test_a_source_of_its_own_shape_is_that_ellipse():
    model = model_of(constant(gaussian(4)))
    shear = np.sinh(np.log(1.5) / 2) * np.exp(2j * np.radians(70))
    model.sources[0, [LOG_WIDTH, E1, E2]] = np.log(2), shear.real, shear.imag
    ellipse = GaussianPSF(x_fwhm=8 * 1.5**0.5, y_fwhm=8 / 1.5**0.5, theta=70)
    assert_alike(model.images()[1], summed_finely(ellipse))


PSFS = {
    "round": LocalPSF.constant(GAUSSIAN, 4, SHAPE),
    "sheared": sheared(constant(king(3)), 1.6, 25),
}


def drawn(model, source, modes):
    """Return a source's light in every pixel, and its slopes by its parameters and the modes."""
    cells = np.zeros((CELL_Y + 1, np.prod(SHAPE)))
    cells[[CELL_Y, CELL_X]], cells[EXPOSURE] = np.indices(SHAPE).reshape(2, -1), 1.0
    light, slopes = np.zeros(cells.shape[1]), np.zeros((6 + N_MODES, cells.shape[1]))
    (optics,), (row,), planes, columns = view_of(model.field.frames[0], model.sources, 0)
    psf = modes, optics, planes[row], columns[row]
    add_light(light, slopes[:6], slopes[6:], cells, (0, len(light)), source, source[FLUX], *psf)
    return light, slopes


@pytest.mark.parametrize("name", PSFS)
@given(st.floats(-0.3, 0.8), st.floats(-0.4, 0.4), st.floats(-0.4, 0.4))
def test_derivatives_match_differences_of_the_painted_image(name, log_width, e1, e2):
    model = model_of(PSFS[name])
    source = model.sources[0]
    source[[FLUX, LOG_WIDTH, E1, E2, SHAPE_COLUMN]] = 300, log_width, e1, e2, ELLIPTICAL

    def painted(source):
        return model.with_sources(source[None]).images()[1].ravel()

    light, derivatives = drawn(model, source, np.zeros(0))
    np.testing.assert_allclose(light, painted(source), atol=1e-10)
    for row, nudge in zip(derivatives[:6], 1e-5 * np.eye(len(source)), strict=False):
        difference = painted(source + nudge) - painted(source - nudge)
        np.testing.assert_allclose(row, difference / 2e-5, atol=1e-3 * abs(row).max())


@pytest.mark.parametrize("name", PSFS)
@given(st.lists(st.floats(-0.04, 0.04), min_size=N_MODES, max_size=N_MODES))
def test_the_modes_keep_the_flux_and_their_slopes_match_differences(name, modes):
    model, modes = model_of(PSFS[name]), np.array(modes)
    source = model.sources[0]
    light, slopes = drawn(model, source, modes)
    assert light.sum() == pytest.approx(model.images()[1].sum(), rel=5e-3)
    for row, nudge in zip(slopes[6:], 1e-5 * np.eye(N_MODES), strict=True):
        difference = drawn(model, source, modes + nudge)[0] - drawn(model, source, modes - nudge)[0]
        np.testing.assert_allclose(row, difference / 2e-5, atol=2e-3 * abs(row).max())
    for row, nudge in zip(slopes[:3], 1e-5 * np.eye(len(source)), strict=False):
        difference = drawn(model, source + nudge, modes)[0] - drawn(model, source - nudge, modes)[0]
        np.testing.assert_allclose(row, difference / 2e-5, atol=2e-3 * abs(row).max())


@pytest.mark.parametrize("kind", [gaussian, king])
@pytest.mark.parametrize(("fwhm", "size"), [(1.5, 1), (4, 1), (4, 4), (12, 1)])
def test_light_that_is_drawn_quickly_is_off_by_a_negligible_amount(kind, fwhm, size):
    model = model_of(constant(kind(fwhm)))
    model.sources[0, FLUX] = 3000
    background, quick = model.images(size, 0, NEGLIGIBLE)
    assert np.abs((quick - model.images(size)[1]) / background).max() < 3 * NEGLIGIBLE
