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
# Times the band's sigma, those of the areas over which its power is averaged. The wider shows
# weaker clumps, and those of a remnant's faint parts.
_WINDOWS = 6.0, 15.0
_MARGIN = 1.2  # over that width: the share of the noise that chance adds to it in one place of 20
# Clumps are log-normal, and only those of about so many standard deviations could pass for sources.
_RARE = 3.5
_PSF_ERROR = 0.2  # of a point source's light, that may be left behind
_MOST = 0.5  # beyond this rms, what was measured is sources and edges


def measure_clumps(
    counts: FloatArray,
    points: FloatArray,
    template: FloatArray,
    factor: FloatArray,
    fwhm: FloatArray,
    spread: float,
) -> FloatArray:
    """Return the clumps of some diffuse light, ``factor * template``, in each cell.

    `points` is the light of the point sources, `fwhm` the PSF's width in cells. A crowd of a few
    dozen sources looks clumpy too, so clumps must be clear in a share `spread` of the wider area.
    """
    background, clumps = factor * template, np.zeros(counts.shape)
    weight = (background / np.maximum(background + _PSF_ERROR * points, 1e-300)) ** 2
    images = counts - points, template, background, weight * np.maximum(background + points, 0.0)
    octaves = np.round(np.log2(np.maximum(_SIGMA * fwhm, 1.0)))
    for octave in np.unique(octaves[template > 0]):
        size, own = 2 ** int(octave), octaves == octave
        near = weight * (np.abs(octaves - octave) <= 1)
        sigma = max(_SIGMA * float(np.median(fwhm[own])) / size, 1.0)
        light, flat, sky, variance = (rebin(near * image, size) for image in images)
        found = _in_band(light, flat, sky, variance, sigma, spread)
        clumps[own] = enlarge(found, size, counts.shape)[own]
    return np.expm1(_RARE * np.clip(_SIGMA / np.sqrt(_BAND) * clumps, 0.0, _MOST)) / _RARE


def _in_band(
    light: FloatArray,
    template: FloatArray,
    background: FloatArray,
    variance: FloatArray,
    sigma: float,
    spread: float,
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
    sums, found = [rebin(weight * each, cell) for each in (np.abs(band), noise, 1.0)], []
    for window in _WINDOWS:
        seen, due, total = (smooth(each, window / cell) for each in sums)
        excess = np.maximum(seen**2 - ((1 + _MARGIN / window) * due) ** 2, 0.0)
        found.append(np.sqrt(np.pi / 2 * excess) / (total + 1e-100))
    clumps = np.max(found, axis=0)
    clear = (
        smooth(rebin((np.abs(band) > 3 * noise) & (template > 0), cell), _WINDOWS[1] / cell)
        / cell**2
    )
    clumps *= ndimage.binary_propagation(clear > spread, mask=clear > spread / 4)
    return enlarge(clumps, cell, light.shape)
