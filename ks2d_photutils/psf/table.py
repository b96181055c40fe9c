"""A PSF tabulated for the kernels: the share of a source's counts in a pixel at any offset."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import ndimage
from scipy.interpolate import BSpline

from .._typing import FloatArray
from .profile import Profile, gaussian_profile

_NODES_PER_FWHM = 12  # interpolates a Gaussian to 1e-4 of its peak
_MAX_REACH = 32.0  # FWHM; fainter wings are left to the background
_MAX_TILES = 16  # a side, for a PSF that varies over the field
_MAX_NODES = 16e6
_SPLINE_AREA = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5]).antiderivative()


class Splines(NamedTuple):
    """Quadratic B-splines of several profiles, each zero beyond its radius in pixels."""

    coefficients: FloatArray
    radii: FloatArray
    nodes_per_pixel: float


@dataclass(frozen=True, eq=False)
class PSFTable:
    """A PSF on a grid of pixels. Lengths are in those pixels.

    The splines hold one PSF for each of ``tiles**2`` parts of the field, then a Gaussian of the
    same width, which serves as a second profile for extended sources.
    """

    profile: Profile
    splines: Splines
    fwhm: float
    fit_radius: float
    tiles: int
    shape: tuple[int, int]

    @property
    def gaussian(self) -> int:
        """Index of the Gaussian profile."""
        return self.tiles**2

    def tile_at(self, x: float, y: float) -> int:
        """Return the index of the PSF that applies at a position."""
        column = min(max(int((x + 0.5) / self.shape[1] * self.tiles), 0), self.tiles - 1)
        row = min(max(int((y + 0.5) / self.shape[0] * self.tiles), 0), self.tiles - 1)
        return row * self.tiles + column


def tabulate(
    profile: Profile,
    pixel: float,
    shape: tuple[int, int],
    *,
    data_pixel: float = 1.0,
    reach: float = _MAX_REACH,
    tiles: int | None = None,
) -> PSFTable:
    """Tabulate a PSF for an image of `shape` whose pixels span `pixel` pixels of the file.

    `data_pixel` is the size of the pixels in which a varying PSF takes its positions, and `reach`
    cuts the wings at that many FWHM.
    """
    step = profile.fwhm / _NODES_PER_FWHM
    gaussian = gaussian_profile(profile.fwhm)
    # A varying PSF was measured at one place only, and may be wider at others.
    own_radius = min(profile.radius * (2 if profile.varies else 1), reach * profile.fwhm)
    radii = np.array([own_radius, gaussian.radius]) + pixel
    half = int(np.ceil(radii.max() / step)) + 2
    dy, dx = np.mgrid[-half : half + 1, -half : half + 1] * step
    distance = np.hypot(dx, dy)
    box = np.sqrt(max(pixel**2 - 1, 0.0)) if profile.integrated else pixel

    def spline_of(source: Profile, radius: float, x: float, y: float) -> FloatArray:
        values = np.clip(source.brightness(dx, dy, x, y), 0, None)
        share = 1.0 if source.varies else source.share_within(radius)
        values *= share * (pixel / step) ** 2 / values[distance <= radius].sum()
        return ndimage.spline_filter(_average_over_box(values, box / step), order=2)

    if tiles is None:
        tiles = int(np.clip(np.sqrt(_MAX_NODES / dx.size), 1, _MAX_TILES)) if profile.varies else 1
    ys, xs = ((np.arange(tiles) + 0.5) / tiles * n * pixel / data_pixel - 0.5 for n in shape)
    planes = [spline_of(profile, radii[0], x, y) for y in ys for x in xs]
    central = planes[len(planes) // 2 + (tiles // 2 if tiles % 2 == 0 else 0)]
    above_half = np.clip((central / central.max() - 0.5) / 0.1 + 0.5, 0, 1).sum()
    fwhm = float(2 * np.sqrt(above_half / np.pi) * step / pixel)
    splines = Splines(
        np.array([*planes, spline_of(gaussian, radii[1], 0.0, 0.0)]),
        np.repeat(radii / pixel, [len(planes), 1]),
        pixel / step,
    )
    fit_radius = float(np.clip(profile.radius_holding(0.9) / pixel, 1.6 * fwhm, 4 * fwhm))
    return PSFTable(profile, splines, fwhm, max(fit_radius, 2.3), tiles, shape)


def _average_over_box(values: FloatArray, width: float) -> FloatArray:
    """Average the spline through `values` over a square of `width` nodes about each node."""
    if width < 1e-3:
        return values
    offsets = np.arange(-np.ceil(width / 2) - 1, np.ceil(width / 2) + 2)
    low, high = (np.clip(offsets + side * width / 2, -1.5, 1.5) for side in (-1, 1))
    weights = (_SPLINE_AREA(high) - _SPLINE_AREA(low)) / width
    averaged = ndimage.spline_filter(values, order=2)
    for axis in (0, 1):
        averaged = ndimage.correlate1d(averaged, weights, axis=axis, mode="nearest")
    return averaged


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def read_spline(plane: FloatArray, u: float, v: float) -> tuple[float, float, float]:
    """Return a spline's value and slopes at (u, v) nodes from its centre, within its radius."""
    u += plane.shape[1] // 2
    v += plane.shape[0] // 2
    i, j = int(u + 0.5), int(v + 0.5)
    s, t = u - i, v - j
    left, middle, right = 0.5 * (0.5 - s) ** 2, 0.75 - s * s, 0.5 * (0.5 + s) ** 2
    # Unsigned indices spare numba its check for negative ones.
    i0, i1, i2 = np.uint64(i - 1), np.uint64(i), np.uint64(i + 1)
    j0, j1, j2 = np.uint64(j - 1), np.uint64(j), np.uint64(j + 1)
    low, centre, high = 0.5 * (0.5 - t) ** 2, 0.75 - t * t, 0.5 * (0.5 + t) ** 2
    row0 = left * plane[j0, i0] + middle * plane[j0, i1] + right * plane[j0, i2]
    row1 = left * plane[j1, i0] + middle * plane[j1, i1] + right * plane[j1, i2]
    row2 = left * plane[j2, i0] + middle * plane[j2, i1] + right * plane[j2, i2]
    column0 = low * plane[j0, i0] + centre * plane[j1, i0] + high * plane[j2, i0]
    column1 = low * plane[j0, i1] + centre * plane[j1, i1] + high * plane[j2, i1]
    column2 = low * plane[j0, i2] + centre * plane[j1, i2] + high * plane[j2, i2]
    value = low * row0 + centre * row1 + high * row2
    if value <= 0.0:
        return 0.0, 0.0, 0.0
    slope_u = (s - 0.5) * column0 - 2.0 * s * column1 + (s + 0.5) * column2
    slope_v = (t - 0.5) * row0 - 2.0 * t * row1 + (t + 0.5) * row2
    return value, slope_u, slope_v
