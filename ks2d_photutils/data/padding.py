"""Pixels that hold a filler in place of data, which must go before any noise is measured."""

import numpy as np
from scipy import ndimage

from .._typing import BoolArray, FloatArray
from .counts.noise import FAINT_SKY, Blocks, is_noisy, pit_share

_LEAST_PIXELS = 9
_LEAST_AREA = 50.0  # square FWHM of data; less may be one source on no background
_RARE = 0.03  # share of the pixels beside the padding that may have its value by chance
_SQUARE = np.ones((3, 3), bool)


def padding(
    data: FloatArray, mask: BoolArray | None, fwhm: float
) -> tuple[BoolArray, float] | None:
    """Mark the areas of one value with sharp edges to a noisy sky; return them and that value."""
    stride = max(int(np.sqrt(data.size / 2**14)), 1)
    sample = data[::stride, ::stride]
    sample = sample.ravel() if mask is None else sample[~mask[::stride, ::stride]]
    lit = sample[sample != 0]
    is_whole = np.array_equal(lit, np.rint(lit))
    if not len(lit) or (is_whole and lit.min() > 0 and np.median(lit) < FAINT_SKY):
        return None
    values, repeats = np.unique(sample, return_counts=True)
    good = np.ones(data.shape, bool) if mask is None else ~mask
    # After a sky is subtracted, the zeros have another value.
    for value in dict.fromkeys([0.0, *([] if is_whole else values[[repeats.argmax()]])]):
        filled = (data == value) & good
        if np.count_nonzero(filled) < _LEAST_PIXELS or value == values[-1]:
            continue
        labels = ndimage.label(filled, _SQUARE)[0]
        areas = filled & (np.bincount(labels.ravel()) >= _LEAST_PIXELS)[labels]
        if areas.any() and _borders_on_sky(data - value, good, areas, fwhm):
            # Resampling leaves the pixels on the border partly filled.
            return areas if is_whole else ndimage.binary_dilation(areas) & good, float(value)
    return None


def _borders_on_sky(data: FloatArray, good: BoolArray, areas: BoolArray, fwhm: float) -> bool:
    near = ndimage.binary_dilation(areas, _SQUARE)
    rest = good & ~near
    ring = rest & ndimage.binary_dilation(near, _SQUARE)
    if not ring.any() or np.mean(data[ring] == 0) > _RARE:
        return False
    largest = np.bincount(ndimage.label(good & ~areas)[0].ravel())[1:].max()
    # Sources on no background fade out towards the empty pixels.
    is_sharp = np.median(np.abs(data[ring])) > 0.5 * np.quantile(np.abs(data[rest]), 0.25)
    return bool(
        is_sharp
        and largest > min(_LEAST_AREA * fwhm**2, data.size / 2)
        # Noise leaves about a ninth of the pixels below all their neighbours; a model, none.
        and pit_share(data, good) * good.sum() > _RARE * rest.sum()
        and is_noisy(data, rest, Blocks.of(data, rest))
    )
