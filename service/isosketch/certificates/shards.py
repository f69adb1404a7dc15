"""A corpus from a Python caller: a matrix, a list or iterator of them, or a function that gives those."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from isosketch.batch import Batch, as_batch
from isosketch.work import blocks

_CHUNK_ENTRIES = 2**22


def shards_of(corpus: Any) -> Iterator[Any]:
    """Each matrix of a corpus. An array is not converted yet, so a memory map stays on disk."""
    corpus = corpus() if callable(corpus) else corpus
    is_list = isinstance(corpus, list | tuple) and corpus and len(getattr(corpus[0], "shape", ())) == 2
    for shard in corpus if is_list or isinstance(corpus, Iterator) else [corpus]:
        can_slice = isinstance(shard, np.ndarray) or getattr(shard, "format", None) == "csr"
        yield shard if can_slice and shard.ndim == 2 else as_batch(shard)


def chunk_slices(shard: Any) -> Iterator[slice]:
    return blocks(shard.shape[0], 1 + shard.size // max(shard.shape[0], 1), _CHUNK_ENTRIES)


def chunks_of(corpus: Any) -> Iterator[Batch]:
    """All rows of a corpus in order, a few megabytes at a time."""
    return (as_batch(shard[rows]) for shard in shards_of(corpus) for rows in chunk_slices(shard))
