"""Estimate the Gaussian width of a batch, and make a plan from it.

The Gaussian width of a set of unit vectors s is the mean of the largest g·s over Gaussian vectors g. Here
the set holds the directions between the rows. A narrower set needs fewer dimensions.
"""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from isosketch.analysis.measuring.distances import DenseSpace, SparseSpace
from isosketch.analysis.measuring.rows import (
    Floats,
    MemoryRows,
    Values,
    is_mostly_zero,
    row_width,
    shuffled_rows,
)
from isosketch.analysis.measuring.tiles import all_distances
from isosketch.analysis.theory.planner import plan
from isosketch.batch import Batch, as_batch
from isosketch.errors import InvalidBatch
from isosketch.models.dimension import PlanRequest, PlanResult, Width, WidthOptions
from isosketch.sketch.kernels.compile import kernel
from isosketch.sketch.norms import check_finite
from isosketch.work import Cost, blocks

MAX_ROWS = 2000
DRAWS = 256
_ESTIMATE_SHARE = 0.1  # the share of delta that is spent on the risk that the draws understate the width
_BLOCK_ROWS = 64
_BLOCK_COLUMNS = 4096
_PLAN_COST = Cost(50_000_000, 16 << 20)


def plan_from_batch(batch: Batch, options: WidthOptions) -> PlanResult:
    """Plan for the directions between the rows of ``batch``. At most ``MAX_ROWS`` rows are sampled."""
    batch = as_batch(batch)
    check_finite(batch)
    rows = batch[shuffled_rows("width", batch.shape[0])[:MAX_ROWS]]
    risk = _ESTIMATE_SHARE * options.delta
    # Adding 5e-5 rounds the upper confidence bound up to four decimals.
    width = round(mean_width(rows) + math.sqrt(2 * math.log(1 / risk) / DRAWS) + 5e-5, 4)
    request = PlanRequest(
        set=Width(kind="width", width=width), input_dim=batch.shape[1], **options.model_dump()
    ).model_copy(update={"delta": options.delta - risk})
    result = plan(request)
    note = (
        f"The width is an upper confidence bound from {DRAWS} draws on the directions between "
        f"{rows.shape[0]:,} rows. It covers only those rows. A larger corpus has a larger width. "
        "The draws are the same in every request, so the rows must not be chosen with knowledge of them."
    )
    plans = [
        one.model_copy(update={"failure_probability": one.failure_probability and options.delta})
        for one in result.plans
    ]
    notes = [note, *result.notes]
    return result.model_copy(update={"plans": plans, "delta": options.delta, "width": width, "notes": notes})


def width_cost(batch: Batch) -> Cost:
    """Return the cost of :func:`plan_from_batch`. Factors are nanoseconds or bytes for each item counted."""
    rows = MemoryRows(batch)
    n_rows, length = min(rows.shape[0], MAX_ROWS), row_width(rows)
    pairs, values = n_rows**2, n_rows * length
    if is_mostly_zero(rows):
        work, nbytes = pairs * (DRAWS + length) // 4 + 12 * DRAWS * values, 28 * pairs + 80 * values
    else:
        work = pairs * (DRAWS // 4 + length // 50) + DRAWS * length * (12 + n_rows // 20)
        nbytes = 24 * pairs + 16 * values + 8 * DRAWS * min(length, _BLOCK_COLUMNS)
    return Cost(_PLAN_COST.work + work, _PLAN_COST.nbytes + nbytes)


def mean_width(rows: Values) -> float:
    """Estimate the Gaussian width of the directions between ``rows``, from ``DRAWS`` Gaussian vectors."""
    stored = MemoryRows(rows)
    space = SparseSpace(stored) if is_mostly_zero(stored) else DenseSpace(stored)
    distances, floor = all_distances(space)
    resolved = (distances > 0) & (distances >= floor) & (distances >= floor[:, None])
    if not resolved.any():
        raise InvalidBatch("a width needs at least two rows that differ by more than float32 rounding")
    inverse = np.divide(1, np.sqrt(distances, out=distances), out=np.zeros_like(distances), where=resolved)
    projected, largest = _gaussian_projections(rows), np.zeros(DRAWS)
    for block in blocks(len(inverse), 1, _BLOCK_ROWS):
        _largest_slopes(projected, inverse, block.start, block.stop, largest)
    return float(largest.mean())


def _gaussian_projections(rows: Values) -> Floats:
    """Multiply the rows by a Gaussian matrix. For sparse rows, draw it only for the columns in use."""
    columns: Any = rows
    if isinstance(rows, csr_array):
        used, renumbered = np.unique(rows.indices, return_inverse=True)
        columns = csr_array((rows.data, renumbered, rows.indptr), shape=(rows.shape[0], len(used))).tocsc()
    generator = np.random.default_rng(0)
    projected = np.zeros((rows.shape[0], DRAWS))
    for block in blocks(columns.shape[1], 1, _BLOCK_COLUMNS):
        projected += columns[:, block] @ generator.standard_normal((block.stop - block.start, DRAWS))
    return projected


@kernel
def _largest_slopes(projected: Floats, inverse: Floats, start: int, stop: int, largest: Floats) -> None:
    """Raise ``largest`` to each pair's projected gap times ``inverse``, which is 1 ÷ the pair's distance."""
    for one in range(start, stop):
        for other in range(one):
            weight = inverse[one, other]
            for draw in range(len(largest)):
                slope = abs(projected[one, draw] - projected[other, draw]) * weight
                largest[draw] = slope if slope > largest[draw] else largest[draw]
