"""The ``sparse`` family's product, where each output is a signed sum of a few inputs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import kernel
from isosketch.sketch.kernels.lanes import LANES, SLOT, WIDE_SLOT, finished, load_rows, new_slots, store_rows
from isosketch.sketch.kernels.llvm import INT32, INT64, Emitter, inline


@inline
def _sum_outputs(
    emit: Emitter, slots: Any, columns: Any, bounds: Any, count: Any, scale: Any, units: Any, summed: Any
) -> None:
    with emit.loop(0, count) as j:
        total = emit.accumulator(WIDE_SLOT)
        for side, combine in enumerate((emit.ops.fadd, emit.ops.fsub)):
            start, stop = (emit.load(bounds, emit.index(j, 2, side + end), INT64) for end in (0, 1))
            with emit.loop(start, stop) as entry:
                column = emit.ops.zext(emit.load(columns, entry, INT32), INT64)
                value = emit.ops.fpext(emit.load(slots, emit.index(column, LANES), SLOT), WIDE_SLOT)
                # Whole numbers below 2**24: exact in float64.
                emit.ops.store(combine(emit.ops.load(total), value), total)
        emit.store(summed, emit.index(j, LANES), finished(emit, emit.ops.load(total), scale, units))


@kernel
def gather(
    rows: NDArray[np.float32],
    columns: NDArray[np.int32],
    bounds: NDArray[np.int64],
    scale: float,
    out: NDArray[np.float32],
) -> None:
    """Dense rows. Output j adds the columns from bounds[2j] to bounds[2j+1], and subtracts the next run."""
    slots, summed, units = new_slots(rows.shape[1]), new_slots(out.shape[1]), np.empty(LANES)
    for first in range(0, rows.shape[0], LANES):
        load_rows(rows, first, slots, units)
        _sum_outputs(slots, columns, bounds, out.shape[1], scale, units, summed)
        store_rows(summed, first, out)


@kernel
def scatter(
    rows: NDArray[np.int64],
    places: NDArray[np.int64],
    whole: NDArray[np.int32],
    targets: NDArray[np.int32],
    sums: NDArray[np.int64],
) -> None:
    """Sparse rows. A target is twice the output, plus one where the sign is negative."""
    for entry in range(whole.size):
        value, row_sums = np.int64(whole[entry]), sums[rows[entry]]
        for target in targets[places[entry]]:
            row_sums[target >> 1] += value * (1 - 2 * (target & 1))
