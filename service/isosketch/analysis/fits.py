"""Stored matrices from a batch: imported as they are, principal components, or whitening."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.analysis.measuring.rows import densify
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

_ROUNDING = 2.0**-24
# A direction counts only if its deviation is this many times the rounding of the values that it is made of.
_MARGIN = 100
_USUAL_CAUSE = "the columns depend on one another, are constant, or differ too much in scale"


class Fit(NamedTuple):
    """``Projector(*fit)`` applies it."""

    spec: Spec
    parts: dict[str, bytes]


def fit(batch: Batch, options: FitOptions) -> Fit:
    """A ``matrix`` projection. An import gets the same id everywhere; a fit's last bits depend on LAPACK."""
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
        weights, mean, _ = fit_pca(rows, planned.output_dim)
    elif options.from_sample:
        weights, mean = whiten_sample(rows, planned.output_dim, options.shrinkage or 0)
    else:
        weights = whiten_covariance(rows, planned.output_dim, options.shrinkage or 0)
    checkpoint()
    with np.errstate(over="ignore", under="ignore"):
        narrow = np.ascontiguousarray(weights, dtype=np.float32)
    if not np.isfinite(narrow).all():
        raise InvalidBatch(
            "the deviations are so small that dividing by them overflows float32; scale them up"
        )
    stored = StoredMatrix(narrow, _centring_offset(narrow, mean)).to_bytes()
    address = matrix_address(stored)
    return Fit(Spec.parse(planned.to_dict() | {"matrix": address}), {address: stored})


def fit_cost(batch: Batch, options: FitOptions) -> Cost:
    """The cost of :func:`fit`. It raises what the batch's shape alone shows to be wrong."""
    planned = _planned_spec(batch, options)
    (n_rows, input_dim), entries = batch.shape, planned.input_dim * planned.output_dim
    if options.method == "import":
        solving = Cost(0, 0)
    elif options.method == "pca" or (
        options.from_sample and rows_suffice(n_rows, input_dim, planned.output_dim, options.shrinkage)
    ):
        solving, entries = pca_cost(n_rows, input_dim), min(entries, n_rows * input_dim)
    else:
        work, nbytes = pca_cost(max(n_rows, input_dim), input_dim)
        solving = Cost(work + input_dim**3 // 10, nbytes + 24 * input_dim**2)
    copied = not isinstance(batch, np.ndarray) or planned.metric == "cosine"
    return Cost(
        solving.work + 4 * n_rows * input_dim + 30 * entries,
        solving.nbytes + 4 * copied * n_rows * input_dim + 24 * entries + 48 * input_dim,
    )


def _planned_spec(batch: Batch, options: FitOptions) -> Spec:
    """The spec to come, with a stand-in for the matrix's address: its faults show before any work is done."""
    n_rows, input_dim = batch.shape[0] - options.with_mean, batch.shape[1]
    besides = " besides the mean" if options.with_mean else ""
    least = 2 if options.from_sample else 1
    if n_rows < least:
        raise InvalidBatch(
            f"method {options.method} needs {least} or more rows{besides}; found {max(n_rows, 0)}"
        )
    if options.given == "covariance" and n_rows != input_dim:
        raise InvalidBatch(f"a covariance is square; found {n_rows} rows{besides} of {input_dim} values")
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


def _centring_offset(weights: Dense, mean: NDArray[Any]) -> NDArray[np.float64]:
    """−W·mean, for W rounded as the family rounds it: a large mean would magnify any difference."""
    offset = np.zeros(len(weights))
    if mean.any():
        units = row_units(frozen(weights))[:, None]
        for block in blocks(*weights.shape):
            terms = np.rint(weights[block] / units[block]) * units[block] * mean
            # A running sum has one order of operations, which a BLAS product has not.
            offset[block] = -np.cumsum(terms, axis=1)[:, -1]
    return offset


class Pca(NamedTuple):
    """A row ``x`` maps to ``(x - mean) @ components.T``; ``variances`` are those of the outputs, falling."""

    components: NDArray[np.float64]
    mean: NDArray[np.float64]
    variances: NDArray[np.float64]


def covariance(rows: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The mean and the unbiased covariance of two or more rows, centred first so that no offset cancels."""
    n, dim = rows.shape
    mean = rows.mean(axis=0, dtype=np.float64)
    scatter = np.zeros((dim, dim))
    step = max(1, _BLOCK_VALUES // dim)
    for start in range(0, n, step):
        centred = rows[start : start + step] - mean
        scatter += centred.T @ centred
    scatter /= n - 1
    return mean, scatter


def fit_pca(rows: NDArray[Any], output_dim: int) -> Pca:
    """The ``output_dim`` directions of most variance in dense ``rows``, largest entries positive."""
    n, dim = rows.shape
    if n < 2 or not 1 <= output_dim <= min(n, dim):
        raise InvalidBatch(
            f"PCA to output_dim {output_dim} needs {max(2, output_dim)} rows and {output_dim} columns, "
            f"but the batch is {n} × {dim}"
        )
    if n >= dim:
        mean, matrix = covariance(rows)
        values, vectors = np.linalg.eigh(matrix)  # unlike SciPy's, it releases the GIL
        variances, directions = np.maximum(values[::-1], 0), vectors.T[::-1]
    else:
        mean = rows.mean(axis=0, dtype=np.float64)
        _, singular, directions = np.linalg.svd(rows - mean, full_matrices=False)
        variances = singular**2 / (n - 1)
    components = np.array(directions[:output_dim], dtype=np.float64, order="C")
    largest = components[np.arange(output_dim), np.abs(components).argmax(axis=1)]
    components *= np.sign(largest)[:, None]
    return Pca(components, mean, np.array(variances[:output_dim], dtype=np.float64))


def pca_cost(n_rows: int, input_dim: int) -> Cost:
    """The cost of :func:`fit_pca`, which does not depend on ``output_dim``."""
    if n_rows >= input_dim:
        work = n_rows * input_dim * (4 + input_dim // 30) + input_dim**3 // 4
        return Cost(work, 40 * input_dim**2 + 16 * min(n_rows * input_dim, _BLOCK_VALUES))
    work = n_rows * input_dim * (20 + n_rows // 2) + n_rows**3 // 2
    return Cost(work, 40 * n_rows * input_dim + 48 * n_rows**2)


def whiten_sample(
    rows: Dense, output_dim: int, shrinkage: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """W of shape (output_dim, input_dim) for the unbiased covariance of ``rows``, and their mean."""
    n_rows, input_dim = rows.shape
    if rows_suffice(n_rows, input_dim, output_dim, shrinkage):
        directions, mean, spanned = fit_pca(rows, n_rows)
        unshrunk = np.pad(spanned, (0, input_dim - n_rows))
    else:
        mean, matrix = covariance(rows)
        checkpoint()
        unshrunk, directions = _principal_axes(matrix)
    variances = _shrunk(unshrunk, shrinkage)
    # Rounding follows a row's largest value, so data far from the origin resolves less.
    largest = max(variances[0], np.square(mean).max())
    cause = _USUAL_CAUSE
    if len(rows) <= rows.shape[1]:
        cause = f"{len(rows)} rows span at most {len(rows) - 1} directions"
    resolved = variances > (_MARGIN * _ROUNDING) ** 2 * largest
    return _weights(variances, directions, resolved, output_dim, cause), mean


def rows_suffice(n_rows: int, input_dim: int, output_dim: int, shrinkage: float | None) -> bool:
    """Whether a few wide rows span every direction that can be kept, so that no covariance need be formed."""
    return n_rows < input_dim and (output_dim < n_rows or not shrinkage)


def whiten_covariance(given: Dense, output_dim: int, shrinkage: float) -> NDArray[np.float64]:
    """W of shape (output_dim, input_dim) for a covariance whose entries were rounded to float32."""
    covariance = _symmetric(given)
    unshrunk, directions = _principal_axes(covariance)
    # How far rounding the entries can move each eigenvalue, to first order, and twice that to be safe.
    reach = np.abs(directions)
    doubt = 2 * _ROUNDING * np.einsum("ij,ij->i", reach @ np.abs(covariance), reach)
    doubt += (_MARGIN * _ROUNDING) ** 2 * unshrunk[0]
    if (unshrunk < -_MARGIN * doubt).any():
        raise InvalidBatch(f"this is no covariance: it has the negative eigenvalue {unshrunk[-1]:.3g}")
    variances = _shrunk(unshrunk, shrinkage)
    return _weights(variances, directions, variances > doubt, output_dim, _USUAL_CAUSE)


def _symmetric(given: Dense) -> NDArray[np.float64]:
    matrix = given.astype(np.float64)
    deviations = np.sqrt(np.abs(matrix.diagonal()))
    uneven = np.abs(matrix - matrix.T) > 1e-4 * np.outer(deviations, deviations)
    if uneven.any():
        row, column = divmod(int(uneven.argmax()), len(matrix))
        raise InvalidBatch(
            f"a covariance is symmetric, but this entry is {matrix[row, column]:.6g} "
            f"and row {column}, column {row} holds {matrix[column, row]:.6g}",
            row=row,
            column=column,
        )
    return (matrix + matrix.T) / 2


def _principal_axes(covariance: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The eigenvalues, falling, and the eigenvectors as rows."""
    # NumPy's LAPACK calls release the GIL; SciPy's would stall the service's event loop.
    values, vectors = np.linalg.eigh(covariance)
    return values[::-1], vectors.T[::-1]


def _shrunk(variances: NDArray[np.float64], shrinkage: float) -> NDArray[np.float64]:
    return (1 - shrinkage) * variances + shrinkage * float(variances.mean())


def _weights(
    variances: NDArray[np.float64],
    directions: NDArray[np.float64],
    resolved: NDArray[np.bool_],
    output_dim: int,
    cause: str,
) -> NDArray[np.float64]:
    rank = len(resolved) if resolved.all() else int(resolved.argmin())
    if rank == 0:
        raise InvalidBatch(
            "the covariance is singular: no direction has variance that float32 resolves", rank=0
        )
    if rank < output_dim:
        raise InvalidBatch(
            f"the covariance is singular, of rank {rank} in {len(resolved)} dimensions at float32's "
            f"precision: {cause}. Set or raise shrinkage (0.01, say), or set output_dim to {rank} or less.",
            rank=rank,
        )
    kept = directions[:output_dim]
    signs = np.sign(kept[np.arange(output_dim), np.abs(kept).argmax(axis=1)])
    weights: NDArray[np.float64] = kept * (signs / np.sqrt(variances[:output_dim]))[:, None]
    return weights
