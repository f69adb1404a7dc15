"""The ``.npy`` header, and arrays of numbers that lie in memory. Nothing here evaluates or unpickles."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, MalformedBody
from isosketch.formats.reading import ReadState, unknown_width, wrong_width
from isosketch.wire import MAGIC, Header, check_nbytes, header_of, not_numbers

# How much of each end of a raw input is looked at, to tell that it is something else.
RAW_SAMPLE_NBYTES = 512
_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?[ -~\t\r\n]{24,}+")
_LISTED_NUMBERS = re.compile(rb"[0-9][,;| \t]++-?[0-9]")


def batch_shape(header: Header, reading: ReadState) -> tuple[int, int]:
    """Rows and width, checked against the expected width and the limits. A 1-D array is one vector."""
    if header.dtype.kind not in "fiu":
        raise not_numbers(header.dtype.name)
    shape = header.shape
    if shape in ((0,), (0, 0)):
        return 0, reading.input_dim or 0
    if len(shape) not in (1, 2):
        raise InvalidBatch(
            f"the array has shape {shape}; expected (rows, {reading.input_dim or 'input_dim'})"
        )
    n_rows, width = shape if len(shape) == 2 else (1, shape[0])
    if not 0 < width <= 2**32 or width != (reading.input_dim or width):
        fault = wrong_width(width, reading.input_dim)
        fault.problem += f"; the array has shape {shape}" + " (transposed?)" * (n_rows == reading.input_dim)
        raise fault.at(0)
    reading.limits.check(n_rows, n_rows * width)
    return n_rows, width


def view(body: memoryview, reading: ReadState) -> NDArray[Any]:
    """The rows of an .npy body in their own dtype, without a copy."""
    header = header_of(body)
    check_nbytes(header, len(body) - header.offset)
    shape = batch_shape(header, reading)
    values = np.frombuffer(body[header.offset :], header.dtype)
    return values.reshape(shape, order="F" if header.fortran_order else "C")


def _not_raw(start: bytes, end: bytes) -> str | None:
    """Any four bytes are a float32, so each sign is one that real vectors could not show by chance."""
    if start.startswith(MAGIC):
        return "an .npy file; its type is application/x-npy"
    if start.startswith(b"PAR1") and end.endswith(b"PAR1") and len(start) > 12:
        return "a Parquet file, which only the command reads, as .parquet"
    if start.startswith(b"PK\x03\x04") and b"PK\x05\x06" in end:
        return "a zip archive such as .npz, which only the command reads, as .npz"
    if _TEXT.fullmatch(start) and len(set(_LISTED_NUMBERS.findall(start) + _LISTED_NUMBERS.findall(end))) > 2:
        return "text; give its own Content-Type or extension, such as text/csv or application/json"
    return None


def raw_header(start: bytes, end: bytes, nbytes: int, input_dim: int | None) -> Header:
    """The header that raw float32 rows would have, given ``RAW_SAMPLE_NBYTES`` from each of their ends."""
    if found := _not_raw(start, end):
        raise MalformedBody(f"expected raw float32 rows, found {found}")
    if input_dim is None:
        raise InvalidBatch(unknown_width("raw float32 rows"))
    n_rows, rest = divmod(nbytes, 4 * input_dim)
    if rest:
        raise MalformedBody(
            f"row {n_rows}: found {rest} bytes, expected {4 * input_dim} for {input_dim} float32 values; "
            f"the {nbytes} bytes are cut off, or have another width or type",
            row=n_rows,
        )
    return Header(np.dtype("<f4"), False, (n_rows, input_dim), 0)
