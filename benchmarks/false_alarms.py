"""Measure how often simulated fields yield a false source, beside the rate that was promised.

python benchmarks/false_alarms.py --fields 1000
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from ks2d_photutils import KS2DStarFinder
from ks2d_photutils.compare import simulate_scene

FWHM = 10
# Background counts in a pixel, and the one source's counts.
FIELDS = [(0.002, 0), (0.015, 0), (0.3, 0), (5, 0), (0.015, 50), (0.015, 400), (0.015, 5000)]


def has_false_source(background: float, flux: float, false_alarm: float, seed: list[int]) -> bool:
    """Say whether one simulated field yields more rows than it has sources."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    x, y = 63.5 + rng.uniform(-10, 10, 2)
    scene = simulate_scene([x], [y], [flux], FWHM, background=background, seed=rng)
    found = KS2DStarFinder(fwhm=FWHM, false_alarm=false_alarm)(scene.counts)
    return found is not None and len(found) > (flux > 0)


def false_rows(background: float, allowed: float, seed: list[int]) -> int:
    """Return the rows of a blank field of 200 x 200 pixels, in which some are `allowed`."""
    warnings.simplefilter("ignore")
    counts = np.random.default_rng(seed).poisson(background, (200, 200))
    found = KS2DStarFinder(fwhm=4, false_sources=allowed)(counts)
    return 0 if found is None else len(found)


def main() -> None:
    """Print one line for each kind of field."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        for number, (background, flux) in enumerate(FIELDS):
            line = f"background {background:<6} source {flux:<5}"
            for level, false_alarm in enumerate([0.05, 0.01]):
                seeds = [[options.seed, number, level, index] for index in range(options.fields)]
                job = partial(has_false_source, background, flux, false_alarm)
                rate = np.mean(list(pool.map(job, seeds, chunksize=25)))
                error = np.sqrt(false_alarm * (1 - false_alarm) / options.fields)
                line += f"  {rate:.3f} (promised {false_alarm} +- {error:.3f})"
            print(line, flush=True)
        for background, allowed in product((0.05, 2), (1, 5)):
            seeds = [[options.seed, allowed, index] for index in range(options.fields // 3)]
            mean = np.mean(list(pool.map(partial(false_rows, background, allowed), seeds)))
            print(f"background {background:<6} false_sources {allowed}: {mean:.2f} rows")


if __name__ == "__main__":
    main()
