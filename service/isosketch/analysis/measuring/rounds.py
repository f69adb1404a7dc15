"""Compute tiles on several threads, a few at a time, and return them in order.

The threads never change how the pairs are split or the order of any sum. So they change no figure.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import islice
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from isosketch.threads import in_parallel, thread_count
from isosketch.work import checkpoint

Result = TypeVar("Result")

MIN_ROUND, MAX_ROUND = 4, 16
"""The tiles in a round. Fewer gain more from the threads of BLAS, and more would take too much memory."""

_LIMITING_BLAS = threading.Lock()


def in_rounds(jobs: Iterable[Callable[[], Result]]) -> Iterator[Result]:
    """The result of each job, in order. ``jobs`` itself is advanced only by the calling thread."""
    jobs, threads = iter(jobs), thread_count()
    # With two jobs for each thread, a slow job holds up the others less.
    size = 1 if threads == 1 else min(2 * threads, MAX_ROUND)
    while some := list(islice(jobs, size)):
        results = _share(some) if len(some) >= MIN_ROUND else []
        if not results:
            yield from map(_run, some)
        while results:
            yield results.pop(0)


def _share(jobs: list[Callable[[], Result]]) -> list[Result]:
    """Run the jobs in parallel, with one BLAS thread each. Run none if another thread controls BLAS."""
    # Most builds of BLAS have one limit for the whole process, so only one caller may set and restore it.
    if not _LIMITING_BLAS.acquire(blocking=False):
        return []
    try:
        with _blas().limit(limits=1):
            is_limited = all(library["num_threads"] == 1 for library in _blas().info())
            return in_parallel(_run_limited, jobs) if is_limited else []
    finally:
        _LIMITING_BLAS.release()


def _run_limited(job: Callable[[], Result]) -> Result:
    # A BLAS that uses OpenMP has a limit for each thread.
    with _blas().limit(limits=1):
        return _run(job)


def _run(job: Callable[[], Result]) -> Result:
    checkpoint()
    return job()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
