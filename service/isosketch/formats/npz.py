"""``.npz`` archives, which hold a dense array or a SciPy sparse matrix, and the other columns."""

import math
import shutil
import struct
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch import wire
from isosketch.batch import sparse_batch
from isosketch.errors import (
    InvalidBatch,
    InvalidOption,
    IsosketchError,
    MalformedBody,
    UnsupportedFormat,
    quote,
)
from isosketch.formats.arrays import batch_shape, read_values, spooled_rows
from isosketch.formats.candidates import VECTOR_NAMES, Candidate, likeliest, listing
from isosketch.formats.columns import is_id_name
from isosketch.formats.options import flag
from isosketch.formats.reading import (
    CHUNK_ROWS,
    CHUNK_TEXT_NBYTES,
    CHUNK_VALUES,
    Chunk,
    Columns,
    ReadState,
    chunk_rows,
    dense_chunk,
)
from isosketch.formats.schema import ColumnType, Schema
from isosketch.formats.spool import Spool
from isosketch.formats.text.decoding import check_expansion
from isosketch.formats.writing import Mask, Writer, as_text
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
_NUMERIC = ("bool", "int64", "uint64", "float64")

# Chunks in CSR form: the row pointers, which start at 0, the column indices and the values.
_CsrChunks = Iterator[tuple[NDArray[np.int64], NDArray[Any], NDArray[Any]]]


class Member(NamedTuple):
    """An array in an archive. It can only be read from front to back."""

    header: wire.Header
    stream: IO[bytes]

    def take(self, count: int) -> NDArray[Any]:
        return read_values(self.stream, self.header.dtype, count)

    @property
    def size(self) -> int:
        return math.prod(self.header.shape)


def read_npz(file: IO[bytes], state: ReadState) -> Iterator[Chunk]:
    try:
        with ExitStack() as stack:
            arrays = _open_arrays(stack.enter_context(zipfile.ZipFile(file)), stack, state)
            if {"format", "shape", "data"} <= arrays.keys():
                yield from _sparse(arrays, state)
            else:
                yield from _dense(arrays, state)
    except _DAMAGE as error:
        raise MalformedBody(f"the .npz archive is cut off or damaged ({error})") from None


def _open_arrays(archive: zipfile.ZipFile, stack: ExitStack, state: ReadState) -> dict[str, Member]:
    members = archive.infolist()
    check_expansion(sum(member.file_size for member in members), state.nbytes)
    if len(members) > _MAX_ARRAYS:
        raise InvalidBatch(f"the archive holds {len(members)} arrays; stack the vectors into one")
    arrays = {}
    for member in members:
        name = member.filename.removesuffix(".npy")
        # zipfile limits the output of one read only for deflate. NumPy uses no other compression.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
            raise UnsupportedFormat(
                f"the array {quote(name)} is encrypted, or compressed other than by deflate"
            )
        if not 0 <= member.header_offset < state.nbytes or name in arrays:
            raise zipfile.BadZipFile(f"{quote(name)} lies outside the archive, or occurs twice")
        stream = stack.enter_context(archive.open(member))
        try:
            header = wire.read_header(stream)
        except InvalidBatch:
            state.skipped.append(name)
            continue
        wire.check_nbytes(header, member.file_size - header.offset)
        arrays[name] = Member(header, stream)
    return arrays


def _vector_array(arrays: dict[str, Member], state: ReadState) -> str:
    """The name of the array that holds the vectors."""
    # NpzWriter puts the sketch first.
    named = state.options.vector_column or (next(iter(arrays), None) if state.stored else None)
    if named in arrays:
        return named
    unread = [name for name in state.skipped if name == named or name.lower() in VECTOR_NAMES]
    if unread or (state.skipped and all(len(a.header.shape) < 2 for a in arrays.values())):
        raise wire.not_numbers("pickled Python objects or records, which are never loaded")
    if named is not None:
        raise InvalidOption(f"vector_column names {quote(named)}; the arrays are {listing(arrays)}")
    candidates = [
        Candidate((name,), "floats" if header.dtype.kind == "f" else "integers", header.shape[-1])
        for name, (header, _) in arrays.items()
        if header.dtype.kind in "fiu" and len(header.shape) > 1
    ]
    found = [candidate.name for candidate in likeliest(candidates, state.input_dim)]
    if not found and len(arrays) == 1:
        found = [name for name in arrays if not is_id_name(name.removesuffix("s"))]
    if len(found) != 1:
        raise MalformedBody(
            f"expected one 2-D array of vectors, found {len(found)} among {listing(arrays)}; "
            f"choose one with {flag('vector_column', 'NAME')}"
        )
    return found[0]


def _dense(arrays: dict[str, Member], state: ReadState) -> Iterator[Chunk]:
    header, stream = arrays.pop(_vector_array(arrays, state))
    shape = state.n_rows, width = batch_shape(header, state)
    state.input_dim = width or None
    others = _other_arrays(arrays, shape[0], state)
    step = min(chunk_rows(width), _rows_within_text_limit(others))
    # Seeking in an archive means unpacking it again from the start.
    for number, rows in enumerate(spooled_rows(stream, header, shape, step)):
        yield dense_chunk(rows, state, number * step, _columns(others, len(rows)))


def _sparse(arrays: dict[str, Member], state: ReadState) -> Iterator[Chunk]:
    csr_chunks, n_rows, width = _open_sparse(arrays, state)
    others = _other_arrays(arrays, n_rows, state)
    first_row = 0
    for indptr, indices, values in csr_chunks:
        try:
            check_finite(vectors := sparse_batch(indptr, indices, values, width))
        except IsosketchError as error:
            raise error.shifted(first_row) from None
        yield Chunk(vectors, _columns(others, vectors.shape[0]), first_row)
        first_row += vectors.shape[0]


def _other_arrays(arrays: dict[str, Member], n_rows: int, state: ReadState) -> dict[str, Member]:
    others = {name: array for name, array in arrays.items() if array.header.shape == (n_rows,)}
    state.skipped += [name for name in arrays if name not in others]
    state.schema = Schema({name: ColumnType([_native(array.header.dtype)]) for name, array in others.items()})
    return others if state.carry else {}


def _rows_within_text_limit(others: dict[str, Member]) -> int:
    return CHUNK_TEXT_NBYTES // max(1, sum(array.header.dtype.itemsize for array in others.values())) + 1


def _native(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype.newbyteorder("=")


def _columns(others: dict[str, Member], count: int) -> Columns:
    columns = {name: array.take(count).astype(_native(array.header.dtype)) for name, array in others.items()}
    for name, values in columns.items():
        if values.dtype.kind == "U" and values.view(np.uint32).max() > sys.maxunicode:
            raise MalformedBody(f"the array {quote(name)} holds characters that are not Unicode")
    return columns


def _integers(arrays: dict[str, Member], name: str, size: int) -> Member:
    array = arrays.pop(name, None)
    if array is None or array.header.dtype.kind not in "iu" or array.size != size:
        raise MalformedBody(f"the sparse matrix needs an array {quote(name)} of {size} integers")
    return array


def _open_sparse(arrays: dict[str, Member], state: ReadState) -> tuple[_CsrChunks, int, int]:
    """The chunks, row count and width of a sparse matrix. Its arrays are removed from ``arrays``."""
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
    check_expansion(4 * n_rows, state.nbytes)
    state.n_rows, state.input_dim = batch_shape(data.header._replace(shape=(n_rows, width)), state)
    if layout == "csr":
        return _from_csr(arrays, data, n_rows), n_rows, width
    return _from_csc_or_coo(arrays, data, n_rows, width, layout), n_rows, width


def _split(indptr: NDArray[np.int64]) -> Iterator[NDArray[np.int64]]:
    """Split row pointers into those of each chunk. A chunk's last pointer is the next chunk's first."""
    while len(indptr) > 1:
        count = int(np.searchsorted(indptr[: CHUNK_ROWS + 1], indptr[0] + CHUNK_VALUES // 4, "right"))
        count = max(count - 1, 1)
        yield indptr[: count + 1]
        indptr = indptr[count:]


def _pointers(array: Member, nnz: int) -> Iterator[NDArray[np.int64]]:
    """Read and check an ``indptr`` array, ``CHUNK_ROWS`` pointers at a time."""
    error = MalformedBody(f"the sparse matrix's indptr does not rise from 0 to its {nnz} values")
    pointers = array.take(1).astype(np.int64)
    if pointers[0] != 0:
        raise error
    for first in range(1, array.size, CHUNK_ROWS):
        following = array.take(min(CHUNK_ROWS, array.size - first)).astype(np.int64)
        pointers = np.concatenate([pointers[-1:], following])
        if (pointers[:-1] > pointers[1:]).any() or pointers[-1] > nnz:
            raise error
        yield pointers
    if pointers[-1] != nnz:
        raise error


def _from_csr(arrays: dict[str, Member], data: Member, n_rows: int) -> _CsrChunks:
    indptr, indices = _integers(arrays, "indptr", n_rows + 1), _integers(arrays, "indices", data.size)
    chunks = (chunk - chunk[0] for pointers in _pointers(indptr, data.size) for chunk in _split(pointers))
    return ((chunk, indices.take(int(chunk[-1])), data.take(int(chunk[-1]))) for chunk in chunks)


def _from_csc_or_coo(
    arrays: dict[str, Member], data: Member, n_rows: int, width: int, layout: str
) -> _CsrChunks:
    """These layouts are not stored by row, so the whole matrix is sorted in memory."""
    nnz = data.size
    if layout == "csc":
        rows = _integers(arrays, "indices", nnz).take(nnz)
        counts = [np.diff(pointers) for pointers in _pointers(_integers(arrays, "indptr", width + 1), nnz)]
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
    picks = ((chunk - chunk[0], order[chunk[0] : chunk[-1]]) for chunk in _split(indptr))
    return ((chunk, columns[pick], values[pick]) for chunk, pick in picks)


class NpzWriter(Writer):
    """Writes one array for the sketches and one for each other column. Nothing is pickled.

    An archive stores its arrays one after another, and each array's header states its shape and type.
    So all values wait in scratch files until the last row has been written.
    """

    holds_columns = "typed"
    holds_null = False

    def start(self) -> None:
        scratch = tempfile.TemporaryFile(dir=self.output.folder)  # noqa: SIM115
        self.sketches = self.output.stack.enter_context(scratch)
        self.columns = {
            name: self.output.stack.enter_context(closing(Spool(self.output.folder))) for name in self.names
        }

    def append(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> None:
        self.sketches.write(sketches.data)
        for name, column in columns.items():
            array = _as_array(column)
            self.columns[name].append(self.values(name, column) if array is None else array)

    def exact_dtype(self, name: str) -> np.dtype[Any] | None:
        """The dtype that holds the column's values as they are, if there is one."""
        column_type = self.schema.columns[name]
        dtypes = [_numpy_dtype(stated) for stated in column_type.stated]
        if column_type.seen:
            dtypes.append(np.dtype(column_type.kind) if column_type.kind in _NUMERIC else None)
        known = [dtype for dtype in dtypes if dtype is not None]
        if len(known) < len(dtypes) or len({dtype.kind for dtype in known}) != 1:
            return None
        has_null = any(isinstance(chunk, list) and None in chunk for chunk in self.columns[name])
        return None if has_null else np.result_type(*known)

    def texts(self, name: str) -> Iterator[list[str]]:
        for chunk in self.columns[name]:
            values = self.values(name, chunk)
            if not set(map(type, values)) <= {str}:
                self.note(
                    name,
                    "has nulls or values that .npz cannot hold, so it is written as text, and a null as ''",
                )
            yield ["" if value is None else as_text(value) for value in values]

    def write_column(self, member: IO[bytes], name: str) -> None:
        exact = self.exact_dtype(name)
        if (dtype := exact) is None:
            dtype = np.dtype(f"U{max((max(map(len, chunk)) for chunk in self.texts(name)), default=1) or 1}")
        dtype = dtype.newbyteorder("<")
        member.write(wire.write_header(dtype, (self.n_written,)))
        step = CHUNK_TEXT_NBYTES // dtype.itemsize + 1
        for chunk in self.texts(name) if exact is None else self.columns[name]:
            for start in range(0, len(chunk), step):
                member.write(np.array(chunk[start : start + step], dtype).tobytes())

    def finish(self) -> None:
        with zipfile.ZipFile(self.file, "w") as archive:
            taken: set[str] = set()
            with self.open_member(archive, self.sketch_name(), taken) as member:
                member.write(wire.write_header(self.dtype, (self.n_written, self.codec.width)))
                self.sketches.seek(0)
                shutil.copyfileobj(self.sketches, member)
            for name in self.names:
                with self.open_member(archive, name, taken) as member:
                    self.write_column(member, name)

    def open_member(self, archive: zipfile.ZipFile, name: str, taken: set[str]) -> IO[bytes]:
        # A column's name must not turn into a path when someone unzips the archive.
        safe = name.translate(dict.fromkeys(map(ord, "/\\:\0"), "_"))[:200]
        while safe in taken:
            safe += "_"
        taken.add(safe)
        if safe != name:
            self.note(name, f"is written as {quote(safe)}, because its name is a file name in the archive")
        return archive.open(zipfile.ZipInfo(f"{safe}.npy"), "w", force_zip64=True)


def _numpy_dtype(stated: Any) -> np.dtype[Any] | None:
    """The dtype for a column that an input states as a NumPy dtype or an Arrow field."""
    if isinstance(stated, np.dtype):
        return stated
    from isosketch.formats.arrow.types import numpy_dtype

    return numpy_dtype(stated.type)


def _as_array(column: Any) -> NDArray[Any] | None:
    if isinstance(column, list | np.ndarray):
        return None if isinstance(column, list) else column
    if column.null_count or _numpy_dtype(column) is None:
        return None
    return np.asarray(column.to_numpy(zero_copy_only=False))
