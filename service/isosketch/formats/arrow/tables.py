"""What Parquet and Arrow IPC share: finding the vectors among Arrow columns, and building output tables."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from isosketch.batch import Batch
from isosketch.errors import InvalidBatch, InvalidInput, IsosketchError, MalformedBody, quote
from isosketch.formats.arrays import check_dense_width
from isosketch.formats.arrow import metadata, types
from isosketch.formats.candidates import Candidate, FieldPath, is_base64
from isosketch.formats.columns import Column, Layout, choose_layout
from isosketch.formats.reading import (
    Chunk,
    Columns,
    ParsedRow,
    ReadState,
    assemble,
    dense_chunk,
    gather,
    row_error,
    select,
    wrong_width,
)
from isosketch.formats.schema import ColumnType, Schema
from isosketch.formats.text.cells import is_vector_cell
from isosketch.formats.text.json_rows import optional_vector
from isosketch.formats.writing import Mask, Writer, as_text

SAMPLE_ROWS = 64
_SPARK_VECTOR = ["type", "size", "indices", "values"]


@contextmanager
def reporting_damage(format_name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if getattr(error, "errno", None):
            raise
        raise MalformedBody(
            f"the file is cut off, damaged or not {format_name} ({str(error)[:200]!r})"
        ) from None


class TableReader:
    """Turns the record batches of one input into chunks.

    ``sample`` gives the first values of the column with the given name.

    Attributes:
        data: The names of the columns that hold the vectors.
        path: The path to the field that holds whole vectors, or None if each dimension has a column.
        others: The names of the other columns that are carried, by their names in the output.
    """

    def __init__(self, schema: Any, sample: Callable[[str], Any], state: ReadState) -> None:
        names = schema.names
        if len(set(names)) < len(names):
            raise MalformedBody("two columns have the same name")
        try:
            layout = choose_layout([_describe(field, sample) for field in schema], state)
        except InvalidInput:
            if state.n_rows != 0:
                raise
            # pandas gives the columns of an empty frame arbitrary types, so none may look like vectors.
            layout = Layout([], None, {})
        self.state, self.n_rows = state, 0
        self.data = [names[i] for i in layout.data]
        self.path = layout.vector and (self.data[0], *layout.vector.path[1:])
        fields = {label: schema.field(i) for label, i in layout.others.items()}
        if self.path and len(self.path) > 1:
            label = next(label for label, field in fields.items() if field.name == self.data[0])
            rest = _without(pa.nulls(0, fields[label].type), self.path[1:])
            if rest is None:
                del fields[label]
            else:
                fields[label] = fields[label].with_type(rest.type)
        self.others = {label: field.name for label, field in fields.items()} if state.carry else {}
        if self.path is None:
            state.input_dim = len(self.data) or state.input_dim
        elif layout.vector and not state.input_dim and state.n_rows == 0:
            state.input_dim = layout.vector.width

        stated = dict(schema.metadata or {})
        columns = {label: ColumnType([field]) for label, field in fields.items()}
        self.index = metadata.range_index(stated, fields) if state.carry else None
        if self.index and state.n_rows not in (None, len(self.index[1])):
            self.index = None  # It is the index of other rows.
        if self.index:
            name, _, unnamed = self.index
            columns = {name: ColumnType([pa.field(name, pa.int64())], counts_rows=unnamed), **columns}
            stated = metadata.with_index_column(stated, name)
        state.schema = Schema(columns, stated)
        state.projection_id = stated.get(metadata.PROJECTION_ID, b"").decode(errors="replace") or None

    def chunk(self, table: Mapping[str, Any], numbers: NDArray[Any] | None = None) -> Chunk:
        """The next rows. ``numbers`` holds their vectors, if each dimension has a column."""
        if numbers is not None:
            chunk = dense_chunk(numbers, self.state, self.n_rows)
        else:
            assert self.path is not None
            values = table[self.path[0]]
            for name in self.path[1:]:
                values = values.flatten()[values.type.get_field_index(name)]
            chunk = _column_chunk(values, self.state, self.n_rows)
        if any(len(values) != chunk.n_rows for values in table.values()):
            raise MalformedBody("the columns differ in length")
        columns = {
            label: _without(table[name], self.path[1:]) if self.path and name == self.path[0] else table[name]
            for label, name in self.others.items()
        }
        if self.index:
            name, index, _ = self.index
            if len(index := index[self.n_rows : self.n_rows + chunk.n_rows]) != chunk.n_rows:
                raise MalformedBody("the file holds more rows than its pandas index")
            columns = {name: pa.array(index, pa.int64()), **columns}
        self.n_rows += chunk.n_rows
        return replace(chunk, columns=columns)


def _without(records: Any, path: FieldPath) -> Any:
    """A struct array without the field at ``path``, or None if no field is left."""
    if not pa.types.is_struct(records.type):
        raise InvalidBatch(
            f"the field {quote('.'.join(path))} is in a list of records; give each record a row"
        )
    fields, children = [], []
    for i, field in enumerate(records.type):
        child = records.field(i)
        if field.name == path[0]:
            child = _without(child, path[1:]) if path[1:] else None
        if child is not None:
            fields.append(field.with_type(child.type))
            children.append(child)
    return pa.StructArray.from_arrays(children, fields=fields, mask=records.is_null()) if fields else None


def _describe(field: Any, sample: Callable[[str], Any]) -> Column:
    if types.is_number(field.type):
        integers = sample(field.name).drop_null().to_pylist() if pa.types.is_integer(field.type) else None
        return Column(field.name, "number", integers)
    return Column(field.name, "text", candidates=list(_candidates((field.name,), sample(field.name))))


def _candidates(path: FieldPath, sample: Any) -> Iterator[Candidate]:
    """The field at ``path``, or the fields nested in it, if they may hold vectors."""
    kind = types.storage_type(sample.type)
    if types.is_list(kind):
        sample = types.storage(sample)
        while types.is_list(sample.type.value_type):
            sample = types.storage(sample.flatten())
        item = sample.type.value_type
        if types.is_number(item):
            lengths = filter(None, pc.list_value_length(sample).to_pylist())
            width = next(lengths, getattr(sample.type, "list_size", None))
            yield Candidate(path, "integers" if pa.types.is_integer(item) else "floats", width)
        else:
            yield Candidate(path, "unknown")
            yield from (c for c in _candidates(path, sample.flatten()) if c.path != path and c.is_named)
    elif pa.types.is_struct(sample.type):
        names = [member.name for member in kind]
        if names == _SPARK_VECTOR:
            yield Candidate(path, "floats")
        elif sorted(names) == ["indices", "values"]:
            yield Candidate(path, "sparse")
        elif len(set(names)) == len(names):
            for name, child in zip(names, sample.flatten(), strict=True):
                yield from _candidates((*path, name), child)
    elif kind in types.STRINGS or types.is_bytes(kind):
        cells = [_as_cell(value) for value in types.storage(sample).to_pylist() if value]
        if cells and all(isinstance(cell, str) and is_vector_cell(cell.strip()) for cell in cells):
            yield Candidate(path, "floats" if any("." in cell for cell in cells) else "integers")
        else:
            is_encoded = cells and all(isinstance(cell, bytes) or is_base64(cell) for cell in cells)
            yield Candidate(path, "encoded" if is_encoded else "unknown")
    elif pa.types.is_null(kind):
        yield Candidate(path, "unknown")


def _as_cell(value: Any) -> Any:
    """fastparquet stores a list as the bytes of its JSON."""
    is_json = isinstance(value, bytes) and value.isascii() and is_vector_cell(value.decode())
    return value.decode() if is_json else value


def column_batch(values: Any, state: ReadState, first_row: int) -> Batch:
    """An Arrow array of vectors as a batch. Errors count rows from ``first_row``."""
    return _column_chunk(values, state, first_row).vectors


def _column_chunk(values: Any, state: ReadState, first_row: int) -> Chunk:
    values = types.storage(values)
    missing = np.array(values.is_null(), bool)
    if types.is_list(values.type):
        missing |= pc.list_value_length(values).fill_null(0).to_numpy() == 0
    if missing.any():
        row = int(missing.argmax())
        found = "an empty list" if values[row].is_valid else "null"
        state.allow_missing(InvalidBatch(f"found {found}, expected a vector", row=first_row + row))
        values = select(values, ~missing)
    present = np.flatnonzero(~missing)
    try:
        chunk = _present_chunk(values, state)
    except IsosketchError as error:
        row = error.context.get("row")  # type: ignore[assignment]
        raise error.at(row=None if row is None else first_row + int(present[row])) from None
    if chunk.missing is not None:
        missing[present] = chunk.missing
    return Chunk(chunk.vectors, {}, first_row, missing=missing if missing.any() else None)


def _present_chunk(values: Any, state: ReadState) -> Chunk:
    if not len(values):
        return Chunk(np.empty((0, state.input_dim or 0), np.float32))
    # A model that embeds one text at a time gives an array of shape (1, width).
    while types.is_list(values.type) and types.is_list(values.type.value_type):
        counts = pc.list_value_length(values).to_numpy(zero_copy_only=False)
        if (several := np.flatnonzero(counts != 1)).size:
            row = int(several[0])
            raise InvalidBatch(
                f"found {counts[row]} vectors, expected one; pool them, or give each a row", row=row
            )
        values = types.storage(values.flatten())
    if not (types.is_list(values.type) and types.is_number(values.type.value_type)):
        chunks = list(assemble(_parsed_rows(values, state), state))
        masks = [np.zeros(c.n_rows, bool) if c.missing is None else c.missing for c in chunks]
        vectors = gather((c for c in chunks if c.vectors.shape[0]), state.input_dim)
        return Chunk(vectors, missing=np.concatenate(masks))
    widths = pc.list_value_length(values).fill_null(0).to_numpy()
    width = state.input_dim or int(widths[0])
    if (wrong := np.flatnonzero((widths != width) | (widths == 0))).size:
        raise wrong_width(int(widths[wrong[0]]), width, row=int(wrong[0]))
    check_dense_width(width)
    state.input_dim = width
    flat = values.flatten()
    if flat.null_count:
        nulls = np.asarray(flat.is_null()).reshape(-1, width)
        if (partial := np.argwhere(nulls & ~nulls.all(axis=1, keepdims=True))).size:
            row, column = partial[0].tolist()
            raise InvalidBatch("found null, expected a number", row=row, column=column)
    return dense_chunk(_to_numpy(flat).reshape(-1, width), state, 0)


def _to_numpy(values: Any) -> NDArray[Any]:
    """Numbers as an array, in which a null is NaN."""
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string()).cast(pa.float64())
    return np.asarray(values.to_numpy(zero_copy_only=False))


def number_column(values: Any, name: str, column: int, first_row: int) -> NDArray[np.float64]:
    """The values of one dimension."""
    if not types.is_number(values.type):
        problem = f"found the {values.type} column {quote(name)}, expected numbers"
        raise InvalidBatch(problem, row=first_row, column=column)
    return np.ascontiguousarray(_to_numpy(values), np.float64)


def _parsed_rows(values: Any, state: ReadState) -> Iterator[ParsedRow]:
    """Vectors that are stored as text, as bytes, as indices and values, or as Spark ML's own type."""
    if not (pa.types.is_struct(values.type) or values.type in types.STRINGS or types.is_bytes(values.type)):
        raise row_error(f"found a column of {values.type}, expected lists of numbers")
    for value in values.to_pylist():
        size = None
        if isinstance(value, dict) and list(value) == _SPARK_VECTOR:
            dense, size = value.pop("type") == 1, value.pop("size")
            value = value["values"] if dense else value
        row = optional_vector(_as_cell(value), state)
        if isinstance(row, tuple) and type(size) is int and size > 0:
            row = row._replace(width=size)
        yield row, None, 0


class TableWriter(Writer):
    """Writes the other columns in their own types, then the sketch as a list."""

    holds_columns = "typed"

    def start(self) -> None:
        fields = [types.output_field(name, self.schema.columns[name]) for name in self.names]
        for field in fields:
            column_type = self.schema.columns[field.name]
            stated = {found.type for found in column_type.stated if isinstance(found, pa.Field)} - {pa.null()}
            if column_type.kind == "mixed":
                self.note(field.name, "holds values that no one type fits, so it is written as text")
            elif stated - {field.type}:
                self.note(field.name, f"has different types in the inputs, and is written as {field.type}")
        # Not every reader of Parquet accepts a null in place of a fixed-size list.
        width = -1 if self.options.keep_missing else self.codec.width
        sketch = pa.field(self.sketch_name(), pa.list_(pa.from_numpy_dtype(self.codec.dtype), width))
        described = metadata.for_output(self.schema, fields, sketch)
        described[metadata.PROJECTION_ID] = self.codec.spec.id.encode()
        self.arrow_schema = pa.schema([*fields, sketch], described)

    def array(self, field: Any, column: Any) -> Any:
        kind = field.type
        try:
            if isinstance(column, list) or (isinstance(column, np.ndarray) and kind in types.STRINGS):
                values = self.values(field.name, column)
                if kind in types.STRINGS:
                    values = [None if value is None else as_text(value) for value in values]
                return (
                    pa.array(values, kind)
                    if any(v is not None for v in values)
                    else pa.nulls(len(values), kind)
                )
            array = pa.array(column) if isinstance(column, np.ndarray) else column
            return array if array.type == kind else array.cast(kind)
        except (pa.ArrowException, OverflowError) as error:
            problem = f"the column {quote(field.name)} does not fit the output's type {kind} ({error})"
            raise InvalidBatch(f"{problem}; write .jsonl instead") from None

    def append(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> None:
        arrays = [self.array(self.arrow_schema.field(name), column) for name, column in columns.items()]
        if self.options.keep_missing:
            offsets = np.concatenate([[0], np.cumsum(~missing) * self.codec.width]).astype(np.int32)
            sketch = pa.ListArray.from_arrays(offsets, sketches[~missing].reshape(-1), mask=pa.array(missing))
        else:
            sketch = pa.FixedSizeListArray.from_arrays(sketches.reshape(-1), self.codec.width)
        self.write_batch(pa.RecordBatch.from_arrays([*arrays, sketch], schema=self.arrow_schema))

    @abstractmethod
    def write_batch(self, batch: Any) -> None: ...
