"""Commit to a corpus with one Merkle tree for each shard, and prove that some rows are in it.

docs/corpus.md defines the bytes. This module needs no engine, so that any client can use it.
"""

import tempfile
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from hashlib import sha256
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, sparse_batch
from isosketch.certificates.merkle import HASH_NBYTES, LEAF_PREFIX, Tree, path_nbytes, root_from_path
from isosketch.errors import InvalidBatch, LimitExceeded, MalformedBody
from isosketch.models.certificate import Form
from isosketch.models.certificate_2 import Shard
from isosketch.models.corpus import MAX_SAMPLE_ROWS, MAX_SHARDS
from isosketch.wire import little_endian
from isosketch.work import blocks, checkpoint

_ENTRY = np.dtype([("index", "<u4"), ("value", "<f4")])
_COUNT_NBYTES = 4
# Upper bounds on the first line of an answer: its fixed part, and the part for each shard.
_CHALLENGE_NBYTES, _SHARD_NBYTES = 2048, 128
_READ_NBYTES = HASH_NBYTES << 14


class RowSizes(NamedTuple):
    """The bytes of all encoded rows together, and of the largest one."""

    total: int = 0
    largest: int = 0

    def merged(self, other: "RowSizes") -> "RowSizes":
        return RowSizes(self.total + other.total, max(self.largest, other.largest))


class CommittedCorpus(NamedTuple):
    """What a caller holds after its first pass over a corpus."""

    shards: list[Shard]
    form: Form
    sizes: RowSizes
    prove: Callable[[list[int]], Iterable[bytes]]
    """Reads the corpus again. For rising row numbers, it gives each row's bytes followed by its path."""


def encode_rows(batch: Batch, form: Form) -> Iterator[bytes]:
    """The bytes of each row, as its leaf and the answer hold them."""
    n_rows, width = batch.shape
    is_dense = isinstance(batch, np.ndarray)
    for block in blocks(n_rows, width if is_dense or form == "dense" else 1 + batch.size // max(n_rows, 1)):
        rows = batch[block]
        if form == "sparse":
            yield from _sparse_rows(rows)
        else:
            dense = little_endian(rows if isinstance(rows, np.ndarray) else rows.toarray())
            yield from (row.tobytes() for row in dense)


def _sparse_rows(batch: Batch) -> Iterator[bytes]:
    rows, columns = batch.nonzero()
    entries = np.empty(len(rows), _ENTRY)
    entries["index"] = columns
    entries["value"] = batch[rows, columns] if isinstance(batch, np.ndarray) else batch.data[batch.data != 0]
    for start, stop in pairwise(np.searchsorted(rows, np.arange(batch.shape[0] + 1)).tolist()):
        yield (stop - start).to_bytes(_COUNT_NBYTES, "little") + entries[start:stop].tobytes()


def leaf_hashes(batch: Batch, sketches: NDArray[Any], form: Form) -> tuple[bytes, RowSizes]:
    """The hash of each row with its sketch, one after another, and the sizes of the rows."""
    hashes, sizes = [], []
    for row, sketch in zip(encode_rows(batch, form), little_endian(sketches), strict=True):
        hashes.append(sha256(b"".join([LEAF_PREFIX, row, sketch.data])).digest())
        sizes.append(len(row))
    return b"".join(hashes), RowSizes(sum(sizes), max(sizes, default=0))


def shard_of(tree: Tree) -> Shard:
    return Shard(n_vectors=tree.size, root=tree.root().hex())


def locate(shards: Sequence[Shard], rows: Iterable[int]) -> Iterator[tuple[int, int]]:
    """For each row number of the corpus, the index of its shard and its number within that shard."""
    starts = [0, *accumulate(shard.n_vectors for shard in shards)]
    for row in rows:
        index = bisect_right(starts, row) - 1
        yield index, row - starts[index]


def rows_by_shard(shards: Sequence[Shard], rows: Iterable[int]) -> list[list[int]]:
    """For each shard, the numbers within it of those of ``rows`` that it holds."""
    grouped: list[list[int]] = [[] for _ in shards]
    for index, leaf in locate(shards, rows):
        grouped[index].append(leaf)
    return grouped


def positions_in(batch: Batch, first_row: int, wanted: Sequence[int]) -> NDArray[np.int64]:
    """Where a chunk that starts at ``first_row`` holds rows of the rising list ``wanted``."""
    low, high = (bisect_right(wanted, row - 1) for row in (first_row, first_row + batch.shape[0]))
    return np.array(wanted[low:high], np.int64) - first_row


class Committer:
    """Builds the trees of a corpus chunk by chunk.

    The leaf hashes, 32 bytes a row, stay in a temporary file in ``directory`` until the ``with`` block ends.
    So the second pass only has to read the rows, and neither projects nor hashes them again.
    """

    def __init__(self, directory: Path | None = None) -> None:
        self._hashes = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115
        self._shards: list[Shard] = []
        self._tree = Tree()
        self._form: Form | None = None
        self._sizes = RowSizes()

    def add(self, batch: Batch, sketches: NDArray[Any]) -> None:
        """Add rows to the current shard. The corpus's first rows decide between dense and sparse form."""
        if not batch.shape[0]:
            return
        self._form = self._form or ("dense" if isinstance(batch, np.ndarray) else "sparse")
        hashes, sizes = leaf_hashes(batch, sketches, self._form)
        self._hashes.write(hashes)
        self._tree.extend(hashes)
        self._sizes = self._sizes.merged(sizes)

    def end_shard(self) -> None:
        """Start a new shard. An empty one is left out. The last one allowed takes all further rows."""
        if self._tree.size and len(self._shards) < MAX_SHARDS - 1:
            self._shards.append(shard_of(self._tree))
            self._tree = Tree()

    def finish(self, reread: Callable[[], Iterable[Batch]]) -> CommittedCorpus:
        """``reread`` must give the same rows again, in chunks of any size."""
        shards = self._shards + ([shard_of(self._tree)] if self._tree.size else [])
        form = self._form or "dense"

        def prove(rows: list[int]) -> Iterator[bytes]:
            paths, first_row = self._paths(shards, rows), 0
            for batch in reread():
                for row in encode_rows(batch[positions_in(batch, first_row, rows)], form):
                    yield row + next(paths)
                first_row += batch.shape[0]
            if first_row != (n_rows := sum(shard.n_vectors for shard in shards)):
                raise InvalidBatch(
                    f"the corpus had {n_rows:,} rows, but {first_row:,} when it was read again"
                )

        return CommittedCorpus(shards, form, self._sizes, prove)

    def _paths(self, shards: list[Shard], rows: list[int]) -> Iterator[bytes]:
        self._hashes.seek(0)
        for shard, leaves in zip(shards, rows_by_shard(shards, rows), strict=True):
            tree, nbytes = Tree(leaves), HASH_NBYTES * shard.n_vectors
            for start in range(0, nbytes, _READ_NBYTES):
                tree.extend(self._hashes.read(min(_READ_NBYTES, nbytes - start)))
            yield from map(tree.path, leaves)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._hashes.close()


def sample_rows_that_fit(shards: Sequence[Shard], sizes: RowSizes, max_rows: int, max_body_bytes: int) -> int:
    """How many rows can be drawn so that the answer fits in one request."""
    n_rows = sum(shard.n_vectors for shard in shards)
    path = path_nbytes(0, max(shard.n_vectors for shard in shards))
    room = max_body_bytes - _CHALLENGE_NBYTES - _SHARD_NBYTES * len(shards)
    mean, largest = sizes.total / n_rows + path, sizes.largest + path
    if n_rows <= max_rows and n_rows * mean <= room:
        return MAX_SAMPLE_ROWS
    # Sparse rows differ in size. By Chernoff's bound, a sample exceeds twice its expected size plus 32 of
    # the largest row with a chance below 2^-32.
    count = max(room // largest, int((room - 32 * largest) / (2 * mean)))
    if min(count, max_rows) < 2:
        raise LimitExceeded(
            f"a spot check needs two rows in one request, and the limits are {max_rows:,} rows and "
            f"{max_body_bytes:,} bytes; a row takes up to {largest:,} bytes with its proof",
            limit=max_body_bytes,
        )
    return min(count, max_rows, MAX_SAMPLE_ROWS)


def read_proofs(
    body: memoryview, shards: Sequence[Shard], rows: Sequence[int], form: Form, input_dim: int
) -> tuple[Batch, list[bytes]]:
    """Split what ``CommittedCorpus.prove`` gave into the rows and their paths."""
    encoded, paths, at = [], [], 0
    other_challenge = "it may be cut off, or answer another challenge"
    for row, (index, leaf) in zip(rows, locate(shards, rows), strict=True):
        nbytes = 4 * input_dim
        if form == "sparse":
            nbytes = _ENTRY.itemsize * int.from_bytes(body[at : at + _COUNT_NBYTES], "little")
            at += _COUNT_NBYTES
        end = at + nbytes + path_nbytes(leaf, shards[index].n_vectors)
        if end > len(body):
            raise MalformedBody(f"the answer ends within this row or its path; {other_challenge}", row=row)
        encoded.append(body[at : at + nbytes])
        paths.append(bytes(body[at + nbytes : end]))
        at = end
    if at < len(body):
        raise MalformedBody(
            f"{len(body) - at:,} bytes follow the last drawn row; it may answer another challenge"
        )
    values = bytearray().join(encoded)
    if form == "dense":
        return np.frombuffer(values, "<f4").reshape(len(rows), input_dim), paths
    entries = np.frombuffer(values, _ENTRY)
    starts = [0, *accumulate(len(row) // _ENTRY.itemsize for row in encoded)]
    return sparse_batch(starts, entries["index"], entries["value"], input_dim), paths


def check_proofs(hashes: bytes, paths: Sequence[bytes], shards: Sequence[Shard], rows: Sequence[int]) -> None:
    """Raise ``InvalidBatch`` at the first leaf whose path does not lead to the root of its shard."""
    for position, (index, leaf) in enumerate(locate(shards, rows)):
        checkpoint()
        leaf_hash, shard = hashes[HASH_NBYTES * position : HASH_NBYTES * (position + 1)], shards[index]
        if root_from_path(leaf_hash, leaf, shard.n_vectors, paths[position]).hex() != shard.root:
            raise InvalidBatch(
                f"this row and its true sketch are not leaf {leaf} of shard {index}. The commitment has a "
                "wrong sketch or row count, or the answer has another row than the drawn one",
                row=position,
                shard=index,
            )
