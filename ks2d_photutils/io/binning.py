"""Choose a bin for an event list, and count its photons on a grid."""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._typing import FloatArray
from ..field.inputs import event_pixels
from ..field.observation import Length, Observation
from .events import EventList
from .window import Box, bin_width, binned_wcs, check_grid_size, positive_length, requested_box

_LARGEST_DEFAULT_SIDE = 2048
_SMALLEST_DEFAULT_SIDE = 16
_SIDE_WITHOUT_SOURCES = 256
_MOST_PHOTONS = 200_000
_ENOUGH_PAIRS = 50_000
# For a Gaussian source, the contrast in `clustering_fwhm` peaks at this radius, in FWHM.
_PEAK_RADIUS = 0.79


def bin_events(
    events: EventList, center: Any, size: Any, bin: Length | None, fwhm: Length | None
) -> Observation:
    """Count the photons in a window."""
    asked = requested_box(center, size, events.span, events.wcs)
    box = events.span if asked is None else asked.overlap(events.limits) or asked
    if bin is not None:
        width = bin_width(bin, events.wcs, whole=events.step > 0)
    else:
        hint = None if fwhm is None else positive_length(fwhm, "FWHM", events.wcs)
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
    )


def _default_width(events: EventList, box: Box, fwhm: float | None) -> float:
    """Return about a quarter of the FWHM, within the limits on the grid's side."""
    side = float(box.sides.max())
    finest = max(side / _LARGEST_DEFAULT_SIDE, events.step)
    if fwhm is None:
        inside = ((events.positions >= box.low) & (events.positions <= box.high)).all(axis=1)
        fwhm = clustering_fwhm(events.positions[inside], events.step, finest, side / 4)
    wanted = side / _SIDE_WITHOUT_SOURCES if fwhm is None else fwhm / 4
    wanted = min(wanted, side / _SMALLEST_DEFAULT_SIDE)
    if side < 1e-3:  # all photons at one point: nothing sets a scale
        return 1.0
    if finest > 1 or events.step or wanted >= 0.75:
        return float(max(round(wanted), math.ceil(finest), 1))
    return 2.0 ** max(math.floor(math.log2(wanted * 4 / 3)), math.ceil(math.log2(finest)))


def clustering_fwhm(
    positions: FloatArray, step: float, smallest: float, largest: float
) -> float | None:
    """Estimate the FWHM of the most compact sources from the excess of close pairs of photons.

    The contrast at a radius r is the density of pairs closer than r, less that of pairs between r
    and 2r. It is 0 for any smooth background, and peaks near the width of a source. The first
    significant peak from `smallest` to `largest` is taken, or None where there is none.
    """
    rng = np.random.default_rng(0)
    sample = rng.choice(positions, min(len(positions), _MOST_PHOTONS), replace=False)
    sample = sample + step * rng.uniform(-0.5, 0.5, sample.shape)
    if len(sample) < 2:
        return None
    tree = KDTree(sample, balanced_tree=False)
    best, best_radius, radius = 0.0, None, smallest
    while radius <= largest:
        # Photons at the very same place tell of a repeated row, not of a width.
        same, near, far = tree.count_neighbors(tree, [0, radius, 2 * radius]) / 2
        inner, outer = near - same, far - near
        excess, scatter = inner - outer / 3, math.sqrt((inner + outer) / 3 + 1)
        contrast = excess / (radius * tree.n) ** 2
        if contrast < 0.8 * best:
            break
        if excess > 5 * scatter and contrast > best:
            best, best_radius = contrast, radius
        if inner > _ENOUGH_PAIRS:
            kept = int(tree.n * math.sqrt(_ENOUGH_PAIRS / inner / 2))
            tree = KDTree(sample[:kept], balanced_tree=False)
        radius *= math.sqrt(2)
    return None if best_radius is None else best_radius / _PEAK_RADIUS
