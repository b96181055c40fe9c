"""The Fasano-Franceschini test in three dimensions, over the eight octants around each point."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import pdtr

from .._typing import BoolArray, FloatArray
from ..errors import InputError
from .checks import as_counts_and_model, as_two_samples
from .image_cdf import cdf_table
from .images import draw_counts
from .permutation import permutation_test
from .quadrants import four_quadrants, sort_points, sweep
from .resampling import KSResult, Seed, make_result, monte_carlo

_MAX_LEVELS_TIMES_PIXELS = 100_000_000
_CACHED_TABLE_CELLS = 20_000_000


class _PlaneCounter:
    """Counts of any subset of fixed points, lower-left of, left of and below each of them."""

    def __init__(self, x: NDArray, y: NDArray) -> None:
        *self._sorted, self._order = sort_points(x.astype(float), y.astype(float))

    def __call__(self, counted: BoolArray) -> FloatArray:
        counts = np.empty((len(counted), 3))
        counts[self._order] = sweep(*self._sorted, counted[self._order])
        return counts


class _OctantCounter:
    """Counts of any subset of fixed points in the eight octants around each, in O(n log² n)."""

    def __init__(self, points: FloatArray) -> None:
        n = len(points)
        x, y, z = (np.unique(axis, return_inverse=True)[1] for axis in points.T)

        def within(groups: NDArray) -> _PlaneCounter:
            # Along an anti-diagonal, no group is lower-left of another.
            return _PlaneCounter(x + n * groups, y - n * groups)

        self._xy, self._xz, self._yz = (_PlaneCounter(*pair) for pair in [(x, y), (x, z), (y, z)])
        self._same_z = within(z)
        # A lower z first differs from a higher one at a bit that only the higher one has set.
        self._by_bit = [
            (within(z >> (bit + 1)), (z >> bit) & 1 == 1)
            for bit in range(int(z.max()).bit_length())
        ]

    def __call__(self, counted: BoolArray) -> FloatArray:
        corner = self._same_z(counted)[:, 0]
        for counter, bit_set in self._by_bit:
            corner += counter(counted & ~bit_set)[:, 0] * bit_set
        xz, yz = self._xz(counted), self._yz(counted)
        lower = four_quadrants(np.column_stack([corner, xz[:, 0], yz[:, 0]]), xz[:, 2])
        return np.hstack([lower, four_quadrants(self._xy(counted), counted.sum()) - lower])


def ks3d_2samp(
    points1: ArrayLike,
    points2: ArrayLike,
    *,
    n_resamples: int = 999,
    seed: Seed = 0,
    threads: int | None = None,
) -> KSResult:
    """Test whether two samples of points in three dimensions come from one distribution.

    This is `~ks2d_photutils.stats.ks2d_2samp` with octants for quadrants.

    Parameters
    ----------
    points1, points2 : (n1, 3) and (n2, 3) array_like
        Independent points, such as x, y and energy of photons. The pixels of an image are not
        independent points: test those with `~ks2d_photutils.stats.ks3d_image`.
    n_resamples, seed, threads
        As in `~ks2d_photutils.stats.ks2d_2samp`.

    Returns
    -------
    `~ks2d_photutils.stats.KSResult`
    """
    first, second = as_two_samples(points1, points2, n_axes=3)
    n1, n2 = len(first), len(second)
    count = _OctantCounter(np.vstack([first, second]))
    pooled = count(np.ones(n1 + n2, bool))

    def statistic(in_first: BoolArray) -> float:
        counts = count(in_first)
        gaps = np.abs(counts / n1 - (pooled - counts) / n2).max(axis=1)
        return (gaps[in_first].max() + gaps[~in_first].max()) / 2

    return permutation_test(statistic, np.arange(n1 + n2) < n1, n_resamples, seed, threads)


def _quadrant_sums(table: FloatArray, rows: NDArray, columns: NDArray) -> FloatArray:
    """Read the four quadrants around pixels, each in its own lower-left one, from summed areas."""
    i, j = rows + 1, columns + 1
    return four_quadrants(np.column_stack([table[i, j], table[-1, j], table[i, -1]]), table[-1, -1])


class _OccupiedPixelModel:
    """The distribution of (x, y, counts) over the occupied pixels of a Poisson image."""

    def __init__(self, mean: FloatArray) -> None:
        self._mean = mean
        self._occupied = -np.expm1(-mean)
        self._all_levels = cdf_table(self._occupied)
        self._up_to = lru_cache(_CACHED_TABLE_CELLS // mean.size)(self._table_up_to)

    def _table_up_to(self, level: float) -> FloatArray:
        chance = np.maximum(pdtr(level, self._mean) - np.exp(-self._mean), 0)
        return cdf_table(chance) * (chance.sum() / self._occupied.sum())

    def z(self, counts: FloatArray) -> float:
        rows, columns = np.nonzero(counts)
        levels, n = counts[rows, columns], len(rows)
        whole = _quadrant_sums(cdf_table(np.sign(counts)) - self._all_levels, rows, columns)
        included, statistic = np.zeros(counts.shape), 0.0
        for level in np.unique(levels):
            here = levels == level
            pixels = rows[here], columns[here]
            included[pixels] = 1
            observed = cdf_table(included) * (np.count_nonzero(levels <= level) / n)
            lower = _quadrant_sums(observed - self._up_to(level), *pixels)
            statistic = max(statistic, np.abs(lower).max(), np.abs(whole[here] - lower).max())
        return statistic * np.sqrt(n)


def ks3d_image(
    counts: ArrayLike,
    expected: ArrayLike,
    *,
    n_resamples: int = 999,
    seed: Seed = 0,
    threads: int | None = None,
) -> KSResult:
    """Test a faint counts image against a model, with each occupied pixel a point (x, y, counts).

    This is the alternative to subpixelization that Metchev & Grindlay (2002) found less powerful,
    since a pixel weighs the same however bright it is. Prefer `~ks2d_photutils.stats.ks2d_image`.

    Parameters
    ----------
    counts, expected, n_resamples, seed, threads
        As in `~ks2d_photutils.stats.ks2d_image`. The model is scaled to the total counts.

    Returns
    -------
    `~ks2d_photutils.stats.KSResult`
        ``z`` is D times the square root of the number of occupied pixels.
    """
    counts, expected = as_counts_and_model(counts, expected)
    if len(np.unique(counts)) * counts.size > _MAX_LEVELS_TIMES_PIXELS:
        raise InputError(
            "The image has too many pixels and distinct count values for the 3-D test. "
            "Use ks2d_image, or a smaller part of the image."
        )
    total, n = int(counts.sum()), int(np.count_nonzero(counts))
    model = _OccupiedPixelModel(expected / expected.sum() * total)

    def simulate(rng: np.random.Generator, size: int) -> list[float]:
        return [model.z(draw_counts(expected, total, rng)) for _ in range(size)]

    null = monte_carlo(simulate, n_resamples, seed, threads=threads)
    return make_result(model.z(counts) / np.sqrt(n), n, null / np.sqrt(n))
