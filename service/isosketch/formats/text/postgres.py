"""The text format of PostgreSQL's COPY: tabs between cells, backslash escapes, and no quotes."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, quote
from isosketch.formats.reading import Columns, ParsedRow, ReadState, Row, row_error
from isosketch.formats.schema import Schema
from isosketch.formats.text.cells import vector_cell
from isosketch.formats.text.decoding import Buffer, decode, lines
from isosketch.formats.text.delimited import read_table
from isosketch.formats.writing import Mask, Writer, as_text
from isosketch.sketch.outputs import Codec
from isosketch.wire import json_numbers

_NULL = "\\N"
_ESCAPE = re.compile(r"\\([\\bfnrtv])")
_MEANINGS = {"\\": "\\", "b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v"}
_ESCAPES = str.maketrans({"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"})
_ARRAY_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"'})
_BYTEA = re.compile(r"\\\\x((?:[0-9a-f]{2})++)")


def read_copy_text(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    delimiter = state.options.delimiter or "tab"
    state.options = state.options.model_copy(update={"delimiter": delimiter, "quotes": False})
    for row, fields, nbytes in read_table(buffers, state, is_copy=True):
        yield row, fields and {name: text and _unescape(text) for name, text in fields.items()}, nbytes


def _unescape(text: str) -> str:
    return _ESCAPE.sub(lambda match: _MEANINGS[match[1]], text)


def read_copy_sketches(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    """Read what ``PgvectorWriter`` wrote. The other columns are named as in a table without a header."""
    assert state.stored is not None
    for line in lines(buffers, state):
        state.line += 1
        *cells, sketch = decode(line).rstrip("\r\n").split("\t")
        fields = {
            f"column_{i}" if i else "id": None if cell == _NULL else _unescape(cell)
            for i, cell in enumerate(cells)
        }
        state.schema = state.schema or Schema.of_text(fields)
        yield None if sketch == _NULL else _sketch(sketch, state.stored, state), fields, len(line)


def _sketch(cell: str, codec: Codec, state: ReadState) -> Row:
    if codec.signs_only:
        if len(cell) != codec.spec.output_dim or cell.strip("01"):
            raise row_error(f"found {quote(cell)}, expected {codec.spec.output_dim} bits")
        return np.packbits(np.frombuffer(cell.encode(), np.uint8) == ord("1"))
    if not codec.packed:
        return vector_cell(cell, state)
    if not (match := _BYTEA.fullmatch(cell)):
        raise row_error(f"found {quote(cell)}, expected a bytea of {codec.width} bytes")
    return np.frombuffer(bytes.fromhex(match[1]), np.uint8)


def _array_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of nested lists, or None if they are ragged or hold objects, as no array of PostgreSQL is."""
    if not isinstance(value, list):
        return None if isinstance(value, dict | tuple) else ()
    shapes = set(map(_array_shape, value))
    shape = shapes.pop() if shapes else ()
    return None if shapes or shape is None or 0 in shape else (len(value), *shape)


def _array_literal(value: Any) -> str:
    if isinstance(value, list):
        return "{" + ",".join(map(_array_literal, value)) + "}"
    if value is None or isinstance(value, int | float):
        return "NULL" if value is None else as_text(value)
    return '"' + as_text(value).translate(_ARRAY_ESCAPES) + '"'


class PgvectorWriter(Writer):
    """Each row has the other columns, then the sketch. A list is an array, and an object is JSON."""

    def start(self) -> None:
        self.as_json: set[str] = set()

    def note_changes(self, name: str, values: list[Any]) -> None:
        """COPY text holds every value. This only finds the columns whose lists cannot be arrays."""
        if any(isinstance(value, list) and _array_shape(value) is None for value in values):
            self.as_json.add(name)
            self.note(name, "holds lists that are ragged or have objects, so they are JSON and not arrays")

    def cell(self, name: str, value: Any) -> str:
        if value is None:
            return _NULL
        is_array = isinstance(value, list) and name not in self.as_json
        return (_array_literal(value) if is_array else as_text(value)).translate(_ESCAPES)

    def literal(self, sketch: NDArray[Any]) -> bytes:
        """A row as a value of the type ``bit`` for signs, ``bytea`` for other packed rows, or ``vector``."""
        if self.codec.signs_only:
            return bytes(sketch + ord("0"))
        return b"\\\\x" + sketch.tobytes().hex().encode() if self.codec.packed else json_numbers(sketch)

    def append(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> None:
        rows = zip(
            self.unpack_signs(sketches), self.cells(columns, len(sketches), self.cell), missing, strict=True
        )
        for row, (sketch, cells, is_missing) in enumerate(rows, self.n_written):
            for name, cell in zip(columns, cells, strict=True):
                if "\0" in cell:
                    problem = f"the column {quote(name)} holds NUL, which PostgreSQL cannot store"
                    raise InvalidBatch(problem, row=row)
            literal = _NULL.encode() if is_missing else self.literal(sketch)
            self.file.write(b"%b%b\n" % ("\t".join([*cells, ""]).encode(), literal))
