"""Orthonormal vectors from Householder reflections, in the format's order of operations."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import AVX512, kernel
from isosketch.sketch.kernels.llvm import FLOAT64, Emitter, inline, vector
from isosketch.work import blocks, checkpoint, report_done

# Each sum runs in sequence, so the speed comes from making this many vectors side by side.
PANEL = 32 if AVX512 else 16
_LINE = vector(FLOAT64, PANEL)
UPDATES_PER_NS = 4
# One panel of a large matrix takes many seconds, so its reflections are applied in blocks.
_UPDATES_PER_BLOCK = 2**25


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
def _heads_and_betas(draws: NDArray[np.int16]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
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
    return heads, betas


@kernel
def _reflect_in_reverse(
    panel: NDArray[np.float64],
    draws: NDArray[np.int16],
    heads: NDArray[np.float64],
    betas: NDArray[np.float64],
    start: int,
    stop: int,
) -> None:
    """Apply the reflections from ``stop - 1`` down to ``start``."""
    input_dim = draws.shape[1]
    normal = np.empty(input_dim)
    for t in range(stop - 1, start - 1, -1):
        source, target = draws[t, t:], normal[t:]
        for i in range(source.size):
            target[i] = source[i]
        normal[t] = heads[t]
        _reflect(panel, normal, t, input_dim, betas[t])


def orthonormalize(draws: NDArray[np.int16], factor: float, out: NDArray[np.int16]) -> None:
    """From normal ``draws`` (k, d), fill ``out`` (d, k) with orthonormal columns times ``factor``."""
    output_dim, input_dim = draws.shape
    heads, betas = _heads_and_betas(draws)
    memory = np.empty((input_dim + 1) * PANEL)
    panel = memory[-memory.ctypes.data % 64 // 8 :][: input_dim * PANEL]
    for first in range(0, output_dim, PANEL):
        checkpoint()
        last = min(first + PANEL, output_dim)
        vectors = panel.reshape(input_dim, PANEL)[:, : last - first]
        panel[:] = 0.0
        np.fill_diagonal(vectors[first:last], np.where(heads[first:last] > 0, -1.0, 1.0))
        # A reflection after j leaves vector j as it is, because its dot product is zero.
        for block in blocks(last, panel.size, _UPDATES_PER_BLOCK):
            _reflect_in_reverse(panel, draws, heads, betas, last - block.stop, last - block.start)
        report_done(PANEL * last * (input_dim - last // 2) // UPDATES_PER_NS)
        panel *= factor
        np.rint(panel, out=panel).clip(-32767.0, 32767.0, out=panel)
        out[:, first:last] = vectors
