"""Score ours, SEP and DAOStarFinder on ray-traced and real photons, dealt to known places.

Ours gets no options. On the rays the others have their tuned settings for ``wide-field``; on the
ROSAT scenes they are tuned on other fields of each. Results are merged into dealt_photons.json.

    python benchmarks/dealt_photons.py --data FOLDER
    python benchmarks/dealt_photons.py --finders ks2d --scenes ray-field hri-pair
"""

import argparse
import os
import tempfile
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from astropy.table import Table
from peer_finders import PEERS, zones_of
from peers import LABELS, Field, tune
from resolving_power import load, save
from resolving_report import csv_table
from whole_observations import find, places

from ks2d_photutils.compare.dealt import hri_scene, pulsar_offsets, ray_field
from ks2d_photutils.compare.scores import positions_of
from ks2d_photutils.compare.wide_field import EventScene

HERE = Path(__file__).resolve().parent
FINDERS = ("ks2d", "sep", "daofind")
# Each scene's title, and its number of fields.
SCENES = {
    "ray-field": ("Singles", 6),
    "ray-field-bare": ("Singles; no mission or roll in the header", 4),
    "ray-pairs-2": ("Pairs, 2 r50 apart", 3),
    "ray-pairs-1.2": ("Pairs, 1.2 r50 apart", 3),
    "hri-table4": ("ROSAT: the paper's five sources", 100),
    "hri-pair": ("ROSAT: 200 + 200 counts, 8 pixels apart", 100),
    "hri-unequal": ("ROSAT: 4000 + 200 counts, 20 pixels apart", 100),
}
N_PAIRS, N_TUNING, SURE = 40, 10, 1e-4


def deal(name: str, data: Path, seed: list[int], path: Path) -> EventScene:
    """Write one field of a scene."""
    rng = np.random.default_rng([*seed, zlib.crc32(name.encode())])
    if name.startswith("hri"):
        scene = hri_scene(name[4:], pulsar_offsets(data / "rosat_hri/events.fits.gz"), rng)
    else:
        pairs = (70, N_PAIRS, float(name.split("-")[-1])) if "pairs" in name else ()
        scene = ray_field(Table.read(data / "chandra_rays/rays.fits.gz"), rng, *pairs)
    scene.write(path, mission="bare" not in name)
    return scene


def tuned(finder: str, name: str, data: Path, seed: int) -> tuple[dict, float]:
    """Return a peer's setting and threshold for a scene."""
    if name.startswith("ray"):
        known = load(HERE / "peers.json")[finder]["wide-field"]
        return {k: float(v) for k, v in known["setting"].items()}, known["least_significance"]
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.fits") for k in range(N_TUNING)]
        truths = [deal(name, data, [seed, 1, k], path).truth for k, path in enumerate(paths)]
        fields = [
            Field(path, {}, positions_of(truth), np.asarray(truth["r50"]))
            for path, truth in zip(paths, truths, strict=True)
        ]
        return tune(PEERS[finder], fields)[:2]


def trial(finder: str, name: str, data: Path, tuning: tuple | None, seed: list[int]) -> dict:
    """Return the tallies of one field."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        scene = deal(name, data, seed, path := Path(folder, "events.fits"))
        if tuning is None:
            found = places(table := find(path))
        else:
            found = PEERS[finder](zones_of(path, {}), tuning[0])
            found = found[found[:, 2] >= tuning[1], :2]
    result, truth = scene.score(found), scene.truth
    tallies = {"exact": float(result.exact), "missed": result.missed, "false": result.false}
    if "pairs" in name:
        # A pair is exact if both are matched, and no false row is within 3 r50 of either.
        false = np.delete(found, result.found_index, axis=0)
        gaps = np.linalg.norm(positions_of(truth)[:, None] - false, axis=2)
        clean = np.isin(range(len(truth)), result.true_index)
        clean &= gaps.min(axis=1, initial=np.inf) > 3 * truth["r50"]
        tallies["exact"] = clean[-2 * N_PAIRS :].reshape(-1, 2).all(axis=1).mean()
    if tuning is None and name.startswith("ray-field"):
        rows = table[result.found_index]
        errors = np.abs(rows["flux"] - truth["flux"][result.true_index]) / rows["flux_err"]
        tallies |= {
            "sure_false": np.count_nonzero(np.delete(table["p_false"], result.found_index) < SURE),
            "flagged": np.count_nonzero(rows["flags"]),
            "covered": np.mean(errors < 1),
        }
    return tallies


def tables(results: dict) -> dict[str, str]:
    """Return the manual's tables: of single sources, and of blends."""
    ours, labels = results["ks2d"], [LABELS[finder] for finder in FINDERS]
    singles = [["Of 100 single sources", "Missed", "False rows", "False, with p_false < 10⁻⁴"]]
    singles[0] += ["True rows flagged", "Flux within its error"]
    for finder, name in [("ks2d", "ray-field-bare"), *((each, "ray-field") for each in FINDERS)]:
        each, keys = results[finder][name], ("missed", "false", "sure_false", "flagged")
        cells = [f"{each[key]:.1f}" if key in each else "" for key in keys]
        label = LABELS[finder] + ", no mission or roll" * ("bare" in name)
        singles.append([label, *cells, f"{each['covered']:.0%}" if "covered" in each else ""])
    blends = [["Scene", "Trials", *labels]]
    for name in list(SCENES)[2:]:
        trials = ours[name]["fields"] * (N_PAIRS if "pairs" in name else 1)
        cells = (f"{results[finder][name]['exact']:.2f}" for finder in FINDERS)
        blends.append([SCENES[name][0], trials, *cells])
    return {
        "singles": csv_table(singles, "dealt_photons.py"),
        "blends": csv_table(blends, "dealt_photons.py"),
    }


def main() -> None:
    """Run the chosen finders on the chosen scenes, then rewrite the tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--finders", nargs="*", choices=FINDERS, default=FINDERS)
    add("--scenes", nargs="+", choices=SCENES, default=SCENES)
    add("--fields", type=int)
    add("--seed", type=int, default=1)
    add("--jobs", type=int, default=2)
    add("--data", type=Path, default=HERE.parents[1] / "shared" / "data")
    add("--results", type=Path, default=HERE / "dealt_photons.json")
    add("--no-report", action="store_true", help="leave the manual's tables alone")
    options = parser.parse_args()

    warnings.simplefilter("ignore")
    with ProcessPoolExecutor(options.jobs) as pool:
        for name in options.scenes:
            # The others cannot do without a PSF.
            for finder in (
                each for each in options.finders if each == "ks2d" or "bare" not in name
            ):
                tuning = (
                    tuned(finder, name, options.data, options.seed) if finder in PEERS else None
                )
                seeds = [[options.seed, 0, k] for k in range(options.fields or SCENES[name][1])]
                runs = list(pool.map(partial(trial, finder, name, options.data, tuning), seeds))
                means = {key: round(float(np.mean([r[key] for r in runs])), 3) for key in runs[0]}
                save(options.results, finder, name, means | {"fields": len(runs)})
                print(f"{name:15} {finder:8} {means}", flush=True)
    if not options.no_report:
        for name, table in tables(load(options.results)).items():
            (HERE.parent / "docs" / "_static" / f"dealt_{name}.txt").write_text(table)


if __name__ == "__main__":
    main()
