"""How long the command takes to start, beside Python's and photutils' own start-up.

Run ``python benchmarks/startup.py``. The times are processor seconds of fresh processes.
"""

import os
import subprocess
import sys
import tempfile


def seconds(arguments: list[str], environment: dict[str, str], repeats: int) -> float:
    """Return the least processor time that Python takes with these arguments."""
    times = []
    for _ in range(repeats):
        before = os.times()
        subprocess.run(
            [sys.executable, *arguments], env=environment, check=True, capture_output=True
        )
        after = os.times()
        times.append(sum(after[2:4]) - sum(before[2:4]))
    return min(times)


def main() -> None:
    """Print each command's time, and its ratio to importing DAOStarFinder."""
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
        peer = None
        for name, (arguments, repeats) in runs.items():
            taken = seconds(arguments, environment, repeats)
            peer = peer or taken
            print(f"{name:28}{taken:7.2f} s{taken / peer:8.2f} x", flush=True)


if __name__ == "__main__":
    main()
