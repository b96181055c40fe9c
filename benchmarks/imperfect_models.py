"""Measure the finder on simulated fields that break its assumptions, and its position errors.

python benchmarks/imperfect_models.py --fields 200
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from ks2d_photutils import KS2DStarFinder, SourceFlag
from ks2d_photutils.compare import make_scene, score, simulate_scene

FWHM = 10


def find(counts: np.ndarray, fwhm: float | None = FWHM):
    """Run the default finder quietly."""
    warnings.simplefilter("ignore")
    return KS2DStarFinder(fwhm=fwhm)(counts)


def one_row(flux: float, stretch: float, seed: list[int]) -> bool:
    """Say whether a wide source gives one row, flagged as extended only if it is."""
    rng = np.random.default_rng(seed)
    x, y = 63.5 + rng.uniform(-10, 10, 2)
    found = find(simulate_scene([x], [y], [flux], stretch * FWHM, seed=rng).counts)
    if found is None or len(found) > 1:
        return False
    return bool(found["flags"][0] & SourceFlag.EXTENDED) == (stretch > 2)


def no_row(least: float, seed: list[int]) -> bool:
    """Say whether a background that rises tenfold gives no source."""
    ramp = np.tile(np.linspace(least, 10 * least, 128), (128, 1))
    return find(np.random.default_rng(seed).poisson(ramp)) is None


def position_errors(name: str, seed: list[int]) -> np.ndarray:
    """Return each true source's error in x and y over the Cramer-Rao bound, if all are found."""
    scene = make_scene(name, np.random.default_rng(seed))
    found = find(scene.counts, scene.fwhm)
    truth = np.array([scene.truth[column] for column in ("x", "y", "flux")], dtype=float)
    if found is None or len(found) != len(scene.truth):
        return np.empty(0)

    def image(parameters: np.ndarray) -> np.ndarray:
        return simulate_scene(*parameters, scene.fwhm, background=scene.background).expected.ravel()

    nudges = 1e-4 * np.eye(truth.size).reshape(-1, *truth.shape)
    slopes = [(image(truth + nudge) - image(truth - nudge)) / 2e-4 for nudge in nudges]
    jacobian = np.array([*slopes, np.ones(scene.expected.size)])
    bound = np.sqrt(np.linalg.inv(jacobian / image(truth) @ jacobian.T).diagonal())
    places = np.array([found["x_centroid"], found["y_centroid"]])
    nearest = np.hypot(*(truth[:2, :, None] - places[:, None])).argmin(axis=1)
    return (places[:, nearest] - truth[:2]).ravel() / bound[: 2 * len(found)]


def exact_with_fitted_psf(name: str, seed: list[int]) -> bool:
    """Say whether a scene comes out exactly when its PSF is not given."""
    scene = make_scene(name, np.random.default_rng(seed))
    return score(find(scene.counts, None), scene.truth, scene.fwhm / 2).exact


CASES = {
    **{f"one row, {n} counts, 15% wide": partial(one_row, n, 1.15) for n in (400, 3000, 10000)},
    "one extended row, 1000 counts, 3 times as wide": partial(one_row, 1000, 3),
    **{f"no row, ramp from {level} a pixel": partial(no_row, level) for level in (0.015, 0.5, 20)},
    **{
        f"exact, PSF fitted, {name}": partial(exact_with_fitted_psf, name)
        for name in ("ngc6397-10", "ngc6397-16")
    },
}


def main() -> None:
    """Print the share of fields that come out right, for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:

        def run(job, number: int) -> list:
            seeds = [[options.seed, number, index] for index in range(options.fields)]
            return list(pool.map(job, seeds, chunksize=10))

        for number, (name, job) in enumerate(CASES.items()):
            print(f"{name:50} {np.mean(run(job, number)):.3f}", flush=True)
        for number, name in enumerate(["single", "ngc6397-10", "ngc6397-16"], len(CASES)):
            ratios = np.concatenate(run(partial(position_errors, name), number))
            label = f"position error / Cramer-Rao bound, {name}"
            print(f"{label:50} {np.sqrt(np.mean(ratios**2)):.3f}", flush=True)


if __name__ == "__main__":
    main()
