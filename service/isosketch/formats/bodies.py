"""Reading a batch from the body of an HTTP request, and what that costs in memory and time."""

import functools
import re
import sys
from collections.abc import Iterator

from isosketch.batch import Batch, to_float32
from isosketch.errors import InvalidInput, InvalidOption, MalformedBody, UnsupportedFormat, quote
from isosketch.formats import FORMATS
from isosketch.formats.options import NO_OPTIONS, ReadOptions
from isosketch.formats.reading import MAX_ROW_NBYTES, ReadState, assemble, gather
from isosketch.formats.text.decoding import BUFFER_NBYTES, Buffer, utf8_buffers
from isosketch.formats.text.delimited import max_columns
from isosketch.wire import CSV, JSON, MAGIC, NPY, RAW, TSV

_FORMATS = {entry.media_types[0]: entry for entry in FORMATS.values() if entry.media_types}
_ALIASES = {alias: name for name, entry in _FORMATS.items() for alias in entry.media_types}
_READERS = {name: entry.load(entry.body_reader or entry.reader) for name, entry in _FORMATS.items()}

_CURL_ADVICE = "send the file with curl --data-binary, because -d drops line ends and NUL bytes"
_LINE_END = re.compile(rb"[\r\n]")

# Upper bounds on the memory of parsing, in bytes. The tests compare them with the measured peak.
_FIXED_NBYTES = 2**16
_PER_NPY_BYTE = 4  # An int8 becomes a float32.
_PER_TEXT_BYTE = 8  # "0," becomes a float32 in a chunk, and again in the batch.
_PER_ROW_BYTE = 40  # One row at a time is held as Python objects.
_PER_TABLE_COLUMN = 512
_PER_TABLE_BUFFER_BYTE = 48  # One buffer at a time is split into lines.


@functools.lru_cache(maxsize=32)
def _type_and_charset(content_type: str | None) -> tuple[str, str | None]:
    name, *parameters = (part.strip() for part in (content_type or "").lower().split(";"))
    if name not in _ALIASES:
        advice = "; send the file itself, as curl --data-binary does" if name.startswith("multipart/") else ""
        raise UnsupportedFormat(
            f"Content-Type is {quote(name)}; expected one of {', '.join(_FORMATS)}{advice}"
        )
    charsets = (p.removeprefix("charset=").strip('"') for p in parameters if p.startswith("charset="))
    return _ALIASES[name], next(charsets, None)


def body_type(content_type: str | None) -> str:
    """The usual media type of the format that a Content-Type header selects."""
    return _type_and_charset(content_type)[0]


def max_row_nbytes(input_dim: int | None) -> int:
    return 2**22 if input_dim is None else min(max(64 * input_dim, 2**20), MAX_ROW_NBYTES)


def read_batch(
    body: bytes | bytearray | memoryview,
    content_type: str | None,
    input_dim: int | None,
    options: ReadOptions = NO_OPTIONS,
    max_rows: int = sys.maxsize,
    notes: list[str] | None = None,
) -> Batch:
    """The batch in a request's body. If ``input_dim`` is None, the first row sets the width.

    For binary float32, the result is a view of ``body``. A binary body is not checked for NaN and
    infinity here, because the projector finds them in its own pass. What the sender should know about the
    reading is added to ``notes``.
    """
    media_type, charset = _type_and_charset(content_type)
    input_dim = options.width(input_dim)
    state = ReadState(input_dim, options, max_rows, max_row_nbytes(input_dim), len(body), carry=False)
    if media_type != RAW and body[:6] == MAGIC:
        # The eighth byte of every .npy file is a NUL.
        if body[7:8] != b"\0":
            raise MalformedBody(f"the .npy header is cut off or damaged; {_CURL_ADVICE}")
        media_type = NPY
    read = _READERS[media_type]
    if not _FORMATS[media_type].is_text:
        return to_float32(read(body, state))
    buffers = utf8_buffers(_buffers(body), options.charset or charset)
    try:
        batch = gather(assemble(read(buffers, state), state), input_dim)
    except InvalidInput as error:
        if media_type not in (CSV, TSV) or isinstance(error, InvalidOption) or _LINE_END.search(body):
            raise
        problem = f"{error.problem}. The body has no line ends; {_CURL_ADVICE}"
        raise type(error)(problem, **error.context) from None
    if notes is not None:
        notes += state.notes.values()
    return batch


def _buffers(body: bytes | bytearray | memoryview) -> Iterator[Buffer]:
    if not isinstance(body, memoryview):
        return iter([body])
    return (bytes(body[start : start + BUFFER_NBYTES]) for start in range(0, len(body), BUFFER_NBYTES))


def parse_nbytes(body_nbytes: int, content_type: str | None, input_dim: int | None = None) -> int:
    """An upper bound on the memory that ``read_batch`` needs besides the body itself."""
    media_type = body_type(content_type)
    if media_type == RAW:
        return 0
    if media_type == NPY:
        return _FIXED_NBYTES + _PER_NPY_BYTE * body_nbytes
    row_nbytes = min(body_nbytes, max_row_nbytes(input_dim))
    nbytes = _FIXED_NBYTES + _PER_TEXT_BYTE * body_nbytes + _PER_ROW_BYTE * row_nbytes
    if media_type in (CSV, TSV):
        nbytes += _PER_TABLE_COLUMN * min(body_nbytes, max_columns(input_dim))
        nbytes += _PER_TABLE_BUFFER_BYTE * min(body_nbytes, BUFFER_NBYTES)
    return nbytes


def parse_work(body_nbytes: int, content_type: str | None) -> int:
    """Roughly how many nanoseconds ``read_batch`` takes for a body of ordinary rows."""
    return body_nbytes * _FORMATS[body_type(content_type)].parse_ns_per_byte


def warm_up() -> None:
    """Compile the kernel that scans JSON objects, so that no request has to wait for the compiler."""
    read_batch(b'[{"vector": [0]}]', JSON, 1)
