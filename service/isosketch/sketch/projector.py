"""Projection in this process, with the same bytes as the service."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from isosketch.batch import Batch, Dense, as_batch, shaped_like
from isosketch.errors import InvalidBatch, InvalidOption, IsosketchError
from isosketch.models.operations import DistanceEstimates
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.families.chain import ChainTransform, stage_specs
from isosketch.sketch.kernels.compile import frozen
from isosketch.sketch.kernels.lengths import first_not_finite
from isosketch.sketch.norms import check_finite
from isosketch.sketch.search import ExactSearch, Neighbors, Search, all_distances, miss_chance, search_exactly
from isosketch.sketch.spec import NO_PARTS, Parts, Spec
from isosketch.sketch.transform import MatrixCost, Transform
from isosketch.threads import in_parallel, is_worth_sharing, shares, using_threads
from isosketch.work import cancellable

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Every kernel is at its fastest on a multiple of this many rows.
_ROW_MULTIPLE = 48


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
        self._codec, family = self.spec.codec, FAMILIES[self.spec.family]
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

    def project(
        self, vectors: Any, checkpoint: Callable[[], None] | None = None, *, threads: int | None = None
    ) -> NDArray[Any]:
        """Sketch a batch of vectors.

        Args:
            vectors: Rows of shape (n, input_dim), as an array, nested lists or a SciPy sparse matrix.
                One vector of shape (input_dim,) gives one sketch.
            checkpoint: A function that is called now and then during long work. It can raise to stop it.
            threads: The most threads to use. The default is every core that the process may use. A small
                batch stays on the calling thread. The bytes never depend on it.

        Returns:
            Sketches of shape (n, output_dim), in the dtype of ``output_type``. ``bits`` and ``trellis``
            give rows of bytes instead, of shape (n, spec.codec.width).

        Raises:
            InvalidBatch: A row has the wrong length, holds a NaN or an infinity, is zero under ``cosine``,
                or gives a sketch that the output type cannot hold.
        """
        batch = as_batch(vectors, self.spec.input_dim)
        with cancellable(checkpoint), using_threads(threads):
            return shaped_like(vectors, self._project(batch))

    def _project(self, batch: Batch) -> NDArray[Any]:
        count = batch.shape[0]
        if count < 2 or not is_worth_sharing(work := self.work(batch)):
            return self._codec.project(batch, self._apply)
        split = shares(count, work, self.work(batch[:1]), _ROW_MULTIPLE)
        if len(split) < 2:
            return self._codec.project(batch, self._apply)
        out = np.empty((count, self._codec.width), self._codec.dtype)

        def project_share(some: slice) -> None:
            try:
                out[some] = self._codec.project(batch[some], self._apply)
            except IsosketchError as error:
                raise error.shifted(some.start) from None

        in_parallel(project_share, split)
        return out

    def _apply(self, batch: Batch) -> Dense:
        sketches = self._transform.apply(batch)
        entry = first_not_finite(frozen(sketches.reshape(-1)))
        if entry >= 0:
            check_finite(batch)
            row = entry // self.spec.output_dim
            raise InvalidBatch("its sketch overflows float32 (±3.4e38); scale it down", row=row)
        return sketches

    def distances(
        self, queries: Any, sketches: Any, confidence: float = 0.99, *, threads: int | None = None
    ) -> DistanceEstimates:
        """Estimate the distance from each query to the vector behind each sketch.

        A distance is the squared Euclidean distance, or 1 − cosine under ``cosine`` and for ``bits``.

        Args:
            queries: Original vectors, of shape (queries, input_dim). One vector counts as one row.
            sketches: What ``project`` returned, or the bytes of each of its rows.
            confidence: The chance, over the seed, that one true distance is within its ``low`` and ``high``.
            threads: As in ``project``.

        Returns:
            ``estimate``, ``low`` and ``high``, each of shape (queries, sketches). The limits are None unless
            the family is ``orthogonal``, ``hadamard`` or ``gaussian``.

        Raises:
            InvalidBatch: A query cannot be projected, or the sketches have another width or type.
            InvalidOption: ``confidence`` is not between 0 and 1.

        Example:
            >>> projector = Projector({"input_dim": 64, "output_type": "trellis", "seed": 1})
            >>> found = projector.distances(np.zeros(64), projector.project(np.full((1, 64), 0.25)))
            >>> found.estimate
            array([[4.]])
        """
        batch, rows = self._queries(queries), self._codec.as_rows(sketches)
        with using_threads(threads):
            return all_distances(self._codec, self._apply, batch, rows, miss_chance(confidence))

    def search(
        self,
        queries: Any,
        sketches: Any,
        k: int = 10,
        originals: Any = None,
        confidence: float = 0.99,
        *,
        threads: int | None = None,
    ) -> Neighbors:
        """Find the k sketches whose vectors are nearest to each query.

        Args:
            queries: Original vectors, of shape (queries, input_dim). One vector counts as one row.
            sketches: What ``project`` returned, or the bytes of each of its rows. A memory map works.
            k: The number of neighbours. With fewer sketches than this, all of them are returned.
            originals: The vectors behind the sketches: an array, a memory map, or a function from rising
                row numbers to rows. Only the rows that the intervals cannot rule out are read, and the
                result is the true top k. A family that has no intervals reads every row.
            confidence: With ``originals``, the chance that one query gets exactly its true top k.
            threads: As in ``project``.

        Returns:
            ``indices`` and ``distances`` of shape (queries, k), nearest first, and ``reads``, the number of
            original rows that were read for all queries together.

        Raises:
            InvalidBatch: A query cannot be projected, or the sketches or originals have the wrong shape.
            InvalidOption: ``k`` or ``confidence`` is out of range, or ``originals`` is given for a stored
                matrix or a chain.

        Example:
            >>> vectors = np.random.default_rng(0).normal(size=(1000, 64))
            >>> projector = Projector({"input_dim": 64, "output_type": "trellis", "seed": 1})
            >>> projector.search(vectors[:3], projector.project(vectors), k=1).indices.tolist()
            [[0], [1], [2]]
        """
        batch, rows, miss = self._queries(queries), self._codec.as_rows(sketches), miss_chance(confidence)
        with using_threads(threads):
            if originals is not None:
                return search_exactly(self._codec, self._apply, batch, rows, k, originals, miss)
            running = Search(self._codec, self._apply, batch, k)
            running.add(rows)
            return running.result()

    def _queries(self, queries: Any) -> Batch:
        try:
            return as_batch(queries, self.spec.input_dim)
        except InvalidBatch as error:
            raise error.at(file="queries") from None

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
        # Subtracting a centre makes sparse rows dense.
        rows, nonzeros = (
            batch.shape[0],
            None if isinstance(batch, np.ndarray) or self.spec.center else batch.nnz,
        )
        work = self._transform.work(rows, nonzeros)
        if self.spec.metric == "cosine":
            work += 2 * (batch.size + rows * self.spec.output_dim)
        return work + self._codec.work(rows)


def as_projector(projection: Projector | Spec | Mapping[str, Any]) -> Projector:
    """A projector from a projector or a spec. A spec without a seed is an error."""
    return projection if isinstance(projection, Projector) else Projector(Spec.parse_complete(projection))


def search_in_chunks(projector: Projector, queries: Any, k: int) -> Search:
    """``Projector.search`` for sketches that arrive a chunk at a time."""
    return Search(projector._codec, projector._apply, projector._queries(queries), k)


def search_exactly_in_chunks(projector: Projector, queries: Any, k: int, confidence: float) -> ExactSearch:
    """``Projector.search`` for sketches that arrive a chunk at a time, with their originals."""
    batch, miss = projector._queries(queries), miss_chance(confidence)
    return ExactSearch(projector._codec, projector._apply, batch, k, miss)
