"""A rectangle of one dataset, on cells of any level: its counts, maps and predicted light.

Nothing of a dataset's size is kept for the model. Windows are cut when and where they are needed,
as finely as the PSF there calls for.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import fast_kernel, inner_kernel, kernel
from ..psf.table import DENSITY, FALLOFF, REACH, WARP, read_plane
from .frames import Field, between, mapped
from .light import BACKGROUND, COUNTS, EXPOSURE, FIT_LEVEL, KNOWN, OTHER, SIZE, stretched, view_of
from .sources import E1, E2, FLUX, LOG_WIDTH, NO_ROWS, PSF_RADIUS, SHARES, X, Y, reach

#: Light is not drawn where it is under this share of the background, and of its noise.
NEGLIGIBLE = 2e-3
#: Times a source's reach: no PSF is tabulated further.
FARTHEST = 21.0
# Cells on a side, and times the negligible light: a tangent plane is then good to thrice that.
_BLOCK, _FAINT = 4, 30.0


class Window(NamedTuple):
    """Images in the order of the rows of a list of cells, with all light in OTHER.

    The first cell is `left` and `bottom` cells of `size` pixels from the dataset's corner.
    """

    images: FloatArray
    dataset: int
    size: float
    left: int
    bottom: int


@inner_kernel
def cell_span(low: float, high: float, size: float, side: int) -> tuple[int, int]:
    """Return the first and the end of the cells that cover some pixels along one side."""
    n_cells = math.ceil(side / size - 1e-9)
    first = int(min(max((low + 0.5) / size, 0.0), float(n_cells)))
    return first, int(min(max((high + 0.5) / size + 1.0, float(first)), float(n_cells)))


def centre(window: Window, i: Any, j: Any) -> tuple[Any, Any]:
    """Return the pixel position of the centre of a window's cell."""
    size = window.size
    return (window.left + i + 0.5) * size - 0.5, (window.bottom + j + 0.5) * size - 0.5


def cut(field: Field, d: int, size: float, box: Sequence[float]) -> Window:
    """Return the cells that cover a box of pixels (left, right, bottom, top), with no sources."""
    frame = field.frames[d]
    pixels, background, (height, width) = frame.pixels, frame.background, frame.shape
    left, right = cell_span(box[0], box[1], size, width)
    bottom, top = cell_span(box[2], box[3], size, height)
    images, grid = np.zeros((KNOWN + 1, top - bottom, right - left)), (float(size), left, bottom)
    if size < 1.0:
        _count_events(pixels.events, pixels.row_starts, *grid, images[COUNTS])
    else:
        _sum_pixels(pixels.counts, frame.shape, *grid, images[COUNTS])
    _sum_pixels(pixels.exposure, frame.shape, *grid, images[EXPOSURE])
    if len(pixels.template):
        _sum_pixels(pixels.template, frame.shape, *grid, images[BACKGROUND])
    if len(pixels.known):
        _sum_pixels(pixels.known, frame.shape, *grid, images[KNOWN])
        images[OTHER] = images[KNOWN]
    template = images[BACKGROUND if len(pixels.template) else EXPOSURE]
    if background.has_structure:
        zoomed = size / background.size
        _scale_template(template, background.factor, zoomed, left, bottom, images[BACKGROUND])
    else:
        np.multiply(template, background.factor, out=images[BACKGROUND])
    return Window(images, d, *grid)


@fast_kernel
def _scale_template(
    template: FloatArray,
    mesh: FloatArray,
    zoomed: float,
    left: int,
    bottom: int,
    background: FloatArray,
) -> None:
    rows, columns = template.shape
    first = max(min(int((left + 0.5) * zoomed - 0.5), mesh.shape[1] - 2), 0)
    nodes, parts = np.zeros(columns, np.int64), np.zeros(columns)
    for i in range(columns):
        column = (left + i + 0.5) * zoomed - 0.5 - first
        nodes[i] = max(min(int(column), mesh.shape[1] - 2 - first), 0)
        parts[i] = column - nodes[i]
    line = np.zeros(int(nodes[-1]) + 2 if columns else 0)
    for j in range(rows):
        row = (bottom + j + 0.5) * zoomed - 0.5
        for n in range(len(line)):
            # Beyond the last node a steep fall could pass through zero.
            node = min(first + n, mesh.shape[1] - 1)
            least = 0.3 * mesh[min(int(row + 0.5), len(mesh) - 1), node]
            line[n] = max(between(mesh, float(node), row), least)
        for i in range(columns):
            low, high = line[np.uint64(nodes[i])], line[np.uint64(nodes[i] + 1)]
            factor = max(low + parts[i] * (high - low), 0.3 * min(low, high))
            background[j, i] = template[j, i] * factor


@fast_kernel
def _sum_pixels(
    image: FloatArray, shape: tuple[int, int], cell: float, left: int, bottom: int, sums: FloatArray
) -> None:
    """Sum an image over each cell. One with no rows stands for 1 in every pixel."""
    rows, columns = sums.shape
    if cell < 1.0:
        parts = int(1 / cell + 0.5)
        for j in range(rows):
            for i in range(columns):
                sums[j, i] = cell * cell
            for i in range(columns if len(image) else 0):
                sums[j, i] *= image[(bottom + j) // parts, (left + i) // parts]
        return
    size = int(cell + 0.5)
    first = left * size
    span = min(columns * size, shape[1] - first)
    strip = np.zeros(columns * size)
    for j in range(rows):
        for y in range((bottom + j) * size, min((bottom + j + 1) * size, shape[0])):
            if len(image):
                line = image[y, first:]
                for x in range(span):
                    strip[x] += line[x]
            else:
                for x in range(span):
                    strip[x] += 1.0
        for part in range(size):
            for i in range(columns):
                sums[j, i] += strip[np.uint64(i * size + part)]
        for x in range(span):
            strip[x] = 0.0


@kernel
def _count_events(
    events: FloatArray,
    row_starts: IntArray,
    cell: float,
    left: int,
    bottom: int,
    counts: FloatArray,
) -> None:
    parts = int(1 / cell + 0.5)
    rows, columns = counts.shape
    for y in range(bottom // parts, -(-(bottom + rows) // parts)):
        low, high = row_starts[y], row_starts[y + 1]
        while low < high:
            middle = (low + high) // 2
            if (events[middle, 0] + 0.5) * parts < left:
                low = middle + 1
            else:
                high = middle
        for n in range(low, row_starts[y + 1]):
            i = int((events[n, 0] + 0.5) * parts) - left
            j = int((events[n, 1] + 0.5) * parts) - bottom
            if i >= columns:
                break
            if i >= 0 and 0 <= j < rows:
                counts[j, i] += 1.0


def illuminate(
    field: Field, window: Window, sources: FloatArray, negligible: float, skip: IntArray = NO_ROWS
) -> None:
    """Add the sources' light to a window, down to a `negligible` share of its background.

    The rows to `skip` are left out.
    """
    frame, (_, rows, columns) = field.frames[window.dataset], window.images.shape
    x, y = frame.unmapped(*centre(window, (columns - 1) / 2, (rows - 1) / 2))
    near = _near(sources, skip, x, y, window.size * math.hypot(rows, columns) / 2 / frame.unit)
    if len(near):
        sources = sources[near]
        view = view_of(frame, sources, FIT_LEVEL, window.size)
        fluxes = sources[:, FLUX] * sources[:, SHARES + window.dataset]
        _paint(
            window.images, window.size, window.left, window.bottom, sources, fluxes,
            float(negligible), frame.to_pixels, frame.to_plane, frame.pixels.exposure, frame.shape,
            *view,
        )  # fmt: skip


@kernel
def _near(sources: FloatArray, skip: IntArray, x: float, y: float, radius: float) -> IntArray:
    """Return the rows, but those to `skip`, whose light may reach within a radius of a place."""
    rows, size = np.zeros(len(sources), np.int64), 0
    for k in range(len(sources)):
        apart = max(abs(sources[k, X] - x), abs(sources[k, Y] - y)) - radius
        # A quick bound, for a stretch of 16 and a shear of 3, spares most of the exponentials.
        bound = FARTHEST * (sources[k, PSF_RADIUS] * (45.0 if sources[k, LOG_WIDTH] else 3.0))
        if sources[k, FLUX] > 0.0 and apart < bound and apart <= FARTHEST * reach(sources[k]):
            rows[size] = k
            size += 1
            for n in range(len(skip)):
                if skip[n] == k:
                    size -= 1
                    break
    return rows[:size]


@fast_kernel
def _paint(
    images: FloatArray,
    cell: float,
    first_column: int,
    first_row: int,
    sources: FloatArray,
    fluxes: FloatArray,
    negligible: float,
    to_pixels: FloatArray,
    to_plane: FloatArray,
    exposure: FloatArray,
    shape: tuple[int, int],
    optics: FloatArray,
    rows: IntArray,
    planes: np.ndarray,
    columns: FloatArray,
) -> None:
    """Add each source's light to a window's `images`, drawn on cells of its optics' size."""
    (_, height, width), least = images.shape, 1e300
    for j in range(0, height, 4):
        for i in range(0, width, 4):
            if images[EXPOSURE, j, i] > 0.0:
                least = min(least, images[BACKGROUND, j, i] / images[EXPOSURE, j, i])
    # The least of the background and of its noise, for each pixel of unit exposure.
    least = max(negligible * min(least, np.sqrt(least)) if least < 1e300 else 0.0, 1e-60)
    for k in range(len(sources)):
        source, plane, own, size = sources[k], planes[rows[k]], columns[rows[k]], optics[k, SIZE]
        form = source[LOG_WIDTH], source[E1], source[E2]
        ux, uy, vx, vy, norm = stretched(optics[k], own[DENSITY], *form)
        amplitude, limit, warp = norm * fluxes[k], own[REACH], own[WARP]
        decade = FALLOFF + 1 + np.log10(max(amplitude, 1e-30) / least)
        if decade < len(own) - 1:
            limit = own[max(int(decade), FALLOFF)]
        # From offsets on the sources' plane to offsets in pixels.
        xx, xy, yx, yy = to_plane[0, 0], to_plane[0, 1], to_plane[1, 0], to_plane[1, 1]
        ux, uy, vx, vy = ux * xx + uy * yx, ux * xy + uy * yy, vx * xx + vy * yx, vx * xy + vy * yy
        x0, y0 = mapped(to_pixels, source[X], source[Y])
        span, parts = limit / abs(ux * vy - uy * vx), int(cell / size + 0.5)
        half_x, half_y = span * np.sqrt(uy * uy + vy * vy), span * np.sqrt(ux * ux + vx * vx)
        left, right = cell_span(x0 - half_x, x0 + half_x, size, shape[1])
        bottom, top = cell_span(y0 - half_y, y0 + half_y, size, shape[0])
        left, right = max(left, first_column * parts), min(right, (first_column + width) * parts)
        bottom, top = max(bottom, first_row * parts), min(top, (first_row + height) * parts)
        if left >= right or bottom >= top:
            continue
        fine, fine_left, fine_bottom = images[EXPOSURE], first_column, first_row
        if parts > 1:
            fine, fine_left, fine_bottom = np.zeros((top - bottom, right - left)), left, bottom
            _sum_pixels(exposure, shape, size, left, bottom, fine)
        for j0 in range(bottom, top, _BLOCK):
            for i0 in range(left, right, _BLOCK):
                dx, dy = (i0 + _BLOCK / 2) * size - 0.5 - x0, (j0 + _BLOCK / 2) * size - 0.5 - y0
                u0, v0 = ux * dx + uy * dy, vx * dx + vy * dy
                middle = by_u = by_v = 0.0
                if u0 * u0 + v0 * v0 < limit * limit:
                    middle, by_u, by_v = read_plane(plane, warp, u0, v0)
                by_i, by_j = size * (ux * by_u + vx * by_v), size * (uy * by_u + vy * by_v)
                # Most of the work is faint wings, for which a tangent plane serves a whole block.
                flat = _BLOCK * (abs(by_i) + abs(by_j)) < middle < _FAINT * least / amplitude
                for j in range(j0, min(j0 + _BLOCK, top)):
                    row, down = np.uint64(j // parts - first_row), j - j0 - (_BLOCK - 1) / 2
                    for i in range(i0, min(i0 + _BLOCK, right)):
                        across = i - i0 - (_BLOCK - 1) / 2
                        value = middle + across * by_i + down * by_j
                        if not flat:
                            u = u0 + size * (ux * across + uy * down)
                            v = v0 + size * (vx * across + vy * down)
                            if u * u + v * v >= limit * limit:
                                continue
                            value = read_plane(plane, warp, u, v)[0]
                        exposed = fine[np.uint64(j - fine_bottom), np.uint64(i - fine_left)]
                        column = np.uint64((i if parts == 1 else i // parts) - first_column)
                        images[OTHER, row, column] += amplitude * exposed * value
