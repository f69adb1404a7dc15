"""The compiled loops that compute distances. They use float64, so no square of a float32 overflows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.analysis.measuring.rows import Floats, Indices
from isosketch.sketch.kernels.compile import kernel

Sparse = tuple[Indices, Indices, Floats]
"""Sparse rows as (row starts, columns, values). ``sparse_gram`` takes (columns, rows, values) instead."""

_LANES = 64


@kernel
def centre_rows(values: NDArray[Any], scale: Floats, centre: Floats, out: Floats) -> None:
    for row in range(values.shape[0]):
        factor = scale[row]
        for column in range(values.shape[1]):
            out[row, column] = values[row, column] * factor - centre[column]


@kernel
def gram_to_distances(gram: Floats, left: Floats, right: Floats, doubt: float) -> int:
    """Turn inner products into squared distances in place. Return how many are doubtful.

    A distance is doubtful if it is below ``doubt`` times the sum of the squared lengths. It is set to -1.
    """
    doubtful = 0
    for row in range(gram.shape[0]):
        own = left[row]
        for column in range(gram.shape[1]):
            total = own + right[column]
            distance = total - 2.0 * gram[row, column]
            cancelled = distance < doubt * total
            gram[row, column] = -1.0 if cancelled else distance
            doubtful += cancelled
    return doubtful


@kernel
def dense_distances(
    left: NDArray[Any],
    left_scale: Floats,
    left_rows: Indices,
    right: NDArray[Any],
    right_scale: Floats,
    right_rows: Indices,
    squared: bool,
) -> Floats:
    """Sum each pair's squared or absolute differences. Separate lanes let it vectorise without fast-math."""
    out = np.empty(len(left_rows))
    lanes = np.empty(_LANES)
    width = left.shape[1]
    for pair in range(len(out)):
        one, one_scale = left[left_rows[pair]], left_scale[left_rows[pair]]
        other, other_scale = right[right_rows[pair]], right_scale[right_rows[pair]]
        used = min(_LANES, width)
        for lane in range(used):
            lanes[lane] = 0.0
        for start in range(0, width, _LANES):
            offset = np.uint64(start)
            for lane in range(min(_LANES, width - start)):
                at = offset + np.uint64(lane)
                gap = one[at] * one_scale - other[at] * other_scale
                lanes[lane] += gap * gap if squared else abs(gap)
        total = 0.0
        for lane in range(used):
            total += lanes[lane]
        out[pair] = total
    return out


@kernel
def sparse_distances(
    left: Sparse, left_rows: Indices, right: Sparse, right_rows: Indices, squared: bool
) -> Floats:
    """Sum each pair's squared or absolute differences, by merging the two rows' sorted columns."""
    left_starts, left_columns, left_values = left
    right_starts, right_columns, right_values = right
    out = np.empty(len(left_rows))
    for pair in range(len(out)):
        one, one_end = left_starts[left_rows[pair]], left_starts[left_rows[pair] + 1]
        other, other_end = right_starts[right_rows[pair]], right_starts[right_rows[pair] + 1]
        total = 0.0
        while one < one_end or other < other_end:
            if other == other_end or (one < one_end and left_columns[one] < right_columns[other]):
                gap = left_values[one]
                one += 1
            elif one == one_end or right_columns[other] < left_columns[one]:
                gap = right_values[other]
                other += 1
            else:
                gap = left_values[one] - right_values[other]
                one += 1
                other += 1
            total += gap * gap if squared else abs(gap)
        out[pair] = total
    return out


@kernel
def sparse_gram(left: Sparse, right: Sparse, gram: Floats) -> None:
    """Add two blocks' inner products to ``gram``. Their entries must be sorted by column."""
    left_columns, left_rows, left_values = left
    right_columns, right_rows, right_values = right
    first = 0
    for one in range(len(left_columns)):
        column = left_columns[one]
        while first < len(right_columns) and right_columns[first] < column:
            first += 1
        other = first
        while other < len(right_columns) and right_columns[other] == column:
            gram[left_rows[one], right_rows[other]] += left_values[one] * right_values[other]
            other += 1


@kernel
def keep_nearest(
    distances: Floats, payload: Floats, own: Indices, nearest: Floats, carried: Floats, tie: float
) -> None:
    """Merge a tile into each query's sorted ``nearest`` distances. ``carried`` gets those rows' ``payload``.

    Each query's ``own`` column is skipped. Distances within a factor of ``tie`` count as equal and the
    earlier row wins, so that rounding noise does not choose a neighbour.
    """
    last = nearest.shape[1] - 1
    for query in range(distances.shape[0]):
        farthest = nearest[query, last]
        for column in range(distances.shape[1]):
            distance = distances[query, column]
            if distance * tie < farthest and column != own[query]:
                place = last
                while place > 0 and distance * tie < nearest[query, place - 1]:
                    nearest[query, place] = nearest[query, place - 1]
                    carried[query, place] = carried[query, place - 1]
                    place -= 1
                nearest[query, place] = distance
                carried[query, place] = payload[query, column]
                farthest = nearest[query, last]
