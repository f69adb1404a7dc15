"""``gaussian``: independent normal entries."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch import normal
from isosketch.sketch.families.family import Basis, Family
from isosketch.sketch.integer_transform import IntegerTransform
from isosketch.sketch.laws import GaussianLaw
from isosketch.sketch.stream import Stream
from isosketch.sketch.transform import Transform

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec


class _GaussianTransform(IntegerTransform):
    def entries(self, columns: NDArray[np.int64]) -> NDArray[np.int16]:
        return normal.draw(Stream(self.spec), columns, self.spec.output_dim)

    def scales(self) -> float:
        return normal.GRID / math.sqrt(self.spec.output_dim)


class Gaussian(Family):
    name = "gaussian"
    law = GaussianLaw
    by_column = True

    def basis(self, spec: Spec) -> Basis:
        return "chi-square"

    def transform(self, spec: Spec, parts: Parts) -> Transform:
        return _GaussianTransform(spec)
