"""Splitting a JSON text into values, and parsing one value.

The parser sees only one row at a time. So memory depends on the size of a row, limits are checked after each
row, and no call holds the GIL for long. ``Cursor`` checks only the nesting depth and the punctuation.

The parser is simdjson. Where that has no wheel, orjson gives the same values and errors, more slowly.
"""

import codecs
import functools
import json
import re
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson
from llvmlite import ir
from numpy.typing import NDArray

from isosketch.errors import MalformedBody, quote
from isosketch.formats.reading import ReadState, row_error
from isosketch.formats.text.decoding import Buffer, check_row_nbytes, decode
from isosketch.sketch.kernels.compile import kernel
from isosketch.sketch.kernels.llvm import INT8, INT64, Emitter, inline, vector

try:
    import simdjson

    HAS_SIMDJSON = True
except ModuleNotFoundError:
    HAS_SIMDJSON = False

MAX_DEPTH = 32
_UNFINISHED, _TOO_DEEP = -1, -2
_STRIDE = 32
_NOT_SPACE = re.compile(rb"[^ \t\r\n]")
_SCALAR_END = re.compile(rb"[\s,:\]}]")

# The parsers report invalid JSON, and a value of an unexpected type, in all of these ways.
PARSE_ERRORS = (ValueError, TypeError, KeyError, RuntimeError)

_KEPT_PARSER_NBYTES = 2**18
_kept = threading.local()


@inline
def _plain_bytes(emit: Emitter, data: Any, start: Any) -> Any:
    """How many of the ``_STRIDE`` bytes from ``start`` on come before a quote or a bracket."""
    ops, kind, mask = emit.ops, vector(INT8, _STRIDE), ir.IntType(_STRIDE)
    found = (ops.icmp_unsigned("==", emit.load(data, start, kind), kind(mark)) for mark in b'"[]{}')
    marks = ops.bitcast(functools.reduce(ops.or_, found), mask)
    return ops.zext(ops.cttz(marks, ir.IntType(1)(0)), INT64)


@kernel
def _nested_end(data: NDArray[np.uint8], start: int) -> int:
    """The position after the string, list or object at ``start``."""
    depth = 0
    position = start
    while position < len(data):
        while position + _STRIDE < len(data):
            skipped = _plain_bytes(data, position)
            if skipped < _STRIDE:
                position += skipped
                break
            position += _STRIDE
        byte = data[position]
        position += 1
        if byte == 0x22:  # "
            while position < len(data) and data[position] != 0x22:
                position += 2 if data[position] == 0x5C else 1  # \
            position += 1
            if depth == 0 and position <= len(data):
                return position
        elif byte == 0x5B or byte == 0x7B:  # [ {
            depth += 1
            if depth > MAX_DEPTH:
                return _TOO_DEEP
        elif byte == 0x5D or byte == 0x7D:  # ] }
            depth -= 1
            if depth == 0:
                return position
    return _UNFINISHED


class Cursor:
    """A position in a stream of JSON. ``flat`` is True if the last value was a list with nothing nested."""

    def __init__(self, buffers: Iterator[Buffer], state: ReadState) -> None:
        self._buffers, self._state = buffers, state
        self._buffer: Buffer = next(buffers, b"")
        self._position = 0
        self._lines_before = self._counted = 0
        self.flat = False

    def _refill(self) -> bool:
        buffer = next(self._buffers, None)
        if buffer is None:
            return False
        self.line()
        self._buffer = self._buffer[self._position :] + buffer
        self._position = self._counted = 0
        return True

    def line(self) -> int:
        # On a long line, find is much faster than count.
        if (first := self._buffer.find(b"\n", self._counted, self._position)) >= 0:
            self._lines_before += self._buffer.count(b"\n", first, self._position)
        self._counted = self._position
        return self._lines_before + 1

    def peek(self) -> str:
        """The next character that is not white space, or "" at the end."""
        while not (match := _NOT_SPACE.search(self._buffer, self._position)):
            self._position = len(self._buffer)
            if not self._refill():
                return ""
        self._position = match.start()
        return chr(self._buffer[self._position])

    def accept(self, character: str) -> bool:
        found = self.peek() == character
        if found:
            self._position += 1
        return found

    def first_inside(self) -> str:
        """The first character within the list that comes next, without moving into it."""
        while not (match := _NOT_SPACE.search(self._buffer, self._position + 1)):
            check_row_nbytes(len(self._buffer) - self._position, self._state)
            if not self._refill():
                return ""
        return chr(match[0][0])

    def unexpected(self, expected: str) -> MalformedBody:
        if not self.peek():
            return MalformedBody(f"the JSON is cut off: expected {expected}, found its end")
        found = quote(decode(self._buffer[self._position : self._position + 20]))
        return MalformedBody(f"invalid JSON: expected {expected}, found {found}", line=self.line())

    def entries(self, closer: str) -> Iterator[None]:
        """Enter the next list or object, and yield before each entry. The caller must read the entry."""
        self._position += 1
        if self.accept(closer):
            return
        yield
        while self.accept(","):
            yield
        if not self.accept(closer):
            raise self.unexpected(f"',' or '{closer}'")

    def value(self) -> Buffer:
        first = self.peek()
        if first in ",:]}":
            raise self.unexpected("a value")
        while (end := self._end(first)) == _UNFINISHED:
            check_row_nbytes(len(self._buffer) - self._position, self._state)
            if self._refill():
                continue
            if first in '[{"':
                raise row_error(
                    "the JSON is cut off, or a bracket or quote is not closed", kind=MalformedBody
                )
            end = len(self._buffer)
            break
        if end == _TOO_DEEP:
            raise row_error(f"the JSON is nested more than {MAX_DEPTH} deep", kind=MalformedBody)
        check_row_nbytes(end - self._position, self._state)
        start, self._position = self._position, end
        return self._buffer[start:end]

    def _end(self, first: str) -> int:
        buffer, start = self._buffer, self._position
        find = buffer.find
        self.flat = False
        # Most rows end at the first closing bracket or quote. memchr finds it much faster than the kernel.
        if first == "[":
            end = find(b"]", start)
            if end > 0 and find(b"[", start + 1, end) == find(b'"', start, end) == find(b"{", start, end):
                self.flat = True
                return end + 1
        elif first == '"':
            end = find(b'"', start + 1)
            if end > 0 and find(b"\\", start, end) < 0:
                return end + 1
        elif first != "{":
            match = _SCALAR_END.search(buffer, start + 1)
            return match.start() if match else _UNFINISHED
        data = np.frombuffer(buffer, np.uint8)
        data.flags.writeable = False  # bytes and bytearray then share one compiled kernel.
        return _nested_end(data, start)


def _parse(text: bytes | bytearray) -> Any:
    """Parse with this thread's parser. The caller must drop the result before the next call.

    A parser never frees its memory, so a long text gets a parser of its own.
    """
    if len(text) > _KEPT_PARSER_NBYTES:
        return simdjson.Parser().parse(text)
    if not hasattr(_kept, "parser"):
        _kept.parser = simdjson.Parser()
    return _kept.parser.parse(text)


def flat_numbers(text: bytes | bytearray) -> NDArray[np.float64] | None:
    """The finite numbers of a list, or None if it holds anything else.

    The caller must check that the list has no nested list, because simdjson would silently flatten it.
    """
    try:
        if HAS_SIMDJSON:
            return np.frombuffer(_parse(text).as_buffer(of_type="d"))
        return _numbers(orjson.loads(text))
    except PARSE_ERRORS:
        return None


def plain_value(text: bytes | bytearray, vector_field: str | None = None) -> Any:
    """The value as Python objects. Raises one of ``PARSE_ERRORS`` if it is invalid or repeats a field.

    If ``vector_field`` is an object's only list, it is returned as an array, which is several times faster.
    """
    if not HAS_SIMDJSON:
        return _plain_value_from_orjson(text.removeprefix(codecs.BOM_UTF8), vector_field)
    value = _parse(text)
    if not isinstance(value, simdjson.Object):
        return _plain(value)
    if vector_field is not None and _is_simple_record(text, len(value)):
        fields = {name: _plain(value[name], name == vector_field) for name in value}
    else:
        fields = value.as_dict()
    if len(fields) < len(value):
        raise ValueError("a field is repeated")
    return fields


def _is_simple_record(text: bytes | bytearray, n_fields: int) -> bool:
    """Whether a record has few fields and at most one list."""
    return n_fields <= 32 and text.find(b"[", text.find(b"[") + 1) < 0


def _plain_value_from_orjson(text: bytes | bytearray, vector_field: str | None) -> Any:
    value = orjson.loads(text)
    # orjson silently drops a repeated field and rounds a long integer. Python's parser notices both.
    members = json.loads(text, object_pairs_hook=list, parse_float=len, parse_int=_check_integer)
    if isinstance(value, dict):
        if len(value) < len(members):
            raise ValueError("a field is repeated")
        if isinstance(value.get(vector_field), list) and _is_simple_record(text, len(value)):
            value[vector_field] = _numbers(value[vector_field])
    return value


def _numbers(values: list[Any]) -> NDArray[np.float64]:
    if not set(map(type, values)) <= {int, float}:
        raise TypeError("an item is not a number")
    return np.array(values, np.float64)


def _check_integer(digits: str) -> None:
    if not -(2**63) <= int(digits) < 2**64:
        raise ValueError("an integer does not fit in 64 bits")


def is_json(text: bytes | bytearray) -> bool:
    try:
        plain_value(text)
    except PARSE_ERRORS:
        return False
    return True


def _plain(value: Any, as_array: bool = False) -> Any:
    if isinstance(value, simdjson.Array):
        return np.frombuffer(value.as_buffer(of_type="d")) if as_array else value.as_list()
    return value.as_dict() if isinstance(value, simdjson.Object) else value
