"""``cauchy``: independent standard Cauchy entries, whose sketches estimate l1 distances by a median."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch import normal
from isosketch.sketch.families.family import Basis, Family
from isosketch.sketch.integer_transform import IntegerTransform
from isosketch.sketch.kernels.compile import frozen, kernel
from isosketch.sketch.stream import Stream
from isosketch.sketch.transform import Transform

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec

# A sum of Cauchy values depends on its largest terms, so the cap, 2**34, is above the likely
# largest of 2**32 draws.
_LARGEST = 2.0**46


@kernel
def _from_words(words: NDArray[np.uint64], out: NDArray[np.int64]) -> None:
    for i in range(words.size):
        angle = (float(np.int64(words[i] >> np.uint64(12))) + 0.5) * 2.0**-52 * (math.pi / 2)
        # Lambert's continued fraction for angle · cot(angle): no library function decides a byte.
        square, fraction = angle * angle, 21.0
        for odd in range(19, 0, -2):
            fraction = odd - square / fraction
        magnitude = np.int64(min(np.rint(fraction / angle * 4096.0), _LARGEST))
        out[i] = magnitude * (1 - 2 * np.int64(words[i] & np.uint64(1)))


def from_words(words: NDArray[np.uint64]) -> NDArray[np.int64]:
    """One value for each word, in units of the grid."""
    out = np.empty(words.shape, dtype=np.int64)
    _from_words(frozen(words.reshape(-1)), out.reshape(-1))
    return out


class _CauchyTransform(IntegerTransform):
    limbs = 4
    nanoseconds_an_entry = 40

    def entries(self, columns: NDArray[np.int64]) -> NDArray[np.int64]:
        return from_words(Stream(self.spec).words(columns, self.spec.output_dim, "<u8"))

    def scales(self) -> float:
        return normal.GRID


class Cauchy(Family):
    name = "cauchy"
    metrics = ("l1",)
    by_column = True

    def basis(self, spec: Spec) -> Basis:
        return "cauchy-median"

    def transform(self, spec: Spec, parts: Parts) -> Transform:
        return _CauchyTransform(spec)
