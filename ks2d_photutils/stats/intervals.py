"""Intervals, limits and a test of constancy for fitted fluxes, right down to no counts.

A fitted flux, with its neighbours and background free, scatters like one count of ``n`` photons on
a known background of ``b``, in units of what one photon adds to it. The flux and its variance fix
both numbers. Its posterior for a flat prior is then a gamma law that is cut off at zero (Kraft,
Burrows & Nousek 1991, ApJ 374, 344).
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, gammaincc, gammainccinv, gammaln, kl_div

from .._typing import FloatArray

ONE_SIGMA = 0.6827
_LEAST_SKY = 0.05  # photons; no fit can show a background to be less
_QUANTILES = (np.arange(32) + 0.5) / 32


class Estimate(NamedTuple):
    """Fitted values, which may be below zero, their variances, and what one photon adds to each."""

    unbounded: FloatArray
    variance: FloatArray
    photon: FloatArray

    @property
    def value(self) -> FloatArray:
        """The best values that are not negative."""
        return np.maximum(self.unbounded, 1e-6 * self.photon)

    @property
    def error(self) -> FloatArray:
        """Their standard errors. With no photon and no background, one photon's."""
        return np.sqrt(np.maximum(self.variance, self.photon**2))

    def as_counts(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the photons and the background that would give this, and the unit of both."""
        unit = np.fmin(
            self.photon, np.where(self.value > self.photon, self.variance / self.value, np.nan)
        )
        background = np.maximum(self.variance / unit**2 - self.value / unit, 0.0)
        counts = np.maximum(background + self.unbounded / unit, 0.0)
        # Far too few photons mean that the background is lower than it was thought.
        return counts, np.minimum(background, counts + 10 * np.sqrt(counts + 1)), unit

    def significance(self) -> FloatArray:
        """Return the chance that the background alone gives fewer photons."""
        counts, background, _ = self.as_counts()
        return np.where(self.unbounded > 0, gammaincc(counts + 1e-9, background + _LEAST_SKY), 0.0)

    def quantile(self, level: Any) -> FloatArray:
        """Return the value below which the posterior has some `level` of its weight."""
        counts, background, unit = self.as_counts()
        above = gammaincc(counts + 1, background) * (1 - level)
        return unit * np.maximum(gammainccinv(counts + 1, above) - background, 0.0)

    def interval(self) -> tuple[FloatArray, FloatArray]:
        """Return the central 68% interval, moved as far as it must be to hold the value."""
        counts, background, unit = self.as_counts()
        above, whole = (gammaincc(counts + 1, background + at) for at in (self.value / unit, 0.0))
        first = _first_level(1 - above / np.maximum(whole, 1e-300))
        low = np.where(self.unbounded > 0, self.quantile(first), 0.0 * unit)
        return np.minimum(low, self.value), self.quantile(first + ONE_SIGMA)


def _first_level(own: FloatArray) -> FloatArray:
    """Return where an interval starts that holds a value at its `own` level of the posterior."""
    return np.clip((1 - ONE_SIGMA) / 2, own - ONE_SIGMA, own).clip(0, 1 - ONE_SIGMA)


def hardness_interval(soft: Estimate, hard: Estimate) -> tuple[FloatArray, FloatArray]:
    """Return the ends of the 68% interval of (hard - soft) / (hard + soft)."""
    softs, hards = (each.quantile(_QUANTILES[:, None]).T for each in (soft, hard))
    ratios = np.sort(
        (1 - 2 / (1 + hards[:, None] / softs[..., None])).reshape(len(softs), len(_QUANTILES) ** 2)
    )
    value = (hard.value - soft.value) / (hard.value + soft.value)
    first = np.nan_to_num(_first_level(np.mean(ratios < value[:, None], axis=1)))
    ranks = np.rint((ratios.shape[1] - 1) * (first[:, None] + [0, ONE_SIGMA])).astype(int)
    low, high = np.take_along_axis(ratios, ranks, axis=1).T
    return np.minimum(low, value), np.maximum(high, value)


def steady_pvalue(groups: list[Estimate]) -> FloatArray:
    """Return the chance that a steady source gives such uneven rates, within each of some groups.

    A group has a row for each file, NaN where it misses a source. The statistic is the Poisson
    deviance, taken as a chi-square that is scaled to its mean and variance at so many counts.
    """
    statistic, mean, variance = np.zeros((3, groups[0].variance.shape[1]))
    for rates in groups:
        seen = np.isfinite(rates.unbounded + rates.variance)
        counts, background, unit = (np.where(seen, each, 1.0) for each in rates.as_counts())
        exposure, n_files = seen / unit, seen.sum(axis=0)
        rate = (seen * counts).sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-300)
        for _ in range(30):
            due = background + rate * exposure + 1e-9
            pull, information = (exposure * (counts / due - 1)).sum(0), (exposure**2 / due).sum(0)
            rate = np.maximum(rate + pull / np.maximum(information, 1e-300), rate / 10)
        means, moments = _deviance_moments()
        left = seen * (1 - 1 / np.maximum(n_files, 1))  # one rate was fitted
        statistic += (2 * seen * kl_div(counts, due)).sum(axis=0)
        mean += (left * np.interp(due, means, moments[0])).sum(axis=0)
        variance += (left * np.interp(due, means, moments[1])).sum(axis=0)
    scale = np.where(mean > 0, variance / np.maximum(2 * mean, 1e-300), np.nan)
    return np.maximum(chdtrc(mean / scale, statistic / scale), np.finfo(float).tiny)


@cache
def _deviance_moments() -> tuple[FloatArray, FloatArray]:
    """Return some Poisson means, and the mean and variance of one count's deviance at each."""
    means, counts = np.geomspace(1e-3, 300, 60), np.arange(500)[:, None]
    deviance = 2 * kl_div(counts, means)
    chance = np.exp(counts * np.log(means) - means - gammaln(counts + 1))
    mean = (chance * deviance).sum(axis=0)
    return means, np.array([mean, (chance * deviance**2).sum(axis=0) - mean**2])
