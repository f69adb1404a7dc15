"""Upper bounds on the probability that a random matrix distorts any of a number of fixed vectors.

A vector's ratio is its projected squared length divided by its original squared length. Under l1 the
lengths are not squared. A vector fails if its ratio is outside [low, high]. ``BOUNDS`` has one function for
each basis, which is the name of a theorem. Each function returns the natural logarithm of a probability, and
allows for the rounding of the real matrix. docs/mathematics.md derives the formulas.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from isosketch.analysis.measuring.rows import Floats
from isosketch.analysis.theory.moments import HIGHEST_ORDER, moment_bounds
from isosketch.sketch.families import hadamard, sparse
from isosketch.sketch.normal import GRID

HALF_STEP = GRID / 2
"""The most that rounding to the grid moves a matrix entry."""

ODD_ENTRY = 2 * float(special.ndtr(HALF_STEP - 8)) + 2.0**-48
"""The probability that a Gaussian entry is odd: clipped at ±8, or moved one step by the lookup table."""

_ODD_SQUARE = 4e-17  # the mean square of the change that clipping and the table make to an entry
_SHORT_ROW = 2.0**-40  # the probability allowed for an unusually short row in the sphere family
_CAUCHY_CLIP = 2.0**34  # the largest magnitude of a Cauchy entry
_BUTTERFLY_NOISE = 1e-4  # the error of a Hadamard rotation in float32, even if it keeps every dimension

# The allowance for rounding may itself fail, with probability exp(-slack). The best of these slacks is used.
_SLACKS = np.array([2, 4, 5.5, 7, 8.5, 10, 12, 15, 19, 24, 30, 40, 60, 100, 170, 280.0])

FLOOR = 1e-300
"""The smallest probability that is reported, so that a bound is never zero."""


class BoundParams(NamedTuple):
    """The properties of one random matrix that its bound depends on."""

    basis: str
    input_dim: int
    output_dim: int
    nonzeros: int | None = None


def log_failure(params: BoundParams, low: float, high: float, log_count: float = 0.0) -> float:
    """Bound the log probability that any of ``exp(log_count)`` vectors has a ratio outside [low, high]."""
    return min(0.0, log_expected(params, low, high, log_count))


def log_expected(params: BoundParams, low: float, high: float, log_count: float) -> float:
    """Return ``log_failure`` without its cap at probability 1, so that a search can compare weak bounds."""
    with np.errstate(divide="ignore"):
        log_bound = BOUNDS[params.basis](params, low, high, log_count)
    return float(np.clip(log_bound, math.log(FLOOR), -math.log(FLOOR)))


def spread(params: BoundParams) -> float:
    """Approximate the standard deviation of the ratio. This starts a search, and is not a bound."""
    input_dim, output_dim = params.input_dim, params.output_dim
    kept = max(0, input_dim - output_dim) / (input_dim + 2) if params.basis.startswith("beta") else 1
    return math.sqrt(2 * kept / output_dim) + 4 * HALF_STEP


def clipping_allowances(input_dim: int, output_dim: int) -> list[tuple[float, float]]:
    """List the ways to allow for odd Gaussian entries, as pairs of a shift and a probability.

    Odd entries change the length of a unit vector's sketch by more than the shift with at most that
    probability.
    """
    none_odd = ODD_ENTRY * input_dim * output_dim
    shifts = [2.0 ** (-power / 2) for power in range(10, 26, 2)] if none_odd > 1e-5 else []
    return [(0.0, none_odd), *((shift, _ODD_SQUARE * input_dim / shift**2) for shift in shifts)]


def rounding_shift(exponents: Floats, freedom: int) -> Floats:
    """Bound how far rounding moves a unit vector's sketch, except with probability ``exp(-exponents)``."""
    shift: Floats = HALF_STEP * (1 + np.sqrt(2 * exponents / freedom))
    return shift


def orthogonal_shift(exponents: Floats, input_dim: int) -> Floats:
    """Return ``rounding_shift`` for dependent rows, whose errors get only one degree of freedom."""
    return np.asarray(np.minimum(rounding_shift(exponents, 1), HALF_STEP * math.sqrt(input_dim)))


def clamp_probability(input_dim: int, output_dim: int) -> float:
    """Bound the probability that any entry of an orthogonal matrix is clamped at ±8."""
    share = (8 - HALF_STEP) ** 2 / input_dim
    if share >= 1:
        return 0.0
    return input_dim * output_dim * float(special.betaincc(0.5, (input_dim - 1) / 2, share))


def _inward(low: float, high: float, shift: Floats) -> tuple[Floats, Floats]:
    """Narrow an interval of squared lengths by ``shift`` of plain length at each end."""
    return np.square(math.sqrt(low) + shift), np.square(np.maximum(math.sqrt(high) - shift, 0))


def _best_slack(log_vectors: Floats, whole_matrix: float = 0.0) -> float:
    """Take the best slack, and add the probability ``whole_matrix`` that the matrix itself is unusual."""
    return float(np.logaddexp(np.logaddexp(log_vectors, -_SLACKS).min(), np.log(whole_matrix)))


def _chi_square(params: BoundParams, low: float, high: float, log_count: float) -> float:
    rounding = rounding_shift(log_count + _SLACKS, params.output_dim)
    return min(
        _best_slack(
            log_count + log_chi_square_tails(params.output_dim, *_inward(low, high, rounding + shift)), risk
        )
        for shift, risk in clipping_allowances(params.input_dim, params.output_dim)
    )


def _beta(params: BoundParams, low: float, high: float, log_count: float, clamps: bool = True) -> float:
    input_dim, output_dim = params.input_dim, params.output_dim
    rounding = orthogonal_shift(log_count + _SLACKS, input_dim)
    tails = log_count + log_beta_tails(input_dim, output_dim, *_inward(low, high, rounding))
    unclamped = _best_slack(tails)
    if not clamps:
        return unclamped
    # The shift is wider than Chernoff's bound needs. That room pays for clamped entries as far as it goes,
    # so the term changes only a probability that is nearly as small as the term itself.
    roots = np.sqrt(2 * (log_count + _SLACKS))
    risks = (1 + roots) * np.exp(-_SLACKS - roots) + clamp_probability(input_dim, output_dim)
    return max(unclamped, float(np.logaddexp(tails, np.log(risks)).min()))


def _convex_order(params: BoundParams, low: float, high: float, log_count: float) -> float:
    input_dim, output_dim = params.input_dim, params.output_dim
    shortest = math.sqrt(2 * special.gammaincinv(input_dim / 2, _SHORT_ROW) / input_dim)
    stretch = HALF_STEP / shortest
    if output_dim < 2 or stretch >= 1:
        return log_count
    rounding = rounding_shift(log_count + _SLACKS, output_dim) / shortest
    narrowed = _inward(low * (1 + stretch) ** 2, high * (1 - stretch) ** 2, rounding)
    whole_matrix = output_dim * (ODD_ENTRY * input_dim + _SHORT_ROW)
    return _best_slack(log_count + 1 + log_chi_square_tails(output_dim, *narrowed), whole_matrix)


def _chernoff(params: BoundParams, low: float, high: float, log_count: float) -> float:
    above = (high - 1 - math.log(high)) / 2
    below = special.rel_entr(low / 3, 1 / 3) + special.rel_entr(1 - low / 3, 2 / 3)
    return log_count + float(np.logaddexp(-params.output_dim * above, -params.output_dim * below))


def _chebyshev(variance: float, low: float, high: float, log_count: float) -> float:
    return log_count + float(np.log(variance)) - 2 * float(np.log(min(1 - low, high - 1)))


def _chebyshev_sparse(params: BoundParams, low: float, high: float, log_count: float) -> float:
    moments = moment_bounds(params.output_dim, min(params.nonzeros or 1, params.output_dim))
    orders = np.arange(2, HIGHEST_ORDER + 1, 2)
    return log_count + float(np.min(np.log(moments[orders]) - orders * np.log(min(1 - low, high - 1))))


def _variance_sparse(params: BoundParams, low: float, high: float, log_count: float) -> float:
    variance = sparse.variance_bound(params.output_dim, min(params.nonzeros or 1, params.output_dim))
    return _chebyshev(variance, low, high, log_count)


def _chebyshev_hadamard(params: BoundParams, low: float, high: float, log_count: float) -> float:
    if min(1 - low, high - 1) < _BUTTERFLY_NOISE:
        return math.inf
    return _chebyshev(hadamard.variance_bound(params.input_dim, params.output_dim), low, high, log_count)


def _cauchy_median(params: BoundParams, low: float, high: float, log_count: float) -> float:
    clipped = params.input_dim * 2 / (math.pi * _CAUCHY_CLIP)
    below = 2 / math.pi * math.atan(low + HALF_STEP) + clipped
    above = 2 / math.pi * math.atan2(1, high - HALF_STEP) + clipped
    # The median is outside the interval only if at least half of the values are outside it on one side.
    half = (params.output_dim + 1) // 2
    tails = special.betainc(half, params.output_dim - half + 1, np.minimum([below, above], 1))
    return log_count + math.log(tails.sum() + FLOOR)


BOUNDS: dict[str, Callable[[BoundParams, float, float, float], float]] = {
    "chi-square": _chi_square,
    "beta": _beta,
    "convex-order": _convex_order,
    "chernoff": _chernoff,
    "chebyshev-sparse": _chebyshev_sparse,
    "chebyshev-hadamard": _chebyshev_hadamard,
    "cauchy-median": _cauchy_median,
    # Only certificates in format 1 use these two.
    "beta-unclamped": partial(_beta, clamps=False),
    "variance-sparse": _variance_sparse,
}

MOMENTS_ONLY = ("chebyshev-sparse", "chebyshev-hadamard")
"""These bases bound only some moments. That can cover most pairs where it does not cover all pairs."""


def log_chi_square_tails(freedom: int, low: Floats, high: Floats) -> Floats:
    """Return ln(P(X < low) + P(X > high)) for X = χ²(freedom) / freedom."""
    shape = freedom / 2
    below = special.gammainc(shape, shape * low)
    if shape > 1e5:
        # Far into the tail, SciPy cuts this series short and returns too small a value. The terms fall at
        # least geometrically, so a geometric series bounds the sum to within a few percent.
        far = low < 1 - 4 / np.sqrt(shape)
        point = shape * np.where(far, low, 0.5)
        first = np.exp(shape * np.log(point) - point - special.gammaln(shape + 1))
        below = np.where(far, first / (1 - point / (shape + 1)), below)
    tails: Floats = np.log(below + special.gammaincc(shape, shape * high) + FLOOR)
    return tails


def log_beta_tails(input_dim: int, output_dim: int, low: Floats, high: Floats) -> Floats:
    """Return ln(P(X < low) + P(X > high)) for X = (d/k)·Beta(k/2, (d − k)/2), which is exactly 1 at k = d."""
    if output_dim >= input_dim:
        return np.where((low > 1) | (high < 1), 0, np.log(FLOOR))
    kept, lost, share = output_dim / 2, (input_dim - output_dim) / 2, output_dim / input_dim
    below = special.betainc(kept, lost, np.minimum(share * low, 1))
    above = special.betainc(lost, kept, np.maximum(1 - share * high, 0))
    tails: Floats = np.log(below + above + FLOOR)
    return tails
