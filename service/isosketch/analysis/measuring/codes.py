"""Measure codes as they are used: one row's original vector is the query, and another row's code is stored.

The estimate from x to y's code differs from the one from y to x's code, so two rows make two pairs.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from isosketch.analysis.measuring.distances import INTERVAL_CONFIDENCE, CodeSpace, Space
from isosketch.analysis.measuring.recall import ErrorSums
from isosketch.analysis.measuring.rows import Floats, Indices
from isosketch.analysis.measuring.tally import rounded
from isosketch.analysis.measuring.tiles import Tile, block_ranges, list_length
from isosketch.models.certificate_2 import Intervals
from isosketch.models.operations import DistanceEstimates
from isosketch.work import blocks, checkpoint


class CodeTally:
    """Makes the tiles of a batch and its codes. Meanwhile it sums up the errors and checks the intervals."""

    def __init__(self, original: Space, codes: CodeSpace) -> None:
        self._original, self._codes = original, codes
        self._errors, self._held = ErrorSums(), 0

    def all_pairs(self) -> Iterator[Tile]:
        """Tiles that pair each row with the code of every other row."""
        original, codes = self._original, self._codes
        for queries, stored in product(block_ranges(original, codes), repeat=2):
            checkpoint()
            left, right = original.cached_block(*queries), original.cached_block(*stored)
            true = original.between(left, right)
            found = codes.estimates(codes.cached_block(*queries), codes.cached_block(*stored))
            first, second = np.arange(*queries)[:, None], np.arange(*stored)[None, :]
            estimate = self._add(true, found, first != second if queries == stored else ...)
            if queries != stored:
                yield Tile(true, estimate, first, second, (left.floor, right.floor))
                continue
            # A row is not paired with its own code. So take the two triangles of this tile in turn.
            floors = left.floor, right.floor
            yield Tile(true, estimate, first, second, floors, symmetric=True)
            yield Tile(true, estimate.T.copy(), second, first, floors, symmetric=True)

    def listed_pairs(self, first: Indices, second: Indices) -> Iterator[Tile]:
        """Tiles that pair each row of ``first`` with the code of the matching row of ``second``."""
        original, codes = self._original, self._codes
        for pairs in blocks(len(first), 1, list_length(original.width, codes.width)):
            one, other = first[pairs], second[pairs]
            left, right, each = original.block(one), original.block(other), np.arange(len(one))
            true = original.paired(left, each, right, each)
            found = codes.paired_estimates(codes.block(one), each, codes.block(other), each)
            estimate, floors = self._add(true, found, ...), (left.floor, right.floor)
            yield Tile(true[None], estimate[None], one[None], other[None], floors, drawn_at=pairs.start)

    def _add(self, true: Floats, found: DistanceEstimates, counted: Any) -> Floats:
        """Count the pairs at the index ``counted``. Return the estimates as ``Space`` gives distances."""
        scale = self._codes.scale
        true = true / scale
        self._errors.add((found.estimate - true)[counted].reshape(-1))
        if found.low is not None and found.high is not None:
            self._held += int(np.count_nonzero(((found.low <= true) & (true <= found.high))[counted]))
        # An unbiased estimate can be negative. As a ratio of 0 it violates every eps all the same.
        return np.maximum(scale * found.estimate, 0) + 0.0

    def figures(self) -> dict[str, Any]:
        """The fields of ``Measured2`` that describe the estimates."""
        figures: dict[str, Any] = {"distance_error": self._errors.result()}
        if (pairs := self._errors.count) and self._codes.has_intervals:
            held, coverage = self._held, rounded(self._held / pairs)
            figures["intervals"] = Intervals(
                confidence=INTERVAL_CONFIDENCE, pairs=pairs, held=held, coverage=coverage
            )
        return figures
