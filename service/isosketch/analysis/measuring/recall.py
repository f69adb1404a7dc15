"""Figures for search: the recall of nearest neighbours, and errors in inner products and angles."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from isosketch.analysis.measuring import kernels
from isosketch.analysis.measuring.distances import RESOLUTION, UNKNOWN, Comparison, Prepared, Space
from isosketch.analysis.measuring.rounds import in_rounds
from isosketch.analysis.measuring.rows import Floats, Indices, draw_rows
from isosketch.analysis.measuring.tally import rounded
from isosketch.analysis.measuring.tiles import Tile, block_ranges
from isosketch.models.certificate import Errors, Recall
from isosketch.work import blocks

_TIE = 1 + 1e-9
"""Distances within this factor of each other count as equal."""

Blocks = tuple[Prepared, Prepared]
"""A block of original rows, and the block of their sketches."""


class Ranking:
    """Each query's nearest rows by original and by projected distance, updated one tile at a time."""

    def __init__(self, queries: int, neighbors: int) -> None:
        # `_found` holds the smallest projected distances, and `_found_original` those rows' original ones.
        self._true, self._found, self._found_original, self._unused = np.full((4, queries, neighbors), np.inf)

    def add(self, original: Floats, projected: Floats, own: Indices) -> None:
        """Add distances of shape (queries, candidates). Each query's ``own`` column is skipped."""
        kernels.keep_nearest(original, original, own, self._true, self._unused, 1.0)
        kernels.keep_nearest(projected, original, own, self._found, self._found_original, _TIE)

    def recalls(self, directions: bool) -> Floats:
        """Each query's recall. A found row is correct if it is no farther than the last true neighbour.

        With ``directions``, multiples of the query are correct too, because only rounding separates them.
        A row whose distance is ``UNKNOWN`` is never correct, or all such rows would tie.
        """
        farthest = np.maximum(self._true[:, -1:] * _TIE, RESOLUTION**2 if directions else 0)
        correct = (self._found_original <= farthest) & (self._found_original != UNKNOWN)
        shares: Floats = correct.mean(axis=1)
        return shares


def summarise_recall(shares: Floats, neighbors: int) -> Recall:
    return Recall(
        neighbors=neighbors,
        queries=len(shares),
        recall=rounded(shares.mean()),
        standard_error=rounded(shares.std() / math.sqrt(len(shares))),
    )


def measure_recall(original: Space, projected: Space, neighbors: int, count: int, seed: str) -> Recall:
    """Use ``count`` rows as queries against all rows. They are drawn at random, unless all are used."""
    n_rows = original.rows.shape[0]
    neighbors = min(neighbors, n_rows - 1)
    queries = np.arange(n_rows, dtype=np.int64) if count == n_rows else draw_rows(seed, n_rows, count)
    ranges, shares = block_ranges(original, projected), []

    def tile(asking: Blocks, stored: Blocks, own: Indices) -> tuple[Floats, Floats, Indices]:
        return original.between(asking[0], stored[0]), projected.between(asking[1], stored[1]), own

    for block in blocks(count, 1, ranges[-1][1] - ranges[-1][0]):
        rows = queries[block]
        asking, ranking = (original.block(rows), projected.block(rows)), Ranking(len(rows), neighbors)
        jobs = (
            partial(
                tile, asking, (original.cached_block(*span), projected.cached_block(*span)), rows - span[0]
            )
            for span in ranges
        )
        for distances in in_rounds(jobs):
            ranking.add(*distances)
        shares.append(ranking.recalls(original.unit and original.resolution > 0))
    return summarise_recall(np.concatenate(shares), neighbors)


class ErrorSums:
    """Running statistics of errors."""

    def __init__(self) -> None:
        self.count, self.total, self.squares, self.largest = 0, 0.0, 0.0, 0.0

    def add(self, errors: Floats) -> None:
        errors = np.clip(errors, -1e140, 1e140)
        self.count += len(errors)
        self.total += float(errors.sum())
        self.squares += float(errors @ errors)
        self.largest = max(self.largest, float(np.abs(errors).max(initial=0)))

    def merge(self, other: "ErrorSums") -> None:
        self.count += other.count
        self.total += other.total
        self.squares += other.squares
        self.largest = max(self.largest, other.largest)

    def result(self) -> Errors | None:
        if not self.count:
            return None
        rms = math.sqrt(self.squares / self.count)
        return Errors(mean=rounded(self.total / self.count), rms=rounded(rms), max_abs=rounded(self.largest))


def measure_similarity(comparison: Comparison, tiles: Iterable[Tile]) -> dict[str, Errors | None]:
    """The error fields of ``Measured``. The tiles hold squared distances between unit rows (chords)."""
    cosines, others = ErrorSums(), ErrorSums()
    for of_cosines, of_others in in_rounds(partial(_similarity_errors, comparison, tile) for tile in tiles):
        cosines.merge(of_cosines)
        others.merge(of_others)
    other = "angle_error" if comparison.distance == "angle" else "inner_product_error"
    return {"cosine_error": cosines.result(), other: others.result()}


def _similarity_errors(comparison: Comparison, tile: Tile) -> tuple[ErrorSums, ErrorSums]:
    """One tile's errors in cosines, and its errors in angles or inner products."""
    cosines, others = ErrorSums(), ErrorSums()
    shapes = [tile.first.shape, tile.second.shape] * 2
    left, right, projected_left, projected_right = map(np.reshape, map(np.sqrt, tile.lengths), shapes)
    counted = (tile.first < tile.second) & (left > 0) & (right > 0)
    chords, projected_chords = tile.original[counted], tile.projected[counted]
    lengths = (projected_left * projected_right)[counted]
    cosine = 1 - chords / 2
    projected_cosine = np.where(lengths > 0, 1 - projected_chords / 2, 0)
    cosines.add(projected_cosine - cosine)
    if comparison.distance == "angle":
        others.add(_angle(projected_chords) - _angle(chords))
    else:
        if not comparison.original.unit:
            lengths /= (left * right)[counted]
        others.add(projected_cosine * lengths - cosine)
    return cosines, others


def _angle(squared_chords: Floats) -> Floats:
    return 2 * np.arcsin(np.minimum(np.sqrt(squared_chords) / 2, 1))
