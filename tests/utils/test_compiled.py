import numba
import pytest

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
