"""Walks over pairs of rows, all or a sample, in pieces of bounded size and time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from isosketch.analysis.measuring.distances import Space
from isosketch.analysis.measuring.rows import Floats, Indices
from isosketch.work import checkpoint

MAX_BLOCK_ROWS = 1024
MAX_BLOCK_VALUES = 1 << 21


@dataclass
class Tile:
    """Distances before and after for a grid of pairs, or for a list of pairs laid out as one grid row."""

    original: Floats
    projected: Floats
    first: Indices
    """Row numbers, shaped to broadcast against the distances; likewise ``second``."""
    second: Indices
    floors: tuple[Floats, Floats]
    """Distances below either row's floor are unresolved."""
    symmetric: bool = False
    """Whether both sides are the same rows, so that only the pairs above the diagonal count."""
    lengths: tuple[Floats, ...] = ()
    """The first and second rows' distances from the origin before, then after."""
    drawn_at: int | None = None
    """Where in a sample the list starts; None for a grid."""

    def ends(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """A value for each first row and each second row, shaped to broadcast against the distances."""
        return first.reshape(self.first.shape), second.reshape(self.second.shape)


def block_rows(original_width: int, projected_width: int, squared: bool) -> int:
    """Rows in a block: enough for BLAS to run at speed, few enough that a tile takes milliseconds."""
    width = original_width + projected_width
    most = MAX_BLOCK_ROWS if squared else min(MAX_BLOCK_ROWS, math.isqrt(20_000_000 // width))
    return max(1, min(most, MAX_BLOCK_VALUES // width))


def list_length(original_width: int, projected_width: int) -> int:
    """Listed pairs in a tile: few enough that their rows stay in the processor's cache."""
    return max(1, min(4096, (1 << 19) // (original_width + projected_width)))


def spans(original: Space, projected: Space) -> list[tuple[int, int]]:
    """The rows, cut into nearly equal runs of at most a block."""
    n_rows = original.rows.shape[0]
    count = max(1, -(-n_rows // block_rows(original.width, projected.width, original.squared)))
    return list(pairwise(part * n_rows // count for part in range(count + 1)))


def all_pairs(original: Space, projected: Space) -> Iterator[Tile]:
    """Tiles that cover each pair once."""
    runs = spans(original, projected)
    for count, later in enumerate(runs):
        right, projected_right = original.span(*later), projected.span(*later)
        for earlier in runs[: count + 1]:
            checkpoint()
            left = right if earlier == later else original.span(*earlier)
            projected_left = projected_right if earlier == later else projected.span(*earlier)
            yield Tile(
                original.between(left, right),
                projected.between(projected_left, projected_right),
                np.arange(*earlier, dtype=np.int64)[:, None],
                np.arange(*later, dtype=np.int64)[None, :],
                (left.floor, right.floor),
                earlier == later,
                (left.length, right.length, projected_left.length, projected_right.length),
            )


def listed_pairs(original: Space, projected: Space, first: Indices, second: Indices) -> Iterator[Tile]:
    """Tiles that cover the given pairs, in order."""
    step = list_length(original.width, projected.width)
    for start in range(0, len(first), step):
        checkpoint()
        one, other = first[start : start + step], second[start : start + step]
        blocks = original.block(one), original.block(other), projected.block(one), projected.block(other)
        each = np.arange(len(one), dtype=np.int64)
        yield Tile(
            original.paired(blocks[0], each, blocks[1], each)[None, :],
            projected.paired(blocks[2], each, blocks[3], each)[None, :],
            one[None, :],
            other[None, :],
            (blocks[0].floor, blocks[1].floor),
            lengths=tuple(block.length for block in blocks),
            drawn_at=start,
        )


def all_distances(space: Space) -> tuple[Floats, Floats]:
    """The whole distance matrix of a few thousand rows at most, and each row's floor."""
    n_rows = space.rows.shape[0]
    distances, floor = np.empty((n_rows, n_rows)), np.empty(n_rows)
    runs = spans(space, space) if n_rows else []
    for count, later in enumerate(runs):
        right = space.span(*later)
        floor[slice(*later)] = right.floor
        for earlier in runs[: count + 1]:
            checkpoint()
            tile = space.between(right if earlier == later else space.span(*earlier), right)
            distances[slice(*earlier), slice(*later)] = tile
            if earlier != later:
                distances[slice(*later), slice(*earlier)] = tile.T
    return distances, floor
