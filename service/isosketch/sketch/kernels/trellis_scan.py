"""Decoding trellis codes, and their inner products with queries that are rounded to 16 bits.

All sums are exact integers, so the vector instructions and the plain loops give the same results.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import AVX2, AVX512, BYTE_PERMUTES, inner_kernel, kernel
from isosketch.sketch.kernels.llvm import FLOAT64, INT8, INT16, INT32, INT64, Emitter, inline, vector
from isosketch.sketch.trellis_code import POINT_COUNT, RATES, WINDOW_BITS, Rate, window_hashes

VALUES_A_VECTOR = 32 if AVX512 else 16
_STEPS_A_VECTOR = 64 if BYTE_PERMUTES else 32
_LOADED_NBYTES = _STEPS_A_VECTOR // 2
_PREFETCH_NBYTES = 8192
# Rows are decoded this many at a time, so that they stay in the first-level cache while the queries pass.
_BLOCK_ROWS = 12
_TILE_ROWS, _TILE_QUERIES = 4, 4 if AVX512 else 2
_SUMS = vector(INT32, VALUES_A_VECTOR // 2)
_BYTES = vector(INT8, _STEPS_A_VECTOR)


class Tables(NamedTuple):
    """The points of one rate, arranged for decoding."""

    symbol_bits: int
    by_window: NDArray[np.int8]
    """Shape (value, window)."""
    hashes: NDArray[np.uint8]
    """Shape (age of a symbol, lane): what each symbol adds to the hash, repeated to fill a vector."""
    points: NDArray[np.int8]
    """Shape (value, 128). Without byte permutes, it holds only the first 64 points: 16 at a time, each
    XORed with the 16 before, and given twice."""


def tables(rate: Rate, points: NDArray[np.int8]) -> Tables:
    bits, hashes = rate.symbol_bits, window_hashes(rate.symbol_bits)
    symbols = np.arange(_STEPS_A_VECTOR) % 2**bits
    by_age = np.stack([hashes[symbols << bits * age] for age in range(WINDOW_BITS // bits)])
    if BYTE_PERMUTES:
        return Tables(bits, points[hashes].T.copy(), by_age, points.T.copy())
    quarters = points[: POINT_COUNT // 2].T.reshape(-1, 4, 16).copy()
    quarters[:, 1:] ^= quarters[:, :-1].copy()
    return Tables(bits, points[hashes].T.copy(), by_age, np.tile(quarters, 2).reshape(-1, POINT_COUNT))


def _look_up(emit: Emitter, table: Any, indices: Any) -> Any:
    """Each index's entry in a table of 16, or zero for a negative index."""
    name = "avx512.pshuf.b.512" if BYTE_PERMUTES else "avx2.pshuf.b"
    return emit.call(f"llvm.x86.{name}", _BYTES, table, indices)


def _point(emit: Emitter, parts: list[Any], hashed: Any) -> Any:
    """One value of the point of each hash. ``parts`` are the vectors of that value's row of ``points``."""
    if BYTE_PERMUTES:
        return emit.call("llvm.x86.avx512.vpermi2var.qi.512", _BYTES, parts[0], hashed, parts[1])
    ops, point = emit.ops, _BYTES(None)
    for number, table in enumerate(parts):
        index = ops.sub(ops.and_(hashed, _BYTES(63)), _BYTES(16 * number))
        point = ops.xor(point, _look_up(emit, table, index))
    signs = ops.sub(_BYTES(127), ops.add(hashed, hashed))
    return emit.call("llvm.x86.avx2.psign.b", _BYTES, point, signs)


@inline
def _unpack(
    emit: Emitter, symbol_bits: Any, rows: Any, start: Any, vectors: Any, symbols: Any, place: Any
) -> None:
    """Write one byte for each symbol of the row at ``start``."""
    pairs = vector(INT16, _STEPS_A_VECTOR)
    for bits in (3, 4):
        with emit.when(symbol_bits, bits), emit.loop(0, vectors) as n:
            first = emit.index(n, _STEPS_A_VECTOR * bits // 8, start)
            emit.prefetch(rows, emit.index(first, 1, _PREFETCH_NBYTES))
            packed = emit.load(rows, first, vector(INT8, _LOADED_NBYTES))
            if bits == 4:
                wide = emit.ops.zext(packed, vector(INT16, _LOADED_NBYTES))
                both = emit.ops.or_(emit.ops.lshr(wide, wide.type(4)), emit.ops.shl(wide, wide.type(8)))
                unpacked = emit.ops.bitcast(both, _BYTES)
            else:
                firsts = range(0, bits * _STEPS_A_VECTOR, bits)
                picked = emit.shuffle(
                    packed, packed, [bit // 8 + later for bit in firsts for later in (1, 0)]
                )
                raised = emit.ops.shl(emit.ops.bitcast(picked, pairs), pairs([bit % 8 for bit in firsts]))
                unpacked = emit.ops.trunc(emit.ops.lshr(raised, pairs(16 - bits)), _BYTES)
            emit.store(
                symbols, emit.index(n, _STEPS_A_VECTOR, place), emit.ops.and_(unpacked, _BYTES(2**bits - 1))
            )


@inline
def _expand(
    emit: Emitter,
    symbol_bits: Any,
    symbols: Any,
    place: Any,
    steps: Any,
    hashes: Any,
    points: Any,
    values: Any,
    out: Any,
    start: Any,
) -> None:
    """Write the points of a row's symbols. The last vector runs past its end, so it is written first."""
    ops, last = emit.ops, emit.ops.udiv(emit.index(steps, 1, -1), INT64(_STEPS_A_VECTOR))
    for bits, count, _ in RATES.values():
        with emit.when(symbol_bits, bits), emit.when(values, count):
            by_age = [emit.load(hashes, _STEPS_A_VECTOR * age, _BYTES) for age in range(WINDOW_BITS // bits)]
            parts = range(0, POINT_COUNT, _STEPS_A_VECTOR)
            by_value = [
                [emit.load(points, v * POINT_COUNT + at, _BYTES) for at in parts] for v in range(count)
            ]
            with emit.loop(0, emit.index(last, 1, 1)) as n:
                step, hashed = emit.index(ops.sub(last, n), _STEPS_A_VECTOR), _BYTES(None)
                for age, table in enumerate(by_age):
                    older = emit.load(symbols, emit.index(ops.add(step, place), 1, -age), _BYTES)
                    hashed = ops.xor(hashed, _look_up(emit, table, older))
                for v in range(count):
                    point = ops.sext(_point(emit, by_value[v], hashed), vector(INT16, _STEPS_A_VECTOR))
                    emit.store(out, emit.index(steps, v, ops.add(start, step)), point)


@inner_kernel
def _decode_with_vectors(
    code: Tables,
    rows: NDArray[np.uint8],
    first: int,
    count: int,
    width: int,
    symbols: NDArray[np.uint8],
    out: NDArray[np.int16],
) -> None:
    symbol_bits, hashes, points = code.symbol_bits, code.hashes, code.points
    values = points.shape[0]
    steps = (width + values - 1) // values
    vectors = (steps + _STEPS_A_VECTOR - 1) // _STEPS_A_VECTOR
    for r in range(count):
        _unpack(symbol_bits, rows, (first + r) * rows.shape[1], vectors, symbols, r * symbols.shape[1] + 32)
    # The ring is closed by repeating its last symbols before its first.
    for r in range(count):
        for age in range(1, 4):
            symbols[r, 32 - age] = symbols[r, 32 + steps - age]
    for r in range(count):
        _expand(
            symbol_bits,
            symbols,
            r * symbols.shape[1] + 32,
            steps,
            hashes,
            points,
            values,
            out,
            r * out.shape[1],
        )
        for j in range(VALUES_A_VECTOR):
            out[r, np.uint64(width + j)] = 0


@inner_kernel
def _decode_plainly(
    code: Tables, rows: NDArray[np.uint8], first: int, count: int, width: int, out: NDArray[np.int16]
) -> None:
    symbol_bits, by_window = code.symbol_bits, code.by_window
    values = by_window.shape[0]
    steps = (width + values - 1) // values
    for r in range(count):
        row, window = rows[first + r], np.int64(0)
        for step in range(-3, steps):
            bit = (step if step >= 0 else step % steps) * symbol_bits
            two_bytes = np.int64(row[bit // 8]) << 8 | np.int64(row[bit // 8 + 1])
            symbol = two_bytes >> (16 - symbol_bits - bit % 8) & ((1 << symbol_bits) - 1)
            window = (window << symbol_bits | symbol) & ((1 << WINDOW_BITS) - 1)
            if step >= 0:
                for v in range(values):
                    out[r, v * steps + step] = by_window[v, window]
        for j in range(width, padded(width)):
            out[r, j] = 0


@inner_kernel
def _decode(
    code: Tables,
    rows: NDArray[np.uint8],
    first: int,
    count: int,
    width: int,
    symbols: NDArray[np.uint8],
    out: NDArray[np.int16],
) -> None:
    # Vector loads pass the end of a row, which the last rows of an array cannot allow.
    safe = 0
    if AVX2:
        passed = (_LOADED_NBYTES + rows.shape[1] - 1) // rows.shape[1]
        safe = max(0, min(count, rows.shape[0] - first - passed))
        _decode_with_vectors(code, rows, first, safe, width, symbols, out)
    if safe < count:
        _decode_plainly(code, rows, first + safe, count - safe, width, out[safe:])


@kernel
def padded(width: int) -> int:
    return (width + VALUES_A_VECTOR - 1) // VALUES_A_VECTOR * VALUES_A_VECTOR


@kernel
def _new_block(width: int) -> tuple[NDArray[np.uint8], NDArray[np.int16]]:
    """Room for a block's symbols and values, with margins for whole vectors."""
    stride = padded(width) + _STEPS_A_VECTOR + VALUES_A_VECTOR
    memory = np.zeros(_BLOCK_ROWS * stride + 32, dtype=np.int16)
    skip = -np.int64(memory.ctypes.data) % 64 // 2
    values = memory[skip : skip + _BLOCK_ROWS * stride].reshape(_BLOCK_ROWS, stride)
    return np.zeros((_BLOCK_ROWS, padded(width) + 32 + _STEPS_A_VECTOR), dtype=np.uint8), values


@kernel
def decode(code: Tables, rows: NDArray[np.uint8], out: NDArray[np.float64]) -> None:
    """Write the direction that each row stands for, at unit length."""
    width = out.shape[1]
    symbols, block = _new_block(width)
    for first in range(0, rows.shape[0], _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, rows.shape[0] - first)
        _decode(code, rows, first, count, width, symbols, block)
        for r in range(count):
            squares = np.int64(0)
            for j in range(width):
                squares += np.int64(block[r, j]) ** 2
            factor = 1 / math.sqrt(max(float(squares), 1.0))
            for j in range(width):
                out[first + r, j] = block[r, j] * factor


def _multiply_add(emit: Emitter, one: Any, other: Any) -> Any:
    """The products of two vectors of int16 values, added two by two."""
    if AVX2:
        name = "avx512.pmaddw.d.512" if AVX512 else "avx2.pmadd.wd"
        return emit.call(f"llvm.x86.{name}", _SUMS, one, other)
    products = emit.ops.mul(*(emit.ops.sext(side, vector(INT32, 16)) for side in (one, other)))
    return emit.ops.add(*(emit.shuffle(products, products, list(range(odd, 16, 2))) for odd in (0, 1)))


def _emit_sums(emit: Emitter, lines: list[Any], pairs: list[tuple[int, int]], vectors: Any) -> list[Any]:
    """For each of the ``pairs`` of ``lines``, a vector of partial sums of their inner product."""
    totals = [emit.accumulator(_SUMS) for _ in pairs]
    with emit.loop(0, vectors) as n:
        loaded = [
            emit.load(line, emit.index(n, VALUES_A_VECTOR), vector(INT16, VALUES_A_VECTOR)) for line in lines
        ]
        for (one, other), total in zip(pairs, totals, strict=True):
            product = _multiply_add(emit, loaded[one], loaded[other])
            emit.ops.store(emit.ops.add(emit.ops.load(total), product), total)
    return [emit.ops.load(total) for total in totals]


def _across(emit: Emitter, sums: list[Any]) -> Any:
    """The totals of four vectors of partial sums."""
    lanes = _SUMS.count

    def fold(one: Any, other: Any) -> Any:
        evens = [four + n for four in range(0, lanes, 4) for n in (0, 2, lanes, lanes + 2)]
        return emit.ops.add(emit.shuffle(one, other, evens), emit.shuffle(one, other, [n + 1 for n in evens]))

    totals = fold(fold(*sums[:2]), fold(*sums[2:]))
    while (half := totals.type.count // 2) >= len(sums):
        totals = emit.ops.add(*(emit.shuffle(totals, totals, list(range(n, n + half))) for n in (0, half)))
    return totals


@inline
def _squares(emit: Emitter, block: Any, stride: Any, row: Any, vectors: Any, out: Any) -> None:
    lines = [emit.at(block, emit.index(emit.index(row, 1, n), stride)) for n in range(_TILE_ROWS)]
    emit.store(out, row, _across(emit, _emit_sums(emit, lines, [(n, n) for n in range(_TILE_ROWS)], vectors)))


@inline
def _products(
    emit: Emitter,
    block: Any,
    stride: Any,
    row: Any,
    queries: Any,
    query: Any,
    count: Any,
    vectors: Any,
    out: Any,
) -> None:
    """The inner products of four rows with ``count`` queries, which is at most ``_TILE_QUERIES``."""
    lines = [emit.at(block, emit.index(emit.index(row, 1, n), stride)) for n in range(_TILE_ROWS)]
    query_stride = emit.index(vectors, VALUES_A_VECTOR)
    lines += [
        emit.at(queries, emit.index(emit.index(query, 1, n), query_stride)) for n in range(_TILE_QUERIES)
    ]
    for at_once in range(1, _TILE_QUERIES + 1):
        with emit.when(count, at_once):
            pairs = [(n, _TILE_ROWS + q) for q in range(at_once) for n in range(_TILE_ROWS)]
            sums = _emit_sums(emit, lines[: _TILE_ROWS + at_once], pairs, vectors)
            for q in range(at_once):
                totals = _across(emit, sums[q * _TILE_ROWS : (q + 1) * _TILE_ROWS])
                emit.store(out, emit.index(row, 1, q * _BLOCK_ROWS), totals)


@inner_kernel
def _stored_factors(rows: NDArray[np.uint8], row: int, start: int) -> tuple[float, float]:
    """The gain and the length that a row stores from ``start`` on. A NaN gain means an invalid row."""
    half = np.int64(rows[row, start]) | np.int64(rows[row, start + 1]) << 8
    # With its fields moved to their places in a float64, a float16 differs only by the exponent's bias.
    shortfall = np.int64((half & 0x8000) << 48 | (half & 0x7FFF) << 42).view(np.float64) * 2.0**1008
    length = 1.0
    if rows.shape[1] > start + 2:
        single = np.int64(0)
        for place in range(4):
            single |= np.int64(rows[row, start + 2 + place]) << 8 * place
        length = np.float64(np.uint32(single).view(np.float32))
    is_valid = abs(shortfall) < 65536 and 0 <= length < math.inf
    return 1 - shortfall if is_valid else math.nan, length


@kernel
def stored_factors(rows: NDArray[np.uint8], start: int, out: NDArray[np.float64]) -> None:
    """Write the gains to out[0], and the lengths to out[1]."""
    for row in range(rows.shape[0]):
        out[0, row], out[1, row] = _stored_factors(rows, row, start)


@inner_kernel
def _scan_block(
    block: NDArray[np.int16],
    count: int,
    queries: NDArray[np.int16],
    row_factors: NDArray[np.float64],
    query_factors: NDArray[np.float64],
    sums: NDArray[np.int32],
    out: NDArray[np.float64],
    first: int,
) -> None:
    stride, vectors = block.shape[1], queries.shape[1] // VALUES_A_VECTOR
    for row in range(0, count, _TILE_ROWS):
        _squares(block, stride, row, vectors, sums)
    for r in range(_BLOCK_ROWS):
        row_factors[0, r] /= math.sqrt(max(float(np.uint32(sums[0, r])), 1.0))
    for query in range(0, queries.shape[0], _TILE_QUERIES):
        at_once = min(_TILE_QUERIES, queries.shape[0] - query)
        for row in range(0, count, _TILE_ROWS):
            _products(block, stride, row, queries, query, at_once, vectors, sums)
        for q in range(at_once):
            _finish(sums, q, row_factors, query_factors, query + q, out, (query + q) * out.shape[1] + first)


@inline
def _finish(
    emit: Emitter, sums: Any, q: Any, row_factors: Any, query_factors: Any, query: Any, out: Any, place: Any
) -> None:
    """For a whole block: product × both scales + both terms."""
    kind, ops = vector(FLOAT64, _BLOCK_ROWS), emit.ops
    products = ops.sitofp(emit.load(sums, emit.index(q, _BLOCK_ROWS), vector(INT32, _BLOCK_ROWS)), kind)
    scale, term = (
        emit.splat(emit.load(query_factors, emit.index(query, 2, n), FLOAT64), _BLOCK_ROWS) for n in (0, 1)
    )
    scaled = ops.fmul(ops.fmul(products, emit.load(row_factors, 0, kind)), scale)
    emit.store(out, place, ops.fadd(scaled, ops.fadd(emit.load(row_factors, _BLOCK_ROWS, kind), term)))


def new_distances(n_queries: int, n_rows: int) -> NDArray[np.float64]:
    """Room for the results of ``scan``, which writes whole blocks."""
    return np.empty((n_queries, -(-n_rows // _BLOCK_ROWS) * _BLOCK_ROWS))


@kernel
def scan(
    code: Tables,
    rows: NDArray[np.uint8],
    width: int,
    start: int,
    queries: NDArray[np.int16],
    query_factors: NDArray[np.float64],
    weight: float,
    out: NDArray[np.float64],
) -> bool:
    """out[q, r] = term + weight × length² + scale × length × (query · the row's unit direction) / gain.

    Each query has ``padded(width)`` values, and a scale and a term in ``query_factors``. It is short enough
    for every inner product to fit 32 bits. Returns whether all rows were valid.
    """
    symbols, block = _new_block(width)
    sums, row_factors = np.zeros((_TILE_QUERIES, _BLOCK_ROWS), dtype=np.int32), np.zeros((2, _BLOCK_ROWS))
    for first in range(0, rows.shape[0], _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, rows.shape[0] - first)
        _decode(code, rows, first, count, width, symbols, block)
        for r in range(count):
            gain, length = _stored_factors(rows, first + r, start)
            if math.isnan(gain):
                return False
            # A code with no gain says nothing of the angle, whose cosine is then taken as zero.
            row_factors[0, r], row_factors[1, r] = length / gain if gain else 0.0, weight * length * length
        _scan_block(block, count, queries, row_factors, query_factors, sums, out, first)
    return True
