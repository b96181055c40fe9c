"""The statistic of a counts image: by subpixelization, or on pixel corners when it is bright."""

import numpy as np
from numpy.typing import ArrayLike

from .._typing import FloatArray
from .._utils.compiled import njit
from ..errors import InputError
from .checks import as_counts, as_integer, require_same_shape, share_masks
from .image_cdf import ImageCDF, cdf_table
from .photons import counted_statistic
from .quadrants import largest_gap, sort_points, sweep
from .resampling import Seed, as_generator

#: Images with more counts than this are tested on pixel corners, and never expanded into photons.
MAX_PHOTONS = 20_000
_MAX_LISTED_PHOTONS = 100_000_000


def photon_pixels(counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return x and y of the pixel centre of every count."""
    occupied = np.flatnonzero(counts >= 1)
    y, x = np.divmod(occupied.repeat(counts.ravel()[occupied].astype(np.int64)), counts.shape[1])
    return x.astype(float), y.astype(float)


def scatter_in_pixels(centres: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Move each coordinate to a random place within half a pixel."""
    return centres + (rng.random(len(centres)) - 0.5)


def subpixel_statistics(
    x: FloatArray, y: FloatArray, table: FloatArray, rng: np.random.Generator, size: int
) -> FloatArray:
    """Return D for ``size`` subpixelizations of photons given at their pixel centres."""
    statistics, every = np.empty(size), np.ones(len(x), bool)
    for k in range(size):
        u, v, v_order, _ = sort_points(scatter_in_pixels(x, rng), scatter_in_pixels(y, rng))
        statistics[k] = counted_statistic(u, v, sweep(u, v, v_order, every), table)
    return statistics


@njit(cache=True, nogil=True)
def corner_statistic(counts: FloatArray, table: FloatArray) -> float:
    """Return D over the quadrants around every pixel corner, in O(pixels); 0 without counts.

    Its null distribution is not that of `photon_statistic`: simulate with the one you measure.
    """
    observed = cdf_table(counts)
    ny, nx = counts.shape
    if observed[ny, nx] == 0:
        return 0.0
    statistic = 0.0
    for i in range(1, ny + 1):
        below = observed[i, nx] - table[i, nx]
        for j in range(1, nx + 1):
            gap = largest_gap(observed[i, j] - table[i, j], observed[ny, j] - table[ny, j], below)
            statistic = max(statistic, gap)
    return statistic


def subpixelize(counts: ArrayLike, seed: Seed = 0) -> FloatArray:
    """Give every count of an image a random position within its pixel.

    Parameters
    ----------
    counts : (ny, nx) array_like
        Whole counts, at most 1e8 in all. Pixel (i, j) is centred on x = j, y = i.
    seed : int, `numpy.random.Generator` or None
        The source of the random offsets.

    Returns
    -------
    (n, 2) ndarray
        x and y of each photon.
    """
    counts, rng = as_counts(counts), as_generator(seed)
    if counts.sum() > _MAX_LISTED_PHOTONS:
        raise InputError(
            f"{counts.sum():.3g} counts are too many to list as photons. "
            "Test the image itself, with ks2d_image."
        )
    return np.column_stack([scatter_in_pixels(axis, rng) for axis in photon_pixels(counts)])


def image_z(
    counts: ArrayLike,
    expected: ImageCDF | ArrayLike,
    seed: Seed = 0,
    *,
    n_subpixelizations: int = 10,
    max_photons: int = MAX_PHOTONS,
) -> tuple[float, float]:
    """Return the mean and the standard deviation of Z over subpixelizations of a counts image.

    With more than ``max_photons`` counts Z is taken on pixel corners, and has no scatter. The
    scatter of a single subpixelization is NaN, and an image without counts has Z = 0.
    """
    if isinstance(expected, ImageCDF):
        cdf = expected
    else:
        counts, model = share_masks(counts, expected)
        cdf = ImageCDF(model)
    counts = as_counts(counts)
    repeats = as_integer(n_subpixelizations, "n_subpixelizations", 1)
    require_same_shape(counts.shape, cdf.shape)
    total = float(counts.sum())
    if total > max_photons:
        return corner_statistic(counts, cdf.table) * total**0.5, 0.0
    z = subpixel_statistics(*photon_pixels(counts), cdf.table, as_generator(seed), repeats)
    z *= total**0.5
    return float(z.mean()), float(z.std(ddof=1)) if repeats > 1 else np.nan
