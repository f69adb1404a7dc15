"""Turning one JSON value into a row. It may be a list, base64, a sparse row, or a record with one of them."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, MalformedBody, quote, unique_members
from isosketch.formats.columns import VECTOR_NAMES, listing
from isosketch.formats.options import flag
from isosketch.formats.reading import ParsedRow, ReadState, Row, SparseRow, not_float32, row_error
from isosketch.formats.text.cells import base64_row, is_vector_cell, vector_cell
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


def _numbers(values: list[Any], columns: NDArray[np.int64] | None = None) -> NDArray[np.float64]:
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
    return SparseRow(columns, _numbers(values, columns))


def vector(value: Any, input_dim: int | None) -> Row:
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, list):
        return _numbers(value)
    if isinstance(value, str):
        return vector_cell(value, input_dim) if is_vector_cell(value) else base64_row(value, input_dim)
    if isinstance(value, dict) and value.keys() == {"indices", "values"}:
        return _sparse(value["indices"], value["values"])
    raise row_error(
        f'found {describe(value)}, expected a list of numbers, a base64 string or {{"indices", "values"}}'
    )


def _looks_like_vector(name: str, value: Any) -> bool:
    if name.lower() in VECTOR_NAMES:
        return True
    if isinstance(value, list):
        return bool(value) and type(value[0]) in _NUMBERS
    if isinstance(value, str):
        return value.startswith("[") and is_vector_cell(value)
    return isinstance(value, dict) and value.keys() == {"indices", "values"}


class RowReader:
    """Reads the rows of one input. The first record decides which field holds the vector."""

    def __init__(self, state: ReadState) -> None:
        self._state = state
        self._field = state.options.vector_column

    def read(self, text: Buffer, flat: bool) -> ParsedRow:
        if flat and (row := flat_numbers(text)) is not None:
            return row, None, len(text)
        return self.record(self.load(text), len(text))

    def load(self, text: Buffer) -> Any:
        return load(text, self._field)

    def record(self, value: Any, nbytes: int) -> ParsedRow:
        if not isinstance(value, dict):
            return vector(value, self._state.input_dim), None, nbytes
        if "indices" in value and self._field in (None, "values"):
            if "values" not in value:
                raise row_error('found "indices" without "values"')
            return _sparse(value.pop("indices"), value.pop("values")), value, nbytes
        if self._field is None:
            self._field = self._choose(value)
        if self._field not in value:
            raise row_error(f"expected the field {quote(self._field)}, found {listing(value)}")
        return vector(value.pop(self._field), self._state.input_dim), value, nbytes

    def _choose(self, record: dict[str, Any]) -> str:
        names = [name for name, value in record.items() if _looks_like_vector(name, value)]
        if len(names) > 1 and (width := self._state.input_dim):
            # Rule out only lists of the wrong length. A null or a string may be the real vector.
            names = [n for n in names if not isinstance(record[n], list) or len(record[n]) == width] or names
        if len(names) == 1:
            return names[0]
        advice = f"name the vector's field with {flag('vector_column', 'NAME')}"
        if names:
            raise row_error(f"the fields {listing(names)} could each be the vector; {advice}")
        raise row_error(
            f"found an object with no list of numbers among its fields ({listing(record)}); {advice}, "
            "or if each dimension has a field, save the table as CSV"
        )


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
        response, request = (value["response"] or {}).get("body"), {"custom_id": value["custom_id"]}
    if isinstance(response, dict) and response.get("object") == "list" and _has_entries(response):
        entries = response["data"]
        records = (reader.record(entry, nbytes // len(entries)) for entry in entries)
        for row, fields, share in by_index(records, state):
            yield row, request | (fields or {}), share
    elif request:
        raise row_error(
            f"the request {quote(str(request['custom_id']))} failed or has no embeddings; "
            "remove its line, or send it again"
        )
    else:
        yield reader.record(value, nbytes)


def _is_batch_line(value: Any) -> bool:
    has_fields = isinstance(value, dict) and {"custom_id", "response"} <= value.keys() <= _BATCH_FIELDS
    return has_fields and isinstance(value["response"], dict | None)


def _has_entries(response: dict[str, Any]) -> bool:
    entries = response.get("data")
    return isinstance(entries, list) and set(map(type, entries)) == {dict}
