"""Inject sources at the level of the sensitivity map, and count how many are found.

python benchmarks/sensitivity.py --fields 10

Each simulated Chandra-like field is searched and mapped. It is then observed again, with new noise
and with sources of the map's counts, and searched with no knowledge of them.

With ``--sparse`` the fields are cut-outs, and only three of nine bright sources get a companion.
"""

import argparse
import os
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from ks2d_photutils import detect_file
from ks2d_photutils.compare.wide_field import EventScene, observe, wide_field
from ks2d_photutils.pipeline import Detection

SIDE, BACKGROUND, BRIGHT = 2048, 0.02, 2000.0
GAPS = (1.0, 1.5, 2.5, 5.0)  # FWHM


def search(scene: EventScene, **options: float) -> Detection:
    """Run the search on a scene's event list."""
    with tempfile.TemporaryDirectory() as folder:
        scene.write(path := Path(folder, "events.fits"))
        return detect_file(path, **options)


def trial(seed: list[int]) -> tuple[dict[str, list[bool]], float]:
    """Return whether each injected source was found, by its kind of place; and the map's time."""
    rng, middle = np.random.default_rng(seed), (SIDE + 1) / 2 * (1 + 1j)

    def ring(radius: float, n: int) -> np.ndarray:
        places = middle + radius * np.exp(2j * np.pi * (np.arange(n) + rng.random()) / n)
        return places + rng.uniform(-3, 3, n) + 1j * rng.uniform(-3, 3, n)

    bright = np.concatenate([ring(200, 16), ring(400, 20), ring(700, 20)])
    # The map is for one added source. So that adding many changes the thresholds, the PSF and its
    # error little, the field has others too, and the 40 that show that error get no companions.
    others, stars = wide_field(rng, 60, SIDE, 0.0).truth, np.append(ring(300, 16), ring(630, 24))
    known = np.concatenate([bright, stars, others["x"] + 1j * others["y"]])
    counts = np.concatenate(
        [np.repeat([BRIGHT, 2 * BRIGHT], [len(bright), len(stars)]), others["flux"]]
    )
    first = search(observe(known.real, known.imag, counts, SIDE, BACKGROUND, rng))
    start = time.process_time()
    limits = first.photometry.sensitivity_map()
    seconds = time.process_time() - start

    rows = np.abs(bright[:, None] - positions(first)).argmin(axis=1)
    widths = np.asarray(first.table["psf_fwhm"])[rows] * first.observation.pixel_size
    gaps = np.resize(GAPS, len(bright))
    beside = bright + gaps * widths * np.exp(2j * np.pi * rng.random(len(bright)))
    places = {"on axis": np.append(ring(50, 6), ring(120, 14)), "4.5' off axis": ring(550, 20)}
    places["7.5' off axis"] = ring(915, 20)
    places |= {f"{gap:g} FWHM from {BRIGHT:g} counts": beside[gaps == gap] for gap in GAPS}
    faint = np.concatenate(list(places.values()))
    x, y = np.round(first.observation.from_file(faint.real, faint.imag)).astype(int)
    faint = np.dot([1, 1j], first.observation.to_file(x, y))
    every = np.append(known, faint)
    scene = observe(every.real, every.imag, np.append(counts, limits[y, x]), SIDE, BACKGROUND, rng)
    # A bright source keeps its own row, so that it cannot stand for the faint one beside it.
    found = positions(search(scene))
    found = np.delete(found, np.abs(bright[:, None] - found).argmin(axis=1))
    reach = 2 * np.asarray(scene.truth["r50"][len(known) :])
    hits = np.abs(faint[:, None] - found).min(axis=1, initial=np.inf) < reach
    ends = np.cumsum([len(each) for each in places.values()])[:-1]
    return dict(zip(places, map(list, np.split(hits, ends)), strict=True)), seconds


def sparse_trials(seed: int, n_fields: int) -> dict[str, list[bool]]:
    """Return whether a companion was found, where most bright sources have none."""
    rng, side, grid = np.random.default_rng(seed), 200, np.array([40.8, 100.8, 160.8])
    bright, gaps = (grid[:, None] + 1j * grid).ravel(), np.array(GAPS[:3])

    def observed(faint: np.ndarray, counts: np.ndarray) -> Detection:
        every, counts = np.append(bright, faint), np.append(np.full(9, BRIGHT), counts)
        return search(observe(every.real, every.imag, counts, side, BACKGROUND, rng), bin=0.5)

    first, hits = observed(bright[:0], gaps[:0]), []
    limits, grid_of = first.photometry.sensitivity_map(), first.observation
    width = np.median(first.table["psf_fwhm"]) * grid_of.pixel_size
    for _ in range(n_fields):
        faint = rng.permutation(bright)[:3] + gaps * width * np.exp(2j * np.pi * rng.random(3))
        x, y = np.round(grid_of.from_file(faint.real, faint.imag)).astype(int)
        faint = np.dot([1, 1j], grid_of.to_file(x, y))
        found = positions(observed(faint, limits[y, x]))
        found = np.delete(found, np.abs(bright[:, None] - found).argmin(axis=1))
        hits.append(np.abs(faint[:, None] - found).min(axis=1, initial=np.inf) < 1.4 * width)
    return {f"{gap:g} FWHM": list(each) for gap, each in zip(gaps, np.transpose(hits), strict=True)}


def positions(detection: Detection) -> np.ndarray:
    """Return a catalogue's X and Y as complex numbers."""
    return np.asarray(detection.table["x_phys"] + 1j * detection.table["y_phys"])


def main() -> None:
    """Print the share that was found in each kind of place."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--sparse", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    hits, times = defaultdict(list), []
    if options.sparse:
        hits.update(sparse_trials(options.seed, options.fields))
    for index in range(0 if options.sparse else options.fields):
        found, seconds = trial([options.seed, index])
        times.append(seconds)
        for name, each in found.items():
            hits[name] += each
    for name, each in hits.items():
        print(f"{name:<26} {np.mean(each):.0%} +- {0.5 / np.sqrt(len(each)):.0%} of {len(each)}")
    if times:
        print(f"Processor time for a map of {SIDE} x {SIDE} pixels: {np.median(times):.1f} s")


if __name__ == "__main__":
    main()
