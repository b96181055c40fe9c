"""Apply a function to jobs here, on local processes or on Dask, and outlive any worker.

Each runner yields ``(job, result)`` as jobs finish. The result is `DIED` for a job that keeps
killing its worker.
"""

import multiprocessing
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from numbers import Integral
from typing import Any

from .._utils import worker
from .._utils.threads import usable_cores
from ..errors import InputError

Results = Generator[tuple[Any, Any], None, None]

DIED = (
    "The worker process died on this file more than once. If memory ran out, use fewer workers, "
    "a smaller --size or a larger --bin."
)
_CONNECTING_SECONDS = 10


def check_workers(workers: int | None, client: Any) -> None:
    """Refuse a choice of workers that cannot be followed."""
    if workers is not None and client is not None:
        raise InputError("Both workers and client were given. A cluster has its own workers.")
    if workers is not None and not (isinstance(workers, Integral) and workers >= 0):
        raise InputError(f"workers is {workers!r}. Give a whole number, 0 or more.")


def run_jobs(
    function: Callable[[Any], Any], jobs: Sequence[Any], workers: int | None, client: Any
) -> Results:
    """Run the jobs through any Dask `client`, or else on some `workers`; here, if those are 0."""
    if workers == 0 or not jobs:
        return run_here(function, jobs)
    if client is not None:
        return run_on_dask(function, jobs, client)
    return run_on_processes(function, jobs, workers)


def run_here(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Results:
    """Run the jobs in turn in this process."""
    for job in jobs:
        yield job, function(job)


def run_on_processes(
    function: Callable[[Any], Any], jobs: Sequence[Any], workers: int | None
) -> Results:
    """Run the jobs on new processes, which end when this generator or this process does."""
    # A death breaks a whole pool and does not say whose job caused it, so each process has its own.
    context, own, pools = multiprocessing.get_context("spawn"), threading.local(), []
    lifeline, held = context.Pipe(duplex=False)

    def attempt(job: Any) -> Any:
        for _ in range(2):
            if held.closed:
                break
            if getattr(own, "pool", None) is None:
                own.pool = ProcessPoolExecutor(1, context, worker.start, (lifeline,))
                pools.append(own.pool)
            if hasattr(signal, "pthread_sigmask"):  # inherited, so it shields a worker from birth
                signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                return own.pool.submit(function, job).result()
            except BrokenProcessPool:
                own.pool.shutdown()
                own.pool = None
        return DIED

    threads = ThreadPoolExecutor(workers or usable_cores())
    try:
        futures = {threads.submit(attempt, job): job for job in jobs}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        held.close()
        threads.shutdown(cancel_futures=True)
        for pool in pools:
            pool.shutdown()
        lifeline.close()


def run_on_dask(function: Callable[[Any], Any], jobs: Sequence[Any], client: Any) -> Results:
    """Run the jobs through a Dask client, or the scheduler at an address."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A cluster needs Dask, which is not installed: pip install 'dask[distributed]'."
        ) from None

    with ExitStack() as stack:
        if isinstance(client, str):
            try:
                connection = distributed.Client(
                    client, timeout=_CONNECTING_SECONDS, set_as_default=False
                )
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {client} ({error}). Check the address."
                ) from None
            client = stack.enter_context(connection)

        def attempt(group: Sequence[Any]) -> Results:
            futures = {client.submit(function, job, pure=False): job for job in group}
            try:
                for future in distributed.as_completed(list(futures), loop=client.loop):
                    try:
                        result = future.result()
                    except distributed.KilledWorker:
                        result = DIED
                    yield futures.pop(future), result
                    future.release()
            except (distributed.CancelledError, OSError, ImportError) as error:
                raise InputError(
                    f"The cluster did not do the work ({error!r}). Check that it is running and "
                    "that its workers have this package, then run again to resume."
                ) from None
            finally:
                for future in futures:
                    future.release()

        # Dask blames every job that a dying worker held, so the accused are tried again alone.
        accused = []
        for job, result in attempt(jobs):
            if result is DIED:
                accused.append(job)
            else:
                yield job, result
        for job in accused:
            yield from attempt([job])
