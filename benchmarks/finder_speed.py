"""Time the default finder, compiled and warm, beside its peers and against the size of the data.

Run ``python benchmarks/finder_speed.py``, with photutils 3 or later.
"""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from photutils.detection import DAOStarFinder
from photutils.psf import CircularGaussianPRF, IterativePSFPhotometry, SourceGrouper

from ks2d_photutils import KS2DStarFinder, Observation
from ks2d_photutils.compare import make_scene, score, simulate_scene


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the least time of several runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def megabytes(work: Callable[[], object]) -> float:
    """Return the most memory that the work holds at once."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def daofind(threshold: float, fwhm: float, min_separation: float) -> DAOStarFinder:
    """Set up DAOStarFinder with its shape cuts open, which suits sparse counts."""
    cuts = {"sharpness_range": None, "roundness_range": None}
    return DAOStarFinder(threshold, fwhm, min_separation=min_separation, **cuts)


def iterative(threshold: float, kernel: float) -> IterativePSFPhotometry:
    """Set up photutils' find, fit and subtract loop for a FWHM of 10."""
    psf, finder = CircularGaussianPRF(fwhm=10), daofind(threshold, kernel, kernel / 2)
    return IterativePSFPhotometry(psf, 21, finder, grouper=SourceGrouper(20), aperture_radius=7)


def against_iterative_photometry() -> None:
    """Time both on NGC 6397, the peer at the setting that finds the sources best."""
    scenes = [make_scene("ngc6397-10", seed) for seed in range(10)]

    def f1(peer: IterativePSFPhotometry) -> float:
        return np.mean([score(peer(s.counts - s.background), s.truth, 5).f1 for s in scenes])

    peer = max((iterative(t, k) for t in (2, 2.5, 3) for k in (8, 10)), key=f1)
    finder = KS2DStarFinder(fwhm=10)
    ours = seconds(lambda: [finder(s.counts) for s in scenes]) / len(scenes)
    theirs = seconds(lambda: [peer(s.counts - s.background) for s in scenes]) / len(scenes)
    print(
        f"ngc6397-10: {ours:.3f} s, {ours / theirs:.2f} times IterativePSFPhotometry "
        f"({theirs:.3f} s, F1 {f1(peer):.2f})"
    )


def against_daofind() -> None:
    """Time both on the survey field."""
    scene = make_scene("survey", 0)
    finder, data = KS2DStarFinder(fwhm=4), scene.counts - scene.background
    ours = seconds(partial(finder, scene.counts), 5)
    print(f"survey: {ours:.2f} s, {megabytes(partial(finder, scene.counts)):.0f} MB")
    # With no least separation the peer is at its fastest. Its default is 2.5 FWHM.
    for separation in (0, 10):
        peer = daofind(1.8, 4, separation)
        theirs = seconds(partial(peer, data), 5)
        print(
            f"  {ours / theirs:.1f} times DAOStarFinder with min_separation={separation} "
            f"({theirs:.2f} s, F1 {score(peer(data), scene.truth, 2).f1:.2f})"
        )


def survey_like(side: int, brightness: float = 1.0) -> np.ndarray:
    """Simulate the survey's density of sources on a field of any size."""
    rng = np.random.default_rng(side)
    n = round(1000 * (side / 2048) ** 2)
    x, y = rng.uniform(0, side - 1, (2, n))
    flux = brightness / rng.uniform(1 / 2000, 1 / 20, n)
    return simulate_scene(x, y, flux, 4, (side, side), 0.05 * brightness, rng).counts


def as_events(counts: np.ndarray) -> Observation:
    """Spread an image's counts over their pixels, as an event list."""
    pixels = np.argwhere(counts)[:, ::-1].repeat(counts[counts > 0].astype(int), axis=0)
    events = pixels + np.random.default_rng(0).uniform(-0.5, 0.5, pixels.shape)
    return Observation(counts.astype(float), events=events)


def growth(label: str, small, large) -> None:
    """Print how time and memory grow from one input to another."""
    finder = KS2DStarFinder(fwhm=4)
    time_ratio = seconds(lambda: finder(large), 2) / seconds(lambda: finder(small))
    memory_ratio = megabytes(lambda: finder(large)) / megabytes(lambda: finder(small))
    print(f"{label}: {time_ratio:.1f} times the time, {memory_ratio:.1f} times the memory")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    against_iterative_photometry()
    against_daofind()
    growth("ten times the area, to 2048 pixels", survey_like(648), survey_like(2048))
    growth("ten times the area, to 4096 pixels", survey_like(1295), survey_like(4096))
    growth("ten times the events", as_events(survey_like(1024)), as_events(survey_like(1024, 10)))
