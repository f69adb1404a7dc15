"""The steps around an exact integer product: rounding rows to integers, and sums back to float32."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import inner_kernel, kernel
from isosketch.sketch.kernels.lengths import row_unit

LIMB_BITS = 12
# A term is below 2**24 · 2**15, so this many fit in an int64.
MAX_TERMS = 2**24


def split_limbs(entries: NDArray[Any], limbs: int) -> NDArray[np.int16]:
    """Wide integers (columns, k) as signed digits of ``LIMB_BITS`` side by side: (columns, limbs · k)."""
    if limbs == 1:
        return entries.astype(np.int16, copy=False)
    digits = np.empty((len(entries), limbs, entries.shape[1]), dtype=np.int16)
    for limb in range(limbs - 1):
        above = (entries + (1 << LIMB_BITS - 1)) >> LIMB_BITS
        digits[:, limb] = entries - (above << LIMB_BITS)
        entries = above
    digits[:, -1] = entries
    return digits.reshape(len(digits), limbs * entries.shape[1])


@kernel
def round_rows(rows: NDArray[np.float32], units: NDArray[np.float64], start: int, stop: int) -> NDArray[Any]:
    """Columns ``start`` to ``stop`` as whole numbers of each row's unit, in float64."""
    out = np.zeros((rows.shape[0], stop - start))
    for row in range(rows.shape[0]):
        if not math.isnan(units[row]):
            factor, source, target = 1.0 / units[row], rows[row, start:stop], out[row]
            for i in range(source.size):
                target[i] = np.rint(source[i] * factor)
    return out


@kernel
def round_entries(
    values: NDArray[np.float32], starts: NDArray[np.int64]
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """The values of sparse rows as whole numbers, and each row's unit."""
    whole = np.zeros(values.size, dtype=np.int32)
    units = np.empty(starts.size - 1)
    for row in range(units.size):
        units[row] = row_unit(values[starts[row] : starts[row + 1]])
        if not math.isnan(units[row]):
            for i in range(starts[row], starts[row + 1]):
                whole[i] = np.int32(np.rint(values[i] / units[row]))
    return whole, units


@kernel
def add_columns(
    rows: NDArray[np.int64],
    places: NDArray[np.int64],
    whole: NDArray[np.int32],
    weights: NDArray[np.int16],
    sums: NDArray[np.int64],
) -> None:
    """For each entry, add its value times the weights at its place to the sums of its row."""
    for entry in range(whole.size):
        value, source, target = np.int64(whole[entry]), weights[places[entry]], sums[rows[entry]]
        for j in range(source.size):
            target[j] += value * source[j]


@inner_kernel
def _join_limbs(sums: NDArray[np.int64], first: int, stride: int, limbs: int) -> float:
    """The float64 nearest to the sum of limb l times 2**(12·l), which can pass 2**64."""
    low, carry, bits = 0, sums[first], 0
    for limb in range(1, limbs):
        low |= (carry & ((1 << LIMB_BITS) - 1)) << bits
        bits += LIMB_BITS
        carry = (carry >> LIMB_BITS) + sums[first + limb * stride]
    low |= (carry & ((1 << 48 - bits) - 1)) << bits
    # Both terms are exact, so the addition is the only rounding.
    return float(carry >> 48 - bits) * 2.0**48 + float(low)


@kernel
def finish(
    sums: NDArray[np.int64],
    limbs: int,
    scales: NDArray[np.float64],
    units: NDArray[np.float64],
    offset: NDArray[np.float64],
    out: NDArray[np.float32],
) -> None:
    """out = sum × scale × unit + offset, rounded to float32, with -0 written as +0."""
    output_dim = out.shape[1]
    totals = np.empty(output_dim)
    for row in range(out.shape[0]):
        source, target, unit = sums[row], out[row], units[row]
        if limbs == 1:
            for j in range(output_dim):
                totals[j] = source[j]
        else:
            for j in range(output_dim):
                totals[j] = _join_limbs(source, j, output_dim, limbs)
        for j in range(output_dim):
            target[j] = np.float32(totals[j] * scales[j] * unit + offset[j]) + np.float32(0)
