"""Bring a PSF model that is far too narrow, as one at its defaults is, near the sources' width."""

import numpy as np
from astropy.modeling import Model

from .._typing import BoolArray, FloatArray
from .parameters import is_width
from .width import PEAK_RADIUS, contrast

_CLEAR_SIGMAS = 5.0
_TOO_NARROW = 2.0
_STEPS = 4  # radii in each doubling
_FARTHEST = 256.0  # pixels


def rough_fwhm(counts: FloatArray, good: BoolArray, centres: FloatArray) -> float:
    """Return the width of the sources at some centres, taken together; 0 if they do not show."""
    reach = min(max(counts.shape) / 2, _FARTHEST)
    edges = np.append(0.0, 2 ** (np.arange(_STEPS * np.log2(max(reach, 4.0))) / _STEPS))
    sums = np.zeros((2, len(edges) - 1))
    for centre in centres:
        box = tuple(
            slice(*np.clip([int(c - reach), int(c + reach) + 2], 0, size))
            for c, size in zip(centre[::-1], counts.shape, strict=True)
        )
        rows, columns = np.mgrid[box][:, good[box]]
        distances = np.hypot(columns - centre[0], rows - centre[1])
        sums[0] += np.histogram(distances, edges, weights=counts[rows, columns])[0]
        sums[1] += np.histogram(distances, edges)[0]
    light, areas = (np.array([each[:-_STEPS], each[_STEPS:]]) for each in sums.cumsum(axis=1))
    excess = contrast(light, areas) * (contrast(light, areas, _CLEAR_SIGMAS) > 0)
    return float(edges[1 + excess.argmax()] / PEAK_RADIUS) if excess.any() else 0.0


def widen(model: Model, free: list[str], fwhm: float, wanted: float) -> None:
    """Scale a model's `free` widths, within their bounds, if its `fwhm` is far below `wanted`."""
    # A source within a pixel or two shows only that it is narrow.
    if wanted < _TOO_NARROW * max(fwhm, 1.5):
        return
    for name in free:
        # alpha is the width of photutils' Moffat profile, and the slope of astropy's.
        if is_width(name) and (not name.startswith("alpha") or "beta" in model.param_names):
            width = getattr(model, name)
            width.value = min(width.value * wanted / fwhm, width.max or np.inf)
