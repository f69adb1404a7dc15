"""The exact integer product on x86's 16-bit dot-product instructions.

A 24-bit value is two 12-bit limbs. One instruction multiplies a pair of neighbouring limbs by the pair of
weights of each of many outputs, and adds into 32 bits. Those sums move to 64 bits before they overflow.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import AVX512, inner_kernel, kernel
from isosketch.sketch.kernels.exact import LIMB_BITS
from isosketch.sketch.kernels.llvm import INT16, INT32, INT64, Emitter, inline, vector

# A tile is 3 rows × 2 limbs × some vectors of outputs: 24 of 32 registers, or 12 of 16.
_LANES, _VECTORS, _MULTIPLY_ADD = (
    (16, 4, "llvm.x86.avx512.pmaddw.d.512") if AVX512 else (8, 2, "llvm.x86.avx2.pmadd.wd")
)
_PANEL = _LANES * _VECTORS
_TILE_ROWS = 3
_BLOCK_ROWS = 48
# A limb is at most 2**12, so 32 bits hold its products with weights whose magnitudes add up to under this.
_WEIGHT_BUDGET = 2**19


@inline
def _add_tile(
    emit: Emitter, limbs: Any, limb_stride: Any, panel: Any, start: Any, stop: Any, sums: Any, sum_stride: Any
) -> None:
    narrow, wide, wider = vector(INT16, 2 * _LANES), vector(INT32, _LANES), vector(INT64, _LANES)
    totals = [[emit.accumulator(wide) for _ in range(_VECTORS)] for _ in range(2 * _TILE_ROWS)]
    lines = [emit.at(limbs, emit.index(limb_stride, line)) for line in range(2 * _TILE_ROWS)]
    with emit.loop(start, stop) as pair:
        weights = [
            emit.load(panel, emit.index(pair, 2 * _PANEL, 2 * _LANES * v), narrow) for v in range(_VECTORS)
        ]
        for line, line_totals in zip(lines, totals, strict=True):
            values = emit.ops.bitcast(emit.splat(emit.load(line, emit.index(pair, 2), INT32), _LANES), narrow)
            for weight, total in zip(weights, line_totals, strict=True):
                product = emit.call(_MULTIPLY_ADD, wide, values, weight)
                emit.ops.store(emit.ops.add(emit.ops.load(total), product), total)
    for row in range(_TILE_ROWS):
        for v in range(_VECTORS):
            low, high = (emit.ops.sext(emit.ops.load(totals[2 * row + limb][v]), wider) for limb in (0, 1))
            joined = emit.ops.add(low, emit.ops.shl(high, wider([LIMB_BITS] * _LANES)))
            place = emit.index(sum_stride, row, v * _LANES)
            emit.store(sums, place, emit.ops.add(emit.load(sums, place, wider), joined))


@inner_kernel
def _split_row(
    row: NDArray[np.float32], unit: float, low: NDArray[np.int16], high: NDArray[np.int16]
) -> None:
    factor = 1.0 / unit
    for i in range(row.size):
        whole = np.int32(np.rint(row[i] * factor))
        above = np.int32(whole + (1 << LIMB_BITS - 1)) >> LIMB_BITS
        low[i] = whole - (above << LIMB_BITS)
        high[i] = above


@kernel
def _multiply(
    rows: NDArray[np.float32],
    units: NDArray[np.float64],
    first_column: int,
    columns: int,
    panels: NDArray[np.int16],
    stops: NDArray[np.int64],
    sums: NDArray[np.int64],
) -> None:
    limb_stride, sum_stride = 2 * panels.shape[1], sums.shape[1]
    limbs = np.zeros((2 * min(_BLOCK_ROWS, sums.shape[0]), limb_stride), dtype=np.int16)
    flat_sums = sums.reshape(-1)
    for first in range(0, rows.shape[0], _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, rows.shape[0] - first)
        for row in range(count):
            if not math.isnan(units[first + row]):
                source = rows[first + row, first_column : first_column + columns]
                _split_row(source, units[first + row], limbs[2 * row], limbs[2 * row + 1])
        for panel in range(panels.shape[0]):
            weights = panels[panel]
            for row in range(0, count, _TILE_ROWS):
                source, target = limbs[2 * row], flat_sums[(first + row) * sum_stride + panel * _PANEL :]
                for run in range(stops.size - 1):
                    _add_tile(source, limb_stride, weights, stops[run], stops[run + 1], target, sum_stride)


@kernel
def _pack(weights: NDArray[np.int16], panels: NDArray[np.int16]) -> NDArray[np.int64]:
    """Lay the weights out as (panel, pair, output, 2), and cut the pairs into runs that keep the budget."""
    stops = [0]
    spent = np.zeros(weights.shape[1], dtype=np.int32)
    step = np.empty(weights.shape[1], dtype=np.int32)
    for pair in range(panels.shape[1]):
        step[:] = 0
        for column in range(2 * pair, min(2 * pair + 2, weights.shape[0])):
            source = weights[column]
            for j in range(source.size):
                panels[j // _PANEL, pair, j % _PANEL, column % 2] = source[j]
                step[j] += abs(np.int32(source[j]))
        peak = 0
        for j in range(step.size):
            spent[j] += step[j]
            peak = max(peak, spent[j])
        if peak >= _WEIGHT_BUDGET:
            stops.append(pair)
            for j in range(step.size):
                spent[j] = step[j]
    stops.append(panels.shape[1])
    return np.array(stops)


def _round_up(count: int, step: int) -> int:
    return -(-count // step) * step


class SimdProduct:
    """Holds weights (columns, width), and multiplies rows by them. Needs AVX2."""

    NANOSECONDS_A_TERM = 0.03

    def __init__(self, weights: NDArray[np.int16]) -> None:
        self._columns, self._width = weights.shape
        # Loads that straddle two cache lines cost double.
        nbytes = self.nbytes(*weights.shape)
        memory = np.zeros(nbytes + 64, dtype=np.uint8)
        aligned = memory[-memory.ctypes.data % 64 :][:nbytes]
        self._panels = aligned.view(np.int16).reshape(-1, (self._columns + 1) // 2, _PANEL, 2)
        self._stops = _pack(np.ascontiguousarray(weights), self._panels)

    @staticmethod
    def nbytes(columns: int, width: int) -> int:
        return 2 * _round_up(columns, 2) * _round_up(width, _PANEL)

    @staticmethod
    def new_sums(rows: int, width: int) -> NDArray[np.int64]:
        return np.zeros((_round_up(rows, _TILE_ROWS), _round_up(width, _PANEL)), dtype=np.int64)

    def take(self, columns: NDArray[np.int64]) -> NDArray[np.int16]:
        found = self._panels[:, columns // 2, :, columns % 2]
        return np.ascontiguousarray(found.reshape(len(columns), len(self._panels) * _PANEL)[:, : self._width])

    def add_to(
        self,
        sums: NDArray[np.int64],
        rows: NDArray[np.float32],
        units: NDArray[np.float64],
        first_column: int,
    ) -> None:
        """Add the product of the rows, from ``first_column`` on, and the weights, to ``new_sums``."""
        _multiply(rows, units, first_column, self._columns, self._panels, self._stops, sums)
