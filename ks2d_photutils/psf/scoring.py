"""Fisher scoring within bounds, for fits of astropy models.

scipy's least-squares solvers need residuals, and those of the Poisson deviance misjudge the
curvature wherever most pixels are empty.
"""

from collections.abc import Callable

import numpy as np

from .._typing import FloatArray

_TOLERANCE = 1e-4  # in -2 ln L, or 0.01 standard deviation


def deviance(counts: FloatArray, expected: FloatArray) -> float:
    """Return -2 ln L above that of a perfect model, keeping its precision at any count."""
    gap, seen = counts - expected, counts > 0
    with np.errstate(all="ignore"):
        ratio = np.log1p(np.maximum(gap[seen] / expected[seen], -1 + 1e-16))
        return float(2 * (np.sum(counts[seen] * ratio - gap[seen]) - gap[~seen].sum()))


def minimise(
    cost: Callable[[FloatArray], float],
    slope: Callable[[FloatArray], tuple[FloatArray, FloatArray]],
    start: FloatArray,
    low: FloatArray,
    high: FloatArray,
    maxiter: int,
) -> tuple[FloatArray, bool]:
    """Return the values that minimise `cost`, a -2 ln L, and whether the search converged.

    `slope` returns the gradient of ln L and the Fisher information.
    """
    values, current, damping = start, cost(start), 1e-4
    for _ in range(maxiter):
        score, information = slope(values)
        if not (np.isfinite(score).all() and np.isfinite(information).all()):
            return values, False
        first_try = True
        while True:
            step = _bounded_step(score, information, damping, low - values, high - values)
            trial = np.clip(values + step, low, high)
            gain = current - (trial_cost := cost(trial))
            promised = 2 * score @ step - step @ information @ step
            if gain > 0:
                break
            if 0 <= promised < _TOLERANCE or damping > 1e9:
                return values, True
            damping, first_try = max(10 * damping, 1e-3), False
        values, current = trial, trial_cost
        if gain < _TOLERANCE and (damping < 0.1 or not first_try):
            return values, True
        damping = max(damping / 10, 1e-9) if gain > 0.3 * promised else max(4 * damping, 1e-2)
    return values, False


def _bounded_step(
    score: FloatArray, information: FloatArray, damping: float, low: FloatArray, high: FloatArray
) -> FloatArray:
    """Return a damped Newton step, in which values that reach a bound stay on it."""
    scale = np.sqrt(np.diag(information))
    free = (scale > 0) & ~((low >= 0) & (score < 0)) & ~((high <= 0) & (score > 0))
    step = np.zeros(score.size)
    while free.any():
        step[free] = 0.0
        pull = (score - information @ step)[free] / scale[free]
        matrix = information[np.ix_(free, free)] / scale[free] / scale[free, None]
        step[free] = np.linalg.solve(matrix + damping * np.eye(pull.size), pull) / scale[free]
        outside = (step < low) | (step > high)
        if not outside.any():
            break
        step = np.clip(step, low, high)
        free &= ~outside
    return step


def covariance_from(information: FloatArray) -> FloatArray:
    """Invert the Fisher information. What the data leave open gets a vast variance, not zero."""
    scale = np.sqrt(np.diag(information))
    scale[scale == 0] = 1e-9
    strengths, directions = np.linalg.eigh(information / scale / scale[:, None])
    return (directions / np.maximum(strengths, 1e-14)) @ directions.T / scale / scale[:, None]
