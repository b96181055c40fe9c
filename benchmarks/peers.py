"""Compare ``ks2d detect`` with SEP, gammapy and DAOStarFinder on whole observations.

Ours gets no options but a field's own maps. The others get the same maps and the PSF, and are
tuned: on other simulated fields of the same kind, or on a real field with its list in hand.
Results are merged into peers.json, so a part can be rerun alone. gammapy needs an older regions
than this package does, and so has an environment of its own.

    python benchmarks/peers.py --data FOLDER
    tox -e peers -- --data FOLDER
    python benchmarks/peers.py --finders ks2d --fields globular xmm_lagoon
    python benchmarks/peers.py --report-only
"""

import argparse
import os
import tempfile
import time
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from astropy.table import Table
from peer_finders import LOWEST_THRESHOLD, PEERS, Peer, zones_of
from resolving_power import load, save
from resolving_report import clear_leader, csv_table
from whole_observations import pipeline_list, places

from ks2d_photutils import detect_file, read_observation
from ks2d_photutils.compare import Score, score
from ks2d_photutils.compare.scores import positions_of
from ks2d_photutils.compare.wide_field import globular, wide_field
from ks2d_photutils.io import read_positions

HERE = Path(__file__).resolve().parent
LABELS = {"ks2d": "KS2D", "sep": "SEP", "gammapy": "gammapy", "daofind": "DAOStarFinder"}
LIBRARIES = {"sep": "sep", "gammapy": "gammapy", "daofind": "photutils"}
# The simulator, and how many fields are scored and tuned on.
SIMULATED = {"wide-field": (wide_field, 6, 1), "globular": (globular, 20, 4)}
REAL = {
    "chandra_755": "Chandra ACIS-S3, ObsID 755",
    "xmm_lagoon": "XMM EPIC, Lagoon Nebula",
    "xmm_a907": "XMM pn, Abell 907",
    "fermi_gc": "Fermi LAT, Galactic centre",
}
THRESHOLDS = np.geomspace(LOWEST_THRESHOLD, 32, 113)
MOST_UNLISTED = 100


@dataclass(frozen=True, eq=False)
class Field:
    """A file with its options, and the known positions with the radius of a match."""

    path: Path
    options: dict
    known: np.ndarray
    radius: np.ndarray | float

    def score(self, found: np.ndarray, threshold: float = -np.inf) -> Score:
        """Match the rows of x, y and significance that pass a threshold."""
        return score(found[found[:, 2] >= threshold, :2], self.known, self.radius)


def simulated(name: str, folder: Path, seed: int, *, tuning: bool) -> Iterator[Field]:
    """Yield fields that are the same for every finder, and differ between tuning and scoring."""
    simulate, *numbers = SIMULATED[name]
    for index in range(numbers[tuning]):
        scene = simulate(np.random.default_rng([seed, tuning, zlib.crc32(name.encode()), index]))
        path = folder / f"{tuning}-{index}.fits"
        scene.write(path)
        yield Field(path, {}, positions_of(scene.truth), np.asarray(scene.truth["r50"]))


def real(name: str, data: Path) -> Field:
    """Return a real field, with another detector's list in place of the truth."""
    folder = data / name
    if name == "chandra_755":
        listed = Table.read(folder / "sources.csv")
        radius = np.maximum(np.asarray(listed["a"]) / 2, 2)
        return Field(folder / "events.fits.gz", {}, positions_of(listed), radius)
    if name == "xmm_lagoon":
        mask = folder / "stray_light.reg"
        return Field(folder / "counts.fits.gz", {"mask": mask}, pipeline_list(folder, mask)[0], 2)
    if name == "xmm_a907":
        path = folder / "pn_counts.fits"
        listed = read_positions(folder / "pn_sources.reg", read_observation(path))
        return Field(path, {"exposure": folder / "pn_exposure.fits"}, positions_of(listed), 3)
    maps = {key: str(folder / f"{key}.fits.gz") for key in ("psf", "background", "exposure")}
    listed = Table.read(folder / "catalogue.csv")
    return Field(folder / "counts.fits.gz", maps, np.c_[listed["x0"], listed["y0"]], 2)


def tune(peer: Peer, fields: list[Field]) -> tuple[dict, float, list[Score]]:
    """Return the setting and threshold of the best F1, and the score of all that were tried.

    Each setting is varied in turn, with the best threshold for it, until none improves.
    """
    zones, merits, tried = [zones_of(f.path, f.options) for f in fields], {}, []

    def merit(setting: dict) -> tuple[float, float]:
        key = tuple(setting.values())
        if key not in merits:
            f1 = np.zeros(len(THRESHOLDS))
            for field, parts in zip(fields, zones, strict=True):
                found = peer(parts, setting)
                scores = [field.score(found, threshold) for threshold in THRESHOLDS]
                tried.extend(scores)
                f1 += [each.f1 for each in scores]
            # The middle one of equally good thresholds is the likeliest to hold on new fields.
            best = THRESHOLDS[f1 > f1.max() - 1e-9]
            merits[key] = f1.max(), float(best[len(best) // 2])
        return merits[key]

    setting, before = {name: values[0] for name, values in peer.grid.items()}, None
    while setting != before:
        before = setting
        for name, values in peer.grid.items():
            trials = [setting, *(setting | {name: value} for value in values)]
            setting = max(trials, key=lambda trial: merit(trial)[0])
    return setting, merit(setting)[1], tried


def run(finder: str, name: str, options: argparse.Namespace, folder: Path) -> dict:
    """Score one finder on one real field, or on the fields of one simulated kind."""
    if name in REAL:
        fields = training = [real(name, options.data)]
    else:
        fields, training = (
            list(simulated(name, folder, options.seed, tuning=each)) for each in (False, True)
        )
    if finder == "ks2d":
        tables = [detect_file(f.path, threads=1, **f.options).table for f in fields]
        scores = [score(places(t), f.known, f.radius) for t, f in zip(tables, fields, strict=True)]
        flags = [np.delete(t["flags"], s.found_index) for t, s in zip(tables, scores, strict=True)]
        result = {"unlisted_flagged": int(sum(map(np.count_nonzero, flags)))}
    else:
        peer = PEERS[finder]
        setting, threshold, tried = tune(peer, training)
        scores = [f.score(peer(zones_of(f.path, f.options), setting), threshold) for f in fields]
        result = {
            "version": version(LIBRARIES[finder]),
            "setting": {key: str(value) for key, value in setting.items()},
            "least_significance": round(threshold, 2),
        }
        if name in REAL:
            result["listed_by_unlisted"] = [
                max((each.matched for each in tried if each.false <= most), default=0)
                for most in range(MOST_UNLISTED + 1)
            ]
    totals = ("true", "matched", "false")
    return result | {total: [int(getattr(each, total)) for each in scores] for total in totals}


def simulated_table(results: dict) -> str:
    """Return F1 with its standard error, and the sources found and false in an average field."""
    rows = [["Scene", "Finder", "F1", "True sources found", "False rows"]]
    for name in SIMULATED:
        runs = {finder: results[finder][name] for finder in LABELS if name in results[finder]}
        figures = {}
        for finder, each in runs.items():
            f1 = 2 * np.array(each["matched"])
            f1 = f1 / np.sum([each["true"], each["matched"], each["false"]], axis=0)
            figures[finder] = f1.mean(), f1.std(ddof=1) / np.sqrt(len(f1))
        for index, (finder, each) in enumerate(runs.items()):
            f1 = "{:.3f} ± {:.3f}".format(*figures[finder])
            rows.append(
                [
                    "" if index else f"``{name}`` ({len(each['true'])} fields)",
                    LABELS[finder],
                    f"**{f1}**" if finder == clear_leader(figures) else f1,
                    f"{np.mean(each['matched']):.1f} of {each['true'][0]}",
                    f"{np.mean(each['false']):.1f}",
                ]
            )
    return csv_table(rows, "peers.py")


def real_tables(results: dict) -> tuple[str, str]:
    """Return the listed and unlisted rows at each peer's best F1, and at our number of unlisted."""
    best = [["Field", "Listed", *LABELS.values()]]
    level = [["Field", "Unlisted rows, at most", *LABELS.values()]]
    for name, title in REAL.items():
        if all(name in results[finder] for finder in LABELS):
            ours, *peers = runs = [results[finder][name] for finder in LABELS]
            cells = (f"{each['matched'][0]} + {each['false'][0]}" for each in runs)
            best.append([title, ours["true"][0], *cells])
            most = ours["false"][0]
            if all(most < len(each["listed_by_unlisted"]) for each in peers):
                cells = (each["listed_by_unlisted"][most] for each in peers)
                level.append([title, most, ours["matched"][0], *cells])
    return csv_table(best, "peers.py"), csv_table(level, "peers.py")


def main() -> None:
    """Run the chosen finders on the chosen fields, then rewrite the tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--finders", nargs="+", choices=LABELS, default=["ks2d", "sep", "daofind"])
    add("--fields", nargs="+", choices=[*SIMULATED, *REAL], default=[*SIMULATED, *REAL])
    add("--seed", type=int, default=1, help="chooses the simulated fields")
    add("--data", type=Path, default=HERE.parents[1] / "shared" / "data", help="the real fields")
    add("--results", type=Path, default=HERE / "peers.json")
    add("--report", type=Path, default=HERE.parent / "docs" / "_static", help="output folder")
    add("--report-only", action="store_true", help="measure nothing")
    options = parser.parse_args()

    warnings.simplefilter("ignore")
    for name in [] if options.report_only else options.fields:
        if name in REAL and not (options.data / name).is_dir():
            print(f"{name}: skipped, as it is not in {options.data}")
            continue
        for finder in options.finders:
            started = time.process_time()
            with tempfile.TemporaryDirectory() as folder:
                result = run(finder, name, options, Path(folder))
            save(options.results, finder, name, result)
            true, matched, false = (np.mean(result[key]) for key in ("true", "matched", "false"))
            tally = f"{matched:.1f} of {true:.0f}, and {false:.1f} others"
            print(
                f"{name:12} {finder:8} {tally} ({time.process_time() - started:.0f} s)", flush=True
            )
    results = {finder: {} for finder in LABELS} | load(options.results)
    tables = simulated_table(results), *real_tables(results)
    for name, table in zip(("simulated", "real", "level"), tables, strict=True):
        (options.report / f"peers_{name}.txt").write_text(table)


if __name__ == "__main__":
    main()
