"""The shift between two lists of positions, when it is not known which rows belong together.

Each source either has a counterpart, displaced by the shift and a Gaussian error, or lies among
unrelated ones. The most likely shift is the mean of the pairs' displacements, weighted by their
inverse variances and by the chance that each pair is real.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from .._typing import FloatArray, IntArray

# The shares of the sources that may have a counterpart, equally likely before looking.
_SHARES = np.array([0.02, 0.07, 0.2, 0.4, 0.6, 0.8, 0.93, 0.98])[:, None]
_MOST_STARTS, _MOST_PEAKS = 400, 12
_DENSITY_NEIGHBOURS = 12
_SCATTER_PRICE = 2.5  # in ln L: scatter beyond the errors is then invented for about 1% of lists
_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class Pairs:
    """Every source and counterpart that may be one object, and the step from one to the other."""

    source: IntArray
    counterpart: IntArray
    step: FloatArray
    covariance: FloatArray
    density: FloatArray
    n_sources: int

    def widened(self, covariance: FloatArray) -> "Pairs":
        """Return the pairs with a further error."""
        return replace(self, covariance=self.covariance + covariance)

    def chi2(self, shift: FloatArray) -> FloatArray:
        """Return each pair's squared distance after a shift, in units of its error."""
        (xx, xy), (_, yy) = self.covariance.transpose(1, 2, 0)
        dx, dy = (self.step - shift).T
        return (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / self._determinant()

    def evidence(self, shift: FloatArray) -> tuple[float, FloatArray]:
        """Return ln L over that of unrelated lists, and the chance that each pair is real."""
        real = np.exp(-self.chi2(shift) / 2) / (2 * np.pi * np.sqrt(self._determinant()))
        contrast = real / self.density
        each = 1 - _SHARES + _SHARES * np.bincount(self.source, contrast, self.n_sources)
        by_share = np.log(each).sum(axis=1)
        total = np.logaddexp.reduce(by_share)
        chance = contrast * (np.exp(by_share - total) @ (_SHARES / each))[self.source]
        return float(total - np.log(len(_SHARES))), chance

    def _determinant(self) -> FloatArray:
        return self.covariance[:, 0, 0] * self.covariance[:, 1, 1] - self.covariance[:, 0, 1] ** 2


@dataclass(frozen=True, eq=False)
class Shift:
    """A peak of the likelihood. `scatter` is an error that every pair needed beyond its own."""

    value: FloatArray
    covariance: FloatArray
    log_ratio: float
    scatter: float = 0.0
    probability: float = 1.0


def find_pairs(
    places: FloatArray,
    covariance: FloatArray,
    others: FloatArray,
    other_errors: FloatArray,
    reach: float,
) -> Pairs:
    """List the pairs that a shift of up to `reach` could bring together."""
    tree, sigmas = KDTree(others), np.sqrt(np.linalg.eigvalsh(covariance)[:, 1])
    radii = reach + _SIGMAS * np.hypot(sigmas, other_errors.max(initial=0.0))
    near = tree.query_ball_point(places, radii, return_sorted=True)
    source = np.repeat(np.arange(len(places)), [len(rows) for rows in near])
    counterpart = np.array([row for rows in near for row in rows], dtype=np.int64)
    density = np.ones(len(places))
    if len(source):
        farthest = tree.query(places, [min(_DENSITY_NEIGHBOURS, len(others))])[0][:, 0]
        around = np.maximum(1.001 * farthest, radii)
        density = tree.query_ball_point(places, around, return_length=True) / (np.pi * around**2)
    return Pairs(
        source,
        counterpart,
        others[counterpart] - places[source],
        covariance[source] + other_errors[counterpart, None, None] ** 2 * np.eye(2),
        density[source],
        len(places),
    )


def best_shift(pairs: Pairs, reach: float) -> Shift | None:
    """Return the likeliest shift within `reach`, if there is any pair to give one.

    Its `probability` weighs it against the other peaks, and against the lists being unrelated.
    """
    best = _highest_peak(pairs, reach)
    if best is None:
        return None
    price = _SCATTER_PRICE
    for scatter in reach / 2.0 ** np.arange(9, 2.9, -0.5):
        if scatter**2 < 0.3 * pairs.covariance[:, 0, 0].min():
            continue
        widened = pairs.widened(scatter**2 * np.eye(2))
        # A secure peak only broadens, whereas a doubtful one may give way to another.
        secure = best.probability > 0.999
        trial = _climb(widened, best.value) if secure else _highest_peak(widened, reach)
        if trial is not None and trial.log_ratio > best.log_ratio + price:
            best, price = replace(trial, scatter=float(scatter)), 0.0
    return best


def _highest_peak(pairs: Pairs, reach: float) -> Shift | None:
    within = np.flatnonzero(np.hypot(*pairs.step.T) <= reach)
    if not len(within):
        return None
    sharpest = within[np.argsort(pairs.covariance[within].trace(axis1=1, axis2=2), kind="stable")]
    starts = pairs.step[sharpest[:_MOST_STARTS]]
    heights = np.array([pairs.evidence(start)[0] for start in starts])
    peaks: list[Shift] = []
    for start in starts[np.argsort(-heights, kind="stable")[:_MOST_PEAKS]]:
        peak = _climb(pairs, start)
        if not any(_is_same(peak, other) for other in peaks):
            peaks.append(peak)
    # Laplace's approximation to each peak's share of a flat prior on the disc.
    masses = [
        peak.log_ratio + np.log(min(2 * np.sqrt(np.linalg.det(peak.covariance)) / reach**2, 1.0))
        for peak in peaks
    ]
    top = int(np.argmax(masses))
    share = np.exp(masses[top] - np.logaddexp.reduce([0.0, *masses]))
    return replace(peaks[top], probability=float(share))


def _is_same(first: Shift, second: Shift) -> bool:
    gap = first.value - second.value
    return bool(gap @ np.linalg.solve(first.covariance + second.covariance, gap) < 1)


def _climb(pairs: Pairs, shift: FloatArray) -> Shift:
    """Reach the nearest peak by expectation-maximisation, and take its curvature."""
    inverse = np.linalg.inv(pairs.covariance)
    for _ in range(100):
        chance = np.maximum(pairs.evidence(shift)[1], 1e-100)
        pulls = np.einsum("pab,pb->pa", inverse, pairs.step - shift)
        information = np.einsum("p,pab->ab", chance, inverse)
        move = np.linalg.solve(information, chance @ pulls)
        shift = shift + move
        if move @ information @ move < 1e-5:
            break
    # Doubt about which pairs are real takes information away (Louis 1982).
    by_source = np.array([np.bincount(pairs.source, chance * pull) for pull in pulls.T])
    observed = information - (pulls.T * chance) @ pulls + by_source @ by_source.T
    if np.linalg.eigvalsh(observed - 0.1 * information)[0] <= 0:
        observed = 0.1 * information
    return Shift(shift, np.linalg.inv(observed), pairs.evidence(shift)[0])
