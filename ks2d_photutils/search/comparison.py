"""The one rule of the search: of several accounts of a patch, the cheapest stands.

An account's *total* is the cost of its best fit, plus a threshold for each source and a penalty for
each fitted shape or spectrum. The cost already allows for the PSF's error; see `fitting.cost`.
"""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray
from ..fitting.cost import WIDEST
from ..fitting.likelihood import LEAST_EXPOSED, Fit, fit_sources
from ..fitting.patch import Patch
from ..model.field import NOISE_AREA, backgrounds_under
from ..model.light import CELL_X, CELL_Y, EXPOSURE
from ..model.sources import ELLIPTICAL, FLUX, LOG_WIDTH, SHAPE, SHARE_PENALTY, X, Y, sizes
from .thresholds import FAR, SPLIT, Thresholds

#: Beyond a split's threshold, for a free width and then for a free ellipticity. A pair is the
#: likelier cause of either; these are the least at which the standard scenes keep their pairs.
WIDTH_PENALTY, ELLIPSE_PENALTY = 4.0, 12.0
_DIFFUSE_WIDTH = 4.0  # times the PSF's: the finest structure that the background follows
_OUTSHINING = 3.0  # times the background, at the peak of a source too bright to be left to it


def shape_penalties(needs: FloatArray, sources: FloatArray) -> FloatArray:
    """Return what each source's fitted shape and its own shares must gain, given its thresholds."""
    width = np.minimum(needs[..., SPLIT], needs[..., FAR]) + WIDTH_PENALTY
    shapes = sources[:, SHAPE]
    return (
        sources[:, SHARE_PENALTY] + width * (shapes > 0) + ELLIPSE_PENALTY * (shapes == ELLIPTICAL)
    )


class Account(NamedTuple):
    """A fit and its total."""

    total: float
    fit: Fit


class Comparison:
    """Accounts of one patch, among `others` that are held. `needs` are its place's thresholds.

    `best` is the cheapest so far, or else the first. A source may be `diffuse`:
    as wide and faint as the background's structure.
    """

    best: Account

    def __init__(
        self,
        thresholds: Thresholds,
        needs: FloatArray,
        patch: Patch,
        others: FloatArray,
        *,
        diffuse: bool = False,
    ) -> None:
        self.field, self.needs, self.patch = thresholds.field, needs, patch
        self._thresholds, self._others, self._diffuse = thresholds, others, diffuse

    def consider(self, start: FloatArray) -> Fit:
        """Fit some sources, and keep them if they are the cheapest."""
        fit = fit_sources(self.field, self.patch, start)
        first = not hasattr(self, "best")
        if first or fit.cost < self.best.total:
            total = fit.cost + self.penalty(fit.sources)
            if first or total < self.best.total:
                total = total if self.stand_in(fit) is None else np.inf
                self.best = Account(total, fit) if first or total < np.inf else self.best
        return fit

    def penalty(self, sources: FloatArray) -> float:
        """Return the sum of some sources' thresholds and penalties."""
        kinds = self._thresholds.kinds(sources, np.concatenate([sources, self._others]))
        return float((kinds @ self.needs + shape_penalties(self.needs, sources)).sum())

    def stand_in(self, fit: Fit) -> int | None:
        """Return a source that only stands in for the background, and so is not allowed.

        Such is one whose core holds no data, and one so wide and faint that a fitted background can
        follow it. Left in, it would hide the background's structure from that fit.
        """
        cells = self.patch.cells
        is_fitted = not (self._diffuse or len(self.field.frames[0].pixels.template))
        for k, size in enumerate(sizes(fit.sources).tolist()):
            source = fit.sources[k]
            if fit.jacobian[fit.first[k]].sum() < 0.7:  # or else its core is on data
                squares = (cells[CELL_X] - source[X]) ** 2 + (cells[CELL_Y] - source[Y]) ** 2
                areas = np.array([frame.unit**-2 for frame in self.field.frames])
                core = np.exp(-4 * np.log(2) * squares / size**2) * 2 / (NOISE_AREA * size**2)
                if core @ (cells[EXPOSURE] * areas[self.patch.dataset]) < LEAST_EXPOSED:
                    return k
            if is_fitted and source[LOG_WIDTH] > np.log(_DIFFUSE_WIDTH):
                peak = 2 * source[FLUX] / (NOISE_AREA * size**2)
                sky = backgrounds_under(self.field, source[None])[0]
                if peak < _OUTSHINING * sky or source[LOG_WIDTH] > np.log(0.99 * WIDEST):
                    return k
        return None
