"""``.npy``, ``.fvecs`` and raw float32 files as streams of chunks.

They are read rather than mapped: mapped pages count against a container's memory, and a file that shrinks
under a map kills the process.
"""

import math
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch import wire
from isosketch.errors import LimitExceeded, MalformedBody
from isosketch.formats import npy
from isosketch.formats.reading import (
    Chunk,
    Columns,
    ReadState,
    chunk_rows,
    finite_float32,
    wrong_width,
)
from isosketch.formats.writing import Writer

MAX_DENSE_WIDTH = 2**24


def read_values(stream: IO[bytes], dtype: np.dtype[Any], count: int) -> NDArray[Any]:
    data = stream.read(count * dtype.itemsize)
    if len(data) != count * dtype.itemsize:
        raise MalformedBody("the data ends early: the file is cut off, or changed while it was read")
    return np.frombuffer(data, dtype)


class Member(NamedTuple):
    """An array in an archive, read from front to back."""

    header: wire.Header
    stream: IO[bytes]

    def take(self, count: int) -> NDArray[Any]:
        return read_values(self.stream, self.header.dtype, count)

    @property
    def size(self) -> int:
        return math.prod(self.header.shape)


def check_dense_width(width: int) -> None:
    if width > MAX_DENSE_WIDTH:
        raise LimitExceeded(
            f"a dense row of {width} values is past the limit of {MAX_DENSE_WIDTH}; "
            "reshape the data into rows, or save it as a sparse matrix",
            limit=MAX_DENSE_WIDTH,
        )


def dense_rows(
    stream: IO[bytes], header: wire.Header, shape: tuple[int, int], step: int
) -> Iterator[NDArray[Any]]:
    """``step`` rows at a time, from a stream that stands at the array's first value."""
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


def _chunks(file: IO[bytes], header: wire.Header, reading: ReadState) -> Iterator[Chunk]:
    shape = reading.n_rows, width = npy.batch_shape(header, reading)
    reading.input_dim = width or None
    step = chunk_rows(width)
    for number, rows in enumerate(dense_rows(file, header, shape, step)):
        yield Chunk(finite_float32(rows, number * step), first_row=number * step)


def read_npy(file: IO[bytes], reading: ReadState) -> Iterator[Chunk]:
    header = wire.read_header(file)
    wire.check_nbytes(header, reading.nbytes - header.offset)
    return _chunks(file, header, reading)


def read_raw(file: IO[bytes], reading: ReadState) -> Iterator[Chunk]:
    start = file.read(npy.RAW_SAMPLE_NBYTES)
    file.seek(reading.nbytes - len(start))
    header = npy.raw_header(start, file.read(len(start)), reading.nbytes, reading.input_dim)
    file.seek(0)
    return _chunks(file, header, reading)


def read_fvecs(file: IO[bytes], reading: ReadState) -> Iterator[Chunk]:
    """Each row is its width as a little-endian int32, then its values as float32."""
    if not reading.nbytes:
        return
    width = int.from_bytes(file.read(4), "little", signed=True)
    file.seek(0)
    if not 0 < width < reading.nbytes // 4:
        raise MalformedBody(
            f"it claims {width} values, in a file of {reading.nbytes} bytes: it is cut off, or not .fvecs",
            row=0,
        )
    if width != (reading.input_dim or width):
        raise wrong_width(width, reading.input_dim).at(0)
    n_rows, rest = divmod(reading.nbytes, 4 * (width + 1))
    if rest:
        raise MalformedBody(
            f"{rest} bytes are left after {n_rows} rows of {width} values: the file is cut off, "
            "or its rows differ in width"
        )
    reading.input_dim, reading.n_rows = width, n_rows
    shape, step = (n_rows, width + 1), chunk_rows(width)
    for number, rows in enumerate(
        dense_rows(file, wire.Header(np.dtype("<i4"), False, shape, 0), shape, step)
    ):
        if (wrong := np.flatnonzero(rows[:, 0] != width)).size:
            raise wrong_width(int(rows[wrong[0], 0]), width).at(number * step + int(wrong[0]))
        yield Chunk(finite_float32(rows[:, 1:].view("<f4"), number * step), first_row=number * step)


class RawWriter(Writer):
    holds_columns = "none"

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        self.file.write(sketches.data)


class NpyWriter(RawWriter):
    def start(self) -> None:
        self.file.write(wire.write_header(self.dtype, (self.n_rows, self.width)))

    def finish(self) -> None:
        self.file.seek(0)
        self.start()


class FvecsWriter(Writer):
    """Always float32. Bits become 0 and 1, so that squared distance is their Hamming distance."""

    holds_columns = "none"

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        rows = np.empty((len(sketches), self.target.output_dim + 1), "<f4")
        rows.view("<i4")[:, 0] = self.target.output_dim
        rows[:, 1:] = self.dimensions(sketches)
        self.file.write(rows.data)
