"""The constants of the trellis codes. docs/format.md uses them, and scripts/fit_trellis.py fits them."""

import json
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

WINDOW_BITS = 12
POINT_COUNT = 128
POINT_UNIT = 32
"""A point's values are whole numbers, in units of 1/32 of the standard deviation of a row's values."""

MASKS = {
    3: (127, 24, 112, 8, 71, 35, 26, 84, 39, 72, 34, 20),
    4: (49, 50, 6, 24, 43, 44, 74, 65, 88, 114, 112, 99),
}
"""By the bits in a symbol: what each bit of a window adds to its hash by XOR, lowest bit first."""


class Rate(NamedTuple):
    """The shape of the code for one ``bits_per_dim``."""

    symbol_bits: int
    values: int
    """The values that one symbol stands for."""
    fineness: int
    """The encoder rounds a row to a unit that is this many times smaller than the points' unit."""

    def steps(self, output_dim: int) -> int:
        return -(-output_dim // self.values)

    def symbol_nbytes(self, output_dim: int) -> int:
        return -(-self.steps(output_dim) * self.symbol_bits // 8)


RATES = {0.5: Rate(4, 8, 1), 1: Rate(4, 4, 2), 2: Rate(4, 2, 2), 3: Rate(3, 1, 4), 4: Rate(4, 1, 4)}


def window_hashes(symbol_bits: int) -> NDArray[np.uint8]:
    """The number of the point that each of the 4,096 windows picks."""
    bits = np.arange(2**WINDOW_BITS)[:, None] >> np.arange(WINDOW_BITS) & 1
    return np.asarray(np.bitwise_xor.reduce(bits * MASKS[symbol_bits], axis=1), dtype=np.uint8)


@cache
def points(bits_per_dim: float) -> NDArray[np.int8]:
    """The points, of shape (128, values). The second half is the negative of the first."""
    stored = json.loads(resources.files(__package__).joinpath("trellis_points.json").read_bytes())
    half = np.array(stored[f"{bits_per_dim:g}"], dtype=np.int8)
    return np.concatenate([half, -half])
