"""JSON documents and JSON Lines as streams of rows."""

import itertools
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, InvalidOption, MalformedBody, quote
from isosketch.formats.reading import Columns, ParsedRow, ReadState, RowFault
from isosketch.formats.text.decoding import Block, decode
from isosketch.formats.text.json_rows import RowReader, by_index, describe, line_records, load
from isosketch.formats.text.json_scan import Cursor, plain_value
from isosketch.formats.writing import TextWriter, as_json
from isosketch.wire import json_numbers

_ROW_STARTS = '[{"]'
_SHAPES = '{"vectors": [row, …]}, a list of rows, one vector or an OpenAI embeddings response'
# The fields that may stand beside the rows: in our own answers, and in those of embedding services.
_BESIDE = {
    "vectors": {"projection_id", "certificate"},
    "data": {"object", "model", "usage", "id", "created"},
    "embeddings": {"model"},
}
_ONE_ROW = ({"vector"}, {"embedding"}, {"indices", "values"})
_KNOWN = set().union(*_BESIDE.values(), *_ONE_ROW)


def read_json(blocks: Iterator[Block], reading: ReadState) -> Iterator[ParsedRow]:
    cursor, reader = Cursor(blocks, reading), RowReader(reading)
    first = cursor.peek()
    if first == "{":
        yield from _object(cursor, reader, reading)
    elif first == "[" and cursor.first_inside() in _ROW_STARTS:
        yield from _rows(cursor, reader)
    elif first == "[":
        yield reader.read(cursor.value(), cursor.flat)
    elif first:
        raise cursor.unexpected(f"{_SHAPES} (other formats need their own Content-Type or file extension)")
    else:
        raise MalformedBody(f"there is no text at all; expected {_SHAPES}")
    if cursor.peek():
        raise cursor.unexpected("the end of the text (JSON Lines needs application/x-ndjson, or .jsonl)")


def _rows(cursor: Cursor, reader: RowReader) -> Iterator[ParsedRow]:
    for _ in cursor.entries("]"):
        yield reader.read(cursor.value(), cursor.flat)


def _object(cursor: Cursor, reader: RowReader, reading: ReadState) -> Iterator[ParsedRow]:
    rows_in = None
    fields: dict[str, object] = {}
    named = reading.options.vector_column
    for _ in cursor.entries("}"):
        if cursor.peek() != '"':
            raise cursor.unexpected("a field name in double quotes")
        name = str(_outside_rows(cursor))
        if not cursor.accept(":"):
            raise cursor.unexpected("':'")
        if name in fields or name == rows_in:
            raise MalformedBody(f"the field {quote(name)} is given twice")
        if name in _BESIDE and rows_in is None:
            rows_in = name
            if cursor.peek() != "[":
                raise InvalidBatch(f'"{name}" is {describe(_outside_rows(cursor))}, expected a list of rows')
            yield from (by_index(_rows(cursor, reader), reading) if name == "data" else _rows(cursor, reader))
        elif name in _KNOWN or name == named:
            fields[name] = _outside_rows(cursor)
        else:
            raise _unknown(name)
    if rows_in is not None:
        for name in sorted(fields.keys() - _BESIDE[rows_in]):
            raise _unknown(name)
    elif fields.keys() - {"id"} in (*_ONE_ROW, {named}):
        yield reader.record(fields, 0)
    else:
        raise InvalidBatch(f'the field "vectors" is missing; expected {_SHAPES}')


def _outside_rows(cursor: Cursor) -> object:
    try:
        return load(cursor.value())
    except RowFault as fault:
        raise fault.kind(f"line {cursor.line()}: {fault.problem}", line=cursor.line()) from None


def _unknown(name: str) -> InvalidOption:
    return InvalidOption(
        f"unknown field {quote(name)}; expected {_SHAPES}. Options go in the query, ids in records "
        '(orient="records" in pandas), and JSON Lines needs application/x-ndjson, or .jsonl'
    )


def read_json_lines(blocks: Iterator[Block], reading: ReadState) -> Iterator[ParsedRow]:
    """One row or record after another, with white space between them, so pretty-printed ones are read too."""
    cursor, reader = Cursor(blocks, reading), RowReader(reading)
    while first := cursor.peek():
        reading.line = cursor.line()
        # A byte-order mark is left between the lines of joined files.
        if first == "\xef" and all(map(cursor.accept, "\xef\xbb\xbf")) and not (first := cursor.peek()):
            return
        if first == "[" and cursor.first_inside() in ("[", "{"):
            raise RowFault(
                "found a nested list or object, expected a number; "
                "a single JSON document needs application/json, or .json"
            )
        if first not in '[{"':
            found = quote(decode(cursor.value()[:41])) if first not in ",:]}" else repr(first)
            raise RowFault(f"found {found}, expected a JSON list or object on each line", kind=MalformedBody)
        text = cursor.value()
        if first == "{":
            yield from line_records(reader.load(text), len(text), reader, reading)
        else:
            yield reader.read(text, cursor.flat)


def read_json_file(blocks: Iterator[Block], reading: ReadState) -> Iterator[ParsedRow]:
    """Spark and pandas name JSON Lines ``.json``. A second value on the second line leaves no doubt."""
    first = next(blocks, b"")
    line, _, rest = first.partition(b"\n")
    is_lines = rest.lstrip()[:1] in (b"{", b"[") and plain_value(line, None) is not ...
    return (read_json_lines if is_lines else read_json)(itertools.chain([first], blocks), reading)


class JsonLinesWriter(TextWriter):
    """A record on each line."""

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
    """The service's answer, with records for rows where there are columns to carry."""

    def start(self) -> None:
        projection_id = self.target.projection_id
        known = "" if projection_id is None else f'"projection_id":{as_json(projection_id)},'
        self.file.write(f'{{{known}"vectors":['.encode())

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        rows = self.records(sketches, columns) if columns else map(json_numbers, sketches)
        self.file.writelines((b",\n" if n else b"\n") + row for n, row in enumerate(rows, self.n_rows))

    def finish(self) -> None:
        self.file.write(b"\n]}\n")
