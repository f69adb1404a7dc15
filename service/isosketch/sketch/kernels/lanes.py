"""Rows side by side in SIMD lanes: one slot holds the same column of several rows.

A shuffle or a sparse product then moves whole slots, and every lane does the same operations as a lone row.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import AVX512, kernel
from isosketch.sketch.kernels.lengths import row_unit
from isosketch.sketch.kernels.llvm import FLOAT32, FLOAT64, INT64, Emitter, inline, vector

LANES = 16 if AVX512 else 8
SLOT = vector(FLOAT32, LANES)
WIDE_SLOT = vector(FLOAT64, LANES)


def _transposed(emit: Emitter, square: list[Any]) -> list[Any]:
    # Each pass swaps one bit of the vector's number with the same bit of the lane's.
    square, bit = list(square), LANES // 2
    while bit:
        lower = [LANES + (lane ^ bit) if lane & bit else lane for lane in range(LANES)]
        upper = [LANES + lane if lane & bit else lane | bit for lane in range(LANES)]
        for i in (i for i in range(LANES) if not i & bit):
            pair = square[i], square[i | bit]
            square[i], square[i | bit] = emit.shuffle(*pair, lower), emit.shuffle(*pair, upper)
        bit //= 2
    return square


@inline
def _load_square(emit: Emitter, rows: Any, starts: Any, column: Any, factors: Any, slots: Any) -> None:
    square = [
        emit.load(rows, emit.index(column, 1, emit.load(starts, lane, INT64)), SLOT) for lane in range(LANES)
    ]
    first, second = emit.load(factors, 0, SLOT), emit.load(factors, LANES, SLOT)
    for i, slot in enumerate(_transposed(emit, square)):
        scaled = emit.ops.fmul(emit.ops.fmul(slot, first), second)
        emit.store(
            slots, emit.index(column, LANES, i * LANES), emit.call(f"llvm.rint.v{LANES}f32", SLOT, scaled)
        )


def finished(emit: Emitter, wide: Any, scale: Any, units: Any) -> Any:
    """A float64 slot × scale × each lane's unit, rounded to float32, with -0 written as +0."""
    scaled = emit.ops.fmul(emit.ops.fmul(wide, emit.splat(scale, LANES)), emit.load(units, 0, WIDE_SLOT))
    return emit.ops.fadd(emit.ops.fptrunc(scaled, SLOT), SLOT(None))


@inline
def _store_square(emit: Emitter, slots: Any, column: Any, starts: Any, out: Any) -> None:
    square = [emit.load(slots, emit.index(column, LANES, i * LANES), SLOT) for i in range(LANES)]
    for lane, values in enumerate(_transposed(emit, square)):
        emit.store(out, emit.index(column, 1, emit.load(starts, lane, INT64)), values)


@kernel
def new_slots(count: int) -> NDArray[np.float32]:
    memory = np.empty((count + 2) * LANES, dtype=np.float32)
    skip = -np.int64(memory.ctypes.data) % (4 * LANES) // 4
    return memory[skip : skip + count * LANES]


@kernel
def _row_starts(first: int, rows: int, width: int) -> NDArray[np.int64]:
    # Lanes past the last row repeat it.
    starts = np.empty(LANES, dtype=np.int64)
    for lane in range(LANES):
        starts[lane] = min(first + lane, rows - 1) * width
    return starts


@kernel
def load_rows(
    rows: NDArray[np.float32], first: int, slots: NDArray[np.float32], units: NDArray[np.float64]
) -> None:
    """Fill the slots with the rows from ``first`` on, as whole numbers of their ``units``."""
    count, width = rows.shape
    factors = np.empty((2, LANES), dtype=np.float32)
    for lane in range(LANES):
        units[lane] = row_unit(rows[first + lane]) if first + lane < count else units[lane - 1]
        # 1 / unit can pass float32's range, so it is applied as two powers of two.
        factors[0, lane] = min(1.0 / units[lane], 2.0**100)
        factors[1, lane] = 1.0 / units[lane] / factors[0, lane]
    starts = _row_starts(first, count, width)
    for column in range(0, width - LANES + 1, LANES):
        _load_square(rows, starts, column, factors, slots)
    for column in range(width - width % LANES, width):
        for lane in range(LANES):
            slots[column * LANES + lane] = np.rint(rows[min(first + lane, count - 1), column] / units[lane])


@kernel
def store_rows(slots: NDArray[np.float32], first: int, out: NDArray[np.float32]) -> None:
    """Write the slots to the rows from ``first`` on."""
    count, width = out.shape
    starts = _row_starts(first, count, width)
    for column in range(0, width - LANES + 1, LANES):
        _store_square(slots, column, starts, out)
    for column in range(width - width % LANES, width):
        for lane in range(min(LANES, count - first)):
            out[first + lane, column] = slots[column * LANES + lane]
