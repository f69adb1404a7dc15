"""Sketched linear algebra. A spec fixes the random matrix, so separate parties use the very same one.

The arithmetic around that matrix is ordinary floating point: results agree to rounding, not to the byte.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from isosketch.analysis.dense_matrix import dense_columns
from isosketch.errors import InvalidBatch, InvalidOption, InvalidSpec
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.projector import Projector, as_projector
from isosketch.sketch.spec import Spec
from isosketch.work import blocks, indices_of

__all__ = ["Svd", "randomized_svd", "sketch_rows", "solve_sketch"]

Projection: TypeAlias = Projector | Spec | Mapping[str, Any]


class Svd(NamedTuple):
    """The matrix is about ``u * s @ vt``. In each column of ``u``, the largest entry is positive."""

    u: NDArray[Any]
    s: NDArray[Any]
    vt: NDArray[Any]


def randomized_svd(matrix: Any, projection: Projection, rank: int, *, power_iterations: int = 4) -> Svd:
    """The ``rank`` leading singular triplets of a dense or sparse (m, n) matrix, in float32 if that is.

    ``projection`` has ``input_dim`` n. Its ``output_dim`` less ``rank`` is the oversampling; ten is usual.
    A power iteration costs two more passes over the matrix, and helps where the spectrum falls slowly.
    """
    projector, values = _linear(projection), _matrix(matrix)
    spec = projector.spec
    if values.shape[1] != spec.input_dim:
        raise InvalidBatch(f"the matrix has {values.shape[1]} columns; expected input_dim {spec.input_dim}")
    _check_count("rank", rank, 1, min(*values.shape, spec.output_dim))
    _check_count("power_iterations", power_iterations, 0, 1000)
    sample = _finite(values @ dense_columns(projector).astype(values.dtype), values)
    for _ in range(power_iterations):
        # Without a new basis at each product, rounding would leave only the leading direction.
        sample = values @ _spanning(values.T @ _spanning(sample))
    basis = scipy.linalg.qr(sample, mode="economic")[0]
    right, singular, left = scipy.linalg.svd(values.T @ basis, full_matrices=False)
    u = basis @ left[:rank].T
    signs = np.sign(u[np.abs(u).argmax(axis=0), np.arange(rank)])
    return Svd(u * signs, singular[:rank], right[:, :rank].T * signs[:, None])


def sketch_rows(rows: Any, projection: Projection, *, offset: int = 0) -> NDArray[np.float64]:
    """S·X of shape (output_dim, n), where X is zero but for ``rows`` (m, n), from row ``offset`` on.

    ``projection`` is S, with an ``input_dim`` of at least all parties' rows together. Sketches of
    ranges that do not overlap add up to the sketch of the whole. Family ``sparse`` is much the fastest.
    """
    projector, values = _linear(projection), _matrix(rows)
    spec, (count, width) = projector.spec, values.shape
    if count > spec.input_dim:
        raise InvalidBatch(f"found {count} rows; the projection takes input_dim {spec.input_dim} at most")
    _check_count("offset", offset, 0, spec.input_dim - count)
    if not FAMILIES[spec.family].by_column:
        return _project_columns(projector, _finite(values, values), int(offset))
    sketch = np.zeros((spec.output_dim, width))
    for some in blocks(count, max(width, spec.nonzeros or spec.output_dim), 2**22):
        indices = indices_of(some) + int(offset)
        columns = projector.sparse_columns(indices)
        product = (projector.columns(indices) if columns is None else columns).T @ values[some]
        sketch += product if isinstance(product, np.ndarray) else product.toarray()
    return np.asarray(_finite(sketch, values))


def solve_sketch(sketch: ArrayLike) -> NDArray[np.float64]:
    """The x that minimises ‖S·(A·x − b)‖, from the sketch S·[A b] whose last column is that of b.

    With a Gaussian S of k rows and A of rank r, the squared residual is on average 1 + r/(k − r − 1) times
    the least.
    """
    values = _matrix(np.asarray(sketch)).astype(np.float64)
    height, width = values.shape
    if not 2 <= width <= height:
        raise InvalidBatch(
            f"the sketch of [A b] is {height} × {width}; expected two or more columns, and an output_dim at "
            "least as large, better ten times"
        )
    _finite(values, values)
    return np.asarray(np.linalg.lstsq(values[:, :-1], values[:, -1])[0])


def _linear(projection: Projection) -> Projector:
    projector = as_projector(projection)
    spec = projector.spec
    if (spec.metric, spec.output_type) != ("euclidean", "float32"):
        raise InvalidSpec(
            f"expected a spec with metric euclidean and output_type float32; found {spec.metric} "
            f"and {spec.output_type}"
        )
    if projector.offset().any():
        raise InvalidSpec("this projection subtracts a mean, so its sketches do not add up")
    return projector


def _matrix(matrix: Any) -> Any:
    is_sparse = scipy.sparse.issparse(matrix)
    values: Any = matrix if is_sparse else np.asarray(matrix)
    if values.ndim != 2 or values.dtype.kind not in "fiub":
        raise InvalidBatch(f"expected a matrix of real numbers; found shape {values.shape} of {values.dtype}")
    if is_sparse:
        values = scipy.sparse.csr_array(values)
    return values if values.dtype == np.float32 else values.astype(np.float64, copy=False)


def _check_count(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InvalidOption(f"{name} must be a whole number from {least} to {most} here; found {value!r}")


def _finite(result: Any, source: Any) -> Any:
    """``result``, if it is finite. A bad value spreads to it, so ``source`` is searched only then."""
    if np.isfinite(result if isinstance(result, np.ndarray) else result.data).all():
        return result
    entries = scipy.sparse.coo_array(source)
    for entry in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        row, column = int(entries.row[entry]), int(entries.col[entry])
        found = f"row {row}, column {column}: found {entries.data[entry]}"
        raise InvalidBatch(f"{found}; expected a finite number", row=row, column=column)
    raise InvalidBatch(f"the sketch overflows {result.dtype}; scale the matrix down")


def _spanning(columns: NDArray[Any]) -> NDArray[Any]:
    """A well-scaled basis of the same span. LU gives one at a fraction of the cost of QR."""
    lower: NDArray[Any] = scipy.linalg.lu(columns, permute_l=True, overwrite_a=True)[0]
    return lower


def _project_columns(projector: Projector, values: Any, offset: int) -> NDArray[np.float64]:
    """For a matrix that is made whole: each column of ``values`` is a vector, and is projected in float32."""
    vectors, input_dim = values.T, projector.spec.input_dim
    if vectors.shape[1] < input_dim:
        used = scipy.sparse.csr_array(vectors)
        placed = (used.data, used.indices.astype(np.int64) + offset, used.indptr)
        vectors = scipy.sparse.csr_array(placed, shape=(vectors.shape[0], input_dim))
    return np.array(projector.project(vectors).T, dtype=np.float64, order="C")
