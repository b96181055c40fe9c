"""Independent pieces of work on several cores, with results in their order."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from .._typing import FloatArray

Result = TypeVar("Result")

_MOST_PIECES = 32  # enough to balance the threads and move the bar, and few enough to cost nothing
_LEAST_WORK = 16  # in one piece, counted in sources
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_working: ContextVar[bool] = ContextVar("working", default=False)
_bar: ContextVar[tqdm | None] = ContextVar("bar", default=None)


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def working(threads: int | None, progress_bar: bool = False) -> Iterator[None]:
    """Give `in_parallel` and `in_pieces` threads and a progress bar, if they have none."""
    if _working.get():
        yield
        return
    threads = threads or usable_cores()
    pool = ThreadPoolExecutor(threads) if threads > 1 else None
    bar = tqdm(delay=1, leave=False, unit="") if progress_bar else None
    tokens = _pool.set(pool), _bar.set(bar), _working.set(True)
    try:
        yield
    finally:
        _pool.reset(tokens[0])
        _bar.reset(tokens[1])
        _working.reset(tokens[2])
        if bar is not None:
            bar.close()
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def in_parallel(function: Callable[..., Result], *arguments: Iterable) -> Iterator[Result]:
    """Map a function over arguments, on the threads of `working` if there are any."""
    pool, jobs = _pool.get(), list(zip(*arguments, strict=True))
    if pool is None or len(jobs) < 2:
        return (function(*job) for job in jobs)
    return pool.map(lambda job: function(*job), jobs)


def ahead(function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
    """Return a getter of a result that may be wanted later. Any spare thread starts on it now."""
    pool = _pool.get()
    if pool is None:
        return partial(function, *arguments)
    return pool.submit(function, *arguments).result


def in_pieces(
    function: Callable[[int, int], Result], work: FloatArray, stage: str | None = None
) -> list[Result]:
    """Call ``function(first, last)`` on runs of items, given about how much `work` each is.

    There is always at least one run. The progress bar shows a named `stage`, with its total.
    """
    done = np.concatenate([[0.0], np.cumsum(work)])
    n_pieces = int(np.clip(done[-1] / _LEAST_WORK, 1, _MOST_PIECES))
    cuts = np.searchsorted(done, np.arange(1, n_pieces) * done[-1] / n_pieces)
    edges = [0, *np.unique(cuts[cuts < len(work)]).tolist(), len(work)]
    bar = _bar.get() if stage else None
    if bar is not None:
        bar.total, bar.n, bar.last_print_n = len(work), 0, 0
        bar.set_description(stage, refresh=False)
    results = []
    for last, result in zip(edges[1:], in_parallel(function, edges[:-1], edges[1:]), strict=True):
        results.append(result)
        if bar is not None:
            bar.update(last - bar.n)
    return results
