"""Distances from original vectors to stored sketches, and the search for the nearest."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, as_batch, is_sparse
from isosketch.errors import InvalidBatch, InvalidOption, quote
from isosketch.models.operations import DistanceEstimates
from isosketch.sketch.kernels.nearest import keep_least
from isosketch.sketch.laws import Floats
from isosketch.sketch.norms import check_finite, unit_rows
from isosketch.sketch.outputs.codec import Apply, Codec
from isosketch.threads import in_parallel, shares
from isosketch.work import BLOCK_ENTRIES, blocks, checkpoint

Indices = NDArray[np.int64]

_QUERIES_AT_ONCE = 256
# The trellis scan is fastest on a multiple of this many rows.
_ROW_MULTIPLE = 12
# Each share of the rows fills a heap of its own for each query.
_NANOSECONDS_A_HEAP = 10_000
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


class _Queries:
    """Some of the queries, prepared for the codec."""

    def __init__(self, codec: Codec, apply: Apply, queries: Batch, numbers: slice) -> None:
        self.numbers, self.count, self._codec = numbers, numbers.stop - numbers.start, codec
        try:
            self._estimator = codec.estimator(queries[numbers], apply)
        except InvalidBatch as error:
            raise error.shifted(numbers.start).at(file="queries") from None

    def shares(self, n_rows: int) -> list[slice]:
        nanoseconds = self._codec.spec.output_dim * (0.2 + 0.02 * self.count)
        return shares(n_rows, n_rows * nanoseconds, _NANOSECONDS_A_HEAP * self.count, _ROW_MULTIPLE)

    def scan(
        self, rows: NDArray[Any], share: slice, miss: float | None
    ) -> Iterator[tuple[slice, DistanceEstimates]]:
        """The distances to a share of the rows, a block at a time."""
        # Most codecs decode a block to floats. A code that is scanned directly needs only its bytes.
        codec = self._codec
        row_entries = codec.width // 8 if codec.needs_float_queries else codec.spec.output_dim
        step = BLOCK_ENTRIES // max(8 * self.count, row_entries)
        for block in blocks(share.stop - share.start, 1, step - step % _ROW_MULTIPLE or step):
            some = slice(share.start + block.start, share.start + block.stop)
            try:
                yield some, self._estimator(rows[some], miss)
            except InvalidBatch as error:
                raise error.shifted(some.start) from None

    def fill(self, tables: Sequence[Floats | None], rows: NDArray[Any], miss: float) -> None:
        """Write the estimates, lower limits and upper limits into the three tables, but for a None."""

        def fill_share(share: slice) -> None:
            for some, found in self.scan(rows, share, miss):
                for table, values in zip(tables, found, strict=True):
                    if table is not None and values is not None:
                        table[:, some] = values

        in_parallel(fill_share, self.shares(len(rows)))

    def nearest(self, rows: NDArray[Any], k: int) -> list[tuple[Indices, Floats]]:
        """The k nearest rows of each share, in no order."""

        def search_share(share: slice) -> tuple[Indices, Floats]:
            shape = self.count, min(k, share.stop - share.start)
            indices, distances = np.zeros(shape, np.int64), np.full(shape, np.inf)
            for some, found in self.scan(rows, share, None):
                keep_least(np.ascontiguousarray(found.estimate), some.start, distances, indices)
            return indices, distances

        return in_parallel(search_share, self.shares(len(rows)))


def _in_groups(
    codec: Codec, apply: Apply, queries: Batch, size: int = _QUERIES_AT_ONCE
) -> Iterator[_Queries]:
    return (_Queries(codec, apply, queries, numbers) for numbers in blocks(queries.shape[0], 1, size))


def all_distances(
    codec: Codec, apply: Apply, queries: Batch, rows: NDArray[Any], miss: float
) -> DistanceEstimates:
    shape = queries.shape[0], len(rows)
    low, high = (np.empty(shape), np.empty(shape)) if codec.spec.law else (None, None)
    found = DistanceEstimates(np.empty(shape), low, high)
    for group in _in_groups(codec, apply, queries):
        group.fill([None if table is None else table[group.numbers] for table in found], rows, miss)
    return found


class Search:
    """The nearest ``k`` rows by their estimated distances. The rows can arrive in chunks."""

    def __init__(self, codec: Codec, apply: Apply, queries: Batch, k: int) -> None:
        self._codec, self._k = codec, check_count(k)
        self._groups = list(_in_groups(codec, apply, queries))
        self._indices = np.empty((queries.shape[0], 0), np.int64)
        self._distances = np.empty((queries.shape[0], 0))
        self.n_rows = 0

    def add(self, sketches: Any) -> None:
        """Search more rows. They are numbered on from those before."""
        rows = self._codec.as_rows(sketches)
        shape = len(self._indices), min(self._k, self.n_rows + len(rows))
        best_indices, best_distances = np.empty(shape, np.int64), np.empty(shape)
        for group in self._groups:
            found, asked = group.nearest(rows, self._k), group.numbers
            indices = np.hstack([self._indices[asked], *(self.n_rows + numbers for numbers, _ in found)])
            distances = np.hstack([self._distances[asked], *(values for _, values in found)])
            order = np.lexsort((indices, distances))[:, : shape[1]]
            best_indices[asked] = np.take_along_axis(indices, order, axis=1)
            best_distances[asked] = np.take_along_axis(distances, order, axis=1)
        self._indices, self._distances = best_indices, best_distances
        self.n_rows += len(rows)

    def result(self) -> Neighbors:
        return Neighbors(self._indices, self._distances, 0)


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
        self._groups = list(_in_groups(codec, apply, queries, at_once))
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
        for group in self._groups:
            asked, limits = group.numbers, np.zeros((group.count, len(rows)))
            group.fill([None, limits, None], rows, self._miss)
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
        if is_sparse(originals) or isinstance(originals, list | tuple) or hasattr(originals, "iloc"):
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
