"""Minimise Z over a model's parameters, and calibrate the result by refitted simulations.

Z is taken over the four quadrants around every pixel corner, so nothing is expanded into photons.
A simulation starts at its own truth, where the model is as good as linear, and is refitted there.
"""

from collections.abc import Iterator

import numpy as np

from ..._typing import FloatArray, IntArray
from ...stats.refitted import simulated_pvalue
from .minimax import TOTAL_PRICE, largest_after, minimax_step
from .noise import Likelihood

_MOST_CELLS = 128  # a side
_DRAWS_FOR_COVARIANCE = 100
_FAR = 15.0  # standard deviations
_TOLERANCE = 1e-4


class Quadrants:
    """Summed-area tables over pixels that need not fill a rectangle."""

    def __init__(self, x: FloatArray, y: FloatArray, counts: FloatArray) -> None:
        column, row = _cells(x, counts), _cells(y, counts)
        self._shape = (row.max() + 1, column.max() + 1)
        self._cell = row * self._shape[1] + column

    def table(self, values: FloatArray) -> FloatArray:
        """Return the sum of `values` below and left of each corner."""
        cells = np.bincount(self._cell, values, self._shape[0] * self._shape[1])
        return cells.reshape(self._shape).cumsum(axis=0).cumsum(axis=1)

    def gaps(self, counts: FloatArray, expected: FloatArray) -> tuple[FloatArray, float]:
        """Return the table of data less the model scaled to their total, and the totals' gap."""
        total, scale = counts.sum(), np.sqrt(counts.sum()) or 1.0
        table = self.table((counts - expected * (total / expected.sum())) / scale)
        return table, (total - expected.sum()) / scale

    def z(self, counts: FloatArray, expected: FloatArray) -> float:
        """Return Z."""
        table = self.gaps(counts, expected)[0]
        return largest_after(table, np.empty((0, *table.shape)), np.empty(0))


def _cells(coordinate: FloatArray, counts: FloatArray) -> IntArray:
    """Return row or column numbers, merged where there are many: least where the counts are."""
    lines, line = np.unique(coordinate, return_inverse=True)
    if lines.size <= _MOST_CELLS:
        return line
    share = np.bincount(line, counts) / (counts.sum() or 1.0) + 1 / lines.size
    merged = ((np.cumsum(share) - share) / share.sum() * _MOST_CELLS).astype(int)
    return np.unique(merged, return_inverse=True)[1][line]


class LinearModel:
    """The model near some values. Steps are in units of `sigma`, the likelihood's errors."""

    def __init__(self, likelihood: Likelihood, quadrants: Quadrants, values: FloatArray) -> None:
        self.quadrants, self._problem = quadrants, likelihood.problem
        self.expected, slopes = likelihood.expected(values), likelihood.slopes(values)
        self.covariance = likelihood.covariance(slopes, self.expected)
        self.sigma = np.sqrt(np.diag(self.covariance))
        self.low = (self._problem.low - values) / self.sigma
        self.high = (self._problem.high - values) / self.sigma

        self._slopes = slopes * self.sigma[:, None]
        self._totals = self._slopes.sum(axis=1)
        shares = self.expected / self.expected.sum()
        self._tables = np.empty((values.size, *quadrants.table(shares).shape))
        for index, slope in enumerate(self._slopes):
            self._tables[index] = quadrants.table(slope - shares * self._totals[index])
        self._tables /= self.expected.sum()
        # What nothing depends on must not wander, nor a position leave its region.
        self.reach = np.minimum(_FAR, self._problem.spans / self.sigma) * slopes.any(axis=1)

    def best_step(
        self, counts: FloatArray, low: FloatArray, high: FloatArray
    ) -> tuple[FloatArray, float, float]:
        """Return the step that minimises Z, that Z, and the price of the total after it."""
        gaps, total_gap = self.quadrants.gaps(counts, self.expected)
        scale = np.sqrt(counts.sum()) or 1.0
        tables, totals = self._tables * scale, self._totals / scale
        step = minimax_step(gaps, tables, total_gap, totals, low, high)
        return step, largest_after(gaps, tables, step), TOTAL_PRICE * abs(total_gap - totals @ step)

    def total_after(self, step: FloatArray) -> float:
        """Return the expected total after a step."""
        return float(self.expected.sum() + self._totals @ step)

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[FloatArray]:
        """Yield simulated counts."""
        for _ in range(count):
            yield rng.poisson(np.minimum(self.expected, 9e18)).astype(float)

    def ks_covariance(self, rng: np.random.Generator) -> FloatArray:
        """Return the covariance of the values that minimise Z.

        Their departure from the most likely values is uncorrelated with those, which are
        efficient. So only that departure is simulated, and no error falls below the least possible.
        """
        influence = self.covariance / self.sigma / self.sigma[:, None] @ self._slopes
        departures = [
            self.best_step(counts, -self.reach, self.reach)[0]
            - influence @ (counts / self.expected - 1)
            for counts in self.draws(rng, _DRAWS_FOR_COVARIANCE)
        ]
        return self.covariance + np.cov(np.transpose(departures * self.sigma))

    def pvalue(self, z: float, statistic: str, rng: np.random.Generator, n_resamples: int) -> float:
        """Return the share of simulations that keep a Z this large when refitted by `statistic`."""
        low, high = np.maximum(self.low, -self.reach), np.minimum(self.high, self.reach)
        inside = (self.low < 0) & (self.high > 0)
        weighted = self._slopes * inside[:, None] / self.expected
        influence = np.linalg.pinv(weighted @ self._slopes.T * inside, hermitian=True) @ weighted

        def refitted(counts: FloatArray) -> float:
            if statistic == "ks":
                return self.best_step(counts, low, high)[1]
            step = influence @ (counts - self.expected) * np.sqrt(counts.sum())
            return largest_after(self.quadrants.gaps(counts, self.expected)[0], self._tables, step)

        draws = map(refitted, self.draws(rng, n_resamples))
        return simulated_pvalue(z - 10 * _TOLERANCE, draws, n_resamples)


def minimise_z(
    likelihood: Likelihood, quadrants: Quadrants, values: FloatArray, maxiter: int
) -> tuple[FloatArray, bool]:
    """Return the values that minimise Z with the total matched, and whether they converged."""
    counts, problem = likelihood.counts, likelihood.problem

    def cost(trial: FloatArray) -> float:
        expected = likelihood.expected(trial)
        if not np.isfinite(expected).all():
            return np.inf
        return quadrants.z(counts, expected) + TOTAL_PRICE * abs(
            quadrants.gaps(counts, expected)[1]
        )

    current, trust = cost(values), 1.0
    for _ in range(maxiter):
        linear = LinearModel(likelihood, quadrants, values)
        while True:
            reach = np.minimum(linear.reach, trust)
            low, high = np.maximum(linear.low, -reach), np.minimum(linear.high, reach)
            step, z, price = linear.best_step(counts, low, high)
            promised = current - z - price
            if promised < _TOLERANCE or trust < 1e-4:
                return values, True
            trial = np.clip(values + step * linear.sigma, problem.low, problem.high)
            trial = _match_total(likelihood, trial, linear.total_after(step))
            gain = current - cost(trial)
            if gain < 0.25 * promised:
                trust = np.abs(step).max() / 3
            elif gain > 0.7 * promised:
                trust *= 2
            if gain > 0:
                break
        values, current = trial, current - gain
    return values, False


def _match_total(likelihood: Likelihood, values: FloatArray, total: float) -> FloatArray:
    """Scale the fluxes to undo what a step did to the total beyond first order."""
    problem = likelihood.problem
    fluxes = np.flatnonzero(problem.roles == "flux")
    brighter = values.copy()
    brighter[fluxes] *= 1.01
    now = likelihood.expected(values).sum()
    rise = likelihood.expected(brighter).sum() - now
    if not rise > 0:
        return values
    return np.clip(values + (brighter - values) * (total - now) / rise, problem.low, problem.high)
