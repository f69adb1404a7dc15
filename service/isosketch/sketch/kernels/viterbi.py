"""The trellis encoder: Viterbi's algorithm on 16-bit costs.

A window is (oldest symbol, middle, newest symbol), and a state is a window without its oldest symbol. One
vector holds the states that share a middle, with the newest symbol in its lanes. The hash is linear, so
after a fixed permutation of each vector's lanes, all 4,096 windows of a step use only 16 vectors of costs.

The forward pass keeps every state's total and no pointers. The backward pass finds each choice again.
"""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import AVX512, inner_kernel, kernel
from isosketch.sketch.kernels.llvm import INT16, INT32, INT64, Emitter, inline, vector
from isosketch.sketch.trellis_code import POINT_UNIT, WINDOW_BITS, Rate, window_hashes

_LANES_A_REGISTER = 32 if AVX512 else 16
_MAX_ERROR = 255
_COST_SHIFT = 3
_MAX_COST = 8191
_SEAM_STEPS = 16
# A path over the seam closes a ring this short badly, so every closing state is tried.
_SHORT_RING_STEPS = 8
# Any state can be reached in three steps, so totals differ by at most 3 × _MAX_COST. Subtracting the least
# total every four steps therefore keeps them within 16 bits, and changes no choice.
_REBASE_STEPS = 4
_UNREACHABLE = 3 * _MAX_COST + 1
# The totals of this many steps are kept at once. A longer row is computed twice, one segment at a time.
_SEGMENT_STEPS = 4096


class _Layout(NamedTuple):
    """Where the totals and costs of one symbol size lie in the vectors."""

    hashes: NDArray[np.uint8]
    places: NDArray[np.int64]
    """The position of each state's total."""
    first_hashes: NDArray[np.uint8]
    """The hash in lane 0 of each vector of costs."""
    cost_vectors: NDArray[np.int64]
    """The vector of costs for each (oldest symbol, middle)."""


def _layout(symbol_bits: int) -> _Layout:
    lanes, hashes = 2**symbol_bits, window_hashes(symbol_bits)
    by_part = hashes.reshape(lanes, -1, lanes)
    middles = np.arange(by_part.shape[1])
    turns = by_part.min(axis=0).argmin(axis=1)
    places = middles[:, None] * lanes + (np.arange(lanes) ^ turns[:, None])
    first_hashes, cost_vectors = np.unique(by_part[:, middles, turns], return_inverse=True)
    return _Layout(hashes, places.reshape(-1), first_hashes, cost_vectors.reshape(lanes, -1))


_LAYOUTS = {symbol_bits: _layout(symbol_bits) for symbol_bits in (3, 4)}


class Tables(NamedTuple):
    """The points of one rate, arranged for the encoder."""

    symbol_bits: int
    fineness: int
    by_window: NDArray[np.int16]
    """Shape (window, value)."""
    forward: NDArray[np.int16]
    """Shape (value, vector of costs, lane)."""
    backward: NDArray[np.int16]
    """Shape (state, value, oldest symbol)."""
    places: NDArray[np.int64]


def tables(rate: Rate, points: NDArray[np.int8]) -> Tables:
    layout, lanes = _LAYOUTS[rate.symbol_bits], 2**rate.symbol_bits
    fine = points.astype(np.int16) * rate.fineness
    forward = fine[layout.first_hashes[:, None] ^ layout.hashes[:lanes]].transpose(2, 0, 1)
    backward = fine[layout.hashes.reshape(lanes, -1)].transpose(1, 2, 0)
    by_window = points[layout.hashes].astype(np.int16)
    return Tables(rate.symbol_bits, rate.fineness, by_window, forward.copy(), backward.copy(), layout.places)


def steps_taken(steps: int) -> int:
    """How many steps the encoder computes for a ring of ``steps``."""
    if steps <= _SHORT_RING_STEPS:
        return 257 * steps
    return 2 * _SEAM_STEPS + (steps if steps <= _SEGMENT_STEPS else 2 * steps)


def _least(emit: Emitter, one: Any, other: Any) -> Any:
    return emit.ops.select(emit.ops.icmp_unsigned("<", one, other), one, other)


def _costs(emit: Emitter, lanes: int, count: int, targets: Any, values: Any, points: Any) -> list[Any]:
    """``count`` vectors of one step's costs. A target is a value and its largest counted error."""
    kind, ops = vector(INT16, lanes), emit.ops
    sums = [emit.accumulator(kind) for _ in range(count)]
    with emit.loop(0, values) as v:
        target, limit = (emit.splat(emit.load(targets, emit.index(v, 2, n), INT16), lanes) for n in (0, 1))
        for n, total in enumerate(sums):
            error = ops.sub(target, emit.load(points, emit.index(v, count * lanes, n * lanes), kind))
            error = _least(
                emit, ops.select(ops.icmp_signed("<", error, kind(None)), ops.neg(error), error), limit
            )
            ops.store(ops.add(ops.load(total), ops.lshr(ops.mul(error, error), kind(_COST_SHIFT))), total)
    return [_least(emit, ops.load(total), kind(_MAX_COST)) for total in sums]


def _emit_forward(
    emit: Emitter, symbol_bits: int, targets: Any, values: Any, points: Any, totals: Any
) -> None:
    layout, lanes = _LAYOUTS[symbol_bits], 2**symbol_bits
    costs = _costs(emit, lanes, len(layout.first_hashes), targets, values, points)
    sources, vectors = layout.places.reshape(lanes, -1).T.tolist(), layout.cost_vectors.T.tolist()
    # As many middles as fit share a register, in alternate lanes. Their totals lie side by side, at their
    # numbers XOR a turn, so one load spreads them all.
    sides = range(_LANES_A_REGISTER // lanes)
    zipped = [side * lanes + lane for lane in range(lanes) for side in sides]
    for middle in range(0, len(sources), len(sides)):
        by_turn: dict[int, list[Any]] = {}
        for oldest, place in enumerate(sources[middle]):
            turn = place % len(sides)
            before = emit.splat(emit.load(totals, place - turn, ir.IntType(16 * len(sides))), lanes)
            joined = _joined(emit, [costs[vectors[middle + (side ^ turn)][oldest]] for side in sides])
            path = emit.ops.add(emit.ops.bitcast(before, joined.type), emit.shuffle(joined, joined, zipped))
            by_turn.setdefault(turn, []).append(path)
        unzipped = []
        for turn, paths in by_turn.items():
            best = _least_of(emit, paths)
            picks = [lane * len(sides) + (side ^ turn) for side in sides for lane in range(lanes)]
            unzipped.append(emit.shuffle(best, best, picks))
        emit.store(totals, len(layout.places) + middle * lanes, _least_of(emit, unzipped))


def _least_of(emit: Emitter, vectors: list[Any]) -> Any:
    """The minimum in each lane. Two chains run at once, so that neither waits for the other."""
    least = partial(_least, emit)
    return reduce(least, [reduce(least, chain) for chain in (vectors[::2], vectors[1::2]) if chain])


def _joined(emit: Emitter, parts: list[Any]) -> Any:
    """One, two or four vectors, end to end."""
    if len(parts) == 1:
        return parts[0]
    one, other = _joined(emit, parts[: len(parts) // 2]), _joined(emit, parts[len(parts) // 2 :])
    return emit.shuffle(one, other, list(range(2 * one.type.count)))


def _emit_backward(
    emit: Emitter,
    symbol_bits: int,
    targets: Any,
    values: Any,
    points: Any,
    totals: Any,
    places: Any,
    out: Any,
) -> None:
    lanes, ops = 2**symbol_bits, emit.ops
    middles = 2 ** (WINDOW_BITS - 2 * symbol_bits)
    before, wide = vector(INT16, lanes)(None), vector(INT32, lanes)
    for oldest in range(lanes):
        total = emit.load(totals, emit.load(places, oldest * middles, INT64), INT16)
        before = ops.insert_element(before, total, INT32(oldest))
    paths = ops.zext(ops.add(before, _costs(emit, lanes, 1, targets, values, points)[0]), wide)
    # The symbol in the low bits sends a tie to the lowest one.
    keys = ops.or_(ops.shl(paths, wide(symbol_bits)), wide(list(range(lanes))))
    least = emit.call(f"llvm.vector.reduce.umin.v{lanes}i32", INT32, keys)
    emit.store(out, 0, ops.and_(least, INT32(lanes - 1)))


@inline
def _step_forward(
    emit: Emitter, symbol_bits: Any, targets: Any, step: Any, values: Any, points: Any, totals: Any, row: Any
) -> None:
    """Fill the row of ``totals`` after ``row``."""
    targets = emit.at(targets, emit.index(emit.index(step, values), 2))
    for bits, layout in _LAYOUTS.items():
        with emit.when(symbol_bits, bits):
            _emit_forward(
                emit, bits, targets, values, points, emit.at(totals, emit.index(row, len(layout.places)))
            )


@inline
def _step_back(
    emit: Emitter,
    symbol_bits: Any,
    targets: Any,
    step: Any,
    values: Any,
    points: Any,
    totals: Any,
    row: Any,
    places: Any,
    state: Any,
    out: Any,
) -> None:
    """Set out[step] to the oldest symbol of the best window from ``row`` of ``totals`` to ``state``."""
    targets = emit.at(targets, emit.index(emit.index(step, values), 2))
    for bits, layout in _LAYOUTS.items():
        with emit.when(symbol_bits, bits):
            own_points = emit.at(points, emit.index(emit.index(state, values), 2**bits))
            before = emit.at(totals, emit.index(row, len(layout.places)))
            sources = emit.at(places, emit.ops.lshr(state, INT64(bits)))
            _emit_backward(emit, bits, targets, values, own_points, before, sources, emit.at(out, step))


@inner_kernel
def _forward(
    code: Tables, targets: NDArray[np.int16], start: Any, stop: int, totals: NDArray[np.uint16]
) -> Any:
    """Fill a row of totals for each step, from those in row 0. Returns how much was subtracted from them."""
    subtracted = np.int64(0)
    symbol_bits, points, states = code.symbol_bits, code.forward, totals.shape[1]
    for row in range(1, stop - start + 1):
        _step_forward(symbol_bits, targets, start + row - 1, targets.shape[1], points, totals, row - 1)
        if row % _REBASE_STEPS == 0:
            least = np.uint16(65535)
            for place in range(states):
                least = min(least, totals[row, place])
            for place in range(states):
                totals[row, place] -= least
            subtracted += least
    return subtracted


@inner_kernel
def _best_path(
    code: Tables,
    targets: NDArray[np.int16],
    closing: Any,
    totals: NDArray[np.uint16],
    starts: NDArray[np.uint16],
    windows: NDArray[np.int32],
) -> None:
    """The windows of the cheapest path from and to the state ``closing``. With -1, the ends are free."""
    symbol_bits, points, places = code.symbol_bits, code.backward, code.places
    steps, states = targets.shape[0], totals.shape[1]
    last = (steps - 1) // _SEGMENT_STEPS
    for place in range(states):
        starts[0, place] = 0 if closing < 0 or place == places[closing] else _UNREACHABLE
    for segment in range(last):
        _copy(starts[segment], totals[0])
        _forward(code, targets, segment * _SEGMENT_STEPS, (segment + 1) * _SEGMENT_STEPS, totals)
        _copy(totals[_SEGMENT_STEPS], starts[segment + 1])

    state = closing
    for segment in range(last, -1, -1):
        start, stop = segment * _SEGMENT_STEPS, min((segment + 1) * _SEGMENT_STEPS, steps)
        _copy(starts[segment], totals[0])
        _forward(code, targets, start, stop, totals)
        if state < 0:
            state = 0
            for other in range(states):
                if totals[stop - start, places[other]] < totals[stop - start, places[state]]:
                    state = other
        for step in range(stop - 1, start - 1, -1):
            _step_back(
                symbol_bits,
                targets,
                step,
                targets.shape[1],
                points,
                totals,
                step - start,
                places,
                state,
                windows,
            )
            windows[step] = windows[step] * states + state
            state = windows[step] >> symbol_bits


@inner_kernel
def _best_closing(code: Tables, targets: NDArray[np.int16], totals: NDArray[np.uint16]) -> int:
    """The state whose closed path is the cheapest."""
    steps, best, least = targets.shape[0], 0, 2**62
    for state in range(totals.shape[1]):
        for place in range(totals.shape[1]):
            totals[0, place] = _UNREACHABLE
        totals[0, code.places[state]] = 0
        total = _forward(code, targets, np.int64(0), steps, totals) + totals[steps, code.places[state]]
        if total < least:
            best, least = state, total
    return best


@inner_kernel
def _copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    # A slice assignment takes seconds to compile.
    for i in range(source.size):
        target[i] = source[i]


@kernel
def encode(
    code: Tables, rows: NDArray[np.float32], out: NDArray[np.uint8], gains: NDArray[np.float64]
) -> None:
    """Write each row's symbols into ``out``, which is zero, and its length along their decoding."""
    symbol_bits, by_window = code.symbol_bits, code.by_window
    width, values, states = rows.shape[1], by_window.shape[1], code.places.size
    steps, largest = (width + values - 1) // values, 127.0 * code.fineness
    targets = np.zeros((steps, values, 2), dtype=np.int16)
    seam = np.zeros((2 * _SEAM_STEPS, values, 2), dtype=np.int16)
    longest = max(steps, len(seam))
    windows, kept = np.empty(longest, dtype=np.int32), min(longest, _SEGMENT_STEPS) + 1
    starts = np.empty((longest // _SEGMENT_STEPS + 1, states), dtype=np.uint16)
    memory = np.empty((kept + 1) * states, dtype=np.uint16)
    skip = -np.int64(memory.ctypes.data) % 64 // 2
    totals = memory[skip : skip + kept * states].reshape(kept, states)

    for r in range(rows.shape[0]):
        squares = 0.0
        for j in range(width):
            squares += np.float64(rows[r, j]) * np.float64(rows[r, j])
        if squares == 0.0:
            gains[r] = 0.0
            continue
        factor = POINT_UNIT * code.fineness * math.sqrt(width / squares)
        for v in range(values):
            for step in range(min(steps, width - v * steps)):
                targets[step, v, 0] = min(max(np.rint(rows[r, v * steps + step] * factor), -largest), largest)
                targets[step, v, 1] = _MAX_ERROR
        if steps <= _SHORT_RING_STEPS:
            closing = _best_closing(code, targets, totals)
        else:
            for n in range(len(seam)):
                for v in range(values):
                    _copy(targets[(n - _SEAM_STEPS) % steps, v], seam[n, v])
            _best_path(code, seam, np.int64(-1), totals, starts, windows)
            closing = windows[_SEAM_STEPS - 1] % states
        _best_path(code, targets, closing, totals, starts, windows)

        dot, decoded_squares = 0.0, np.int64(0)
        for v in range(values):
            for step in range(min(steps, width - v * steps)):
                value = np.int64(by_window[windows[step], v])
                dot += value * np.float64(rows[r, v * steps + step])
                decoded_squares += value * value
        gains[r] = dot / math.sqrt(decoded_squares) if decoded_squares else 0.0
        for step in range(steps):
            bit = step * symbol_bits
            two_bytes = (windows[step] & ((1 << symbol_bits) - 1)) << (16 - symbol_bits - bit % 8)
            out[r, bit // 8] |= two_bytes >> 8
            out[r, bit // 8 + 1] |= two_bytes & 255
