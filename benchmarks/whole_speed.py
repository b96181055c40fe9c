"""Time the whole command beside an earlier release, and the search on threads and beside SEP.

Run ``python benchmarks/whole_speed.py`` in a clone, on Linux, with ``sep`` installed.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from finder_speed import seconds
from scipy import ndimage

from ks2d_photutils import KS2DStarFinder, read_observation
from ks2d_photutils._utils.threads import in_parallel, working
from ks2d_photutils.compare import make_scene
from ks2d_photutils.compare.wide_field import wide_field

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "a81cdae"


def command(source: Path, folder: Path, *arguments: object) -> tuple[float, float]:
    """Return the processor seconds and peak megabytes of ``ks2d detect`` from a source tree."""
    words = [
        sys.executable,
        "-m",
        "ks2d_photutils",
        "detect",
        *arguments,
        "--overwrite",
        "-o",
        folder / "out",
    ]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(list(map(str, words)), cwd=source, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{words} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def source_tree(release: str, folder: Path) -> Path:
    """Return the folder of a source tree, or else unpack a commit into another."""
    if Path(release).is_dir():
        return Path(release)
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "old", filter="data")
    return folder / "old"


def against_release(folder: Path, release: str, data: Path) -> None:
    """Print the cost of the whole command, compiled already, beside a commit or a source tree."""
    old = source_tree(release, folder)
    wide_field(0, 10, 256).write(folder / "small.fits")
    wide_field(0).write(folder / "wide.fits")
    fields = {"wide-field": [folder / "wide.fits"]}
    if (lagoon := data.resolve() / "xmm_lagoon").is_dir():
        fields["xmm_lagoon"] = [lagoon / "counts.fits.gz", "--mask", lagoon / "stray_light.reg"]
    for source in (ROOT, old):
        command(source, folder, folder / "small.fits")
    for name, arguments in fields.items():
        command(ROOT, folder, *arguments)
        (now, memory), (before, old_memory) = (
            command(tree, folder, *arguments) for tree in (ROOT, old)
        )
        print(
            f"{name}: {now:.1f} s, {now / before:.2f} of {before:.0f} s; "
            f"{memory:.0f} MB, against {old_memory:.0f}",
            flush=True,
        )


def on_threads() -> None:
    """Print how much faster two threads search the survey."""
    counts = make_scene("survey", 0).counts
    finders = [KS2DStarFinder(fwhm=4, threads=n) for n in (1, 2)]
    first, second = (finder(counts) for finder in finders)
    same = all(np.array_equal(first[name], second[name], equal_nan=True) for name in first.colnames)
    angles = [np.linspace(0, 1, 50_000)] * 800

    def timed(n: int) -> tuple[float, float]:
        with working(n):
            plain = seconds(lambda: list(in_parallel(lambda at: np.sin(at).sum(), angles)), 1)
        return seconds(partial(finders[n - 1], counts), 1), plain

    # In turns, since the load of a shared machine drifts.
    times = np.array([[timed(1), timed(2)] for _ in range(15)])
    ours, ceiling = np.median(times[:, 0] / times[:, 1], axis=0)
    print(f"survey: {np.median(times[:, 0, 0]):.2f} s; {ours:.2f} times as fast on two threads")
    print(f"  same table: {same}; wholly parallel work is {ceiling:.2f} times as fast")


def scaling_and_sep(folder: Path) -> None:
    """Print how the search of an event list grows, and its time over SEP's."""
    import sep

    def cost(n_sources: int, side: int, background: float) -> float:
        wide_field(0, n_sources, side, background).write(folder / "events.fits")
        return seconds(
            lambda: KS2DStarFinder(threads=1)(read_observation(folder / "events.fits")), 2
        )

    small, dense, usual = cost(15, 648, 0.02), cost(150, 2048, 0.2), cost(150, 2048, 0.02)
    print(f"wide-field: {usual:.1f} s; {usual / small:.1f} times a tenth of its area")
    print(f"  ten times the background events: {dense / usual:.1f} times")

    def extract() -> object:
        smoothed = ndimage.gaussian_filter(
            read_observation(folder / "events.fits", bin=1).counts, 3
        )
        sky = sep.Background(smoothed)
        return sep.extract(smoothed - sky, 5, err=sky.globalrms)

    print(f"  {usual / seconds(extract):.1f} times SEP on a smoothed image")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default=RELEASE, help="a commit, a source tree, or none")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        on_threads()
        scaling_and_sep(Path(scratch))
        if options.release != "none":
            against_release(Path(scratch), options.release, options.data)
