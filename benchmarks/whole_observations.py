"""Measure the finder, with no options, on whole observations: simulated, and real.

python benchmarks/whole_observations.py scenes --fields 20
python benchmarks/whole_observations.py false-alarms --fields 200
python benchmarks/whole_observations.py real windows --data ../shared/data
python benchmarks/whole_observations.py artefacts false-artefacts
"""

import argparse
import os
import re
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from astropy.table import QTable, Table

from ks2d_photutils import KS2DStarFinder, read_observation
from ks2d_photutils.compare import make_scene, score
from ks2d_photutils.compare.wide_field import EventScene, globular, wide_field
from ks2d_photutils.data.inputs import as_observation
from ks2d_photutils.search.first_look import first_look
from ks2d_photutils.search.settings import Settings

FIRM_SIGMAS = 6.0
EVENT_SCENES = {"wide-field": wide_field, "globular": globular}


def find(path: Path, threads: int | None = 1, **reading) -> QTable | None:
    """Run the default finder on a file, quietly."""
    warnings.simplefilter("ignore")
    return KS2DStarFinder(threads=threads)(read_observation(path, **reading))


def find_in(scene: EventScene, mission: bool = True) -> QTable | None:
    """Run it on a simulated event list."""
    with tempfile.TemporaryDirectory() as folder:
        scene.write(Path(folder, "events.fits"), mission=mission)
        return find(Path(folder, "events.fits"))


def places(table: QTable | None) -> np.ndarray:
    """Return a catalogue's positions in the file."""
    if table is None:
        return np.empty((0, 2))
    names = next(n for n in ("phys", "file", "centroid") if f"x_{n}" in table.colnames)
    return np.column_stack([table[f"x_{names}"], table[f"y_{names}"]])


def trial(simulate, mission: bool, seed: list[int]) -> tuple[float, int, np.ndarray]:
    """Return F1, the false rows, and each match's angle and its pulls in flux, x and y."""
    scene = simulate(np.random.default_rng(seed))
    found = find_in(scene, mission)
    result = scene.score(found)
    if not result.matched:
        return result.f1, result.false, np.empty((0, 4))
    rows, truth = found[result.found_index], scene.truth[result.true_index]
    size = found.meta["grid"]["pixel_size"]
    pulls = [(rows["flux"] - truth["flux"]) / rows["flux_err"]]
    pulls += [(rows[f"{a}_phys"] - truth[a]) / (size * rows[f"{a}_err"]) for a in "xy"]
    return result.f1, result.false, np.column_stack([truth["off_axis"], *pulls])


def scenes(options: argparse.Namespace) -> None:
    """Print F1, and how often the truth is within one error in each third by off-axis angle."""
    cases = {
        "wide-field": partial(trial, wide_field, True),
        "wide-field, no mission": partial(trial, wide_field, False),
        "globular": partial(trial, globular, True),
        "globular, no mission": partial(trial, globular, False),
    }
    for name, results in run(cases, options, 20):
        f1, false, pulls = zip(*results, strict=True)
        error = np.std(f1) / np.sqrt(len(f1))
        print(f"{name}: F1 {np.mean(f1):.3f} +- {error:.3f}, {np.mean(false):.2f} false rows")
        pulls = np.concatenate(pulls)
        for third in np.array_split(pulls[pulls[:, 0].argsort()], 3 if "wide" in name else 1):
            flux, x, y = np.mean(np.abs(third[:, 1:]) < 1, axis=0)
            angles = f"{third[0, 0]:.1f}' to {third[-1, 0]:.1f}'"
            print(f"  {angles}, {len(third)} sources: flux {flux:.2f}, x {x:.2f}, y {y:.2f}")


def false_alarms(options: argparse.Namespace) -> None:
    """Print the share of wide fields with few sources that yield a false row."""
    cases = {
        f"{n} sources": partial(trial, partial(wide_field, n_sources=n), True) for n in (0, 10)
    }
    for name, results in run(cases, options, 100):
        rate = np.mean([false > 0 for _, false, _ in results])
        print(f"{name}: {rate:.3f} (promised 0.05 +- {np.sqrt(0.0475 / len(results)):.3f})")


def run(cases: dict, options: argparse.Namespace, usual: int):
    """Yield each case's name and its results on fresh fields."""
    with ProcessPoolExecutor(options.jobs) as pool:
        for number, (name, job) in enumerate(cases.items()):
            seeds = [[options.seed, number, index] for index in range(options.fields or usual)]
            yield name, list(pool.map(job, seeds))


def pipeline_list(folder: Path, mask: Path | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the pipeline's unmasked positions, and mark its clean points of S/N 5 or more."""
    field = read_observation(folder / "counts.fits.gz", mask=mask)
    hidden = np.zeros(field.shape, bool) if field.mask is None else field.mask
    y, x = np.indices(field.shape)
    listed, firm = [], []
    for line in (folder / "detections.reg").read_text().splitlines():
        if match := re.match(r"(circle|ellipse)\(([\d.]+),([\d.]+)", line):
            x0, y0 = float(match[2]) - 1, float(match[3]) - 1
            if not hidden[round(y0), round(x0)]:
                radius = np.where(hidden, np.inf, np.hypot(x - x0, y - y0))
                inside, ring = field.counts[radius <= 3], field.counts[(radius > 6) & (radius < 12)]
                sigmas = (inside.sum() - ring.mean() * inside.size) / np.sqrt(inside.sum() + 1e-9)
                listed.append((x0, y0))
                firm.append(match[1] == "circle" and "white" not in line and sigmas >= 5)
    return np.array(listed), np.array(firm)


def real(options: argparse.Namespace) -> None:
    """Print how many of other detectors' sources are found in two real fields."""
    data = options.data
    found, listed = (
        find(data / "chandra_755/events.fits.gz", None),
        Table.read(data / "chandra_755/sources.csv"),
    )
    result = score(places(found), listed, np.maximum(np.asarray(listed["a"]) / 2, 2))
    matched, inner = np.isin(range(len(listed)), result.true_index), listed["off_arcmin"] < 4
    for name, part in (("inside", inner), ("beyond", ~inner)):
        wanted = part & (listed["net"] >= 10)
        print(f"chandra_755, {name} 4': {np.sum(matched & wanted)} of {wanted.sum()}")
    unlisted = np.delete(found["flags"], result.found_index)
    print(f"  {len(found)} rows; {np.sum(unlisted == 0)} unflagged ones are not listed")

    listed, firm = pipeline_list(data / "xmm_lagoon", data / "xmm_lagoon/stray_light.reg")
    for mask in (data / "xmm_lagoon/stray_light.reg", None):
        found = find(data / "xmm_lagoon/counts.fits.gz", None, mask=mask)
        clean = found[found["flags"] == 0]
        recovered = score(places(found), listed[firm], 2).matched
        print(f"xmm_lagoon, {'with' if mask else 'no'} mask: {recovered} of {firm.sum()}")
        known = score(places(clean), listed, 2).matched
        print(f"  {len(found)} rows; {known} of the {len(clean)} unflagged ones are listed")


def artefacts(options: argparse.Namespace) -> None:
    """Print what is left of the artefacts in three real fields, searched with no mask or map."""

    def search(name: str) -> tuple[np.ndarray, np.ndarray]:
        start, found = time.process_time(), find(options.data / name / "counts.fits.gz")
        print(f"{name}: {len(found)} rows in {time.process_time() - start:.0f} CPU s")
        return places(found), places(found[found["flags"] == 0])

    rows, clean = (each - 511 for each in search("chandra_3c273"))
    on_streak = np.abs(clean @ [0.448, -1]) < 4
    print(f"  {np.sum(np.hypot(*rows.T) < 8)} on the quasar; {on_streak.sum()} clean on the streak")

    folder, (_, clean) = options.data / "xmm_lagoon", search("xmm_lagoon")
    stray = read_observation(folder / "counts.fits.gz", mask=folder / "stray_light.reg").mask
    unlisted = np.delete(clean, score(clean, pipeline_list(folder)[0], 2).found_index, axis=0)
    x, y = unlisted.round().astype(int).T
    print(f"  {stray[y, x].sum()} unflagged ones in the stray light are not listed")

    rows, clean = search("xmm_bright_cluster")
    listed, firm = pipeline_list(options.data / "xmm_bright_cluster")
    print(f"  {score(rows, listed[firm], 2).matched} of the pipeline's {firm.sum()} firm points")
    print(f"  {score(clean, listed, 2).matched} of the {len(clean)} unflagged rows are listed")


def recognised(name: str, seed: list[int]) -> tuple[str, ...]:
    """Return what is said of artefacts in a simulated field that has none."""
    warnings.simplefilter("ignore")
    if name in EVENT_SCENES:
        with tempfile.TemporaryDirectory() as folder:
            EVENT_SCENES[name](np.random.default_rng(seed)).write(Path(folder, "events.fits"))
            field, fwhm = read_observation(Path(folder, "events.fits")), None
    else:
        scene = make_scene(name, np.random.default_rng(seed))
        field, fwhm = scene.counts, scene.fwhm
    settings = Settings(fwhm=fwhm, exact_psf=True)
    return first_look(as_observation(field), settings).artefacts.messages


def false_artefacts(options: argparse.Namespace) -> None:
    """Print how many simulated fields are wrongly said to have an artefact."""
    names = ["ngc6397-10", "ngc6397-16", "pair-0.4", "pair-0.8", "unequal", "single", "blank"]
    cases = {
        name: partial(recognised, name) for name in [*names, "cluster", "survey", *EVENT_SCENES]
    }
    for name, results in run(cases, options, 100):
        print(f"{name}: {sum(map(bool, results))} of {len(results)}", *sum(results, ())[:3])


def windows(options: argparse.Namespace) -> None:
    """Print how many firm sources in the middle of a window are in the whole field, and back."""
    with tempfile.TemporaryDirectory() as folder:
        wide_field([options.seed, 99]).write(Path(folder, "wide.fits"))
        lagoon = {"mask": options.data / "xmm_lagoon/stray_light.reg"}
        fields = {
            "wide-field": (Path(folder, "wide.fits"), 400, {}),
            "chandra_755": (options.data / "chandra_755/events.fits.gz", 300, {}),
            "xmm_lagoon": (options.data / "xmm_lagoon/counts.fits.gz", 96, lagoon),
        }
        for name, (path, size, reading) in fields.items():
            whole, tally = find(path, None, **reading), np.zeros(4, int)
            firm = places(whole)[whole["significance"] > FIRM_SIGMAS]
            for centre in np.random.default_rng(options.seed).permutation(firm)[
                : options.fields or 20
            ]:
                part = find(path, None, center=tuple(centre), size=size, **reading)
                tally += [
                    *agreement(part, whole, centre, size),
                    *agreement(whole, part, centre, size),
                ]
            print("{}: {} of {} in the whole field; {} of {} in the window".format(name, *tally))


def agreement(
    first: QTable | None, second: QTable | None, centre: np.ndarray, size: float
) -> tuple:
    """Count the first table's firm rows in a window's middle half that the second has, and all."""
    if first is None:
        return 0, 0
    middle = (np.abs(places(first) - centre) < size / 4).all(axis=1)
    rows = first[middle & (first["significance"] > FIRM_SIGMAS)]
    widths = np.hypot(rows["psf_fwhm"], rows["extent"]) * first.meta["grid"]["pixel_size"]
    return score(places(second), places(rows), np.maximum(np.asarray(widths) / 2, 1)).matched, len(
        rows
    )


def main() -> None:
    """Run the measurements that the command line names."""
    measures = {"scenes": scenes, "false-alarms": false_alarms, "real": real, "windows": windows}
    measures |= {"artefacts": artefacts, "false-artefacts": false_artefacts}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("measures", nargs="+", choices=measures)
    parser.add_argument("--fields", type=int)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    options = parser.parse_args()
    for name in options.measures:
        measures[name](options)


if __name__ == "__main__":
    main()
