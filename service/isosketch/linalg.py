"""Sketched linear algebra: a randomized SVD, and least squares over rows that several parties hold.

A spec fixes the random matrix, so separate parties use the same matrix. The other arithmetic is ordinary
floating point, so their results agree up to rounding, and not to the byte.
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
    """A truncated singular value decomposition. The (m, n) matrix is approximately ``u * s @ vt``.

    Attributes:
        u: The left singular vectors, of shape (m, rank). The largest entry of each column is positive.
        s: The singular values, of shape (rank,), largest first.
        vt: The right singular vectors, of shape (rank, n).
    """

    u: NDArray[Any]
    s: NDArray[Any]
    vt: NDArray[Any]


def randomized_svd(matrix: Any, projection: Projection, rank: int, *, power_iterations: int = 4) -> Svd:
    """Approximate the ``rank`` largest singular values of a matrix, and their singular vectors.

    Args:
        matrix: A dense or SciPy sparse matrix of shape (m, n).
        projection: A ``Projector``, a ``Spec``, or a dict of spec fields with a seed. Its ``input_dim``
            is n. Its ``output_dim`` is ``rank`` plus the oversampling, which is usually 10.
        rank: The number of singular values, at most the smallest of m, n and ``output_dim``.
        power_iterations: Each iteration costs two more passes over the matrix. More iterations help if
            the singular values fall slowly.

    Returns:
        ``u``, ``s`` and ``vt``. They are float32 if ``matrix`` is float32, and float64 otherwise.

    Raises:
        InvalidBatch: The matrix has the wrong shape, or a value is not a finite real number.
        InvalidOption: ``rank`` or ``power_iterations`` is out of range.
        InvalidSpec: The projection has no seed, subtracts a mean, or is not ``euclidean`` and ``float32``.
        LimitExceeded: The projection's matrix has more than 2²⁹ entries.

    Example:
        >>> import numpy as np
        >>> from isosketch.linalg import randomized_svd
        >>> matrix = np.diag(0.5 ** np.arange(50))
        >>> u, s, vt = randomized_svd(matrix, {"input_dim": 50, "output_dim": 13, "seed": 1}, rank=3)
        >>> s.round(6).tolist()
        [1.0, 0.5, 0.25]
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
    """Sketch one party's rows of a tall matrix X, by multiplying them from the left by a random matrix S.

    The result is S·X with every other row of X taken as zero. The sketches of row ranges that do not
    overlap add up to the sketch of the whole matrix.

    Args:
        rows: Dense or SciPy sparse rows of shape (m, n).
        projection: S, as a ``Projector``, a ``Spec``, or a dict of spec fields with a seed. Its
            ``input_dim`` is at least the number of rows of X. Family ``sparse`` is by far the fastest.
        offset: The position in X of the first of ``rows``.

    Returns:
        A float64 array of shape (output_dim, n).

    Raises:
        InvalidBatch: There are more than ``input_dim`` rows, or a value is not a finite real number.
        InvalidOption: With this ``offset``, the rows do not lie within ``input_dim``.
        InvalidSpec: The projection has no seed, subtracts a mean, or is not ``euclidean`` and ``float32``.

    Example:
        >>> import numpy as np
        >>> from isosketch.linalg import sketch_rows, solve_sketch
        >>> features = np.random.default_rng(0).normal(size=(1000, 2))
        >>> rows = np.column_stack([features, features @ [2, -1]])
        >>> spec = {"family": "sparse", "input_dim": 1000, "output_dim": 60, "seed": 1}
        >>> sketch = sketch_rows(rows[:400], spec) + sketch_rows(rows[400:], spec, offset=400)
        >>> solve_sketch(sketch).round(6).tolist()
        [2.0, -1.0]
    """
    projector, values = _linear(projection), _matrix(rows)
    spec, (count, width) = projector.spec, values.shape
    if count > spec.input_dim:
        raise InvalidBatch(f"found {count} rows; expected at most input_dim {spec.input_dim}")
    _check_count("offset", offset, 0, spec.input_dim - count)
    if not FAMILIES[spec.family].by_column:
        return _project_columns(projector, _finite(values, values), int(offset))
    sketch = np.zeros((spec.output_dim, width))
    for block in blocks(count, max(width, spec.nonzeros or spec.output_dim), 2**22):
        indices = indices_of(block) + int(offset)
        columns = projector.sparse_columns(indices)
        product = (projector.columns(indices) if columns is None else columns).T @ values[block]
        sketch += product if isinstance(product, np.ndarray) else product.toarray()
    return np.asarray(_finite(sketch, values))


def solve_sketch(sketch: ArrayLike) -> NDArray[np.float64]:
    """Approximate the least-squares solution of A·x = b from a sketch. See :func:`sketch_rows`.

    For a Gaussian S with k rows and an A of rank r, the squared residual is on average 1 + r/(k − r − 1)
    times the smallest possible.

    Args:
        sketch: S·[A b], of shape (output_dim, n + 1). The last column is the sketch of b.

    Returns:
        The x of shape (n,) that minimises ‖S·(A·x − b)‖.

    Raises:
        InvalidBatch: The sketch has fewer than two columns or fewer rows than columns, or a value is not
            a finite real number.
    """
    values = _matrix(np.asarray(sketch)).astype(np.float64)
    height, width = values.shape
    if not 2 <= width <= height:
        raise InvalidBatch(
            f"the sketch of [A b] is {height} × {width}; expected two or more columns and at least as many "
            "rows. Use an output_dim of ten or more times the number of columns."
        )
    _finite(values, values)
    return np.asarray(np.linalg.lstsq(values[:, :-1], values[:, -1])[0])


def _linear(projection: Projection) -> Projector:
    projector = as_projector(projection)
    spec = projector.spec
    if spec.metric != "euclidean" or not spec.codec.lossless:
        found = f"{spec.metric} and {spec.output_type}"
        raise InvalidSpec(f"expected a spec with metric euclidean and output_type float32; found {found}")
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
    """Return ``result`` if it is finite. Otherwise raise, and name the value in ``source`` that caused it."""
    if np.isfinite(result if isinstance(result, np.ndarray) else result.data).all():
        return result
    entries = scipy.sparse.coo_array(source)
    finite = np.isfinite(entries.data)
    if finite.all():
        raise InvalidBatch(f"the sketch overflows {result.dtype}; scale the matrix down")
    first = finite.argmin()
    row, column = int(entries.row[first]), int(entries.col[first])
    raise InvalidBatch(f"found {entries.data[first]}; expected a finite number", row=row, column=column)


def _spanning(columns: NDArray[Any]) -> NDArray[Any]:
    """Return a well-scaled basis of the same span. LU gives one at a fraction of the cost of QR."""
    return np.asarray(scipy.linalg.lu(columns, permute_l=True, overwrite_a=True)[0])


def _project_columns(projector: Projector, values: Any, offset: int) -> NDArray[np.float64]:
    """Project each column of ``values`` in float32, for a family that cannot make one column at a time."""
    vectors, input_dim = values.T, projector.spec.input_dim
    if vectors.shape[1] < input_dim:
        used = scipy.sparse.csr_array(vectors)
        placed = (used.data, used.indices.astype(np.int64) + offset, used.indptr)
        vectors = scipy.sparse.csr_array(placed, shape=(vectors.shape[0], input_dim))
    return np.array(projector.project(vectors).T, dtype=np.float64, order="C")
