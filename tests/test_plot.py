import io

import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.visualization.wcsaxes import WCSAxes
from astropy.wcs import WCS

from ks2d_photutils import InputError, KS2DPhotometry
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.plot import plot_overview


def panels(data, **options):
    photometry = KS2DPhotometry(fwhm=4, search="init_params" not in options)
    photometry(data, **options)
    figure = plot_overview(photometry)
    figure.savefig(io.BytesIO(), dpi=30)
    return photometry, figure.axes


def test_sources_and_steps_are_drawn_on_sky_axes():
    wcs = WCS({"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CDELT1": -0.05, "CDELT2": 0.05})
    scene = simulate_scene([10, 30], [12, 20], [300, 200], 4, (32, 48), 0.1)
    photometry, (data, _, residual, steps) = panels(NDData(scene.counts, wcs=wcs))
    assert isinstance(data, WCSAxes)
    centres = [patch.center for patch in data.patches]
    np.testing.assert_allclose(centres, [[10, 12], [30, 20]], atol=0.5)
    assert np.abs(residual.images[0].get_array()).max() < 4
    np.testing.assert_array_equal(steps.containers[0][0].get_ydata(), photometry.steps["z"])
    assert steps.texts[0].get_text() == "p<0.01"


def test_a_missed_source_stands_out_in_the_residual_of_a_wide_field():
    scene = simulate_scene([100, 700], [50, 150], [300, 60], 4, (200, 900), 0.005)
    mask = np.zeros(scene.counts.shape, bool)
    mask[:, :30] = True
    _, (_, _, residual, _) = panels(scene.counts, mask=mask, init_params=scene.truth[:1])
    image = residual.images[0].get_array()
    block = 900 / image.shape[1]
    assert image.max() > 5
    assert np.unravel_index(image.argmax(), image.shape) == (150 // block, 700 // block)
    assert image.mask.mean() == pytest.approx(30 / 900)


@pytest.mark.filterwarnings("ignore:No sources")
@pytest.mark.parametrize("level", [0, 2])
def test_a_field_without_sources(level):
    _, (data, *_) = panels(np.random.default_rng(0).poisson(level, (16, 16)))
    assert data.get_title() == "Data: 0 sources"


def test_nothing_fitted():
    with pytest.raises(InputError, match="Nothing has been fitted"):
        plot_overview(KS2DPhotometry(fwhm=4))
