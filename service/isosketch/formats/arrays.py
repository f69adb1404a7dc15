"""The formats that hold one plain array: ``.npy``, raw float32 and ``.fvecs``. Nothing is unpickled.

Files are read, not memory-mapped. Mapped pages count against a container's memory limit, and the process
is killed if a mapped file shrinks.
"""

import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from isosketch import wire
from isosketch.errors import InvalidBatch, LimitExceeded, MalformedBody
from isosketch.formats.reading import (
    Chunk,
    Columns,
    ReadState,
    chunk_rows,
    finite_float32,
    unknown_width,
    wrong_width,
)
from isosketch.formats.writing import Writer

MAX_DENSE_WIDTH = 2**24

# This many bytes at each end of a raw input are checked for signs of another format.
_RAW_SAMPLE_NBYTES = 512
_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?[ -~\t\r\n]{24,}+")
_LISTED_NUMBERS = re.compile(rb"[0-9][,;| \t]++-?[0-9]")


def batch_shape(header: wire.Header, state: ReadState) -> tuple[int, int]:
    """The array's (rows, width), checked against the expected width and the row limit. 1-D is one row."""
    if header.dtype.kind not in "fiu":
        raise wire.not_numbers(header.dtype.name)
    shape = header.shape
    if shape in ((0,), (0, 0)):
        return 0, state.input_dim or 0
    if len(shape) not in (1, 2):
        raise InvalidBatch(f"the array has shape {shape}; expected (rows, {state.input_dim or 'input_dim'})")
    n_rows, width = shape if len(shape) == 2 else (1, shape[0])
    if not 0 < width <= 2**32 or width != (state.input_dim or width):
        hint = " (transposed?)" if n_rows == state.input_dim else ""
        raise wrong_width(width, state.input_dim, row=0, note=f"; the array has shape {shape}{hint}")
    state.check_rows(n_rows)
    return n_rows, width


def view_npy(body: bytes | memoryview, state: ReadState) -> NDArray[Any]:
    """The rows of an .npy body in their own dtype, without a copy."""
    header = wire.header_of(body)
    wire.check_nbytes(header, len(body) - header.offset)
    shape = batch_shape(header, state)
    values = np.frombuffer(body, header.dtype, offset=header.offset)
    return values.reshape(shape, order="F" if header.fortran_order else "C")


def view_raw(body: bytes | memoryview, state: ReadState) -> NDArray[Any]:
    """The rows of a raw float32 body, without a copy."""
    header = _raw_header(bytes(body[:_RAW_SAMPLE_NBYTES]), bytes(body[-_RAW_SAMPLE_NBYTES:]), state)
    return np.frombuffer(body, header.dtype).reshape(batch_shape(header, state))


def _other_format(start: bytes, end: bytes) -> str | None:
    """What a supposedly raw input really is, if it is something else.

    Any four bytes are a valid float32, so each check looks for a pattern that vectors cannot show by chance.
    """
    if start.startswith(wire.MAGIC):
        return "an .npy file; its type is application/x-npy"
    if start.startswith(b"PAR1") and end.endswith(b"PAR1") and len(start) > 12:
        return "a Parquet file, which only the command reads, as .parquet"
    if start.startswith(b"PK\x03\x04") and b"PK\x05\x06" in end:
        return "a zip archive such as .npz, which only the command reads, as .npz"
    if _TEXT.fullmatch(start) and len(set(_LISTED_NUMBERS.findall(start) + _LISTED_NUMBERS.findall(end))) > 2:
        return "text; give its own Content-Type or extension, such as text/csv or application/json"
    return None


def _raw_header(start: bytes, end: bytes, state: ReadState) -> wire.Header:
    """An .npy header that describes a raw input, given the input's first and last bytes."""
    nbytes, input_dim = state.nbytes, state.input_dim
    if found := _other_format(start, end):
        raise MalformedBody(f"expected raw float32 rows, found {found}")
    if input_dim is None:
        raise InvalidBatch(unknown_width("raw float32 rows"))
    n_rows, rest = divmod(nbytes, 4 * input_dim)
    if rest:
        raise MalformedBody(
            f"found {rest} bytes, expected {4 * input_dim} for {input_dim} float32 values; "
            f"the {nbytes} bytes are cut off, or have another width or type",
            row=n_rows,
        )
    return wire.Header(np.dtype("<f4"), False, (n_rows, input_dim), 0)


def read_values(stream: IO[bytes], dtype: np.dtype[Any], count: int) -> NDArray[Any]:
    data = stream.read(count * dtype.itemsize)
    if len(data) != count * dtype.itemsize:
        raise MalformedBody("the data ends early: the file is cut off, or changed while it was read")
    return np.frombuffer(data, dtype)


def check_dense_width(width: int) -> None:
    if width > MAX_DENSE_WIDTH:
        raise LimitExceeded(
            f"a dense row of {width} values is over the limit of {MAX_DENSE_WIDTH}; "
            "reshape the data into rows, or save it as a sparse matrix",
            limit=MAX_DENSE_WIDTH,
        )


def dense_rows(
    stream: IO[bytes], header: wire.Header, shape: tuple[int, int], step: int
) -> Iterator[NDArray[Any]]:
    """Read ``step`` rows at a time. The stream must be positioned at the array's first value."""
    n_rows, width = shape
    check_dense_width(width)
    for first in range(0, n_rows, step):
        count = min(step, n_rows - first)
        if not header.fortran_order:
            yield read_values(stream, header.dtype, count * width).reshape(count, width)
        elif count == n_rows:
            yield read_values(stream, header.dtype, count * width).reshape(width, count).T
        else:
            columns = np.empty((width, count), header.dtype)
            for column in range(width):
                stream.seek(header.offset + (column * n_rows + first) * header.dtype.itemsize)
                columns[column] = read_values(stream, header.dtype, count)
            yield columns.T


def _chunks(file: IO[bytes], header: wire.Header, state: ReadState) -> Iterator[Chunk]:
    shape = state.n_rows, width = batch_shape(header, state)
    state.input_dim = width or None
    step = chunk_rows(width)
    for number, rows in enumerate(dense_rows(file, header, shape, step)):
        yield Chunk(finite_float32(rows, number * step), first_row=number * step)


def read_npy(file: IO[bytes], state: ReadState) -> Iterator[Chunk]:
    header = wire.read_header(file)
    wire.check_nbytes(header, state.nbytes - header.offset)
    return _chunks(file, header, state)


def read_raw(file: IO[bytes], state: ReadState) -> Iterator[Chunk]:
    start = file.read(_RAW_SAMPLE_NBYTES)
    file.seek(state.nbytes - len(start))
    header = _raw_header(start, file.read(len(start)), state)
    file.seek(0)
    return _chunks(file, header, state)


def read_fvecs(file: IO[bytes], state: ReadState) -> Iterator[Chunk]:
    """Each row is its width as a little-endian int32, then its values as float32."""
    if not state.nbytes:
        return
    width = int.from_bytes(file.read(4), "little", signed=True)
    file.seek(0)
    if not 0 < width < state.nbytes // 4:
        raise MalformedBody(
            f"the row claims {width} values, but the file has only {state.nbytes} bytes; "
            "the file is cut off, or is not .fvecs",
            row=0,
        )
    if width != (state.input_dim or width):
        raise wrong_width(width, state.input_dim, row=0)
    n_rows, rest = divmod(state.nbytes, 4 * (width + 1))
    if rest:
        raise MalformedBody(
            f"{rest} bytes are left after {n_rows} rows of {width} values: the file is cut off, "
            "or its rows differ in width"
        )
    state.input_dim, state.n_rows = width, n_rows
    shape, step = (n_rows, width + 1), chunk_rows(width)
    header = wire.Header(np.dtype("<i4"), False, shape, 0)
    for number, rows in enumerate(dense_rows(file, header, shape, step)):
        if (wrong := np.flatnonzero(rows[:, 0] != width)).size:
            raise wrong_width(int(rows[wrong[0], 0]), width, row=number * step + int(wrong[0]))
        yield Chunk(finite_float32(rows[:, 1:].view("<f4"), number * step), first_row=number * step)


class RawWriter(Writer):
    holds_columns = "none"

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        self.file.write(sketches.data)


class NpyWriter(RawWriter):
    def start(self) -> None:
        self.file.write(wire.write_header(self.dtype, (self.n_rows, self.codec.width)))

    def finish(self) -> None:
        self.file.seek(0)
        self.start()


class FvecsWriter(Writer):
    """Writes float32 values. Sign bits become 0 and 1, so that squared distance equals Hamming distance."""

    holds_columns = "none"

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        values = self.unpack_signs(sketches)
        rows = np.empty((len(values), values.shape[1] + 1), "<f4")
        rows.view("<i4")[:, 0] = values.shape[1]
        rows[:, 1:] = values
        self.file.write(rows.data)
