"""``rademacher``: independent signs, one random bit each."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.families.family import Basis, Family
from isosketch.sketch.integer_transform import IntegerTransform
from isosketch.sketch.stream import Stream
from isosketch.sketch.transform import Transform

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec


class _RademacherTransform(IntegerTransform):
    nanoseconds_an_entry = 3

    def entries(self, columns: NDArray[np.int64]) -> NDArray[np.int16]:
        output_dim = self.spec.output_dim
        octets = Stream(self.spec).words(columns, (output_dim + 7) // 8, "u1")
        return 1 - 2 * np.unpackbits(octets, axis=1, count=output_dim, bitorder="little").astype(np.int16)

    def scales(self) -> float:
        return 1 / math.sqrt(self.spec.output_dim)


class Rademacher(Family):
    name = "rademacher"
    by_column = True

    def basis(self, spec: Spec) -> Basis:
        return "chernoff"

    def transform(self, spec: Spec, parts: Parts) -> Transform:
        return _RademacherTransform(spec)
