"""``orthogonal``: a uniformly random subspace, from one random reflection for each output."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch import normal
from isosketch.sketch.families.family import Basis, Family
from isosketch.sketch.integer_transform import IntegerTransform
from isosketch.sketch.kernels import reflections
from isosketch.sketch.laws import RotationLaw
from isosketch.sketch.stream import Stream
from isosketch.sketch.transform import MatrixCost, Transform
from isosketch.work import BLOCK_ENTRIES, blocks, indices_of, report_done

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec


class OrthogonalTransform(IntegerTransform):
    always_kept = True

    def entries(self, columns: NDArray[np.int64]) -> NDArray[np.int16]:
        return self._product.get().take(columns)

    def all_weights(self) -> NDArray[np.int16]:
        input_dim, output_dim = self.spec.input_dim, self.spec.output_dim
        stream, draws = Stream(self.spec), np.empty((output_dim, input_dim), dtype=np.int16)
        for block in blocks(input_dim, output_dim, BLOCK_ENTRIES // 16):
            draws[:, block] = normal.draw(stream, indices_of(block), output_dim).T
        report_done(self.drawing_work(input_dim))
        weights = np.empty((input_dim, output_dim), dtype=np.int16)
        reflections.orthonormalize(draws, math.sqrt(input_dim) / normal.GRID, weights)
        return weights

    def scales(self) -> float:
        return normal.GRID / math.sqrt(self.spec.output_dim)

    @property
    def cost(self) -> MatrixCost:
        cost, input_dim, output_dim = super().cost, self.spec.input_dim, self.spec.output_dim
        scratch = input_dim * (2 * output_dim + 8 * reflections.PANEL)
        updates = output_dim * (output_dim + reflections.PANEL) * (3 * input_dim - output_dim) // 6
        return MatrixCost(
            cost.nbytes, cost.build_nbytes + scratch, cost.build_work + updates // reflections.UPDATES_PER_NS
        )


class Orthogonal(Family):
    name = "orthogonal"
    law = RotationLaw
    max_input_dim = 2**20
    expands = False

    def basis(self, spec: Spec) -> Basis:
        return "beta"

    def transform(self, spec: Spec, parts: Parts) -> Transform:
        return OrthogonalTransform(spec)
