"""``achlioptas``: independent entries that are a sign with probability ``density``, else zero."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.families.family import Basis, Family
from isosketch.sketch.integer_transform import IntegerTransform
from isosketch.sketch.stream import Stream
from isosketch.sketch.transform import Transform

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec

# From this density up, no moment of an entry is above the normal's.
PROVED_DENSITY = 1 / 3


def _threshold(spec: Spec) -> int:
    assert spec.density is not None
    return math.ceil(spec.density * 2**31)


class _AchlioptasTransform(IntegerTransform):
    nanoseconds_an_entry = 7

    def entries(self, columns: NDArray[np.int64]) -> NDArray[np.int16]:
        words = Stream(self.spec, "density").words(columns, self.spec.output_dim, "<u4")
        signs: NDArray[np.int16] = 1 - 2 * (words & 1).astype(np.int16)
        signs *= words >> 1 < _threshold(self.spec)
        return signs

    def scales(self) -> float:
        return 1 / math.sqrt(self.spec.output_dim * _threshold(self.spec) / 2**31)


class Achlioptas(Family):
    name = "achlioptas"
    options = ("density",)
    by_column = True

    def complete(self, fields: dict[str, Any], parts: Parts | None) -> dict[str, Any]:
        fields = super().complete(fields, parts)
        if fields.setdefault("density", PROVED_DENSITY) == "auto":
            fields["density"] = 1 / math.sqrt(fields["input_dim"])
        return fields

    def basis(self, spec: Spec) -> Basis:
        return "chernoff" if _threshold(spec) >= PROVED_DENSITY * 2**31 else "none"

    def warnings(self, spec: Spec) -> list[str]:
        if self.basis(spec) != "none":
            return []
        vanishing = (1 - _threshold(spec) / 2**31) ** spec.output_dim
        return [
            f"density {spec.density:.4g} is below 1/3: nothing is proved, and sparse vectors can be sent to "
            f"zero (a one-hot vector with probability {vanishing:.2g}). Family sparse suits sparse input."
        ]

    def transform(self, spec: Spec, parts: Parts) -> Transform:
        return _AchlioptasTransform(spec)
