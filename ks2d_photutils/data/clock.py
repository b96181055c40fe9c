"""When photons could have arrived, and their times on a clock that stops in the gaps."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._typing import FloatArray
from .observation import Observation

_NEIGHBOURS = 20  # waits between photons on each side of a gap, which show the rate there
# A gap is this many mean waits long, beyond the log of the number of photons. Chance seldom gives
# one, and one that it gives is too short to matter.
_GAP = 12.0
_STRAY = 1e-3  # share of the photons that may lie outside the stated intervals


def has_times(observation: Observation) -> bool:
    """Say whether an observation's photons have times that differ."""
    times = observation.times
    return times is not None and len(np.unique(times[np.isfinite(times)][:1000])) > 2


def is_scan(observation: Observation) -> bool:
    """Say whether sources moved through the field of view, so that their exposure changed."""
    return bool(observation.meta.get("scanning"))


def live_intervals(observation: Observation) -> FloatArray:
    """Return the (n, 2) good time intervals, less the stretches in which the whole field is dark.

    Files that were filtered in time often keep their old intervals, or have none.
    """
    assert observation.times is not None
    return lit_intervals(observation.times, observation.good_times)


def lit_intervals(times: FloatArray, stated: FloatArray | None) -> FloatArray:
    """Return the `live_intervals` of some photons' times, given any that are `stated`."""
    times = np.sort(times[np.isfinite(times)])
    if stated is None or np.mean(np.searchsorted(stated.ravel(), times) % 2 == 0) > _STRAY:
        wait = np.median(np.diff(np.unique(times)))
        stated = np.array([[times[0] - wait, times[-1] + wait]])
    # Photons of one frame share a time, so the waits are between frames.
    elapsed = np.unique([0.0, *np.unique(live_time(times, stated)), np.diff(stated).sum()])
    gaps = _gaps(elapsed)
    lengths = np.diff(stated).ravel()
    starts = np.cumsum(lengths) - lengths
    within = np.searchsorted(starts, gaps, "right") - 1
    gaps = stated[within, 0] + gaps - starts[within]
    edges = np.unique(np.concatenate([stated.ravel(), gaps.ravel()]))
    middles = (edges[1:] + edges[:-1]) / 2
    good, lost = (np.searchsorted(each.ravel(), middles) % 2 == 1 for each in (stated, gaps))
    return np.column_stack([edges[:-1], edges[1:]])[good & ~lost]


def _gaps(times: FloatArray) -> FloatArray:
    """Return the (n, 2) waits between some times that are too long for the rate on both sides."""
    waits = np.diff(times)
    # Chips are read a moment apart, so that most waits may be far shorter than a frame.
    long = np.flatnonzero(waits > (np.quantile(waits, [0.5, 0.95]) * [_GAP, _GAP / 4]).max())
    if len(waits) <= 2 * _NEIGHBOURS or not len(long):
        return np.empty((0, 2))
    windows = sliding_window_view(np.pad(waits, _NEIGHBOURS, "reflect"), _NEIGHBOURS)
    sides = windows[[long, long + _NEIGHBOURS + 1]]
    # Another gap may lie among the neighbours.
    usual = np.minimum(sides, 8 * np.median(sides, -1, keepdims=True)).mean(axis=-1).max(axis=0)
    first, last = times[long] + usual / 2 * (long > 0), times[long + 1]
    last = last - usual / 2 * (long < len(waits) - 1)
    return np.column_stack([first, last])[waits[long] > (_GAP + np.log(len(waits))) * usual]


def live_time(times: FloatArray, intervals: FloatArray) -> FloatArray:
    """Return the seconds within some intervals that have passed by each time."""
    lengths = np.diff(intervals).ravel()
    ends = np.cumsum(lengths)
    return np.interp(times, intervals.ravel(), np.column_stack([ends - lengths, ends]).ravel())


def equal_slices(intervals: Sequence[FloatArray], n: int) -> FloatArray:
    """Return the n + 1 times that cut several files' intervals into slices of equal exposure."""
    knots = np.unique(np.concatenate([each.ravel() for each in intervals]))
    passed = np.sum([live_time(knots, each) for each in intervals], axis=0)
    return np.interp(np.linspace(0, passed[-1], n + 1), passed, knots)


def clock_offsets(observations: Sequence[Observation]) -> FloatArray:
    """Return the seconds to add to each observation's times to put them on one clock."""
    zeros = np.array([each.meta.get("mjdref", np.nan) for each in observations], float)
    known = zeros[np.isfinite(zeros)]
    return np.nan_to_num(86400 * (zeros - known[0])) if len(known) else np.zeros(len(zeros))
