"""The Merkle tree of RFC 9162, section 2.1, with SHA-256. It is built in memory that does not grow with it.

The RFC splits a list at the largest power of two. The same tree results from pairing the nodes of each level
from the left, and moving an unpaired last node up unchanged. This module builds it in that way.
"""

from collections.abc import Iterator
from hashlib import sha256

import numpy as np
from numpy.typing import ArrayLike

HASH_NBYTES = 32
LEAF_PREFIX, _NODE_PREFIX = b"\0", b"\1"


class Tree:
    """Takes leaf hashes in order. It keeps only what the root and the paths of the ``wanted`` leaves need."""

    def __init__(self, wanted: ArrayLike = ()) -> None:
        self.size = 0
        self._wanted = np.sort(np.asarray(wanted, np.int64))
        self._unpaired: dict[int, bytes] = {}
        self._siblings: dict[tuple[int, int], bytes] = {}

    def extend(self, hashes: bytes) -> None:
        """Add leaves, given as their hashes one after another."""
        earlier, level = self.size, 0
        self.size += len(hashes) // HASH_NBYTES
        while hashes:
            self._keep_siblings(level, earlier >> level, hashes)
            nodes, step = self._unpaired.pop(level, b"") + hashes, 2 * HASH_NBYTES
            if len(nodes) % step:
                self._unpaired[level] = nodes[-HASH_NBYTES:]
            starts = range(0, len(nodes) - HASH_NBYTES, step)
            hashes = b"".join([sha256(_NODE_PREFIX + nodes[at : at + step]).digest() for at in starts])
            level += 1

    def root(self) -> bytes:
        return self._last_node(self.size.bit_length()) or sha256().digest()

    def path(self, leaf: int) -> bytes:
        """The inclusion proof of a wanted leaf: the hashes beside its way to the root, from the bottom up."""
        return b"".join(
            self._siblings.get((level, index)) or self._last_node(level)
            for level, index in _siblings(leaf, self.size)
        )

    def _keep_siblings(self, level: int, first: int, hashes: bytes) -> None:
        """Of a level's new nodes, which start at index ``first``, keep those that are in a wanted path."""
        stop = first + len(hashes) // HASH_NBYTES
        low, high = np.searchsorted(self._wanted, [(first - 1) << level, (stop + 1) << level])
        for index in set(((self._wanted[low:high] >> level) ^ 1).tolist()):
            if first <= index < stop:
                at = (index - first) * HASH_NBYTES
                self._siblings[level, index] = hashes[at : at + HASH_NBYTES]

    def _last_node(self, level: int) -> bytes:
        """The hash of the last leaves, which are too few to fill a node of this level. It may be empty."""
        node = b""
        for lower in range(level):
            if left := self._unpaired.get(lower):
                node = sha256(_NODE_PREFIX + left + node).digest() if node else left
        return node


def path_nbytes(leaf: int, size: int) -> int:
    """The length of a leaf's path in a tree of ``size`` leaves."""
    return HASH_NBYTES * sum(1 for _ in _siblings(leaf, size))


def root_from_path(leaf_hash: bytes, leaf: int, size: int, path: bytes) -> bytes:
    """The root that a leaf and its path of ``path_nbytes`` lead to."""
    node = leaf_hash
    for at, (_, index) in zip(range(0, len(path), HASH_NBYTES), _siblings(leaf, size), strict=True):
        sibling = path[at : at + HASH_NBYTES]
        node = sha256(_NODE_PREFIX + (node + sibling if index & 1 else sibling + node)).digest()
    return node


def _siblings(leaf: int, size: int) -> Iterator[tuple[int, int]]:
    """The level and the index of each node in a leaf's path."""
    for level in range((size - 1).bit_length()):
        if (index := (leaf >> level) ^ 1) << level < size:
            yield level, index
