"""Exact products with a dense integer matrix. A small matrix is kept; a large one is drawn in blocks."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, Dense, Sparse
from isosketch.errors import LimitExceeded
from isosketch.sketch.kernels import exact
from isosketch.sketch.kernels.blas_product import BlasProduct
from isosketch.sketch.kernels.compile import AVX2, frozen
from isosketch.sketch.kernels.lengths import row_units
from isosketch.sketch.kernels.simd_product import SimdProduct
from isosketch.sketch.transform import MatrixCost, Once, Transform
from isosketch.work import BLOCK_ENTRIES, blocks, indices_of

if TYPE_CHECKING:
    from isosketch.sketch.spec import Spec

Product: type[SimdProduct] | type[BlasProduct] = SimdProduct if AVX2 else BlasProduct

KEPT_NBYTES = 2**27
# Rows are taken a few at a time, so that they are still in the CPU's cache for their second pass.
_CACHED_ROWS = 192 if AVX2 else 512

SUM_ENTRIES = 2**22
"""Columns are made again for each block of rows, so such a block is large: this many 64-bit sums."""


class IntegerTransform(Transform):
    """A subclass gives the integer entries and each output's scale."""

    limbs: ClassVar[int] = 1
    """1 for int16 entries; else the number of 12-bit digits that an entry needs."""
    nanoseconds_an_entry: ClassVar[float] = 10
    always_kept: ClassVar[bool] = False

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._width = self.limbs * spec.output_dim
        self._nbytes = Product.nbytes(spec.input_dim, self._width)
        self._keeps = self.always_kept or self._nbytes <= KEPT_NBYTES
        # What one column takes in a block, with the product's padding.
        self._column_entries = max(self._width, 64)
        self._product = Once(lambda: Product(self.all_weights()))
        self._affine = Once(lambda: (np.full(spec.output_dim, self.scales()), np.array(self.offset())))

    @abstractmethod
    def entries(self, columns: NDArray[np.int64]) -> NDArray[Any]:
        """Integers of shape (columns, output_dim)."""

    @abstractmethod
    def scales(self) -> float | NDArray[np.float64]: ...

    def all_weights(self) -> NDArray[np.int16]:
        weights = np.empty((self.spec.input_dim, self._width), dtype=np.int16)
        for block in blocks(len(weights), self._width, BLOCK_ENTRIES // 16):
            weights[block] = self._drawn(indices_of(block))
        return weights

    def _drawn(self, columns: NDArray[np.int64]) -> NDArray[np.int16]:
        return exact.split_limbs(self.entries(columns), self.limbs)

    def _weights(self, columns: NDArray[np.int64]) -> NDArray[np.int16]:
        product = self._product.get() if self.always_kept else self._product.value
        return self._drawn(columns) if product is None else product.take(columns)

    def drawing_work(self, columns: int) -> int:
        return int(columns * (20 + self.spec.output_dim * self.nanoseconds_an_entry))

    @property
    def cost(self) -> MatrixCost:
        small = 16 * self.spec.output_dim + 4096
        if not self._keeps:
            return MatrixCost(small, small, small)
        drawn = 2 * self.spec.input_dim * self._width + 4 * BLOCK_ENTRIES
        return MatrixCost(
            self._nbytes + small, self._nbytes + small + drawn, self.drawing_work(self.spec.input_dim)
        )

    def work(self, rows: int, nonzeros: int | None) -> int:
        input_dim, passes = self.spec.input_dim, 1 + rows * self._column_entries // SUM_ENTRIES
        if nonzeros is None:
            terms = (rows + 2) * input_dim * self._column_entries * Product.NANOSECONDS_A_TERM
            applying, columns = int(terms) + rows * input_dim, passes * input_dim
        else:
            applying, columns = nonzeros * (150 + self._width), min(nonzeros, passes * input_dim)
        return applying + 3 * rows * self._column_entries + (0 if self._keeps else self.drawing_work(columns))

    def prepare(self) -> None:
        self._affine.get()
        if self._keeps:
            self._product.get()

    def apply(self, batch: Batch) -> Dense:
        check_terms(batch)
        scales, offset = self._affine.get()
        out = np.empty((batch.shape[0], self.spec.output_dim), dtype=np.float32)
        entries = SUM_ENTRIES
        if self._keeps and isinstance(batch, np.ndarray):
            entries = min(entries, _CACHED_ROWS * self._column_entries)
        for some in blocks(len(out), self._column_entries, entries):
            sums = Product.new_sums(some.stop - some.start, self._width)
            if isinstance(batch, np.ndarray):
                units = self._sum_rows(frozen(batch[some]), sums)
            else:
                units = sum_entries(batch, some, sums, self._weights, self._column_entries, exact.add_columns)
            exact.finish(sums, self.limbs, scales, units, offset, out[some])
        return out

    def _sum_rows(self, rows: Dense, sums: NDArray[np.int64]) -> NDArray[np.float64]:
        units = row_units(rows)
        if self._keeps:
            self._product.get().add_to(sums, rows, units, 0)
        else:
            for block in blocks(self.spec.input_dim, self._column_entries):
                Product(self._drawn(indices_of(block))).add_to(sums, rows, units, block.start)
        return units

    def columns(self, indices: NDArray[np.int64]) -> NDArray[np.float64]:
        out = np.zeros((len(indices), self.spec.output_dim))
        for block in blocks(len(indices), self._column_entries):
            digits = self._weights(indices[block]).reshape(-1, self.limbs, self.spec.output_dim)
            for limb in range(self.limbs):
                out[block] += digits[:, limb] * 2.0 ** (exact.LIMB_BITS * limb)
        out *= self._affine.get()[0]
        return out


def check_terms(batch: Batch) -> None:
    """Refuse a row whose sums might not fit in 64 bits."""
    if min(batch.shape[1], batch.size) <= exact.MAX_TERMS:
        return
    for row in range(batch.shape[0]):
        values = (
            batch[row] if isinstance(batch, np.ndarray) else batch.data[slice(*batch.indptr[row : row + 2])]
        )
        if values.size > exact.MAX_TERMS and np.count_nonzero(values) > exact.MAX_TERMS:
            raise LimitExceeded(f"found more than {exact.MAX_TERMS} non-zero values", row=row)


def sum_entries(
    batch: Sparse,
    some: slice,
    sums: NDArray[np.int64],
    draw: Callable[[NDArray[np.int64]], NDArray[Any]],
    column_entries: int,
    add: Callable[..., None],
) -> NDArray[np.float64]:
    """Add the product of ``some`` rows to ``sums``, and return their units.

    ``draw(columns)`` makes ``column_entries`` entries for each column, and the kernel ``add`` applies them.
    """
    starts = batch.indptr[some.start : some.stop + 1].astype(np.int64)
    entries = slice(starts[0], starts[-1])
    whole, units = exact.round_entries(frozen(batch.data[entries]), starts - starts[0])
    order = np.argsort(batch.indices[entries])
    rows, whole = np.repeat(np.arange(len(units)), np.diff(starts))[order], whole[order]
    ordered = batch.indices[entries][order].astype(np.int64)
    is_first = np.diff(ordered, prepend=-1) > 0
    columns, places = ordered[is_first], np.cumsum(is_first) - 1
    for block in blocks(len(columns), column_entries):
        using = slice(*np.searchsorted(places, [block.start, block.stop]))
        add(rows[using], places[using] - block.start, whole[using], frozen(draw(columns[block])), sums)
    return units
