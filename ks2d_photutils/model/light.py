"""The light of a source in cells, through the PSF at its place."""

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import fast_kernel, inner_kernel, kernel
from ..data.grid import FIT_SAMPLING, level_for
from ..psf.local import LOG_FWHM, SHEAR_1, SHEAR_2
from ..psf.table import DENSITY, FIT_RADIUS, REACH, WARP, read_plane
from .frames import Field, between, covers, mapped, zoom
from .sources import E1, E2, GAUSSIAN, LOG_WIDTH, PSF_FWHM, PSF_RADIUS, X, Y

#: Columns of the *optics*: how one dataset sees one source. MATRIX starts the 2 x 2 map from
#: offsets to the plane's units, and NORM is the area of a pixel in those. BLUR_SHARE is the part
#: of the squared width that a source's own stretch acts on. Lengths are on the sources' plane.
#: RANK is least in the dataset that sees the source best.
PLANE, PLANE_WARP, PLANE_REACH, NORM, BLUR_SHARE, OWN_FWHM, FWHM, RADIUS, LEVEL = range(9)
RANK, MATRIX = 9, 10
#: Rows of a list of cells. EXPOSURE is summed over a cell's pixels. OTHER is the light that is not
#: being fitted, of which KNOWN was subtracted from the data beforehand.
COUNTS, EXPOSURE, BACKGROUND, OTHER, KNOWN, CELL_X, CELL_Y = range(7)
#: Stands for the level that suits a fit.
FIT_LEVEL = -1
_LEAST_RADIUS = 2.3  # cells
_UNCOVERED = 1e6  # ranks a dataset that misses a source after all that hold it


@kernel
def optics_of(field: Field, source: FloatArray, levels: IntArray) -> FloatArray:
    """Return a row of optics for each dataset, on cells of its level."""
    optics, sharpest, least = np.empty((len(levels), MATRIX + 4)), 0, np.inf
    for d in range(len(levels)):
        frame, row = field.frames[d], optics[d]
        maps, affine, (height, width) = frame.maps, frame.to_pixels, frame.pixels.counts.shape
        x, y = mapped(affine, source[X], source[Y])
        i = min(max((x + 0.5) / width, 0.0), 1.0) * (maps.shape[2] - 1)
        j = min(max((y + 0.5) / height, 0.0), 1.0) * (maps.shape[1] - 1)
        own = np.exp(between(maps[LOG_FWHM], i, j))
        level = level_for(frame.sizes, own, FIT_SAMPLING) if levels[d] == FIT_LEVEL else levels[d]
        fwhm, plane = np.sqrt(own**2 + frame.blur[level]), frame.planes[level, round(j), round(i)]
        radius = max(field.columns[plane, FIT_RADIUS] * fwhm, _LEAST_RADIUS * frame.sizes[level])
        plane = 0 if source[GAUSSIAN] else plane
        # A cell's own blur is neither stretched nor sheared.
        share, scale = (own / fwhm) ** 2, field.columns[plane, DENSITY] / fwhm
        e1, e2 = share * between(maps[SHEAR_1], i, j), share * between(maps[SHEAR_2], i, j)
        diagonal = np.sqrt(1.0 + e1**2 + e2**2)
        for axis in range(2):
            along_x, along_y = scale * affine[0, axis], scale * affine[1, axis]
            row[MATRIX + axis] = (diagonal - e1) * along_x - e2 * along_y
            row[MATRIX + 2 + axis] = (diagonal + e1) * along_y - e2 * along_x
        row[PLANE], row[LEVEL], row[NORM] = plane, level, scale**2
        row[PLANE_WARP], row[PLANE_REACH] = field.columns[plane, WARP], field.columns[plane, REACH]
        unit = zoom(affine)
        row[OWN_FWHM], row[FWHM], row[RADIUS] = own / unit, fwhm / unit, radius / unit
        row[RANK] = row[OWN_FWHM] * (1.0 if covers(frame, source[X], source[Y]) else _UNCOVERED)
        if row[RANK] < least:
            sharpest, least = d, row[RANK]
    for d in range(len(levels)):
        own = min(optics[sharpest, OWN_FWHM], optics[d, OWN_FWHM])
        optics[d, BLUR_SHARE] = (own / optics[d, FWHM]) ** 2
    return optics


@kernel
def locate(field: Field, sources: FloatArray) -> None:
    """Fill in what the sources' rows say of the PSF at their places."""
    levels = np.full(len(field.frames), FIT_LEVEL)
    for k in range(len(sources)):
        optics, least = optics_of(field, sources[k], levels), np.inf
        for d in range(len(levels)):
            if optics[d, RANK] < least:
                least = optics[d, RANK]
                sources[k, PSF_FWHM], sources[k, PSF_RADIUS] = optics[d, FWHM], optics[d, RADIUS]


@inner_kernel
def stretched(source: FloatArray, optics: FloatArray) -> tuple[float, float, float, float, float]:
    """Return the matrix from offsets to the plane for a source of any shape, and its NORM."""
    own = optics[BLUR_SHARE] * np.exp(2.0 * source[LOG_WIDTH])
    squared = 1.0 - optics[BLUR_SHARE] + own
    e1, e2, shrink = source[E1] * own / squared, source[E2] * own / squared, squared**-0.5
    diagonal = np.sqrt(1.0 + e1**2 + e2**2)
    xx, xy, yy = shrink * (diagonal - e1), -shrink * e2, shrink * (diagonal + e1)
    ux, uy, vx, vy = optics[MATRIX], optics[MATRIX + 1], optics[MATRIX + 2], optics[MATRIX + 3]
    norm = optics[NORM] / squared
    return ux * xx + uy * xy, ux * xy + uy * yy, vx * xx + vy * xy, vx * xy + vy * yy, norm


@fast_kernel
def add_light(
    light: FloatArray,
    by_flux: FloatArray,
    slopes: FloatArray,
    cells: FloatArray,
    span: tuple[int, int],
    source: FloatArray,
    flux: float,
    optics: FloatArray,
    planes: np.ndarray,
) -> None:
    """Add a source's expected counts to `light`, in a `span` of cells of one dataset.

    `by_flux` receives their derivative by the flux. `slopes` has 0, 2, 3 or 5 rows, and receives
    those by x, y and the first parameters of shape.
    """
    plane, warp, limit = planes[int(optics[PLANE])], optics[PLANE_WARP], optics[PLANE_REACH] ** 2
    ux, uy, vx, vy, norm = stretched(source, optics)
    own = optics[BLUR_SHARE] * np.exp(2.0 * source[LOG_WIDTH])
    share = own / (1.0 - optics[BLUR_SHARE] + own)
    e1, e2, shrink = share * source[E1], share * source[E2], np.sqrt(norm / optics[NORM])
    diagonal = np.sqrt(1.0 + e1**2 + e2**2)
    x0, y0, wanted = source[X], source[Y], len(slopes)
    for p in range(np.uint64(span[0]), np.uint64(span[1])):
        dx, dy = cells[CELL_X, p] - x0, cells[CELL_Y, p] - y0
        u, v = ux * dx + uy * dy, vx * dx + vy * dy
        value = by_u = by_v = 0.0
        if u * u + v * v < limit:
            value, by_u, by_v = read_plane(plane, warp, u, v)
        unit = norm * cells[EXPOSURE, p]
        amplitude = flux * unit
        by_flux[p] = unit * value
        light[p] += amplitude * value
        if wanted > 0:
            slopes[0, p] = -amplitude * (ux * by_u + vx * by_v)
            slopes[1, p] = -amplitude * (uy * by_u + vy * by_v)
        if wanted > 2:
            slopes[2, p] = -amplitude * share * (2.0 * value + u * by_u + v * by_v)
        if wanted > 3:
            by_x = amplitude * shrink * (optics[MATRIX] * by_u + optics[MATRIX + 2] * by_v)
            by_y = amplitude * shrink * (optics[MATRIX + 1] * by_u + optics[MATRIX + 3] * by_v)
            radial = (dx * by_x + dy * by_y) / diagonal
            by_e1 = e1 * radial - dx * by_x + dy * by_y
            by_e2 = e2 * radial - dy * by_x - dx * by_y
            slopes[2, p] += 2.0 * (1.0 - share) * (e1 * by_e1 + e2 * by_e2)
            slopes[3, p], slopes[4, p] = share * by_e1, share * by_e2
