"""Measure the classic method on simulated scenes, with the paper's test and with the local one.

Run ``python benchmarks/classic.py [scenes|nulls|errors] [--fields N]``.
"""

import argparse
import time

import numpy as np

from ks2d_photutils.compare import Scene, make_scene, score
from ks2d_photutils.data.inputs import as_observation
from ks2d_photutils.diagnostics.goodness import field_test
from ks2d_photutils.model.sources import FLUX, X, Y
from ks2d_photutils.search.engine import solve
from ks2d_photutils.search.result import Analysis
from ks2d_photutils.search.settings import Settings

SCENES = ["ngc6397-10", "ngc6397-16", "pair-0.6", "unequal", "single", "blank"]
METHODS = {
    "classic": {"method": "classic"},
    "local": {"method": "classic", "local_test": True},
    "hybrid": {"method": "hybrid"},
}


def fit_truth(scene: Scene, method: str, seed: int) -> Analysis:
    """Fit the true list of sources, without a search."""
    start = np.column_stack([scene.truth["x"], scene.truth["y"]])
    settings = Settings(fwhm=scene.fwhm, seed=seed, **METHODS[method])
    return solve([as_observation(scene.counts)], [settings], start=start, search=False)


def scenes(names: list[str], methods: list[str], seeds: range, false_alarm: float) -> None:
    """Print how well each method finds the sources, and its CPU time over the first method's."""
    print("scene        method   exact  complete   pure  any false  seconds  ratio")
    for name in names:
        fields, times = [make_scene(name, seed) for seed in seeds], []
        for method in methods:
            settings = Settings(fwhm=fields[0].fwhm, false_alarm=false_alarm, **METHODS[method])
            solve([as_observation(fields[0].counts)], [settings])  # compile
            scores, start = [], time.process_time()
            for field in fields:
                model = solve([as_observation(field.counts)], [settings]).model
                found = model.sources[:, [X, Y]]
                scores.append(score(found, field.truth, field.fwhm / 2))
            times.append((time.process_time() - start) / len(fields))
            matched, true, found = np.sum([(s.matched, s.true, s.found) for s in scores], axis=0)
            print(
                f"{name:12} {method:8} {np.mean([s.exact for s in scores]):5.2f} "
                f"{matched / true if true else np.nan:9.3f} "
                f"{matched / found if found else np.nan:6.3f} "
                f"{np.mean([s.false > 0 for s in scores]):10.3f} "
                f"{times[-1]:8.2f} {times[-1] / times[0]:6.1f}",
                flush=True,
            )


def nulls(names: list[str], methods: list[str], seeds: range) -> None:
    """Print how often a true model gets a small p-value, over the field and around one blend."""
    print("scene        method   field: p < 0.05  p < 0.5   blend: p < 0.05  p < 0.5")
    for name in names:
        for method in methods:
            fits = (fit_truth(make_scene(name, seed), method, seed) for seed in seeds)
            pvalues = np.array(
                [
                    (field_test(fit.exposures[0]).pvalue, fit.measurements.ks_pvalue[0])
                    for fit in fits
                ]
            )
            rates = [f"{np.mean(p < 0.05):16.3f} {np.mean(p < 0.5):8.3f}" for p in pvalues.T]
            print(f"{name:12} {method:7}", *rates, flush=True)


def errors(names: list[str], methods: list[str], seeds: range) -> None:
    """Print how often the truth is within one standard error, and the scatter of positions."""
    print("scene        method   within: flux      x      y   rms offset")
    for name in names:
        for method in methods:
            offsets, sigmas = [], []
            for seed in seeds:
                scene = make_scene(name, seed)
                fit = fit_truth(scene, method, seed)
                fitted = fit.model.sources[:, [FLUX, X, Y]]
                offsets += list(fitted - np.transpose([scene.truth[c] for c in ("flux", "x", "y")]))
                variances = fit.measurements.covariance.diagonal(axis1=1, axis2=2)
                sigmas += list(np.sqrt(variances))
            flux, x, y = np.mean(np.abs(offsets) < sigmas, axis=0)
            rms = np.sqrt(np.mean(np.square(offsets)[:, 1:].sum(axis=1)))
            print(f"{name:12} {method:8} {flux:12.3f} {x:6.3f} {y:6.3f} {rms:12.3f}", flush=True)


def main() -> None:
    """Run the measurement that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", nargs="?", choices=["scenes", "nulls", "errors"])
    parser.add_argument("--fields", type=int)
    parser.add_argument("--first-seed", type=int, default=50_000)
    parser.add_argument("--scenes", nargs="+")
    parser.add_argument("--methods", nargs="+", choices=METHODS)
    parser.add_argument("--false-alarm", type=float, default=0.05)
    options = parser.parse_args()
    searching = options.measure in (None, "scenes")
    count = options.fields or (100 if searching else 300)
    seeds = range(options.first_seed, options.first_seed + count)
    if searching:
        methods = options.methods or list(METHODS)
        scenes(options.scenes or SCENES, methods, seeds, options.false_alarm)
    else:
        measure = nulls if options.measure == "nulls" else errors
        measure(options.scenes or SCENES[:1], options.methods or ["classic", "hybrid"], seeds)


if __name__ == "__main__":
    main()
