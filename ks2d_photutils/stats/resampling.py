"""The seeded, threaded Monte Carlo driver, and p-values from its draws."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._typing import FloatArray
from ..errors import InputError
from .checks import as_integer

Seed = int | np.random.SeedSequence | np.random.Generator | None


@dataclass(frozen=True)
class KSResult:
    """The outcome of a Kolmogorov-Smirnov test.

    Attributes
    ----------
    statistic : float
        D, the largest difference between the shares in a quadrant.
    z : float
        D times the square root of n, where n is ``n1 * n2 / (n1 + n2)`` for two samples.
    pvalue : float
        The chance of a Z this large if the null hypothesis is true. Never below
        ``1 / (n_resamples + 1)``; NaN if ``n_resamples`` was 0.
    z_scatter : float
        The standard deviation of Z over the subpixelizations of an image; 0 without any.
    null_distribution : ndarray
        Z in each resample.
    """

    statistic: float
    z: float
    pvalue: float
    z_scatter: float = 0.0
    null_distribution: FloatArray = field(
        default_factory=lambda: np.empty(0), repr=False, compare=False
    )


def make_result(statistic: float, n: float, null: FloatArray, scatter: float = 0.0) -> KSResult:
    """Build a result from D, the effective sample size, the null draws of D and D's scatter."""
    root_n = float(np.sqrt(n))
    pvalue = monte_carlo_pvalue(statistic, null)
    return KSResult(
        float(statistic), float(statistic) * root_n, pvalue, float(scatter) * root_n, null * root_n
    )


def monte_carlo_pvalue(observed: float, null: ArrayLike) -> float:
    """Return (1 + draws at least as large as ``observed``) / (1 + draws); NaN without draws."""
    null = np.asarray(null)
    if null.size == 0 or np.isnan(observed):
        return np.nan
    # Equal statistics can differ in their last bits, and must count as ties.
    smaller = np.count_nonzero(null < observed - 1e-12)
    return float(1 + null.size - smaller) / (1 + null.size)


def as_generator(seed: Seed) -> np.random.Generator:
    """Return the random generator that a seed stands for."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a non-negative integer, a numpy Generator or None, not {seed!r}."
        ) from None


def block_size_for(n_points: int) -> int:
    """Return how many draws of this size take a few milliseconds.

    That is long beside the handover between threads, and short enough to share out evenly.
    """
    return min(max(50_000 // max(n_points, 1), 1), 500)


def monte_carlo(
    simulate: Callable[[np.random.Generator, int], ArrayLike],
    n_draws: int,
    seed: Seed = 0,
    *,
    threads: int | None = None,
    block_size: int = 32,
) -> NDArray:
    """Run a simulation many times, with the same result on any number of threads.

    Parameters
    ----------
    simulate : callable
        ``simulate(rng, size)`` returns ``size`` draws along its first axis. It runs in parallel
        as far as it releases the GIL, as a ``nogil`` kernel does.
    n_draws : int
        The number of draws in all.
    seed : int, SeedSequence, Generator or None
        Each block of draws gets its own stream, derived from this.
    threads : int, optional
        By default ``NUMBA_NUM_THREADS``, which is every available core unless it is set.
    block_size : int
        Draws in each call of ``simulate``. The numbers depend on it.

    Returns
    -------
    ndarray
        The draws, joined along the first axis.
    """
    n_draws = as_integer(n_draws, "The number of resamples", 0)
    threads = numba.config.NUMBA_NUM_THREADS if threads is None else threads
    threads = as_integer(threads, "threads", 1)
    if n_draws == 0:
        return np.empty(0)
    entropy = as_generator(seed).integers(2**32, size=4).tolist()

    def run_block(start: int) -> NDArray:
        rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(start,)))
        return np.asarray(simulate(rng, min(block_size, n_draws - start)))

    starts = range(0, n_draws, block_size)
    if threads == 1 or len(starts) == 1:
        return np.concatenate([run_block(start) for start in starts])
    # On an error or Ctrl-C, map cancels the blocks that have not begun.
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(run_block, starts)))
