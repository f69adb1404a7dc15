"""A slow and plain caller of the spot check, written from docs/corpus.md and RFC 9162 alone."""

from functools import cache
from hashlib import sha256


def _split(count):
    return 1 << (count - 1).bit_length() - 1


@cache
def _tree_hash(leaves):
    if len(leaves) == 1:
        return sha256(b"\0" + leaves[0]).digest()
    split = _split(len(leaves))
    return sha256(b"\1" + _tree_hash(leaves[:split]) + _tree_hash(leaves[split:])).digest()


def tree_hash(leaves):
    return _tree_hash(tuple(leaves))


def inclusion_path(index, leaves):
    if len(leaves) == 1:
        return b""
    split = _split(len(leaves))
    if index < split:
        return inclusion_path(index, leaves[:split]) + tree_hash(leaves[split:])
    return inclusion_path(index - split, leaves[split:]) + tree_hash(leaves[:split])
