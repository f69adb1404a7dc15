"""The formats JSON and JSON Lines: where the rows are in a document, and how they are written."""

import itertools
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, InvalidOption, IsosketchError, MalformedBody, quote
from isosketch.formats.reading import Columns, ParsedRow, ReadState, locate, row_error
from isosketch.formats.text.decoding import Buffer, decode
from isosketch.formats.text.json_rows import RowReader, by_index, describe, line_records, load
from isosketch.formats.text.json_scan import Cursor, is_json
from isosketch.formats.writing import Writer, as_json
from isosketch.wire import json_numbers

_ROW_STARTS = '[{"]'
_SHAPES = '{"vectors": [row, …]}, a list of rows, one vector or an OpenAI embeddings response'
# Each field that can hold the rows, with the fields that may accompany it in a response of isosketch or
# of an embedding service.
_ROW_FIELDS = {
    "vectors": {"projection_id", "certificate"},
    "data": {"object", "model", "usage", "id", "created"},
    "embeddings": {"model"},
}
_ONE_ROW = ({"vector"}, {"embedding"}, {"indices", "values"})
_KNOWN = set().union(*_ROW_FIELDS.values(), *_ONE_ROW)


def read_json(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    cursor, reader = Cursor(buffers, state), RowReader(state)
    first = cursor.peek()
    if first == "{":
        yield from _object(cursor, reader, state)
    elif first == "[" and cursor.first_inside() in _ROW_STARTS:
        yield from _rows(cursor, reader)
    elif first == "[":
        yield reader.read(cursor.value(), cursor.flat)
    elif first:
        raise cursor.unexpected(f"{_SHAPES} (other formats need their own Content-Type or file extension)")
    else:
        raise MalformedBody(f"the input is empty; expected {_SHAPES}")
    if cursor.peek():
        raise cursor.unexpected("the end of the text (JSON Lines needs application/x-ndjson, or .jsonl)")


def _rows(cursor: Cursor, reader: RowReader) -> Iterator[ParsedRow]:
    for _ in cursor.entries("]"):
        yield reader.read(cursor.value(), cursor.flat)


def _object(cursor: Cursor, reader: RowReader, state: ReadState) -> Iterator[ParsedRow]:
    rows_in = None
    fields: dict[str, object] = {}
    named = state.options.vector_column
    for _ in cursor.entries("}"):
        if cursor.peek() != '"':
            raise cursor.unexpected("a field name in double quotes")
        name = str(_outside_rows(cursor))
        if not cursor.accept(":"):
            raise cursor.unexpected("':'")
        if name in fields or name == rows_in:
            raise MalformedBody(f"field {quote(name)} is given more than once")
        if name in _ROW_FIELDS and rows_in is None:
            rows_in = name
            if cursor.peek() != "[":
                raise InvalidBatch(f'"{name}" is {describe(_outside_rows(cursor))}, expected a list of rows')
            yield from (by_index(_rows(cursor, reader), state) if name == "data" else _rows(cursor, reader))
        elif name in _KNOWN or name == named:
            fields[name] = _outside_rows(cursor)
        else:
            raise _unknown(name)
    if rows_in is not None:
        if unexpected := fields.keys() - _ROW_FIELDS[rows_in]:
            raise _unknown(min(unexpected))
    elif fields.keys() - {"id"} in (*_ONE_ROW, {named}):
        yield reader.record(fields, 0)
    else:
        raise InvalidBatch(f'the field "vectors" is missing; expected {_SHAPES}')


def _outside_rows(cursor: Cursor) -> object:
    """The next value, which is not a row. An error in it is given a line and no row."""
    try:
        return load(cursor.value())
    except IsosketchError as error:
        raise locate(error, line=cursor.line()) from None


def _unknown(name: str) -> InvalidOption:
    return InvalidOption(
        f"unknown field {quote(name)}; expected {_SHAPES}. Put options in the query, and ids in records "
        '(orient="records" in pandas). JSON Lines needs application/x-ndjson, or .jsonl'
    )


def read_json_lines(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    """Read rows or records that are separated by white space. A record may span several lines."""
    cursor, reader = Cursor(buffers, state), RowReader(state)
    while first := cursor.peek():
        state.line = cursor.line()
        # Joining files can leave a byte-order mark between two lines.
        if first == "\xef" and all(map(cursor.accept, "\xef\xbb\xbf")) and not (first := cursor.peek()):
            return
        if first == "[" and cursor.first_inside() in ("[", "{"):
            raise row_error(
                "found a nested list or object, expected a number; "
                "a single JSON document needs application/json, or .json"
            )
        if first not in '[{"':
            found = quote(decode(cursor.value()[:41])) if first not in ",:]}" else repr(first)
            raise row_error(f"found {found}, expected a JSON list or object on each line", kind=MalformedBody)
        text = cursor.value()
        if first == "{":
            yield from line_records(reader.load(text), len(text), reader, state)
        else:
            yield reader.read(text, cursor.flat)


def read_json_file(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    """Read a ``.json`` file. Spark and pandas also use that extension for JSON Lines.

    The file is JSON Lines if its first line is a whole value and another value follows.
    """
    first = next(buffers, b"")
    line, _, rest = first.partition(b"\n")
    is_lines = rest.lstrip()[:1] in (b"{", b"[") and is_json(line)
    return (read_json_lines if is_lines else read_json)(itertools.chain([first], buffers), state)


class JsonLinesWriter(Writer):
    """Writes one record on each line."""

    holds_columns = "any"

    def records(self, sketches: NDArray[Any], columns: Columns) -> Iterator[bytes]:
        keys = [as_json(name) for name in columns]
        last = as_json(self.sketch_name())
        for sketch, cells in zip(sketches, self.cells(columns, len(sketches), as_json), strict=True):
            fields = "".join(f"{key}:{cell}," for key, cell in zip(keys, cells, strict=True))
            yield b"%b%b}" % (f"{{{fields}{last}:".encode(), json_numbers(sketch))

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        self.file.writelines(record + b"\n" for record in self.records(sketches, columns))


class JsonWriter(JsonLinesWriter):
    """Writes the service's JSON response. If there are other columns, each row is a record."""

    def start(self) -> None:
        self.file.write(f'{{"projection_id":{as_json(self.codec.spec.id)},"vectors":['.encode())

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        rows = self.records(sketches, columns) if columns else map(json_numbers, sketches)
        self.file.writelines((b",\n" if n else b"\n") + row for n, row in enumerate(rows, self.n_rows))

    def finish(self) -> None:
        self.file.write(b"\n]}\n")
