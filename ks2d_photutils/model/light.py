"""The light of a source in cells, through the PSF at its place."""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import fast_kernel, inner_kernel, kernel
from ..data.grid import FIT_SAMPLING, level_for
from ..psf.table import DENSITY, HALF_LIGHT, MEAN_SQUARE, REACH, WARP, read_plane, widening
from .frames import Field, Frame, between, mapped
from .sources import (
    BARE_FWHM,
    CORE_RADIUS,
    E1,
    E2,
    GAUSSIAN,
    LOG_WIDTH,
    PSF_FWHM,
    SHAPE,
    X,
    Y,
)

#: Columns of the *optics*: how one dataset sees one source. The first three are as in a source's
#: row. MATRIX starts the 2 x 2 map from offsets to FWHM of the unsheared PSF, and NORM is the area
#: of a pixel in those. BLUR_SHARE is the part of the squared width that a source's own stretch acts
#: on. Lengths are on the sources' plane. SIZE is the cells' side, in pixels. COVERS is 1 if the
#: source is on the dataset's grid.
FWHM, RADIUS, OWN_FWHM, NORM, BLUR_SHARE, WINGS, SIZE, COVERS, MATRIX = range(9)
#: Rows of a list of cells. EXPOSURE is summed over a cell's pixels. OTHER is the light that is not
#: being fitted, of which KNOWN was subtracted from the data beforehand.
COUNTS, EXPOSURE, BACKGROUND, OTHER, KNOWN, CELL_X, CELL_Y = range(7)
#: Stands for the level that suits a fit.
FIT_LEVEL = -1
#: The modes of the PSF's error.
N_MODES = 8
_LEAST_RADIUS, _MOST_RADIUS = 2.3, 4.0  # of a fit: in cells, and in FWHM
_UNCOVERED = 1e6  # ranks a dataset that misses a source after all that hold it
# These give each higher mode about the effect on the light that the same change of width has.
_CORE, _COMA, _TREFOIL = 5.0, 5.8, 3.1


class View(NamedTuple):
    """The `optics` of some sources, and the `rows` of their planes in `planes` and `columns`."""

    optics: FloatArray
    rows: IntArray
    planes: np.ndarray
    columns: FloatArray


def optics_of(
    frame: Frame, sources: FloatArray, level: int = FIT_LEVEL, within: float = 0.0
) -> tuple[FloatArray, IntArray]:
    """Return the sources' optics on cells of a level, and the keys of their round and full planes.

    Given a cell's side to draw `within`, each source has a level of its own that fills those.
    """
    table, optics = frame.table, np.empty((len(sources), MATRIX + 4))
    keys = np.empty((2, len(sources)), np.int64)
    _fill_optics(
        optics, keys, sources, level, within, frame.to_pixels, frame.unit, frame.shape, frame.sizes,
        frame.maps, table.index, table.outlines, table.blur, table.step, table.span,
    )  # fmt: skip
    return optics, keys


def view_of(
    frame: Frame, sources: FloatArray, level: int, within: float = 0.0, *, detail: bool = True
) -> View:
    """Return what is needed to draw some sources; with round outlines only, unless `detail`."""
    optics, keys = optics_of(frame, sources, level, within)
    return View(optics, *frame.table.planes(keys[int(detail)]))


@kernel
def _fill_optics(
    optics: FloatArray,
    keys: IntArray,
    sources: FloatArray,
    wanted: int,
    within: float,
    affine: FloatArray,
    unit: float,
    shape: tuple[int, int],
    sizes: FloatArray,
    maps: FloatArray,
    index: IntArray,
    outlines: FloatArray,
    blur: FloatArray,
    step: float,
    span: int,
) -> None:
    (height, width), log_fwhm, shear_1, shear_2 = shape, maps[0], maps[1], maps[2]
    for k in range(len(sources)):
        x, y = mapped(affine, sources[k, X], sources[k, Y])
        i = min(max((x + 0.5) / width, 0.0), 1.0) * (maps.shape[2] - 1)
        j = min(max((y + 0.5) / height, 0.0), 1.0) * (maps.shape[1] - 1)
        own, level, row = np.exp(between(log_fwhm, i, j)), wanted, optics[k]
        if within > 0.0:
            # A PSF narrower than the cells is drawn on smaller ones that fill them.
            level = level_for(sizes, min(max(own, 1.0), within), 1.0)
            while level > 0 and (within / sizes[level] + 1e-6) % 1.0 > 1e-5:
                level -= 1
        elif wanted == FIT_LEVEL:
            level = level_for(sizes, own, FIT_SAMPLING)
        fwhm, node_x, node_y = np.sqrt(own * own + blur[level]), int(i + 0.5), int(j + 0.5)
        steps = min(int(widening(blur[level], own) / step + 0.5), span - 1)
        for n in range(2):
            keys[n, k] = 0 if sources[k, GAUSSIAN] else 1 + index[n, node_y, node_x] * span + steps
        profile = index[0, node_y, node_x]
        radius = min(max(outlines[profile, 0] * own, CORE_RADIUS * fwhm), _MOST_RADIUS * fwhm)
        # A cell's own blur is neither stretched nor sheared.
        share = own * own / (fwhm * fwhm)
        e1, e2 = share * between(shear_1, i, j), share * between(shear_2, i, j)
        diagonal = np.sqrt(1.0 + e1 * e1 + e2 * e2)
        for axis in range(2):
            along_x, along_y = affine[0, axis] / fwhm, affine[1, axis] / fwhm
            row[MATRIX + axis] = (diagonal - e1) * along_x - e2 * along_y
            row[MATRIX + 2 + axis] = (diagonal + e1) * along_y - e2 * along_x
        row[FWHM], row[OWN_FWHM], row[NORM] = fwhm / unit, own / unit, 1.0 / (fwhm * fwhm)
        row[RADIUS] = max(radius, _LEAST_RADIUS * sizes[level]) / unit
        sharpest = min(sources[k, BARE_FWHM] * unit, own)
        row[BLUR_SHARE] = sharpest * sharpest * row[NORM]
        row[WINGS], row[SIZE] = outlines[profile, 1], sizes[level]
        row[COVERS] = 1.0 if -1.0 <= x <= width and -1.0 <= y <= height else 0.0


def locate(field: Field, sources: FloatArray) -> None:
    """Fill in what the sources' rows say of the sharpest PSF at their places."""
    if len(field.frames) == 1:
        best = optics_of(field.frames[0], sources)[0]
    else:
        optics = np.array([optics_of(frame, sources)[0] for frame in field.frames])
        ranks = optics[..., OWN_FWHM] * np.where(optics[..., COVERS], 1.0, _UNCOVERED)
        best = optics[ranks.argmin(axis=0), np.arange(len(sources))]
    sources[:, PSF_FWHM : BARE_FWHM + 1] = best[:, : OWN_FWHM + 1]


@inner_kernel
def stretched(
    optics: FloatArray, density: float, log_width: float, e1: float, e2: float
) -> tuple[float, float, float, float, float]:
    """Return the matrix from offsets to a plane for a source of any shape, and its NORM."""
    own = optics[BLUR_SHARE] * np.exp(2.0 * log_width)
    squared = 1.0 - optics[BLUR_SHARE] + own
    e1, e2, shrink = e1 * own / squared, e2 * own / squared, density / np.sqrt(squared)
    diagonal = np.sqrt(1.0 + e1 * e1 + e2 * e2)
    xx, xy, yy = shrink * (diagonal - e1), -shrink * e2, shrink * (diagonal + e1)
    ux, uy, vx, vy = optics[MATRIX], optics[MATRIX + 1], optics[MATRIX + 2], optics[MATRIX + 3]
    norm = optics[NORM] * shrink * shrink
    return ux * xx + uy * xy, ux * xy + uy * yy, vx * xx + vy * xy, vx * xy + vy * yy, norm


@fast_kernel
def add_light(
    light: FloatArray,
    slopes: FloatArray,
    by_modes: FloatArray,
    cells: FloatArray,
    span: tuple[int, int],
    source: FloatArray,
    flux: float,
    modes: FloatArray,
    optics: FloatArray,
    plane: np.ndarray,
    columns: FloatArray,
) -> None:
    """Add a source's expected counts to `light`, in a `span` of cells of one dataset.

    `slopes` receives their derivatives by the flux, x, y and the fitted parameters of shape. Those
    by the `modes` of the PSF's error, if there are any, are added to `by_modes`.

    The first three modes add to the source's log width and shears. For the rest, lay the PSF on a
    sphere by stereographic projection, with half of its light on each side of the equator. They
    multiply the light by spherical harmonics: one of the core and far wings against what lies
    between, two of coma and two of trefoil. All are bounded, and move light without adding any.
    """
    log_width, e1, e2, shape = source[LOG_WIDTH], source[E1], source[E2], source[SHAPE]
    core = coma_x = coma_y = trefoil_x = trefoil_y = 0.0
    warped = len(modes) > 0
    if warped:
        log_width, e1, e2, core = (
            log_width + modes[0],
            e1 + modes[1],
            e2 + modes[2],
            _CORE * modes[3],
        )
        coma_x, coma_y = _COMA * modes[4], _COMA * modes[5]
        trefoil_x, trefoil_y = _TREFOIL * modes[6], _TREFOIL * modes[7]
    warp, limit = columns[WARP], columns[REACH] * columns[REACH]
    to_sphere, mean_square = 1.0 / columns[HALF_LIGHT], columns[MEAN_SQUARE]
    ux, uy, vx, vy, norm = stretched(optics, columns[DENSITY], log_width, e1, e2)
    own = optics[BLUR_SHARE] * np.exp(2.0 * log_width)
    share = own / (1.0 - optics[BLUR_SHARE] + own)
    e1, e2, shrink = share * e1, share * e2, np.sqrt(norm / optics[NORM])
    diagonal, x0, y0 = np.sqrt(1.0 + e1 * e1 + e2 * e2), source[X], source[Y]
    xu, yu, xv, yv = optics[MATRIX], optics[MATRIX + 1], optics[MATRIX + 2], optics[MATRIX + 3]
    for p in range(np.uint64(span[0]), np.uint64(span[1])):
        dx, dy = cells[CELL_X, p] - x0, cells[CELL_Y, p] - y0
        u, v = ux * dx + uy * dy, vx * dx + vy * dy
        value = by_u = by_v = 0.0
        if u * u + v * v < limit:
            value, by_u, by_v = read_plane(plane, warp, u, v)
        unit = norm * cells[EXPOSURE, p]
        amplitude = flux * unit
        if warped:
            q = 2.0 / (1.0 + (u * u + v * v) * to_sphere * to_sphere)
            x, y, z = q * u * to_sphere, q * v * to_sphere, q - 1.0
            cos, sin, plain = x * x - y * y, 2.0 * x * y, amplitude * value
            zonal, cos_3, sin_3 = z * z - mean_square, x * cos - y * sin, x * sin + y * cos
            by_modes[3, p] += _CORE * plain * zonal
            by_modes[4, p] += _COMA * plain * x * z
            by_modes[5, p] += _COMA * plain * y * z
            by_modes[6, p] += _TREFOIL * plain * cos_3
            by_modes[7, p] += _TREFOIL * plain * sin_3
            coma = coma_x * x + coma_y * y
            factor = max(1.0 + core * zonal + coma * z + trefoil_x * cos_3 + trefoil_y * sin_3, 0.0)
            by_x = coma_x * z + 3.0 * (trefoil_x * cos + trefoil_y * sin)
            by_y = coma_y * z + 3.0 * (trefoil_y * cos - trefoil_x * sin)
            outward = x * by_x + y * by_y + q * (2.0 * core * z + coma)
            by_u = factor * by_u + value * to_sphere * (q * by_x - x * outward)
            by_v = factor * by_v + value * to_sphere * (q * by_y - y * outward)
            value *= factor
        light[p] += amplitude * value
        slopes[0, p] = unit * value
        slopes[1, p] = -amplitude * (ux * by_u + vx * by_v)
        slopes[2, p] = -amplitude * (uy * by_u + vy * by_v)
        if warped or shape > 0.0:
            by_x = amplitude * shrink * (xu * by_u + xv * by_v)
            by_y = amplitude * shrink * (yu * by_u + yv * by_v)
            radial = (dx * by_x + dy * by_y) / diagonal
            by_e1 = e1 * radial - dx * by_x + dy * by_y
            by_e2 = e2 * radial - dy * by_x - dx * by_y
            by_width = 2.0 * (1.0 - share) * (e1 * by_e1 + e2 * by_e2)
            by_width -= amplitude * share * (2.0 * value + u * by_u + v * by_v)
            if shape > 0.0:
                slopes[3, p] = by_width
            if shape > 1.0:
                slopes[4, p], slopes[5, p] = share * by_e1, share * by_e2
            if warped:
                by_modes[0, p] += by_width
                by_modes[1, p] += share * by_e1
                by_modes[2, p] += share * by_e2


def unit_light(
    frame: Frame, source: FloatArray, level: int, places: FloatArray, exposure: FloatArray | float
) -> tuple[FloatArray, FloatArray]:
    """Return a unit flux's light in cells at (2, n) places, and its derivatives by the modes."""
    n = places.shape[1]
    cells, light, slopes = np.zeros((CELL_Y + 1, n)), np.zeros(n), np.zeros((6 + N_MODES, n))
    cells[CELL_X:], cells[EXPOSURE] = places, exposure
    (optics,), (row,), planes, columns = view_of(frame, np.array([source]), level)
    psf = np.zeros(N_MODES), optics, planes[row], columns[row]
    add_light(light, slopes[:6], slopes[6:], cells, (0, n), np.array(source), 1.0, *psf)
    return light, slopes[6:]
