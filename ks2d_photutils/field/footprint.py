"""The edge of the exposed field, inferred from the photons where no map gives it."""

import numpy as np
from scipy import spatial

from .._typing import BoolArray, FloatArray
from .grid import rebin

_LEAST_PHOTONS = 100
_COUNTS_PER_CELL = 4.0
_LEAST_RIM_CELLS = 24
_LEAST_AREA = 50.0  # square FWHM; a smaller hull may be one blend on no background
_PIXEL_CORNERS = np.array([[-0.5, -0.5], [-0.5, 0.5], [0.5, -0.5], [0.5, 0.5]])


def unexposed_pixels(
    counts: FloatArray, mask: BoolArray | None, fwhm: float | None = None
) -> BoolArray | None:
    """Mark what lies outside the photons' convex hull, if it is too empty to have been exposed."""
    occupied = counts > 0
    n_occupied = np.count_nonzero(occupied)
    if n_occupied < _LEAST_PHOTONS:
        return None
    rows = np.flatnonzero(occupied.any(axis=1))
    first = occupied[rows].argmax(axis=1)
    last = counts.shape[1] - 1 - occupied[rows, ::-1].argmax(axis=1)
    ends = np.column_stack([np.concatenate([first, last]), np.tile(rows, 2)])
    hull = spatial.ConvexHull((ends[:, None] + _PIXEL_CORNERS).reshape(-1, 2))
    if fwhm is not None and hull.volume < _LEAST_AREA * fwhm**2:
        return None
    # Even a fully exposed field leaves about 3 ln n photons' worth of area outside their hull.
    by_chance = 30 + 10 * np.log(n_occupied)
    if n_occupied * (counts.size / hull.volume - 1) < by_chance:
        return None

    left, right = np.full(len(counts), -np.inf), np.full(len(counts), np.inf)
    y = np.arange(len(counts))
    for along_x, along_y, offset in hull.equations:
        limit = -(along_y * y + offset) / (along_x if abs(along_x) > 1e-9 else 1e-9)
        if along_x > -1e-9:
            right = np.minimum(right, limit)
        else:
            left = np.maximum(left, limit)
    x = np.arange(counts.shape[1])
    outside = (x < left[:, None]) | (x > right[:, None])

    # Sources on no background fade out towards their hull; a field's edge is sharp.
    n_outside = np.count_nonzero(outside if mask is None else outside & ~mask)
    cell = max(round(np.sqrt(_COUNTS_PER_CELL * hull.volume / n_occupied)), 1)
    while True:
        inside = rebin((~outside).astype(float), cell) > 0.5 * cell**2
        rim = inside & ~_interior(inside)
        if np.count_nonzero(rim) < _LEAST_RIM_CELLS:
            return None
        filled = float(np.mean(rebin(occupied.astype(float), cell)[rim] > 0))
        if filled > 0.5:
            density = -np.log1p(-min(filled, 0.98)) / cell**2
            return outside if n_outside * density > by_chance else None
        cell *= 2


def _interior(region: BoolArray) -> BoolArray:
    padded = np.pad(region, 1)
    return padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]
