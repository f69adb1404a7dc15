"""Distances from original vectors to stored sketches, and the search for the nearest."""

from collections.abc import Callable, Iterator
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from isosketch.batch import Batch, as_batch
from isosketch.errors import InvalidBatch, InvalidOption, quote
from isosketch.models.operations import DistanceEstimates
from isosketch.sketch.kernels.nearest import keep_least
from isosketch.sketch.laws import Floats
from isosketch.sketch.norms import check_finite, unit_rows
from isosketch.sketch.outputs.codec import Apply, Codec, Estimator
from isosketch.work import BLOCK_ENTRIES, blocks, checkpoint

Indices = NDArray[np.int64]

_QUERIES_AT_ONCE = 256
# The trellis scan is fastest on a multiple of this many rows.
_ROW_MULTIPLE = 12
# With originals, the lower limits of all rows are kept for as many queries as fit in this many entries.
_KEPT_LIMITS = 2**22


class Neighbors(NamedTuple):
    """The nearest rows of each query, nearest first."""

    indices: Indices
    """Row numbers, of shape (queries, k)."""
    distances: Floats
    """Shape (queries, k). They are exact if the originals were given, and estimates otherwise."""
    reads: int
    """The original rows that were read, for all queries together."""


def miss_chance(confidence: float) -> float:
    if isinstance(confidence, bool) or not isinstance(confidence, Real) or not 0 < confidence < 1:
        raise InvalidOption(f"confidence must be above 0 and below 1; found {quote(confidence)}")
    return 1 - float(confidence)


def check_count(k: int) -> int:
    if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
        raise InvalidOption(f"k must be a whole number of at least 1; found {quote(k)}")
    return int(k)


def _estimators(
    codec: Codec, apply: Apply, queries: Batch, at_once: int
) -> Iterator[tuple[slice, Estimator]]:
    for some in blocks(queries.shape[0], 1, at_once):
        try:
            yield some, codec.estimator(queries[some], apply)
        except InvalidBatch as error:
            raise error.shifted(some.start).at(file="queries") from None


def _scan(
    codec: Codec, estimator: Estimator, n_queries: int, rows: NDArray[Any], miss: float | None
) -> Iterator[tuple[slice, DistanceEstimates]]:
    """The distances to the rows, a block at a time."""
    # Most codecs decode a block to floats. A packed code that is scanned directly needs only its bytes.
    row_entries = codec.width // 8 if codec.needs_float_queries else codec.spec.output_dim
    step = BLOCK_ENTRIES // max(8 * n_queries, row_entries)
    for some in blocks(len(rows), 1, max(1, step - step % _ROW_MULTIPLE or step)):
        try:
            yield some, estimator(rows[some], miss)
        except InvalidBatch as error:
            raise error.shifted(some.start) from None


def all_distances(
    codec: Codec, apply: Apply, queries: Batch, rows: NDArray[Any], miss: float
) -> DistanceEstimates:
    has_intervals = codec.spec.law is not None
    tables = np.empty((3 if has_intervals else 1, queries.shape[0], len(rows)))
    for asked, estimator in _estimators(codec, apply, queries, _QUERIES_AT_ONCE):
        for some, found in _scan(codec, estimator, asked.stop - asked.start, rows, miss):
            for table, values in zip(tables, found, strict=False):
                table[asked, some] = values
    return DistanceEstimates(*tables) if has_intervals else DistanceEstimates(tables[0], None, None)


class Search:
    """The nearest ``k`` rows by their estimated distances. The rows can arrive in chunks."""

    def __init__(self, codec: Codec, apply: Apply, queries: Batch, k: int) -> None:
        self._codec, self._k = codec, check_count(k)
        self._estimators = list(_estimators(codec, apply, queries, _QUERIES_AT_ONCE))
        self._best = np.empty((queries.shape[0], 0))
        self._rows = np.empty((queries.shape[0], 0), np.int64)
        self.n_rows = 0

    def add(self, sketches: Any) -> None:
        """Search more rows. They are numbered on from those before."""
        rows = self._codec.as_rows(sketches)
        if missing := min(self._k, self.n_rows + len(rows)) - self._best.shape[1]:
            # Entries in falling order are a heap.
            numbers, best, _ = self.result()
            self._best = np.pad(best[:, ::-1], ((0, 0), (missing, 0)), constant_values=np.inf)
            self._rows = np.pad(numbers[:, ::-1], ((0, 0), (missing, 0)))
        for asked, estimator in self._estimators:
            for some, found in _scan(self._codec, estimator, asked.stop - asked.start, rows, None):
                keep_least(
                    np.ascontiguousarray(found.estimate),
                    self.n_rows + some.start,
                    self._best[asked],
                    self._rows[asked],
                )
        self.n_rows += len(rows)

    def result(self) -> Neighbors:
        order = np.lexsort((self._rows, self._best))
        return Neighbors(
            np.take_along_axis(self._rows, order, 1), np.take_along_axis(self._best, order, 1), 0
        )


class ExactSearch:
    """The true nearest ``k`` rows. The rows can arrive in chunks.

    Each of the k is lost only if its own lower limit fails. The limits of a chunk are held for ``at_once``
    queries at a time.
    """

    def __init__(
        self, codec: Codec, apply: Apply, queries: Batch, k: int, miss: float, at_once: int = _QUERIES_AT_ONCE
    ) -> None:
        if codec.spec.seed is None:
            raise InvalidOption(
                "originals needs a family with a seed; "
                f"the error of family {codec.spec.family} has no known law"
            )
        self._codec, self._queries, self._k = codec, queries, check_count(k)
        self._miss = min(2 * miss / self._k, 0.5)
        self._estimators = list(_estimators(codec, apply, queries, at_once))
        self._best = np.empty((queries.shape[0], 0))
        self._rows = np.empty((queries.shape[0], 0), np.int64)
        self.n_rows = self._reads = 0

    def add(self, sketches: Any, originals: Any) -> None:
        """Search more rows, given with their originals. They are numbered on from those before."""
        rows = self._codec.as_rows(sketches)
        read = _reader(originals, len(rows), self._codec.spec.input_dim)
        if not len(rows):
            return
        if missing := min(self._k, self.n_rows + len(rows)) - self._best.shape[1]:
            self._best = np.pad(self._best, ((0, 0), (0, missing)), constant_values=np.inf)
            self._rows = np.pad(self._rows, ((0, 0), (0, missing)))
        for asked, estimator in self._estimators:
            limits = np.zeros((asked.stop - asked.start, len(rows)))
            for some, found in _scan(self._codec, estimator, len(limits), rows, self._miss):
                if found.low is not None:
                    limits[:, some] = found.low
            for number in asked.start + np.flatnonzero(limits.min(axis=1) <= self._best[asked, -1]):
                checkpoint()
                measure = _true_distances(self._codec.metric, self._queries[number : number + 1], read)
                self._read_until_sure(
                    self._rows[number], self._best[number], limits[number - asked.start], measure
                )
        self.n_rows += len(rows)

    def _read_until_sure(
        self, nearest: Indices, distances: Floats, lows: Floats, measure: Callable[[Indices], Floats]
    ) -> None:
        """Read rows in order of their lower limits, until the next limit is above the k-th best distance."""

        def keep_nearer(taken: Indices) -> None:
            numbers = np.concatenate([nearest, self.n_rows + taken])
            found = np.concatenate([distances, measure(taken)])
            order = np.lexsort((numbers, found))[: len(nearest)]
            nearest[:], distances[:] = numbers[order], found[order]
            self._reads += taken.size

        # The empty places are filled first, so that only the few rows that remain are sorted.
        reads = int(np.isinf(distances).sum())
        first = np.sort(np.argpartition(lows, reads - 1)[:reads]) if reads else np.empty(0, np.int64)
        if reads:
            keep_nearer(first)
        waiting = np.setdiff1d(np.flatnonzero(lows <= distances[-1]), first, assume_unique=True)
        waiting = waiting[np.argsort(lows[waiting], kind="stable")]
        while True:
            # Reading a few rows at a time keeps the calls few, and wastes at most a fifth of the reads.
            step = min(max(2, reads // 4), 1024)
            taken, waiting = waiting[:step], waiting[step:]
            taken = np.sort(taken[lows[taken] <= distances[-1]])
            if not taken.size:
                return
            keep_nearer(taken)
            reads += taken.size

    def result(self) -> Neighbors:
        return Neighbors(self._rows.copy(), self._best.copy(), self._reads)


def search_exactly(
    codec: Codec, apply: Apply, queries: Batch, rows: NDArray[Any], k: int, originals: Any, miss: float
) -> Neighbors:
    n_rows = max(len(rows), 1)
    at_once = max(1, min(_QUERIES_AT_ONCE, _KEPT_LIMITS // n_rows))
    running = ExactSearch(codec, apply, queries, min(check_count(k), n_rows), miss, at_once)
    running.add(rows, originals)
    return running.result()


def _reader(originals: Any, n_rows: int, input_dim: int) -> Callable[[Indices], Batch]:
    """A function from rising row numbers to checked rows."""
    if not callable(originals):
        if (
            scipy.sparse.issparse(originals)
            or isinstance(originals, list | tuple)
            or hasattr(originals, "iloc")
        ):
            originals = as_batch(originals, input_dim)
        if (shape := tuple(getattr(originals, "shape", ()))) != (n_rows, input_dim):
            raise InvalidBatch(
                f"originals has shape {shape}; expected {(n_rows, input_dim)}, a row for each sketch"
            )

    def read(indices: Indices) -> Batch:
        batch = as_batch(originals(indices) if callable(originals) else originals[indices], input_dim)
        if batch.shape[0] != len(indices):
            raise InvalidBatch(f"originals gave {batch.shape[0]} rows for {len(indices)} indices")
        check_finite(batch)
        return batch

    return read


def _true_distances(
    metric: str, query: Batch, read: Callable[[Indices], Batch]
) -> Callable[[Indices], Floats]:
    def prepared(batch: Batch) -> Any:
        return (unit_rows(batch) if metric == "cosine" else batch).astype(np.float64)

    origin = prepared(query)

    def measure(indices: Indices) -> Floats:
        try:
            rows = prepared(read(indices))
        except InvalidBatch as error:
            row = error.context.get("row")
            raise error.at(
                file="originals", row=int(indices[row]) if isinstance(row, int) else None
            ) from None
        differences = rows - (origin if isinstance(origin, np.ndarray) else origin[[0] * len(indices)])
        totals = np.asarray((abs(differences) if metric == "l1" else differences * differences).sum(axis=1))
        return totals / 2 if metric == "cosine" else totals

    return measure
