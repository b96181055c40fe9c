"""A local PSF tabulated for the kernels, averaged over cells of each size that they use.

A *plane* is a quadratic spline of one profile, averaged over a cell of some share of its width.
It is in units of its own width, so that one plane serves wherever that share is alike. Its nodes
are dense in the core and sparse in the wings: offset t is at node ``t / (1 + warp * |t|)``.
"""

from functools import cache, lru_cache
from threading import Lock

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from .._typing import FloatArray, IntArray
from .._utils.compiled import fast_inner_kernel, inner_kernel
from .local import LOG_FWHM, LocalPSF
from .profile import GAUSSIAN, Profile

#: Columns that describe a plane: units of t in one FWHM, the warp, the reach in t, the radius in t
#: of half the light, and the light's mean square latitude about that (see `add_light`). The rest
#: hold the t beyond which the plane is below 1, 0.1, 0.01 and so on.
DENSITY, WARP, REACH, HALF_LIGHT, MEAN_SQUARE, FALLOFF = range(6)
#: The square of the FWHM of a Gaussian with the variance of a unit box.
BOX = 8 * np.log(2) / 12
_HALF = 56  # nodes from the centre to the edge
_NODES_PER_FWHM = 12  # interpolates a Gaussian to 1e-4 of its peak
_MAX_REACH = 32.0  # FWHM; fainter wings are left to the background
_DECADES = 20
# Steps in the log of the squared width that a cell adds, for a PSF that varies and one that does
# not. The core has the right width at any step, and the wings are off by a quarter of one at most.
_ALIKE, _EXACT = 0.05, 0.002
_COARSEST = 2.0  # cell, in FWHM or pixels, that a source is ever drawn on
_FILLING = Lock()


class Table:
    """The planes of a PSF on cells of some sides. Each is made when it is first asked for.

    A plane's *key* is 0 for a Gaussian, the second profile of extended sources. Otherwise it is
    ``1 + profile * span + widening / step``. `blur` is what a cell of each level adds to the
    squared FWHM. `outlines` are each round profile's radius of 90% in FWHM, and its `wings`.
    `index` names at each node the round profile, and then the one with all its detail.
    """

    def __init__(self, psf: LocalPSF, sizes: FloatArray) -> None:
        summed = psf.file_pixel if psf.profiles[0].integrated else 0.0
        self.blur = BOX * np.maximum(sizes**2 - summed**2, 0.0)
        self.step = _EXACT if np.ptp(psf.maps[LOG_FWHM]) == 0 else _ALIKE
        self.span = 2 + int(widening(np.inf, psf.fwhm_range[0]) / self.step)
        self.outlines = np.array([[p.radius_holding(0.9) / p.fwhm, p.wings] for p in psf.profiles])
        detailed = psf.index if psf.detail is None else len(psf.profiles) + psf.detail.index
        self.index = np.array([psf.index, detailed], np.int64)
        self._psf, self._rows = psf, np.full(1 + (self.index.max() + 1) * self.span, -1, np.int32)
        self._stock = np.empty((1, 2 * _HALF + 1, 2 * _HALF + 1), np.float32), np.empty((1, 0))
        self._n_made = 0

    def planes(self, keys: IntArray) -> tuple[IntArray, np.ndarray, FloatArray]:
        """Return the rows of some keys, and arrays of planes and of columns that hold them."""
        rows = self._rows[keys]
        if not self._n_made or rows.min(initial=0) < 0:
            with _FILLING:
                for key in {0, *keys.tolist()}:
                    if self._rows[key] < 0:
                        self._make(key)
            rows = self._rows[keys]
        return rows, *self._stock

    def _make(self, key: int) -> None:
        (number, steps), psf, profile = divmod(key - 1, self.span), self._psf, GAUSSIAN
        if psf.detail is not None and number >= len(psf.profiles):
            profile = psf.detail.profile(number - len(psf.profiles))
        elif key:
            profile = psf.profiles[number]
        box = float(np.sqrt(np.expm1(np.expm1(steps * self.step)) / BOX)) if key else 0.0
        made, (planes, columns), n = _plane(profile, box), self._stock, self._n_made
        if n in (0, len(planes)):
            planes, columns = (np.empty((2 * n + 4, *each.shape), each.dtype) for each in made)
            if n:
                planes[:n], columns[:n] = self._stock
        planes[n], columns[n] = made
        # In this order, so that another thread never has a row without its plane.
        self._stock, self._n_made = (planes, columns), n + 1
        self._rows[key] = n


@inner_kernel
def widening(blur: float, fwhm: float) -> float:
    """Measure how much a cell widens a PSF. Where the cell dominates, less of the profile shows."""
    return np.log1p(np.log1p(min(blur, BOX * (_COARSEST * max(fwhm, 1.0)) ** 2) / fwhm**2))


@lru_cache(maxsize=256)
def _plane(profile: Profile, box: float) -> tuple[np.ndarray, FloatArray]:
    """Return the plane of a profile averaged over a square of `box` FWHM, and its columns."""
    reach, values = _sampled(profile)
    width = np.sqrt(1 + BOX * box**2)
    outer = (reach + box / np.sqrt(2)) / width
    density, warp, offsets = _axis(outer)
    operator = _averaging(reach, box)
    plane = operator @ values @ operator.T * (width / density) ** 2

    # The highest value at or beyond each node from the centre, along the axes and the diagonals.
    rays = [plane[_HALF], plane[:, _HALF], plane.diagonal(), plane[::-1].diagonal()]
    highest = np.maximum(np.array(rays)[:, _HALF:], np.array(rays)[:, _HALF::-1])
    highest = np.maximum.accumulate(highest[:, ::-1], axis=1)[:, ::-1]
    last = (highest[:, :, None] >= 10.0 ** -np.arange(_DECADES)).sum(axis=1).clip(max=_HALF)
    falloff = density * offsets[_HALF:][last] * np.array([[1], [1], [2**0.5], [2**0.5]])
    falloff = np.minimum(1.1 * falloff.max(axis=0), outer * density)

    half = np.hypot(profile.radius_holding(0.5) / profile.fwhm, np.sqrt(BOX) * box / 2) / width
    sides, squares = np.gradient(offsets), (offsets / half) ** 2
    latitude = 2 / (1 + squares + squares[:, None]) - 1
    mean_square = sides @ (plane * latitude**2) @ sides / (sides @ plane @ sides)
    columns = np.array([density, warp, outer * density, half * density, mean_square, *falloff])
    return np.where(np.abs(plane) > 1e-30, plane, 0).astype(np.float32), columns


@lru_cache(maxsize=256)
def _averaging(reach: float, box: float) -> np.ndarray:
    """Return the matrix, along one axis, from a profile's values to the spline of their average."""
    width = np.sqrt(1 + BOX * box**2)
    offsets, (density, warp, _) = _axis((reach + box / np.sqrt(2)) / width)[2], _axis(reach)
    parts, weights = _quadrature(int(min(3 + 10 * box, 40)))
    t = density * (width * offsets[:, None] + box / 2 * parts)
    nodes = t / (1 + warp * np.abs(t))
    inside, (cubic, to_quadratic) = np.abs(nodes) <= _HALF, _interpolators()
    basis = BSpline.design_matrix((nodes * inside).ravel(), cubic.t, 3)
    rows = np.arange(nodes.size).repeat(4) // len(parts)
    terms = basis.data * (inside * weights / 2).repeat(4)
    sums = np.bincount(rows * len(nodes) + basis.indices, terms, len(nodes) ** 2)
    return to_quadratic @ sums.reshape(len(nodes), -1) @ cubic.c


_quadrature = cache(np.polynomial.legendre.leggauss)


@lru_cache(maxsize=256)
def _sampled(profile: Profile) -> tuple[float, FloatArray]:
    """Return a profile's reach and its brightness at the nodes, for unit width and flux."""
    reach = min(2 ** (np.ceil(4 * np.log2(profile.radius / profile.fwhm)) / 4), _MAX_REACH)
    offsets = _axis(reach)[2] * profile.fwhm
    with np.errstate(all="ignore"):
        if profile.is_round:
            quadrant = profile.brightness(*np.meshgrid(offsets[_HALF:], offsets[_HALF:]))
            values = np.pad(quadrant, (_HALF, 0), "reflect")
        else:
            values = profile.brightness(*np.meshgrid(offsets, offsets))
    values = values * profile.fwhm**2 / profile.total
    # Far less than this would underflow on the way to a plane, which is slow.
    return reach, np.where(values > 1e-30, values, 0.0)


def _axis(reach: float) -> tuple[float, float, FloatArray]:
    """Return the density and warp that put `reach` near the last node, and each node's offset."""
    last = _HALF - 2
    density = max(_NODES_PER_FWHM, last / reach)
    warp, nodes = 1 / last - 1 / (density * reach), np.arange(-_HALF, _HALF + 1)
    return density, warp, nodes / (1 - warp * np.abs(nodes)) / density


@cache
def _interpolators() -> tuple[BSpline, FloatArray]:
    """Return each node's cubic interpolant, and the matrix from values to a quadratic spline."""
    unit = np.eye(2 * _HALF + 1)
    quadratic = 0.75 * unit + 0.125 * (np.eye(len(unit), k=1) + np.eye(len(unit), k=-1))
    quadratic[[0, -1], [0, -1]] += 0.125
    return make_interp_spline(np.arange(-_HALF, _HALF + 1), unit), np.linalg.inv(quadratic).astype(
        float
    )


@fast_inner_kernel
def read_plane(plane: np.ndarray, warp: float, u: float, v: float) -> tuple[float, float, float]:
    """Return a plane's value and slopes at offsets (u, v), within its reach."""
    squeeze_u, squeeze_v = 1.0 / (1.0 + warp * abs(u)), 1.0 / (1.0 + warp * abs(v))
    column, row = u * squeeze_u + _HALF, v * squeeze_v + _HALF
    i, j = int(column + 0.5), int(row + 0.5)
    s, t = column - i, row - j
    left, middle, right = 0.5 * (0.5 - s) ** 2, 0.75 - s * s, 0.5 * (0.5 + s) ** 2
    low, centre, high = 0.5 * (0.5 - t) ** 2, 0.75 - t * t, 0.5 * (0.5 + t) ** 2
    # Unsigned indices spare numba its check for negative ones.
    i0, i1, i2 = np.uint64(i - 1), np.uint64(i), np.uint64(i + 1)
    j0, j1, j2 = np.uint64(j - 1), np.uint64(j), np.uint64(j + 1)
    row0 = left * plane[j0, i0] + middle * plane[j0, i1] + right * plane[j0, i2]
    row1 = left * plane[j1, i0] + middle * plane[j1, i1] + right * plane[j1, i2]
    row2 = left * plane[j2, i0] + middle * plane[j2, i1] + right * plane[j2, i2]
    column0 = low * plane[j0, i0] + centre * plane[j1, i0] + high * plane[j2, i0]
    column1 = low * plane[j0, i1] + centre * plane[j1, i1] + high * plane[j2, i1]
    column2 = low * plane[j0, i2] + centre * plane[j1, i2] + high * plane[j2, i2]
    value = low * row0 + centre * row1 + high * row2
    lit = 1.0 if value > 0.0 else 0.0
    slope_u = ((s - 0.5) * column0 - 2.0 * s * column1 + (s + 0.5) * column2) * squeeze_u**2
    slope_v = ((t - 0.5) * row0 - 2.0 * t * row1 + (t + 0.5) * row2) * squeeze_v**2
    return lit * value, lit * slope_u, lit * slope_v
