"""Distances between rows, computed a block at a time.

The relative error is below 1e-8, even for rows that are close together and far from the origin. Every
distance in this module is squared, except under ℓ1.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from isosketch.analysis.estimators import estimate_l1
from isosketch.analysis.measuring import kernels
from isosketch.analysis.measuring.rows import (
    Floats,
    Indices,
    MappedRows,
    Rows,
    Values,
    densify,
    is_mostly_zero,
    row_width,
)
from isosketch.analysis.measuring.whitening import ORIGIN, Whitening
from isosketch.analysis.measuring.winograd import inner_products
from isosketch.models.certificate import Distance
from isosketch.models.operations import DistanceEstimates
from isosketch.sketch.kernels.compile import frozen
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import blocks, checkpoint, indices_of

RESOLUTION = 2.0**-20
"""Rows closer than this share of the longer one's length are unresolved: rounding decides their ratio."""

UNKNOWN = 1e-200
"""The distance of rows that differ after a whitening, but not in float64. It keeps their ratio finite."""

CACHE_BYTES = 48 << 20
INTERVAL_CONFIDENCE = 0.99


@dataclass
class Prepared:
    """A block of rows, ready to be measured. Row ``i`` stands for ``values[i] * scale[i]``."""

    values: Any
    scale: Floats
    length: Floats
    """Each row's distance from the origin, before scaling. It is squared like every other distance."""
    floor: Floats
    """For each row, the distance below which a pair with that row is unresolved."""
    factors: Any = None
    """The rows in the form that the space multiplies. It is computed on first use."""
    source: Any = None
    """For whitened rows, the same rows before the whitening. For codes, the original rows."""
    noise: Any = None
    """For whitened rows, the distance below which two rows may be copies of one row."""
    error: Any = None
    """For whitened rows, the distance below which two rows may have been mapped to one point."""
    numbers: Any = None
    """For whitened rows, their numbers in the batch."""


class Space(ABC):
    """Rows and a distance between them. With ``unit``, each row is first scaled to unit length."""

    _CACHED_VALUE_BYTES = 12

    def __init__(self, rows: Rows, unit: bool = False, squared: bool = True) -> None:
        self.rows, self.unit, self.squared = rows, unit, squared
        self.width, self.resolution = row_width(rows), RESOLUTION
        self._cache: dict[tuple[int, int], Prepared] = {}
        self._factoring = threading.Lock()

    @abstractmethod
    def block(self, index: slice | Indices) -> Prepared: ...

    @abstractmethod
    def paired(self, left: Prepared, left_rows: Indices, right: Prepared, right_rows: Indices) -> Floats:
        """The distance from each ``left_rows[i]`` to ``right_rows[i]``, computed from their difference."""

    @abstractmethod
    def _gram(self, left: Prepared, right: Prepared) -> tuple[Floats, Floats, Floats, int]:
        """Return all inner products, both sides' squared lengths, and the number of roundings in a sum."""

    def cached_block(self, start: int, stop: int) -> Prepared:
        """The block of rows from ``start`` to ``stop``. Blocks are cached until the cache is full."""
        block = self._cache.get((start, stop)) or self.block(slice(start, stop))
        if (len(self._cache) + 1) * (stop - start) * self.width * self._CACHED_VALUE_BYTES <= CACHE_BYTES:
            self._cache[start, stop] = block
        return block

    def between(self, left: Prepared, right: Prepared) -> Floats:
        """The distance from each row of ``left`` to each row of ``right``."""
        if not self.squared:
            shape = len(left.scale), len(right.scale)
            left_rows, right_rows = np.indices(shape, dtype=np.int64).reshape(2, -1)
            return self.paired(left, left_rows, right, right_rows).reshape(shape)
        distances, left_norms, right_norms, roundings = self._gram(left, right)
        # The error of ‖a‖² + ‖b‖² − 2a·b is at most (roundings + 8)·2⁻⁵²·(‖a‖² + ‖b‖²), in any order of
        # summation. Where that exceeds 2⁻²⁷ of the result, recompute the pair from its difference.
        if kernels.gram_to_distances(distances, left_norms, right_norms, (roundings + 8) * 2.0**-25):
            doubtful = np.flatnonzero(distances < 0)
            left_rows, right_rows = np.divmod(doubtful, distances.shape[1])
            distances.reshape(-1)[doubtful] = self.paired(left, left_rows, right, right_rows)
        return distances

    def _prepared(self, values: Any, length: Floats) -> Prepared:
        share = self.resolution**2 if self.squared else self.resolution
        if not self.unit:
            return Prepared(values, np.ones_like(length), length, share * length)
        # A zero row has no direction, so none of its distances is resolved.
        scale = np.divide(1, np.sqrt(length), out=np.zeros_like(length), where=length > 0)
        return Prepared(values, scale, length, np.where(length > 0, share, np.inf))


class DenseSpace(Space):
    """Dense rows, centred before they are multiplied. ``decode`` turns stored rows into floats."""

    def __init__(
        self,
        rows: Rows,
        unit: bool = False,
        squared: bool = True,
        decode: Callable[[Any], NDArray[Any]] = densify,
        width: int | None = None,
    ) -> None:
        super().__init__(rows, unit, squared)
        self.width = width or rows.shape[1]
        self._decode = decode

    def block(self, index: slice | Indices) -> Prepared:
        return self._dense_block(self._decode(self.rows.take(index)))

    def paired(self, left: Prepared, left_rows: Indices, right: Prepared, right_rows: Indices) -> Floats:
        return kernels.dense_distances(
            left.values, left.scale, left_rows, right.values, right.scale, right_rows, self.squared
        )

    def _dense_block(self, decoded: NDArray[Any]) -> Prepared:
        values = frozen(decoded)
        each = np.arange(len(values), dtype=np.int64)
        ones, zeros = np.ones(len(values)), np.zeros(len(values))
        length = kernels.dense_distances(values, ones, each, values, zeros, each, self.squared)
        return self._prepared(values, length)

    @cached_property
    def _centre(self) -> Floats:
        """The median of up to 31 rows. An outlier would pull a mean away from the other rows."""
        n_rows = self.rows.shape[0]
        count = min(n_rows, 31, max(1, (1 << 20) // self.width))
        block = self.block(np.arange(count, dtype=np.int64) * n_rows // count)
        centre: Floats = np.sort(block.values * block.scale[:, None], axis=0)[count // 2].copy()
        return centre

    def _gram(self, left: Prepared, right: Prepared) -> tuple[Floats, Floats, Floats, int]:
        for block in (left, right):
            with self._factoring:
                if block.factors is None:
                    centred = np.empty(block.values.shape)
                    kernels.centre_rows(block.values, block.scale, self._centre, centred)
                    block.factors = centred, np.vecdot(centred, centred)
        gram = inner_products(left.factors[0], right.factors[0])
        return gram, left.factors[1], right.factors[1], 2 * left.values.shape[1]


class SparseSpace(Space):
    """Sparse rows. The cost grows with their non-zeros. They are not centred, as that would fill them in."""

    _CACHED_VALUE_BYTES = 40

    def block(self, index: slice | Indices) -> Prepared:
        taken = self.rows.take(index)
        assert isinstance(taken, csr_array)
        starts, values = taken.indptr.astype(np.int64), taken.data.astype(np.float64)
        rows = _row_numbers(starts)
        terms = values * values if self.squared else np.abs(values)
        length = np.bincount(rows, terms, minlength=len(starts) - 1).astype(np.float64)
        block = self._prepared((starts, taken.indices.astype(np.int64), values), length)
        values *= block.scale[rows]
        return block

    def paired(self, left: Prepared, left_rows: Indices, right: Prepared, right_rows: Indices) -> Floats:
        return kernels.sparse_distances(left.values, left_rows, right.values, right_rows, self.squared)

    def _gram(self, left: Prepared, right: Prepared) -> tuple[Floats, Floats, Floats, int]:
        for block in (left, right):
            with self._factoring:
                if block.factors is None:
                    starts, columns, values = block.values
                    order = np.argsort(columns)
                    block.factors = columns[order], _row_numbers(starts)[order], values[order]
        gram = np.zeros((len(left.scale), len(right.scale)))
        kernels.sparse_gram(left.factors, right.factors, gram)
        terms = max(int(np.diff(block.values[0]).max()) for block in (left, right))
        return gram, left.length * left.scale**2, right.length * right.scale**2, 2 * terms


def _row_numbers(starts: Indices) -> Indices:
    """The row number of each non-zero."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int64), np.diff(starts))


class CodeSpace(Space):
    """Codes that need float queries. A distance is estimated from the left row to the right row's code."""

    _PAIRS_AT_ONCE = 64

    def __init__(self, projector: Projector, inputs: Rows, codes: Rows) -> None:
        super().__init__(inputs)
        self._projector, self._codes = projector, codes
        self.width = max(self.width, projector.spec.output_dim)
        self.has_intervals = projector.spec.law is not None
        self.scale = 2.0 if projector.spec.metric == "cosine" else 1.0
        """A squared distance between unit rows is twice the cosine distance that ``estimates`` gives."""

    def block(self, index: slice | Indices) -> Prepared:
        codes = self._codes.take(index)
        unused = np.zeros(codes.shape[0])
        return Prepared(codes, unused, unused, unused, source=self.rows.take(index))

    def estimates(self, left: Prepared, right: Prepared) -> DistanceEstimates:
        return self._projector.distances(left.source, right.values, INTERVAL_CONFIDENCE)

    def paired_estimates(
        self, left: Prepared, left_rows: Indices, right: Prepared, right_rows: Indices
    ) -> DistanceEstimates:
        """The estimate from each ``left_rows[i]`` to ``right_rows[i]``, from the diagonals of small grids."""
        tables = np.empty((3 if self.has_intervals else 1, len(left_rows)))
        for some in blocks(len(left_rows), 1, self._PAIRS_AT_ONCE):
            queries, codes = left.source[left_rows[some]], right.values[right_rows[some]]
            found = self._projector.distances(queries, codes, INTERVAL_CONFIDENCE)
            tables[:, some] = [grid.diagonal() for grid in found if grid is not None]
        return DistanceEstimates(*tables) if self.has_intervals else DistanceEstimates(tables[0], None, None)

    def between(self, left: Prepared, right: Prepared) -> Floats:
        return self.scale * self.estimates(left, right).estimate

    def paired(self, left: Prepared, left_rows: Indices, right: Prepared, right_rows: Indices) -> Floats:
        return np.maximum(self.scale * self.paired_estimates(left, left_rows, right, right_rows).estimate, 0)

    def _gram(self, left: Prepared, right: Prepared) -> tuple[Floats, Floats, Floats, int]:
        raise NotImplementedError("codes are never multiplied with each other")


class Comparison(NamedTuple):
    """The original and the projected rows. The ``directions`` are the same rows at unit length."""

    distance: Distance
    original: Space
    projected: Space
    original_directions: Space
    projected_directions: Space
    fully_resolved: Space
    """``original`` with no floors, so that only a pair with a row that has no direction is unresolved."""


def leading_whitener(projector: Projector) -> Projector | None:
    """The projection's first stage if that is a whitening, and otherwise None."""
    first = projector.stages[0] if projector.stages else projector
    return first if first.spec.method == "whiten" else None


def compare(projector: Projector, inputs: Rows, sketches: Rows, as_1_0_0: bool = False) -> Comparison:
    """Pair a batch with the sketches that ``projector`` returned for it.

    With ``as_1_0_0``, the floors do not allow for the error of a whitening, as in that release.
    """
    spec = projector.spec
    whitener = leading_whitener(projector)
    whitening = Whitening(whitener.matrix(), whitener.offset()) if whitener else None
    distance: Distance = "mahalanobis" if whitening else spec.metric
    asymmetric = spec.codec.needs_float_queries
    return Comparison(
        "angle" if spec.codec.signs_only else distance,
        input_space(spec, inputs, whitening, as_1_0_0=as_1_0_0),
        CodeSpace(projector, inputs, sketches) if asymmetric else sketch_space(spec, sketches),
        input_space(spec, inputs, whitening, directions=True, as_1_0_0=as_1_0_0),
        sketch_space(spec, sketches, directions=True),
        _fully_resolved(spec, inputs, whitening),
    )


def input_space(
    spec: Spec,
    rows: Rows,
    whitening: Whitening | None = None,
    directions: bool = False,
    as_1_0_0: bool = False,
) -> Space:
    """The original distances that ``spec`` should keep. Signs keep only directions, under any metric."""
    unit = directions or spec.metric == "cosine" or spec.codec.signs_only
    if whitening:
        return _WhitenedSpace(rows, unit, whitening, spec.metric == "cosine", as_1_0_0)
    return _plain_space(rows, unit, squared=spec.metric != "l1")


def _fully_resolved(spec: Spec, rows: Rows, whitening: Whitening | None) -> Space:
    """The original distances with no floors. Only rows that are truly at distance 0 are duplicates."""
    if not whitening and (spec.metric == "cosine" or spec.codec.signs_only):
        rows = MappedRows(rows, _divide_by_largest)
    space = input_space(spec, rows, whitening)
    space.resolution = 0
    return space


def _divide_by_largest(given: Values) -> Values:
    """Divide each row by its largest magnitude. Unlike its length, that is exact, so multiples coincide."""
    rows: Values = given.astype(np.float64)
    if isinstance(rows, np.ndarray):
        values, largest = rows, np.abs(rows).max(axis=1, keepdims=True)
    else:
        values, largest = rows.data, np.repeat(abs(rows).max(axis=1).toarray(), np.diff(rows.indptr))
    np.divide(values, largest, out=values, where=largest > 0)
    return rows


def sketch_space(spec: Spec, rows: Rows, directions: bool = False) -> Space:
    """The distances that a user computes from the stored sketches."""
    decode = densify if spec.codec.lossless else spec.codec.decode
    if spec.metric == "l1":
        return _MedianSpace(rows, squared=False, decode=decode, width=spec.output_dim)
    if spec.codec.signs_only:
        return _HammingSpace(rows, decode=decode, width=spec.output_dim)
    return DenseSpace(rows, directions, decode=decode, width=spec.output_dim)


def _plain_space(rows: Rows, unit: bool, squared: bool = True) -> Space:
    return (SparseSpace if is_mostly_zero(rows) else DenseSpace)(rows, unit, squared)


class _WhitenedSpace(DenseSpace):
    """Rows that are whitened in float64 before they are measured.

    Without floors, exact arithmetic decides whether distinct rows are mapped to one point.
    """

    _CACHED_VALUE_BYTES = 24

    def __init__(self, rows: Rows, unit: bool, whitening: Whitening, cosine: bool, as_1_0_0: bool) -> None:
        self._whitening, self._source, self._as_1_0_0 = whitening, _plain_space(rows, cosine), as_1_0_0
        super().__init__(rows, unit, width=max(self._source.width, len(whitening.offset)))

        @lru_cache(maxsize=1 << 16)
        def fingerprint(number: int) -> bytes:
            checkpoint()
            row = densify(rows.take(slice(number, number + 1)))[0]
            return whitening.fingerprint(row.astype(np.float64), cosine, unit)

        self._fingerprint = fingerprint

    def block(self, index: slice | Indices) -> Prepared:
        source, rows = self._source.block(index), self.rows.take(index)
        numbers = indices_of(index) if isinstance(index, slice) else index
        linear = rows @ self._whitening.weights.T * source.scale[:, None]
        # Both rows of a pair have an error, so the larger one counts twice.
        error = 0.0 if self._as_1_0_0 else (2 * self._whitening.error(rows, source.scale)) ** 2
        if self.unit and not self.resolution:
            # The error of a row that is mapped to zero must not give it a direction.
            short = np.flatnonzero(np.vecdot(linear, linear) <= error)
            linear[short[self._fingerprints(numbers, short) == ORIGIN]] = 0
        block = self._dense_block(linear + self._whitening.offset)
        block.source, block.numbers, block.error = source, numbers, error * block.scale**2
        # Rows are rounded before the offset is added, so their length without it also sets the floor.
        size = np.maximum(block.length, np.vecdot(linear, linear)) * block.scale**2
        block.noise = np.maximum(block.floor, np.maximum(RESOLUTION**2 * size, block.error))
        if self.resolution:
            block.floor = block.noise
        return block

    def paired(self, left: Prepared, left_rows: Indices, right: Prepared, right_rows: Indices) -> Floats:
        distances = super().paired(left, left_rows, right, right_rows)
        # BLAS may round two copies of a row differently, so the source rows decide which are identical.
        close = np.flatnonzero(distances <= np.maximum(left.noise[left_rows], right.noise[right_rows]))
        one, other, found = left_rows[close], right_rows[close], distances[close]
        apart = self._source.paired(left.source, one, right.source, other) > 0
        if not self.resolution:
            doubtful = apart & (found <= np.maximum(left.error[one], right.error[other]))
            theirs = self._fingerprints(right.numbers, other[doubtful])
            apart[doubtful] = self._fingerprints(left.numbers, one[doubtful]) != theirs
        least = np.finfo(float).tiny if self.resolution else UNKNOWN
        distances[close] = np.where(apart, np.maximum(found, least), 0)
        return distances

    def between(self, left: Prepared, right: Prepared) -> Floats:
        distances = super().between(left, right)
        left_rows, right_rows = np.nonzero((distances <= left.noise[:, None]) | (distances <= right.noise))
        distances[left_rows, right_rows] = self.paired(left, left_rows.copy(), right, right_rows.copy())
        return distances

    def _fingerprints(self, numbers: Indices, rows: Indices) -> NDArray[np.bytes_]:
        """The fingerprints of some ``rows`` of a block, whose rows have these ``numbers`` in the batch."""
        found = np.zeros(len(numbers), dtype="S16")
        for row in np.flatnonzero(np.bincount(rows)):
            found[row] = self._fingerprint(int(numbers[row]))
        return found[rows]


class _HammingSpace(DenseSpace):
    """Signs. If h of k signs differ, the estimated angle is πh/k. The distance is its squared chord."""

    def paired(self, left: Prepared, left_rows: Indices, right: Prepared, right_rows: Indices) -> Floats:
        return self._chords(super().paired(left, left_rows, right, right_rows))

    def between(self, left: Prepared, right: Prepared) -> Floats:
        return self._chords(2 * (self.width - left.values @ right.values.T))

    def _chords(self, squared: NDArray[Any]) -> Floats:
        """Turn squared distances between rows of ±1, which are 4h, into squared chords."""
        table = (2 * np.sin(np.linspace(0, np.pi / 2, self.width + 1))) ** 2
        chords: Floats = table[squared.astype(np.int64) >> 2]
        return chords


class _MedianSpace(DenseSpace):
    """Cauchy sketches. The ℓ1 distance is estimated by the median of the absolute differences."""

    def paired(self, left: Prepared, left_rows: Indices, right: Prepared, right_rows: Indices) -> Floats:
        distances = np.empty(len(left_rows))
        for pairs in blocks(len(distances), self.width, entries=1 << 15):
            distances[pairs] = estimate_l1(left.values[left_rows[pairs]], right.values[right_rows[pairs]])
        return distances
