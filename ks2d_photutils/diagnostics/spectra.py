"""The photons in a circle around a source, and how many of them are not its own, by channel.

The circle holds whole counts, as the Cash statistic needs. The neighbours' and the sky's part of
them is what the photons' weights leave over, so it assumes nothing of any spectrum.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from .._typing import FloatArray, IntArray
from ..fitting.free_fluxes import BlendFit
from ..model.light import CELL_X, CELL_Y
from ..model.sources import FLUX, SHARES, X, Y
from .photons import SourcePhotons

_MOST_ENCLOSED = 0.95  # of the light that was fitted; the rest adds more doubt than counts
_GROUP = 20  # photons around a source, over whose channels the background is taken as even


@dataclass(frozen=True, eq=False)
class Extraction:
    """A circle of `radius` on the plane, and the share of the source's counts in it, by dataset."""

    photons: SourcePhotons
    radius: float
    enclosed: FloatArray

    @property
    def inside(self) -> np.ndarray:
        """Which of the photons lie in the circle."""
        return np.hypot(*self.photons.offsets.T) <= self.radius


def extraction(blend: BlendFit, k: int, photons: SourcePhotons, scales: FloatArray) -> Extraction:
    """Choose the circle in which source `k` of a blend has the best signal-to-noise ratio."""
    fit, source = blend.fit, blend.fit.sources[k]
    dataset, unit = fit.patch.dataset, blend.slope(k, FLUX)
    radii = np.hypot(fit.patch.cells[CELL_X] - source[X], fit.patch.cells[CELL_Y] - source[Y])
    if not len(radii):
        return Extraction(photons, 0.0, np.zeros(len(scales)))
    order = np.argsort(radii)
    own = np.cumsum((source[FLUX] * source[SHARES:][dataset] * unit)[order])
    # The others' light counts twice: as noise, and through the error of its own estimate.
    merit = own**2 / (2 * np.cumsum(fit.expected[order]) - own) * (own <= _MOST_ENCLOSED * own[-1])
    radius = float(max(radii[order][merit.argmax()], 1.5 * fit.patch.sizes.max()))
    covered = np.clip((radius - radii) / fit.patch.sizes[dataset] + 0.5, 0, 1)
    enclosed = np.bincount(dataset, covered * unit, len(scales))
    return Extraction(photons, radius, enclosed / np.where(scales > 0, scales, np.inf))


def others_counts(channels: IntArray, left_over: FloatArray, n_channels: int) -> FloatArray:
    """Return the others' expected counts in each channel, from what each photon leaves over.

    Those sums are noisy, and may be negative. They are pooled until they are not, with their total
    kept.
    """
    if not len(channels):
        return np.zeros(n_channels)
    ranked, n_groups = np.sort(channels), max(len(channels) // _GROUP, 1)
    edges = np.unique([*ranked[np.arange(n_groups) * len(ranked) // n_groups], ranked[-1] + 1])
    sums = np.cumsum(np.histogram(channels, edges - 0.5, weights=left_over)[0])
    rising = np.clip(isotonic_regression(sums).x, 0.0, max(sums[-1], 0.0))
    rising[-1] = max(sums[-1], 0.0)
    return np.diff(np.interp(np.arange(n_channels + 1), edges, [0.0, *rising]))
