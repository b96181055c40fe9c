import ast
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from ks2d_photutils._utils import compiled
from ks2d_photutils._utils.compiled import inner_kernel, kernel


def test_a_kernel_runs_where_it_cannot_be_cached():
    # A function with no file has no folder for its cache, like one in a read-only install.
    names = {}
    exec("def double(x): return 2 * x", names)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(names["double"])
    assert kernel(names["double"])(21) == 42


def test_an_inner_kernel_serves_kernels_and_is_safe_to_call_from_python():
    names = {}
    exec("def double(x): return 2 * x\ndef odd(x): return double(x) + 1", names)
    double = names["double"] = inner_kernel(names["double"])
    assert kernel(names["odd"])(20) == 41
    assert double(21) == 42


@pytest.mark.parametrize("annotation", ["'Image'", "tuple['Image', float]"])
def test_a_kernel_may_return_an_array_under_any_name(annotation):
    names = {}
    exec(f"def doubled(x) -> {annotation}: return 2 * x", names)
    assert kernel(names["doubled"])(np.arange(3.0)).tolist() == [0, 2, 4]


def test_a_constant_in_another_file_is_not_cached_past_its_change(tmp_path):
    package = tmp_path / "ks2d_photutils"
    (package / "_utils").mkdir(parents=True)
    shutil.copy(compiled.__file__, package / "_utils")
    head = "from ._utils.compiled import kernel\n"
    (package / "user.py").write_text(
        f"{head}from .rule import LIMIT\n@kernel\ndef limit(): return LIMIT\n"
    )

    def run(limit):
        (package / "rule.py").write_text(f"{head}LIMIT = {limit}\n")
        code = "from ks2d_photutils.user import limit; print(limit())"
        (package / "__init__.py").touch()
        words = [sys.executable, "-B", "-c", code]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)
        return int(done.stdout), "Compiling" in done.stderr

    assert [run(1), run(1), run(2)] == [(1, True), (1, False), (2, True)]


def test_every_constant_of_a_kernel_is_in_a_file_that_the_cache_watches():
    watched = compiled.kernel_sources()
    for path, text in watched.items():
        tree = ast.parse(text)
        origins = {
            name.asname or name.name: path.parents[node.level - 1].joinpath(*node.module.split("."))
            for node in tree.body
            if isinstance(node, ast.ImportFrom) and node.level
            for name in node.names
        }
        for function in tree.body:
            if "kernel" in str([*map(ast.unparse, getattr(function, "decorator_list", []))]):
                used = {n.id for s in function.body for n in ast.walk(s) if isinstance(n, ast.Name)}
                assert {origins[n].with_suffix(".py") for n in used & set(origins)} <= set(watched)
