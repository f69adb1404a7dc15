"""Estimate a Gaussian width from a batch, and plan with it."""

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
from isosketch.work import Cost, checkpoint

MAX_ROWS = 2000
DRAWS = 256
_ESTIMATE_SHARE = 0.1  # of delta, spent on the chance that the draws understate the width


def plan_from_batch(batch: Batch, options: WidthOptions) -> PlanResult:
    """The plan for the set of directions between the batch's rows."""
    batch = as_batch(batch)
    check_finite(batch)
    rows = batch[shuffled_rows("width", batch.shape[0])[:MAX_ROWS]]
    chance = _ESTIMATE_SHARE * options.delta
    width = round(mean_width(rows) + math.sqrt(2 * math.log(1 / chance) / DRAWS) + 5e-5, 4)
    request = PlanRequest(
        set=Width(kind="width", width=width), input_dim=batch.shape[1], **options.model_dump()
    ).model_copy(update={"delta": options.delta - chance})
    result = plan(request)
    note = (
        f"The width is an upper confidence bound from {DRAWS} draws on the directions between "
        f"{rows.shape[0]:,} rows. It speaks for those rows only: a larger corpus is wider."
    )
    plans = [
        one.model_copy(update={"failure_probability": one.failure_probability and options.delta})
        for one in result.plans
    ]
    notes = [note, *result.notes]
    return result.model_copy(update={"plans": plans, "delta": options.delta, "width": width, "notes": notes})


def width_cost(batch: Batch) -> Cost:
    """What :func:`plan_from_batch` will cost."""
    rows = MemoryRows(batch)
    n_rows, width = min(rows.shape[0], MAX_ROWS), row_width(rows)
    if is_mostly_zero(rows):
        return Cost(
            50_000_000 + n_rows**2 * (DRAWS + width) // 4 + 12 * DRAWS * n_rows * width,
            (16 << 20) + 28 * n_rows**2 + 80 * n_rows * width,
        )
    work = 50_000_000 + n_rows**2 * (DRAWS // 4 + width // 50) + DRAWS * width * (12 + n_rows // 20)
    return Cost(work, (16 << 20) + 24 * n_rows**2 + 16 * n_rows * width + 8 * DRAWS * min(width, 4096))


def mean_width(rows: Values) -> float:
    """The mean, over Gaussian vectors g, of the largest g·s for a unit direction s between two rows."""
    stored = MemoryRows(rows)
    space = SparseSpace(stored) if is_mostly_zero(stored) else DenseSpace(stored)
    distances, floor = all_distances(space)
    resolved = (distances > 0) & (distances >= floor) & (distances >= floor[:, None])
    if not resolved.any():
        raise InvalidBatch("a width needs at least two rows that differ by more than float32 rounding")
    inverse = np.divide(1, np.sqrt(distances, out=distances), out=np.zeros_like(distances), where=resolved)
    shadows, largest = _gaussian_projections(rows), np.zeros(DRAWS)
    for start in range(0, len(inverse), 64):
        checkpoint()
        _largest_slopes(shadows, inverse, start, min(start + 64, len(inverse)), largest)
    return float(largest.mean())


def _gaussian_projections(rows: Values) -> Floats:
    """The rows times a Gaussian matrix drawn a slab at a time, and only where some row is not zero."""
    columns: Any = rows
    if isinstance(rows, csr_array):
        used, renumbered = np.unique(rows.indices, return_inverse=True)
        columns = csr_array((rows.data, renumbered, rows.indptr), shape=(rows.shape[0], len(used))).tocsc()
    generator = np.random.default_rng(0)
    shadows = np.zeros((rows.shape[0], DRAWS))
    for start in range(0, columns.shape[1], 4096):
        checkpoint()
        slab = columns[:, start : start + 4096]
        shadows += slab @ generator.standard_normal((slab.shape[1], DRAWS))
    return shadows


@kernel
def _largest_slopes(shadows: Floats, inverse: Floats, start: int, stop: int, largest: Floats) -> None:
    for one in range(start, stop):
        for other in range(one):
            weight = inverse[one, other]
            for draw in range(len(largest)):
                slope = abs(shadows[one, draw] - shadows[other, draw]) * weight
                largest[draw] = slope if slope > largest[draw] else largest[draw]
