"""Magnitudes of rows: the unit that a row is rounded to, its length, and whether it is finite."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import inner_kernel, kernel
from isosketch.sketch.kernels.llvm import INT32, INT64, Emitter, inline, vector

_INFINITY_BITS = 0x7F800000


@inline
def _peak_bits(emit: Emitter, values: Any, count: Any) -> Any:
    # Without their sign, floats are ordered like their bits, with infinity and NaN on top.
    ops, start, peak = emit.ops, INT64(0), INT32(0)
    for lanes in (32, 1):
        kind, vectors = vector(INT32, lanes), ops.udiv(ops.sub(count, start), INT64(lanes))
        peaks = emit.accumulator(kind)
        ops.store(emit.splat(peak, lanes), peaks)
        with emit.loop(0, vectors) as n:
            bits = ops.and_(emit.load(values, emit.index(n, lanes, start), kind), kind(0x7FFFFFFF))
            ops.store(emit.call(f"llvm.umax.v{lanes}i32", kind, ops.load(peaks), bits), peaks)
        peak = emit.call(f"llvm.vector.reduce.umax.v{lanes}i32", INT32, ops.load(peaks))
        start = emit.index(vectors, lanes, start)
    return ops.zext(peak, INT64)


@kernel
def first_not_finite(values: NDArray[np.float32]) -> int:
    """The index of the first NaN or infinity, or -1."""
    if _peak_bits(values, values.size) >= _INFINITY_BITS:
        for i in range(values.size):
            if not math.isfinite(values[i]):
                return i
    return -1


@inner_kernel
def row_unit(row: NDArray[np.float32]) -> float:
    """The power of two that makes the row's largest magnitude a 24-bit integer.

    NaN for a row that is not finite. That makes its sketch NaN, so one look at the sketches finds every
    bad row, with no pass over the input.
    """
    peak = _peak_bits(row, row.size)
    if peak >= _INFINITY_BITS:
        return math.nan
    return math.ldexp(1.0, math.frexp(np.float64(np.int32(peak).view(np.float32)))[1] - 24)


@kernel
def row_units(rows: NDArray[np.float32]) -> NDArray[np.float64]:
    units = np.empty(rows.shape[0])
    for row in range(rows.shape[0]):
        units[row] = row_unit(rows[row])
    return units


@kernel
def normalize(
    values: NDArray[np.float32],
    starts: NDArray[np.int64],
    out: NDArray[np.float32],
    lengths: NDArray[np.float64],
) -> int:
    """Divide each run of values by its length, unless that is 0. Returns the first row not finite, or -1."""
    for row in range(starts.size - 1):
        source, target = values[starts[row] : starts[row + 1]], out[starts[row] : starts[row + 1]]
        total = 0.0
        for i in range(source.size):
            total += np.float64(source[i]) * np.float64(source[i])
        if not total < math.inf:
            return row
        lengths[row] = math.sqrt(total)
        divisor = lengths[row] if total else 1.0
        for i in range(source.size):
            target[i] = np.float32(np.float64(source[i]) / divisor) + np.float32(0)
    return -1
