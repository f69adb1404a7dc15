"""``.npz`` archives as streams of chunks: a dense array with its companions, or a SciPy sparse matrix."""

import json
import shutil
import struct
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from isosketch import wire
from isosketch.batch import Batch, sparse_batch
from isosketch.errors import (
    InvalidBatch,
    InvalidOption,
    IsosketchError,
    MalformedBody,
    UnsupportedFormat,
    quote,
)
from isosketch.formats import npy
from isosketch.formats.arrays import Member, dense_rows
from isosketch.formats.columns import VECTOR_NAMES, is_id_name, listing
from isosketch.formats.options import flag
from isosketch.formats.reading import (
    CHUNK_ROWS,
    CHUNK_TEXT_NBYTES,
    CHUNK_VALUES,
    Chunk,
    Columns,
    ReadState,
    chunk_rows,
    finite_float32,
)
from isosketch.formats.text.decoding import check_expansion
from isosketch.formats.writing import Writer, as_text, scalar_kind
from isosketch.sketch.norms import check_finite

# zipfile reports a damaged archive in all of these ways.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    NotImplementedError,
    UnicodeError,
    OverflowError,
)
_MAX_ARRAYS = 256

# Row pointers from 0, column indices and values.
_Pieces = Iterator[tuple[NDArray[np.int64], NDArray[Any], NDArray[Any]]]


def read_npz(file: IO[bytes], reading: ReadState) -> Iterator[Chunk]:
    try:
        with ExitStack() as stack:
            arrays = _open_arrays(stack.enter_context(zipfile.ZipFile(file)), stack, reading)
            if {"format", "shape", "data"} <= arrays.keys():
                yield from _sparse(arrays, reading)
            else:
                yield from _dense(arrays, stack, reading)
    except _DAMAGE as error:
        raise MalformedBody(f"the .npz archive is cut off or damaged ({error})") from None


def _open_arrays(archive: zipfile.ZipFile, stack: ExitStack, reading: ReadState) -> dict[str, Member]:
    members = archive.infolist()
    check_expansion(sum(member.file_size for member in members), reading.nbytes)
    if len(members) > _MAX_ARRAYS:
        raise InvalidBatch(f"the archive holds {len(members)} arrays; stack the vectors into one")
    arrays = {}
    for member in members:
        name = member.filename.removesuffix(".npy")
        # zipfile bounds what one read unpacks only for deflate, which is all that NumPy writes.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
            raise UnsupportedFormat(
                f"the array {quote(name)} is encrypted, or compressed other than by deflate"
            )
        if not 0 <= member.header_offset < reading.nbytes or name in arrays:
            raise zipfile.BadZipFile(f"{quote(name)} lies outside it, or is in it twice")
        stream = stack.enter_context(archive.open(member))
        try:
            header = wire.read_header(stream)
        except InvalidBatch:
            reading.skipped.append(name)
            continue
        wire.check_nbytes(header, member.file_size - header.offset)
        arrays[name] = Member(header, stream)
    return arrays


def _choose(arrays: dict[str, Member], reading: ReadState) -> str:
    named = reading.options.vector_column
    if named in arrays:
        return named
    unread = [name for name in reading.skipped if name == named or name.lower() in VECTOR_NAMES]
    if unread or (reading.skipped and all(len(a.header.shape) < 2 for a in arrays.values())):
        raise wire.not_numbers("pickled Python objects or records, which are never loaded")
    if named is not None:
        raise InvalidOption(f"vector_column names {quote(named)}; the arrays are {listing(arrays)}")
    shapes = {name: a.header.shape for name, a in arrays.items() if a.header.dtype.kind in "fiu"}
    found = [name for name, shape in shapes.items() if len(shape) > 1]
    if len(found) > 1:
        found = [name for name in found if shapes[name][-1] == reading.input_dim] or found
    if not found and len(arrays) == 1:
        found = [name for name in arrays if not is_id_name(name.removesuffix("s"))]
    if len(found) != 1:
        raise MalformedBody(
            f"expected one 2-D array of numbers, found {len(found)} among {listing(arrays)}; "
            f"choose one with {flag('vector_column', 'NAME')}"
        )
    return found[0]


def _dense(arrays: dict[str, Member], stack: ExitStack, reading: ReadState) -> Iterator[Chunk]:
    header, stream = arrays.pop(_choose(arrays, reading))
    shape = reading.n_rows, width = npy.batch_shape(header, reading)
    reading.input_dim = width or None
    carried = _companions(arrays, shape[0], reading)
    step = min(chunk_rows(width), _companion_rows(carried))
    if header.fortran_order and shape[0] > step:
        # Seeking in an archive means unpacking it again from the start.
        spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(stream, spool)
        header, stream = header._replace(offset=0), spool
    for number, rows in enumerate(dense_rows(stream, header, shape, step)):
        yield Chunk(finite_float32(rows, number * step), _columns(carried, len(rows)), number * step)


def _sparse(arrays: dict[str, Member], reading: ReadState) -> Iterator[Chunk]:
    batches = sparse_batches(arrays, reading)
    carried = _companions(arrays, reading.n_rows or 0, reading)
    first_row = 0
    for batch in batches:
        yield Chunk(batch, _columns(carried, batch.shape[0]), first_row)
        first_row += batch.shape[0]


def _companions(arrays: dict[str, Member], n_rows: int, reading: ReadState) -> dict[str, Member]:
    carried = {name: array for name, array in arrays.items() if array.header.shape == (n_rows,)}
    reading.skipped += [name for name in arrays if name not in carried]
    return carried if reading.carry else {}


def _companion_rows(carried: dict[str, Member]) -> int:
    return CHUNK_TEXT_NBYTES // max(1, sum(array.header.dtype.itemsize for array in carried.values())) + 1


def _columns(carried: dict[str, Member], count: int) -> dict[str, list[Any]]:
    columns = {}
    for name, array in carried.items():
        values = array.take(count)
        if values.dtype.kind == "U" and values.view(values.dtype.str[0] + "u4").max() > sys.maxunicode:
            raise MalformedBody(f"the array {quote(name)} holds characters that are not Unicode")
        if values.dtype.kind == "S":
            columns[name] = [text.decode("utf-8", "surrogateescape") for text in values.tolist()]
        elif values.dtype.kind in "Mm":
            columns[name] = [str(value) for value in values]
        else:
            columns[name] = values.tolist()
    return columns


def _integers(arrays: dict[str, Member], name: str, size: int) -> Member:
    array = arrays.pop(name, None)
    if array is None or array.header.dtype.kind not in "iu" or array.size != size:
        raise MalformedBody(f"the sparse matrix needs an array {quote(name)} of {size} integers")
    return array


def sparse_batches(arrays: dict[str, Member], reading: ReadState) -> Iterator[Batch]:
    """The matrix in batches of rows. Its arrays are taken out of ``arrays`` before this returns."""
    layout = arrays.pop("format").stream.read(64).replace(b"\0", b"").decode("latin-1")
    if layout not in ("csr", "csc", "coo"):
        raise UnsupportedFormat(
            f"the sparse layout is {quote(layout)}; expected csr, csc or coo: use tocsr()"
        )
    data = arrays.pop("data")
    arrays.pop("_is_array", None)
    n_rows, width = _integers(arrays, "shape", 2).take(2).tolist()
    if n_rows < 0 or not 0 < width <= 2**32:
        raise MalformedBody(f"the sparse matrix has shape {(n_rows, width)}")
    check_expansion(4 * n_rows, reading.nbytes)
    reading.n_rows, reading.input_dim = npy.batch_shape(data.header._replace(shape=(n_rows, width)), reading)
    pieces = (
        _by_row(arrays, data, n_rows) if layout == "csr" else _sorted(arrays, data, n_rows, width, layout)
    )
    return _sparse_chunks(pieces, width)


def _sparse_chunks(pieces: _Pieces, width: int) -> Iterator[Batch]:
    first = 0
    for indptr, indices, values in pieces:
        try:
            check_finite(vectors := sparse_batch(indptr, indices, values, width))
        except IsosketchError as error:
            raise error.shifted(first) from None
        yield vectors
        first += len(indptr) - 1


def _split(indptr: NDArray[np.int64]) -> Iterator[NDArray[np.int64]]:
    """Overlapping runs of row pointers, each within the size of a chunk."""
    while len(indptr) > 1:
        count = int(np.searchsorted(indptr[: CHUNK_ROWS + 1], indptr[0] + CHUNK_VALUES // 4, "right"))
        count = max(count - 1, 1)
        yield indptr[: count + 1]
        indptr = indptr[count:]


def _pointers(array: Member, nnz: int) -> Iterator[NDArray[np.int64]]:
    previous = array.take(1).astype(np.int64)
    valid = previous[0] == 0
    for first in range(1, array.size, CHUNK_ROWS):
        run = np.concatenate([previous, array.take(min(CHUNK_ROWS, array.size - first)).astype(np.int64)])
        if not (valid := valid and (run[:-1] <= run[1:]).all() and run[-1] <= nnz):
            break
        yield run
        previous = run[-1:]
    if not valid or previous[0] != nnz:
        raise MalformedBody(f"the sparse matrix's indptr does not rise from 0 to its {nnz} values")


def _by_row(arrays: dict[str, Member], data: Member, n_rows: int) -> _Pieces:
    indptr, indices = _integers(arrays, "indptr", n_rows + 1), _integers(arrays, "indices", data.size)
    runs = (run - run[0] for pointers in _pointers(indptr, data.size) for run in _split(pointers))
    return ((run, indices.take(int(run[-1])), data.take(int(run[-1]))) for run in runs)


def _sorted(arrays: dict[str, Member], data: Member, n_rows: int, width: int, layout: str) -> _Pieces:
    nnz = data.size
    if layout == "csc":
        rows = _integers(arrays, "indices", nnz).take(nnz)
        counts = [np.diff(run) for run in _pointers(_integers(arrays, "indptr", width + 1), nnz)]
        columns = np.repeat(np.arange(width), np.concatenate(counts))
    elif "coords" in arrays:
        coords = _integers(arrays, "coords", 2 * nnz)
        rows, columns = coords.take(2 * nnz).reshape(
            2, nnz, order="F" if coords.header.fortran_order else "C"
        )
    else:
        rows, columns = (_integers(arrays, name, nnz).take(nnz) for name in ("row", "col"))
    if nnz and not 0 <= int(rows.min()) <= int(rows.max()) < n_rows:
        raise MalformedBody(f"the sparse matrix has an entry outside its {n_rows} rows")
    order = np.argsort(rows, kind="stable")
    values = data.take(nnz)
    indptr = np.searchsorted(rows[order].astype(np.int64), np.arange(n_rows + 1))
    picks = ((run - run[0], order[run[0] : run[-1]]) for run in _split(indptr))
    return ((run, columns[pick], values[pick]) for run, pick in picks)


class NpzWriter(Writer):
    """One array for the sketches and one for each column, none of them pickled.

    An archive holds its arrays one after another, each behind a header with its final shape and type,
    so everything waits in scratch files until the last row is known.
    """

    def scratch(self) -> IO[bytes]:
        return self.target.stack.enter_context(tempfile.TemporaryFile(dir=self.target.folder))

    def start(self) -> None:
        self.sketches = self.scratch()
        self.columns = self.scratch()
        self.offsets: dict[str, list[int]] = {}

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        self.sketches.write(sketches.data)
        for name, column in columns.items():
            self.offsets.setdefault(name, []).append(self.columns.tell())
            self.columns.write(json.dumps(self.values(name, column), default=as_text).encode() + b"\n")

    def pieces(self, name: str) -> Iterator[list[Any]]:
        for offset in self.offsets[name]:
            self.columns.seek(offset)
            yield json.loads(self.columns.readline())

    def texts(self, name: str) -> Iterator[list[str]]:
        return (["" if value is None else as_text(value) for value in piece] for piece in self.pieces(name))

    def write_column(self, member: IO[bytes], name: str) -> None:
        kind = scalar_kind(value for piece in self.pieces(name) for value in piece)
        if kind == "str":
            dtype = np.dtype(f"<U{max(max(map(len, piece)) for piece in self.texts(name)) or 1}")
        else:
            dtype = np.dtype(kind).newbyteorder("<")
        member.write(wire.write_header(dtype, (self.n_rows,)))
        step = CHUNK_TEXT_NBYTES // dtype.itemsize + 1
        for piece in self.texts(name) if kind == "str" else self.pieces(name):
            for start in range(0, len(piece), step):
                member.write(np.array(piece[start : start + step], dtype).tobytes())

    def finish(self) -> None:
        with zipfile.ZipFile(self.file, "w") as archive:
            taken = {self.sketch_name()}
            with archive.open(zipfile.ZipInfo(f"{self.sketch_name()}.npy"), "w", force_zip64=True) as member:
                member.write(wire.write_header(self.dtype, (self.n_rows, self.width)))
                self.sketches.seek(0)
                shutil.copyfileobj(self.sketches, member)
            for name in self.names:
                # A column's name must not become a path for whoever unzips the archive.
                safe = name.translate(dict.fromkeys(map(ord, "/\\:\0"), "_"))[:200]
                while safe in taken:
                    safe += "_"
                taken.add(safe)
                with archive.open(zipfile.ZipInfo(f"{safe}.npy"), "w", force_zip64=True) as member:
                    self.write_column(member, name)
