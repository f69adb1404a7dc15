"""What search users ask of a sketch: recall of neighbours, and errors of inner products and angles."""

import math
from collections.abc import Iterable

import numpy as np

from isosketch.analysis.measuring import kernels
from isosketch.analysis.measuring.distances import RESOLUTION, Comparison, Space
from isosketch.analysis.measuring.rows import Floats, Indices, draw_rows
from isosketch.analysis.measuring.tally import rounded
from isosketch.analysis.measuring.tiles import Tile, spans
from isosketch.models.certificate import Errors, Recall
from isosketch.work import checkpoint

_TIE = 1 + 1e-9


def query_count(n_rows: int, pair_budget: int) -> int:
    """How many rows to search for: all that ``pair_budget`` distances allow, and enough for a mean."""
    return min(n_rows, max(100, pair_budget // max(n_rows, 1)))


class Ranking:
    """Each query's nearest rows before and after, fed one tile of candidates at a time."""

    def __init__(self, queries: int, neighbors: int) -> None:
        self._true, self._found, self._found_really, self._unused = np.full((4, queries, neighbors), np.inf)

    def add(self, original: Floats, projected: Floats, own: Indices) -> None:
        """``own`` is each query's own column in these tiles; a query is not its own neighbour."""
        kernels.keep_nearest(original, original, own, self._true, self._unused, 1.0)
        kernels.keep_nearest(projected, original, own, self._found, self._found_really, _TIE)

    def recalls(self, directions: bool) -> Floats:
        """A row that was found counts if it is no farther than the last true neighbour, so ties are fair.

        Among ``directions``, a query's multiples tie too: only rounding keeps them apart.
        """
        farthest = np.maximum(self._true[:, -1:] * _TIE, RESOLUTION**2 if directions else 0)
        shares: Floats = (self._found_really <= farthest).mean(axis=1)
        return shares


def summarise_recall(shares: Floats, neighbors: int) -> Recall:
    return Recall(
        neighbors=neighbors,
        queries=len(shares),
        recall=rounded(shares.mean()),
        standard_error=rounded(shares.std() / math.sqrt(len(shares))),
    )


def measure_recall(original: Space, projected: Space, neighbors: int, count: int, seed: str) -> Recall:
    """Search all rows for ``count`` of them, drawn at random unless that is every row."""
    n_rows = original.rows.shape[0]
    neighbors = min(neighbors, n_rows - 1)
    queries = np.arange(n_rows, dtype=np.int64) if count == n_rows else draw_rows(seed, n_rows, count)
    runs = spans(original, projected)
    step = runs[-1][1] - runs[-1][0]
    shares = []
    for first in range(0, count, step):
        rows = queries[first : first + step]
        before, after = original.block(rows), projected.block(rows)
        ranking = Ranking(len(rows), neighbors)
        for start, stop in runs:
            checkpoint()
            ranking.add(
                original.between(before, original.span(start, stop)),
                projected.between(after, projected.span(start, stop)),
                rows - start,
            )
        shares.append(ranking.recalls(original.unit))
    return summarise_recall(np.concatenate(shares), neighbors)


class _ErrorSums:
    def __init__(self) -> None:
        self.count, self.total, self.squares, self.largest = 0, 0.0, 0.0, 0.0

    def add(self, errors: Floats) -> None:
        errors = np.clip(errors, -1e140, 1e140)
        self.count += len(errors)
        self.total += float(errors.sum())
        self.squares += float(errors @ errors)
        self.largest = max(self.largest, float(np.abs(errors).max(initial=0)))

    def result(self) -> Errors | None:
        if not self.count:
            return None
        rms = math.sqrt(self.squares / self.count)
        return Errors(mean=rounded(self.total / self.count), rms=rounded(rms), max_abs=rounded(self.largest))


def measure_similarity(comparison: Comparison, tiles: Iterable[Tile]) -> dict[str, Errors | None]:
    """The error fields of ``Measured``, from tiles of squared chords between the comparison's directions."""
    cosines, others = _ErrorSums(), _ErrorSums()
    for tile in tiles:
        before = tile.ends(*tile.lengths[:2])
        after = tile.ends(*tile.lengths[2:])
        counted = (tile.first < tile.second) & (before[0] > 0) & (before[1] > 0)
        chords, projected_chords = tile.original[counted], tile.projected[counted]
        lengths = (np.sqrt(after[0]) * np.sqrt(after[1]))[counted]
        cosine = 1 - chords / 2
        projected_cosine = np.where(lengths > 0, 1 - projected_chords / 2, 0)
        cosines.add(projected_cosine - cosine)
        if comparison.distance == "angle":
            others.add(_angle(projected_chords) - _angle(chords))
            continue
        if not comparison.original.unit:
            lengths /= (np.sqrt(before[0]) * np.sqrt(before[1]))[counted]
        others.add(projected_cosine * lengths - cosine)
    other = "angle_error" if comparison.distance == "angle" else "inner_product_error"
    return {"cosine_error": cosines.result(), other: others.result()}


def _angle(squared_chords: Floats) -> Floats:
    return 2 * np.arcsin(np.minimum(np.sqrt(squared_chords) / 2, 1))
