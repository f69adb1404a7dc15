"""Projection in this process, with the same bytes as the service."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from isosketch.batch import Batch, as_batch, shaped_like
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.families.chain import ChainTransform, stage_specs
from isosketch.sketch.kernels.compile import frozen
from isosketch.sketch.kernels.lengths import first_not_finite
from isosketch.sketch.norms import check_finite, unit_rows
from isosketch.sketch.spec import NO_PARTS, Parts, Spec
from isosketch.sketch.transform import MatrixCost, Transform
from isosketch.work import cancellable


class Projector:
    """Turns vectors into sketches in this process, with the same bytes as the service.

    Threads can share a projector. It builds its matrix at the first use, and a pickle never holds the matrix.

    Args:
        spec: A ``Spec``, a dict of its fields, or a response of the service that holds a spec.
        parts: What a ``chain`` or ``matrix`` spec refers to: the specs of stages by id, and the bytes of
            stored matrices by address.

    Raises:
        InvalidSpec: The spec is not valid, or a part is missing.

    Example:
        >>> projector = Projector({"input_dim": 384, "output_dim": 128, "seed": 42})
        >>> projector.project(np.ones((10, 384))).shape
        (10, 128)
    """

    def __init__(
        self, spec: Spec | Mapping[str, Any], parts: Mapping[str, Spec | Mapping[str, Any] | bytes] = NO_PARTS
    ) -> None:
        given: Parts = {
            address: part if isinstance(part, bytes) else Spec.parse(part) for address, part in parts.items()
        }
        self.spec: Spec = Spec.parse(spec, given)
        self.id: str = self.spec.id
        self.stages: tuple[Projector, ...] = tuple(
            Projector(stage, given) for stage in stage_specs(self.spec.stages or (), given)
        )
        family = FAMILIES[self.spec.family]
        self._transform: Transform
        if self.stages:
            # A ready Spec has not yet been checked against these stages.
            family.complete(self.spec.to_dict(), given)
            self._transform = ChainTransform(self.spec, [stage._transform for stage in self.stages])
        else:
            self._transform = family.transform(self.spec, given)
        self.parts: Parts = {
            address: given[address] for step in (self, *self.stages) for address in step.spec.needs
        }

    def __reduce__(self) -> tuple[Any, ...]:
        parts = {
            name: part if isinstance(part, bytes) else part.to_dict() for name, part in self.parts.items()
        }
        return Projector, (self.spec.to_dict(), parts)

    def __repr__(self) -> str:
        return f"Projector({self.spec.to_dict()})"

    def project(self, vectors: Any, checkpoint: Callable[[], None] | None = None) -> NDArray[Any]:
        """Sketch a batch of vectors.

        Args:
            vectors: Rows of shape (n, input_dim), as an array, nested lists or a SciPy sparse matrix.
                One vector of shape (input_dim,) gives one sketch.
            checkpoint: A function that is called now and then during long work. It can raise to stop it.

        Returns:
            Sketches of shape (n, output_dim), in the dtype of ``output_type``. ``bits`` are packed eight
            to a uint8.

        Raises:
            InvalidBatch: A row has the wrong length, holds a NaN or an infinity, is zero under ``cosine``,
                or gives a sketch that the output type cannot hold.
        """
        batch = as_batch(vectors, self.spec.input_dim)
        with cancellable(checkpoint):
            sketches = self._transform.apply(unit_rows(batch) if self.spec.metric == "cosine" else batch)
        entry = first_not_finite(frozen(sketches.reshape(-1)))
        if entry >= 0:
            check_finite(batch)
            row = entry // self.spec.output_dim
            raise InvalidBatch("its sketch overflows float32 (±3.4e38); scale it down", row=row)
        return shaped_like(vectors, self.spec.codec.finish(sketches))

    def prepare(self) -> None:
        """Build the matrix now, so that the first batch does not wait for it."""
        self._transform.prepare()

    def matrix(self) -> NDArray[np.float64]:
        """The matrix M, of shape (output_dim, input_dim). A float32 Euclidean sketch is M·x + offset."""
        return self._transform.columns(np.arange(self.spec.input_dim)).T

    def offset(self) -> NDArray[np.float64]:
        """The offset, of shape (output_dim,). It is zero unless a fitted matrix centres its input."""
        return self._transform.offset()

    def columns(self, indices: ArrayLike) -> NDArray[np.float64]:
        """Some columns of ``matrix()``, one to a row: shape (indices, output_dim)."""
        return self._transform.columns(self._checked(indices))

    def sparse_columns(self, indices: ArrayLike) -> "csr_array[np.float64] | None":
        """``columns`` as a sparse matrix for the ``sparse`` family, and None for the others."""
        return self._transform.sparse_columns(self._checked(indices))

    def _checked(self, indices: ArrayLike) -> NDArray[np.int64]:
        wanted = np.asarray(indices).reshape(-1)
        last = self.spec.input_dim - 1
        if wanted.size and (wanted.dtype.kind not in "iu" or wanted.min() < 0 or wanted.max() > last):
            raise InvalidOption(f"column indices must be whole numbers from 0 to {last}")
        return wanted.astype(np.int64)

    @property
    def cost(self) -> MatrixCost:
        """The memory that the matrix takes, and the memory and work of making it."""
        return self._transform.cost

    def work(self, batch: Batch) -> int:
        """Roughly the nanoseconds that ``project(batch)`` takes once prepared."""
        rows, nonzeros = batch.shape[0], None if isinstance(batch, np.ndarray) else batch.nnz
        work = self._transform.work(rows, nonzeros)
        if self.spec.metric == "cosine":
            work += 2 * (batch.size + rows * self.spec.output_dim)
        return work if self.spec.codec.lossless else work + 5 * rows * self.spec.output_dim


def as_projector(projection: Projector | Spec | Mapping[str, Any]) -> Projector:
    """A projector from a projector or a spec. A spec without a seed is an error."""
    return projection if isinstance(projection, Projector) else Projector(Spec.parse_complete(projection))
