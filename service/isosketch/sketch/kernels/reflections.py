"""Orthonormal vectors from Householder reflections, in the format's order of operations."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import AVX512, kernel
from isosketch.sketch.kernels.llvm import FLOAT64, Emitter, inline, vector

# Each sum runs in sequence, so the speed comes from making this many vectors side by side.
PANEL = 32 if AVX512 else 16
_LINE = vector(FLOAT64, PANEL)


@inline
def _reflect(emit: Emitter, panel: Any, normal: Any, start: Any, stop: Any, beta: Any) -> None:
    def component(i: Any) -> Any:
        return emit.splat(emit.load(normal, i, FLOAT64), PANEL)

    dot = emit.accumulator(_LINE)
    with emit.loop(start, stop) as i:
        term = emit.ops.fmul(component(i), emit.load(panel, emit.index(i, PANEL), _LINE))
        emit.ops.store(emit.ops.fadd(emit.ops.load(dot), term), dot)
    weight = emit.ops.fmul(emit.splat(beta, PANEL), emit.ops.load(dot))
    with emit.loop(start, stop) as i:
        line = emit.load(panel, emit.index(i, PANEL), _LINE)
        emit.store(panel, emit.index(i, PANEL), emit.ops.fsub(line, emit.ops.fmul(weight, component(i))))


@kernel
def orthonormalize(draws: NDArray[np.int16], factor: float, out: NDArray[np.int16]) -> None:
    """From normal ``draws`` (k, d), fill ``out`` (d, k) with orthonormal columns times ``factor``."""
    output_dim, input_dim = draws.shape
    heads, betas = np.empty(output_dim), np.empty(output_dim)
    for t in range(output_dim):
        squares = 0
        for i in range(t, input_dim):
            squares += np.int64(draws[t, i]) * draws[t, i]
        head = float(draws[t, t]) if squares else 1.0
        length = math.sqrt(float(max(squares, 1)))
        heads[t] = head + length if head >= 0 else head - length
        betas[t] = 1.0 / (length * (length + abs(head)))

    memory, normal = np.empty((input_dim + 1) * PANEL), np.empty(input_dim)
    panel = memory[-np.int64(memory.ctypes.data) % 64 // 8 :]
    for first in range(0, output_dim, PANEL):
        last = min(first + PANEL, output_dim)
        panel[:] = 0.0
        for j in range(first, last):
            panel[j * PANEL + j - first] = -1.0 if heads[j] > 0 else 1.0
        # A reflection after j leaves vector j as it is, because its dot product is zero.
        for t in range(last - 1, -1, -1):
            source, target = draws[t, t:], normal[t:]
            for i in range(source.size):
                target[i] = source[i]
            normal[t] = heads[t]
            _reflect(panel, normal, t, input_dim, betas[t])
        for i in range(input_dim):
            for j in range(first, last):
                out[i, j] = min(max(np.rint(panel[i * PANEL + j - first] * factor), -32767.0), 32767.0)
