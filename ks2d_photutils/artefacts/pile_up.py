"""Bright sources whose cores are piled up or masked.

Each is taken out of the search: its core is masked, and the light around that is held fixed at its
own radial profile. So it makes no false rows, whatever the PSF, and has no say in the PSF's fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.optimize import isotonic_regression
from scipy.special import kl_div

from .._typing import BoolArray, FloatArray
from ..data.dataset import Dataset
from ..data.grid import rebin
from .flattened import DECISIVE, MISFIT, is_flattened
from .rings import SECTORS, Rings, Stamp
from .wings import fit_wings

_LEAST_PEAK, _LEAST_COUNTS = 25.0, 300.0  # in the brightest cell, and in the whole top
# Pile-up caps every source at about the same brightness, so a fainter peak than this is not capped.
_CAPPED, _MOST_TOPS = 0.3, 8
# Counts in a frame on 3 x 3 of a CCD's pixels. Real craters' rims record 0.06 to 0.1, and a narrow
# band holds a part of those. No pile-up is sought below this.
_LEAST_RATE = 0.02
_TOP = 0.5  # of its peak, the level that outlines a source's top
_WIDER, _ROUND = 1.15, 1.3  # least width of a top over the PSF's, and greatest axis ratio
# Pile-up takes about a third of this share of the light, where that has fallen to this share of
# its peak. The core is masked out to there.
_RIM = 0.05
_LEAST_MASK = 0.7  # FWHM; a smaller mask leaves enough of the core for an ordinary fit
_HALO = 5.0  # times a core's radius, out to which its light is held fixed
_LEAST_SIGMAS = 8.0  # of the wings around a mask
_OWN = 0.7  # of its radius; a neighbour may be fitted on the rim
_MOST_CELLS = 400  # a side, on which masks are surveyed


@dataclass(frozen=True, eq=False)
class Core:
    """A source at (x, y) with no usable data within `radius`, and its `light` in a `box`."""

    x: float
    y: float
    radius: float
    box: tuple[slice, slice]
    light: FloatArray

    def holds(self, x: FloatArray, y: FloatArray) -> BoolArray:
        """Mark the places that can only mean this source."""
        return np.hypot(x - self.x, y - self.y) < _OWN * self.radius


def piled_up(dataset: Dataset, psf_is_known: bool) -> list[tuple[float, float, float]]:
    """Return the centre of each crater or flattened core, and the radius to mask."""
    found: list[tuple[float, float, float]] = []
    readout, one_a_frame = dataset.observation._readout, 0.0
    if readout is not None:
        one_a_frame = readout.frames * (dataset.observation.pixel_size / (3 * readout.pixel)) ** 2
    for x, y, size, is_whole in _tops(dataset, one_a_frame):
        if any(np.hypot(x - a, y - b) < radius for a, b, radius in found):
            continue
        rings = Stamp(dataset, x, y, 10 * size).rings()
        if len(rings.radii) < 6:
            continue
        stamp = Stamp(dataset, x, y, 4 * size)
        if _is_crater(rings) or is_flattened(stamp, size, is_whole, psf_is_known, one_a_frame):
            excess = rings.levels - rings.levels[-3:].min()
            peak = int(excess.argmax())
            outer = peak + int(np.argmax(excess[peak:] < _RIM * excess[peak]))
            found.append((x, y, float(rings.radii[outer - 1 : outer + 1].mean())))
    return found


def _tops(dataset: Dataset, one_a_frame: float) -> Iterator[tuple[float, float, float, bool]]:
    """Yield the centre and radius of each of the brightest tops that may be piled up.

    Last comes whether it is whole and round, and not the rim of a hollow. `one_a_frame` is the
    counts in a pixel at a rate of 1, or 0 if the header does not tell; a top must then be too wide.
    """
    counts, cell = dataset.pixels.counts, 1
    if one_a_frame:
        cells = (
            ndimage.uniform_filter(counts, 3)
            if counts.max() > _LEAST_RATE * one_a_frame
            else 0 * counts[:1]
        )
        bright = cells > max(_LEAST_RATE * one_a_frame, _LEAST_PEAK / 9)
    else:
        while (cells := rebin(counts, cell)).max() < _LEAST_PEAK:
            cell *= 2
            if cell > max(dataset.psf.fwhm_range[1], 2):
                return
        bright = cells > _CAPPED * cells.max()
    rows, columns = np.nonzero(bright)
    order = np.argsort(-cells[rows, columns], kind="stable")
    rows, columns, cells = rows[order], columns[order], counts if one_a_frame else cells
    for _ in range(_MOST_TOPS):
        if not len(rows):
            return
        j, i = rows[0], columns[0]
        fwhm = dataset.psf.fwhm(np.array(cell * i), np.array(cell * j))[0] / cell
        y, x, total = _top(cells, j, i, int(12 * fwhm) + 4)
        size = np.sqrt(len(x) / np.pi)
        apart = np.hypot(columns - x.mean(), rows - y.mean())
        apart[0] = 0
        rows, columns = rows[apart > 2 * size + 1], columns[apart > 2 * size + 1]
        # The cells and their smoothing add about two cells to a width.
        is_wide = total > _LEAST_COUNTS and 2 * size > np.hypot(_WIDER * fwhm, 1.6)
        if is_wide or (one_a_frame and total):
            x0, y0 = (cell * (v.mean() + 0.5) - 0.5 for v in (x, y))
            stamp = Stamp(dataset, x0, y0, cell * max(size, 1.5))
            if _axis_ratio(stamp, x, y) < _ROUND or size < 2:
                yield stamp.x, stamp.y, stamp.reach, True
            if (hollow := _hollow_near(stamp)) is not None:
                yield *hollow, False


def _top(cells: FloatArray, j: int, i: int, reach: int) -> tuple[FloatArray, FloatArray, float]:
    """Return the rows, columns and counts of what is about as bright as a cell, or enclosed."""
    bottom, left = max(j - reach, 0), max(i - reach, 0)
    near = cells[bottom : j + reach + 1, left : i + reach + 1]
    smooth, seed = ndimage.gaussian_filter(near, 0.6), (j - bottom, i - left)
    floor = np.median(smooth[::3, ::3])
    if smooth[seed] < 4 * floor:
        return np.array([j]), np.array([i]), 0.0
    labels = ndimage.label(smooth >= floor + _TOP * (smooth[seed] - floor))[0]
    box = ndimage.find_objects((labels == labels[seed]).view(np.uint8))[0]
    top = ndimage.binary_fill_holes(labels[box] == labels[seed])
    y, x = np.nonzero(top)
    return y + bottom + box[0].start, x + left + box[1].start, float(near[box][top].sum())


def _hollow_near(stamp: Stamp) -> tuple[float, float, float] | None:
    """Return the centre and radius of the ring that best encloses a dark place, if one does."""
    wide = Stamp(stamp.dataset, stamp.x, stamp.y, 5 * stamp.reach)
    area = ndimage.gaussian_filter(wide.exposure, stamp.reach / 6)
    level = ndimage.gaussian_filter(wide.counts, stamp.reach / 6) / np.where(area > 0, area, np.nan)
    corner = wide.box[1].start + 1j * wide.box[0].start
    steps, radii = np.linspace(-1.6, 1.6, 21), stamp.reach * np.array([0.6, 0.9, 1.3, 1.8])
    centres = stamp.x + 1j * stamp.y + stamp.reach * (steps + 1j * steps[:, None]).ravel()

    def at(places: np.ndarray) -> FloatArray:
        places = places - corner
        return ndimage.map_coordinates(level, [places.imag, places.real], order=1, cval=np.nan)

    rims = at(centres + radii[:, None] * np.exp(2j * np.pi * np.arange(12) / 12)[:, None, None])
    depths = np.nan_to_num(np.sort(np.nan_to_num(rims), axis=0)[3] - at(centres))
    best = int(depths.max(axis=1).argmax())
    if depths.max() < 0.2 * np.nanmax(level):
        return None
    centre = np.average(centres, weights=np.maximum(depths[best] - depths.max() / 2, 0))
    return centre.real, centre.imag, radii[best]


def _axis_ratio(stamp: Stamp, x: FloatArray, y: FloatArray) -> float:
    """Return that of some cells, with the PSF's elongation undone if that makes it less."""
    _, e1, e2 = stamp.dataset.psf.at(np.array([stamp.x]), np.array([stamp.y]))[:, 0]
    z = x - x.mean() + 1j * (y - y.mean())
    undone = np.sqrt(1 + e1**2 + e2**2) * z - (e1 + 1j * e2) * z.conj()
    stretch = min(abs((each**2).sum()) / (abs(each @ each.conj()) or 1) for each in (z, undone))
    return float(np.sqrt((1 + stretch) / max(1 - stretch, 1e-9)))


def _is_crater(rings: Rings) -> bool:
    """Say whether the middle is darker than any shell on the sky could leave it.

    No part of a shell is nearer to a point at twice its radius than to its centre. So whatever the
    PSF, the centre is the brighter of the two.
    """
    levels = rings.levels
    rim = rings.radii[np.argmax(levels - 2 * np.sqrt(rings.counts) / rings.areas)]
    middle = rings.radii < 0.45 * rim
    if not middle.any():
        return False
    outside, floor = np.interp(2 * rim, rings.radii, levels), levels[-3:].min()
    due = (floor + 0.7 * (outside - floor)) * np.cumsum(rings.areas[middle])
    seen = np.cumsum(rings.counts[middle])
    return bool(outside > 2 * floor and ((seen < due) & (2 * kl_div(seen, due) > DECISIVE)).any())


def masked_cores(dataset: Dataset) -> list[tuple[float, float, float]]:
    """Return the centre and depth of each point source whose wings stand out around a mask."""
    found: list[tuple[float, float, float]] = []
    for x, y, depth in _holes(dataset):
        if any(np.hypot(x - a, y - b) < radius + 1 for a, b, radius in found):
            continue
        stamp = Stamp(dataset, x, y, 2 * depth + 3 * dataset.psf.fwhm(np.array(x), np.array(y))[0])
        if not _has_bright_rim(stamp, depth):
            continue
        rings = stamp.rings()
        fit = fit_wings(stamp, rings.used, 0.0, free_wings=True)
        seen, due = rings.counts, np.zeros(stamp.radii.shape)
        due[rings.used] = fit.expected
        flat = 2 * kl_div(seen, rings.areas * seen.sum() / rings.areas.sum()).sum()
        misfit = 2 * kl_div(seen, rings.sums(due)).sum() - len(seen) - 3 * np.sqrt(2 * len(seen))
        moved = Stamp(dataset, x + fit.values[1], y + fit.values[2], depth + 2)
        if flat - len(seen) > _LEAST_SIGMAS**2 and misfit < MISFIT**2 * flat:
            depth = moved.radii[moved.exposure > 0].min(initial=depth)
            if depth > _LEAST_MASK * stamp.fwhm:
                found.append((moved.x, moved.y, float(depth)))
    return found


def _holes(dataset: Dataset) -> list[tuple[float, float, float]]:
    """Return the centre and radius of each disc that fills a compact part of the mask."""
    mask, narrowest = dataset.observation.mask, dataset.psf.fwhm_range[0]
    if mask is None:
        return []
    cell = -(-max(mask.shape) // _MOST_CELLS)
    hidden = rebin(mask, cell) > 0.5 * cell**2
    depths = ndimage.distance_transform_edt(np.pad(hidden, 1))[1:-1, 1:-1]
    deepest = (depths == ndimage.maximum_filter(depths, 3)) & hidden
    y, x = np.nonzero(deepest & (cell * depths > _LEAST_MASK * narrowest))
    depth, turns = depths[y, x], np.exp(2j * np.pi * np.arange(16) / 16)
    around = (x + 1j * y)[:, None] + (1.5 * depth[:, None] + 1) * turns
    beyond = ndimage.map_coordinates(hidden, [around.imag, around.real], order=0, cval=True)
    rows = np.flatnonzero(beyond.mean(axis=1) < 0.4)
    return [
        (cell * (x[k] + 0.5) - 0.5, cell * (y[k] + 0.5) - 0.5, cell * depth[k])
        for k in rows[np.argsort(-depth[rows], kind="stable")]
    ]


def _has_bright_rim(stamp: Stamp, depth: float) -> bool:
    """Say whether the counts fall away from a hole, on most sides of it."""
    middle = (depth + stamp.reach) / 2
    parts = stamp.radii < depth + (middle - depth) / 2, stamp.radii > middle
    (inner, inner_area), (outer, outer_area) = (
        [
            np.bincount(stamp.sectors[part], each[part], SECTORS)
            for each in (stamp.counts, stamp.exposure)
        ]
        for part in parts
    )
    seen = (inner_area > 0) & (outer_area > 0)
    due = ((inner + outer) * inner_area)[seen] / (inner_area + outer_area)[seen]
    sigmas = (inner[seen] - due) / np.sqrt(due + 1)
    return bool(seen.sum() > SECTORS / 2 and np.quantile(sigmas, 0.3) > 1.0)


def core_at(dataset: Dataset, x: float, y: float, radius: float) -> Core:
    """Return a masked core with the light around it, which falls outwards to nothing."""
    stamp = Stamp(dataset, x, y, _HALO * radius)
    rings = stamp.rings()
    known = dataset.pixels.known
    others = rings.sums(known[stamp.box]) if len(known) else 0.0
    levels = (rings.counts - others) / rings.areas
    levels = isotonic_regression(levels, weights=rings.areas, increasing=False).x
    light = np.interp(stamp.radii, rings.radii, levels - levels[-1]) * stamp.exposure
    return Core(x, y, radius, stamp.box, light)
