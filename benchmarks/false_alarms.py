"""Measure how often simulated fields yield a false source, beside the rate that was promised.

python benchmarks/false_alarms.py --fields 1000
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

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


if __name__ == "__main__":
    main()
