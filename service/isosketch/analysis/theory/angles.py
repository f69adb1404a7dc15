"""Bounds on what a Gaussian or orthogonal matrix does to angles: for cosine distances, and for sign bits.

docs/mathematics.md derives them, with the same symbols.
"""

import math

import numpy as np
from scipy import special

from isosketch.analysis.measuring.rows import Floats
from isosketch.analysis.theory.bounds import (
    FLOOR,
    HALF_STEP,
    ODD_ENTRY,
    BoundParams,
    clamp_probability,
    clipping_allowances,
    log_expected,
    orthogonal_shift,
    rounding_shift,
    spread,
)

COSINE_BASES = ("chi-square", "beta")
BITS_BASES = ("chi-square", "convex-order", "beta")

_SIGN_FLIPS = 9.8e-4  # the probability that rounding a Gaussian row changes the sign of one of two vectors
_FLIP_SHARE = 0.05  # the share of delta for each of the two allowances for a rounded orthogonal matrix


def log_cosine_failure(params: BoundParams, low: float, high: float, log_pairs: float) -> float:
    """Bound the log probability that any of ``exp(log_pairs)`` cosine distances leaves [low, high]."""
    if params.basis not in COSINE_BASES or params.output_dim < 2:
        return 0.0
    # Any margin below 1 and any slack give a true bound. These are close to the best ones.
    margin = min(0.95, max(1 - low, high - 1) + 2 * spread(params))
    slack = max(10.0, 5 - log_expected(params, low**0.7, high**0.7, log_pairs))
    exponent = np.array(log_pairs + math.log(2) + slack)
    roots = math.sqrt(low), math.sqrt(1 / high)

    def failure(shift: float, risk: float) -> float:
        tails = sum(_tail(params, root, shift, margin) for root in roots)
        return math.exp(log_pairs) * (tails + FLOOR) + math.exp(-slack) + risk

    if params.basis == "beta":
        # The bound on lengths below includes the probability of a clamped entry.
        angles = failure(float(orthogonal_shift(exponent, params.input_dim)), 0.0)
    else:
        rounding = float(rounding_shift(exponent, params.output_dim))
        allowances = clipping_allowances(params.input_dim, params.output_dim)
        angles = min(failure(rounding + shift, risk) for shift, risk in allowances)
    lengths = log_expected(params, 1 - margin, 1 + margin, log_pairs + math.log(4))
    return min(0.0, float(np.logaddexp(math.log(angles), lengths)))


def _tail(params: BoundParams, root: float, shift: float, margin: float) -> float:
    """Bound the probability that √S < root·√P + offset, while the rounded P is at least 1 − margin."""
    output_dim, offset = params.output_dim, shift * (root + 1 / (1 - margin))
    if params.basis == "beta":
        return orthogonal_tail(params.input_dim, output_dim, root, offset)
    shortest = math.sqrt(1 - margin) - shift
    if shortest <= 0:
        return 1.0
    limit = (root + offset / shortest) ** 2
    return float(special.betainc((output_dim - 1) / 2, output_dim / 2, limit / (1 + limit)))


def orthogonal_tail(input_dim: int, output_dim: int, root: float, offset: float) -> float:
    """Bound P(√S < root·√P + offset) for a random subspace, by an upper sum over a grid of P."""
    if output_dim >= input_dim:
        return float(root + offset > 1)
    kept, lost, share = output_dim / 2, (input_dim - output_dim) / 2, output_dim / input_dim

    def terms(grid: Floats) -> Floats:
        # The integrand rises with P, so each cell takes the value at its upper end.
        masses = -np.diff(special.betainc(lost, kept, 1 - grid), prepend=1.0, append=0.0)
        limits = np.square(root * np.sqrt(np.append(grid, 1.0)) + offset * math.sqrt(share))
        return np.asarray(masses * special.betainc(kept - 0.5, lost, np.minimum(limits, 1)))

    # A coarse grid finds the values of P that matter, and a fine grid covers them.
    deviation = math.sqrt(2 * share * (1 - share) / (input_dim + 2))
    coarse = np.linspace(max(share - 5 * deviation, 0), min(share + 50 * deviation, 1), 56)
    rough = terms(coarse)
    heavy = np.flatnonzero(rough >= 1e-4 * rough.max())
    fine = np.linspace(coarse[max(heavy[0] - 1, 0)], coarse[min(heavy[-1], len(coarse) - 1)], 250)
    return float(terms(np.union1d(coarse, fine)).sum())


def bits_angle_error(params: BoundParams, n_points: int, delta: float) -> float | None:
    """Bound the error of π × the share of differing bits as every pair's angle, in radians.

    The bound fails with probability at most ``delta``. It is None if nothing below π is proved.
    """
    input_dim, output_dim = params.input_dim, params.output_dim
    if params.basis != "beta":
        rounding, factor = _SIGN_FLIPS + input_dim * ODD_ENTRY, 1.0
    elif input_dim < 2:
        return None
    else:
        rounding = 2 * _most_flips(output_dim, n_points, _FLIP_SHARE * delta) / output_dim
        factor = 1 / float(special.betainc(input_dim / 2, (input_dim - 1) / 2, 0.5))
        delta = delta * (1 - 2 * _FLIP_SHARE) - clamp_probability(input_dim, output_dim)
    if delta <= 0:
        return None
    sampling = math.sqrt(math.log(2 * math.comb(n_points, 2) * factor / delta) / (2 * output_dim))
    return math.ceil(1e6 * math.pi * (rounding + sampling)) / 1e6 if rounding + sampling < 1 else None


def _most_flips(output_dim: int, n_points: int, risk: float) -> int:
    """Bound the bits of any row that rounding an orthogonal matrix flips, but for a chance of 2·risk."""
    largest_error = HALF_STEP * math.sqrt(2 * math.log(2 * output_dim * n_points / risk))
    near_zero = largest_error * math.sqrt(2 / math.pi)
    flips = int(output_dim * near_zero)
    while flips < output_dim and 2 * n_points * special.bdtrc(flips, output_dim, near_zero) > risk:
        flips += 1
    return flips
