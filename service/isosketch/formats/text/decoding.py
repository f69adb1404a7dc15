"""Turning bytes into text: gzip, byte-order marks, encodings and line ends."""

import codecs
import gzip
import io
import itertools
import re
import sys
import zlib
from collections.abc import Iterator
from typing import IO

from isosketch.errors import LimitExceeded, MalformedBody, UnsupportedFormat
from isosketch.formats.options import encoding_name, flag
from isosketch.formats.reading import ReadState, row_error

Buffer = bytes | bytearray
BUFFER_NBYTES = 2**20

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UNMARKED = (
    (re.compile(rb"([^\0]\0\0\0){2}"), "utf-32-le"),
    (re.compile(rb"(\0\0\0[^\0]){2}"), "utf-32-be"),
    (re.compile(rb"([^\0]\0){2}"), "utf-16-le"),
    (re.compile(rb"(\0[^\0]){2}"), "utf-16-be"),
)
_NOT_TEXT = {
    b"\x1f\x8b": "gzip data; decompress it, or send it with Content-Encoding: gzip",
    b"\x28\xb5\x2f\xfd": "Zstandard data; decompress it first",
    b"PK\x03\x04": "a zip archive, such as .npz or .xlsx",
    b"PAR1\x15": "a Parquet file",
    b"ARROW1\0": "an Arrow file",
    b"\xff\xff\xff\xff": "an Arrow stream",
    b"\x93NUMPY": "an .npy file (application/x-npy)",
}
_NOT_TEXT_STARTS = tuple(_NOT_TEXT)

# Deflate shrinks embeddings by a factor of 1 to 3, and a run of one byte by a factor of about 1,000.
MAX_EXPANSION = 200
FREE_NBYTES = 2**26


def file_buffers(file: IO[bytes], state: ReadState) -> Iterator[Buffer]:
    """The text of a file as UTF-8. The file may be gzipped."""
    gzipped = file.peek(2).startswith(b"\x1f\x8b")  # type: ignore[attr-defined]
    if gzipped:
        state.nbytes = sys.maxsize
    buffers = _gunzip(file) if gzipped else iter(lambda: file.read(BUFFER_NBYTES), b"")
    return utf8_buffers(buffers, state.options.charset)


def utf8_buffers(buffers: Iterator[Buffer], charset: str | None) -> Iterator[Buffer]:
    """The text as UTF-8, without a byte-order mark. A byte-order mark overrides ``charset``.

    If there is neither, the bytes are unchanged, because numbers are the same in every ASCII-based encoding.
    An invalid byte in a name or an id is reported only when that text is written to an output.
    """
    encoding = None if charset is None else encoding_name(charset)
    first = next(buffers, b"")
    while len(first) < 8 and (more := next(buffers, None)) is not None:
        first = bytes(first) + more
    if first.startswith(_NOT_TEXT_STARTS):
        found = next(name for start, name in _NOT_TEXT.items() if first.startswith(start))
        raise UnsupportedFormat(f"expected text, found {found}")
    if first[:1] in b"\0\xef\xfe\xff" or first[1:2] == b"\0":
        for mark, name in _MARKS:
            if first.startswith(mark):
                first, encoding = first[len(mark) :], name
                break
        else:
            if encoding in (None, "utf-16", "utf-32"):
                encoding = next((name for start, name in _UNMARKED if start.match(first)), encoding)
    buffers = itertools.chain([first], buffers)
    return buffers if encoding in (None, "utf-8", "utf-8-sig") else _recode(buffers, encoding)


def _recode(buffers: Iterator[Buffer], encoding: str) -> Iterator[Buffer]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for buffer in buffers:
            for start in range(0, len(buffer), BUFFER_NBYTES):
                yield decoder.decode(buffer[start : start + BUFFER_NBYTES]).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise MalformedBody(
            f"the text is not valid {encoding} ({getattr(error, 'reason', error)}): it is cut off, "
            f"is binary, or has another encoding; give the encoding with {flag('charset', 'NAME')}"
        ) from None


def lines(buffers: Iterator[Buffer], state: ReadState) -> Iterator[bytes]:
    """Each line with its end (LF, CRLF or CR). Byte-order marks left by joining files are removed."""
    rest = b""
    # A blank line costs as much time as a short row, so the row limit also bounds the number of lines.
    allowance = 4 * state.max_rows + 2**12
    for buffer in buffers:
        for start in range(0, len(buffer), BUFFER_NBYTES):
            # The last line always waits for the next buffer, because its CR may be half of a CRLF.
            *whole, rest = _split_lines(rest + buffer[start : start + BUFFER_NBYTES])
            allowance += min(len(buffer) - start, BUFFER_NBYTES) // 16 - len(whole)
            if allowance < 0:
                problem = f"the text has far more lines than the limit of {state.max_rows} rows"
                raise LimitExceeded(problem, limit=state.max_rows)
            for line in whole:
                check_row_nbytes(len(line), state)
                yield line.removeprefix(codecs.BOM_UTF8)
            check_row_nbytes(len(rest), state)
    # DOS ended text files with Ctrl-Z.
    if rest := rest.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"):
        yield rest


def _split_lines(text: bytes) -> list[bytes]:
    # readlines is several times faster, but does not end a line at CR.
    return text.splitlines(keepends=True) if b"\r" in text else io.BytesIO(text).readlines()


def check_row_nbytes(nbytes: int, state: ReadState) -> None:
    if nbytes > state.max_row_nbytes:
        raise row_error(
            f"the row's text is longer than the limit of {state.max_row_nbytes} bytes; "
            "a bracket or quote is not closed, or the row is wide enough to need .npy",
            kind=LimitExceeded,
        )


def decode(text: Buffer) -> str:
    return text.decode("utf-8", "surrogateescape")


def check_expansion(unpacked: int, packed: int) -> None:
    if unpacked > max(FREE_NBYTES, MAX_EXPANSION * packed):
        raise LimitExceeded(
            f"{packed} bytes unpack to {unpacked} or more, which is over the limit of {MAX_EXPANSION} times; "
            "if you trust the file, unpack it or save it as .npy or JSON Lines",
            limit=MAX_EXPANSION,
        )


def _gunzip(file: IO[bytes]) -> Iterator[bytes]:
    unpacked = 0
    try:
        with gzip.GzipFile(fileobj=file, mode="rb") as stream:
            while buffer := stream.read(BUFFER_NBYTES):
                check_expansion(unpacked := unpacked + len(buffer), file.tell())
                yield buffer
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise MalformedBody(f"the gzip data is cut off or damaged ({error})") from None
