"""What an analysis will cost before it runs, and how to stop it once it does."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Checkpoint = Callable[[], None]
"""Called between steps of a long analysis, many times a second. It cancels the analysis by raising."""

BLOCK_ENTRIES = 2**20
"""Working arrays are made this many entries at a time, whatever the batch and the matrix."""

CHECKPOINT: ContextVar[Callable[[], None] | None] = ContextVar("checkpoint", default=None)
"""Called between blocks, however deep the loop, so that the caller can stop the work by raising."""


def never_cancel() -> None:
    """The checkpoint that never cancels."""


class Cost(NamedTuple):
    """``work`` is roughly nanoseconds on one core; ``nbytes`` is peak memory beyond the arguments."""

    work: int
    nbytes: int


def blocks(count: int, width: int, entries: int = BLOCK_ENTRIES) -> Iterator[slice]:
    """Slices of ``count`` lines of ``width`` entries each, with about ``entries`` in a slice."""
    step = max(1, entries // width)
    for start in range(0, count, step):
        if start and (checkpoint := CHECKPOINT.get()) is not None:
            checkpoint()
        yield slice(start, min(start + step, count))


def indices_of(block: slice) -> NDArray[np.int64]:
    return np.arange(block.start, block.stop)
