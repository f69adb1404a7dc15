"""The output type ``bits``: the sign of each dimension."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, Dense
from isosketch.models.operations import DistanceEstimates
from isosketch.sketch.laws import Floats
from isosketch.sketch.norms import unit_rows
from isosketch.sketch.outputs.codec import Apply, Codec, Estimator


class Bits(Codec):
    name = "bits"
    dtype = np.dtype(np.uint8)
    packed = True
    signs_only = True

    @property
    def width(self) -> int:
        return (self.spec.output_dim + 7) // 8

    @property
    def metric(self) -> str:
        return "cosine"

    def encode(self, sketches: Dense) -> NDArray[Any]:
        return np.packbits(sketches > 0, axis=1)

    def decode(self, rows: NDArray[Any]) -> Floats:
        return np.unpackbits(rows, axis=-1, count=self.spec.output_dim) * 2.0 - 1.0

    def estimator(self, queries: Batch, apply: Apply) -> Estimator:
        law = self.spec.law
        if law is not None:
            sketches = apply(unit_rows(queries)).astype(np.float64) / law.mean_radius
        else:
            sketches = np.asarray(unit_rows(self.float_sketches(queries, apply)), dtype=np.float64)
        # The signs of a unit vector's sketch have this inner product with the sketch, on average.
        return partial(self._distances, sketches / math.sqrt(2 * self.spec.output_dim / math.pi))

    def _distances(self, queries: Floats, rows: NDArray[Any], miss: float | None) -> DistanceEstimates:
        estimate, law = 1 - queries @ self.decode(rows).T, self.spec.law
        if miss is None or law is None:
            return DistanceEstimates(estimate, None, None)
        error = law.sign_error(miss)
        low, high = np.maximum(estimate - error, 0), np.minimum(estimate + error, 2)
        return DistanceEstimates(estimate, np.minimum(low, estimate), np.maximum(high, estimate))
