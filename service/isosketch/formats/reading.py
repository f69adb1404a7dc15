"""Rows, as the text readers give them one by one, gathered into chunks with their faults located."""

import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from isosketch.batch import Batch, sparse_batch, to_float32
from isosketch.errors import InvalidBatch, IsosketchError
from isosketch.formats.options import NO_LIMITS, NO_OPTIONS, ReadLimits, ReadOptions, flag
from isosketch.sketch.norms import check_finite

CHUNK_ROWS = 8192
CHUNK_VALUES = 2**21
CHUNK_TEXT_NBYTES = 2**24
MAX_ROW_NBYTES = 2**25

# Copying a row lets go of the GIL for an instant: too briefly for a waiting thread to take it, yet that
# restarts the wait after which it could demand it. Without real pauses, a large body stalls an event loop.
_VALUES_BETWEEN_PAUSES = 2**15

# Lists of JSON values, or Arrow arrays when they come from Parquet, so that their types survive.
Columns = Mapping[str, Any]


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of an input, with the columns that ride along, and the share of it read so far."""

    vectors: Batch
    columns: Columns = field(default_factory=dict)
    first_row: int = 0
    progress: float = 0.0


class SparseRow(NamedTuple):
    indices: NDArray[np.int64]
    values: NDArray[Any]
    width: int | None = None


Row = NDArray[Any] | SparseRow
# A row, the fields beside it, and the length of the text that both came from.
ParsedRow = tuple[Row, dict[str, Any] | None, int]


class RowFault(Exception):
    """A fault in the row being read, raised by code that does not know which row that is."""

    def __init__(
        self, problem: str, column: int | None = None, kind: type[IsosketchError] = InvalidBatch
    ) -> None:
        self.problem, self.column, self.kind = problem, column, kind

    def at(self, row: int, line: int | None = None) -> IsosketchError:
        return self.kind(self.problem).at(row=row, line=line or None, column=self.column)


@dataclass(slots=True)
class ReadState:
    """One pass over one input of ``nbytes`` bytes: what the caller expects, and what the reader finds out.

    ``carry`` asks for the columns beside the vectors; ``skipped`` names those that could not be read.
    """

    input_dim: int | None
    options: ReadOptions = NO_OPTIONS
    limits: ReadLimits = NO_LIMITS
    max_row_nbytes: int = MAX_ROW_NBYTES
    nbytes: int = sys.maxsize
    carry: bool = True
    line: int = 0
    n_rows: int | None = None
    skipped: list[str] = field(default_factory=list)


def chunk_rows(width: int) -> int:
    return min(CHUNK_ROWS, CHUNK_VALUES // max(width, 1) + 1)


def wrong_width(found: int, expected: int | None) -> RowFault:
    return RowFault(f"found {found} value{'s' * (found != 1)}, expected {expected or 'at least 1'}")


def unknown_width(what: str) -> str:
    return f"{what} do not state their width; give it as {flag('input_dim', 'N')}"


def not_float32(value: float) -> str:
    if np.isfinite(value):
        return f"found {value:g}, expected a number within float32's range of ±3.4e38"
    return f"found {'NaN' if np.isnan(value) else 'infinity'}, expected a finite number"


def finite_float32(array: NDArray[Any], first_row: int = 0) -> NDArray[np.float32]:
    try:
        check_finite(rounded := to_float32(array))
    except IsosketchError as error:
        raise error.shifted(first_row) from None
    return rounded


def assemble(records: Iterator[ParsedRow], reading: ReadState) -> Iterator[Chunk]:
    n_rows = n_values = 0
    while True:
        builder = _ChunkBuilder(reading, n_rows, n_values)
        try:
            with np.errstate(over="raise", under="ignore"):
                more = builder.fill(records)
        except RowFault as fault:
            raise fault.at(n_rows + builder.n_rows, reading.line) from None
        if builder.n_rows:
            yield builder.chunk()
        if not more:
            return
        n_rows += builder.n_rows
        n_values += builder.n_values


class _ChunkBuilder:
    """Dense until its first sparse row. Readers give finite values; overflow of float32 is found here."""

    def __init__(self, reading: ReadState, first_row: int, values_before: int) -> None:
        self.reading, self.first_row, self.values_before = reading, first_row, values_before
        self.n_rows = self.n_values = 0
        self.dense: NDArray[np.float32] | None = None
        self.sparse: list[SparseRow] = []
        self.columns: dict[str, list[Any]] = {}

    def fill(self, records: Iterator[ParsedRow]) -> bool:
        """Take records until the chunk is full (True) or they run out (False)."""
        text_nbytes, pause_at = 0, _VALUES_BETWEEN_PAUSES
        for row, fields, nbytes in records:
            values = row.values if isinstance(row, SparseRow) else row
            self.n_values += len(values)
            self.reading.limits.check(self.first_row + self.n_rows + 1, self.values_before + self.n_values)
            try:
                self.add_sparse(row) if isinstance(row, SparseRow) else self.add_dense(row)
            except FloatingPointError:
                worst = int(np.abs(values).argmax())
                column = int(row.indices[worst]) if isinstance(row, SparseRow) else worst
                raise RowFault(not_float32(values[worst]), column) from None
            if fields and self.reading.carry:
                for name, value in fields.items():
                    self.column(name, self.n_rows).append(value)
                # Fields that few rows share cost a slot in every row.
                text_nbytes += nbytes + 8 * len(self.columns)
            self.n_rows += 1
            if self.n_values >= pause_at:
                pause_at = self.n_values + _VALUES_BETWEEN_PAUSES
                time.sleep(1e-5)
            if self.n_rows == CHUNK_ROWS or self.n_values >= CHUNK_VALUES or text_nbytes > CHUNK_TEXT_NBYTES:
                return True
        return False

    def column(self, name: str, length: int) -> list[Any]:
        values = self.columns.setdefault(name, [])
        values.extend([None] * (length - len(values)))
        return values

    def add_dense(self, row: NDArray[Any]) -> None:
        reading, width = self.reading, len(row)
        if not width or width != (reading.input_dim or width):
            raise wrong_width(width, reading.input_dim)
        reading.input_dim = width
        if self.sparse:
            self.sparse.append(_as_sparse(row.astype(np.float32)))
            return
        if self.dense is None:
            # A value takes at least two bytes of text.
            capacity = min(chunk_rows(width), reading.nbytes // (2 * width) + 1)
            self.dense = np.empty((capacity, width), np.float32)
        self.dense[self.n_rows] = row

    def add_sparse(self, row: SparseRow) -> None:
        reading = self.reading
        reading.input_dim = reading.input_dim or row.width
        if reading.input_dim is None:
            raise RowFault(unknown_width("sparse rows"))
        if row.width not in (None, reading.input_dim):
            raise RowFault(f"found a sparse vector of width {row.width}, expected {reading.input_dim}")
        if self.dense is not None:
            self.sparse = [_as_sparse(dense) for dense in self.dense[: self.n_rows]]
            self.dense = None
        self.sparse.append(SparseRow(row.indices, row.values.astype(np.float32)))

    def chunk(self) -> Chunk:
        columns = {name: self.column(name, self.n_rows) for name in self.columns}
        if self.dense is not None:
            return Chunk(self.dense[: self.n_rows], columns, self.first_row)
        assert self.reading.input_dim is not None
        indptr = np.cumsum([0, *(len(row.indices) for row in self.sparse)])
        indices = np.concatenate([row.indices for row in self.sparse])
        values = np.concatenate([row.values for row in self.sparse])
        try:
            return Chunk(
                sparse_batch(indptr, indices, values, self.reading.input_dim), columns, self.first_row
            )
        except IsosketchError as error:
            raise error.shifted(self.first_row) from None


def _as_sparse(row: NDArray[np.float32]) -> SparseRow:
    indices = np.flatnonzero(row)
    return SparseRow(indices, row[indices])


def gather(chunks: Iterable[Chunk], input_dim: int | None) -> Batch:
    """All chunks as one batch, which is sparse if any of them is."""
    parts = [chunk.vectors for chunk in chunks]
    if len(parts) < 2:
        return parts[0] if parts else np.empty((0, input_dim or 0), np.float32)
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)  # type: ignore[arg-type]
    matrices = [csr_array(parts.pop()) for _ in range(len(parts))][::-1]
    indptr = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)]).cumsum()
    indices = np.concatenate([matrix.indices for matrix in matrices], dtype=np.int64)
    values = np.concatenate([matrix.data for matrix in matrices])
    shape = (len(indptr) - 1, matrices[0].shape[1])
    return csr_array((values, indices, indptr), shape=shape)
