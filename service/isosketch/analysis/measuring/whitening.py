"""A whitening, and exact arithmetic for the rows that float64 cannot tell apart after it."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from isosketch.analysis.measuring.rows import Floats, Values

ORIGIN = b""
"""The fingerprint of every row that the weights map to zero."""

_WEIGHT_BITS = 25
_FLOAT32_UNIT = 2.0**-149


@dataclass
class Whitening:
    """The map ``x -> weights @ x + offset``, whose Euclidean distances are Mahalanobis distances."""

    weights: Floats
    offset: Floats

    def error(self, rows: Values, scale: Floats) -> Floats:
        """For each row times its scale, a bound on the length of the error of mapping it in float64."""
        magnitudes: Any = abs(rows)
        size = magnitudes @ self._column_lengths * scale + np.linalg.norm(self.offset)
        error: Floats = (max(self.weights.shape) + 8) * 2.0**-52 * size
        return error

    def fingerprint(self, row: Floats, unit_before: bool, unit_after: bool) -> bytes:
        """A hash that rows of float32 values share only if they are mapped to exactly the same point.

        The flags say whether a row is scaled to unit length before the map, and whether it is after it.
        """
        image = self._image(row)
        if not any(image):
            return ORIGIN
        # The point is image/√divisor. Signed squares keep that whole, and a divisor of 0 drops the length.
        divisor = sum(int(value) ** 2 for value in row / _FLOAT32_UNIT) if unit_before else 1
        if unit_after and not self.offset.any():
            divisor = 0
        terms = [divisor, *(value * abs(value) for value in image)]
        common = math.gcd(*terms)
        return hashlib.sha256(str([term // common for term in terms]).encode()).digest()

    def _image(self, row: Floats) -> list[int]:
        """``weights @ row`` as whole numbers. It takes a few bits of the row at a time, so sums are exact."""
        bits = 53 - _WEIGHT_BITS - len(row).bit_length()
        rest, image = row / _FLOAT32_UNIT, np.zeros(len(self.offset), dtype=object)
        while largest := np.abs(rest).max():
            shift = max(0, math.frexp(largest)[1] - bits)
            digits = np.trunc(rest / 2.0**shift)
            rest -= digits * 2.0**shift
            image += (self.weights @ digits / self._units).astype(np.int64).astype(object) << shift
        return list(image)

    @cached_property
    def _column_lengths(self) -> Floats:
        lengths: Floats = np.sqrt(np.einsum("ji,ji->i", self.weights, self.weights))
        return lengths

    @cached_property
    def _units(self) -> Floats:
        """For each row of a stored matrix, a power of two of which all its weights are whole multiples."""
        largest = np.maximum(self.weights.max(axis=1), -self.weights.min(axis=1))
        units: Floats = np.ldexp(1.0, np.frexp(largest)[1] - _WEIGHT_BITS)
        return units
