"""The cost of a job, the blocks in which it runs, and the way to cancel it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

BLOCK_ENTRIES = 2**20
"""Working arrays hold about this many entries, whatever the size of the batch and the matrix."""

_CANCEL_CHECK: ContextVar[Callable[[], None] | None] = ContextVar("cancel_check", default=None)
_LISTENER: ContextVar[Callable[[int], None] | None] = ContextVar("listener", default=None)


class Cost(NamedTuple):
    """``work`` is roughly nanoseconds on one core. ``nbytes`` is peak memory beyond the arguments."""

    work: int
    nbytes: int


@contextmanager
def cancellable(check: Callable[[], None] | None) -> Iterator[None]:
    """Make every ``checkpoint`` inside the block call ``check``, which cancels the work by raising.

    With None, the check of an enclosing block stays in force.
    """
    token = _CANCEL_CHECK.set(check or _CANCEL_CHECK.get())
    try:
        yield
    finally:
        _CANCEL_CHECK.reset(token)


def checkpoint() -> None:
    """Raise if the caller has cancelled. A long loop calls this many times a second."""
    if (check := _CANCEL_CHECK.get()) is not None:
        check()


@contextmanager
def reporting_to(listener: Callable[[int], None]) -> Iterator[None]:
    """Make every ``report_done`` inside the block call ``listener``."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def report_done(work: int) -> None:
    """Say that this much more of the job's estimated work is done. Only builds that can take long do so."""
    if (listener := _LISTENER.get()) is not None:
        listener(work)


def blocks(count: int, width: int, entries: int = BLOCK_ENTRIES) -> Iterator[slice]:
    """Split ``count`` rows of ``width`` into slices of about ``entries``, with a checkpoint between them."""
    step = max(1, entries // width)
    for start in range(0, count, step):
        if start:
            checkpoint()
        yield slice(start, min(start + step, count))


def indices_of(block: slice) -> NDArray[np.int64]:
    return np.arange(block.start, block.stop)
