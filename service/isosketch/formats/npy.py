"""The ``.npy`` header, and arrays of numbers that lie in memory. Nothing here evaluates or unpickles."""

import functools
import math
import re
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, MalformedBody
from isosketch.formats.options import quote
from isosketch.formats.reading import ReadState, unknown_width, wrong_width

MAGIC = b"\x93NUMPY"
_MAX_HEADER_NBYTES = 10_000
_DESCR = re.compile(r"""["']descr["']\s*:\s*(?:["']([^"']*)["']|\[)""")
_ORDER = re.compile(r"""["']fortran_order["']\s*:\s*(True|False)""")
_SHAPE = re.compile(r"""["']shape["']\s*:\s*\(((?:\s*+[0-9]{1,18}+L?\s*+(?:,|(?=\))))*+)\s*\)""")
_PLAIN_DTYPE = re.compile(
    r"[<>|=]?(?:[iu][1248]|f[248]|b1|[SU][1-9][0-9]{0,5}|[Mm]8\[(?:[YMWDhms]|[mun]s)\])"
)
# How much of each end of a raw input is looked at, to tell that it is something else.
RAW_SAMPLE_NBYTES = 512
_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?[ -~\t\r\n]{24,}+")
_LISTED_NUMBERS = re.compile(rb"[0-9][,;| \t]++-?[0-9]")


class Header(NamedTuple):
    dtype: np.dtype[Any]
    fortran_order: bool
    shape: tuple[int, ...]
    offset: int

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def _header_end(start: bytes) -> tuple[int, int]:
    if not start.startswith(MAGIC):
        found = "a zip archive such as .npz" if start.startswith(b"PK") else repr(start[:8])
        raise MalformedBody(f"expected an .npy file, which starts with \\x93NUMPY, found {found}")
    if len(start) < 12:
        raise MalformedBody("the .npy header is cut off")
    if start[6] not in (1, 2, 3):
        raise MalformedBody(f"found .npy version {start[6]}.{start[7]}, expected 1.0 to 3.0")
    begin = 10 if start[6] == 1 else 12
    length = int.from_bytes(start[8:begin], "little")
    if not 12 <= length <= _MAX_HEADER_NBYTES:
        raise MalformedBody(f"the .npy header claims {length} bytes, expected 12 to {_MAX_HEADER_NBYTES}")
    return begin, begin + length


@functools.lru_cache(maxsize=64)
def _parse_header(data: bytes) -> Header:
    begin, end = _header_end(data[:12])
    if len(data) < end:
        raise MalformedBody("the .npy header is cut off")
    text = data[begin:].decode("latin-1")
    descr, order, shape = _DESCR.search(text), _ORDER.search(text), _SHAPE.search(text)
    if not (descr and order and shape):
        raise MalformedBody(f"the .npy header {quote(text)} has no valid descr, fortran_order and shape")
    if not _PLAIN_DTYPE.fullmatch(descr[1] or ""):
        found = quote(descr[1]) if descr[1] else "records"
        raise not_numbers("pickled Python objects, which are never loaded" if "O" in found else found)
    sizes = tuple(map(int, re.findall("[0-9]+", shape[1])))
    return Header(np.dtype(descr[1]), order[1] == "True", sizes, end)


def not_numbers(found: object) -> InvalidBatch:
    return InvalidBatch(f"the array holds {found}; expected float16, float32, float64 or integers")


def read_header(stream: IO[bytes]) -> Header:
    start = stream.read(12)
    return _parse_header(start + stream.read(_header_end(start)[1] - 12))


def write_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    """Always 128 bytes, so that it can be written again once the number of rows is known."""
    text = f"{{'descr': '{dtype.str}', 'fortran_order': False, 'shape': {shape}, }}"
    return MAGIC + b"\x01\x00\x76\x00" + text.ljust(117).encode() + b"\n"


def check_nbytes(header: Header, found: int) -> None:
    if found != header.nbytes:
        raise MalformedBody(
            f"the .npy header promises shape {header.shape} of {header.dtype.name}, which is {header.nbytes} "
            f"bytes, but {found} follow it: "
            + (
                "the data is cut off, or the header is wrong"
                if found < header.nbytes
                else "the header is wrong"
            )
        )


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
    header = _parse_header(bytes(body[: _header_end(bytes(body[:12]))[1]]))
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
