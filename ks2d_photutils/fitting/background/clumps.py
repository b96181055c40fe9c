"""How clumpy diffuse light is on the scale of the PSF, where a knot could pass for a source.

With the point sources taken out, the image is filtered to a band of about two FWHM. What varies in
that band beyond the photons' noise is taken to go on to finer scales, with the same power.
"""

import numpy as np
from scipy import ndimage

from ..._typing import FloatArray
from ...data.grid import enlarge, rebin

_SIGMA = 0.6  # FWHM: the band is a Gaussian of this width, less one twice as wide
_BAND = 0.45 / (4 * np.pi)  # the sum of that filter's squares, for a sigma of 1
_WINDOW = 6.0  # times the band's sigma, that of the area over which its power is averaged
# Noise alone scatters the mean deviation in that area by 12%; this is kept clear of it.
_MARGIN = 1.25
# A fitted point takes the tip of a knot with it. Set on simulated remnants.
_TIPS = 1.5
_PSF_ERROR = 0.2  # of a point source's light, that may be left behind
_MOST = 1.0


def measure_clumps(
    counts: FloatArray, points: FloatArray, template: FloatArray, factor: FloatArray, fwhm: FloatArray
) -> FloatArray:
    """Return the clumps of a background, ``factor * template``, in each cell.

    `points` is the light of the point sources, and `fwhm` the PSF's width in cells.
    """
    background, clumps = factor * template, np.zeros(counts.shape)
    weight = (background / np.maximum(background + _PSF_ERROR * points, 1e-300)) ** 2
    images = counts - points, template, background, weight * np.maximum(background + points, 0.0)
    octaves = np.round(np.log2(np.maximum(_SIGMA * fwhm, 1.0)))
    for octave in np.unique(octaves[template > 0]):
        size, own = 2 ** int(octave), octaves == octave
        sigma = max(_SIGMA * float(np.median(fwhm[own])) / size, 1.0)
        found = _in_band(*(rebin(weight * image, size) for image in images), sigma)
        clumps[own] = enlarge(found, size, counts.shape)[own]
    return np.clip(_TIPS * _SIGMA / np.sqrt(_BAND) * clumps, 0.0, _MOST)


def _in_band(
    light: FloatArray, template: FloatArray, background: FloatArray, variance: FloatArray, sigma: float
) -> FloatArray:
    """Return the local rms of the band beyond the noise, as a share of the background."""

    def smooth(image: FloatArray, times: float) -> FloatArray:
        return ndimage.gaussian_filter(image, times * sigma, mode="constant", truncate=3.0)

    near, far = (smooth(template, times) + 1e-100 for times in (1, 2))
    level = smooth(background, 2) / far + 1e-100
    band = (smooth(light, 1) / near - smooth(light, 2) / far) / level
    # The mean deviation is less swayed than the rms by one missing source.
    noise = np.sqrt(2 / np.pi * _BAND * smooth(variance, 1)) / (sigma * near * level)
    weight = (template > 0) / (noise + 0.1)
    cell = max(int(2 * sigma), 1)
    seen, due, total = (
        smooth(rebin(weight * each, cell), _WINDOW / cell) for each in (np.abs(band), noise, 1.0)
    )
    excess = np.sqrt(np.pi / 2 * np.maximum(seen**2 - (_MARGIN * due) ** 2, 0.0)) / (total + 1e-100)
    return enlarge(excess, cell, light.shape)
