"""Rows that can be fetched by number, and reproducible draws among them."""

import hashlib
import tempfile
from array import array
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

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
    """Rows of an array."""

    def __init__(self, values: Values) -> None:
        self._values = values
        self.shape = (int(values.shape[0]), int(values.shape[1]))
        self.nonzeros = None if isinstance(values, np.ndarray) else int(values.nnz)

    def take(self, index: slice | Indices) -> Values:
        taken: Values = self._values[index]
        return taken


def densify(values: Values) -> NDArray[Any]:
    return values if isinstance(values, np.ndarray) else values.toarray()


def is_mostly_zero(rows: Rows) -> bool:
    """Whether walking the non-zeros beats multiplying dense blocks."""
    return rows.nonzeros is not None and 16 * rows.nonzeros <= rows.shape[0] * rows.shape[1]


def row_width(rows: Rows) -> int:
    """How many values the work on an average row touches."""
    if rows.nonzeros is not None and is_mostly_zero(rows):
        return 1 + rows.nonzeros // max(rows.shape[0], 1)
    return rows.shape[1]


def draw_rows(seed: str, n_rows: int, count: int) -> Indices:
    """``count`` row numbers, uniform with replacement. SHAKE-256 keeps them the same under any NumPy."""
    words = np.frombuffer(hashlib.shake_256(seed.encode()).digest(8 * count), dtype="<u8")
    return np.asarray(words % np.uint64(n_rows), dtype=np.int64)


def draw_pairs(seed: str, n_rows: int, count: int) -> tuple[Indices, Indices]:
    """``count`` pairs of distinct rows, uniform with replacement, the lower number first."""
    one = draw_rows(f"{seed} first", n_rows, count)
    other = draw_rows(f"{seed} second", n_rows - 1, count)
    other += other >= one
    return np.minimum(one, other), np.maximum(one, other)


def shuffled_rows(seed: str, n_rows: int) -> Indices:
    """Every row number once, in a reproducible random order."""
    return np.argsort(draw_rows(seed, 2**62, n_rows), kind="stable").astype(np.int64)


class Spool:
    """Fixed-size records on disk. They are read, not mapped, so they never count as this process's memory."""

    def __init__(self, dtype: np.dtype[Any], directory: Path | str | None) -> None:
        self.dtype = dtype
        self.count = 0
        self.file = tempfile.TemporaryFile(dir=directory, buffering=0)  # noqa: SIM115

    def append(self, records: NDArray[Any]) -> None:
        self.file.seek(self.count * self.dtype.itemsize)
        view = np.ascontiguousarray(records).reshape(-1).view(np.uint8).data
        while view:
            view = view[self.file.write(view) :]
        self.count += len(records)

    def read(self, starts: Indices, counts: Indices) -> NDArray[Any]:
        """The runs of records at ``starts``, one after another."""
        size = self.dtype.itemsize
        records = np.empty(int(counts.sum()), self.dtype)
        rest = records.reshape(-1).view(np.uint8).data
        for start, length in zip((starts * size).tolist(), (counts * size).tolist(), strict=True):
            run, rest = rest[:length], rest[length:]
            self.file.seek(start)
            while run:
                got = self.file.readinto(run)
                if not got:
                    raise OSError("a temporary file ended early")
                run = run[got:]
        return records


class DenseSpool:
    nonzeros = None

    def __init__(self, dtype: np.dtype[Any], width: int, directory: Path | str | None) -> None:
        self.spool = Spool(np.dtype((dtype, (width,))), directory)
        self.shape = 0, width

    def append(self, rows: Values) -> None:
        step = max(1, (1 << 22) // self.shape[1])
        for start in range(0, rows.shape[0], step):
            self.spool.append(densify(rows[start : start + step]))
        self.shape = self.spool.count, self.shape[1]

    def take(self, index: slice | Indices) -> Values:
        if isinstance(index, slice):
            return self.spool.read(np.array([index.start]), np.array([index.stop - index.start]))
        return self.spool.read(index, np.ones_like(index))


class SparseSpool:
    def __init__(self, width: int, directory: Path | str | None) -> None:
        self.spool = Spool(_ENTRY, directory)
        self.shape, self.nonzeros = (0, width), 0
        self._starts = array("q", [0])

    def append(self, batch: Values) -> None:
        rows = csr_array(batch)
        entries = np.empty(rows.nnz, _ENTRY)
        entries["index"], entries["value"] = rows.indices, rows.data
        self._starts.frombytes((rows.indptr[1:].astype(np.int64) + self.nonzeros).tobytes())
        self.spool.append(entries)
        self.shape, self.nonzeros = (len(self._starts) - 1, self.shape[1]), self.spool.count

    def take(self, index: slice | Indices) -> Values:
        starts = np.frombuffer(self._starts, dtype=np.int64)
        firsts = starts[:-1][index]
        counts = starts[1:][index] - firsts
        if isinstance(index, slice):
            entries = self.spool.read(firsts[:1], counts.sum(keepdims=True))
        else:
            entries = self.spool.read(firsts, counts)
        layout = entries["value"].copy(), entries["index"].astype(np.int64), np.cumsum(np.r_[0, counts])
        return csr_array(layout, shape=(len(counts), self.shape[1]))
