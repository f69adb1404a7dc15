"""The ``hadamard`` family's rounds: 16-point butterflies in registers, on rows side by side."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import kernel
from isosketch.sketch.kernels.lanes import LANES, SLOT, WIDE_SLOT, finished, load_rows, new_slots, store_rows
from isosketch.sketch.kernels.llvm import FLOAT32, INT32, INT64, Emitter, inline

GROUP = 16
# Four rounds then fetch as many cache lines as the next rows have.
_LINES_A_GROUP = LANES // 4
_VALUES_A_LINE = 16


def _slot_at(emit: Emitter, slots: Any, places: Any, index: Any) -> Any:
    return emit.at(slots, emit.ops.zext(emit.load(places, index, INT32), INT64))


def _butterflies(emit: Emitter, values: Iterator[Any], count: int) -> list[Any]:
    """The transform of the next ``count`` values. One half comes first, which needs fewer registers."""
    if count == 1:
        return [next(values)]
    halves = [_butterflies(emit, values, count // 2) for _ in range(2)]
    mixed = [(emit.ops.fadd(*pair), emit.ops.fsub(*pair)) for pair in zip(*halves, strict=True)]
    return [pair[side] for side in (0, 1) for pair in mixed]


@inline
def _mix_groups(
    emit: Emitter, slots: Any, places: Any, factors: Any, groups: Any, rows: Any, ahead: Any
) -> None:
    """Meanwhile, the values of ``rows`` from ``ahead`` on are fetched from memory."""
    with emit.loop(0, groups) as group:
        for line in range(_LINES_A_GROUP):
            emit.prefetch(rows, emit.index(emit.index(group, _LINES_A_GROUP, line), _VALUES_A_LINE, ahead))
        indices = [emit.index(group, GROUP, i) for i in range(GROUP)]
        pointers = [_slot_at(emit, slots, places, index) for index in indices]
        signed = (
            emit.ops.fmul(emit.load(pointer, 0, SLOT), emit.splat(emit.load(factors, index, FLOAT32), LANES))
            for pointer, index in zip(pointers, indices, strict=True)
        )
        for pointer, value in zip(pointers, _butterflies(emit, signed, GROUP), strict=True):
            emit.store(pointer, 0, value)


@inline
def _pick(emit: Emitter, slots: Any, picks: Any, count: Any, scale: Any, units: Any, picked: Any) -> None:
    with emit.loop(0, count) as j:
        wide = emit.ops.fpext(emit.load(_slot_at(emit, slots, picks, j), 0, SLOT), WIDE_SLOT)
        emit.store(picked, emit.index(j, LANES), finished(emit, wide, scale, units))


@kernel
def transform(
    rows: NDArray[np.float32],
    places: NDArray[np.int32],
    factors: NDArray[np.float32],
    picks: NDArray[np.int32],
    scale: float,
    out: NDArray[np.float32],
) -> None:
    """Mix each group of ``places`` in turn, where it lies, then write out the ``picks``.

    Places and picks are slot numbers times ``LANES``. The shuffles are folded into them, so nothing is moved.
    """
    slots, picked, units = new_slots(rows.shape[1]), new_slots(picks.size), np.empty(LANES)
    for first in range(0, rows.shape[0], LANES):
        load_rows(rows, first, slots, units)
        _mix_groups(slots, places, factors, places.size // GROUP, rows, (first + LANES) * rows.shape[1])
        _pick(slots, picks, picks.size, scale, units, picked)
        store_rows(picked, first, out)
