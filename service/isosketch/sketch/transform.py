"""The base class of the maps that families build: float32 rows in, float32 rows out."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, Dense

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from isosketch.sketch.spec import Spec

Value = TypeVar("Value")


@dataclass(frozen=True)
class MatrixCost:
    """The bytes that a matrix keeps, and the peak bytes and rough nanoseconds of building it."""

    nbytes: int
    build_nbytes: int
    build_work: int


class Once(Generic[Value]):
    """A value made on first use, one time, however many threads ask."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make: Callable[[], Value] | None = make
        self._lock = threading.Lock()
        self.value: Value | None = None

    def get(self) -> Value:
        if self._make is not None:
            with self._lock:
                if self._make is not None:
                    self.value = self._make()
                    # It refers to its owner. That cycle would keep a dropped matrix until a full collection.
                    self._make = None
        return cast(Value, self.value)


class Transform(ABC):
    """A linear or affine map. Its matrix is drawn by ``prepare`` or at the first use, not before."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @property
    @abstractmethod
    def cost(self) -> MatrixCost: ...

    @abstractmethod
    def work(self, rows: int, nonzeros: int | None) -> int:
        """Rough nanoseconds of ``apply``, once prepared. ``nonzeros`` is None for dense rows."""

    @abstractmethod
    def prepare(self) -> None: ...

    @abstractmethod
    def apply(self, batch: Batch) -> Dense:
        """Project rows. A row that is not finite, or that overflows, gives a sketch that is not finite."""

    @abstractmethod
    def columns(self, indices: NDArray[np.int64]) -> NDArray[np.float64]:
        """Columns of the matrix, scale included: shape (indices, output_dim)."""

    def sparse_columns(self, indices: NDArray[np.int64]) -> csr_array[np.float64] | None:
        """``columns`` as a sparse matrix, where the family draws it as one."""
        return None

    def offset(self) -> NDArray[np.float64]:
        return np.zeros(self.spec.output_dim)
