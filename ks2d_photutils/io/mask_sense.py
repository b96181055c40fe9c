"""Tell a mask that is 1 on good pixels, as in SAS, eSASS and gammapy, from the other kind."""

import re
from collections.abc import Sequence

import numpy as np
from astropy.io import fits
from scipy import ndimage

from .._typing import BoolArray, FloatArray
from .fitsfile import header_number, header_text

_MAKERS = re.compile(
    r"\b(emask|ermask|cheese|detection mask|detmask|mask_safe|mask_fit)\b", re.IGNORECASE
)
# Where a detector ends, a mask and an image disagree by a rim of a few pixels.
_STRAY_SHARE = 0.02
_MANY_HOLES = 5


def marks_good_pixels(
    headers: Sequence[fits.Header], marked: BoolArray, zero: BoolArray, counts: FloatArray
) -> str | None:
    """Return the reason to think that a mask's zeros are the pixels to leave out, if there is one.

    `marked` and `zero` are the pixels of `counts` on which the mask is and is not set.
    """
    for header in headers:
        if (good := header_number(header, "GOODVAL")) is not None:
            return f"its GOODVAL is {good:g}" if good else None
    for key in ("CREATOR", "CONTENT", "EXTNAME"):
        for header in headers:
            if maker := _MAKERS.search(header_text(key, header)):
                return f"its {key} names '{maker[0]}'"
    if not zero.any() or not marked.any():
        return None
    lit = np.isfinite(counts) & (counts != 0)
    expected = lit[marked].mean() * zero.sum()
    # A handful of photons says nothing of where the detector lies.
    if lit[zero].sum() < _STRAY_SHARE * expected and _STRAY_SHARE * expected > 1:
        return "the data are empty where it is 0"
    sizes = np.bincount(ndimage.label(zero)[0].ravel())[1:]
    if marked.sum() > zero.sum() and len(sizes) >= _MANY_HOLES:
        return f"its zeros are {len(sizes):,} separate holes"
    return None
