"""The output types that store one number for each dimension: ``float32``, ``float16`` and ``int8``."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, Dense
from isosketch.errors import InvalidBatch
from isosketch.models.operations import DistanceEstimates
from isosketch.sketch import normal
from isosketch.sketch.laws import Floats
from isosketch.sketch.outputs.codec import Apply, Codec, Estimator
from isosketch.work import blocks

if TYPE_CHECKING:
    from isosketch.sketch.families.family import Family


class _Numbers(Codec):
    def decode(self, rows: NDArray[Any]) -> Floats:
        return rows.astype(np.float64)

    def rounding_errors(self, values: Floats) -> Floats:
        """For each decoded row, a limit on its distance from the float32 sketch."""
        return np.zeros(len(values))

    @property
    def rounding_variance(self) -> float:
        """What rounding adds to a squared distance on average."""
        return 0.0

    def estimator(self, queries: Batch, apply: Apply) -> Estimator:
        sketches = self.float_sketches(queries, apply).astype(np.float64)
        return partial(self._medians if self.metric == "l1" else self._distances, sketches)

    def _finite(self, rows: NDArray[Any]) -> Floats:
        values = self.decode(rows)
        if not math.isfinite(values.sum()):
            row = int(np.isfinite(values).all(axis=1).argmin())
            raise InvalidBatch("found NaN or infinity, which no sketch holds", row=row)
        return values

    def _medians(self, queries: Floats, rows: NDArray[Any], miss: float | None) -> DistanceEstimates:
        values, estimate = self._finite(rows), np.empty((len(queries), len(rows)))
        for some in blocks(len(queries), max(values.size, 1)):
            estimate[some] = np.median(np.abs(queries[some, None] - values), axis=2)
        return DistanceEstimates(estimate, None, None)

    def _distances(self, queries: Floats, rows: NDArray[Any], miss: float | None) -> DistanceEstimates:
        values, law = self._finite(rows), self.spec.law
        query_squares, row_squares = np.vecdot(queries, queries)[:, None], np.vecdot(values, values)
        products = queries @ values.T
        squared = np.maximum(query_squares + row_squares - 2 * products, 0)
        if self.metric == "cosine":
            estimate = 1 - products * (1 + law.cosine_bias * (1 - products**2) if law else 1)
        else:
            estimate = squared - self.rounding_variance
        if miss is None or law is None:
            return DistanceEstimates(estimate, None, None)

        if self.metric == "cosine":
            least = law.cosine_ratio(miss)
            most, unit = 1 / least if least else math.inf, 0.5
        else:
            (least, most), unit = law.squared_ratio(miss), 1.0
        # Rounding a vector to 24 bits, and float32 arithmetic, move a sketch by this share of its length.
        arithmetic = 2.0**-24 * (16 + math.sqrt(self.spec.input_dim))
        errors = self.rounding_errors(values) + arithmetic * (np.sqrt(query_squares) + np.sqrt(row_squares))
        plain = np.sqrt(squared)
        # The matrix is rounded to the grid, which changes a length by less than one step of it.
        low = unit * np.square(np.maximum(plain - errors, 0) / (math.sqrt(most) + normal.GRID))
        high = unit * np.square((plain + errors) / max(math.sqrt(least) - normal.GRID, 1e-100))
        if self.metric == "cosine":
            high = np.minimum(high, 2)
        return DistanceEstimates(estimate, np.minimum(low, estimate), np.maximum(high, estimate))


class Float32(_Numbers):
    name = "float32"
    dtype = np.dtype(np.float32)
    lossless = True

    def encode(self, sketches: Dense) -> NDArray[Any]:
        return sketches


class Float16(_Numbers):
    name = "float16"
    dtype = np.dtype(np.float16)
    # The smallest magnitude that rounds to infinity.
    _OVERFLOW = 65520.0

    @property
    def largest(self) -> float:
        return float(np.finfo(np.float16).max)

    def encode(self, sketches: Dense) -> NDArray[Any]:
        _refuse(sketches, np.abs(sketches) >= self._OVERFLOW, "float16 stops at 65504; use float32")
        with np.errstate(under="ignore"):
            # Adding zero turns -0 into 0.
            return sketches.astype(np.float16) + np.float16(0)

    def rounding_errors(self, values: Floats) -> Floats:
        return np.asarray(2.0**-11 * np.sqrt(np.vecdot(values, values)) + 2.0**-25 * math.sqrt(self.width))


class Int8(_Numbers):
    name = "int8"
    dtype = np.dtype(np.int8)
    options = ("int8_range",)

    @classmethod
    def defaults(cls, family: Family, output_dim: int) -> dict[str, Any]:
        # A random sketch of a unit vector has values of deviation 1/√k. A stored matrix may give a 1.
        return {"int8_range": min(1.0, 4 / math.sqrt(output_dim)) if family.seeded else 1.0}

    def warnings(self) -> list[str]:
        if self.spec.metric == "cosine":
            return []
        return [
            f"int8 values cover ±{self.largest:.4g}, whatever the vectors' length. Unless they are of "
            'about unit length, set int8_range to suit them, or use metric "cosine".'
        ]

    @property
    def largest(self) -> float:
        assert self.spec.int8_range is not None
        return self.spec.int8_range

    def encode(self, sketches: Dense) -> NDArray[Any]:
        levels = sketches.astype(np.float64)
        levels *= 127 / self.largest
        if self.spec.metric != "cosine":
            # Clipping a rare tail is part of int8. Clipping this far means that the range is wrong.
            advice = f'int8_range is {self.largest:.4g}; use a larger one, or metric "cosine"'
            _refuse(sketches, np.abs(levels) > 254, advice)
        return np.clip(np.rint(levels, out=levels), -127, 127, out=levels).astype(np.int8)

    def decode(self, rows: NDArray[Any]) -> Floats:
        values = rows.astype(np.float64)
        values *= self.largest / 127
        return values

    def steps(self, rows: NDArray[Any]) -> Floats:
        return np.full(rows.shape, self.largest / 127)

    @property
    def rounding_variance(self) -> float:
        return self.width * (self.largest / 127) ** 2 / 12

    def rounding_errors(self, values: Floats) -> Floats:
        half_step, magnitudes = self.largest / 254, np.abs(values)
        clipped = np.count_nonzero(magnitudes > self.largest - half_step, axis=1)
        if self.spec.metric == "cosine":
            # The sketch had unit length, which limits what the clipped values can have lost.
            kept = np.square(np.maximum(magnitudes - half_step, 0)).sum(axis=1)
            lost = np.where(clipped, np.sqrt(self.largest**2 + np.maximum(1 - kept, 0)) - self.largest, 0)
        else:
            # A value of more than twice the range is refused.
            lost = np.sqrt(clipped) * self.largest
        return np.asarray(half_step * math.sqrt(self.width) + lost)


def _refuse(sketches: Dense, too_large: NDArray[np.bool_], advice: str) -> None:
    if too_large.any():
        row, column = divmod(int(too_large.argmax()), too_large.shape[1])
        raise InvalidBatch(f"its sketch holds {sketches[row, column]:.6g}, but {advice}", row=row)
