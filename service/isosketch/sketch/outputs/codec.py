"""The base class of the output types."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, Dense
from isosketch.errors import InvalidBatch
from isosketch.models.operations import DistanceEstimates
from isosketch.models.spec_fields import OutputType
from isosketch.sketch.norms import unit_rows

if TYPE_CHECKING:
    from isosketch.sketch.families.family import Family
    from isosketch.sketch.spec import Spec

Apply = Callable[[Batch], Dense]
"""Multiplies rows by the projection's matrix, and raises if a result is not finite."""

Estimator = Callable[[NDArray[Any], float | None], DistanceEstimates]
"""Gives the distances from some queries to stored rows, with intervals that miss with the given chance.

With None for the chance, or where no law is known, there are no intervals.
"""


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
    needs_float_queries: ClassVar[bool] = False
    """A stored row is compared with an original vector, never with another stored row."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @classmethod
    def choose_projection(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """``fields`` with the family and dimensions that this output type prefers, where they are missing."""
        return fields

    @classmethod
    def defaults(cls, family: Family, output_dim: int) -> dict[str, Any]:
        """The default values of ``options``."""
        return {}

    @classmethod
    def check(cls, family: Family, fields: dict[str, Any]) -> None:
        """Raise ``InvalidSpec`` if this output type does not suit the other fields of a complete spec."""
        return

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

    @property
    def metric(self) -> str:
        """The distance that ``estimator`` estimates."""
        return self.spec.metric

    def work(self, rows: int) -> int:
        """Roughly the nanoseconds that encoding takes."""
        return 0 if self.lossless else 5 * rows * self.spec.output_dim

    def project(self, batch: Batch, apply: Apply) -> NDArray[Any]:
        """Stored rows (n, width) from vectors (n, input_dim)."""
        return self.encode(self.float_sketches(batch, apply))

    def float_sketches(self, batch: Batch, apply: Apply) -> Dense:
        """The sketches that output type ``float32`` would give."""
        if self.spec.metric != "cosine":
            return apply(batch)
        sketches = apply(unit_rows(batch))
        try:
            return np.asarray(unit_rows(sketches))
        except InvalidBatch as error:
            problem = 'it is projected to zero, which metric "cosine" cannot scale to unit length'
            raise InvalidBatch(problem, row=error.context["row"]) from None

    @abstractmethod
    def encode(self, sketches: Dense) -> NDArray[Any]:
        """Stored rows (n, width) from float32 sketches (n, output_dim)."""

    @abstractmethod
    def decode(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        """The values (n, output_dim) that stored rows stand for."""

    @abstractmethod
    def estimator(self, queries: Batch, apply: Apply) -> Estimator:
        """Prepare original vectors for comparison with stored rows."""

    def steps(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        """The spacing of the storable values around each value of ``rows``. Not for packed types."""
        spacing = np.ldexp(float(np.finfo(self.dtype).eps), np.frexp(rows)[1] - 1)
        return np.where(rows == 0, 0.0, spacing)

    def as_rows(self, sketches: Any) -> NDArray[Any]:
        """What a user holds as stored rows (n, width): an array, nested lists, or each row's bytes.

        An array is not copied, so a memory map stays on disk.
        """
        expected = f"expected {self.name} sketches, which are rows of {self.width} {self.dtype} values"
        if isinstance(sketches, bytes | bytearray | memoryview):
            sketches = [sketches]
        if isinstance(sketches, np.ndarray) and sketches.dtype != object:
            rows = sketches
        else:
            rows = self._from_items(sketches, expected)
        if rows.shape == (0,):
            return np.empty((0, self.width), self.dtype)
        if rows.ndim not in (1, 2) or rows.shape[-1] != self.width or rows.dtype != self.dtype:
            raise InvalidBatch(f"{expected}; found {rows.dtype} values of shape {rows.shape}")
        return np.atleast_2d(rows)

    def _from_items(self, sketches: Any, expected: str) -> NDArray[Any]:
        try:
            items = list(sketches)
            if items and all(isinstance(item, bytes | bytearray | memoryview) for item in items):
                items = [np.frombuffer(item, self.dtype.newbyteorder("<")) for item in items]
            given = np.asarray(items)
        except (TypeError, ValueError):
            raise InvalidBatch(f"{expected}; found something else, or rows of other lengths") from None
        if given.dtype.kind not in ("fiu" if self.dtype.kind == "f" else "iu"):
            return given
        with np.errstate(over="ignore"):
            rows = given.astype(self.dtype)
        return rows if self.dtype.kind == "f" or np.array_equal(rows, given) else given
