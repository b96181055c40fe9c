"""The package's one optimiser: damped Newton steps within bounds (Levenberg-Marquardt).

An objective is two functions of a problem and its values. `cost` is on the scale of -2 ln L.
`slope` returns the gradient of ln L and the Fisher matrix. It is only asked for at the values that
`cost` last had, so it may reuse that call's work.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import BoolArray, FloatArray
from .compiled import fast_inner_kernel, inlined, kernel

#: Rows of the array of bounds. STRIDE is the longest step. KEEP is the share of a positive value
#: that one step must leave: a flux that fell straight to zero would strand its position.
START, LOW, HIGH, STRIDE, KEEP = range(5)
_NEAR_ENOUGH = 1.0  # a stalled fit has converged if it is within about one standard deviation
_MOST_DAMPING = 1e9


def minimise(
    cost: Callable[[FloatArray], float],
    slope: Callable[[FloatArray], tuple[FloatArray, FloatArray]],
    start: FloatArray,
    low: FloatArray,
    high: FloatArray,
    max_steps: int,
    *,
    tolerance: float = 1e-4,
    stride: FloatArray | float = np.inf,
    keep: FloatArray | float = 0.0,
) -> tuple[FloatArray, bool]:
    """Return the best values of an objective written in Python, and whether they converged."""
    bounds = np.array(np.broadcast_arrays(start, low, high, stride, keep), dtype=float)

    def plain_slope(_: None, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        score, information = (np.array(each, dtype=float, order="C") for each in slope(values))
        return score, information

    in_python = descend.py_func  # type: ignore[attr-defined]
    values, _, converged = in_python(
        lambda _, values: cost(values), plain_slope, None, bounds, tolerance, max_steps
    )
    return values, converged


@inlined
def descend(
    cost: Callable[[Any, FloatArray], float],
    slope: Callable[[Any, FloatArray], tuple[FloatArray, FloatArray]],
    problem: Any,
    bounds: FloatArray,
    tolerance: float,
    max_steps: int,
) -> tuple[FloatArray, float, bool]:
    """Return the best values, their cost, and whether that is within `tolerance` of the least."""
    values = bounds[START].copy()
    current, damping, converged = cost(problem, values), 1e-4, False
    for _ in range(max_steps):
        score, information = slope(problem, values)
        trial, attainable = _step(values, score, information, 1e-8, bounds)
        if not abs(attainable) >= tolerance:
            converged = abs(attainable) < tolerance
            break
        gain, trial_cost = -1.0, current
        while not gain > 0.0 and damping < _MOST_DAMPING:
            trial, promised = _step(values, score, information, damping, bounds)
            if 0.0 < promised < 0.01 * tolerance:
                break
            trial_cost = cost(problem, trial) if promised > 0.0 else current
            gain = current - trial_cost
            trusted = gain > 0.3 * abs(promised)
            damping = max(0.2 * damping, 1e-9) if trusted else max(6 * damping, 3e-3)
        if gain > 0.0:
            values, current = trial, trial_cost
        else:
            cost(problem, values)
        if not gain > 0.1 * tolerance:
            converged = abs(attainable) < _NEAR_ENOUGH or damping < 1.0
            break
    return values, current, converged


@kernel
def _step(
    values: FloatArray,
    score: FloatArray,
    information: FloatArray,
    damping: float,
    bounds: FloatArray,
) -> tuple[FloatArray, float]:
    """Return the values after a damped step, and the fall in cost that it promises.

    A value that reaches a bound stays on it while the others are solved for again.
    """
    n = len(values)
    free, step = np.empty(n, np.bool_), np.zeros(n)
    for a in range(n):
        room = bounds[HIGH, a] - values[a] if score[a] > 0.0 else values[a] - bounds[LOW, a]
        free[a] = room > 0.0 and information[a, a] > 0.0
    again = True
    while again:
        _solve(score, information, damping, free, step)
        again = False
        for a in range(n):
            low = max(bounds[LOW, a] - values[a], -bounds[STRIDE, a])
            high = min(bounds[HIGH, a] - values[a], bounds[STRIDE, a])
            if bounds[KEEP, a] > 0.0:
                low = max(low, (bounds[KEEP, a] - 1.0) * values[a])
            if free[a] and (step[a] < low or step[a] > high):
                step[a], free[a], again = min(max(step[a], low), high), False, True
    trial, promised = np.empty(n), 0.0
    for a in range(n):
        trial[a] = min(max(values[a] + step[a], bounds[LOW, a]), bounds[HIGH, a])
        pull = 2.0 * score[a]
        for b in range(n):
            pull -= information[a, b] * step[b]
        promised += pull * step[a]
    return trial, promised


@fast_inner_kernel
def _solve(
    score: FloatArray, information: FloatArray, damping: float, free: BoolArray, step: FloatArray
) -> None:
    """Fill in the free parts of `step`, given the others, by Cholesky's method."""
    n = len(step)
    factor, work = np.zeros((n, n)), np.zeros(n)
    for a in range(n):
        if not free[a]:
            continue
        pull = score[a]
        for b in range(n):
            if not free[b]:
                pull -= information[a, b] * step[b]
            elif b <= a:
                total = information[a, b]
                for c in range(b):
                    total -= factor[a, c] * factor[b, c]
                if b < a:
                    factor[a, b] = total / factor[b, b]
                    pull -= factor[a, b] * work[b]
                else:
                    factor[a, a] = np.sqrt(max(total, 0.0) + damping * information[a, a])
        work[a] = pull / factor[a, a]
    for a in range(n - 1, -1, -1):
        if free[a]:
            total = work[a]
            for c in range(a + 1, n):
                total -= factor[c, a] * step[c]
            step[a] = total / factor[a, a]


@kernel
def invert_information(information: FloatArray) -> FloatArray:
    """Invert a Fisher matrix. What the data do not constrain gets a vast but finite variance."""
    n = len(information)
    # The inverse of the Cholesky factor gives the variances as sums of squares, never negative.
    factor, root = np.zeros((n, n)), np.zeros((n, n))
    for a in range(n):
        for b in range(a + 1):
            total = information[a, b]
            for c in range(b):
                total -= factor[a, c] * factor[b, c]
            if b < a:
                factor[a, b] = total / factor[b, b]
            else:
                factor[a, a] = np.sqrt(max(total, 0.0) + 1e-10 * max(information[a, a], 1e-30))
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for c in range(b, a):
                total -= factor[a, c] * root[c, b]
            root[a, b] = total / factor[a, a]
    for a in range(n):
        for b in range(a + 1):
            total = 0.0
            for c in range(a, n):
                total += root[c, a] * root[c, b]
            factor[a, b] = factor[b, a] = total
    return factor
