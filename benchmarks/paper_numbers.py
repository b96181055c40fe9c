"""How well energy fluxes, intervals, limits, light curves and completeness hold, in simulations.

python benchmarks/paper_numbers.py energy intervals steady files inject
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from astropy.io import fits
from astropy.table import Table
from whole_observations import find_in

from ks2d_photutils import detect_file, inject_file
from ks2d_photutils.compare import score
from ks2d_photutils.compare.visits import FWHM, SECONDS, Star, write_area, write_visit
from ks2d_photutils.compare.wide_field import globular

GRID = [(x, y) for x in (17.0, 48.0, 79.0) for y in (17.0, 48.0, 79.0)]
OPTIONS = {"fwhm": FWHM, "threads": 1, "bands": "1.2,2"}


def places(table: Table) -> np.ndarray:
    """Return a catalogue's X and Y."""
    return np.column_stack([table["x_phys"], table["y_phys"]])


def listed(stars: list[Star]) -> Table:
    """Return a list of some sources' true places."""
    return Table(rows=[star[:2] for star in stars], names=["x_phys", "y_phys"])


def energy(folder: Path, rng: np.random.Generator, fields: int) -> None:
    """Print the bias of the energy flux, and how often its error holds the truth."""
    arf = write_area(folder / "area.arf")
    kinds = {"soft": [(0, 3.0)], "hard": [(0, 0.5)], "pair": [(0, 3.0), (FWHM, 0.5)]}
    for name, members in kinds.items():
        found = []
        for _ in range(fields):
            turns = np.exp(2j * np.pi * rng.random(len(GRID)))
            stars = [
                Star(x + gap * turn.real, y + gap * turn.imag, 400, index)
                for (x, y), turn in zip(GRID, turns, strict=True)
                for gap, index in members
            ]
            table = detect_file(
                write_visit(folder / "a.fits", stars, rng), arf=arf, **OPTIONS
            ).table
            match = score(places(table), np.array(stars)[:, :2], FWHM / 2)
            for row, k in zip(table[match.found_index], match.true_index, strict=True):
                flux, error, truth = (
                    row["energy_flux"].value,
                    row["energy_flux_err"].value,
                    stars[k].energy_flux,
                )
                found.append((stars[k].gamma, flux / truth - 1, abs(flux - truth) < error))
        found = np.array(found)
        for index in np.unique(found[:, 0]):
            _, bias, covered = found[found[:, 0] == index].T
            print(
                f"{name}, index {index}: {len(bias)} sources, bias {bias.mean():+.3f} +- "
                f"{bias.std() / len(bias) ** 0.5:.3f}, covered {covered.mean():.2f}"
            )


def intervals(folder: Path, rng: np.random.Generator, fields: int) -> None:
    """Print how often the intervals and the limits hold the truth, at given positions."""
    arf = write_area(folder / "area.arf")
    for counts, neighbour in ((5, 0), (15, 0), (50, 0), (500, 0), (5, 2000), (50, 2000)):
        stars = [Star(x, y, counts, 1.0) for x, y in GRID]
        bright = [
            Star(x + 1.5 * FWHM * np.cos(k), y + 1.5 * FWHM * np.sin(k), neighbour)
            for k, (x, y) in enumerate(GRID)
            if neighbour
        ]
        soft, _, hard = np.add.reduceat(stars[0].spectrum, [0, 14, 30])
        truths = {
            "flux": counts,
            "rate_hard": hard / SECONDS,
            "energy_flux": stars[0].energy_flux,
            "hardness": (hard - soft) / (hard + soft),
        }
        held: dict[str, list] = {name: [] for name in [*truths, "limit"]}
        for _ in range(fields):
            path = write_visit(folder / "a.fits", stars + bright, rng)
            table = detect_file(
                path, init=listed(stars + bright), fix_positions=True, arf=arf, **OPTIONS
            ).table[: len(stars)]
            for name, truth in truths.items():
                held[name] += list(
                    (np.asarray(table[f"{name}_lo"]) <= truth)
                    & (np.asarray(table[f"{name}_hi"]) >= truth)
                )
            limits = detect_file(path, upper_limits=listed(stars), **OPTIONS).upper_limits
            held["limit"] += list(limits["flux_limit"] >= counts)
        print(
            f"{counts} counts beside {neighbour}:",
            {name: round(float(np.mean(each)), 2) for name, each in held.items()},
        )


def steady(folder: Path, rng: np.random.Generator, fields: int) -> None:
    """Print how often steady sources in twelve visits seem to vary, and the limits' cover."""
    stars, shares = (
        [Star(x, y, counts) for (x, y), counts in zip(GRID, [40, 150, 1500] * 3, strict=True)],
        np.arange(1, 13) / 78,
    )
    pvalues, held = [], []
    for _ in range(fields):
        paths = [
            write_visit(folder / f"{k}.fits", stars, rng, share, 10 * k, 0.3)
            for k, share in enumerate(shares)
        ]
        found = detect_file(paths, init=listed(stars), search=False, **OPTIONS | {"bands": "none"})
        pvalues.append(found.table["p_constant_files"])
        truth = np.array(stars)[found.epochs["id"] - 1, 2] / SECONDS
        held += list(found.epochs["rate_limit"].value >= truth)
    low = np.reshape(pvalues, (-1, 3)) < 0.05
    print(
        f"p_constant_files under 0.05: {low.mean():.3f} of {low.size}; "
        f"by brightness {low.mean(axis=0).round(3)}"
    )
    print(f"The visits' limits hold the truth in {np.mean(held):.3f}")


def files(folder: Path, rng: np.random.Generator, fields: int) -> None:
    """Print how the table changes if the same photons come in 10 or 30 files, in any order."""
    stars = [
        Star(x, y, counts) for (x, y), counts in zip(GRID, np.geomspace(25, 1000, 9), strict=True)
    ]
    for _ in range(max(fields // 10, 1)):
        whole = detect_file(write_visit(folder / "a.fits", stars, rng, sky=0.3), **OPTIONS).table
        for n in (10, 30):
            paths = []
            for k in rng.permutation(n):
                with fits.open(folder / "a.fits") as hdus:
                    hdus[1].data = hdus[1].data[hdus[1].data["TIME"] // (SECONDS / n) == k]
                    hdus[1].header["LIVETIME"], hdus[2].data[0] = (
                        SECONDS / n,
                        (k * SECONDS / n, (k + 1) * SECONDS / n),
                    )
                    hdus.writeto(folder / f"{k}.fits", overwrite=True)
                paths.append(folder / f"{k}.fits")
            table = detect_file(paths, **OPTIONS).table
            match = score(places(table), places(whole), 1.0)
            pulls = (table["flux"][match.found_index] - whole["flux"][match.true_index]) / whole[
                "flux_err"
            ][match.true_index]
            print(
                f"{n} files: {len(table)} rows, {match.matched} of the {len(whole)}; "
                f"fluxes within {np.abs(pulls).max():.2f} errors"
            )


def inject(folder: Path, rng: np.random.Generator, fields: int) -> None:
    """Print the completeness and the number counts of ``globular``, beside their truths."""
    edges, true, found = np.array([15, 21, 30, 42, 60, 120]), [], []
    for _ in range(fields):
        match = (scene := globular(rng)).score(find_in(scene))
        true += list(scene.truth["flux"])
        found += list(np.isin(range(len(scene.truth)), match.true_index))
    middles, curves, numbers, costs = np.sqrt(edges[1:] * edges[:-1]), [], [], []
    for _ in range(max(fields // 5, 1)):
        (scene := globular(rng)).write(folder / "a.fits")
        times = [time.process_time()]
        for run in (detect_file, inject_file):
            result = run(folder / "a.fits", threads=1)
            times.append(time.process_time())
        curve, counts = result.completeness, result.number_counts
        curves.append(np.interp(np.log(middles), np.log(curve["counts"]), curve["completeness"]))
        rows = [
            np.interp(np.log(edges), np.log(counts["counts"]), counts[name])
            for name in ("observed", "corrected")
        ]
        numbers.append([*rows, np.sum(scene.truth["flux"][:, None] > edges, axis=0)])
        costs.append(np.divide(*np.diff(times)[::-1]))
    print(
        "counts",
        middles.round(),
        "\nindependent",
        (
            np.histogram(true, edges, weights=1.0 * np.array(found))[0]
            / np.histogram(true, edges)[0]
        ).round(2),
    )
    print("injected", np.mean(curves, axis=0).round(2))
    print("above", edges, "\nobserved, corrected, true\n", np.mean(numbers, axis=0).round(1))
    print("searches", np.round(costs, 1), "; last", curve["injected"].sum(), "sources")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tasks = {each.__name__: each for each in (energy, intervals, steady, files, inject)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument("--fields", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for task in options.tasks:
            tasks[task](Path(scratch), np.random.default_rng(options.seed), options.fields)
