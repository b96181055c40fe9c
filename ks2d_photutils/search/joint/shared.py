"""Photons that stand in several event lists, as where sky tiles overlap, and must count once."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from ..._typing import BoolArray, FloatArray
from ..._utils.notes import tell
from ...data.inputs import event_pixels, with_more_masked
from ...data.observation import Observation
from ...data.plane import inverted, transformed
from ...errors import InputError
from .layout import file_name

_LEAST_SHARED = 10  # photons; two cameras may give a few alike by chance
_WHOLLY = 0.9  # of the later file's photons in the overlap, that must be the earlier's too


def counted_once(
    observations: Sequence[Observation], maps: Sequence[FloatArray]
) -> list[Observation]:
    """Mask, in each file, the area in which it repeats an earlier one's photons."""
    files = list(observations)
    for a, b in combinations(range(len(files)), 2):
        shared = _repeated(files[a], files[b], maps[a], maps[b])
        if shared is None or shared.sum() < _LEAST_SHARED:
            continue
        events, both = files[b].events, f"{file_name(files, a)} and {file_name(files, b)}"
        assert events is not None
        area = _hull(events[shared], files[b].shape)
        inside = area.ravel()[event_pixels(events, files[b].shape)[1]]
        if shared[inside].mean() < _WHOLLY or inside.mean() > _WHOLLY:
            raise InputError(
                f"{shared.sum():,} of the same photons are in {both}, and each may count only "
                "once. Leave one file out, or filter them so that they share no time or energy."
            )
        tell(
            f"The same photons are in {both} where they overlap. That area, with {inside.sum():,} "
            "events, was masked in the second."
        )
        files[b] = with_more_masked(files[b], area)
    return files


def _repeated(
    first: Observation, second: Observation, to_first: FloatArray, to_second: FloatArray
) -> BoolArray | None:
    """Mark the second file's events that have the time, place and energy of one in the first."""
    if first.times is None or second.times is None or first.events is None or second.events is None:
        return None
    rows = np.flatnonzero(np.isin(second.times, first.times))
    if len(rows) < _LEAST_SHARED:
        return None
    own = np.isin(first.times, second.times[rows])
    places = transformed(to_first, transformed(inverted(to_second), second.events[rows]))
    has_energy = first.energies is not None and second.energies is not None

    def marks(each: Any, chosen: np.ndarray, at: FloatArray) -> FloatArray:
        energies = np.nan_to_num(each.energies[chosen]) if has_energy else np.zeros(len(at))
        return np.column_stack(
            [at, 1e6 * (each.times[chosen] - each.times[chosen].min()), 1e4 * energies]
        )

    # A flat map between two projections is good to a part of a pixel.
    gaps = KDTree(marks(first, own, first.events[own])).query(marks(second, rows, places))[0]
    shared = np.zeros(len(second.events), bool)
    shared[rows] = gaps < (0.5 if has_energy else 1e-3)
    # In a bright source, events of two cameras may agree by chance; but not a fair share of them.
    return shared if shared.sum() > 0.1 * len(rows) else None


def _hull(places: FloatArray, shape: tuple[int, ...]) -> BoolArray:
    """Mark the pixels within the convex hull of those that hold some places."""
    corners = np.floor(places + 0.5)[:, None] + 0.5 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    (y, x), inside = np.ogrid[: shape[0], : shape[1]], np.ones(shape, bool)
    for along_x, along_y, offset in ConvexHull(corners.reshape(-1, 2)).equations:
        inside &= along_x * x + along_y * y + offset < 0
    return inside
