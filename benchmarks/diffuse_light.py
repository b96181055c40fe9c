"""Measure the finder on diffuse light: a simulated bulge and remnant, and sources planted on M51.

python benchmarks/diffuse_light.py bulge remnant planted --fields 10
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from ks2d_photutils import KS2DStarFinder, read_observation
from ks2d_photutils.compare import diffuse, score

MATCH = 1.5  # pixels


def simulated(name: str, data: Path, seed: list[int]):
    """Return the table, its positions and the truth of one field of ray-traced photons."""
    scene = getattr(diffuse, name)(Table.read(data / "chandra_rays/rays.fits.gz"), seed)
    with tempfile.TemporaryDirectory() as folder:
        scene.write(path := Path(folder, "events.fits"))
        table = KS2DStarFinder()(read_observation(path))
    return table, np.column_stack([table["x_phys"], table["y_phys"]]), scene.truth


def planted(data: Path, seed: list[int]):
    """Return the same for sources that are added to XMM-Newton's image of M51."""
    observation = read_observation(data / "xmm_m51/counts.fits.gz")
    counts, truth = diffuse.planted(observation.counts, np.random.default_rng(seed))
    table = KS2DStarFinder()(replace(observation, counts=counts))
    return table, table, truth


def measure(name: str, options: argparse.Namespace) -> None:
    """Print what is found, how well it is measured, and the false rows that have no flag."""
    ratios, pulls, n_true, false = [], [], 0, []
    for field in range(options.fields):
        seed = [options.seed, field]
        if name == "planted":
            table, places, truth = planted(options.data, seed)
        else:
            table, places, truth = simulated(name, options.data, seed)
        match = score(places, truth, MATCH)
        found, true = table[match.found_index], truth["flux"][match.true_index]
        ratios += list(found["flux"] / true)
        pulls += list((found["flux"] - true) / found["flux_err"])
        n_true += len(truth)
        false.append(int(np.sum(np.delete(np.array(table["flags"]), match.found_index) == 0)))
    print(
        f"{name}: {len(ratios)} of {n_true} found, median flux {np.median(ratios):.2f} of the "
        f"truth, covered {np.mean(np.abs(pulls) < 1):.2f}",
        "" if name == "planted" else f"; unflagged false rows {false}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="+", choices=["bulge", "remnant", "planted"])
    parser.add_argument("--fields", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for scene in arguments.scenes:
        measure(scene, arguments)
