"""For each basis, the chance that any of many fixed vectors leaves its limits under the real, rounded matrix.

docs/mathematics.md derives every line. Probabilities are natural logarithms, and limits are on the ratio.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from isosketch.analysis.measuring.rows import Floats
from isosketch.sketch.families import hadamard, sparse
from isosketch.sketch.normal import GRID

HALF_STEP = GRID / 2
"""The most that rounding to the grid moves a matrix entry."""

ODD_ENTRY = 2 * float(special.ndtr(HALF_STEP - 8)) + 2.0**-48
"""The chance that a Gaussian entry is not the nearest grid point: clipped at ±8, or moved by the table."""

_ODD_SQUARE = 4e-17  # the mean square of what those two do to an entry
_SHORT_ROW = 2.0**-40
_CAUCHY_CLIP = 2.0**34
_BUTTERFLY_NOISE = 1e-4  # a full rotation has no variance, but it is carried out in float32

# Each allowance for the grid is tried at these exponents beyond the union bound's, and the best is kept.
_SLACKS = np.array([2, 4, 5.5, 7, 8.5, 10, 12, 15, 19, 24, 30, 40, 60, 100, 170, 280.0])

FLOOR = 1e-300
"""Smaller probabilities are stated as this, never as zero."""


class BoundParams(NamedTuple):
    """All that a bound needs to know of one random map."""

    basis: str
    input_dim: int
    output_dim: int
    nonzeros: int | None = None


def log_failure(law: BoundParams, low: float, high: float, log_count: float = 0.0) -> float:
    """At most this chance that some one of ``exp(log_count)`` vectors has a ratio outside [low, high]."""
    return min(0.0, log_expected(law, low, high, log_count))


def log_expected(law: BoundParams, low: float, high: float, log_count: float) -> float:
    """The same before it is capped at 1, so that a search can tell which of two useless bounds is better."""
    with np.errstate(divide="ignore"):
        return float(np.clip(BOUNDS[law.basis](law, low, high, log_count), math.log(FLOOR), -math.log(FLOOR)))


def spread(law: BoundParams) -> float:
    """About the standard deviation of the ratio. It is a first guess, and proves nothing."""
    input_dim, output_dim = law.input_dim, law.output_dim
    kept = max(0, input_dim - output_dim) / (input_dim + 2) if law.basis == "beta" else 1
    return math.sqrt(2 * kept / output_dim) + 4 * HALF_STEP


def clipping_allowances(input_dim: int, output_dim: int) -> list[tuple[float, float]]:
    """Ways to allow for odd Gaussian entries: each a shift of plain length, and its chance of failing."""
    none_odd = ODD_ENTRY * input_dim * output_dim
    shifts = [2.0 ** (-power / 2) for power in range(10, 26, 2)] if none_odd > 1e-5 else []
    return [(0.0, none_odd), *((shift, _ODD_SQUARE * input_dim / shift**2) for shift in shifts)]


def _rounding_shift(exponents: Floats, freedom: int) -> Floats:
    """Rounding changes a unit vector's sketch by more than this with a chance below ``exp(-exponents)``."""
    shift: Floats = HALF_STEP * (1 + np.sqrt(2 * exponents / freedom))
    return shift


def _inward(low: float, high: float, shift: Floats) -> tuple[Floats, Floats]:
    return np.square(math.sqrt(low) + shift), np.square(np.maximum(math.sqrt(high) - shift, 0))


def _best(log_vectors: Floats, whole_matrix: float = 0.0) -> float:
    return float(np.logaddexp(np.logaddexp(log_vectors, -_SLACKS).min(), np.log(whole_matrix)))


def _chi_square(law: BoundParams, low: float, high: float, log_count: float) -> float:
    rounding = _rounding_shift(log_count + _SLACKS, law.output_dim)
    return min(
        _best(log_count + log_chi_square_tails(law.output_dim, *_inward(low, high, rounding + shift)), chance)
        for shift, chance in clipping_allowances(law.input_dim, law.output_dim)
    )


def _beta(law: BoundParams, low: float, high: float, log_count: float) -> float:
    # Rows of an orthogonal matrix are dependent, so their rounding errors get one degree of freedom.
    rounding = np.minimum(_rounding_shift(log_count + _SLACKS, 1), HALF_STEP * math.sqrt(law.input_dim))
    return _best(log_count + log_beta_tails(law.input_dim, law.output_dim, *_inward(low, high, rounding)))


def _convex_order(law: BoundParams, low: float, high: float, log_count: float) -> float:
    input_dim, output_dim = law.input_dim, law.output_dim
    shortest = math.sqrt(2 * special.gammaincinv(input_dim / 2, _SHORT_ROW) / input_dim)
    stretch = HALF_STEP / shortest
    if output_dim < 2 or stretch >= 1:
        return log_count
    rounding = _rounding_shift(log_count + _SLACKS, output_dim) / shortest
    limits = _inward(low * (1 + stretch) ** 2, high * (1 - stretch) ** 2, rounding)
    whole_matrix = output_dim * (ODD_ENTRY * input_dim + _SHORT_ROW)
    return _best(log_count + 1 + log_chi_square_tails(output_dim, *limits), whole_matrix)


def _chernoff(law: BoundParams, low: float, high: float, log_count: float) -> float:
    above = (high - 1 - math.log(high)) / 2
    below = special.rel_entr(low / 3, 1 / 3) + special.rel_entr(1 - low / 3, 2 / 3)
    return log_count + float(np.logaddexp(-law.output_dim * above, -law.output_dim * below))


def _chebyshev(variance: float, low: float, high: float, log_count: float) -> float:
    return log_count + float(np.log(variance)) - 2 * float(np.log(min(1 - low, high - 1)))


def _chebyshev_sparse(law: BoundParams, low: float, high: float, log_count: float) -> float:
    variance = sparse.variance_bound(law.output_dim, min(law.nonzeros or 1, law.output_dim))
    return _chebyshev(variance, low, high, log_count)


def _chebyshev_hadamard(law: BoundParams, low: float, high: float, log_count: float) -> float:
    if min(1 - low, high - 1) < _BUTTERFLY_NOISE:
        return math.inf
    return _chebyshev(hadamard.variance_bound(law.input_dim, law.output_dim), low, high, log_count)


def _cauchy_median(law: BoundParams, low: float, high: float, log_count: float) -> float:
    clipped = law.input_dim * 2 / (math.pi * _CAUCHY_CLIP)
    below = 2 / math.pi * math.atan(low + HALF_STEP) + clipped
    above = 2 / math.pi * math.atan2(1, high - HALF_STEP) + clipped
    # The median is out only if at least half of the values are out on the same side.
    half = (law.output_dim + 1) // 2
    tails = special.betainc(half, law.output_dim - half + 1, np.minimum([below, above], 1))
    return log_count + math.log(tails.sum() + FLOOR)


BOUNDS: dict[str, Callable[[BoundParams, float, float, float], float]] = {
    "chi-square": _chi_square,
    "beta": _beta,
    "convex-order": _convex_order,
    "chernoff": _chernoff,
    "chebyshev-sparse": _chebyshev_sparse,
    "chebyshev-hadamard": _chebyshev_hadamard,
    "cauchy-median": _cauchy_median,
}


def log_chi_square_tails(freedom: int, low: Floats, high: Floats) -> Floats:
    """ln(P(X < low) + P(X > high)) for X = χ²(freedom) / freedom."""
    shape = freedom / 2
    below = special.gammainc(shape, shape * low)
    if shape > 1e5:
        # Far out, SciPy stops this series after a fixed number of terms and comes out too low. Its terms fall
        # at least geometrically, which bounds the sum to within a few percent there.
        far = low < 1 - 4 / np.sqrt(shape)
        point = shape * np.where(far, low, 0.5)
        first = np.exp(shape * np.log(point) - point - special.gammaln(shape + 1))
        below = np.where(far, first / (1 - point / (shape + 1)), below)
    tails: Floats = np.log(below + special.gammaincc(shape, shape * high) + FLOOR)
    return tails


def log_beta_tails(input_dim: int, output_dim: int, low: Floats, high: Floats) -> Floats:
    """The same for X = (d/k)·Beta(k/2, (d − k)/2), which is exactly 1 at k = d."""
    if output_dim >= input_dim:
        return np.where((low > 1) | (high < 1), 0, np.log(FLOOR))
    kept, lost, share = output_dim / 2, (input_dim - output_dim) / 2, output_dim / input_dim
    below = special.betainc(kept, lost, np.minimum(share * low, 1))
    above = special.betainc(lost, kept, np.maximum(1 - share * high, 0))
    tails: Floats = np.log(below + above + FLOOR)
    return tails
