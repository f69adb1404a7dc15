"""How rows travel between a client and the service: media types, the ``.npy`` header, and body encodings."""

import binascii
import functools
import math
import re
from collections.abc import Iterator, Mapping
from typing import IO, Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import DTypeLike, NDArray

from isosketch.batch import Batch
from isosketch.errors import InvalidBatch, MalformedBody, NotAcceptable, quote

JSON = "application/json"
NPY = "application/x-npy"
RAW = "application/octet-stream"
CSV = "text/csv"
TSV = "text/tab-separated-values"
JSONL = "application/x-ndjson"
RESPONSE_TYPES = (JSON, NPY, RAW)
# An upper bound on the bytes of a body that are not rows.
ENVELOPE_NBYTES = 256

# Most JSON parsers read a number as float64, which is then rounded to float32. For exactly one float32 and
# its negative, the shortest decimal form then gives the neighbouring value. A search of all float32 found it.
_TIE, _CLEAR_OF_TIE = b"7.038531e-26", b"7.0385307e-26"

MAGIC = b"\x93NUMPY"
_MAX_HEADER_NBYTES = 10_000
_DESCR = re.compile(r"""["']descr["']\s*:\s*(?:["']([^"']*)["']|\[)""")
_ORDER = re.compile(r"""["']fortran_order["']\s*:\s*(True|False)""")
_SHAPE = re.compile(r"""["']shape["']\s*:\s*\(((?:\s*+[0-9]{1,18}+L?\s*+(?:,|(?=\))))*+)\s*\)""")
_PLAIN_DTYPE = re.compile(
    r"[<>|=]?(?:[iu][1248]|f[248]|b1|[SU][1-9][0-9]{0,5}|[Mm]8\[(?:[YMWDhms]|[mun]s)\])"
)


class Header(NamedTuple):
    """The header of an .npy file. ``offset`` is the position of the first value."""

    dtype: np.dtype[Any]
    fortran_order: bool
    shape: tuple[int, ...]
    offset: int

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def _header_span(start: bytes) -> tuple[int, int]:
    """Where the header's text begins and ends, given the file's first 12 bytes."""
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
    begin, end = _header_span(data[:12])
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


def header_of(body: bytes | memoryview) -> Header:
    return _parse_header(bytes(body[: _header_span(bytes(body[:12]))[1]]))


def read_header(stream: IO[bytes]) -> Header:
    start = stream.read(12)
    return _parse_header(start + stream.read(_header_span(start)[1] - 12))


def write_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    """An .npy header of exactly 128 bytes, so that it can be overwritten once the row count is known."""
    text = f"{{'descr': '{dtype.str}', 'fortran_order': False, 'shape': {shape}, }}"
    return MAGIC + b"\x01\x00\x76\x00" + text.ljust(117).encode() + b"\n"


def check_nbytes(header: Header, found: int) -> None:
    if found != header.nbytes:
        cause = (
            "the data is cut off, or the header is wrong" if found < header.nbytes else "the header is wrong"
        )
        raise MalformedBody(
            f"the .npy header states shape {header.shape} of {header.dtype.name}, which is {header.nbytes} "
            f"bytes, but {found} bytes follow it: {cause}"
        )


@functools.lru_cache(maxsize=32)
def negotiate(accept: str | None) -> str:
    """The response type that an Accept header prefers. At equal quality, a named type beats a wildcard."""
    if not accept or not accept.strip():
        return JSON
    ranges: dict[str, tuple[float, int]] = {}
    for position, item in enumerate(accept.lower().split(",")):
        name, *parameters = (part.strip() for part in item.split(";"))
        try:
            quality = next((float(p[2:]) for p in parameters if p.startswith("q=")), 1.0)
        except ValueError:
            continue
        ranges.setdefault(name, (quality, -position))

    def rank(media_type: str) -> tuple[float, int, int]:
        for vagueness, name in enumerate((media_type, "application/*", "*/*")):
            if name in ranges:
                return ranges[name][0], -vagueness, ranges[name][1]
        return 0.0, 0, 0

    best = max(RESPONSE_TYPES, key=rank)
    if not rank(best)[0] > 0:
        raise NotAcceptable(f"Accept is {quote(accept)}; expected one of {', '.join(RESPONSE_TYPES)}")
    return best


def little_endian(array: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def json_numbers(array: NDArray[Any]) -> bytes:
    """A JSON list, or list of lists, whose numbers parse to exactly the values of ``array``."""
    if array.dtype == np.float16:
        array = array.astype(np.float32)
    text = orjson.dumps(np.ascontiguousarray(array), option=orjson.OPT_SERIALIZE_NUMPY)
    return text.replace(_TIE, _CLEAR_OF_TIE) if array.dtype == np.float32 else text


def write_sketches(
    sketches: NDArray[Any], media_type: str, *, base64: bool = False, fields: Mapping[str, Any] | None = None
) -> bytes | memoryview:
    """The body of a response. In JSON, ``fields`` come before ``vectors``. Binary formats leave them out."""
    if media_type != JSON:
        sketches = little_endian(sketches)
        data = sketches.reshape(-1).view(np.uint8).data
        return data if media_type == RAW else write_header(sketches.dtype, sketches.shape) + data
    vectors: object
    if base64:
        vectors = [binascii.b2a_base64(row.data, newline=False).decode() for row in little_endian(sketches)]
    else:
        vectors = _json_table(sketches)
    return orjson.dumps({**(fields or {}), "vectors": vectors})


def _json_table(rows: NDArray[Any]) -> object:
    """Rows for orjson. Many are written in blocks, so that other threads can take the GIL in between."""
    step = 2**16 // max(1, rows.shape[1]) + 1
    if len(rows) <= step:
        return orjson.Fragment(json_numbers(rows))
    return [orjson.Fragment(json_numbers(rows[i : i + step])[1:-1]) for i in range(0, len(rows), step)]


def write_distances(projection_id: str, tables: Mapping[str, NDArray[np.float64] | None]) -> bytes:
    """The body of a response that holds tables of distances."""
    written = {name: None if table is None else _json_table(table) for name, table in tables.items()}
    return orjson.dumps({"projection_id": projection_id, **written})


def distances_nbytes(n_queries: int, n_sketches: int) -> int:
    """An upper bound on the size of the body that ``write_distances`` makes."""
    return response_nbytes(3 * n_queries, n_sketches, np.float64, JSON)


def response_nbytes(rows: int, width: int, dtype: DTypeLike, media_type: str, base64: bool = False) -> int:
    """An upper bound on the size of the body that ``write_sketches`` makes, not counting a certificate."""
    dtype = np.dtype(dtype)
    row_nbytes = width * dtype.itemsize
    if media_type == JSON and base64:
        row_nbytes = 4 * (row_nbytes // 3 + 1) + 3
    elif media_type == JSON:
        # The longest are -128, -0.0000012345678 and -1.2345678901234567e-100, each with a comma.
        row_nbytes = width * {1: 5, 2: 18, 4: 18, 8: 26}[dtype.itemsize] + 3
    return rows * row_nbytes + ENVELOPE_NBYTES


def encode_batch(batch: Batch) -> tuple[str, bytes]:
    """The media type and the body of a request: .npy for a dense batch, and JSON for a sparse one."""
    if isinstance(batch, np.ndarray):
        return NPY, bytes(write_sketches(batch, NPY))
    return JSON, b'{"vectors":[%b]}' % b",".join(sparse_rows(batch))


def sparse_rows(batch: Any) -> Iterator[bytes]:
    """Each row of a sparse batch as JSON."""
    return (
        b'{"indices":%b,"values":%b}' % (json_numbers(batch.indices[a:b]), json_numbers(batch.data[a:b]))
        for a, b in zip(batch.indptr[:-1].tolist(), batch.indptr[1:].tolist(), strict=True)
    )


def encoded_row_nbytes(batch: Batch) -> NDArray[np.int64]:
    """An upper bound on each row's bytes in ``encode_batch``. Add ``ENVELOPE_NBYTES`` once for a body."""
    if isinstance(batch, np.ndarray):
        return np.full(len(batch), 4 * batch.shape[1], np.int64)
    index_nbytes, value_nbytes, row_nbytes = 11, 18, len('{"indices":[],"values":[]},')
    return np.diff(batch.indptr).astype(np.int64) * (index_nbytes + value_nbytes) + row_nbytes


def decode_sketches(body: bytes) -> NDArray[Any]:
    """The rows of an .npy response, as a writable array."""
    header = header_of(body)
    check_nbytes(header, len(body) - header.offset)
    if len(header.shape) != 2 or header.fortran_order:
        raise MalformedBody(f"expected rows of sketches in C order, found an array of shape {header.shape}")
    return np.frombuffer(body, header.dtype, offset=header.offset).reshape(header.shape).copy()
