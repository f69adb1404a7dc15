"""Parquet files. This module needs pyarrow, which the ``parquet`` extra installs."""

import itertools
import json
import tempfile
from collections.abc import Collection, Iterator, Mapping
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from isosketch import wire
from isosketch.batch import Batch
from isosketch.errors import InvalidBatch, IsosketchError, MalformedBody, quote
from isosketch.formats.arrays import check_dense_width, dense_rows
from isosketch.formats.columns import Column, choose_layout
from isosketch.formats.reading import (
    CHUNK_TEXT_NBYTES,
    CHUNK_VALUES,
    Chunk,
    Columns,
    ParsedRow,
    ReadState,
    assemble,
    chunk_rows,
    finite_float32,
    gather,
    row_error,
    wrong_width,
)
from isosketch.formats.text.cells import is_vector_cell
from isosketch.formats.text.decoding import FREE_NBYTES, check_expansion
from isosketch.formats.text.json_rows import vector
from isosketch.formats.writing import Writer, as_text, scalar_kind

_SAMPLE_ROWS = 64
_SPARK_VECTOR = ["type", "size", "indices", "values"]

_ROW_GROUP_NBYTES = 2**24
_TYPES = {"bool": pa.bool_(), "int64": pa.int64(), "float64": pa.float64(), "str": pa.string()}


def read_parquet(file: IO[bytes], state: ReadState) -> Iterator[Chunk]:
    try:
        yield from _Reader(file, state).chunks()
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if getattr(error, "errno", None):
            raise
        raise MalformedBody(f"the file is cut off, damaged or not Parquet ({str(error)[:200]!r})") from None


def _is_number(kind: Any) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind))


def _is_list(kind: Any) -> bool:
    kind = getattr(kind, "storage_type", kind)
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return bool(is_list and _is_number(kind.value_type))


def _is_text(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _to_numpy(values: Any) -> NDArray[Any]:
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string()).cast(pa.float64())
    return np.asarray(values.to_numpy(zero_copy_only=False))


def _first_null(values: Any) -> int:
    return int(pc.index(values.is_null(), True).as_py())


def _check_footer(metadata: Any) -> None:
    """Raise if the size statistics of a column are damaged.

    pyarrow 26 aborts the process when it is asked for such a column's metadata. Reading the column raises
    an exception for the same damage. The source here is empty, so no data is read.
    """
    nothing = pq.ParquetFile(pa.BufferReader(b""), metadata=metadata, pre_buffer=False)
    for group, column in itertools.product(range(metadata.num_row_groups), range(metadata.num_columns)):
        try:
            nothing.reader.read_row_group(group, [column], use_threads=False)
        except OSError as error:
            if "histogram" in str(error) or "Unencoded" in str(error):
                raise


class _Reader:
    def __init__(self, file: IO[bytes], state: ReadState) -> None:
        self.state = state
        metadata = pq.read_metadata(file)
        _check_footer(metadata)
        self.schema = metadata.schema.to_arrow_schema()
        if len(set(self.schema.names)) < len(self.schema.names):
            raise MalformedBody("two columns have the same name")
        # How many rows to read at a time from each row group, judged by its stated uncompressed size.
        self.steps = []
        unpacked = 0
        repetitive = {field.name for field in self.schema if _is_text(field.type)}
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            parts = [group.column(i) for i in range(group.num_columns)]
            nbytes = sum(max(part.total_uncompressed_size, 4 * part.num_values, 0) for part in parts)
            unpacked += max(nbytes, group.num_rows)
            self.steps.append(chunk_rows(nbytes // max(4 * group.num_rows, 1)))
            repetitive -= {p.path_in_schema for p in parts if p.total_uncompressed_size > CHUNK_TEXT_NBYTES}
        check_expansion(unpacked, state.nbytes)
        # Without a buffer size, pyarrow reads a whole row group at once. A text column that is small on disk
        # may repeat one long value, so it is read as a dictionary and measured before it is expanded.
        self.file = pq.ParquetFile(
            file, metadata=metadata, buffer_size=2**16, pre_buffer=False, read_dictionary=sorted(repetitive)
        )
        state.n_rows = metadata.num_rows

    def batches(self, names: list[str], step: int, group: int) -> Iterator[dict[str, Any]]:
        for batch in self.file.iter_batches(step, [group], names, use_threads=False):
            yield {name: self.expand(name, batch.column(name)) for name in names}

    def expand(self, name: str, values: Any) -> Any:
        """Validate a column, and give it its own type again if it was read as a dictionary."""
        kind = self.schema.field(name).type
        values.validate(full=True)
        if values.type == kind:
            return values
        nbytes = pc.sum(pc.binary_length(values.dictionary).take(values.indices)).as_py() or 0
        if nbytes > FREE_NBYTES:
            check_expansion(nbytes, values.nbytes)
        return values.cast(kind)

    def describe(self) -> list[Column]:
        groups = [i for i in range(len(self.steps)) if self.file.metadata.row_group(i).num_rows]
        columns = []
        for field in self.schema:
            sample: list[Any] = []
            if groups and not pa.types.is_floating(field.type):
                step = min(_SAMPLE_ROWS, self.steps[groups[0]])
                values = next(self.batches([field.name], step, groups[0]), {}).get(field.name)
                readable = _is_list(field.type) or _is_text(field.type) or pa.types.is_integer(field.type)
                sample = values.drop_null().to_pylist() if readable and values is not None else []
            columns.append(_describe(field, sample))
        return columns

    def chunks(self) -> Iterator[Chunk]:
        layout = choose_layout(self.describe(), self.state)
        names = self.schema.names
        data = [names[i] for i in layout.data]
        others = {label: names[i] for label, i in layout.others.items()} if self.state.carry else {}
        wanted = [*others.values(), *(data if layout.whole_vectors else [])]
        index = _range_index(self.schema.metadata, self.file.metadata.num_rows, others)
        first_row = 0
        for group, step in enumerate(self.steps):
            numbers = None if layout.whole_vectors else self.number_rows(data, step, group, first_row)
            tables = self.batches(wanted, step, group) if wanted else None
            left = self.file.metadata.row_group(group).num_rows
            while left > 0:
                table = next(tables, None) if tables else {}
                if table is None:
                    raise MalformedBody(f"row group {group} has fewer rows than it claims")
                vectors = next(numbers) if numbers else column_batch(table[data[0]], self.state, first_row)
                if any(len(values) != vectors.shape[0] for values in table.values()):
                    raise MalformedBody(f"the columns of row group {group} differ in length")
                columns = {label: table[name] for label, name in others.items()}
                if index and self.state.carry:
                    values = index[1][first_row : first_row + vectors.shape[0]]
                    if len(values) != vectors.shape[0]:
                        raise MalformedBody("the row groups hold more rows than the file claims")
                    columns = {index[0]: pa.array(values, pa.int64()), **columns}
                yield Chunk(vectors, columns, first_row)
                first_row += vectors.shape[0]
                left -= vectors.shape[0]

    def number_rows(self, names: list[str], step: int, group: int, first_row: int) -> Iterator[Batch]:
        """The rows of a row group that has one column for each dimension.

        Reading all columns together would hold a page and a dictionary for each in memory. So a few columns
        at a time are copied to a scratch file, which is then read as an array in Fortran order.
        """
        shape = n_rows, width = self.file.metadata.row_group(group).num_rows, len(names)
        self.state.input_dim = width
        together = CHUNK_VALUES // n_rows + 1
        with tempfile.SpooledTemporaryFile(4 * CHUNK_VALUES) as spool:
            for start in range(0, width, together):
                table = self.file.read_row_group(group, names[start : start + together], use_threads=False)
                for column, name in enumerate(names[start : start + together], start):
                    spool.write(_number_column(table.column(name), name, column, first_row).data)
            spool.seek(0)
            for rows in dense_rows(spool, wire.Header(np.dtype(np.float32), True, shape, 0), shape, step):
                yield np.ascontiguousarray(rows)


def column_batch(values: Any, state: ReadState, first_row: int) -> Batch:
    """An Arrow array of vectors as a batch. Errors count rows from ``first_row``."""
    if values.null_count:
        raise InvalidBatch("found null, expected a vector", row=first_row + _first_null(values))
    if not _is_list(values.type):
        try:
            return gather(assemble(_parsed_rows(values, state), state), state.input_dim)
        except IsosketchError as error:
            raise error.shifted(first_row) from None
    values = getattr(values, "storage", values)
    widths = pc.list_value_length(values).to_numpy()
    width = state.input_dim or int(widths[0])
    if (wrong := np.flatnonzero((widths != width) | (widths == 0))).size:
        raise wrong_width(int(widths[wrong[0]]), width, row=first_row + int(wrong[0]))
    check_dense_width(width)
    state.input_dim = width
    flat = values.flatten()
    if flat.null_count:
        row, column = divmod(_first_null(flat), width)
        raise InvalidBatch("found null, expected a number", row=first_row + row, column=column)
    return finite_float32(_to_numpy(flat).reshape(-1, width), first_row)


def _number_column(values: Any, name: str, column: int, first_row: int) -> NDArray[np.float32]:
    if not _is_number(values.type):
        problem = f"found the {values.type} column {quote(name)}, expected numbers"
        raise InvalidBatch(problem, row=first_row, column=column)
    if values.null_count:
        row = first_row + _first_null(values)
        raise InvalidBatch("found null, expected a number", row=row, column=column)
    try:
        return finite_float32(_to_numpy(values)[:, None], first_row)
    except IsosketchError as error:
        raise error.at(column=column) from None


def _describe(field: Any, sample: list[Any]) -> Column:
    if _is_number(field.type):
        return Column(field.name, "number", sample if pa.types.is_integer(field.type) else None)
    if _is_list(field.type):
        return Column(field.name, "vector", width=len(sample[0]) if sample else None)
    members = [member.name for member in field.type] if pa.types.is_struct(field.type) else []
    if members in (_SPARK_VECTOR, ["indices", "values"]):
        return Column(field.name, "vector")
    if sample and all(isinstance(text, str) and is_vector_cell(text.strip()) for text in sample):
        return Column(field.name, "vector")
    return Column(field.name, "text")


def _parsed_rows(values: Any, state: ReadState) -> Iterator[ParsedRow]:
    """Vectors that are stored as text, as indices and values, or as Spark ML's own type."""
    if not (pa.types.is_struct(values.type) or values.type in (pa.string(), pa.large_string())):
        raise row_error(f"found a column of {values.type}, expected lists of numbers")
    for value in values.to_pylist():
        size = None
        if isinstance(value, dict) and list(value) == _SPARK_VECTOR:
            dense, size = value.pop("type") == 1, value.pop("size")
            value = value["values"] if dense else value
        row = vector(value, state.input_dim)
        if isinstance(row, tuple) and type(size) is int and size > 0:
            row = row._replace(width=size)
        yield row, None, 0


def _range_index(
    metadata: Mapping[bytes, bytes] | None, n_rows: int, taken: Collection[str]
) -> tuple[str, range] | None:
    """The name and values of a pandas RangeIndex, which pandas stores in the metadata and not as a column.

    Returns None if the index has the wrong length, or if it is unnamed and only counts the rows from 0.
    """
    try:
        (index,) = json.loads((metadata or {})[b"pandas"])["index_columns"]
        name, values = index["name"], range(index["start"], index["stop"], index["step"])
        if len(values) != n_rows or max(abs(values.start), abs(values.stop)) >= 2**63:
            return None
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
        return None
    if name is None and values == range(n_rows):
        return None
    name = "index" if name is None else str(name)
    while name in taken:
        name += "_0"
    return name, values


class ParquetWriter(Writer):
    """Writes the other columns, then the sketch as a fixed-size list. Parquet columns keep their types."""

    def start(self) -> None:
        self.writer: Any = None
        self.types: dict[str, Any] = {}
        self.waiting: list[Any] = []

    def array(self, name: str, column: Any) -> Any:
        if not isinstance(column, list):
            return column
        values = self.values(name, column)
        present = [value for value in values if value is not None]
        found = scalar_kind(present)
        kind = self.types.setdefault(name, found)
        if kind == "str":
            values = [None if value is None else as_text(value) for value in values]
        elif present and found != kind and not (kind == "float64" == scalar_kind([0.0, *present])):
            raise InvalidBatch(
                f"the field {quote(name)} holds {kind} up to row {self.n_rows - 1} and {found} later, "
                "but a Parquet column has one type; write .jsonl instead"
            )
        return pa.array(values, _TYPES[kind])

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        arrays = {name: self.array(name, column) for name, column in columns.items()}
        arrays[self.sketch_name()] = pa.FixedSizeListArray.from_arrays(sketches.reshape(-1), self.codec.width)
        self.waiting.append(pa.table(arrays))
        if sum(table.nbytes for table in self.waiting) > _ROW_GROUP_NBYTES:
            self.flush()

    def flush(self) -> None:
        metadata = {"isosketch.projection_id": self.codec.spec.id}
        table = pa.concat_tables(self.waiting).replace_schema_metadata(metadata)
        self.waiting.clear()
        if self.writer is None:
            self.writer = pq.ParquetWriter(self.file, table.schema, use_dictionary=self.names)
            self.output.stack.enter_context(self.writer)
        self.writer.write_table(table)

    def finish(self) -> None:
        if not self.n_rows:
            self.append(np.empty((0, self.codec.width), self.dtype), {})
        if self.waiting:
            self.flush()
