"""The one place where bytes become text: byte-order marks, UTF-16, code pages and line ends."""

import codecs
import gzip
import itertools
import re
import zlib
from collections.abc import Iterator
from typing import IO

from isosketch.errors import LimitExceeded, MalformedBody, UnsupportedFormat
from isosketch.formats.options import codec_name, flag
from isosketch.formats.reading import ReadState, RowFault

Block = bytes | bytearray
BLOCK_NBYTES = 2**20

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
    b"\x1f\x8b": "gzip data; decompress it first",
    b"\x28\xb5\x2f\xfd": "Zstandard data; decompress it first",
    b"PK\x03\x04": "a zip archive, such as .npz or .xlsx",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "an .npy file (application/x-npy)",
}
_NOT_TEXT_STARTS = tuple(_NOT_TEXT)

# Embeddings shrink by a factor of 1 to 3; a run of one byte by about 1,000 under deflate.
MAX_EXPANSION = 200
FREE_NBYTES = 2**26


def utf8_blocks(blocks: Iterator[Block], charset: str | None) -> Iterator[Block]:
    """The text as UTF-8 without a mark. A mark outranks ``charset``.

    With neither, bytes pass as they are: numbers are the same in every ASCII-based code page, and a stray
    byte in a name or an id is reported only when that text has to be written out.
    """
    encoding = None if charset is None else codec_name(charset)
    first = next(blocks, b"")
    while len(first) < 8 and (more := next(blocks, None)) is not None:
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
    blocks = itertools.chain([first], blocks)
    return blocks if encoding in (None, "utf-8", "utf-8-sig") else _recode(blocks, encoding)


def _recode(blocks: Iterator[Block], encoding: str) -> Iterator[Block]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in blocks:
            for start in range(0, len(block), BLOCK_NBYTES):
                yield decoder.decode(block[start : start + BLOCK_NBYTES]).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise MalformedBody(
            f"the text is not valid {encoding} ({getattr(error, 'reason', error)}): it is cut off, "
            f"is binary, or has another encoding, which {flag('charset', 'NAME')} gives"
        ) from None


def lines(blocks: Iterator[Block], reading: ReadState) -> Iterator[bytes]:
    """Each line with its end, which is LF, CRLF or CR. Marks left by joining files are taken off."""
    rest = b""
    # A line costs as much as a short row, so blank ones may not be a way around the limit on rows.
    allowance = 4 * reading.limits.max_rows + 2**12
    for block in blocks:
        for start in range(0, len(block), BLOCK_NBYTES):
            # The last piece waits for the next block even when it is whole: its CR may be half of a CRLF.
            *whole, rest = (rest + block[start : start + BLOCK_NBYTES]).splitlines(keepends=True)
            allowance += min(len(block) - start, BLOCK_NBYTES) // 16 - len(whole)
            if allowance < 0:
                limit = reading.limits.max_rows
                raise LimitExceeded(
                    f"the text has far more lines than the limit of {limit} rows", limit=limit
                )
            for line in whole:
                check_row_nbytes(len(line), reading)
                yield line.removeprefix(codecs.BOM_UTF8)
            check_row_nbytes(len(rest), reading)
    # DOS ended text files with Ctrl-Z.
    if rest := rest.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"):
        yield rest


def check_row_nbytes(nbytes: int, reading: ReadState) -> None:
    if nbytes > reading.max_row_nbytes:
        raise RowFault(
            f"its text is longer than the limit of {reading.max_row_nbytes} bytes; "
            "a bracket or quote is not closed, or the row is wide enough to need .npy",
            kind=LimitExceeded,
        )


def decode(text: Block) -> str:
    return text.decode("utf-8", "surrogateescape")


def check_expansion(unpacked: int, packed: int) -> None:
    if unpacked > max(FREE_NBYTES, MAX_EXPANSION * packed):
        raise LimitExceeded(
            f"{packed} bytes unpack to {unpacked} or more, past the limit of {MAX_EXPANSION} times; "
            "if you trust the file, unpack it or save it as .npy or JSON Lines",
            limit=MAX_EXPANSION,
        )


def gunzip(file: IO[bytes]) -> Iterator[bytes]:
    unpacked = 0
    try:
        with gzip.GzipFile(fileobj=file, mode="rb") as stream:
            while block := stream.read(BLOCK_NBYTES):
                check_expansion(unpacked := unpacked + len(block), file.tell())
                yield block
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise MalformedBody(f"the gzip data is cut off or damaged ({error})") from None
