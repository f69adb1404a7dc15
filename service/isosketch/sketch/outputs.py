"""Output types. Each is a codec, which turns float32 sketches into the rows that users store."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Dense
from isosketch.errors import InvalidBatch
from isosketch.models.spec_fields import OutputType
from isosketch.sketch.norms import unit_rows

if TYPE_CHECKING:
    from isosketch.sketch.families.family import Family
    from isosketch.sketch.spec import Spec


class Codec(ABC):
    """The output type of one spec. Get it as ``spec.codec``."""

    name: ClassVar[OutputType]
    dtype: ClassVar[np.dtype[Any]]
    options: ClassVar[tuple[str, ...]] = ()
    """The spec fields that only this output type has."""
    lossless: ClassVar[bool] = False
    """A stored row is the float32 sketch itself."""
    packed: ClassVar[bool] = False
    """A stored row is a string of bytes, not one number for each dimension."""
    signs_only: ClassVar[bool] = False
    """A stored row has one bit for each dimension, so it keeps angles and no lengths."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @classmethod
    def defaults(cls, family: Family, output_dim: int) -> dict[str, Any]:
        """The default values of ``options``."""
        return {}

    def warnings(self) -> list[str]:
        return []

    @property
    def width(self) -> int:
        """The length of a stored row, in values of ``dtype``."""
        return self.spec.output_dim

    @property
    def row_nbytes(self) -> int:
        return self.width * self.dtype.itemsize

    @property
    def largest(self) -> float:
        """The largest magnitude that is stored without clipping or an error."""
        return float(np.finfo(np.float32).max)

    def finish(self, sketches: Dense) -> NDArray[Any]:
        """Stored rows from finite projected rows: scale to unit length under ``cosine``, then encode."""
        return self.encode(_unit_sketches(sketches) if self.spec.metric == "cosine" else sketches)

    @abstractmethod
    def encode(self, sketches: Dense) -> NDArray[Any]:
        """Stored rows (n, width) from float32 sketches (n, output_dim)."""

    def decode(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        """The values (n, output_dim) that stored rows stand for."""
        return rows.astype(np.float64)

    def steps(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        """The spacing of the storable values around each value of ``rows``. Not for packed types."""
        spacing = np.ldexp(float(np.finfo(self.dtype).eps), np.frexp(rows)[1] - 1)
        return np.where(rows == 0, 0.0, spacing)


class Float32(Codec):
    name = "float32"
    dtype = np.dtype(np.float32)
    lossless = True

    def encode(self, sketches: Dense) -> NDArray[Any]:
        return sketches


class Float16(Codec):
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


class Int8(Codec):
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

    def decode(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        values = rows.astype(np.float64)
        values *= self.largest / 127
        return values

    def steps(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        return np.full(rows.shape, self.largest / 127)


class Bits(Codec):
    name = "bits"
    dtype = np.dtype(np.uint8)
    packed = True
    signs_only = True

    @property
    def width(self) -> int:
        return (self.spec.output_dim + 7) // 8

    def encode(self, sketches: Dense) -> NDArray[Any]:
        return np.packbits(sketches > 0, axis=1)

    def decode(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        return np.unpackbits(rows, axis=-1, count=self.spec.output_dim) * 2.0 - 1.0


CODECS: dict[str, type[Codec]] = {codec.name: codec for codec in (Float32, Float16, Int8, Bits)}


def _unit_sketches(sketches: Dense) -> Dense:
    try:
        return np.asarray(unit_rows(sketches))
    except InvalidBatch as error:
        problem = 'it is projected to zero, which metric "cosine" cannot scale to unit length'
        raise InvalidBatch(problem, row=error.context["row"]) from None


def _refuse(sketches: Dense, too_large: NDArray[np.bool_], advice: str) -> None:
    if too_large.any():
        row, column = divmod(int(too_large.argmax()), too_large.shape[1])
        raise InvalidBatch(f"its sketch holds {sketches[row, column]:.6g}, but {advice}", row=row)
