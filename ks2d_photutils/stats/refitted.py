"""The K-S test of counts against a model that was fitted to them.

Fitting pulls a model towards its data, so Z must be compared with simulations that are refitted
too. A simulation starts at its own truth, where one scoring step is the fit. That step is linear
in the counts, and is applied to the data and to every simulation alike.
"""

import numpy as np
from numba import njit

from .._typing import BoolArray, FloatArray, IntArray

_MOST_CELLS = 24  # a side
ENOUGH_EXCEEDANCES = 25  # stopping here leaves p exact, to 20%
_SMALL_MEAN = 12.0
_TIE = 1.0 - 1e-9


def refitted_test(
    x: FloatArray,
    y: FloatArray,
    counts: FloatArray,
    expected: FloatArray,
    jacobian: FloatArray,
    covariance: FloatArray,
    window: BoolArray,
    rng: np.random.Generator,
    *,
    turns: int = 4,
    n_resamples: int = 999,
    weights: FloatArray | None = None,
    extrapolate: bool = False,
) -> tuple[float, float]:
    """Return Z, averaged over `turns` of the axes, and its p-value.

    The pixels at (x, y) were fitted with parameters of the given `covariance`, and `jacobian` has
    the derivatives of `expected` by each. Z is taken at the corners of cells laid over the pixels
    in `window`. For a fit other than the likelihood's, which makes ``weights @ residual`` zero,
    `covariance` is the inverse of ``weights @ jacobian.T``. `extrapolate` is as in
    `sequential_pvalue`.
    """
    if not window.any():
        return np.nan, np.nan
    cells, side = turned_cells(x, y, window, turns)
    weights = jacobian / expected if weights is None else weights
    influence = np.ascontiguousarray((covariance @ weights).T)
    largest = _simulate(counts, expected, jacobian, influence, cells, side, rng, n_resamples)
    pvalue = sequential_pvalue(largest[0], largest[1:], extrapolate=extrapolate)
    return float(largest[0] / np.sqrt(max(counts[window].sum(), 1.0))), pvalue


def sequential_pvalue(observed: float, null: FloatArray, *, extrapolate: bool = False) -> float:
    """Return the p-value from draws that were ended once `ENOUGH_EXCEEDANCES` reached `observed`.

    Beyond every draw, `extrapolate` continues the highest ones as an exponential tail. The true
    tail falls faster, so this overstates a small p-value.
    """
    if not len(null):
        return np.nan
    exceedances = int(np.count_nonzero(null >= observed * _TIE))
    if exceedances >= ENOUGH_EXCEEDANCES:
        return exceedances / len(null)
    pvalue = (exceedances + 1) / (len(null) + 1)
    if exceedances or not extrapolate:
        return pvalue
    size = min(len(null) // 4, ENOUGH_EXCEEDANCES)
    tail = np.sort(null)[-size - 1 :]
    # This form allows for the error of the tail's fitted scale.
    beyond = (observed - tail[0]) / max((tail - tail[0]).sum(), 1e-9 * observed)
    return float(pvalue * min((size + 1) * (1 + beyond) ** -size, 1.0))


def turned_cells(
    x: FloatArray, y: FloatArray, window: BoolArray, turns: int
) -> tuple[IntArray, int]:
    """Return each pixel's cell in each turn of the axes, and the number of cells on a side."""
    angles = np.arange(turns)[:, None] * np.pi / 2 / turns
    side = int(np.clip(max(np.ptp(x[window]), np.ptp(y[window])) + 1, 2, _MOST_CELLS))
    along = _cell_numbers(x * np.cos(angles) + y * np.sin(angles), window, side)
    across = _cell_numbers(y * np.cos(angles) - x * np.sin(angles), window, side)
    # Pixels outside the window count in the refit, and fall in a spare last cell.
    first = np.arange(turns)[:, None] * side**2
    return np.where(window, first + across * side + along, turns * side**2).T.copy(), side


@njit(cache=True, nogil=True)
def turned_statistic(residual: FloatArray, cells: IntArray, side: int) -> float:
    """Return the largest sum of the pixels' `residual` in a quadrant, averaged over the turns."""
    turns = cells.shape[1]
    in_cells = np.zeros(turns * side * side + 1)
    for p in range(len(residual)):
        for turn in range(turns):
            in_cells[cells[p, turn]] += residual[p]
    largest = 0.0
    for turn in range(turns):
        largest += _largest_quadrant(in_cells[turn * side * side :], side) / turns
    return largest


def _cell_numbers(coordinate: FloatArray, window: BoolArray, side: int) -> IntArray:
    inside = coordinate[:, window]
    low, high = inside.min(axis=1, keepdims=True) - 0.5, inside.max(axis=1, keepdims=True) + 0.5
    return ((coordinate - low) / (high - low) * side).astype(np.int64)


@njit(cache=True, nogil=True, fastmath=True)
def _simulate(
    counts: FloatArray,
    expected: FloatArray,
    jacobian: FloatArray,
    influence: FloatArray,
    cells: IntArray,
    side: int,
    rng: np.random.Generator,
    n_resamples: int,
) -> FloatArray:
    """Return the statistic of the data, and then of each simulation that was needed."""
    n_pixels, turns = cells.shape
    n_parameters, n_cells = len(jacobian), turns * side * side + 1
    in_cells, slopes = np.zeros(n_cells), np.zeros((n_parameters, n_cells))
    centring, none = np.zeros(n_parameters), np.empty(n_pixels)
    for p in range(n_pixels):
        none[p] = np.exp(-expected[p])
        for a in range(n_parameters):
            centring[a] += influence[p, a] * expected[p]
        for cell in cells[p]:
            in_cells[cell] += expected[p]
            for a in range(n_parameters):
                slopes[a, cell] += jacobian[a, p]

    residual, step = np.empty(n_cells), np.empty(n_parameters)
    largest, exceedances = np.zeros(n_resamples + 1), 0
    for draw in range(n_resamples + 1):
        for cell in range(n_cells):
            residual[cell] = -in_cells[cell]
        for a in range(n_parameters):
            step[a] = -centring[a]
        for p in range(n_pixels):
            n = counts[p] if draw == 0 else _poisson(rng, expected[p], none[p])
            if n > 0.0:
                for turn in range(turns):
                    residual[cells[p, turn]] += n
                for a in range(n_parameters):
                    step[a] += n * influence[p, a]
        for a in range(n_parameters):
            for cell in range(n_cells):
                residual[cell] -= step[a] * slopes[a, cell]
        for turn in range(turns):
            largest[draw] += _largest_quadrant(residual[turn * side * side :], side) / turns
        if draw > 0 and largest[draw] >= largest[0] * _TIE:
            exceedances += 1
            if exceedances == ENOUGH_EXCEEDANCES:
                return largest[: draw + 1]
    return largest


@njit(cache=True, nogil=True, inline="always")
def _poisson(rng: np.random.Generator, mean: float, none: float) -> float:
    """Draw a Poisson number, by inversion from the chance of `none` where that is quicker."""
    if mean > _SMALL_MEAN:
        return float(rng.poisson(mean))
    n, chance, left = 0.0, none, rng.random() - none
    while left > 0.0 and chance > 0.0:
        n += 1.0
        chance *= mean / n
        left -= chance
    return n


@njit(cache=True, nogil=True, fastmath=True)
def _largest_quadrant(cells: FloatArray, side: int) -> float:
    """Return the largest sum of a square of cells over any quadrant, summing them in place."""
    for j in range(side):
        row, running = cells[j * side : (j + 1) * side], 0.0
        for i in range(side):
            running += row[i]
            row[i] = running + (cells[(j - 1) * side + i] if j else 0.0)
    top = cells[(side - 1) * side : side * side]
    largest = 0.0
    for j in range(side):
        row = cells[j * side : (j + 1) * side]
        below, above = row[side - 1], top[side - 1] - row[side - 1]
        for i in range(side):
            upper = top[i] - row[i]
            largest = max(largest, abs(row[i]), abs(below - row[i]), abs(upper), abs(above - upper))
    return largest
