"""Rows that can be fetched by number from memory or disk, and reproducible random draws of row numbers."""

import hashlib
import tempfile
import threading
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from isosketch.work import blocks

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Values = NDArray[Any] | csr_array

_ENTRY = np.dtype([("index", np.uint32), ("value", np.float32)])


class Rows(Protocol):
    """A batch or its sketches, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def nonzeros(self) -> int | None:
        """The number of stored values if the rows are sparse, else None."""

    def take(self, index: slice | Indices) -> Values: ...


class MemoryRows:
    """The rows of a dense or sparse array in memory."""

    def __init__(self, values: Values) -> None:
        self._values = values
        self.shape = (int(values.shape[0]), int(values.shape[1]))
        self.nonzeros = None if isinstance(values, np.ndarray) else int(values.nnz)

    def take(self, index: slice | Indices) -> Values:
        taken: Values = self._values[index]
        return taken


class MappedRows:
    """Rows that pass through ``change`` when they are fetched."""

    def __init__(self, rows: Rows, change: Callable[[Values], Values]) -> None:
        self._rows, self._change = rows, change
        self.shape, self.nonzeros = rows.shape, rows.nonzeros

    def take(self, index: slice | Indices) -> Values:
        return self._change(self._rows.take(index))


def densify(values: Values) -> NDArray[Any]:
    return values if isinstance(values, np.ndarray) else values.toarray()


def is_mostly_zero(rows: Rows) -> bool:
    """Whether the rows are so sparse that looping over the non-zeros is faster than a dense product."""
    return rows.nonzeros is not None and 16 * rows.nonzeros <= rows.shape[0] * rows.shape[1]


def row_width(rows: Rows) -> int:
    """The number of values that work on an average row reads: its non-zeros, or its full width."""
    if rows.nonzeros is not None and is_mostly_zero(rows):
        return 1 + rows.nonzeros // max(rows.shape[0], 1)
    return rows.shape[1]


def draw_rows(seed: str, n_rows: int, count: int) -> Indices:
    """Draw row numbers uniformly, with replacement. They come from SHAKE-256, so NumPy cannot change them."""
    words = np.frombuffer(hashlib.shake_256(seed.encode()).digest(8 * count), dtype="<u8")
    return np.asarray(words % np.uint64(n_rows), dtype=np.int64)


def draw_pairs(seed: str, n_rows: int, count: int, ordered: bool = False) -> tuple[Indices, Indices]:
    """Draw pairs of distinct rows uniformly, with replacement. Unless ``ordered``, the lower comes first."""
    one = draw_rows(f"{seed} first", n_rows, count)
    other = draw_rows(f"{seed} second", n_rows - 1, count)
    other += other >= one
    return (one, other) if ordered else (np.minimum(one, other), np.maximum(one, other))


def shuffled_rows(seed: str, n_rows: int) -> Indices:
    """Every row number once, in a reproducible random order."""
    return np.argsort(draw_rows(seed, 2**62, n_rows), kind="stable").astype(np.int64)


class _Spool:
    """Fixed-size records in a temporary file. It is read, not mapped, to keep resident memory low."""

    def __init__(self, dtype: np.dtype[Any], width: int, directory: Path | str | None) -> None:
        self._dtype, self._count = dtype, 0
        self.shape = 0, width
        self.file = tempfile.TemporaryFile(dir=directory, buffering=0)  # noqa: SIM115
        self._reading = threading.Lock()

    def _write(self, records: NDArray[Any]) -> None:
        self.file.seek(self._count * self._dtype.itemsize)
        view = np.ascontiguousarray(records).reshape(-1).view(np.uint8).data
        while view:
            view = view[self.file.write(view) :]
        self._count += len(records)

    def _read(self, starts: Indices, counts: Indices) -> NDArray[Any]:
        """Read ``counts[i]`` records from each position ``starts[i]``, into one array."""
        size = self._dtype.itemsize
        records = np.empty(int(counts.sum()), self._dtype)
        rest = records.reshape(-1).view(np.uint8).data
        with self._reading:
            for start, length in zip((starts * size).tolist(), (counts * size).tolist(), strict=True):
                unread, rest = rest[:length], rest[length:]
                self.file.seek(start)
                while unread:
                    if not (got := self.file.readinto(unread)):
                        raise OSError("a temporary file ended early")
                    unread = unread[got:]
        return records


class DenseSpool(_Spool):
    """Dense rows on disk. A record is one row."""

    nonzeros = None

    def __init__(self, dtype: np.dtype[Any], width: int, directory: Path | str | None) -> None:
        super().__init__(np.dtype((dtype, (width,))), width, directory)

    def append(self, rows: Values) -> None:
        for block in blocks(rows.shape[0], self.shape[1]):
            self._write(densify(rows[block]))
        self.shape = self._count, self.shape[1]

    def take(self, index: slice | Indices) -> Values:
        if isinstance(index, slice):
            return self._read(np.array([index.start]), np.array([index.stop - index.start]))
        return self._read(index, np.ones_like(index))


class SparseSpool(_Spool):
    """Sparse rows on disk. A record is one non-zero. The position where each row starts stays in memory."""

    def __init__(self, width: int, directory: Path | str | None) -> None:
        super().__init__(_ENTRY, width, directory)
        self.nonzeros, self._starts = 0, array("q", [0])

    def append(self, batch: Values) -> None:
        rows = csr_array(batch)
        entries = np.empty(rows.nnz, _ENTRY)
        entries["index"], entries["value"] = rows.indices, rows.data
        self._starts.frombytes((rows.indptr[1:].astype(np.int64) + self.nonzeros).tobytes())
        self._write(entries)
        self.shape, self.nonzeros = (len(self._starts) - 1, self.shape[1]), self._count

    def take(self, index: slice | Indices) -> Values:
        starts = np.frombuffer(self._starts, dtype=np.int64)
        firsts = starts[:-1][index]
        counts = starts[1:][index] - firsts
        if isinstance(index, slice):
            entries = self._read(firsts[:1], counts.sum(keepdims=True))
        else:
            entries = self._read(firsts, counts)
        layout = entries["value"].copy(), entries["index"].astype(np.int64), np.cumsum(np.r_[0, counts])
        return csr_array(layout, shape=(len(counts), self.shape[1]))
