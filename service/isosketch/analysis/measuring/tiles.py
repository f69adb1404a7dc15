"""Iterate over all pairs of rows, or over a sample, in tiles that take bounded memory and time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from isosketch.analysis.measuring.distances import Prepared, Space
from isosketch.analysis.measuring.rounds import in_rounds
from isosketch.analysis.measuring.rows import Floats, Indices
from isosketch.work import blocks, indices_of

MAX_BLOCK_ROWS = 1024
MAX_BLOCK_VALUES = 1 << 21

BlockPair = tuple[slice, slice, Prepared, Prepared]
"""The row numbers of two blocks, and then the blocks."""


@dataclass
class Tile:
    """The original and projected distances of a grid of pairs. A list of pairs is a grid with one row."""

    original: Floats
    projected: Floats
    first: Indices
    """The number of each pair's first row. Like ``second``, it broadcasts against the distances."""
    second: Indices
    floors: tuple[Floats, Floats]
    """The floors of the first and second rows. A pair closer than either floor is unresolved."""
    symmetric: bool = False
    """Whether both sides are the same rows, so that only the pairs above the diagonal count."""
    lengths: tuple[Floats, ...] = ()
    """Distances from the origin: of the first and second original rows, then of their sketches."""
    drawn_at: int | None = None
    """The position in the sample of a list's first pair. It is None for a grid."""


def block_rows(original_width: int, projected_width: int, squared: bool) -> int:
    """The rows in a block: enough for BLAS to be fast, and few enough that a tile takes milliseconds."""
    width = original_width + projected_width
    most = MAX_BLOCK_ROWS if squared else min(MAX_BLOCK_ROWS, math.isqrt(20_000_000 // width))
    return max(1, min(most, MAX_BLOCK_VALUES // width))


def list_length(original_width: int, projected_width: int) -> int:
    """The number of listed pairs in a tile. Their rows must fit in the processor's cache."""
    return max(1, min(4096, (1 << 19) // (original_width + projected_width)))


def block_ranges(original: Space, projected: Space) -> list[tuple[int, int]]:
    """The start and stop of each block of rows. The blocks are nearly equal in size."""
    n_rows = original.rows.shape[0]
    count = max(1, -(-n_rows // block_rows(original.width, projected.width, original.squared)))
    return list(pairwise(index * n_rows // count for index in range(count + 1)))


def all_pairs(original: Space, projected: Space) -> Iterator[Tile]:
    """Tiles that cover each pair once."""

    def tile(rows: BlockPair, sketches: BlockPair) -> Tile:
        (earlier, later, left, right), (_, _, projected_left, projected_right) = rows, sketches
        return Tile(
            original.between(left, right),
            projected.between(projected_left, projected_right),
            indices_of(earlier)[:, None],
            indices_of(later)[None, :],
            (left.floor, right.floor),
            earlier == later,
            (left.length, right.length, projected_left.length, projected_right.length),
        )

    ranges = block_ranges(original, projected)
    sides = zip(_block_pairs(original, ranges), _block_pairs(projected, ranges), strict=True)
    return in_rounds(partial(tile, rows, sketches) for rows, sketches in sides)


def _block_pairs(space: Space, ranges: list[tuple[int, int]]) -> Iterator[BlockPair]:
    """Each block with every earlier block, and then with itself."""
    for count, later in enumerate(ranges):
        right = space.cached_block(*later)
        for earlier in ranges[: count + 1]:
            left = right if earlier == later else space.cached_block(*earlier)
            yield slice(*earlier), slice(*later), left, right


def listed_pairs(original: Space, projected: Space, first: Indices, second: Indices) -> Iterator[Tile]:
    """Tiles that cover the given pairs, in order."""

    def tile(pairs: slice) -> Tile:
        one, other = first[pairs], second[pairs]
        left, right = original.block(one), original.block(other)
        projected_left, projected_right = projected.block(one), projected.block(other)
        each = np.arange(len(one), dtype=np.int64)
        return Tile(
            original.paired(left, each, right, each)[None, :],
            projected.paired(projected_left, each, projected_right, each)[None, :],
            one[None, :],
            other[None, :],
            (left.floor, right.floor),
            lengths=(left.length, right.length, projected_left.length, projected_right.length),
            drawn_at=pairs.start,
        )

    lists = blocks(len(first), 1, list_length(original.width, projected.width))
    return in_rounds(partial(tile, pairs) for pairs in lists)


def all_distances(space: Space) -> tuple[Floats, Floats]:
    """Return the full distance matrix and each row's floor. Use it for a few thousand rows at most."""
    n_rows = space.rows.shape[0]
    distances, floor = np.empty((n_rows, n_rows)), np.empty(n_rows)

    def fill(earlier: slice, later: slice, left: Prepared, right: Prepared) -> None:
        distances[earlier, later] = tile = space.between(left, right)
        if earlier == later:
            floor[later] = right.floor
        else:
            distances[later, earlier] = tile.T

    ranges = block_ranges(space, space) if n_rows else []
    list(in_rounds(partial(fill, *pair) for pair in _block_pairs(space, ranges)))
    return distances, floor
