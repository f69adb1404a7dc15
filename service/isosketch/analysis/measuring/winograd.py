"""All inner products between two blocks of float64 rows. This uses BLAS, except on AMD Zen with AVX-512.

Zen cores have adders beside their multiply-add units, and BLAS leaves the adders idle. Winograd's identity
a₀b₀ + a₁b₁ = (a₀ + b₁)(a₁ + b₀) − a₀a₁ − b₀b₁ replaces one multiplication with two additions, because its
last two terms are computed once for each row. Using it for two terms in three keeps all the units busy.
"""

from typing import Any

import numpy as np

from isosketch.analysis.measuring.rows import Floats
from isosketch.sketch.kernels.compile import AVX512, CPU_NAME, kernel
from isosketch.sketch.kernels.llvm import FLOAT64, Emitter, inline, vector

SPARE_ADDERS = AVX512 and CPU_NAME.startswith("znver")

_ROWS, _COLUMNS = 12, 8  # The shape of a patch, which keeps one register of sums for each row.
_PACKED_VALUES = 48_000  # This many values of the right block stay in the L2 cache.
# At other widths BLAS is as fast. At multiples of 512, a patch's rows compete for one set of the L1 cache.
_WIDTHS = frozenset(width for width in range(192, 1024) if width % 512)


def inner_products(left: Floats, right: Floats) -> Floats:
    """``left @ right.T`` in C order. Each entry's error is below 1.5·(width + 4)·2⁻⁵³·(‖a‖² + ‖b‖²)."""
    if SPARE_ADDERS and left.shape[1] in _WIDTHS and min(len(left), len(right)) >= 256:
        return winograd_products(left, right, left is right)
    return left @ right.T


@inline
def _patch(emit: Emitter, left: Any, first: Any, width: Any, panels: Any, number: Any, out: Any) -> None:
    """Multiply ``_ROWS`` rows of ``left`` by one panel. The caller adds the last ``width % 3`` terms."""
    ops, kind = emit.ops, vector(FLOAT64, _COLUMNS)
    rows = [emit.at(left, emit.index(emit.index(first, 1, row), width)) for row in range(_ROWS)]
    panel = emit.at(panels, emit.index(emit.index(number, width), _COLUMNS))
    sums = [emit.accumulator(kind) for _ in rows]

    def add(total: Any, one: Any, other: Any) -> None:
        ops.store(emit.call(f"llvm.fmuladd.v{_COLUMNS}f64", kind, one, other, ops.load(total)), total)

    with emit.loop(0, ops.udiv(width, emit.index(3))) as triple:
        terms = [emit.index(triple, 3, term) for term in range(3)]
        b = [emit.load(panel, emit.index(term, _COLUMNS), kind) for term in terms]
        for values, total in zip(rows, sums, strict=True):
            a = [emit.splat(emit.load(values, term, FLOAT64), _COLUMNS) for term in terms]
            add(total, ops.fadd(a[0], b[1]), ops.fadd(a[1], b[0]))
            add(total, a[2], b[2])
    for row, total in enumerate(sums):
        emit.store(out, row * _COLUMNS, ops.load(total))


@kernel
def _own_terms(rows: Floats) -> Floats:
    """For each row, the sum of the terms a₀a₁ that Winograd's identity subtracts."""
    own = np.zeros(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for triple in range(rows.shape[1] // 3):
            total += rows[row, 3 * triple] * rows[row, 3 * triple + 1]
        own[row] = total
    return own


@kernel
def winograd_products(left: Floats, right: Floats, symmetric: bool) -> Floats:
    """``left @ right.T``, for at least ``_ROWS`` rows a side. The last patches overlap the ones before."""
    width = left.shape[1]
    out = np.empty((len(left), len(right)))
    left_own = _own_terms(left)
    right_own = left_own if symmetric else _own_terms(right)
    size = width * _COLUMNS
    count = max(1, _PACKED_VALUES // size)
    room, patch = np.empty(count * size + 8), np.empty((_ROWS, _COLUMNS))
    aligned = (64 - np.int64(room.ctypes.data) % 64) // 8
    panels = room[aligned : aligned + count * size].reshape(count, width, _COLUMNS)
    for start in range(0, len(right), count * _COLUMNS):
        stop = min(start + count * _COLUMNS, len(right))
        columns = np.minimum(np.arange(start, stop, _COLUMNS), len(right) - _COLUMNS)
        for panel, column in enumerate(columns):
            for term in range(width):
                for lane in range(_COLUMNS):
                    panels[panel, term, lane] = right[column + lane, term]
        for top in range(0, stop if symmetric else len(left), _ROWS):
            first = min(top, len(left) - _ROWS)
            for panel, column in enumerate(columns):
                if symmetric and column + _COLUMNS <= top:
                    continue
                _patch(left, first, width, panels, panel, patch)
                for term in range(width - width % 3, width):
                    for row in range(_ROWS):
                        for lane in range(_COLUMNS):
                            patch[row, lane] += left[first + row, term] * panels[panel, term, lane]
                for row in range(_ROWS):
                    at, own = np.uint64(first + row), left_own[first + row]
                    for lane in range(_COLUMNS):
                        other = np.uint64(column + lane)
                        out[at, other] = patch[row, lane] - own - right_own[other]
    for row in range(len(left) if symmetric else 0):
        for column in range(row):
            out[row, column] = out[column, row]
    return out
