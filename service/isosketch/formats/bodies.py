"""HTTP bodies: batches in and sketches out for the service, and the reverse for its client."""

import functools
import re
from collections.abc import Iterator

import numpy as np

from isosketch import wire
from isosketch.batch import Batch, to_float32
from isosketch.errors import InvalidInput, InvalidOption, MalformedBody, UnsupportedFormat, quote
from isosketch.formats import npy
from isosketch.formats.options import NO_LIMITS, NO_OPTIONS, ReadLimits, ReadOptions
from isosketch.formats.reading import MAX_ROW_NBYTES, ReadState, assemble, gather
from isosketch.formats.text.decoding import BLOCK_NBYTES, Block, utf8_blocks
from isosketch.formats.text.delimited import max_columns, read_table
from isosketch.formats.text.json_documents import read_json, read_json_lines
from isosketch.wire import (
    ANSWER_TYPES,
    ENVELOPE_NBYTES,
    JSON,
    NPY,
    RAW,
    answer_nbytes,
    negotiate,
    write_sketches,
)

__all__ = [
    "ANSWER_TYPES",
    "BODY_TYPES",
    "CSV",
    "ENVELOPE_NBYTES",
    "JSON",
    "JSONL",
    "NPY",
    "RAW",
    "TSV",
    "ReadLimits",
    "ReadOptions",
    "answer_nbytes",
    "body_type",
    "negotiate",
    "parse_nbytes",
    "parse_work",
    "read_batch",
    "warm_up",
    "write_sketches",
]

CSV = "text/csv"
TSV = "text/tab-separated-values"
JSONL = "application/x-ndjson"
BODY_TYPES = (JSON, NPY, RAW, CSV, TSV, JSONL)

_CURL_ADVICE = "send a file with curl --data-binary, since -d drops line ends and NUL bytes"
_LINE_END = re.compile(rb"[\r\n]")
_TEXT_READERS = {JSON: read_json, JSONL: read_json_lines, CSV: read_table, TSV: read_table}
_ALIASES = {
    # What curl and fetch() send when no type is given. CSV is never guessed: `curl -d` drops its line ends.
    **dict.fromkeys(["", "application/x-www-form-urlencoded", "text/plain", "text/json"], JSON),
    **dict.fromkeys(["application/jsonl", "application/jsonlines", "application/x-jsonlines"], JSONL),
    **{"application/ndjson": JSONL, "application/csv": CSV, "text/tsv": TSV, "application/npy": NPY},
    **{name: name for name in BODY_TYPES},
}


@functools.lru_cache(maxsize=32)
def _type_and_charset(content_type: str | None) -> tuple[str, str | None]:
    name, *parameters = (part.strip() for part in (content_type or "").lower().split(";"))
    if name not in _ALIASES:
        advice = "; send the file itself, as curl --data-binary does" if name.startswith("multipart/") else ""
        raise UnsupportedFormat(
            f"Content-Type is {quote(name)}; expected one of {', '.join(BODY_TYPES)}{advice}"
        )
    charsets = (p.removeprefix("charset=").strip('"') for p in parameters if p.startswith("charset="))
    return _ALIASES[name], next(charsets, None)


def body_type(content_type: str | None) -> str:
    """The one of ``BODY_TYPES`` that a Content-Type header stands for."""
    return _type_and_charset(content_type)[0]


def _max_row_nbytes(input_dim: int | None) -> int:
    return 2**22 if input_dim is None else min(max(64 * input_dim, 2**20), MAX_ROW_NBYTES)


def read_batch(
    body: bytes | bytearray | memoryview,
    content_type: str | None,
    input_dim: int | None,
    options: ReadOptions = NO_OPTIONS,
    limits: ReadLimits = NO_LIMITS,
    max_rows: int | None = None,
) -> Batch:
    """The batch in a request's body; with no ``input_dim``, the first row sets the width.

    Binary float32 comes back as a view of ``body``. Binary bodies are not searched for NaN and infinity,
    because the projector finds those in its own pass.
    """
    limits = limits if max_rows is None else ReadLimits(max_rows)
    media_type, charset = _type_and_charset(content_type)
    input_dim = options.width(input_dim)
    reading = ReadState(input_dim, options, limits, _max_row_nbytes(input_dim), carry=False)
    if media_type == RAW:
        start, end = bytes(body[: npy.RAW_SAMPLE_NBYTES]), bytes(body[-npy.RAW_SAMPLE_NBYTES :])
        header = npy.raw_header(start, end, len(body), input_dim)
        array = np.frombuffer(body, header.dtype).reshape(npy.batch_shape(header, reading))
    elif media_type == NPY or body[:6] == wire.MAGIC:
        # The eighth byte of every .npy file is a NUL.
        if body[:6] == wire.MAGIC and body[7:8] != b"\0":
            raise MalformedBody(f"the .npy header is cut off or damaged; {_CURL_ADVICE}")
        array = npy.view(memoryview(body), reading)
    else:
        reading.nbytes = len(body)
        blocks = utf8_blocks(_blocks(body), options.charset or charset)
        try:
            return gather(assemble(_TEXT_READERS[media_type](blocks, reading), reading), input_dim)
        except InvalidInput as error:
            if media_type not in (CSV, TSV) or isinstance(error, InvalidOption) or _LINE_END.search(body):
                raise
            detail = f"{error.detail}. The body has no line ends; {_CURL_ADVICE}"
            raise type(error)(detail, **error.context) from None
    return to_float32(array)


def _blocks(body: bytes | bytearray | memoryview) -> Iterator[Block]:
    if not isinstance(body, memoryview):
        return iter([body])
    return (bytes(body[start : start + BLOCK_NBYTES]) for start in range(0, len(body), BLOCK_NBYTES))


def parse_nbytes(body_nbytes: int, content_type: str | None, input_dim: int | None = None) -> int:
    """An upper estimate of the memory that ``read_batch`` needs beyond the body itself."""
    media_type = body_type(content_type)
    if media_type == RAW:
        return 0
    if media_type == NPY:
        return 4 * body_nbytes + 2**16  # int8 to float32
    # "0," becomes a float32 in a chunk and again in the batch; one row at a time is held as Python objects.
    nbytes = 8 * body_nbytes + 40 * min(body_nbytes, _max_row_nbytes(input_dim)) + 2**16
    if media_type in (CSV, TSV):
        nbytes += 512 * min(body_nbytes, max_columns(input_dim)) + 48 * min(body_nbytes, BLOCK_NBYTES)
    return nbytes


def parse_work(body_nbytes: int, content_type: str | None) -> int:
    """Roughly the nanoseconds that ``read_batch`` takes on ordinary rows."""
    return body_nbytes * {RAW: 0, NPY: 0, JSON: 2, JSONL: 8, CSV: 12, TSV: 12}[body_type(content_type)]


def warm_up() -> None:
    """Compile the kernel that JSON objects need, so that no request waits for it."""
    read_batch(b'[{"vector": [0]}]', JSON, 1)
