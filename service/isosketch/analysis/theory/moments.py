"""Bounds on the moments of a vector's ratio under the family ``sparse``. See docs/mathematics.md."""

import math
from functools import cache, lru_cache

import numpy as np
from scipy import special

from isosketch.analysis.measuring.rows import Floats

HIGHEST_ORDER = 32
"""The bound uses a fact that the tests check by enumeration up to this order."""

_ORDERS = np.arange(HIGHEST_ORDER + 1)
_BINOMIALS = special.comb(_ORDERS[:, None], _ORDERS)


@lru_cache(maxsize=1024)
def moment_bounds(output_dim: int, nonzeros: int) -> Floats:
    """Return M such that E(R − 1)^m ≤ M[m] for any vector's ratio R, for m up to ``HIGHEST_ORDER``."""
    size, larger = divmod(output_dim, nonzeros)
    pieces = larger * _piece_bounds(size + 1) + (nonzeros - larger) * _piece_bounds(size)
    pieces *= float(nonzeros) ** -_ORDERS
    moments = np.zeros(HIGHEST_ORDER + 1)
    moments[0] = 1
    for order in range(2, HIGHEST_ORDER + 1):
        moments[order] = (_BINOMIALS[order - 1, :order] * pieces[1 : order + 1]) @ moments[order - 1 :: -1]
    return moments


def _piece_bounds(block_size: int) -> Floats:
    """For each number of edges, bound the sum over the connected graphs of collisions in one block."""
    return np.asarray((pairing_ratios() * float(block_size) ** (1 - _ORDERS)).max(axis=1))


@cache
def pairing_ratios() -> Floats:
    """Return Λ[j, v] = E Π He_2λ(g) / Π (2λ − 1)!!, where the sizes λ split j into v parts most evenly."""
    normal_moments = np.array([math.prod(range(1, 2 * n, 2)) for n in range(HIGHEST_ORDER + 1)], dtype=object)

    @cache
    def product(parts: tuple[int, ...]) -> Floats:
        """The product of the Hermite polynomials, as exact coefficients of the powers of g²."""
        if len(parts) > 1:
            return np.convolve(product(parts[:-1]), product(parts[-1:]))
        size = parts[0]
        terms = [math.comb(2 * size, 2 * n) * normal_moments[n] * (-1) ** n for n in range(size, -1, -1)]
        return np.array(terms, dtype=object)

    ratios = np.zeros((HIGHEST_ORDER + 1, HIGHEST_ORDER + 1))
    for edges in range(2, HIGHEST_ORDER + 1):
        for count in range(2, edges + 1):
            parts = tuple((edges + place) // count for place in range(count))
            pairings = product(parts) @ normal_moments[: edges + 1]
            ratios[edges, count] = pairings / math.prod(normal_moments[size] for size in parts)
    return ratios
