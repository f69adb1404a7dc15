"""Limit what compressed Arrow IPC unpacks to, before pyarrow allocates the memory.

Each compressed buffer starts with its unpacked size. pyarrow does not show where the buffers are, so this
module reads that from the FlatBuffers tables that Arrow's Message.fbs and File.fbs define.
"""

import io
import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import pyarrow as pa

from isosketch.formats.text.decoding import check_expansion

# The numbers of the fields that are used, in the tables Footer, Message, DictionaryBatch and RecordBatch.
_DICTIONARIES, _RECORD_BATCHES = 2, 3
_HEADER_TYPE, _HEADER = 1, 2
_DATA = 1
_BUFFERS, _COMPRESSION = 2, 3

_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3
_BLOCK, _BUFFER = "<qi4xq", "<qq"
_OLD_COMPRESSION = b"ARROW:experimental_compression"
_FILE_END_NBYTES = 10
_PIECE_NBYTES = 2**26


def check_file(file: IO[bytes]) -> None:
    """Raise ``LimitExceeded`` if the batches and dictionaries of Arrow's file format unpack to too much."""
    nbytes = file.seek(0, io.SEEK_END)
    footer_end = nbytes - _FILE_END_NBYTES
    footer_nbytes = _number("<i", _read(file, footer_end, 4, nbytes), 0)
    footer, unpacked = _root(_read(file, footer_end - footer_nbytes, footer_nbytes, nbytes)), 0
    for field in (_DICTIONARIES, _RECORD_BATCHES):
        for start, metadata_nbytes, _ in footer.structs(field, _BLOCK):
            framed = _read(file, start, metadata_nbytes, nbytes)
            # The metadata follows its length, and since Arrow 0.15 a marker before that.
            metadata = framed[8:] if framed.startswith(b"\xff" * 4) else framed[4:]
            for offset in _compressed_buffers(metadata):
                unpacked += _stated_size(_read(file, start + metadata_nbytes + offset, 8, nbytes), 0)
                check_expansion(unpacked, nbytes)


class CheckedStream:
    """A file in Arrow's stream format. It raises ``LimitExceeded`` before it gives too large a message."""

    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self._messages, self._unread = _checked_messages(file), memoryview(b"")

    def read(self, nbytes: int) -> memoryview:
        """pyarrow asks for the parts of one message at a time."""
        if nbytes and not self._unread:
            self._unread = memoryview(next(self._messages, b""))
        part, self._unread = self._unread[:nbytes], self._unread[nbytes:]
        return part


class _InPieces:
    """A file that allocates only for the bytes that it has, however many a damaged message states."""

    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, nbytes: int) -> bytes:
        pieces = []
        while nbytes > 0 and (piece := self._file.read(min(nbytes, _PIECE_NBYTES))):
            pieces.append(piece)
            nbytes -= len(piece)
        return b"".join(pieces)


def _checked_messages(file: IO[bytes]) -> Iterator[Any]:
    packed = unpacked = 0
    for message in pa.ipc.MessageReader.open_stream(_InPieces(file)):
        framed = message.serialize()
        packed += framed.size
        for offset in _compressed_buffers(message.metadata.to_pybytes()):
            unpacked += _stated_size(message.body or b"", offset)
            check_expansion(unpacked, packed)
        yield framed


def _stated_size(data: Any, offset: int) -> int:
    # A buffer that was left uncompressed states -1.
    return max(0, _number("<q", data, offset))


def _compressed_buffers(metadata: bytes) -> list[int]:
    """Where each compressed buffer starts in a message's body."""
    message = _root(metadata)
    kind = _number("<B", metadata, at) if (at := message.find(_HEADER_TYPE)) else 0
    batch = message.table(_HEADER) if kind in (_DICTIONARY_BATCH, _RECORD_BATCH) else None
    if batch and kind == _DICTIONARY_BATCH:
        batch = batch.table(_DATA)
    if not batch or not (batch.find(_COMPRESSION) or _OLD_COMPRESSION in metadata):
        return []
    return [offset for offset, nbytes in batch.structs(_BUFFERS, _BUFFER) if nbytes]


class _Table(NamedTuple):
    """A FlatBuffers table that starts at ``start``."""

    data: bytes
    start: int

    def find(self, field: int) -> int:
        """The position of a field's value, or 0 if the table lacks it."""
        fields, entry = self.start - _number("<i", self.data, self.start), 4 + 2 * field
        offset = _number("<H", self.data, fields + entry) if entry < _number("<H", self.data, fields) else 0
        return self.start + offset if offset else 0

    def table(self, field: int) -> "_Table | None":
        at = self.find(field)
        return _Table(self.data, at + _number("<I", self.data, at)) if at else None

    def structs(self, field: int, layout: str) -> Iterator[tuple[int, ...]]:
        if not (at := self.find(field)):
            return iter(())
        at += _number("<I", self.data, at)
        nbytes = _number("<I", self.data, at) * struct.calcsize(layout)
        _require_within(at + 4, nbytes, len(self.data))
        return struct.iter_unpack(layout, self.data[at + 4 : at + 4 + nbytes])


def _root(data: bytes) -> _Table:
    return _Table(data, _number("<I", data, 0))


def _number(layout: str, data: Any, at: int) -> int:
    _require_within(at, struct.calcsize(layout), len(data))
    return int(struct.unpack_from(layout, data, at)[0])


def _read(file: IO[bytes], start: int, nbytes: int, file_nbytes: int) -> bytes:
    _require_within(start, nbytes, file_nbytes)
    file.seek(start)
    return file.read(nbytes)


def _require_within(start: int, nbytes: int, available: int) -> None:
    if not 0 <= start <= start + nbytes <= available:
        raise pa.ArrowInvalid("an offset points outside the data")
