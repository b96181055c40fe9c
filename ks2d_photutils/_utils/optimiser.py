"""The package's one optimiser: damped Newton steps within bounds (Levenberg-Marquardt).

An objective is two functions of a problem and its values. `cost` is on the scale of -2 ln L.
`slope` returns the gradient of ln L and the Fisher matrix. It is only asked for at the values that
`cost` last had, so it may reuse that call's work.

Values have a row for each dataset. A *private* parameter has its own value in each; any other is
the same in all, and its score and information are the sums over them. Private parameters are
eliminated one dataset at a time (a Schur complement), so the work is linear in the datasets.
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
    bounds = np.array(np.broadcast_arrays(start, low, high, stride, keep), dtype=float)[:, None]

    def one_row(_: None, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        score, information = (np.array([each], dtype=float, order="C") for each in slope(values[0]))
        return score, information

    in_python, shared = descend.py_func, np.zeros(len(start), bool)  # type: ignore[attr-defined]
    values, _, converged, _, _ = in_python(
        lambda _, values: cost(values[0]), one_row, None, bounds, shared, tolerance, max_steps
    )
    return values[0], converged


@inlined
def descend(
    cost: Callable[[Any, FloatArray], float],
    slope: Callable[[Any, FloatArray], tuple[FloatArray, FloatArray]],
    problem: Any,
    bounds: FloatArray,
    private: BoolArray,
    tolerance: float,
    max_steps: int,
) -> tuple[FloatArray, float, bool, FloatArray, FloatArray]:
    """Return the best values, their cost, whether they converged, and the slope there."""
    values = bounds[START]
    current, damping, converged = cost(problem, values), 1e-4, False
    score, information = slope(problem, values)
    for _ in range(max_steps):
        trial, attainable = _step(values, score, information, private, 1e-8, bounds)
        if not abs(attainable) >= tolerance:
            converged = abs(attainable) < tolerance
            break
        gain, trial_cost = -1.0, current
        while not gain > 0.0 and damping < _MOST_DAMPING:
            trial, promised = _step(values, score, information, private, damping, bounds)
            if 0.0 < promised < 0.01 * tolerance:
                break
            trial_cost = cost(problem, trial) if promised > 0.0 else current
            gain = current - trial_cost
            trusted = gain > 0.3 * abs(promised)
            damping = max(0.2 * damping, 1e-9) if trusted else max(6 * damping, 3e-3)
        if gain > 0.0:
            values, current = trial, trial_cost
            score, information = slope(problem, values)
        else:
            cost(problem, values)
        if not gain > 0.1 * tolerance:
            converged = abs(attainable) < _NEAR_ENOUGH or damping < 1.0
            break
    return values, current, converged, score, information


@kernel
def _step(
    values: FloatArray,
    score: FloatArray,
    information: FloatArray,
    private: BoolArray,
    damping: float,
    bounds: FloatArray,
) -> tuple[FloatArray, float]:
    """Return the values after a damped step, and the fall in cost that it promises.

    A value that reaches a bound stays on it while the others are solved for again.
    """
    n_rows, n = values.shape
    # A ridge of 0 marks a value that is not free.
    ridge, step = np.zeros((n_rows, n)), np.zeros((n_rows, n))
    for a in range(n):
        pull = weight = 0.0
        for d in range(n_rows):
            pull, weight = pull + score[d, a], weight + information[d, a, a]
        for d in range(n_rows):
            if private[a]:
                pull, weight = score[d, a], information[d, a, a]
            value = values[d, a]
            room = bounds[HIGH, d, a] - value if pull > 0.0 else value - bounds[LOW, d, a]
            ridge[d, a] = damping * weight if room > 0.0 else 0.0
    again = True
    while again:
        _solve(score, information, private, ridge, step)
        again = False
        for d in range(n_rows):
            for a in range(n):
                low = max(bounds[LOW, d, a] - values[d, a], -bounds[STRIDE, d, a])
                high = min(bounds[HIGH, d, a] - values[d, a], bounds[STRIDE, d, a])
                if bounds[KEEP, d, a] > 0.0:
                    low = max(low, (bounds[KEEP, d, a] - 1.0) * values[d, a])
                if ridge[d, a] > 0.0 and (step[d, a] < low or step[d, a] > high):
                    step[d, a], ridge[d, a], again = min(max(step[d, a], low), high), 0.0, True
    trial, promised = np.zeros((n_rows, n)), 0.0
    for d in range(n_rows):
        for a in range(n):
            trial[d, a] = min(max(values[d, a] + step[d, a], bounds[LOW, d, a]), bounds[HIGH, d, a])
            pull = 2.0 * score[d, a]
            for b in range(n):
                pull -= information[d, a, b] * step[d, b]
            promised += pull * step[d, a]
    return trial, promised


@fast_inner_kernel
def _solve(
    score: FloatArray,
    information: FloatArray,
    private: BoolArray,
    ridge: FloatArray,
    step: FloatArray,
) -> None:
    """Fill in the free parts of `step`, given the others, by Gauss-Jordan elimination.

    Each dataset's equations lose their private unknowns, and are added into one last system.
    """
    n_rows, n = step.shape
    work = np.zeros((n_rows + 1, n, n + 1))
    for d in range(n_rows + 1):
        last = d == n_rows
        for a in range(0 if last else n):
            work[d, a, n] = score[d, a]
            for b in range(n):
                if ridge[d, b] > 0.0:
                    work[d, a, b] = information[d, a, b]
                else:
                    work[d, a, n] -= information[d, a, b] * step[d, b]
        for a in range(n):
            least = ridge[0 if last else d, a]
            if least > 0.0 and private[a] != last:
                pivot = max(work[d, a, a], 0.0) + least
                row = work[d, a]
                for b in range(n + 1):
                    row[b] /= pivot
                for c in range(n):
                    other, factor = work[d, c], work[d, c, a]
                    for b in range(n + 1 if c != a else 0):
                        other[b] -= factor * row[b]
        for a in range(0 if last else n):
            for b in range(n + 1):
                work[n_rows, a, b] += work[d, a, b]
    for d in range(n_rows):
        for a in range(n):
            if ridge[d, a] > 0.0:
                step[d, a] = work[d if private[a] else n_rows, a, n]
                for b in range(n if private[a] else 0):
                    if ridge[d, b] > 0.0 and not private[b]:
                        step[d, a] -= work[d, a, b] * work[n_rows, b, n]


def invert_information(information: FloatArray) -> FloatArray:
    """Invert Fisher matrices. What the data do not constrain gets a vast but finite variance."""
    scale = np.maximum(information.diagonal(axis1=-2, axis2=-1), 1e-30) ** -0.5
    scales = scale[..., None] * scale[..., None, :]
    return np.linalg.inv(information * scales + 1e-10 * np.eye(scale.shape[-1])) * scales
