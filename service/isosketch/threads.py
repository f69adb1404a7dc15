"""Running one job on several cores. The kernels release the GIL, so threads are enough."""

import contextvars
import itertools
import math
import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import TypeVar

from isosketch.errors import InvalidOption, quote

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 1024
MIN_SHARE_WORK = 500_000
"""The nanoseconds of work below which handing a share to another thread costs more than it saves."""

_THREADS: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


def granted_cores() -> int:
    """The cores that this process may use, by its CPU affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(cores, cpu_quota())))


def usable_cores() -> int:
    """The cores that one job may use: those that are granted, up to OMP_NUM_THREADS."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(granted_cores(), int(asked)) if asked.isdecimal() and int(asked) > 0 else granted_cores()


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The least CPU quota, in cores, of this process's control groups and their parents."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    quotas = [math.inf]
    for _, controllers, group in (line.split(":", 2) for line in memberships):
        # Version 2 lists no controllers, and has the quota and its period in one file.
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        inside = Path(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / controllers / part for part in (inside, *inside.parents)):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:
                    quotas.append(quota / period)
    return min(quotas)


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """Let the jobs inside the block use this many threads. With None, the enclosing setting stays."""
    if threads is not None and (
        isinstance(threads, bool) or not isinstance(threads, Integral) or not 1 <= threads <= MAX_THREADS
    ):
        raise InvalidOption(f"threads must be a whole number from 1 to {MAX_THREADS}; found {quote(threads)}")
    token = _THREADS.set(int(threads) if threads else _THREADS.get())
    try:
        yield
    finally:
        _THREADS.reset(token)


def thread_count() -> int:
    return _THREADS.get() or usable_cores()


def is_worth_sharing(work: float) -> bool:
    return work >= 2 * MIN_SHARE_WORK and thread_count() > 1


def shares(count: int, work: float, fixed_work: float = 0, multiple: int = 1) -> list[slice]:
    """Split ``count`` rows, which take ``work`` nanoseconds, for ``in_parallel``.

    There are a few shares for each thread, so that a slow thread does not hold up the others. Each share
    costs ``fixed_work`` again, and its length is a ``multiple`` where there are enough rows.
    """
    if not is_worth_sharing(work):
        return [slice(0, count)]
    threads = thread_count()
    affordable = max(threads, work / (20 * fixed_work + 1))
    step = math.ceil(count / min(8 * threads, affordable, work // MIN_SHARE_WORK))
    step = step + -step % multiple if step >= multiple else max(step, 1)
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "isosketch")


if hasattr(os, "register_at_fork"):
    # A child of fork has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``function`` of each item, in order. If some calls raise, this raises the error of the earliest item.

    The calling thread works too, and waits only for calls that have begun. So any number of callers can
    share the pool. The calls themselves run on one thread each.
    """
    if len(items) < 2 or (threads := thread_count()) == 1:
        return [function(item) for item in items]
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}
    numbers, lock = iter(range(len(items))), threading.Lock()

    def take_items() -> None:
        _THREADS.set(1)
        while not errors:
            with lock:
                number = next(numbers, None)
            if number is None:
                return
            try:
                results[number] = function(items[number])
            except BaseException as error:
                errors[number] = error

    helpers = []
    # While the interpreter exits, or at the system's limit of threads, the caller does the work alone.
    with suppress(RuntimeError):
        for _ in range(min(threads, len(items)) - 1):
            helpers.append(_pool(threads - 1).submit(contextvars.copy_context().run, take_items))
    contextvars.copy_context().run(take_items)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(items))]


def read_ahead(items: Iterator[Item]) -> Generator[Item, None, None]:
    """The items, each made on another thread while the caller uses the one before.

    Close the result to stop early. That waits for the item that is being made.
    """
    if thread_count() == 1:
        yield from items
        return
    with ThreadPoolExecutor(1, "isosketch") as reader:

        def take() -> Future[list[Item]]:
            return reader.submit(contextvars.copy_context().run, lambda: list(itertools.islice(items, 1)))

        coming = take()
        while taken := coming.result():
            coming = take()
            yield taken.pop()


@contextmanager
def write_behind(write: Callable[..., None]) -> Iterator[Callable[..., None]]:
    """A function that runs ``write`` on another thread, one call at a time.

    An error is raised by the next call or at the end of the block, in place of any later error.
    """
    if thread_count() == 1:
        yield write
        return
    running: list[Future[None]] = []

    def finish() -> None:
        if running:
            running.pop().result()

    def start(*arguments: object) -> None:
        finish()
        running.append(writer.submit(contextvars.copy_context().run, write, *arguments))

    with ThreadPoolExecutor(1, "isosketch") as writer:
        try:
            yield start
        finally:
            finish()
