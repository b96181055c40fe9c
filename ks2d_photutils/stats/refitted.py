"""The K-S test of counts against a model that was fitted to them.

Fitting pulls a model towards its data, so Z must be compared with simulations that are refitted
too. A simulation starts at its own truth, where one scoring step is the fit. That step is linear
in the counts, and is applied to the data and to every simulation alike.
"""

from collections.abc import Iterable

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.compiled import fast_inner_kernel, fast_kernel, kernel

_MOST_CELLS = 24  # a side
ENOUGH_EXCEEDANCES = 25  # stopping here leaves p exact, to 20%
BATCH = 32  # simulations side by side, which the processor then sums at once
_SMALL_MEAN = 20.0
_TRIAL_DRAWS, _HOPELESS_SIGMAS = 48, 12.0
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
    errors: FloatArray | None = None,
    excess: FloatArray | None = None,
) -> tuple[float, float]:
    """Return Z, averaged over `turns` of the axes, and its p-value.

    The pixels at (x, y) were fitted with parameters of the given `covariance`, and `jacobian` has
    the derivatives of `expected` by each. Z is taken at the corners of cells laid over the pixels
    in `window`. For a fit other than the likelihood's, which makes ``weights @ residual`` zero,
    `covariance` is the inverse of ``weights @ jacobian.T``. `extrapolate` is as in
    `sequential_pvalue`.

    The simulations also draw the model's own error: a normal multiple of each row of `errors`, and
    an independent variance of `excess` in each pixel.
    """
    if not window.any():
        return np.nan, np.nan
    cells, side = turned_cells(x, y, window, turns)
    influence = (covariance @ (jacobian / expected if weights is None else weights)).T
    errors = jacobian[:0] if errors is None else errors
    scatter = np.zeros(len(x)) if excess is None else np.sqrt(excess)
    drawn = counts, expected, scatter, np.vstack([jacobian, errors]), errors @ influence
    seed, influence = int(rng.integers(2**32)), np.ascontiguousarray(influence)
    largest = simulate(*drawn, influence, cells, side, seed, n_resamples)
    pvalue = sequential_pvalue(largest[0], largest[1:], extrapolate=extrapolate)
    return float(largest[0] / np.sqrt(max(counts[window].sum(), 1.0))), pvalue


def simulated_pvalue(
    observed: float, draws: Iterable[float], most: int, *, extrapolate: bool = False
) -> float:
    """Take draws from a null until `ENOUGH_EXCEEDANCES` reach `observed`, and return the p-value.

    A trial run that falls hopelessly short ends them too, since none of the `most` would reach it.
    """
    null, exceedances = [], 0
    for draw in draws:
        null.append(draw)
        exceedances += draw >= observed * _TIE
        trial_run = len(null) == _TRIAL_DRAWS
        hopeless = trial_run and observed > np.mean(null) + _HOPELESS_SIGMAS * np.std(null)
        if hopeless and not extrapolate:
            return 1 / (most + 1)
        if hopeless or exceedances == ENOUGH_EXCEEDANCES:
            break
    return sequential_pvalue(observed, np.array(null, dtype=float), extrapolate=extrapolate)


def sequential_pvalue(observed: float, null: FloatArray, *, extrapolate: bool = False) -> float:
    """Return the p-value from draws that were ended once `ENOUGH_EXCEEDANCES` reached `observed`.

    Beyond every draw, `extrapolate` continues the highest ones as an exponential tail. The true
    tail falls faster, so this overstates a small p-value.
    """
    if not len(null):
        return np.nan
    pvalue = counted_pvalue(observed, null)
    if pvalue > 1.5 / (len(null) + 1) or not extrapolate:
        return pvalue
    size = min(len(null) // 4, ENOUGH_EXCEEDANCES)
    tail = np.sort(null)[-size - 1 :]
    # This form allows for the error of the tail's fitted scale.
    beyond = (observed - tail[0]) / max((tail - tail[0]).sum(), 1e-9 * observed)
    return float(pvalue * min((size + 1) * (1 + beyond) ** -size, 1.0))


def counted_pvalue(observed: float, null: FloatArray) -> float:
    """Return the sequential Monte Carlo p-value of Besag & Clifford (1991)."""
    exceedances = int(np.count_nonzero(null >= observed * _TIE))
    if exceedances >= ENOUGH_EXCEEDANCES:
        return exceedances / len(null)
    return (exceedances + 1) / (len(null) + 1)


def turned_cells(
    x: FloatArray, y: FloatArray, window: BoolArray, turns: int
) -> tuple[IntArray, int]:
    """Return each pixel's cell in each turn of the axes, and the number of cells on a side."""
    angles = np.arange(turns)[:, None] * np.pi / 2 / turns
    cos, sin = np.cos(angles), np.sin(angles)
    places = np.array([x[window] * cos + y[window] * sin, y[window] * cos - x[window] * sin])
    places -= places.min(axis=2, keepdims=True) - 0.5
    spans = places.max(axis=2, keepdims=True) + 0.5
    side = min(max(int(spans[:, 0].max()), 2), _MOST_CELLS)
    column, row = (places / spans * side).astype(np.int64)
    # Pixels outside the window count in the refit, and fall in a spare last cell.
    cells = np.full((len(x), turns), turns * side**2)
    cells[window] = ((np.arange(turns)[:, None] * side + row) * side + column).T
    return cells, side


@kernel
def turned_statistic(residual: FloatArray, cells: IntArray, side: int) -> float:
    """Return the largest sum of the pixels' `residual` in a quadrant, averaged over the turns."""
    turns = cells.shape[1]
    in_cells = np.zeros((turns * side * side + 1, 1))
    for p in range(len(residual)):
        for turn in range(turns):
            in_cells[cells[p, turn], 0] += residual[p]
    return _largest_quadrants(in_cells, side, turns)[0]


@fast_kernel
def simulate(
    counts: FloatArray,
    expected: FloatArray,
    scatter: FloatArray,
    jacobian: FloatArray,
    responses: FloatArray,
    influence: FloatArray,
    cells: IntArray,
    side: int,
    seed: int,
    n_resamples: int,
) -> FloatArray:
    """Return the statistic of the data, and then of each simulation that was needed.

    `influence` is each pixel's pull on each parameter, and `cells` are from `turned_cells`. The
    model's errors are the last rows of `jacobian`, and `responses` are their pulls.
    """
    reseed(seed)
    (n_pixels, turns), n_fitted = cells.shape, influence.shape[1]
    n_rows, n_cells = len(jacobian), turns * side * side + 1
    slopes = np.zeros((n_cells, n_rows))
    for p in range(n_pixels):
        for turn in range(turns):
            for a in range(n_rows):
                slopes[cells[p, turn], a] += jacobian[a, p]

    drawn, largest, exceedances = np.zeros((n_pixels, BATCH)), np.zeros(n_resamples + 1), 0
    for first in range(0, n_resamples + 1, BATCH):
        residual, step = np.zeros((n_cells, BATCH)), np.zeros((n_rows, BATCH))
        draw_batch(expected, drawn)
        for p in range(n_pixels):
            mean = expected[p]
            if scatter[p] * scatter[p] > 1e-3 * mean:
                # Only sums over many pixels matter, so a random sign will do.
                signs = int(np.random.random() * 2.0**BATCH)  # noqa: NPY002
                for k in range(BATCH):
                    drawn[p, k] += scatter[p] if signs >> k & 1 else -scatter[p]
            if first == 0:
                drawn[p, 0] = counts[p]
            for turn in range(turns):
                home = np.uint64(cells[p, turn])
                for k in range(BATCH):
                    residual[home, k] += drawn[p, k] - mean
            for a in range(n_fitted):
                weight = influence[p, a]
                for k in range(BATCH):
                    step[a, k] += weight * (drawn[p, k] - mean)
        for m in range(len(responses)):
            for k in range(1 if first == 0 else 0, BATCH):
                step[n_fitted + m, k] = np.random.standard_normal()  # noqa: NPY002
                for a in range(n_fitted):
                    step[a, k] -= responses[m, a] * step[n_fitted + m, k]
        for cell in range(n_cells):
            for a in range(n_rows):
                slope = slopes[cell, a]
                for k in range(BATCH):
                    residual[cell, k] -= step[a, k] * slope
        statistics = _largest_quadrants(residual, side, turns)
        for draw in range(first, min(first + BATCH, n_resamples + 1)):
            largest[draw] = statistics[draw - first]
            if draw > 0 and largest[draw] >= largest[0] * _TIE:
                exceedances += 1
                if exceedances == ENOUGH_EXCEEDANCES:
                    return largest[: draw + 1]
    return largest


@kernel
def reseed(seed: int) -> None:
    """Seed the random numbers that numba keeps for this thread, apart from numpy's."""
    np.random.seed(seed)  # noqa: NPY002


@kernel
def draw_batch(expected: FloatArray, drawn: FloatArray) -> None:
    """Fill each row of `drawn` with `BATCH` independent Poisson numbers of that row's mean.

    A faint pixel's photons are drawn for the whole batch and dealt out, ten to a random number.
    """
    bits, left = 0, 0
    for p in range(len(expected)):
        for k in range(BATCH):
            drawn[p, k] = 0.0
        if expected[p] > _SMALL_MEAN:
            for k in range(BATCH):
                drawn[p, k] = np.random.poisson(expected[p])  # noqa: NPY002
            continue
        for _ in range(np.random.poisson(BATCH * expected[p])):  # noqa: NPY002
            if not left:
                bits, left = int(np.random.random() * float(BATCH) ** 10), 10  # noqa: NPY002
            drawn[p, bits % BATCH] += 1.0
            bits, left = bits // BATCH, left - 1


@fast_inner_kernel
def _largest_quadrants(cells: FloatArray, side: int, turns: int) -> FloatArray:
    """Return each column's largest sum over a quadrant, averaged over the turns' squares of cells.

    The cells are summed in place.
    """
    n = cells.shape[1]
    mean = np.zeros(n)
    for turn in range(turns):
        first, largest, running = turn * side * side, np.zeros(n), np.zeros(n)
        for j in range(side):
            for k in range(n):
                running[k] = 0.0
            for i in range(side):
                cell = np.uint64(first + j * side + i)
                under, weight = np.uint64(first + max(j - 1, 0) * side + i), min(j, 1.0)
                for k in range(n):
                    running[k] += cells[cell, k]
                    cells[cell, k] = running[k] + weight * cells[under, k]
        whole = np.uint64(first + side * side - 1)
        for j in range(side):
            below = np.uint64(first + j * side + side - 1)
            for i in range(side):
                cell, left = (
                    np.uint64(first + j * side + i),
                    np.uint64(first + (side - 1) * side + i),
                )
                for k in range(n):
                    lower_left = cells[cell, k]
                    lower_right, upper_left = (
                        cells[below, k] - lower_left,
                        cells[left, k] - lower_left,
                    )
                    upper_right = cells[whole, k] - cells[below, k] - upper_left
                    lower = max(abs(lower_left), abs(lower_right))
                    largest[k] = max(largest[k], lower, max(abs(upper_left), abs(upper_right)))
        for k in range(n):
            mean[k] += largest[k] / turns
    return mean
