"""Reading the JSON body of a request for distances: original queries, and stored sketches."""

import binascii
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch
from isosketch.errors import InvalidBatch, InvalidOption, IsosketchError, MalformedBody, quote
from isosketch.formats import bodies
from isosketch.formats.reading import ReadState, assemble, counted, gather, locate, row_error, wrong_width
from isosketch.formats.text.decoding import utf8_buffers
from isosketch.formats.text.json_rows import RowReader, describe, finite_numbers, load
from isosketch.formats.text.json_scan import Cursor
from isosketch.sketch.outputs import Codec
from isosketch.sketch.spec import Spec
from isosketch.wire import JSON
from isosketch.work import checkpoint

_SHAPE = '{"queries": [row, …], "sketches": [base64, …]}'


class DistanceRequest(NamedTuple):
    queries: Batch
    sketches: NDArray[Any]


def read_request(body: bytes | bytearray, spec: Spec, max_rows: int) -> DistanceRequest:
    """Parse a body one row at a time. An error names its field and row."""
    state = ReadState(spec.input_dim, max_rows=max_rows, nbytes=len(body), carry=False)
    state.max_row_nbytes = bodies.max_row_nbytes(_widest(spec))
    cursor, fields = Cursor(utf8_buffers(iter([body]), None), state), dict[str, Any]()
    if cursor.peek() != "{":
        raise cursor.unexpected(_SHAPE)
    for _ in cursor.entries("}"):
        try:
            name = _field_name(cursor)
        except IsosketchError as error:
            raise locate(error) from None
        if name in fields:
            raise MalformedBody(f"field {quote(name)} is given more than once")
        try:
            if cursor.peek() != "[":
                raise InvalidBatch(f"found {describe(load(cursor.value()))}, expected a list of rows")
            is_queries = name == "queries"
            fields[name] = _queries(cursor, state) if is_queries else _sketches(cursor, state, spec.codec)
        except IsosketchError as error:
            raise locate(error).at(file=name) from None
    if cursor.peek():
        raise cursor.unexpected("the end of the text")
    if missing := [name for name in DistanceRequest._fields if name not in fields]:
        raise InvalidBatch(f'the field "{missing[0]}" is missing; expected {_SHAPE}')
    return DistanceRequest(**fields)


def parse_nbytes(body_nbytes: int, spec: Spec) -> int:
    """An upper bound on the memory that ``read_request`` needs besides the body itself."""
    return bodies.parse_nbytes(body_nbytes, JSON, _widest(spec))


def _widest(spec: Spec) -> int:
    return max(spec.input_dim, spec.codec.width)


def _field_name(cursor: Cursor) -> str:
    if cursor.peek() != '"':
        raise cursor.unexpected("a field name in double quotes")
    name: str = load(cursor.value())
    if name not in DistanceRequest._fields:
        raise InvalidOption(f"unknown field {quote(name)}; expected {_SHAPE}. Put options in the query")
    if not cursor.accept(":"):
        raise cursor.unexpected("':'")
    return name


def _queries(cursor: Cursor, state: ReadState) -> Batch:
    reader = RowReader(state)
    rows = (reader.read(cursor.value(), cursor.flat) for _ in cursor.entries("]"))
    return gather(assemble(rows, state), state.input_dim)


def _sketches(cursor: Cursor, state: ReadState, codec: Codec) -> NDArray[Any]:
    data, dtype = bytearray(), codec.dtype.newbyteorder("<")
    for row, _ in enumerate(cursor.entries("]")):
        checkpoint()
        state.check_rows(row + 1)
        try:
            value = load(cursor.value())
            data += _from_base64(value, codec) if isinstance(value, str) else _from_numbers(value, codec)
        except IsosketchError as error:
            raise locate(error, row) from None
    return np.frombuffer(data, dtype).astype(codec.dtype, copy=False).reshape(-1, codec.width)


def _from_base64(text: str, codec: Codec) -> bytes:
    try:
        data = binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        raise row_error(f"found the string {quote(text)}, expected base64") from None
    if len(data) != codec.row_nbytes:
        found = counted(len(data), "byte")
        raise row_error(f"found base64 of {found}, but this projection's sketches have {codec.row_nbytes}")
    return data


def _from_numbers(value: Any, codec: Codec) -> bytes:
    if not isinstance(value, list):
        raise row_error(f"found {describe(value)}, expected base64 or a list of numbers")
    if len(value) != codec.width:
        raise wrong_width(len(value), codec.width)
    numbers = finite_numbers(value)
    with np.errstate(all="ignore"):
        stored = numbers.astype(codec.dtype.newbyteorder("<"))
    fits = np.isfinite(stored) if codec.dtype.kind == "f" else stored == numbers
    if not fits.all():
        column = int(fits.argmin())
        raise row_error(f"found {numbers[column]:g}, which {codec.dtype} cannot hold", column)
    return stored.tobytes()
