"""Choose a bin for an event list, and count its photons on a grid."""

import math
from typing import Any

import numpy as np

from ..data.inputs import event_pixels
from ..data.observation import Length, Observation
from ..errors import InputError
from .clumps import clump_fwhm
from .events import EventList
from .window import (
    Box,
    bin_width,
    binned_wcs,
    check_grid_size,
    positive_length,
    requested_box,
)

LARGEST_DEFAULT_SIDE = 2048
# In FWHM. The work of a search grows as its square.
_WIDEST_FIELD = 32_768
_SMALLEST_DEFAULT_SIDE = 16
_SIDE_WITHOUT_SOURCES = 512


def bin_events(
    events: EventList, center: Any, size: Any, bin: Length | None, fwhm: Length | None
) -> Observation:
    """Count the photons in a window."""
    asked = requested_box(center, size, events.span, events.wcs)
    box = events.span if asked is None else asked.overlap(events.limits) or asked
    hint = None if fwhm is None else positive_length(fwhm, "FWHM", events.wcs)
    _check_field(box, hint)
    if bin is not None:
        width = bin_width(bin, events.wcs, whole=events.step > 0)
    else:
        width = _default_width(events, box, hint)
    check_grid_size(box.sides, width)

    # Bin edges follow the edges of the file's pixels, so that all bins are equally full.
    edge = events.span.low % 1 if events.step else np.full(2, 0.5)
    if asked is None:
        low = edge + width * np.floor((box.low - edge) / width)
        sides = box.high - low
    else:
        snap = min(width, 1.0)
        low, sides = edge + snap * np.ceil((box.low - edge) / snap - 0.5), box.sides
    columns, rows = (max(math.ceil(side / width - 1e-9), 1) for side in sides)

    origin = low + width / 2
    positions = (events.positions - origin) / width
    inside, pixels = event_pixels(positions, (rows, columns))
    counts = np.bincount(pixels, minlength=rows * columns).reshape(rows, columns)
    return Observation(
        counts.astype(np.float64),
        wcs=binned_wcs(events.wcs, origin, width),
        events=positions[inside],
        event_step=events.step,
        pixel_size=width,
        origin=(float(origin[0]), float(origin[1])),
        physical=(1.0, 0.0, 1.0, 0.0) if events.has_pixels else None,
        energies=None if events.energies is None else events.energies[inside],
        times=None if events.times is None else events.times[inside],
        good_times=None if events.good is None else events.good.of(events.rows[inside]),
        event_rows=events.rows[inside],
    )


def _check_field(box: Box, fwhm: float | None) -> None:
    """Refuse a window so wide that a source would be a speck in a bin of any grid that fits."""
    if fwhm and box.sides.max() > _WIDEST_FIELD * fwhm:
        raise InputError(
            f"The window is {box.sides.max():,.0f} pixels wide and the sources {fwhm:.2g}, which "
            f"is past the limit of {_WIDEST_FIELD:,} FWHM. Search it in parts, with --center and "
            f"--size {math.floor(_WIDEST_FIELD * fwhm)} or less."
        )


def _default_width(events: EventList, box: Box, fwhm: float | None) -> float:
    """Return about a quarter of the FWHM, within the limits on the grid's side."""
    side = float(box.sides.max())
    if side < 1e-3:  # all photons at one point: nothing sets a scale
        return 1.0
    finest = max(side / LARGEST_DEFAULT_SIDE, events.step)
    if fwhm is None:
        inside = ((events.positions >= box.low) & (events.positions <= box.high)).all(axis=1)
        fwhm = clump_fwhm(events.positions[inside], events.step, finest)
        _check_field(box, fwhm and max(fwhm, 1.0))  # a hot pixel sets no scale
    wanted = side / _SIDE_WITHOUT_SOURCES if fwhm is None else fwhm / 4
    wanted = min(wanted, side / _SMALLEST_DEFAULT_SIDE)
    if finest > 1 or events.step or wanted >= 0.75:
        return float(max(round(wanted), math.ceil(finest), 1))
    return 2.0 ** max(math.floor(math.log2(wanted * 4 / 3)), math.ceil(math.log2(finest)))
