"""``sphere``: independent rows, uniform on a sphere. They are normal rows, each with its own scale."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch import normal
from isosketch.sketch.families.family import Basis, Family
from isosketch.sketch.integer_transform import IntegerTransform
from isosketch.sketch.stream import Stream
from isosketch.sketch.transform import MatrixCost, Once, Transform
from isosketch.work import BLOCK_ENTRIES, blocks, indices_of

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec


class _SphereTransform(IntegerTransform):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._squares = Once(self._sum_squares)

    def _draw(self, columns: NDArray[np.int64]) -> NDArray[np.int16]:
        return normal.draw(Stream(self.spec), columns, self.spec.output_dim)

    def _sum_squares(self) -> NDArray[np.int64]:
        squares = np.zeros(self.spec.output_dim, dtype=np.int64)
        for block in blocks(self.spec.input_dim, self.spec.output_dim, BLOCK_ENTRIES // 16):
            squares += np.square(self._draw(indices_of(block)), dtype=np.int32).sum(axis=0, dtype=np.int64)
        return squares

    def entries(self, columns: NDArray[np.int64]) -> NDArray[np.int16]:
        entries = self._draw(columns)
        # A row drawn as all zeros has no direction, and takes that of the first axis.
        entries[columns == 0] += self._squares.get() == 0
        return entries

    def scales(self) -> NDArray[np.float64]:
        squares = np.maximum(self._squares.get(), 1).astype(np.float64)
        return np.sqrt(self.spec.input_dim / (self.spec.output_dim * squares))

    @property
    def cost(self) -> MatrixCost:
        cost = super().cost
        return MatrixCost(
            cost.nbytes, cost.build_nbytes, cost.build_work + self.drawing_work(self.spec.input_dim)
        )


class Sphere(Family):
    name = "sphere"
    # A row's scale depends on all of its entries.
    max_input_dim = 2**24

    def basis(self, spec: Spec) -> Basis:
        return "convex-order" if spec.output_dim >= 2 else "none"

    def transform(self, spec: Spec, parts: Parts) -> Transform:
        return _SphereTransform(spec)
