"""What joint fits, colour and time gain, what they cost, and whether their errors are right.

Run ``python benchmarks/every_photon.py pairs|singles|blanks|errors|constancy|visits|real|speed``.
"""

import argparse
import os
import tempfile
import time
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from astropy.table import Table
from regions import PixCoord, Regions

from ks2d_photutils import KS2DPhotometry, KS2DStarFinder, detect_file, read_observation
from ks2d_photutils.compare import score
from ks2d_photutils.compare.photon_scenes import Star, pair, photograph, two_visits
from ks2d_photutils.compare.wide_field import observe, wide_field
from ks2d_photutils.io import read_positions

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
GAPS = ((0, 2000), (5000, 5500), (9000, 16000))


def n_rows(data: object, **options: object) -> int:
    """Return the number of sources that are found with the true PSF."""
    table = KS2DStarFinder(fwhm=10, threads=1, **options)(data)
    return 0 if table is None else len(table)


def pairs(seeds: range) -> None:
    """Print the share of fields in which a pair of 200 + 200 counts gives exactly two rows."""
    colours, flare = {"median": (0.9, 2.5)}, {"flare": (0.6, 0.0)}
    cases = [(3, colours, {}), (2, colours, {}), (6, {}, {}), (4, flare, {"use_time": True})]
    for separation, kind, options in cases:
        fields = [photograph(pair(separation, seed, **kind), seed)[0] for seed in seeds]
        plain, rich = (
            np.mean([n_rows(field, **each) == 2 for field in fields])
            for each in ({"bands": "none"}, options)
        )
        print(f"{separation / 10} FWHM {kind} {options}: {rich:.3f}; positions alone {plain:.3f}")


def singles(seeds: range) -> None:
    """Print the share of single sources that gain a false row."""
    for stretch in (1.0, 1.3):
        for counts in (50, 500, 5000):
            star = [Star(64.3, 63.6, counts)]
            fields = (photograph(star, [seed, counts], hard_stretch=stretch)[0] for seed in seeds)
            rate = np.mean([n_rows(field) > 1 for field in fields])
            print(f"{counts} counts, hard PSF times {stretch}: {rate:.3f}", flush=True)
    fields = (photograph([Star(64.3, 63.6, 500, flare=0.6)], seed)[0] for seed in seeds)
    print(f"flaring, with time: {np.mean([n_rows(f, use_time=True) > 1 for f in fields]):.3f}")


def blanks(seeds: range) -> None:
    """Print the share of fields with a false row, for one event list and for several."""
    for n_files, stars in ((1, []), (3, []), (3, [Star(64.3, 63.6, 200)])):
        fields = (
            [photograph(stars, [seed, k], background=0.05)[0] for k in range(n_files)]
            for seed in seeds
        )
        rate = np.mean([n_rows(field) > len(stars) for field in fields])
        print(f"{n_files} event lists, {len(stars)} source: {rate:.3f}", flush=True)


def measured(stars: list[Star], seed: int, **scene: object) -> object:
    """Return the rows of some stars, fitted from their true places."""
    start = Table({"x": [star.x for star in stars], "y": [star.y for star in stars]})
    phot = KS2DPhotometry(fwhm=10, search=False, threads=1)
    return phot(photograph(stars, seed, **scene)[0], init_params=start)


def errors(seeds: range) -> None:
    """Print how often the one-sigma errors of hardness and median energy hold the truth."""
    scenes = {f"{n} counts": lambda _, n=n: [Star(64.3, 63.6, n)] for n in (50, 400)}
    for gap in (6, 10):
        scenes[f"pair at {gap / 10} FWHM"] = lambda seed, g=gap: pair(g, seed, median=(1.1, 2.0))
    for name, scene in scenes.items():
        held = []
        for seed in seeds:
            for star, row in zip(scene(seed), measured(scene(seed), seed), strict=True):
                energy, error = row["median_energy"].value, row["median_energy_err"].value
                hardness = abs(row["hardness"] - star.hardness()) < row["hardness_err"]
                held.append([hardness, abs(energy - star.median) < error])
        print("{}: hardness {:.3f}, median energy {:.3f}".format(name, *np.mean(held, axis=0)))


def constancy(seeds: range) -> None:
    """Print how often a steady source's three p-values are under 0.05."""
    neighbour = Star(74.3, 63.6, 600, median=2.5, flare=0.8)
    cases = {
        "20 counts": ([Star(64.3, 63.6, 20)], {}),
        "200 counts": ([Star(64.3, 63.6, 200)], {}),
        "2000 counts, hard PSF wider": ([Star(64.3, 63.6, 2000)], {"hard_stretch": 1.3}),
        "200 counts, gaps": ([Star(64.3, 63.6, 200)], {"good_times": GAPS}),
        "200 counts, flaring neighbour": ([Star(64.3, 63.6, 200), neighbour], {}),
    }
    names = ["p_constant", "ks_energy_pvalue", "ks_time_pvalue"]
    for name, (stars, scene) in cases.items():
        values = np.array([list(measured(stars, seed, **scene)[names][0]) for seed in seeds])
        print(name, dict(zip(names, np.mean(values < 0.05, axis=0).round(3).tolist(), strict=True)))


def visits(seeds: range) -> None:
    """Print what a mispointed visit, 4 arcminutes off axis, adds to a cluster's table."""
    pulls, found, sigmas, offsets = [], [], [], []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            paths, scene, mend = two_visits(Path(folder), seed)
            tables = [detect_file(each, size=200, threads=1).table for each in (paths[0], paths)]
        second = tables[1].meta["exposures"][1]
        pulls += list((second["east_north_arcsec"] - mend) / second["east_north_err_arcsec"])
        places = [np.array([t["x_phys"], t["y_phys"]]).T for t in tables]
        # The joint frame is the mean of the two, and the truth is in that of the first.
        places[1] -= tables[1].meta["exposures"][0]["frame_offset"]
        found.append([(s.matched, s.false) for s in map(scene.score, places)])
        true = np.array([scene.truth["x"], scene.truth["y"]]).T
        gaps = [np.hypot(*(true[:, None] - each).T) for each in places]
        both = (gaps[0].min(axis=0) < 0.7) & (gaps[1].min(axis=0) < 0.7)
        rows = [each.argmin(axis=0)[both] for each in gaps]
        sigmas += zip(*(t["x_err"][r] for t, r in zip(tables, rows, strict=True)), strict=True)
        offsets += zip(*(each.min(axis=0)[both] for each in gaps), strict=True)
    print(f"offset over its error: rms {np.sqrt(np.mean(np.square(pulls))):.2f}")
    print(f"matched and false of 30, on axis and jointly: {np.mean(found, axis=0).tolist()}")
    print(f"median ratio of x_err: {np.median(np.divide(*np.transpose(sigmas)[::-1])):.2f}")
    print(f"rms position error in pixels: {np.sqrt(np.mean(np.square(offsets), axis=0)).round(3)}")


def real(_: range) -> None:
    """Print how many listed sources the joint and banded fits of real fields find."""
    folder, soft = DATA / "xmm_a907", ["pn", "mos1_soft", "mos2_soft"]
    regions = Regions.read(folder / "pn_sources.reg", format="ds9")
    for names in (soft[:1], soft, [*soft, "pn_hard", "mos1_hard", "mos2_hard"]):
        files, maps = (
            [next(folder.glob(f"{name}_{kind}.fits*")) for name in names]
            for kind in ("counts", "exposure")
        )
        table = detect_file(files, exposure=maps).table
        rows = PixCoord(table["x_centroid"], table["y_centroid"])
        held = [each.contains(rows).any() for each in regions]
        print(f"xmm_a907, {len(names)} images: {sum(held)} of 32 regions, {len(table)} rows")
    folder = DATA / "fermi_gc"
    maps = {name: folder / f"{name}.fits.gz" for name in ("psf", "background", "exposure")}
    for name, options in product(("counts", "events"), (maps, {})):
        found = detect_file(folder / f"{name}.fits.gz", **options)
        data, known = found.observation, read_positions(folder / "catalogue.csv", found.observation)
        matched = score(found.table, known, data.file_pixels("0.1deg") / data.pixel_size).matched
        print(f"fermi_gc {name}, {list(options)}: {matched} of 22, {len(found.table)} rows")


def speed(_: range) -> None:
    """Print the processor time of three files and of three bands, over that of one."""

    def seconds(data: object, **options: object) -> float:
        start = time.process_time()
        KS2DStarFinder(threads=1, **options)(data)
        return time.process_time() - start

    scene, rng, files = wide_field(0, 60, 1024), np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(3):
            truth = (np.array(scene.truth[name]) for name in ("x", "y", "flux"))
            observe(*truth, 1024, 0.02, seed).write(path := Path(folder, f"{seed}.fits"))
            files.append(read_observation(path))
    coloured = replace(files[0], energies=1.5 * np.exp(0.6 * rng.normal(size=len(files[0].events))))
    seconds([coloured, files[1]])
    one = np.mean([seconds(each) for each in files])
    print(f"one file: {one:.1f} s; three cost {seconds(files) / one / 3:.2f} times three")
    print(f"three bands cost {seconds(coloured) / seconds(files[0]):.2f} times one")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tasks = {
        f.__name__: f for f in (pairs, singles, blanks, errors, constancy, visits, real, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument("--fields", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1000, help="the first")
    chosen = parser.parse_args()
    for task in chosen.tasks:
        tasks[task](range(chosen.seed, chosen.seed + chosen.fields))
