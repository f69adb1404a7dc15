"""A projection's whole matrix in float64, for the analyses that need more than its sketches."""

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import sparse_batch
from isosketch.errors import InvalidSpec, LimitExceeded
from isosketch.sketch.integer_transform import SUM_ENTRIES
from isosketch.sketch.projector import Projector
from isosketch.work import Cost, blocks, checkpoint, indices_of

MAX_ENTRIES = 2**29
_SAMPLE_COLUMNS = 256
# Only a chain of extreme stored matrices leaves this range, beyond which squares and inverses leave float64.
_SMALLEST, _LARGEST = 1e-80, 1e80


def dense_columns(projector: Projector) -> NDArray[np.float64]:
    """The transpose of ``projector.matrix()``: shape (input_dim, output_dim)."""
    spec = projector.spec
    _check_size(projector)
    columns = np.empty((spec.input_dim, spec.output_dim))
    for block in blocks(spec.input_dim, _column_entries(projector), SUM_ENTRIES):
        checkpoint()
        with np.errstate(all="ignore"):
            columns[block] = projector.columns(indices_of(block))
    largest = max(columns.max(), -columns.min())
    if not (largest == 0 or _SMALLEST < largest < _LARGEST):
        raise InvalidSpec(f"the stages multiply to entries of {largest:.1g}, far outside float32's range")
    return columns


def dense_columns_cost(projector: Projector) -> Cost:
    _check_size(projector)
    entries = projector.spec.input_dim * projector.spec.output_dim
    scratch = min(SUM_ENTRIES, projector.spec.input_dim * _column_entries(projector))
    return Cost(_work(projector), 8 * entries + 32 * scratch)


def _check_size(projector: Projector) -> None:
    spec = projector.spec
    if spec.input_dim * spec.output_dim > MAX_ENTRIES:
        raise LimitExceeded(
            f"this needs the projection's whole matrix, {spec.output_dim} × {spec.input_dim} values; "
            f"the limit is {MAX_ENTRIES}",
            limit=MAX_ENTRIES,
        )


def _column_entries(projector: Projector) -> int:
    """The most values that one column takes on its way through the stages."""
    return max(64, *(step.spec.output_dim for step in (projector, *projector.stages)))


def _work(projector: Projector) -> int:
    input_dim = projector.spec.input_dim
    if not projector.stages:
        # A column costs no more than the sketch of an axis.
        count = min(input_dim, _SAMPLE_COLUMNS)
        axes = sparse_batch(np.arange(count + 1), np.arange(count), np.ones(count, np.float32), input_dim)
        return -(-input_dim // count) * (projector.work(axes) + 8 * count * projector.spec.output_dim)
    # Each block of columns, and the offset, is multiplied by the whole matrix of every later stage.
    passes = 2 + 2 * input_dim * _column_entries(projector) // SUM_ENTRIES
    first, *later = projector.stages
    products = sum(input_dim * stage.spec.input_dim * (stage.spec.output_dim + 16) // 16 for stage in later)
    return _work(first) + products + passes * sum(map(_work, later))
