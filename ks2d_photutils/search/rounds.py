"""The default search: rounds of finding peaks, solving groups, and refitting the background."""

from dataclasses import dataclass

import numpy as np

from .._typing import BoolArray, FloatArray
from .._utils.threads import in_pieces
from ..fitting.background import with_fitted_background
from ..fitting.blends import OVERLAP, blended_with, chains, close_pairs
from ..fitting.shares import SharePenalties, with_best_shares
from ..model.field import FieldModel
from ..model.sources import FIXED, FLUX, HELD, ID, PENDING, SHAPE, STATUS, X, Y, reaches, sizes
from ..model.window import FARTHEST
from .candidates import SUSPICIOUS, Peaks, find_peaks
from .group import solve_group
from .thresholds import Thresholds

_MOST_ROUNDS, _MOST_BACKGROUNDS = 12, 3  # real fields settle within half of these
#: Times the PSF's width, at which extended sources are sought.
BROAD = 3.0
# Changes of background, in standard deviations of a source's flux: one that calls for a new look at
# a source, and one that calls for a new scan. They only save time.
_NOTICEABLE, _NEGLIGIBLE = 0.5, 0.15


@dataclass(frozen=True)
class Criteria:
    """The expected number of false sources that is `allowed`.

    With penalties on `shares`, a source may have others than the typical ones.
    """

    allowed: float
    shares: SharePenalties | None = None

    def thresholds(self, model: FieldModel, more: FloatArray | None = None) -> Thresholds:
        """Return the thresholds for a model's sources, and any `more` that are as good as found."""
        sources = model.sources if more is None else np.concatenate([model.sources, more])
        return Thresholds.of(model, self.allowed, sources)


def find_sources(model: FieldModel, criteria: Criteria, peaks: Peaks | None = None) -> FieldModel:
    """Review every source, and change the model until no change is worth its threshold.

    `peaks` are those of the model as it stands, if they are known.
    """
    model = model.with_sources(model.sources)
    model.sources[:, [HELD, STATUS]] = 0, PENDING
    if peaks is None:
        peaks = find_peaks(model, criteria.thresholds(model))
    model = solve_round(model, criteria, peaks[peaks.gains > peaks.promising])
    # Extended sources have their chance before the background can take them.
    broad = find_peaks(model, criteria.thresholds(model), BROAD)
    model = solve_round(model, criteria, broad[broad.gains > broad.certain])

    return reviewed(model, criteria, _MOST_BACKGROUNDS)


def reviewed(
    model: FieldModel, criteria: Criteria, n_backgrounds: int, *, every: bool = True
) -> FieldModel:
    """Add sources and review them until none changes; refit the background in the first rounds.

    The review starts with `every` source, or else with those that await it.
    """
    model, tried = model.with_sources(model.sources), Peaks(model.sources[:0], *np.zeros((3, 0)))
    if every:
        model.sources[:, [HELD, STATUS]] = 0, PENDING
    for number in range(1, _MOST_ROUNDS + 1):
        thresholds = criteria.thresholds(model)
        peaks = find_peaks(model, thresholds)
        if number <= n_backgrounds:
            # Faint sources must not pass for clumps, and so these count as if there were none.
            gains = peaks.gains * (1 + model.clump_variance(peaks.sources))
            suspected = peaks.sources[gains > SUSPICIOUS * peaks.certain]
            old, model = model, with_fitted_background(model, suspected=suspected)
            model.sources[_shift(old, model, model.sources) > _NOTICEABLE, STATUS] = PENDING
            moved = _shift(old, model, np.concatenate([peaks.sources, model.sources]), False)
            is_clumpy = any(each.clumps.any() for each in (*old.backgrounds, *model.backgrounds))
            if is_clumpy or moved.max(initial=0.0) > _NEGLIGIBLE:
                peaks = find_peaks(model, thresholds)
        peaks = peaks[peaks.gains > peaks.promising]
        peaks = peaks[~_is_repeat(peaks, tried)]
        tried += peaks
        earlier, model = model, solve_round(model, criteria, peaks)
        if np.array_equal(earlier.sources[:, [ID, SHAPE]], model.sources[:, [ID, SHAPE]]):
            break
    return model


def solve_round(model: FieldModel, criteria: Criteria, peaks: Peaks | None = None) -> FieldModel:
    """Solve, in parallel, each group that holds a candidate or a source that awaits review."""
    sources = model.sources
    rows, certain = sources, None
    if peaks is not None:
        rows = np.concatenate([sources, peaks.sources])
        certain = peaks.sources[peaks.gains > peaks.certain]
    waiting = (rows[:, STATUS] >= PENDING) | (np.arange(len(rows)) >= len(sources))
    if not waiting.any():
        return model
    labels = chains(rows, OVERLAP / 2 * reaches(rows))
    active = np.isin(labels, labels[waiting])
    order = np.flatnonzero(active)[np.argsort(labels[active], kind="stable")]
    starts = np.append(np.flatnonzero(np.diff(labels[order], prepend=-1)), len(order))
    thresholds, spans = criteria.thresholds(model, certain), reaches(rows)
    needs = thresholds.at(rows[order])

    def solve(g: int) -> FloatArray:
        own = order[starts[g] : starts[g + 1]]
        places, margin = rows[own, X : Y + 1], 3 * spans[own, None]
        low, high = (places - margin).min(axis=0), (places + margin).max(axis=0)
        apart = np.maximum(low - sources[:, X : Y + 1], sources[:, X : Y + 1] - high).max(axis=1)
        fixed = sources[
            (apart < FARTHEST * spans[: len(sources)]) & (labels[: len(sources)] != labels[own[0]])
        ]
        fixed[:, STATUS], n_own = FIXED, int(np.sum(own < len(sources)))
        return solve_group(thresholds, rows[own], needs[starts[g] : starts[g + 1]], n_own, fixed)

    pieces = in_pieces(
        lambda first, last: list(map(solve, range(first, last))), np.diff(starts), "Solving groups"
    )
    solved = [group for piece in pieces for group in piece]
    after = np.concatenate([sources[~active[: len(sources)]], *solved])
    model = model.with_sources(named(after, sources[:, ID].max(initial=0)))
    if criteria.shares is None:
        return model
    known = set(map(tuple, sources[:, [ID, SHAPE]].tolist()))
    new = np.array([tuple(row) not in known for row in model.sources[:, [ID, SHAPE]]], bool)
    return with_best_shares(model, criteria.shares, blended_with(model.sources, new))


def named(sources: FloatArray, last: float = 0.0) -> FloatArray:
    """Give new sources their ids, and put all in the order of these.

    They follow the `last` that was in use, so that a new source cannot pass for a dropped one.
    """
    new = sources[:, ID] == 0
    sources[new, ID] = sources[:, ID].max(initial=last) + 1 + np.arange(np.count_nonzero(new))
    return sources[np.argsort(sources[:, ID], kind="stable")]


def _shift(old: FieldModel, new: FieldModel, sources: FloatArray, lit: bool = True) -> FloatArray:
    """Return the change of background under each source, in standard deviations of its flux."""
    before, after = old.background_within(sources), new.background_within(sources)
    return np.abs(after - before) / np.sqrt(before + lit * sources[:, FLUX] + 1e-9)


def _is_repeat(peaks: Peaks, tried: Peaks) -> BoolArray:
    """Mark the peaks that had a fit already, and have not grown since."""
    rows = np.concatenate([tried.sources, peaks.sources])
    earlier, later = np.sort(close_pairs(rows, 0.15 * sizes(rows)), axis=0)
    across = (earlier < len(tried.gains)) & (later >= len(tried.gains))
    earlier, later = earlier[across], later[across] - len(tried.gains)
    repeated = np.zeros(len(peaks.gains), bool)
    repeated[later[peaks.gains[later] < 1.2 * tried.gains[earlier]]] = True
    return repeated
