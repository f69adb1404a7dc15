"""Unpacks a gzipped body within the limits of a request."""

import zlib
from collections.abc import Iterator
from functools import partial

from isosketch.api.limits.admission import FOR_UPLOADS
from isosketch.api.limits.budget import RequestBudget
from isosketch.errors import LimitExceeded, MalformedBody, UnsupportedFormat, quote
from isosketch.work import checkpoint

_GZIP_WINDOW = zlib.MAX_WBITS | 16
_PIECE_BYTES = 2**16
_WORK_PER_BYTE = 5
# Files that are joined with `cat`, or written by bgzip, have several members. Each costs time, even if empty.
_MAX_MEMBERS = 10_000


def is_gzip(content_encoding: str | None) -> bool:
    """Read a Content-Encoding header. Raise ``UnsupportedFormat`` for any other compression."""
    coding = (content_encoding or "identity").lower()
    if coding not in ("identity", "gzip", "x-gzip"):
        raise UnsupportedFormat(f"Content-Encoding is {quote(coding)}; expected gzip or no compression")
    return coding != "identity"


async def gunzip(packed: bytes | bytearray, limit: int, budget: RequestBudget) -> bytearray:
    """Return at most ``limit`` unpacked bytes. They stay reserved in ``budget``.

    The size that gzip data states cannot be trusted. So memory is reserved in growing steps, and each
    step is filled only after it is reserved.
    """
    body, pieces, room = bytearray(), _pieces(memoryview(packed)), 0
    while len(body) >= room:
        step = min(max(len(packed) + _PIECE_BYTES, room * 3 // 2), limit + 1) - room
        budget.reserve(step, FOR_UPLOADS)
        room += step
        await budget.run(partial(_fill, body, pieces, room), _WORK_PER_BYTE * room, _PIECE_BYTES)
        if len(body) > limit:
            detail = f"the unpacked body has at least {len(body):,} bytes, and the limit is {limit:,}"
            raise LimitExceeded(detail, limit=limit)
    budget.release(room - len(body))
    return body


def _fill(body: bytearray, pieces: Iterator[bytes], nbytes: int) -> None:
    while len(body) < nbytes and (piece := next(pieces, None)) is not None:
        body += piece
        checkpoint()


def _pieces(packed: memoryview) -> Iterator[bytes]:
    """Unpack in small pieces. ``gzip.GzipFile`` is not used, because it reads long headers byte by byte."""
    member, members = zlib.decompressobj(_GZIP_WINDOW), 1
    for start in range(0, len(packed), _PIECE_BYTES):
        rest = bytes(packed[start : start + _PIECE_BYTES])
        while rest:
            if member.eof:
                member, members = zlib.decompressobj(_GZIP_WINDOW), members + 1
            if members > _MAX_MEMBERS:
                raise MalformedBody(f"the gzip data has over {_MAX_MEMBERS:,} members; compress it as one")
            try:
                yield member.decompress(rest, _PIECE_BYTES)
            except zlib.error as error:
                cause = str(error).rpartition(": ")[2]
                raise MalformedBody(
                    f"Content-Encoding is gzip, but the body is damaged or is not gzip data ({cause})"
                ) from None
            rest = member.unused_data if member.eof else member.unconsumed_tail
    if not member.eof:
        raise MalformedBody("the gzip data is cut off; with curl, send it with --data-binary")
