"""Estimate roughly how wide the sources in a list of photons are, knowing nothing of the PSF."""

from collections.abc import Iterator

import numpy as np
from scipy.special import xlogy

from .._typing import FloatArray
from ..psf.width import PEAK_RADIUS, contrast

_MOST_PHOTONS = 500_000
_MOST_CLUMPS = 15
# Twice the log-likelihood ratio that makes a clump: 6 sigma, since millions of cells are tried.
_THRESHOLD = 36.0


def clump_fwhm(positions: FloatArray, step: float, finest: float) -> float | None:
    """Return the median FWHM of the most compact clumps, or None if there are no clumps.

    Each clump has one vote, so that a bright extended source does not set the scale. `step` is the
    spacing of the values that positions take, and `finest` the smallest cell to search in.
    """
    rng = np.random.default_rng(0)
    if len(positions) > _MOST_PHOTONS:
        positions = rng.choice(positions, _MOST_PHOTONS, replace=False)
    if len(positions) < 2:
        return None
    positions = positions + step * rng.uniform(-0.5, 0.5, positions.shape)
    clumps: list[tuple[FloatArray, float]] = []
    for guess, cell in _candidates(positions, finest):
        if any(np.hypot(*(guess - centre)) < 2 * max(fwhm, cell) for centre, fwhm in clumps):
            continue
        clumps.append(_measure(positions, guess, cell))
        if len(clumps) == _MOST_CLUMPS:
            break
    return float(np.quantile([fwhm for _, fwhm in clumps], 0.5, method="lower")) if clumps else None


def _candidates(positions: FloatArray, cell: float) -> Iterator[tuple[FloatArray, float]]:
    """Yield where 2 x 2 cells outshine the 6 x 6 around them, from small cells to large."""
    low = positions.min(axis=0)
    while True:
        column, row = ((positions - low) / cell).astype(np.int64).T
        shape = (row.max() + 1, column.max() + 1)
        if max(shape) < 8:
            return
        counts = np.bincount(row * shape[1] + column, minlength=shape[0] * shape[1])
        counts = np.pad(counts.astype(np.int32).reshape(shape), (3, 2), "symmetric")
        pairs = counts[1:] + counts[:-1]
        squares = pairs[:, 1:] + pairs[:, :-1]
        rows, columns = np.nonzero(squares[2:-2, 2:-2] > 4)
        around = np.array([squares[rows + j, columns + i] for j in (0, 2, 4) for i in (0, 2, 4)])
        # Over twice the mean, which the straight edge of a detector or of a nebula never gives.
        bright = around[4] > 2.2 * around.mean(axis=0)
        rows, columns, inner = rows[bright], columns[bright], around[4, bright]
        both = around.sum(axis=0)[bright]
        outer = np.maximum(both - inner, 0)
        score = 2 * (xlogy(inner, 9 * inner / both) + xlogy(outer, 9 / 8 * outer / both))
        for best in np.argsort(-score)[: min(np.count_nonzero(score > _THRESHOLD), 500)]:
            yield low + cell * np.array([columns[best], rows[best]]), cell
        cell *= 2


def _measure(positions: FloatArray, centre: FloatArray, cell: float) -> tuple[FloatArray, float]:
    """Find the radius r at which the density within r most exceeds that from r to 2r."""
    radii = cell * 2.0 ** np.arange(-1, 3.1, 0.25)
    near = positions[(np.abs(positions - centre) < 2 * radii[-1]).all(axis=1)]
    for _ in range(3):
        centre = near[np.hypot(*(near - centre).T) < 2 * cell].mean(axis=0)
    distances = np.sort(np.hypot(*(near - centre).T))
    circles = np.array([radii, 2 * radii])
    best = contrast(np.searchsorted(distances, circles), circles**2).argmax()
    if best == 0 and cell > 4:  # on a vast grid, a source may be far under a cell
        return _measure(near, centre, cell / 4) if distances[0] < cell / 2 else (centre, cell)
    return centre, float(radii[best]) / PEAK_RADIUS
