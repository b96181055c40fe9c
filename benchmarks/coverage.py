"""How often the photometry's errors, limits and p-values hold, on simulated fields.

Run ``python benchmarks/coverage.py errors | limits | upper | boresight [--fields N]``.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
from astropy.table import QTable, Table

from ks2d_photutils import KS2DPhotometry
from ks2d_photutils.compare import Scene, make_scene, simulate_scene
from ks2d_photutils.counterparts import match_counterparts

AXES = ("x", "y", "flux")


def fitted(options: argparse.Namespace) -> Iterator[tuple[KS2DPhotometry, QTable, QTable]]:
    """Yield each field's photometry, the rows within FWHM / 2 of a true source, and their truth."""
    for seed in range(options.fields):
        scene = make_scene(options.scene, seed)
        phot = KS2DPhotometry(fwhm=scene.fwhm, method=options.method, seed=seed)
        rows, truth = phot(scene.counts), scene.truth
        gaps = np.hypot(*(np.subtract.outer(truth[a], rows[f"{a}_fit"]) for a in "xy"))
        matched = gaps.min(axis=1) < scene.fwhm / 2
        yield phot, rows[gaps.argmin(axis=1)[matched]], truth[matched]


def errors(options: argparse.Namespace) -> None:
    """Print how often the 1-sigma errors hold the truth, and how often the K-S tests reject."""
    held, local, whole = [], [], []
    for phot, rows, truth in fitted(options):
        held.append([abs(rows[f"{a}_fit"] - truth[a]) < rows[f"{a}_err"] for a in AXES])
        local.append(np.mean(rows["ks_pvalue"] < 0.05))
        whole.append(phot.ks.pvalue < 0.05)
    print("x, y, flux within 1 sigma:", np.hstack(held).mean(axis=1).round(3))
    print(f"p < 0.05: ks_pvalue {np.mean(local):.3f}, whole field {np.mean(whole):.3f}")


def limits(options: argparse.Namespace) -> None:
    """Print how often the 95% limits of the K-S scan hold the truth; NaN limits never do."""
    held: dict[bool, list] = {True: [], False: []}
    for phot, rows, truth in fitted(options):
        for calibrated, results in held.items():
            found = phot.confidence_limits(ids=rows["id"], calibrated=calibrated)
            results.append(
                [(found[f"{a}_low"] <= truth[a]) & (truth[a] <= found[f"{a}_high"]) for a in AXES]
                + [np.isnan(found["radius"])]
            )
    for calibrated, results in held.items():
        print(f"{calibrated=}: x, y, flux held; NaN:", np.hstack(results).mean(axis=1).round(3))


def upper(options: argparse.Namespace) -> None:
    """Print how often a 95% upper limit is above the truth, alone and beside 400 counts."""

    def limit(scene: Scene) -> float:
        phot = KS2DPhotometry(fwhm=scene.fwhm)
        phot(scene.counts)
        return phot.upper_limit(18, 20)

    for background, neighbour in ((0.001, 0), (0.05, 400)):
        for flux in (4, 15, 100):
            found = [
                limit(
                    simulate_scene(
                        [18, 22], [20, 20], [flux, neighbour], 5, (40, 40), background, k
                    )
                )
                for k in range(options.fields)
            ]
            print(
                f"{background=} {neighbour=} {flux=}: held {np.mean(np.array(found) > flux):.3f}, "
                f"median limit {np.median(found):.1f}"
            )


def boresight(options: argparse.Namespace) -> None:
    """Print the pulls of a planted offset, with 4 true counterparts among 30 unrelated ones."""
    pulls, offset, rng = [], np.array([12.0, -8.0]), np.random.default_rng(0)
    for phot, _, truth in fitted(options):
        real = np.column_stack([truth["x"], truth["y"]])[:4] + offset
        others = Table(np.vstack([real, rng.uniform(0, 128, (30, 2))]), names=["x", "y"])
        match = match_counterparts(phot.results, others)
        pulls.append((match.offset - offset) / match.offset_err)
    secure = np.array(pulls)[np.isfinite(pulls).all(axis=1)]
    print(f"{len(secure)} of {len(pulls)} secure; pulls {secure.mean():.2f} +- {secure.std():.2f}")
    print(f"within 1 sigma: {np.mean(abs(secure) < 1):.3f}; largest {abs(secure).max():.1f}")


if __name__ == "__main__":
    measures = {measure.__name__: measure for measure in (errors, limits, upper, boresight)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--fields", type=int, default=300)
    parser.add_argument("--scene", default="ngc6397-10")
    parser.add_argument("--method", default="hybrid")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    measures[arguments.measure](arguments)
