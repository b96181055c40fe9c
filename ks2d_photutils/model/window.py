"""A rectangle of one dataset, on cells of any level: its counts, maps and predicted light.

Nothing of a dataset's size is kept for the model. Windows are cut when and where they are needed,
as finely as the PSF there calls for.
"""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray
from .._utils.compiled import fast_inner_kernel, inner_kernel, kernel
from ..data.grid import level_for
from ..psf.table import FALLOFF, read_plane
from .frames import Field, between, mapped, unmapped, zoom
from .light import (
    BACKGROUND,
    COUNTS,
    EXPOSURE,
    FIT_LEVEL,
    KNOWN,
    OTHER,
    OWN_FWHM,
    PLANE,
    PLANE_REACH,
    PLANE_WARP,
    optics_of,
    stretched,
)
from .sources import FLUX, SHARES, X, Y, reach

#: Light is not drawn where it is under this share of the background, and of its noise.
NEGLIGIBLE = 2e-3
#: Times a source's reach: no PSF is tabulated further.
FARTHEST = 21.0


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
    n_cells = int(np.ceil(side / size - 1e-9))
    first = int(min(max((low + 0.5) / size, 0.0), n_cells))
    return first, int(min(max((high + 0.5) / size + 1.0, first), n_cells))


@kernel
def centre(window: Window, i: float, j: float) -> tuple[float, float]:
    """Return the pixel position of the centre of a window's cell."""
    size = window.size
    return (window.left + i + 0.5) * size - 0.5, (window.bottom + j + 0.5) * size - 0.5


@kernel
def cut(field: Field, d: int, size: float, box: tuple[float, float, float, float]) -> Window:
    """Return the cells that cover a box of pixels (left, right, bottom, top), with no sources."""
    frame = field.frames[d]
    pixels, background = frame.pixels, frame.background
    height, width = pixels.counts.shape
    left, right = cell_span(box[0], box[1], size, width)
    bottom, top = cell_span(box[2], box[3], size, height)
    images = np.zeros((KNOWN + 1, top - bottom, right - left))
    window = Window(images, d, size, left, bottom)
    if size < 1.0:
        _count_events(pixels.events, pixels.row_starts, window)
    else:
        _sum_pixels(pixels.counts, pixels.counts.shape, window, images[COUNTS])
    _sum_pixels(pixels.exposure, pixels.counts.shape, window, images[EXPOSURE])
    if len(pixels.template):
        _sum_pixels(pixels.template, pixels.counts.shape, window, images[BACKGROUND])
    if len(pixels.known):
        _sum_pixels(pixels.known, pixels.counts.shape, window, images[KNOWN])
        _sum_pixels(pixels.known, pixels.counts.shape, window, images[OTHER])
    template = images[BACKGROUND if len(pixels.template) else EXPOSURE]
    _scale_template(template, background.factor, background.size, window)
    return window


@fast_inner_kernel
def _scale_template(template: FloatArray, mesh: FloatArray, step: int, window: Window) -> None:
    background, zoomed = window.images[BACKGROUND], window.size / step
    rows, columns = template.shape
    if mesh.size == 1:
        for j in range(rows):
            for i in range(columns):
                background[j, i] = template[j, i] * mesh[0, 0]
        return
    first = max(min(int((window.left + 0.5) * zoomed - 0.5), len(mesh.T) - 2), 0)
    nodes, parts = np.empty(columns, np.uint64), np.empty(columns)
    for i in range(columns):
        column = (window.left + i + 0.5) * zoomed - 0.5 - first
        nodes[i] = max(min(int(column), len(mesh.T) - 2 - first), 0)
        parts[i] = column - nodes[i]
    line = np.empty(int(nodes[-1]) + 2 if columns else 0)
    for j in range(rows):
        row = (window.bottom + j + 0.5) * zoomed - 0.5
        for n in range(len(line)):
            # Beyond the last node a steep fall could pass through zero.
            node = min(first + n, len(mesh.T) - 1)
            least = 0.3 * mesh[min(int(row + 0.5), len(mesh) - 1), node]
            line[n] = max(between(mesh, float(node), row), least)
        for i in range(columns):
            left, right = line[nodes[i]], line[nodes[i] + np.uint64(1)]
            factor = max(left + parts[i] * (right - left), 0.3 * min(left, right))
            background[j, i] = template[j, i] * factor


@fast_inner_kernel
def _sum_pixels(
    image: FloatArray, shape: tuple[int, int], window: Window, sums: FloatArray
) -> None:
    """Sum an image over each cell. One with no rows stands for 1 in every pixel."""
    rows, columns = sums.shape
    if window.size < 1.0:
        parts = round(1 / window.size)
        for j in range(rows):
            for i in range(columns):
                sums[j, i] = window.size**2
            for i in range(columns if len(image) else 0):
                sums[j, i] *= image[(window.bottom + j) // parts, (window.left + i) // parts]
        return
    size = round(window.size)
    first = window.left * size
    span = min(columns * size, shape[1] - first)
    strip = np.zeros(columns * size)
    for j in range(rows):
        for y in range((window.bottom + j) * size, min((window.bottom + j + 1) * size, shape[0])):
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


@inner_kernel
def _count_events(events: FloatArray, row_starts: np.ndarray, window: Window) -> None:
    counts, parts = window.images[COUNTS], round(1 / window.size)
    rows, columns = counts.shape
    for y in range(window.bottom // parts, -(-(window.bottom + rows) // parts)):
        low, high = row_starts[y], row_starts[y + 1]
        while low < high:
            middle = (low + high) // 2
            if (events[middle, 0] + 0.5) * parts < window.left:
                low = middle + 1
            else:
                high = middle
        for n in range(low, row_starts[y + 1]):
            i = int((events[n, 0] + 0.5) * parts) - window.left
            j = int((events[n, 1] + 0.5) * parts) - window.bottom
            if i >= columns:
                break
            if i >= 0 and 0 <= j < rows:
                counts[j, i] += 1.0


@kernel
def illuminate(field: Field, window: Window, sources: FloatArray, negligible: float) -> None:
    """Add the sources' light to a window, down to a `negligible` share of its background."""
    d, (_, rows, columns) = window.dataset, window.images.shape
    frame = field.frames[d]
    affine, levels = frame.to_pixels, np.full(len(field.frames), FIT_LEVEL)
    unit, half = zoom(affine), window.size * np.hypot(rows, columns) / 2
    middle_x, middle_y = centre(window, (columns - 1) / 2, (rows - 1) / 2)
    middle_x, middle_y = unmapped(affine, middle_x, middle_y)
    faintest = -1.0
    for k in range(len(sources)):
        source = sources[k]
        apart = max(abs(source[X] - middle_x), abs(source[Y] - middle_y)) - half / unit
        if source[FLUX] <= 0.0 or (apart > 0.0 and apart > FARTHEST * reach(source)):
            continue
        if faintest < 0.0:
            faintest = negligible * _least_noise(window)
        levels[d] = FIT_LEVEL
        own = unit * optics_of(field, source, levels)[d, OWN_FWHM]
        # A PSF narrower than the cells is drawn on smaller ones that fill them.
        level = level_for(frame.sizes, min(max(own, 1.0), window.size), 1.0)
        while level > 0 and (window.size / frame.sizes[level] + 1e-6) % 1.0 > 1e-5:
            level -= 1
        levels[d] = level
        optics = optics_of(field, source, levels)[d]
        _paint(field, window, frame.sizes[level], source, optics, faintest)


@inner_kernel
def _least_noise(window: Window) -> float:
    """Return the least of the background and of its noise, for each pixel of unit exposure."""
    images, least = window.images, np.inf
    for j in range(0, images.shape[1], 4):
        for i in range(0, images.shape[2], 4):
            if images[EXPOSURE, j, i] > 0.0:
                least = min(least, images[BACKGROUND, j, i] / images[EXPOSURE, j, i])
    return min(least, np.sqrt(least)) if least < np.inf else 0.0


@fast_inner_kernel
def _paint(
    field: Field, window: Window, size: float, source: FloatArray, optics: FloatArray, least: float
) -> None:
    """Add one source's light, drawn on cells of `size`, where it is over `least` in a pixel."""
    frame, number = field.frames[window.dataset], int(optics[PLANE])
    affine, shape = frame.to_pixels, frame.pixels.counts.shape
    ux, uy, vx, vy, norm = stretched(source, optics)
    amplitude = norm * source[FLUX] * source[SHARES + window.dataset]
    decade = FALLOFF + 1 + np.log10(max(amplitude, 1e-30) / max(least, 1e-60))
    limit = optics[PLANE_REACH]
    if decade < field.columns.shape[1] - 1:
        limit = field.columns[number, max(int(decade), FALLOFF)]
    # From offsets on the sources' plane to offsets in pixels.
    area = affine[0, 0] * affine[1, 1] - affine[0, 1] * affine[1, 0]
    ux, uy = (
        (ux * affine[1, 1] - uy * affine[1, 0]) / area,
        (uy * affine[0, 0] - ux * affine[0, 1]) / area,
    )
    vx, vy = (
        (vx * affine[1, 1] - vy * affine[1, 0]) / area,
        (vy * affine[0, 0] - vx * affine[0, 1]) / area,
    )
    x0, y0 = mapped(affine, source[X], source[Y])
    span, parts = limit / abs(ux * vy - uy * vx), round(window.size / size)
    half_x, half_y = span * np.hypot(uy, vy), span * np.hypot(ux, vx)
    light = window.images[OTHER]
    left, right = cell_span(x0 - half_x, x0 + half_x, size, shape[1])
    bottom, top = cell_span(y0 - half_y, y0 + half_y, size, shape[0])
    left, right = max(left, window.left * parts), min(right, (window.left + len(light.T)) * parts)
    bottom, top = max(bottom, window.bottom * parts), min(top, (window.bottom + len(light)) * parts)
    if left >= right or bottom >= top:
        return
    fine = window
    if parts > 1:
        fine = Window(np.zeros((EXPOSURE + 1, top - bottom, right - left)), 0, size, left, bottom)
        _sum_pixels(frame.pixels.exposure, shape, fine, fine.images[EXPOSURE])
    plane, warp, exposure = field.planes[number], optics[PLANE_WARP], fine.images[EXPOSURE]
    for j in range(bottom, top):
        dy = (j + 0.5) * size - 0.5 - y0
        line, exposed = light[j // parts - window.bottom], exposure[j - fine.bottom]
        for i in range(left, right):
            dx = (i + 0.5) * size - 0.5 - x0
            u, v = ux * dx + uy * dy, vx * dx + vy * dy
            if u * u + v * v < limit * limit:
                value = amplitude * exposed[i - fine.left] * read_plane(plane, warp, u, v)[0]
                line[(i if parts == 1 else i // parts) - window.left] += value
