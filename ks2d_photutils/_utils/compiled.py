"""How the package's kernels are compiled: cached, and free of Python's lock.

Kernels loop where numpy code would use slices and masks, which numba is slow to compile.
"""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[1]


@cache
def kernel_sources() -> dict[Path, bytes]:
    """Return this file and every one that defines a kernel, with their contents."""
    files = {path: path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))}
    return {path: text for path, text in files.items() if b".compiled import" in text}


@cache
def _digest() -> str:
    return hashlib.sha256(b"".join(kernel_sources().values())).hexdigest()


class _Announcer(event.Listener):
    """Says once why the first run is slow."""

    said = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith(_PACKAGE.name):
            self.said = True
            logging.getLogger(_PACKAGE.name).warning(
                "Compiling for this machine, which takes up to half a minute. It is done once."
            )

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def _is_plain(annotation: Any) -> bool:
    """Say whether a type is known to hold no array, whatever numpy calls its own."""
    if get_origin(annotation) is tuple:
        return all(map(_is_plain, get_args(annotation)))
    return annotation in (None, bool, int, float, complex)


def _options(function: Callable[..., Any]) -> dict[str, Any]:
    """Return a kernel's. One that neither makes nor returns an array counts no references.

    That counting is much of the code that there is to compile.
    """
    returns_array = not _is_plain(function.__annotations__.get("return", Any))
    makes_array = not {"zeros", "empty"}.isdisjoint(function.__code__.co_names)
    return _OPTIONS | {"_nrt": returns_array or makes_array}


def njit(*, cache: bool = False, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return numba's decorator, which does without its cache where no folder can be written."""

    def decorate(function: Function) -> Function:
        try:
            compiled: Any = numba.njit(cache=cache, **options)(function)
        except RuntimeError:  # numba's "cannot cache function: no locator available"
            return numba.njit(**options)(function)
        # numba watches a kernel's own file only, but compiles in what it uses from the others.
        if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
            index._version += _digest()
        return compiled

    return decorate


def kernel(function: Function) -> Function:
    """Compile a function."""
    return njit(cache=True, **_options(function))(function)


def fast_kernel(function: Function) -> Function:
    """Compile a loop over finite numbers, whose sums may be reordered."""
    return njit(cache=True, fastmath=True, **_options(function))(function)


def inner_kernel(function: Function, fastmath: bool = False) -> Function:
    """Compile a function for other kernels to call. Called from Python, it runs as written.

    That spares compiling the code that converts Python's arguments, often the larger part.
    """
    compiled = njit(cache=True, fastmath=fastmath, no_cpython_wrapper=True, **_options(function))(
        function
    )
    function._numba_type_ = numba.typeof(compiled)  # type: ignore[attr-defined]
    function.compiled = compiled  # type: ignore[attr-defined]  # the type's reference is weak
    return function


def fast_inner_kernel(function: Function) -> Function:
    """Compile a `fast_kernel` that only other kernels call."""
    return inner_kernel(function, fastmath=True)


def inlined(function: Function) -> Function:
    """Compile a function as part of each kernel that calls it.

    numba optimises a kernel again in each of its callers, so this also shortens a chain of them.
    """
    return njit(inline="always")(function)
