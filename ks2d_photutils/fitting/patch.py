"""The cells around a few neighbouring sources, on which those are fitted apart from the rest."""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import inner_kernel, kernel
from ..data.grid import FIT_SAMPLING, level_for
from ..model.frames import Field, between, mapped, unmapped, zoom
from ..model.light import (
    BACKGROUND,
    CELL_X,
    CELL_Y,
    EXPOSURE,
    FIT_LEVEL,
    FWHM,
    KNOWN,
    OWN_FWHM,
    RADIUS,
    optics_of,
)
from ..model.sources import X, Y, exchanged, reach
from ..model.window import NEGLIGIBLE, Window, centre, cut, illuminate

_RIGID = 1e12  # the stiffness of a background that is exact
_SKY_RADIUS = 2.5  # FWHM; takes in enough open sky to measure an uncertain background
_MOST_CELLS = 30.0  # along a wide source's radius, if two still span the PSF
_LEAST_SAMPLING = 2.0


class Patch(NamedTuple):
    """The exposed cells of every dataset, one dataset after another from `starts`.

    Every fit on one patch replaces the same members, so their deviances can be compared. A factor
    on each background is held near 1 as if by `stiffness` more background counts elsewhere.
    `edges` are the left, right, bottom and top of the data, and `sizes` the sides of the cells.
    `areas` are those of each dataset's pixels.
    """

    cells: FloatArray
    starts: IntArray
    levels: IntArray
    sizes: FloatArray
    stiffness: FloatArray
    edges: FloatArray
    areas: FloatArray


@kernel
def make_patch(
    field: Field, sources: FloatArray, members: IntArray, covered: FloatArray, margin: float
) -> Patch:
    """Gather the cells that tell of the `covered` sources, and at least `margin` FWHM around each.

    All of `sources` but the rows `members` are held, and light the cells.
    """
    n_datasets, others = len(field.frames), exchanged(sources, members, sources[:0])
    levels, starts = np.full(n_datasets, FIT_LEVEL), np.zeros(n_datasets + 1, np.int64)
    sizes, stiffness, edges = np.empty(n_datasets), np.empty(n_datasets), np.full(4, np.nan)
    cells, discs = np.empty((CELL_Y + 1, 0)), np.empty((len(covered), 3))
    areas = np.empty(n_datasets)
    for d in range(n_datasets):
        frame = field.frames[d]
        affine, background, unit = frame.to_pixels, frame.background, zoom(frame.to_pixels)
        x, y = mapped(affine, covered[0, X], covered[0, Y])
        i, j = (x + 0.5) / background.size - 0.5, (y + 0.5) / background.size - 0.5
        error = between(background.error, i, j)
        left, right, bottom, top, narrowest, widest = x, x, y, y, np.inf, 0.0
        for k in range(len(covered)):
            optics = optics_of(field, covered[k], levels)[d]
            least = max(margin, _SKY_RADIUS if error > 0.0 else 0.0) * optics[FWHM]
            radius = unit * max(optics[RADIUS], reach(covered[k]), least)
            x, y = mapped(affine, covered[k, X], covered[k, Y])
            discs[k, 0], discs[k, 1], discs[k, 2] = x, y, radius
            left, right = min(left, x - radius), max(right, x + radius)
            bottom, top = min(bottom, y - radius), max(top, y + radius)
            narrowest, widest = min(narrowest, unit * optics[OWN_FWHM]), max(widest, radius)
        sampling = min(max(_MOST_CELLS * narrowest / widest, _LEAST_SAMPLING), FIT_SAMPLING)
        levels[d] = level_for(frame.sizes, narrowest, sampling)
        window = cut(field, d, frame.sizes[levels[d]], (left, right, bottom, top))
        illuminate(field, window, others, NEGLIGIBLE)
        cells = _with_discs(cells, window, discs, affine)
        starts[d + 1], sizes[d], outside = cells.shape[1], window.size / unit, background.counts
        for p in range(starts[d], starts[d + 1]):
            outside -= cells[BACKGROUND, p]
        areas[d] = unit**-2
        stiffness[d] = 1 / (1 / min(max(outside, 1e-3), _RIGID) + error**2)
        height, width = frame.pixels.counts.shape
        for corner in range(4):
            x, y = unmapped(affine, corner % 2 * width - 0.5, corner // 2 * height - 0.5)
            edges[0], edges[1] = np.fmin(edges[0], x), np.fmax(edges[1], x)
            edges[2], edges[3] = np.fmin(edges[2], y), np.fmax(edges[3], y)
    return Patch(cells, starts, levels, sizes, stiffness, edges, areas)


@inner_kernel
def _with_discs(
    cells: FloatArray, window: Window, discs: FloatArray, affine: FloatArray
) -> FloatArray:
    """Append a window's exposed cells that lie in any of some discs of pixels."""
    images, (_, rows, columns) = window.images, window.images.shape
    wanted, size = np.zeros((rows, columns), np.bool_), cells.shape[1]
    x0, y0 = centre(window, 0.0, 0.0)
    for k in range(len(discs)):
        x, y = (discs[k, 0] - x0) / window.size, (discs[k, 1] - y0) / window.size
        radius = discs[k, 2] / window.size
        for j in range(max(int(y - radius), 0), min(int(y + radius) + 1, rows)):
            for i in range(max(int(x - radius), 0), min(int(x + radius) + 1, columns)):
                inside = (i - x) ** 2 + (j - y) ** 2 <= radius**2
                if inside and images[EXPOSURE, j, i] > 0.0 and not wanted[j, i]:
                    wanted[j, i] = True
                    size += 1
    longer, p = np.empty((len(cells), size)), cells.shape[1]
    for row in range(len(cells)):
        for earlier in range(p):
            longer[row, earlier] = cells[row, earlier]
    for j in range(rows):
        for i in range(columns):
            if wanted[j, i]:
                for row in range(KNOWN + 1):
                    longer[row, p] = images[row, j, i]
                x, y = x0 + i * window.size, y0 + j * window.size
                longer[CELL_X, p], longer[CELL_Y, p] = unmapped(affine, x, y)
                p += 1
    return longer
