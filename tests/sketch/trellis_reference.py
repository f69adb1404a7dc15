"""The section "Trellis codes" of docs/format.md, slow and obvious, sharing no code with the package."""

import json
import math
import struct
from functools import cache
from importlib import resources

import numpy as np

POINTS = json.loads(resources.files("isosketch.sketch").joinpath("trellis_points.json").read_text())
# bits_per_dim: (s, V, F)
SHAPES = {0.5: (4, 8, 1), 1: (4, 4, 2), 2: (4, 2, 2), 3: (3, 1, 4), 4: (4, 1, 4)}
MAX_ERROR = 255
MASKS = {
    3: [127, 24, 112, 8, 71, 35, 26, 84, 39, 72, 34, 20],
    4: [49, 50, 6, 24, 43, 44, 74, 65, 88, 114, 112, 99],
}


@cache
def window_points(bits_per_dim):
    """The point of each window: shape (4096, V)."""
    listed, points = POINTS[f"{bits_per_dim:g}"], []
    for window in range(4096):
        h = 0
        for bit, mask in enumerate(MASKS[SHAPES[bits_per_dim][0]]):
            if window >> bit & 1:
                h ^= mask
        points.append(listed[h] if h < 64 else [-value for value in listed[h - 64]])
    return np.array(points)


def best_path(costs, s, closing=None):
    """The total and the windows of the cheapest path, given each step's cost of each window."""
    states, windows = 2 ** (12 - s), np.arange(4096)
    totals = np.zeros(states) if closing is None else np.where(np.arange(states) == closing, 0, np.inf)
    choices = []
    for cost in costs:
        # A window leads from the state window >> s to the state window mod states. argmin takes the lowest.
        offers = (totals[windows >> s] + cost).reshape(-1, states)
        choices.append(offers.argmin(axis=0) * states + np.arange(states))
        totals = offers.min(axis=0)
    state, path = totals.argmin() if closing is None else closing, []
    total = totals[state]
    for chosen in reversed(choices):
        path.insert(0, int(chosen[state]))
        state = path[0] >> s
    return total, path


def trace(y, bits_per_dim):
    """The intermediate values of encoding the sketch ``y``, which is not zero."""
    (s, values, fineness), points, k = SHAPES[bits_per_dim], window_points(bits_per_dim), len(y)
    steps, squares = -(-k // values), 0.0
    for value in y:
        squares = squares + value * value
    factor = (32 * fineness) * math.sqrt(k / squares)
    targets = [max(-127 * fineness, min(127 * fineness, round(value * factor))) for value in y]

    def cost(t):
        errors = np.abs(targets[t::steps] - fineness * points[:, : len(targets[t::steps])])
        return np.minimum(8191, (np.minimum(errors, MAX_ERROR) ** 2 >> 3).sum(axis=1))

    costs, states = [cost(t) for t in range(steps)], 2 ** (12 - s)
    if steps <= 8:
        closing = min(range(states), key=lambda state: best_path(costs, s, state)[0])
    else:
        closing = best_path([costs[t % steps] for t in range(-16, 16)], s)[1][15] % states
    _, path = best_path(costs, s, closing)
    return {"targets": targets, "closing": closing, "symbols": [window % 2**s for window in path]}


def decode(symbols, bits_per_dim, k):
    s, steps = SHAPES[bits_per_dim][0], len(symbols)
    windows = [sum(symbols[(t - age) % steps] << s * age for age in range(12 // s)) for t in range(steps)]
    return [int(window_points(bits_per_dim)[windows[j % steps], j // steps]) for j in range(k)]


def encode(y, bits_per_dim):
    """The symbols and the gain, as bytes."""
    s, values, _ = SHAPES[bits_per_dim]
    symbols, gain = [0] * -(-len(y) // values), 0.0
    if any(y):
        symbols = trace(y, bits_per_dim)["symbols"]
        decoded, dot = decode(symbols, bits_per_dim, len(y)), 0.0
        for c, value in zip(decoded, y, strict=True):
            dot = dot + c * value
        gain = dot / math.sqrt(sum(c * c for c in decoded)) if any(decoded) else 0.0
    bits = "".join(f"{symbol:0{s}b}" for symbol in symbols)
    packed = bytes(int(bits[start : start + 8].ljust(8, "0"), 2) for start in range(0, len(bits), 8))
    shortfall = struct.unpack("<e", struct.pack("<e", struct.unpack("<f", struct.pack("<f", 1 - gain))[0]))[0]
    return packed + struct.pack("<e", shortfall + 0.0)
