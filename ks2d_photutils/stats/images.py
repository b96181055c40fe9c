"""Tests of a counts image against a model image, and against another counts image."""

import numpy as np
from numpy.typing import ArrayLike

from .._typing import FloatArray
from .binned import MAX_PHOTONS, corner_statistic, image_z, subpixel_statistics
from .checks import as_counts, as_counts_and_model, as_integer, require_counts, share_masks
from .image_cdf import ImageCDF, cdf_table, draw_photons
from .permutation import effective_size
from .resampling import KSResult, Seed, as_generator, block_size_for, make_result, monte_carlo

_MAX_HYPERGEOMETRIC_TOTAL = 10**9  # numpy's limit


def draw_counts(expected: FloatArray, total: int, rng: np.random.Generator) -> FloatArray:
    """Return an image of ``total`` counts, shared out at random in proportion to ``expected``."""
    possible = expected > 0
    counts = np.zeros(expected.shape)
    counts[possible] = rng.multinomial(total, expected[possible] / expected.sum())
    return counts


def ks2d_image(
    counts: ArrayLike,
    expected: ArrayLike,
    *,
    n_subpixelizations: int = 10,
    max_photons: int = MAX_PHOTONS,
    n_resamples: int = 999,
    seed: Seed = 0,
    threads: int | None = None,
) -> KSResult:
    """Test whether a counts image has the shape of a model image.

    Each count gets a random position within its pixel, as in Metchev & Grindlay (2002), and Z is
    the mean over several such subpixelizations. Every simulated image is treated in the same way.

    Parameters
    ----------
    counts : (ny, nx) array_like
        Whole counts. A pixel that is masked in either image is left out of both.
    expected : (ny, nx) array_like
        The expected counts, on any scale, chosen without fitting to ``counts``.
    n_subpixelizations : int
        How many subpixelizations are averaged.
    max_photons : int
        With more counts than this the quadrants meet at the pixel corners instead, so that the
        time does not grow with the counts.
    n_resamples, seed, threads
        As in `~ks2d_photutils.stats.ks2d_1samp`.

    Returns
    -------
    `~ks2d_photutils.stats.KSResult`
        ``z_scatter`` is the standard deviation of Z over the subpixelizations.
    """
    counts, expected = as_counts_and_model(counts, expected)
    max_photons = as_integer(max_photons, "max_photons", 0)
    repeats = as_integer(n_subpixelizations, "n_subpixelizations", 1)
    cdf, n, data_rng = ImageCDF(expected), int(counts.sum()), as_generator(seed)
    z, scatter = image_z(counts, cdf, data_rng, n_subpixelizations=repeats, max_photons=max_photons)

    def simulate_one(rng: np.random.Generator) -> float:
        if n > max_photons:
            return corner_statistic(draw_counts(expected, n, rng), cdf.table)
        x, y = np.rint(draw_photons(cdf.table, n, rng))
        return subpixel_statistics(x, y, cdf.table, rng, repeats).mean()

    def simulate(rng: np.random.Generator, size: int) -> list[float]:
        return [simulate_one(rng) for _ in range(size)]

    block_size = block_size_for(counts.size if n > max_photons else n * repeats)
    null = monte_carlo(simulate, n_resamples, data_rng, threads=threads, block_size=block_size)
    return make_result(z / np.sqrt(n), n, null, scatter / np.sqrt(n))


def ks2d_2image(
    counts1: ArrayLike,
    counts2: ArrayLike,
    *,
    n_resamples: int = 999,
    seed: Seed = 0,
    threads: int | None = None,
) -> KSResult:
    """Test whether a field changed between two counts images.

    D is the largest difference between the images' shares in a quadrant around any pixel corner.
    The p-value comes from dealing the photons of both out again at random. Only the pattern is
    tested, so the exposures may differ by a constant factor; the PSF, the pointing and the share of
    background must be the same.

    Parameters
    ----------
    counts1, counts2 : (ny, nx) array_like
        Whole counts on one grid. A pixel that is masked in either image is left out of both.
    n_resamples, seed, threads
        As in `~ks2d_photutils.stats.ks2d_2samp`.

    Returns
    -------
    `~ks2d_photutils.stats.KSResult`
    """
    first, second = share_masks(counts1, counts2)
    first, second = as_counts(first, "counts1"), as_counts(second, "counts2")
    n1, n2 = int(require_counts(first, "counts1")), int(require_counts(second, "counts2"))
    pooled = first + second
    used = np.ix_(pooled.any(axis=1), pooled.any(axis=0))
    first, pooled = first[used], pooled[used]
    occupied = pooled > 0
    photons = pooled[occupied].astype(np.int64)
    pooled_table = cdf_table(pooled)

    def statistic(image: FloatArray) -> float:
        # The first image differs from the pooled one by n2 / (n1 + n2) of its gap to the second.
        return corner_statistic(image, pooled_table) * (n1 + n2) / n2

    def deal(rng: np.random.Generator) -> FloatArray:
        image = np.zeros(pooled.shape)
        if n1 + n2 < _MAX_HYPERGEOMETRIC_TOTAL:
            image[occupied] = rng.multivariate_hypergeometric(photons, n1)
            return image
        # Deal the fainter image's photons independently, then put its total right in proportion.
        fewer = min(n1, n2)
        dealt = rng.binomial(photons, fewer / (n1 + n2))
        while (excess := dealt.sum() - fewer) != 0:
            source = dealt if excess > 0 else photons - dealt
            moved = np.minimum(rng.multinomial(abs(excess), source / source.sum()), source)
            dealt -= np.sign(excess) * moved
        image[occupied] = dealt if fewer == n1 else photons - dealt
        return image

    def simulate(rng: np.random.Generator, size: int) -> list[float]:
        return [statistic(deal(rng)) for _ in range(size)]

    null = monte_carlo(simulate, n_resamples, seed, threads=threads)
    return make_result(statistic(first), effective_size(n1, n2), null)
