import io

import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.visualization.wcsaxes import WCSAxes
from astropy.wcs import WCS
from matplotlib.figure import Figure

from ks2d_photutils import InputError, KS2DPhotometry
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.plot import plot_blend, plot_overview


def fitted(data, **options):
    photometry = KS2DPhotometry(fwhm=4, search="init_params" not in options)
    photometry(data, **options)
    return photometry


def drawn(figure):
    figure.savefig(io.BytesIO(), dpi=20)
    return figure.axes


def peak_of(axes):
    image = axes.images[0]
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    row, column = (np.add(np.unravel_index(values.argmax(), values.shape), 0.5)) / values.shape
    return left + column * (right - left), bottom + row * (top - bottom)


def test_a_few_sources_get_their_steps_on_sky_axes():
    wcs = WCS({"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CDELT1": -0.05, "CDELT2": 0.05})
    scene = simulate_scene([10, 30], [12, 20], [300, 200], 4, (32, 48), 0.1)
    photometry = fitted(NDData(scene.counts, wcs=wcs))
    data, _, residual, steps = drawn(plot_overview(photometry))
    assert isinstance(data, WCSAxes)
    np.testing.assert_allclose(data.collections[0].get_offsets(), [[10, 12], [30, 20]], atol=0.5)
    assert np.abs(residual.images[0].get_array()).max() < 4
    np.testing.assert_array_equal(steps.containers[0][0].get_ydata(), photometry.steps["z"])
    assert steps.texts[0].get_text() == "p<0.01"


def test_a_wide_field_is_cut_to_its_exposure_and_has_its_blend_enlarged():
    x, y = [100, 104, 700], [50, 51, 150]
    scene = simulate_scene(x, y, [150, 150, 60], 4, (300, 900), 0.05)
    mask = np.zeros(scene.counts.shape, bool)
    mask[:, :30] = mask[200:] = True
    photometry = fitted(scene.counts, mask=mask, init_params=scene.truth[:2])
    data, residual, blend = drawn(plot_overview(photometry))
    assert "steps" not in vars(photometry._run)
    assert (data.get_xlim(), data.get_ylim()) == ((29.5, 899.5), (-0.5, 199.5))
    assert residual.images[0].get_array().max() > 5
    assert peak_of(residual) == pytest.approx((700, 150), abs=2)
    assert np.ptp(blend.get_xlim()) < 30
    np.testing.assert_allclose(blend.collections[0].get_offsets().mean(axis=0), [102, 50.5], atol=1)


@pytest.mark.filterwarnings("ignore:No sources")
@pytest.mark.parametrize("level", [0, 2])
def test_a_field_without_sources(level):
    photometry = fitted(np.random.default_rng(0).poisson(level, (16, 16)))
    data, _ = drawn(plot_overview(photometry, Figure()))
    assert data.get_title() == "Data: 0 sources"


def test_a_blend_shows_what_one_source_fewer_leaves():
    scene = simulate_scene([20, 25, 50], [20, 20, 40], [500, 150, 300], 4, (56, 64), 0.1)
    photometry = fitted(scene.counts)
    data, model, residual, fewer = drawn(plot_blend(photometry, 3))
    assert data.images[0].get_array().sum() == pytest.approx(model.images[0].get_array().sum(), 0.1)
    assert [label.get_text() for label in model.texts] == ["1", "3"]
    assert np.abs(residual.images[0].get_array()).max() < 4 < fewer.images[0].get_array().max()
    assert peak_of(fewer) == pytest.approx((26, 20), abs=1.5)
    assert len(plot_blend(photometry, 2).axes) == 3
    with pytest.raises(InputError, match="No fitted source has the id 4"):
        plot_blend(photometry, 4)


def test_nothing_fitted():
    with pytest.raises(InputError, match="Nothing has been fitted"):
        plot_overview(KS2DPhotometry(fwhm=4))


def test_a_farther_neighbour_can_be_drawn_with_a_source():
    photometry = KS2DPhotometry(fwhm=4)
    photometry(simulate_scene([14, 24], [16, 16], [400, 200], 4, (40, 32), 0.1).counts)
    titles = [axes.get_title() for axes in plot_blend(photometry, 1, beside=[2]).axes]
    assert "Model: 2 sources" in titles
