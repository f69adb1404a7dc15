"""``sparse``: the outputs are cut into ``nonzeros`` blocks, and each column has one sign in each block."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import NDArray

from isosketch.batch import Batch, Dense
from isosketch.errors import InvalidSpec
from isosketch.sketch.families.family import Basis, Family
from isosketch.sketch.integer_transform import SUM_ENTRIES, check_terms, sum_entries
from isosketch.sketch.kernels import exact, signed_sums
from isosketch.sketch.kernels.compile import frozen
from isosketch.sketch.kernels.lanes import LANES
from isosketch.sketch.kernels.lengths import row_units
from isosketch.sketch.stream import Stream
from isosketch.sketch.transform import MatrixCost, Once, Transform
from isosketch.work import blocks, indices_of

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec

DEFAULT_NONZEROS = 8
# Up to this many entries, the matrix is kept sorted by output for dense rows.
_KEPT_ENTRIES = 2**22
_KEPT_INPUT_DIM = 2**19


def variance_bound(output_dim: int, nonzeros: int) -> float:
    """A bound on the ratio's variance: (2/s²)·Σ 1/size over the s blocks, or 2/k if s divides k."""
    size, larger = divmod(output_dim, nonzeros)
    return 2 * (larger / (size + 1) + (nonzeros - larger) / size) / nonzeros**2


class _SparseTransform(Transform):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        assert spec.nonzeros is not None
        self._nonzeros = spec.nonzeros
        self._scale = 1 / math.sqrt(spec.nonzeros)
        self._keeps = spec.input_dim <= _KEPT_INPUT_DIM and spec.input_dim * spec.nonzeros <= _KEPT_ENTRIES
        self._by_output = Once(self._sort_by_output)

    def _targets(self, columns: NDArray[np.int64]) -> NDArray[np.int32]:
        """Twice the output, plus one where the sign is negative: shape (columns, nonzeros)."""
        words = Stream(self.spec, "output_dim", "nonzeros").words(columns, self._nonzeros, "<u8")
        edges = (np.arange(self._nonzeros + 1) * self.spec.output_dim // self._nonzeros).astype(np.uint64)
        outputs = edges[:-1] + (words >> 1) % np.diff(edges)
        targets: NDArray[np.int32] = (2 * outputs + (words & 1)).astype(np.int32)
        return targets

    def _sort_by_output(self) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
        targets = self._targets(np.arange(self.spec.input_dim)).reshape(-1)
        order = np.argsort(targets, kind="stable")
        bounds = np.searchsorted(targets[order], np.arange(2 * self.spec.output_dim + 1))
        return (order // self._nonzeros).astype(np.int32), bounds

    @property
    def cost(self) -> MatrixCost:
        entries = self.spec.input_dim * self._nonzeros if self._keeps else 0
        kept = 4 * entries + 16 * self.spec.output_dim + 4096
        return MatrixCost(kept, kept + 40 * entries, 150 * entries + 50 * self.spec.output_dim)

    def work(self, rows: int, nonzeros: int | None) -> int:
        input_dim, output_dim = self.spec.input_dim, self.spec.output_dim
        if nonzeros is None and self._keeps:
            return (rows + LANES) * (input_dim * (self._nonzeros + 4) // 8 + 2 * output_dim)
        entries = rows * input_dim if nonzeros is None else nonzeros
        return entries * (150 + 20 * self._nonzeros) + 3 * rows * output_dim

    def prepare(self) -> None:
        if self._keeps:
            self._by_output.get()

    def apply(self, batch: Batch) -> Dense:
        check_terms(batch)
        output_dim = self.spec.output_dim
        out = np.empty((batch.shape[0], output_dim), dtype=np.float32)
        if isinstance(batch, np.ndarray) and self._keeps:
            signed_sums.gather(frozen(batch), *self._by_output.get(), self._scale, out)
            return out
        scales, offset = np.full(output_dim, self._scale), self.offset()
        for some in blocks(len(out), output_dim, SUM_ENTRIES):
            sums = np.zeros((some.stop - some.start, output_dim), dtype=np.int64)
            if isinstance(batch, np.ndarray):
                units = self._sum_wide_rows(frozen(batch[some]), sums)
            else:
                units = sum_entries(batch, some, sums, self._targets, self._nonzeros, signed_sums.scatter)
            exact.finish(sums, 1, scales, units, offset, out[some])
        return out

    def _sum_wide_rows(self, rows: Dense, sums: NDArray[np.int64]) -> NDArray[np.float64]:
        units = row_units(rows)
        for block in blocks(self.spec.input_dim, max(len(rows), self._nonzeros)):
            whole = exact.round_rows(rows, units, block.start, block.stop).astype(np.int32)
            row_of, place_of = (np.ascontiguousarray(index) for index in np.nonzero(whole))
            targets = frozen(self._targets(indices_of(block)))
            signed_sums.scatter(row_of, place_of, whole[row_of, place_of], targets, sums)
        return units

    def sparse_columns(self, indices: NDArray[np.int64]) -> scipy.sparse.csr_array[np.float64]:
        targets = self._targets(indices).reshape(-1)
        values, starts = (1 - 2 * (targets & 1)) * self._scale, np.arange(len(indices) + 1) * self._nonzeros
        return scipy.sparse.csr_array(
            (values, targets >> 1, starts), shape=(len(indices), self.spec.output_dim)
        )

    def columns(self, indices: NDArray[np.int64]) -> NDArray[np.float64]:
        return self.sparse_columns(indices).toarray()


class SparseSigns(Family):
    name = "sparse"
    options = ("nonzeros",)
    nested = False
    by_column = True

    def complete(self, fields: dict[str, Any], parts: Parts | None) -> dict[str, Any]:
        fields = super().complete(fields, parts)
        output_dim = fields["output_dim"]
        if fields.setdefault("nonzeros", min(DEFAULT_NONZEROS, output_dim)) > output_dim:
            raise InvalidSpec(f"nonzeros must be at most output_dim {output_dim}; found {fields['nonzeros']}")
        return fields

    def basis(self, spec: Spec) -> Basis:
        return "chebyshev-sparse"

    def transform(self, spec: Spec, parts: Parts) -> Transform:
        return _SparseTransform(spec)
