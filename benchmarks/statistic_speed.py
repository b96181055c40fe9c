"""Time the one-sample statistic against numpy.argsort, and Monte Carlo on one and two threads.

Run ``python benchmarks/statistic_speed.py [statistic|threads]`` on an otherwise idle machine.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ks2d_photutils.stats import ks2d_1samp
from ks2d_photutils.stats.image_cdf import ImageCDF


def blend(size: int) -> np.ndarray:
    """Return the expected image of two overlapping sources on a flat background."""
    y, x = np.mgrid[:size, :size] / size
    return 0.01 + sum(np.exp(-((x - x0) ** 2 + (y - 0.5) ** 2) / 0.004) for x0 in (0.45, 0.55))


def sort_both(x: np.ndarray, y: np.ndarray) -> None:
    """Do the peer's work."""
    np.argsort(x)
    np.argsort(y)


def seconds(work: Callable[[], object], clock: Callable[[], float]) -> float:
    """Time one call."""
    start = clock()
    work()
    return clock() - start


def time_statistic(size: int) -> None:
    """Print median CPU times over fresh samples, which a branch predictor cannot learn."""
    image, rng = blend(size), np.random.default_rng(0)
    print(f"ks2d_1samp on a {size} x {size} image model (target: a ratio of at most 5)")
    print(f"{'n':>9} {'ours, ms':>10} {'2 argsorts, ms':>15} {'ratio':>6}")
    for n, repeats in [(10**4, 201), (10**5, 41), (10**6, 9)]:
        times = []
        for _ in range(repeats):
            points = ImageCDF(image).draw(n, rng)
            calls = (
                partial(ks2d_1samp, points, image, n_resamples=0),
                partial(sort_both, *points.T.copy()),
            )
            times.append([seconds(call, time.process_time) for call in calls])
        ours, peer = 1e3 * np.median(times, axis=0)
        print(f"{n:9d} {ours:10.2f} {peer:15.2f} {ours / peer:6.2f}")


def time_threads(size: int) -> None:
    """Print the best wall-clock times of one simulated p-value on one thread and on two."""
    image, rng = blend(size), np.random.default_rng(0)
    print("Monte Carlo (target: two threads at least 1.6 times as fast, with the same numbers)")
    print(f"{'n':>9} {'resamples':>10} {'1 thread, s':>12} {'2 threads, s':>13} {'ratio':>6} same")
    for n, n_resamples in [(100, 49_999), (1000, 9999), (10_000, 999)]:
        test = partial(ks2d_1samp, ImageCDF(image).draw(n, rng), image, n_resamples=n_resamples)
        calls = [partial(test, threads=threads) for threads in (1, 2)]
        same = np.array_equal(*(call().null_distribution for call in calls))
        times = [[seconds(call, time.perf_counter) for call in calls] for _ in range(3)]
        one, two = np.min(times, axis=0)
        print(f"{n:9d} {n_resamples:10d} {one:12.3f} {two:13.3f} {one / two:6.2f} {same}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["statistic", "threads"])
    parser.add_argument("--size", type=int, default=128, help="side of the model image")
    arguments = parser.parse_args()
    if arguments.part != "threads":
        time_statistic(arguments.size)
    if arguments.part != "statistic":
        time_threads(arguments.size)
