"""Turning one JSON value into a row. It may be a list, base64, a sparse row, or a record with one of them."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, MalformedBody, quote, unique_members
from isosketch.formats.candidates import Candidate, FieldPath, is_base64, likeliest, listing, resolve
from isosketch.formats.options import flag
from isosketch.formats.reading import (
    ParsedRow,
    ReadState,
    Row,
    SparseRow,
    not_float32,
    row_error,
    wrong_width,
)
from isosketch.formats.text.cells import (
    base64_row,
    binary_row,
    is_missing,
    is_vector_cell,
    optional_vector_cell,
)
from isosketch.formats.text.decoding import Buffer, decode
from isosketch.formats.text.json_scan import PARSE_ERRORS, flat_numbers, plain_value

_NUMBERS = {int, float}

# The fields of a line in the output of OpenAI's Batch API.
_BATCH_FIELDS = {"id", "custom_id", "response", "error"}
# How many entries of an OpenAI response may wait for one with a lower index.
_MAX_WAITING = 4096


def load(text: Buffer, vector_field: str | None = None) -> Any:
    try:
        return plain_value(text, vector_field)
    except PARSE_ERRORS:
        pass
    # The slow parser accepts NaN, huge numbers and invalid bytes, so that the error can name their column.
    try:
        return json.loads(decode(text), object_pairs_hook=unique_members)
    except MalformedBody as error:
        raise row_error(error.problem, kind=MalformedBody) from None
    except json.JSONDecodeError as error:
        found = quote(error.doc[error.pos : error.pos + 20])
        in_list = error.doc.startswith("[") and '"' not in error.doc[: error.pos]
        column = error.doc.count(",", 0, error.pos) if in_list else None
        raise row_error(f"invalid JSON at {found} ({error.msg.lower()})", column, MalformedBody) from None
    except ValueError:
        raise row_error("found an integer of thousands of digits", kind=MalformedBody) from None


def describe(value: Any) -> str:
    """A JSON value for a message about its type."""
    if isinstance(value, str):
        return f"the string {quote(value)}"
    if isinstance(value, list | dict):
        return "a nested list" if isinstance(value, list) else "an object"
    return json.dumps(value, default=str)[:40]


def finite_numbers(values: list[Any], columns: NDArray[np.int64] | None = None) -> NDArray[np.float64]:
    if set(map(type, values)) <= _NUMBERS:
        try:
            row = np.array(values, np.float64)
            if np.isfinite(row).all():
                return row
        except OverflowError:
            pass
    for position, value in enumerate(values):
        column = position if columns is None else int(columns[position])
        if type(value) not in _NUMBERS:
            raise row_error(f"found {describe(value)}, expected a number", column)
        if value != value:
            raise row_error(not_float32(value), column)
        if abs(value) > 1e300:
            raise row_error(
                "found infinity or a number too large for float32, expected a finite number", column
            )
    raise AssertionError("unreachable")


def _sparse(indices: Any, values: Any) -> SparseRow:
    for name, found in (("indices", indices), ("values", values)):
        if not isinstance(found, list):
            raise row_error(f'"{name}" is {describe(found)}, expected a list')
    if len(indices) != len(values):
        raise row_error(f"found {len(indices)} indices and {len(values)} values, expected as many of each")
    if indices and not (set(map(type, indices)) == {int} and min(indices) >= 0 and max(indices) < 2**63):
        for index in indices:
            if type(index) not in _NUMBERS or not 0 <= index < 2**63 or index != int(index):
                raise row_error(f"an index is {describe(index)}, expected an integer from 0 to input_dim − 1")
    columns = np.array(indices, np.int64)
    return SparseRow(columns, finite_numbers(values, columns))


def optional_vector(value: Any, state: ReadState) -> Row | None:
    """The vector that a value stands for, or None if it is null, empty or all NaN and that is allowed."""
    if isinstance(value, str) and is_vector_cell(value):
        return optional_vector_cell(value, state)
    try:
        row = _vector(value, state)
    except InvalidBatch as error:
        items = value if isinstance(value, list) else [value]
        if not all(
            item is None or item != item or (isinstance(item, str) and is_missing(item)) for item in items
        ):
            raise
        state.allow_missing(error)
        return None
    if not len(row):
        state.allow_missing(wrong_width(0, state.input_dim))
        return None
    return row


def _vector(value: Any, state: ReadState) -> Row:
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, list):
        return finite_numbers(value)
    if isinstance(value, str):
        return base64_row(value, state)
    if isinstance(value, bytes):
        return binary_row(value, state, "binary data")
    if isinstance(value, dict) and value.keys() == {"indices", "values"}:
        return _sparse(value["indices"], value["values"])
    raise row_error(
        f'found {describe(value)}, expected a list of numbers, a base64 string or {{"indices", "values"}}'
    )


def _unwrapped(value: Any) -> Any:
    """A list of one list or one record stands for that item, as when texts are embedded one at a time."""
    while isinstance(value, list) and len(value) == 1 and isinstance(value[0], list | dict):
        value = value[0]
    return value


def _members(value: Any) -> dict[str, Any]:
    return value if isinstance(value := _unwrapped(value), dict) else {}


def candidates(record: dict[str, Any], outer: FieldPath = ()) -> Iterator[Candidate]:
    """The fields of a record, at any depth, that may hold its vector."""
    is_sparse = isinstance(record.get("indices"), list) and "values" in record
    for name, value in record.items():
        path = (*outer, name)
        if is_sparse and name in ("indices", "values"):
            if name == "values":
                yield Candidate(outer if outer and len(record) == 2 else path, "sparse")
        elif not (outer and name.isdigit()):  # pandas writes a column as an object with a key for each row.
            yield from _candidates(_unwrapped(value), path)


def _candidates(value: Any, path: FieldPath) -> Iterator[Candidate]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        yield from (candidate for candidate in candidates(value[0], path) if candidate.is_named)
    if isinstance(value, dict) and (
        nested := [c for c in candidates(value, path) if c.is_named or c.form != "unknown"]
    ):
        yield from nested
    elif isinstance(value, list) and value and type(value[0]) in _NUMBERS:
        yield Candidate(path, "floats" if float in set(map(type, value)) else "integers", len(value))
    elif isinstance(value, str) and value.startswith("[") and is_vector_cell(value):
        yield Candidate(path, "floats" if "." in value else "integers")
    else:
        yield Candidate(path, "encoded" if isinstance(value, str) and is_base64(value) else "unknown")


class RowReader:
    """Reads the rows of one input. The first record with a vector decides which field holds it."""

    def __init__(self, state: ReadState) -> None:
        self._state = state
        self._path: FieldPath | None = None

    def read(self, text: Buffer, flat: bool) -> ParsedRow:
        if flat and (row := flat_numbers(text)) is not None and len(row):
            return row, None, len(text)
        return self.record(self.load(text), len(text))

    def load(self, text: Buffer) -> Any:
        return load(text, self._path[0] if self._path and len(self._path) == 1 else None)

    def record(self, value: Any, nbytes: int) -> ParsedRow:
        state = self._state
        if not isinstance(value, dict):
            return optional_vector(value, state), None, nbytes
        # A batch may mix bare sparse rows with other forms. They do not decide the field.
        is_bare = value.keys() == {"indices", "values"} and not state.options.vector_column
        if (path := ("values",) if is_bare else self._path or self._choose(value)) is None:
            return None, value, nbytes
        return self._take(value, path), value, nbytes

    def _take(self, record: dict[str, Any], path: FieldPath) -> Row | None:
        """Remove the vector from a record. A nested record that is left empty is removed too."""
        name, inner = path[0], path[1:]
        if not inner and name == "values" and "indices" in record and name in record:
            return _sparse(record.pop("indices"), record.pop(name))
        value = _unwrapped(record.get(name))
        if name not in record or (inner and value is None):
            self._state.allow_missing(
                row_error(f"expected the field {quote('.'.join(path))}, found {listing(record)}")
            )
            record.pop(name, None)
            return None
        if not inner:
            del record[name]
            return optional_vector(value, self._state)
        if not isinstance(value, dict):
            raise row_error(
                f"{quote(name)} is {describe(value)}, expected one record with {quote('.'.join(inner))}"
            )
        row = self._take(value, inner)
        if not value:
            del record[name]
        return row

    def _choose(self, record: dict[str, Any]) -> FieldPath | None:
        """The vector's field, or None if the record has none and that is allowed."""
        state, named = self._state, self._state.options.vector_column
        if named is not None:
            path = resolve(named, record, _members) or (named,)
            found = [c for c in candidates(record) if c.path[: len(path)] == path]
            if not found:
                return path if path[0] in record else tuple(named.split("."))
        elif state.stored and (
            lists := [name for name, value in record.items() if isinstance(value, list | None)]
        ):
            path, found = (lists[-1],), []  # Every writer puts the sketch after the other fields.
        elif "indices" in record and "values" not in record and len(record) == 1:
            raise row_error('found "indices" without "values"')
        else:
            path, found = None, list(candidates(record))
        best = likeliest(found, state.input_dim)
        advice = f"name the vector's field with {flag('vector_column', 'NAME')}"
        if len(best) > 1:
            raise row_error(f"the fields {listing(c.name for c in best)} could each be the vector; {advice}")
        if not best and path is None:
            problem = (
                f"found an object with no vector among its fields ({listing(record)}); {advice}, "
                "or if each dimension has a field, save the table as CSV"
            )
            if not state.allows_missing:
                raise row_error(problem)
            return None
        path = best[0].path if best else path
        # A null may stand for a record that holds the vector, so the next record decides again.
        if not best or best[0].form != "unknown":
            self._path = path
        return path


def by_index(records: Iterator[ParsedRow], state: ReadState) -> Iterator[ParsedRow]:
    """Sort the entries of an OpenAI response by ``index``, which is the order of the embedded texts."""
    waiting: dict[int, ParsedRow] = {}
    due = 0
    for position, record in enumerate(records):
        fields = record[1] or {}
        if fields.get("object") == "embedding":
            del fields["object"]
        index = fields.get("index", position)
        if type(index) not in (int, float) or not index >= due or index in waiting:
            raise InvalidBatch(
                f'entry {position} of "data" has the index {describe(index)}, expected an unused one'
            )
        waiting[index] = record if state.carry else (record[0], None, 0)
        if len(waiting) > _MAX_WAITING:
            break
        while due in waiting:
            yield waiting.pop(due)
            due += 1
    if waiting:
        raise InvalidBatch(f'"data" has no entry with the index {due}, or it is far out of order', row=due)


def line_records(value: Any, nbytes: int, reader: RowReader, state: ReadState) -> Iterator[ParsedRow]:
    """The rows on one line of JSON Lines. An OpenAI response has several; any other line is one row."""
    response, request = value, {}
    if _is_batch_line(value):
        reply = value["response"] or {}
        response, request = reply.get("body", reply), {"custom_id": value["custom_id"]}
    if (
        isinstance(response, dict)
        and (request or response.get("object") == "list")
        and _has_entries(response)
    ):
        entries = response["data"]
        records = (reader.record(entry, nbytes // len(entries)) for entry in entries)
        for row, fields, share in by_index(records, state):
            yield row, request | (fields or {}), share
    elif request and not any(candidate.is_named for candidate in candidates(value)):
        state.allow_missing(
            row_error(f"the request {quote(str(request['custom_id']))} failed or has no embeddings")
        )
        yield None, request, nbytes
    else:
        yield reader.record(value, nbytes)


def _is_batch_line(value: Any) -> bool:
    has_fields = isinstance(value, dict) and {"custom_id", "response"} <= value.keys() <= _BATCH_FIELDS
    return has_fields and isinstance(value["response"], dict | None)


def _has_entries(response: dict[str, Any]) -> bool:
    entries = response.get("data")
    return isinstance(entries, list) and set(map(type, entries)) == {dict}
