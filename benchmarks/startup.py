"""How long the command takes to start, beside Python's and photutils' own start-up.

Run ``python benchmarks/startup.py``. The times are processor seconds of fresh processes.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from whole_speed import RELEASE, ROOT, source_tree


def seconds(arguments: list[str], environment: dict[str, str], repeats: int, tree: Path) -> float:
    """Return the least processor time that Python takes with these arguments, in a `tree`."""
    times = []
    for _ in range(repeats):
        before = os.times()
        subprocess.run(
            [sys.executable, *arguments], cwd=tree, env=environment, check=True, capture_output=True
        )
        after = os.times()
        times.append(sum(after[2:4]) - sum(before[2:4]))
    return min(times)


def main() -> None:
    """Print each command's time and its ratio to importing DAOStarFinder; then an old release's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default=RELEASE, help="a commit, a source tree, or none")
    release = parser.parse_args().release
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{scratch}/numba"}
        demo = ["-m", "ks2d_photutils", "demo", "-o", f"{scratch}/demo"]
        runs = {
            "import photutils.detection": (["-c", "import photutils.detection"], 3),
            "python -c pass": (["-c", "pass"], 5),
            "ks2d --help": (["-m", "ks2d_photutils", "--help"], 5),
            "ks2d demo, first run": (demo, 1),
            "ks2d demo, later runs": (demo, 2),
        }
        times = {}
        for name, (arguments, repeats) in runs.items():
            times[name] = taken = seconds(arguments, environment, repeats, ROOT)
            print(f"{name:28}{taken:7.2f} s{taken / times[next(iter(runs))]:8.2f} x", flush=True)
        if release != "none":
            before = seconds(demo, environment, 1, source_tree(release, Path(scratch)))
            share = times["ks2d demo, first run"] / before
            print(f"The first run takes {share:.2f} of the {before:.0f} s of {release}.")


if __name__ == "__main__":
    main()
