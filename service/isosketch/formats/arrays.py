"""The formats that hold one plain array: ``.npy``, raw float32 and ``.fvecs``. Nothing is unpickled.

Files are read, not memory-mapped. Mapped pages count against a container's memory limit, and the process
is killed if a mapped file shrinks.
"""

import re
import shutil
import tempfile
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
    dense_chunk,
    unknown_width,
    wrong_width,
)
from isosketch.formats.schema import Schema
from isosketch.formats.writing import Mask, Writer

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
    header = _raw_header(
        bytes(body[:_RAW_SAMPLE_NBYTES]), bytes(body[-_RAW_SAMPLE_NBYTES:]), state, len(body)
    )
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


def _raw_header(start: bytes, end: bytes, state: ReadState, nbytes: int) -> wire.Header:
    """An .npy header that describes ``nbytes`` of raw rows, given the input's first and last bytes."""
    dtype = state.stored.dtype.newbyteorder("<") if state.stored else np.dtype("<f4")
    input_dim = state.input_dim
    if found := _other_format(start, end):
        raise MalformedBody(f"expected raw {dtype.name} rows, found {found}")
    if input_dim is None:
        raise InvalidBatch(unknown_width("raw float32 rows"))
    n_rows, rest = divmod(nbytes, dtype.itemsize * input_dim)
    if rest:
        raise MalformedBody(
            f"found {rest} bytes, expected {dtype.itemsize * input_dim} for {input_dim} {dtype.name} values; "
            f"the {nbytes} bytes are cut off, or have another width or type",
            row=n_rows,
        )
    return wire.Header(dtype, False, (n_rows, input_dim), 0)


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


def spooled_rows(
    stream: IO[bytes], header: wire.Header, shape: tuple[int, int], step: int
) -> Iterator[NDArray[Any]]:
    """``dense_rows`` for a stream that cannot seek. An array in Fortran order goes through a scratch file."""
    if not header.fortran_order or shape[0] <= step:
        yield from dense_rows(stream, header, shape, step)
        return
    with tempfile.TemporaryFile() as spool:
        shutil.copyfileobj(stream, spool)
        wire.check_nbytes(header, spool.tell())
        yield from dense_rows(spool, header._replace(offset=0), shape, step)


def _chunks(blocks: Iterator[NDArray[Any]], state: ReadState) -> Iterator[Chunk]:
    first_row = 0
    for rows in blocks:
        yield dense_chunk(rows, state, first_row)
        first_row += len(rows)


def read_npy(file: IO[bytes], state: ReadState) -> Iterator[Chunk]:
    header = wire.read_header(file)
    if file.seekable():
        wire.check_nbytes(header, state.nbytes - header.offset)
    shape = state.n_rows, width = batch_shape(header, state)
    state.input_dim, state.schema = width or None, Schema()
    read = dense_rows if file.seekable() else spooled_rows
    yield from _chunks(read(file, header, shape, chunk_rows(width)), state)
    if not file.seekable() and file.read(1):
        raise MalformedBody(f"more data follows the array of shape {header.shape}; send one array at a time")


def read_raw(file: IO[bytes], state: ReadState) -> Iterator[Chunk]:
    start = end = file.peek(_RAW_SAMPLE_NBYTES)[:_RAW_SAMPLE_NBYTES]  # type: ignore[attr-defined]
    if file.seekable():
        file.seek(state.nbytes - len(start))
        end = file.read(len(start))
        file.seek(0)
    dtype, _, (n_rows, width), _ = _raw_header(start, end, state, state.nbytes if file.seekable() else 0)
    check_dense_width(width)
    state.n_rows, state.schema = n_rows if file.seekable() else None, Schema()

    def blocks() -> Iterator[NDArray[Any]]:
        while data := file.read(chunk_rows(width) * width * dtype.itemsize):
            _raw_header(b"", b"", state, file.tell())  # The length of a pipe is known only at its end.
            yield np.frombuffer(data, dtype).reshape(-1, width)

    return _chunks(blocks(), state)


def read_fvecs(file: IO[bytes], state: ReadState) -> Iterator[Chunk]:
    """Each row is its width as a little-endian int32, then its values as float32."""
    state.schema = Schema()
    if not (start := file.peek(4)[:4]):  # type: ignore[attr-defined]
        return
    width = int.from_bytes(start, "little", signed=True)
    if not 0 < width < state.nbytes // 4:
        raise MalformedBody(f"the row claims {width} values; the file is cut off, or is not .fvecs", row=0)
    signs = state.stored if state.stored and state.stored.signs_only else None
    if width != (expected := signs.spec.output_dim if signs else state.input_dim or width):
        raise wrong_width(width, expected, row=0)
    check_dense_width(width)
    state.input_dim = state.input_dim or width
    state.n_rows = _whole_rows(state.nbytes, width) if file.seekable() else None

    def blocks() -> Iterator[NDArray[Any]]:
        while data := file.read(chunk_rows(width) * 4 * (width + 1)):
            end = _whole_rows(file.tell(), width)
            rows = np.frombuffer(data, "<i4").reshape(-1, width + 1)
            if (wrong := np.flatnonzero(rows[:, 0] != width)).size:
                raise wrong_width(int(rows[wrong[0], 0]), width, row=end - len(rows) + int(wrong[0]))
            values = rows[:, 1:].view("<f4")
            if signs and not np.isin(values, (0, 1)).all():
                raise InvalidBatch("found values other than 0 and 1, expected bits")
            yield np.packbits(values == 1, axis=1) if signs else values

    yield from _chunks(blocks(), state)


def _whole_rows(nbytes: int, width: int) -> int:
    n_rows, rest = divmod(nbytes, 4 * (width + 1))
    if rest:
        raise MalformedBody(
            f"{rest} bytes are left after {n_rows} rows of {width} values: the file is cut off, "
            "or its rows differ in width"
        )
    return n_rows


class RawWriter(Writer):
    holds_columns = "none"
    holds_null = False

    def append(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> None:
        self.file.write(sketches.data)


class NpyWriter(RawWriter):
    def start(self) -> None:
        self.file.write(wire.write_header(self.dtype, (self.n_written, self.codec.width)))

    def finish(self) -> None:
        self.file.seek(0)
        self.start()


class FvecsWriter(Writer):
    """Writes float32 values. Sign bits become 0 and 1, so that squared distance equals Hamming distance."""

    holds_columns = "none"
    holds_null = False

    def append(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> None:
        values = self.unpack_signs(sketches)
        rows = np.empty((len(values), values.shape[1] + 1), "<f4")
        rows.view("<i4")[:, 0] = values.shape[1]
        rows[:, 1:] = values
        self.file.write(rows.data)
