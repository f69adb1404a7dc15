"""What every family builds from a spec: a map from float32 rows to float32 rows, and its cost."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, Dense

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from isosketch.sketch.spec import Spec

Value = TypeVar("Value")


@dataclass(frozen=True)
class MatrixCost:
    """Estimates for admission and caching. Work is in nanoseconds of one core, roughly."""

    nbytes: int
    build_nbytes: int
    build_work: int


class Once(Generic[Value]):
    """A value made on first use, one time, however many threads ask."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make = make
        self._lock = threading.Lock()
        self.value: Value | None = None

    def get(self) -> Value:
        if self.value is None:
            with self._lock:
                if self.value is None:
                    self.value = self._make()
        return self.value


class Transform(ABC):
    """Cheap to make: nothing is drawn before ``prepare`` or the first use."""

    stages: tuple[Transform, ...] = ()

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @property
    @abstractmethod
    def cost(self) -> MatrixCost: ...

    @abstractmethod
    def work(self, rows: int, nonzeros: int | None) -> int:
        """The work of applying it once prepared. ``nonzeros`` is None for dense rows."""

    @abstractmethod
    def prepare(self) -> None: ...

    @abstractmethod
    def apply(self, batch: Batch) -> Dense:
        """A row that is not finite, or that overflows, comes out not finite."""

    @abstractmethod
    def columns(self, indices: NDArray[np.int64]) -> NDArray[np.float64]:
        """Columns of the matrix, scale included: shape (indices, output_dim)."""

    def sparse_columns(self, indices: NDArray[np.int64]) -> csr_array[np.float64] | None:
        """``columns`` as a sparse matrix, where the family draws it as one."""
        return None

    def offset(self) -> NDArray[np.float64]:
        return np.zeros(self.spec.output_dim)
