"""Fit the points of the trellis codes to Gaussian noise. From the root: python -m scripts.fit_trellis

It prints each rate's distortion above the Shannon bound, and the content of sketch/trellis_points.json.
That file is part of the sketch format, so this script records how it was made and never rewrites it.
No real data takes part. The masks in sketch/trellis_code.py are the best of a few random sets, by this fit.
"""

import json
import sys

import numpy as np
from scipy.special import ndtri

from isosketch.sketch.kernels import viterbi
from isosketch.sketch.trellis_code import POINT_COUNT, POINT_UNIT, RATES, WINDOW_BITS, window_hashes

STEPS = 512
HALF = POINT_COUNT // 2


def noise(random, count, rate):
    rows = random.standard_normal((count, STEPS * rate.values), np.float32)
    return rows / np.sqrt(np.mean(rows**2, axis=1, keepdims=True))


def whole(half):
    """All points as integers. The second half is the negative of the first."""
    return np.clip(np.rint(np.concatenate([half, -half])), -127, 127).astype(np.int8)


def encode(rate, half, rows):
    """The point that each step picks, and the mean squared sine of the angle to the decoding."""
    codes = np.zeros((len(rows), rate.symbol_nbytes(rows.shape[1]) + 1), np.uint8)
    gains = np.empty(len(rows))
    viterbi.encode(viterbi.tables(rate, whole(half)), rows, codes, gains)
    bits = rate.symbol_bits
    symbols = np.unpackbits(codes[:, :-1], axis=1).reshape(-1, STEPS, bits) @ (1 << np.arange(bits)[::-1])
    windows = sum(np.roll(symbols, back, axis=1) << bits * back for back in range(WINDOW_BITS // bits))
    return window_hashes(bits)[windows].ravel(), 1 - np.mean(gains**2) / rows.shape[1]


def first_guess(random, bits_per_dim, rate):
    deviation = POINT_UNIT * np.sqrt(1 - 4.0**-bits_per_dim)
    if rate.values > 1:
        return deviation * random.standard_normal((HALF, rate.values))
    # Lloyd's steps cannot reorder scalars much, so start from normal quantiles in a random linear order.
    while True:
        ranks = np.zeros(1, dtype=int)
        for mask in random.integers(1, POINT_COUNT, 6):
            ranks = np.concatenate([ranks, ranks ^ mask])
        if len({*ranks, *(POINT_COUNT - 1 - ranks)}) == POINT_COUNT:
            return 1.1 * deviation * ndtri((ranks[:, None] + 0.5) / POINT_COUNT)


def refine(random, rate, half, rounds, count):
    """Lloyd's iteration, over-relaxed at first, with new noise in every round."""
    for done in range(rounds):
        rows = noise(random, count, rate)
        picked, _ = encode(rate, half, rows)
        signs, numbers = np.where(picked < HALF, 1, -1), picked % HALF
        targets = rows.reshape(count, rate.values, STEPS).transpose(0, 2, 1).reshape(-1, rate.values)
        pulls = np.zeros_like(half)
        np.add.at(pulls, numbers, POINT_UNIT * signs[:, None] * targets - half[numbers])
        pace = min(1.9, 6 * (1 - done / rounds))
        half = half + pace * pulls / (np.bincount(numbers, minlength=HALF)[:, None] + 4)
    return half


def fit(bits_per_dim):
    """Keep the best of many guesses, and refine fewer and fewer of them for longer and longer."""
    rate, random = RATES[bits_per_dim], np.random.default_rng(0)
    field = [first_guess(random, bits_per_dim, rate) for _ in range(200 if rate.values == 1 else 4)]
    for kept, trial_rows, rounds, count in ((4, 24, 50, 50), (1, 300, 80, 200)):
        trial = noise(random, trial_rows, rate)
        field.sort(key=lambda half: encode(rate, half, trial)[1])
        field = [refine(random, rate, half, rounds, count) for half in field[:kept]]
    distortion = encode(rate, field[0], noise(random, 1000, rate))[1]
    print(f"{bits_per_dim} bits: {10 * np.log10(distortion * 4**bits_per_dim):.3f} dB", file=sys.stderr)
    return whole(field[0])[:HALF].tolist()


if __name__ == "__main__":
    lines = [f'"{bits:g}": {json.dumps(fit(bits), separators=(",", ":"))}' for bits in RATES]
    print("{\n" + ",\n".join(lines) + "\n}")
