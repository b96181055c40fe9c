import numpy as np
import pytest
from numpy.testing import assert_allclose
from photutils.psf import GaussianPRF, ImagePSF

from ks2d_photutils import InputError, read_observation
from ks2d_photutils.io import read_psf


def tilted(scale=1.0, x_0=0.0, y_0=0.0, theta=30):
    """A tilted Gaussian of 6 by 4 arcseconds, on pixels of `scale` arcseconds."""
    return GaussianPRF(x_0=x_0, y_0=y_0, x_fwhm=6 / scale, y_fwhm=4 / scale, theta=theta)


@pytest.mark.parametrize(("scale", "flip"), [(1, 1), (0.25, 1), (0.4, 1), (1.1, 1), (1, -1)])
def test_scale_centre_and_orientation(image_file, counts, scale, flip):
    y, x = np.indices((100, 100))
    image = 7 * tilted(scale, 47.3, 51.8, 30 * flip)(x, y)
    path = image_file(image, CDELT1=-flip * scale / 3600, CDELT2=scale / 3600)
    psf = read_psf(path, read_observation(image_file(counts), bin=2))
    assert isinstance(psf, ImagePSF)
    assert_allclose(psf.origin, (47.3, 51.8), atol=0.01)
    y, x = np.indices((21, 21)) - 10.0
    expected = tilted(x_0=0.3)(x, y)
    for model in (psf.copy(), psf.deepcopy()):
        model.x_0 = 0.3
        assert_allclose(model(x, y), expected, atol=0.006 * expected.max())
    assert psf.bounding_box["x"].upper == pytest.approx(
        scale * (52.2 if flip > 0 else 47.8), abs=0.1
    )


@pytest.mark.parametrize(("value", "message"), [(0, "zero"), (np.nan, "finite"), (1, "flat")])
def test_refusals(image_file, value, message):
    with pytest.raises(InputError, match=message):
        read_psf(image_file(np.full((9, 9), float(value))))


def test_the_off_centre_chandra_psf_peaks_at_its_origin(real_data):
    folder = real_data / "chandra_sgra"
    psf = read_psf(folder / "psf.fits.gz", read_observation(folder / "counts.fits.gz"))
    y, x = np.mgrid[-2:2.01:0.1, -2:2.01:0.1]
    core = psf(x, y) ** 2
    assert_allclose([np.average(axis, weights=core) for axis in (x, y)], 0, atol=0.05)
