"""A projection's whole matrix in float64, for privacy, reconstruction and linear algebra."""

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import sparse_batch
from isosketch.errors import InvalidSpec, LimitExceeded
from isosketch.sketch.integer_transform import SUM_ENTRIES
from isosketch.sketch.projector import Projector
from isosketch.work import Cost, blocks, indices_of

MAX_ENTRIES = 2**29
_SAMPLE_COLUMNS = 256
# Outside this range, squares and inverses overflow float64. Only a chain of extreme stored matrices does so.
_SMALLEST, _LARGEST = 1e-80, 1e80


def dense_columns(projector: Projector) -> NDArray[np.float64]:
    """Return the transpose of ``projector.matrix()``, of shape (input_dim, output_dim)."""
    spec = projector.spec
    _check_size(projector)
    columns = np.empty((spec.input_dim, spec.output_dim))
    for block in blocks(spec.input_dim, _column_entries(projector), SUM_ENTRIES):
        with np.errstate(all="ignore"):
            columns[block] = projector.columns(indices_of(block))
    largest = max(columns.max(), -columns.min())
    if not (largest == 0 or _SMALLEST < largest < _LARGEST):
        raise InvalidSpec(f"the chain's matrix has an entry of {largest:.1g}, far outside float32's range")
    return columns


def dense_columns_cost(projector: Projector) -> Cost:
    """Return the cost of :func:`dense_columns`, or raise ``LimitExceeded`` if the matrix is too large."""
    _check_size(projector)
    entries = projector.spec.input_dim * projector.spec.output_dim
    scratch = min(SUM_ENTRIES, projector.spec.input_dim * _column_entries(projector))
    return Cost(_work(projector), 8 * entries + 32 * scratch)


def _check_size(projector: Projector) -> None:
    spec = projector.spec
    if spec.input_dim * spec.output_dim > MAX_ENTRIES:
        raise LimitExceeded(
            f"this operation needs the projection's whole matrix of {spec.output_dim} × {spec.input_dim} "
            f"values, but the limit is {MAX_ENTRIES} values",
            limit=MAX_ENTRIES,
        )


def _column_entries(projector: Projector) -> int:
    """Return the largest length that one column has on its way through the stages."""
    return max(64, *(step.spec.output_dim for step in (projector, *projector.stages)))


def _work(projector: Projector) -> int:
    """Return the approximate nanoseconds that it takes to compute every column."""
    input_dim = projector.spec.input_dim
    if not projector.stages:
        # A column costs no more than the sketch of a one-hot vector.
        count = min(input_dim, _SAMPLE_COLUMNS)
        axes = sparse_batch(np.arange(count + 1), np.arange(count), np.ones(count, np.float32), input_dim)
        return -(-input_dim // count) * (projector.work(axes) + 8 * count * projector.spec.output_dim)
    # Each block of columns, and the offset, is multiplied by the whole matrix of every later stage.
    passes = 2 + 2 * input_dim * _column_entries(projector) // SUM_ENTRIES
    first, *later = projector.stages
    products = sum(input_dim * stage.spec.input_dim * (stage.spec.output_dim + 16) // 16 for stage in later)
    return _work(first) + products + passes * sum(map(_work, later))
