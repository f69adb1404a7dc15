"""What all readers share: the state of a read, errors about a row, and collecting rows into chunks."""

import itertools
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from isosketch.batch import Batch, sparse_batch, to_float32
from isosketch.errors import InvalidBatch, IsosketchError, LimitExceeded
from isosketch.formats.options import NO_OPTIONS, OnMissing, ReadOptions, flag
from isosketch.formats.schema import Schema
from isosketch.sketch.norms import check_finite
from isosketch.sketch.outputs import Codec

CHUNK_ROWS = 8192
CHUNK_VALUES = 2**21
CHUNK_TEXT_NBYTES = 2**24
MAX_ROW_NBYTES = 2**25

# Copying a row releases the GIL too briefly for a waiting thread to take it, but it restarts that thread's
# timer for demanding the GIL. So the reader sleeps now and then, or a large body would stall the event loop.
_VALUES_BETWEEN_PAUSES = 2**15

# The other columns by name. Each is a list of JSON values, a NumPy array or an Arrow array.
Columns = Mapping[str, Any]


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of an input.

    Attributes:
        vectors: The rows that have a vector.
        columns: The other columns of all rows, also of those without a vector.
        progress: The fraction of the input that has been read, or 0 if its size is unknown.
        missing: For each row, whether it lacks a vector. It is None if no row does.
    """

    vectors: Batch
    columns: Columns = field(default_factory=dict)
    first_row: int = 0
    progress: float = 0.0
    missing: NDArray[np.bool_] | None = None

    @property
    def n_rows(self) -> int:
        return int(self.vectors.shape[0]) if self.missing is None else len(self.missing)

    @property
    def row_numbers(self) -> NDArray[np.intp]:
        """Each vector's row in the whole input."""
        rows = np.arange(self.n_rows) if self.missing is None else np.flatnonzero(~self.missing)
        return self.first_row + rows

    def present_columns(self) -> Columns:
        """The other columns of the rows that have a vector."""
        return without_missing(self.columns, self.missing)

    def locate(self, error: IsosketchError) -> IsosketchError:
        """An error about a row of ``vectors``, as an error about that row of the whole input."""
        row = error.context.get("row")
        return error.at(row=int(self.row_numbers[row])) if isinstance(row, int) else error


def without_missing(columns: Columns, missing: NDArray[np.bool_] | None) -> Columns:
    return columns if missing is None else {name: select(columns[name], ~missing) for name in columns}


def select(column: Any, wanted: NDArray[np.bool_]) -> Any:
    if isinstance(column, list):
        return list(itertools.compress(column, wanted))
    if isinstance(column, np.ndarray):
        return column[wanted]
    import pyarrow as pa  # pyarrow is optional, and only its formats give such arrays.

    # pyarrow cannot filter every type, such as string views, but it can slice and join them all.
    runs = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2).tolist()
    return pa.concat_arrays([column[start:stop] for start, stop in runs or [[0, 0]]])


class SparseRow(NamedTuple):
    indices: NDArray[np.int64]
    values: NDArray[Any]
    width: int | None = None


Row = NDArray[Any] | SparseRow
# A row's vector, which is None if it is missing, its other columns, and the length of its text.
ParsedRow = tuple[Row | None, dict[str, Any] | None, int]


def row_error(
    problem: str, column: int | None = None, kind: type[IsosketchError] = InvalidBatch
) -> IsosketchError:
    """An error in the current row, for code that does not know the row's number. ``locate`` adds that."""
    return kind(problem, row=None).at(column=column)


def locate(error: IsosketchError, row: int | None = None, line: int | None = None) -> IsosketchError:
    """Add the row and line to an error that ``row_error`` made. Any other error is returned as it is."""
    context = dict(error.context)
    if context.pop("row", 0) is not None:
        return error
    return type(error)(error.problem, **context).at(row=row, line=line or None)


@dataclass(slots=True)
class ReadState:
    """One pass over one input: what the caller expects, and what the reader has found so far.

    Attributes:
        input_dim: The width of the rows. If it is None, the reader sets it from the first row.
        nbytes: The size of the input, or an upper bound on it.
        carry: Whether the caller wants the other columns.
        line: The line on which the current row starts, or 0 if lines are not counted.
        first_line: The line on which the first row starts, if ``line`` is 0.
        n_rows: The number of rows, if the format states it.
        skipped: The names of the other columns that could not be read.
        on_missing: What to do with a row that has no vector. None is "error", for a caller without the flag.
        stored: The codec of the rows, if the input is a file of sketches that isosketch wrote.
        schema: The other columns, if the format states them.
        projection_id: The projection that the input names as its origin.
        notes: What the user should know about the reading, by subject.
    """

    input_dim: int | None
    options: ReadOptions = NO_OPTIONS
    max_rows: int = sys.maxsize
    max_row_nbytes: int = MAX_ROW_NBYTES
    nbytes: int = sys.maxsize
    carry: bool = True
    line: int = 0
    first_line: int = 0
    n_rows: int | None = None
    skipped: list[str] = field(default_factory=list)
    on_missing: OnMissing | None = None
    stored: Codec | None = None
    schema: Schema | None = None
    projection_id: str | None = None
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def allows_missing(self) -> bool:
        return self.on_missing in ("skip", "keep")

    def allow_missing(self, error: IsosketchError) -> None:
        """Raise ``error``, which is about a row without a vector, unless such rows are allowed."""
        if self.on_missing is None:
            raise error from None
        if self.on_missing == "error":
            advice = "; to go on without this vector, give --on-missing skip or --on-missing keep"
            raise type(error)(error.problem + advice, **error.context) from None

    def check_rows(self, n_rows: int) -> None:
        if n_rows > self.max_rows:
            raise LimitExceeded(
                f"the batch has at least {n_rows} rows; the limit is {self.max_rows}. Send smaller batches",
                limit=self.max_rows,
            )


def chunk_rows(width: int) -> int:
    return min(CHUNK_ROWS, CHUNK_VALUES // max(width, 1) + 1)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def wrong_width(found: int, expected: int | None, row: int | None = None, note: str = "") -> IsosketchError:
    problem = f"found {counted(found, 'value')}, expected {expected or 'at least 1'}{note}"
    return row_error(problem).at(row=row)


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


def dense_chunk(
    rows: NDArray[Any], state: ReadState, first_row: int, columns: Columns | None = None
) -> Chunk:
    """Rows of an array as a chunk. A row of nothing but NaN has no vector."""
    try:
        return Chunk(finite_float32(rows, first_row), columns or {}, first_row)
    except InvalidBatch as error:
        missing = np.isnan(rows).all(axis=1)
        if not missing[error.context["row"] - first_row]:  # type: ignore[operator]
            raise
        state.allow_missing(error)
    vectors = finite_float32(np.where(missing[:, None], 0, rows), first_row)
    return Chunk(vectors[~missing], columns or {}, first_row, missing=missing)


def assemble(rows: Iterator[ParsedRow], state: ReadState) -> Iterator[Chunk]:
    """Collect the rows of a text reader into chunks. An error about a row gets its row and line here."""
    n_rows, more = 0, True
    while more:
        builder = _ChunkBuilder(state, n_rows)
        try:
            with np.errstate(over="raise", under="ignore"):
                more = builder.fill(rows)
        except IsosketchError as error:
            raise locate(error, n_rows + builder.n_rows, state.line) from None
        if builder.n_rows:
            yield builder.chunk()
        n_rows += builder.n_rows


class _ChunkBuilder:
    """Builds one chunk, which is dense unless one of its rows is sparse.

    Readers give finite values. A value that is too large for float32 is found here.
    """

    def __init__(self, state: ReadState, first_row: int) -> None:
        self.state, self.first_row = state, first_row
        self.n_rows = self.n_values = 0
        self.missing: list[int] = []
        self.dense: NDArray[np.float32] | None = None
        self.sparse: list[SparseRow] = []
        self.columns: dict[str, list[Any]] = {}

    def fill(self, rows: Iterator[ParsedRow]) -> bool:
        """Add rows. Returns True when the chunk is full, or False when the rows run out."""
        text_nbytes, pause_at = 0, _VALUES_BETWEEN_PAUSES
        for row, fields, nbytes in rows:
            self.state.check_rows(self.first_row + self.n_rows + 1)
            if row is None:
                self.missing.append(self.n_rows)
            else:
                self.add(row)
            if fields and self.state.carry:
                for name, value in fields.items():
                    self.column(name, self.n_rows).append(value)
                # Every column takes a list slot in every row, also in rows that lack the field.
                text_nbytes += nbytes + 8 * len(self.columns)
            self.n_rows += 1
            if self.n_values >= pause_at:
                pause_at = self.n_values + _VALUES_BETWEEN_PAUSES
                time.sleep(1e-5)
            if self.n_rows == CHUNK_ROWS or self.n_values >= CHUNK_VALUES or text_nbytes > CHUNK_TEXT_NBYTES:
                return True
        return False

    def add(self, row: Row) -> None:
        values = row.values if isinstance(row, SparseRow) else row
        self.n_values += len(values)
        try:
            if isinstance(row, SparseRow):
                self.add_sparse(row)
            else:
                self.add_dense(row)
        except FloatingPointError:
            worst = int(np.abs(values).argmax())
            column = int(row.indices[worst]) if isinstance(row, SparseRow) else worst
            raise row_error(not_float32(values[worst]), column) from None

    @property
    def n_vectors(self) -> int:
        return self.n_rows - len(self.missing)

    def column(self, name: str, length: int) -> list[Any]:
        values = self.columns.setdefault(name, [])
        values.extend([None] * (length - len(values)))
        return values

    def add_dense(self, row: NDArray[Any]) -> None:
        state, width = self.state, len(row)
        if not width or width != (state.input_dim or width):
            raise wrong_width(width, state.input_dim)
        state.input_dim = width
        if self.sparse:
            self.sparse.append(_as_sparse(row.astype(np.float32)))
            return
        if self.dense is None:
            # A value takes at least two bytes of text.
            capacity = min(chunk_rows(width), state.nbytes // (2 * width) + 1)
            self.dense = np.empty((capacity, width), np.float32)
        self.dense[self.n_vectors] = row

    def add_sparse(self, row: SparseRow) -> None:
        state = self.state
        state.input_dim = state.input_dim or row.width
        if state.input_dim is None:
            raise row_error(unknown_width("sparse rows"))
        if row.width not in (None, state.input_dim):
            raise row_error(f"found a sparse vector of width {row.width}, expected {state.input_dim}")
        if self.dense is not None:
            self.sparse = [_as_sparse(dense) for dense in self.dense[: self.n_vectors]]
            self.dense = None
        self.sparse.append(SparseRow(row.indices, row.values.astype(np.float32)))

    def chunk(self) -> Chunk:
        columns = {name: self.column(name, self.n_rows) for name in self.columns}
        missing = np.isin(np.arange(self.n_rows), self.missing) if self.missing else None
        if self.dense is None:
            dense = np.empty((self.n_vectors, 0 if self.sparse else self.state.input_dim or 0), np.float32)
        else:
            dense = self.dense[: self.n_vectors]
        chunk = Chunk(dense, columns, self.first_row, missing=missing)
        if not self.sparse:
            return chunk
        assert self.state.input_dim is not None
        indptr = np.cumsum([0, *(len(row.indices) for row in self.sparse)])
        indices = np.concatenate([row.indices for row in self.sparse])
        values = np.concatenate([row.values for row in self.sparse])
        try:
            vectors = sparse_batch(indptr, indices, values, self.state.input_dim)
        except IsosketchError as error:
            raise chunk.locate(error) from None
        return replace(chunk, vectors=vectors)


def _as_sparse(row: NDArray[np.float32]) -> SparseRow:
    indices = np.flatnonzero(row)
    return SparseRow(indices, row[indices])


def gather(chunks: Iterable[Chunk], input_dim: int | None) -> Batch:
    """All chunks as one batch, which is sparse if any of them is."""
    batches = [chunk.vectors for chunk in chunks]
    if len(batches) < 2:
        return batches[0] if batches else np.empty((0, input_dim or 0), np.float32)
    if all(isinstance(batch, np.ndarray) for batch in batches):
        return np.concatenate(batches)  # type: ignore[arg-type]
    # Popping frees each dense batch as soon as it is converted.
    matrices = [scipy.sparse.csr_array(batches.pop()) for _ in range(len(batches))][::-1]
    indptr = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)]).cumsum()
    indices = np.concatenate([matrix.indices for matrix in matrices], dtype=np.int64)
    values = np.concatenate([matrix.data for matrix in matrices])
    shape = (len(indptr) - 1, matrices[0].shape[1])
    return scipy.sparse.csr_array((values, indices, indptr), shape=shape)
