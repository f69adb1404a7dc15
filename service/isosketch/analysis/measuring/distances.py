"""Distances among rows, a block at a time, right to 1e-8 however close the rows or far the origin.

Every distance here is squared, except in the ℓ1 spaces.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from isosketch.analysis.estimators import estimate_l1
from isosketch.analysis.measuring import kernels
from isosketch.analysis.measuring.rows import Floats, Indices, Rows, densify, is_mostly_zero, row_width
from isosketch.analysis.measuring.winograd import inner_products
from isosketch.models.certificate import Distance
from isosketch.sketch.kernels.compile import frozen
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

RESOLUTION = 2.0**-20
"""Rows closer than this share of the longer one's length have a ratio that float32 rounding decides."""

CACHE_BYTES = 48 << 20


@dataclass
class PreparedRows:
    """Some rows, ready for measuring. Row ``i`` stands for ``values[i] * scale[i]``."""

    values: Any
    scale: Floats
    length: Floats
    """Each row's distance from the origin before scaling."""
    floor: Floats
    """Distances from each row below this are unresolved."""
    factors: Any = None
    """What the space derives from the rows in order to multiply blocks."""
    source: Any = None
    """The rows that a linear map made these from."""


class Space(ABC):
    """Rows and a way of measuring between them. With ``unit``, rows stand for their directions."""

    def __init__(self, rows: Rows, unit: bool = False, squared: bool = True) -> None:
        self.rows = rows
        self.unit = unit
        self.squared = squared
        self.width = row_width(rows)
        self._kept: dict[tuple[int, int], PreparedRows] = {}

    @abstractmethod
    def block(self, index: slice | Indices) -> PreparedRows: ...

    @abstractmethod
    def paired(
        self, left: PreparedRows, left_rows: Indices, right: PreparedRows, right_rows: Indices
    ) -> Floats:
        """The distance of each given pair, from the rows' differences."""

    @abstractmethod
    def _gram(self, left: PreparedRows, right: PreparedRows) -> tuple[Floats, Floats, Floats, int]:
        """All inner products, each side's squared lengths, and a count of the roundings in those sums."""

    def span(self, start: int, stop: int) -> PreparedRows:
        """The block of consecutive rows. The first ones asked for are kept, as far as the cache goes."""
        block = self._kept.get((start, stop)) or self.block(slice(start, stop))
        if (len(self._kept) + 1) * (stop - start) * self._cached_row_bytes() <= CACHE_BYTES:
            self._kept[start, stop] = block
        return block

    def between(self, left: PreparedRows, right: PreparedRows) -> Floats:
        """The distance from each row of ``left`` to each row of ``right``."""
        if not self.squared:
            shape = len(left.scale), len(right.scale)
            left_rows, right_rows = np.indices(shape, dtype=np.int64).reshape(2, -1)
            return self.paired(left, left_rows, right, right_rows).reshape(shape)
        distances, left_norms, right_norms, roundings = self._gram(left, right)
        # ‖a‖² + ‖b‖² − 2a·b errs by at most (roundings + 8)·2⁻⁵²·(‖a‖² + ‖b‖²), in any order of summation.
        # Keep it only where that is under 2⁻²⁷ of the result.
        if kernels.gram_to_distances(distances, left_norms, right_norms, (roundings + 8) * 2.0**-25):
            doubtful = np.flatnonzero(distances < 0)
            left_rows, right_rows = np.divmod(doubtful, distances.shape[1])
            distances.reshape(-1)[doubtful] = self.paired(left, left_rows, right, right_rows)
        return distances

    def _cached_row_bytes(self) -> int:
        return 12 * self.width

    def _measured(self, values: Any, length: Floats) -> PreparedRows:
        share = RESOLUTION**2 if self.squared else RESOLUTION
        if not self.unit:
            return PreparedRows(values, np.ones_like(length), length, share * length)
        # A zero row has no direction, so none of its distances is resolved.
        scale = np.divide(1, np.sqrt(length), out=np.zeros_like(length), where=length > 0)
        return PreparedRows(values, scale, length, np.where(length > 0, share, np.inf))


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

    def block(self, index: slice | Indices) -> PreparedRows:
        return self._dense_block(self._decode(self.rows.take(index)))

    def paired(
        self, left: PreparedRows, left_rows: Indices, right: PreparedRows, right_rows: Indices
    ) -> Floats:
        return kernels.dense_distances(
            left.values, left.scale, left_rows, right.values, right.scale, right_rows, self.squared
        )

    def _dense_block(self, decoded: NDArray[Any]) -> PreparedRows:
        values = frozen(decoded)
        each = np.arange(len(values), dtype=np.int64)
        ones, zeros = np.ones(len(values)), np.zeros(len(values))
        length = kernels.dense_distances(values, ones, each, values, zeros, each, self.squared)
        return self._measured(values, length)

    @cached_property
    def _centre(self) -> Floats:
        """The median of a few rows: unlike the mean, no outlier drags it away from the rest."""
        n_rows = self.rows.shape[0]
        count = min(n_rows, 31, max(1, (1 << 20) // self.width))
        block = self.block(np.arange(count, dtype=np.int64) * n_rows // count)
        centre: Floats = np.sort(block.values * block.scale[:, None], axis=0)[count // 2].copy()
        return centre

    def _gram(self, left: PreparedRows, right: PreparedRows) -> tuple[Floats, Floats, Floats, int]:
        for block in (left, right):
            if block.factors is None:
                centred = np.empty(block.values.shape)
                kernels.centre_rows(block.values, block.scale, self._centre, centred)
                block.factors = centred, np.vecdot(centred, centred)
        gram = inner_products(left.factors[0], right.factors[0])
        return gram, left.factors[1], right.factors[1], 2 * left.values.shape[1]


class SparseSpace(Space):
    """Sparse rows, at a cost that follows their non-zeros. Centring would fill them in, so there is none."""

    def block(self, index: slice | Indices) -> PreparedRows:
        taken = self.rows.take(index)
        assert isinstance(taken, csr_array)
        starts, values = taken.indptr.astype(np.int64), taken.data.astype(np.float64)
        owners = _owners(starts)
        terms = values * values if self.squared else np.abs(values)
        length = np.bincount(owners, terms, minlength=len(starts) - 1).astype(np.float64)
        block = self._measured((starts, taken.indices.astype(np.int64), values), length)
        values *= block.scale[owners]
        return block

    def paired(
        self, left: PreparedRows, left_rows: Indices, right: PreparedRows, right_rows: Indices
    ) -> Floats:
        return kernels.sparse_distances(left.values, left_rows, right.values, right_rows, self.squared)

    def _cached_row_bytes(self) -> int:
        return 40 * self.width

    def _gram(self, left: PreparedRows, right: PreparedRows) -> tuple[Floats, Floats, Floats, int]:
        for block in (left, right):
            if block.factors is None:
                starts, columns, values = block.values
                order = np.argsort(columns)
                block.factors = columns[order], _owners(starts)[order], values[order]
        gram = np.zeros((len(left.scale), len(right.scale)))
        kernels.sparse_gram(left.factors, right.factors, gram)
        terms = max(int(np.diff(block.values[0]).max()) for block in (left, right))
        return gram, left.length * left.scale**2, right.length * right.scale**2, 2 * terms


def _owners(starts: Indices) -> Indices:
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int64), np.diff(starts))


class Whitening(NamedTuple):
    """The map ``x -> weights @ x + offset``, whose Euclidean distances are Mahalanobis distances."""

    weights: Floats
    offset: Floats


class Comparison(NamedTuple):
    """The same rows before and after, and the same again as directions, for cosines."""

    distance: Distance
    original: Space
    projected: Space
    original_directions: Space
    projected_directions: Space


def leading_whitener(projector: Projector) -> Projector | None:
    """The whitening that a projection starts with, if it does."""
    first = projector.stages[0] if projector.stages else projector
    return first if first.spec.method == "whiten" else None


def compare(projector: Projector, inputs: Rows, sketches: Rows) -> Comparison:
    """Pair a batch with the sketches that ``projector`` returned for it."""
    spec = projector.spec
    whitener = leading_whitener(projector)
    whitening = Whitening(whitener.matrix(), whitener.offset()) if whitener else None
    distance: Distance = "mahalanobis" if whitening else spec.metric
    return Comparison(
        "angle" if spec.codec.signs_only else distance,
        input_space(spec, inputs, whitening),
        sketch_space(spec, sketches),
        input_space(spec, inputs, whitening, directions=True),
        sketch_space(spec, sketches, directions=True),
    )


def input_space(
    spec: Spec, rows: Rows, whitening: Whitening | None = None, directions: bool = False
) -> Space:
    """The distances that ``spec`` sets out to keep. Signs keep only directions, whatever the metric."""
    unit = directions or spec.metric == "cosine" or spec.codec.signs_only
    if whitening:
        return _WhitenedSpace(rows, unit, whitening, _plain_space(rows, spec.metric == "cosine"))
    return _plain_space(rows, unit, squared=spec.metric != "l1")


def sketch_space(spec: Spec, rows: Rows, directions: bool = False) -> Space:
    """The distances that a user reads from the sketches really returned."""
    decode = densify if spec.codec.lossless else spec.codec.decode
    if spec.metric == "l1":
        return _MedianSpace(rows, squared=False, decode=decode, width=spec.output_dim)
    if spec.codec.signs_only:
        return _HammingSpace(rows, decode=decode, width=spec.output_dim)
    return DenseSpace(rows, directions, decode=decode, width=spec.output_dim)


def _plain_space(rows: Rows, unit: bool, squared: bool = True) -> Space:
    return (SparseSpace if is_mostly_zero(rows) else DenseSpace)(rows, unit, squared)


class _WhitenedSpace(DenseSpace):
    """Rows after a whitening in float64."""

    def __init__(self, rows: Rows, unit: bool, whitening: Whitening, source: Space) -> None:
        super().__init__(rows, unit, width=max(source.width, len(whitening.offset)))
        self._whitening = whitening
        self._source = source

    def block(self, index: slice | Indices) -> PreparedRows:
        source = self._source.block(index)
        linear = self.rows.take(index) @ self._whitening.weights.T * source.scale[:, None]
        block = self._dense_block(linear + self._whitening.offset)
        # The offset moves rows towards the origin only after they were rounded where they lay.
        block.floor = np.maximum(block.floor, RESOLUTION**2 * np.vecdot(linear, linear) * block.scale**2)
        block.source = source
        return block

    def paired(
        self, left: PreparedRows, left_rows: Indices, right: PreparedRows, right_rows: Indices
    ) -> Floats:
        distances = super().paired(left, left_rows, right, right_rows)
        # BLAS may round two copies of a row differently, so the rows themselves say which are identical.
        close = np.flatnonzero(distances <= left.floor[left_rows])
        apart = self._source.paired(left.source, left_rows[close], right.source, right_rows[close]) > 0
        distances[close] = np.where(apart, np.maximum(distances[close], np.finfo(float).tiny), 0)
        return distances

    def between(self, left: PreparedRows, right: PreparedRows) -> Floats:
        distances = super().between(left, right)
        left_rows, right_rows = np.nonzero(distances <= left.floor[:, None])
        distances[left_rows, right_rows] = self.paired(left, left_rows.copy(), right, right_rows.copy())
        return distances

    def _cached_row_bytes(self) -> int:
        return 24 * self.width


class _HammingSpace(DenseSpace):
    """Signs. Differing in h of k estimates an angle of πh/k, given here as its squared chord."""

    def paired(
        self, left: PreparedRows, left_rows: Indices, right: PreparedRows, right_rows: Indices
    ) -> Floats:
        return self._chords(super().paired(left, left_rows, right, right_rows))

    def between(self, left: PreparedRows, right: PreparedRows) -> Floats:
        return self._chords(2 * (self.width - left.values @ right.values.T))

    def _chords(self, squared: NDArray[Any]) -> Floats:
        table = (2 * np.sin(np.linspace(0, np.pi / 2, self.width + 1))) ** 2
        chords: Floats = table[squared.astype(np.int64) >> 2]
        return chords


class _MedianSpace(DenseSpace):
    """Cauchy sketches, read with the median estimator."""

    def paired(
        self, left: PreparedRows, left_rows: Indices, right: PreparedRows, right_rows: Indices
    ) -> Floats:
        distances = np.empty(len(left_rows))
        step = max(1, (1 << 15) // self.width)
        for start in range(0, len(distances), step):
            part = slice(start, start + step)
            distances[part] = estimate_l1(left.values[left_rows[part]], right.values[right_rows[part]])
        return distances
