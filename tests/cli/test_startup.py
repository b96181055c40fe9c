import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from ks2d_photutils import __version__
from ks2d_photutils.cli import main
from ks2d_photutils.cli.parser import build_parser
from ks2d_photutils.compare.baselines import BASELINES
from ks2d_photutils.pipeline import demo

COUNT_COMPILATIONS = """
from numba.core import event
from ks2d_photutils.cli import main

with event.install_recorder("numba:compile") as recorder:
    status = main(["demo"])
print(status, sorted({each.data["dispatcher"].py_func.__name__ for _, each in recorder.buffer}))
"""


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [("--help", "reproduce"), ("--version", __version__), ("detect --help", "--false-alarm")],
)
def test_help_imports_nothing_heavy(arguments, shown):
    run = python("-X", "importtime", "-m", "ks2d_photutils", *arguments.split())
    imported = {line.split("|")[-1].strip().split(".")[0] for line in run.stderr.splitlines()}
    assert shown in run.stdout
    assert "argparse" in imported
    assert not imported & {"numba", "matplotlib", "astropy", "numpy"}


def test_a_second_demo_runs_in_the_same_place_and_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = python("-m", "ks2d_photutils", "demo").stdout
    assert re.search(r"KS2DStarFinder: [45] of 5 found", first)
    assert re.search(r"DAOStarFinder: [3-5] of 5 found", first)
    assert python("-c", COUNT_COMPILATIONS).stdout == f"{first}0 []\n"
    assert sorted(os.listdir("ks2d-demo")) == sorted(demo.OUTPUTS)


def test_the_demo_spares_the_results_of_a_real_run(tmp_path):
    (tmp_path / "sources.ecsv").write_text("mine")
    assert main(["demo", "-o", str(tmp_path)]) == 1
    assert (tmp_path / "sources.ecsv").read_text() == "mine"


def test_the_help_and_the_manual_name_every_choice(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    docs = Path(__file__).parents[2] / "docs"
    manual = (docs / "command_line.rst").read_text() + (docs / "surveys.rst").read_text()
    for command in ("detect", "demo", "compare", "inject", "batch", "reproduce"):
        with pytest.raises(SystemExit):
            build_parser().parse_args([command, "--help"])
    shown = capsys.readouterr().out
    assert [name for name in BASELINES if name not in shown] == []
    assert [option for option in re.findall(r"--[a-z-]+", shown) if option not in manual] == []


@pytest.mark.slow
def test_a_clean_batch_writes_nothing_to_standard_error(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("zeros.fits", np.zeros((16, 16)))
    run = python("-m", "ks2d_photutils", "batch", "zeros.fits", "--fwhm", "3", "--workers", "1")
    assert "1 done" in run.stdout
    assert run.stderr == ""
