"""Make a stored matrix from a batch: import the rows as they are, fit PCA, or fit whitening."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.analysis.measuring.rows import Floats, densify
from isosketch.batch import Batch, Dense
from isosketch.errors import InvalidBatch
from isosketch.models.operations import FitOptions
from isosketch.sketch.kernels.compile import frozen
from isosketch.sketch.kernels.lengths import row_units
from isosketch.sketch.norms import check_finite, unit_rows
from isosketch.sketch.spec import Spec
from isosketch.sketch.stored import StoredMatrix, matrix_address
from isosketch.work import Cost, blocks, checkpoint

_BLOCK_VALUES = 1 << 22

_ROUNDING = 2.0**-24  # the relative rounding error of float32
# A direction counts only if its standard deviation is this many times the rounding error of the values.
_MARGIN = 100
_USUAL_CAUSE = "the columns depend on one another, are constant, or differ too much in scale"


class Fit(NamedTuple):
    """A ``matrix`` spec and the stored matrix that it refers to. ``Projector(*fit)`` applies it."""

    spec: Spec
    parts: dict[str, bytes]


def fit(batch: Batch, options: FitOptions) -> Fit:
    """Make a projection of family ``matrix`` from the rows of ``batch``.

    An import gets the same id on every machine. The last bits of a fitted matrix depend on LAPACK.
    """
    planned = _planned_spec(batch, options)
    check_finite(batch)
    if options.from_sample and planned.metric == "cosine":
        batch = unit_rows(batch)
    rows = densify(batch)
    mean: NDArray[Any] = np.zeros(planned.input_dim)
    if options.with_mean:
        rows, mean = rows[:-1], rows[-1]
    checkpoint()
    weights: NDArray[Any]
    if options.method == "import":
        weights = rows
    elif options.method == "pca":
        weights, mean, _ = fit_pca(rows, planned.output_dim, options.centered)
    elif options.from_sample:
        weights, mean = _whiten_sample(rows, planned.output_dim, options.shrinkage or 0)
    else:
        weights = _whiten_covariance(rows, planned.output_dim, options.shrinkage or 0)
    checkpoint()
    with np.errstate(over="ignore", under="ignore"):
        narrow = np.ascontiguousarray(weights, dtype=np.float32)
    if not np.isfinite(narrow).all():
        raise InvalidBatch("the deviations are so small that whitening overflows float32; scale the data up")
    stored = StoredMatrix(narrow, _centring_offset(narrow, mean)).to_bytes()
    address = matrix_address(stored)
    return Fit(Spec.parse(planned.to_dict() | {"matrix": address}), {address: stored})


def fit_cost(batch: Batch, options: FitOptions) -> Cost:
    """Return the cost of :func:`fit`, or raise if the batch has the wrong shape.

    Factors are nanoseconds or bytes for each value of the batch, and for each entry of the matrix.
    """
    output_dim = _planned_spec(batch, options).output_dim
    n_rows, input_dim = batch.shape
    values, entries = n_rows * input_dim, input_dim * output_dim
    few_rows = options.from_sample and _rows_suffice(n_rows, input_dim, output_dim, options.shrinkage)
    if options.method == "import":
        work, nbytes = 0, 0
    elif options.method == "pca" or few_rows:
        work, nbytes = pca_cost(n_rows, input_dim)
        entries = min(entries, values)
    else:
        work, nbytes = pca_cost(max(n_rows, input_dim), input_dim)
        work, nbytes = work + input_dim**3 // 10, nbytes + 24 * input_dim**2
    copy_nbytes = 0 if isinstance(batch, np.ndarray) and options.metric != "cosine" else 4 * values
    return Cost(work + 4 * values + 30 * entries, nbytes + copy_nbytes + 24 * entries + 48 * input_dim)


def _planned_spec(batch: Batch, options: FitOptions) -> Spec:
    """Return the spec with a placeholder for the matrix, so that errors are raised before any work."""
    n_rows, input_dim = batch.shape
    n_rows, besides = (max(n_rows - 1, 0), " besides the mean") if options.with_mean else (n_rows, "")
    least = 2 if options.from_sample else 1
    if n_rows < least:
        raise InvalidBatch(f"method {options.method} needs {least} or more rows{besides}; found {n_rows}")
    if options.given == "covariance" and n_rows != input_dim:
        raise InvalidBatch(f"a covariance must be square; found {n_rows} rows{besides} of {input_dim} values")
    most = {"import": n_rows, "pca": min(n_rows, input_dim), "whiten": input_dim}[options.method]
    output_dim = options.output_dim or most
    if options.method == "import" and output_dim != n_rows:
        raise InvalidBatch(
            f"an imported matrix has one row for each output; found {n_rows} rows{besides} of {input_dim} "
            f"values, and output_dim {output_dim}"
        )
    if output_dim > most:
        raise InvalidBatch(
            f"method {options.method} on {n_rows} rows of {input_dim} values gives output_dim {most} "
            f"at most; found {output_dim}"
        )
    fields = options.model_dump(include={"method", "metric", "output_type", "int8_range"})
    dims = {"input_dim": input_dim, "output_dim": output_dim}
    return Spec.parse({"family": "matrix", "matrix": matrix_address(b""), **dims, **fields})


def _centring_offset(weights: Dense, mean: NDArray[Any]) -> Floats:
    """Return −W·mean. W is rounded as the family rounds it, since a large mean magnifies any difference."""
    offset = np.zeros(len(weights))
    if mean.any():
        units = row_units(frozen(weights))[:, None]
        for block in blocks(*weights.shape):
            terms = np.rint(weights[block] / units[block]) * units[block] * mean
            # A running sum adds in a fixed order on every machine. A BLAS product does not.
            offset[block] = -np.cumsum(terms, axis=1)[:, -1]
    return offset


class Pca(NamedTuple):
    """A row ``x`` maps to ``(x - mean) @ components.T``. The outputs have ``variances``, largest first."""

    components: Floats
    mean: Floats
    variances: Floats


def fit_pca(rows: NDArray[Any], output_dim: int, centered: bool = True) -> Pca:
    """Find the ``output_dim`` directions of most variance in dense ``rows``, around their mean or zero."""
    n_rows, input_dim = rows.shape
    if n_rows < 2 or not 1 <= output_dim <= min(n_rows, input_dim):
        raise InvalidBatch(
            f"PCA to output_dim {output_dim} needs {max(2, output_dim)} rows and {output_dim} columns, "
            f"but the batch is {n_rows} × {input_dim}"
        )
    mean = rows.mean(axis=0, dtype=np.float64) if centered else np.zeros(input_dim)
    if n_rows >= input_dim:
        variances, directions = _principal_axes(_covariance(rows, mean))
    else:
        _, singular, directions = np.linalg.svd(rows - mean, full_matrices=False)
        variances = singular**2 / (n_rows - 1)
    components = np.array(directions[:output_dim], dtype=np.float64, order="C")
    components *= _leading_signs(components)[:, None]
    return Pca(components, mean, np.maximum(variances[:output_dim], 0))


def _covariance(rows: NDArray[Any], mean: Floats) -> Floats:
    """Return the unbiased covariance. The rows are centred first, so a large mean costs no precision."""
    scatter = np.zeros((len(mean), len(mean)))
    for block in blocks(len(rows), len(mean), _BLOCK_VALUES):
        centred = rows[block] - mean
        scatter += centred.T @ centred
    scatter /= len(rows) - 1
    return scatter


def _leading_signs(directions: Floats) -> Floats:
    """Return the sign of each row's largest entry. Making that entry positive fixes a direction's sign."""
    return np.asarray(np.sign(directions[np.arange(len(directions)), np.abs(directions).argmax(axis=1)]))


def pca_cost(n_rows: int, input_dim: int) -> Cost:
    """Return the cost of :func:`fit_pca`, which does not depend on ``output_dim``."""
    if n_rows >= input_dim:
        work = n_rows * input_dim * (4 + input_dim // 30) + input_dim**3 // 4
        return Cost(work, 40 * input_dim**2 + 16 * min(n_rows * input_dim, _BLOCK_VALUES))
    work = n_rows * input_dim * (20 + n_rows // 2) + n_rows**3 // 2
    return Cost(work, 40 * n_rows * input_dim + 48 * n_rows**2)


def _whiten_sample(rows: Dense, output_dim: int, shrinkage: float) -> tuple[Floats, Floats]:
    """Return the whitening matrix (output_dim, input_dim) of ``rows``, and their mean."""
    n_rows, input_dim = rows.shape
    if _rows_suffice(n_rows, input_dim, output_dim, shrinkage):
        directions, mean, spanned = fit_pca(rows, n_rows)
        unshrunk = np.pad(spanned, (0, input_dim - n_rows))
    else:
        mean = rows.mean(axis=0, dtype=np.float64)
        unshrunk, directions = _principal_axes(_covariance(rows, mean))
    variances = _shrunk(unshrunk, shrinkage)
    # A row is rounded relative to its largest value, so data far from the origin has less precision.
    largest = max(variances[0], np.square(mean).max())
    cause = f"{n_rows} rows span at most {n_rows - 1} directions" if n_rows <= input_dim else _USUAL_CAUSE
    resolved = variances > (_MARGIN * _ROUNDING) ** 2 * largest
    return _weights(variances, directions, resolved, output_dim, cause), mean


def _rows_suffice(n_rows: int, input_dim: int, output_dim: int, shrinkage: float | None) -> bool:
    """Return whether a few wide rows span every direction to keep, so that no covariance is needed."""
    return n_rows < input_dim and (output_dim < n_rows or not shrinkage)


def _whiten_covariance(given: Dense, output_dim: int, shrinkage: float) -> Floats:
    """Return the whitening matrix (output_dim, input_dim) of a covariance that was rounded to float32."""
    covariance = _symmetric(given)
    unshrunk, directions = _principal_axes(covariance)
    # The error is twice the first-order change that rounding the entries can make to an eigenvalue.
    magnitudes = np.abs(directions)
    error = 2 * _ROUNDING * np.einsum("ij,ij->i", magnitudes @ np.abs(covariance), magnitudes)
    error += (_MARGIN * _ROUNDING) ** 2 * unshrunk[0]
    if (unshrunk < -_MARGIN * error).any():
        raise InvalidBatch(f"the covariance has the negative eigenvalue {unshrunk[-1]:.3g}")
    variances = _shrunk(unshrunk, shrinkage)
    return _weights(variances, directions, variances > error, output_dim, _USUAL_CAUSE)


def _symmetric(given: Dense) -> Floats:
    matrix = given.astype(np.float64)
    deviations = np.sqrt(np.abs(matrix.diagonal()))
    uneven = np.abs(matrix - matrix.T) > 1e-4 * np.outer(deviations, deviations)
    if uneven.any():
        row, column = divmod(int(uneven.argmax()), len(matrix))
        raise InvalidBatch(
            f"a covariance must be symmetric, but this entry is {matrix[row, column]:.6g} "
            f"and row {column}, column {row} holds {matrix[column, row]:.6g}",
            row=row,
            column=column,
        )
    return (matrix + matrix.T) / 2


def _principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues, largest first, and the eigenvectors as rows."""
    checkpoint()
    # NumPy's LAPACK calls release the GIL. SciPy's would stall the service's event loop.
    values, vectors = np.linalg.eigh(covariance)
    return values[::-1], vectors.T[::-1]


def _shrunk(variances: Floats, shrinkage: float) -> Floats:
    return (1 - shrinkage) * variances + shrinkage * float(variances.mean())


def _weights(
    variances: Floats, directions: Floats, resolved: NDArray[np.bool_], output_dim: int, cause: str
) -> Floats:
    """Scale the leading directions to unit variance. ``resolved`` marks those that exceed rounding error."""
    rank = len(resolved) if resolved.all() else int(resolved.argmin())
    if rank == 0:
        raise InvalidBatch("the covariance is singular: no direction has variance above rounding", rank=0)
    if rank < output_dim:
        raise InvalidBatch(
            f"the covariance is singular, of rank {rank} in {len(resolved)} dimensions at float32's "
            f"precision: {cause}. Raise shrinkage (try 0.01), or set output_dim to {rank} or less.",
            rank=rank,
        )
    kept = directions[:output_dim]
    return np.asarray(kept * (_leading_signs(kept) / np.sqrt(variances[:output_dim]))[:, None])
