"""Bounds for all pairs of n vectors under a projection or a chain, and searches over such bounds."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from isosketch.analysis.measuring.rows import Floats
from isosketch.analysis.theory.angles import BITS_BASES, log_cosine_failure
from isosketch.analysis.theory.bounds import BOUNDS, BoundParams, log_expected, log_failure, spread
from isosketch.models.dimension import Distances
from isosketch.sketch.spec import Spec

MAX_DIMENSION = 2**32
_EPS_STEPS = 10**6


class RatioInterval(NamedTuple):
    """The smallest and largest allowed ratio of a projected distance to the original distance."""

    low: float
    high: float

    @classmethod
    def around(cls, eps: float, power: int = 1) -> "RatioInterval":
        """Return (1 ± eps) ** power. Use power 2 if eps bounds plain distances, as ratios are of squares."""
        return cls((1 - eps) ** power, (1 + eps) ** power)

    @classmethod
    def of(cls, eps: float, distances: Distances, metric: str) -> "RatioInterval":
        """Return the ratios that ``eps`` allows. Ratios are of squared distances, except under l1."""
        return cls.around(eps, 2 if distances == "plain" and metric != "l1" else 1)


def bound_params(spec: Spec) -> BoundParams:
    return BoundParams(spec.basis, spec.input_dim, spec.output_dim, spec.nonzeros)


def split_interval(
    maps: Sequence[BoundParams], interval: RatioInterval, log_count: float
) -> tuple[float, list[float]]:
    """Divide ``interval`` among the stages of a chain, so that the failure probability is small.

    A stage with share w must keep its ratios within [low**w, high**w]. Any shares that add up to 1 give a
    true bound. The bound is smallest where a little more share would help every stage equally. Newton's
    method on the logarithms of the shares finds that point in a few steps.

    Returns:
        The log of the bound for ``exp(log_count)`` vectors, and each stage's share.
    """
    low, high = interval

    def logs_at(shares: Floats) -> Floats:
        pairs = zip(maps, shares.tolist(), strict=True)
        return np.array([log_expected(params, low**share, high**share, log_count) for params, share in pairs])

    if len(maps) == 1:
        return log_failure(maps[0], low, high, log_count), [1.0]
    shares = np.array([spread(params) for params in maps])
    tried = []
    for _ in range(10):
        shares /= shares.sum()
        logs = logs_at(shares)
        tried.append((float(np.logaddexp.reduce(logs)), shares.tolist()))
        slopes = np.maximum((logs_at(shares * math.exp(-0.01)) - logs) / 0.01, 0.5)
        gains = logs + np.log(slopes / shares)
        steps = (gains - np.average(gains, weights=shares / slopes)) / slopes
        if np.abs(steps).max() < 2e-3:
            break
        shares *= np.exp(np.clip(steps, -1, 1))
    least, best = min(tried)
    return min(0.0, least), best


def log_any_pair_fails(
    maps: Sequence[BoundParams], n_points: int, interval: RatioInterval, cosine: bool = False
) -> float:
    """Bound the log probability that ``maps``, applied in order, take any pair outside ``interval``."""
    log_pairs = math.log(math.comb(n_points, 2))
    if not cosine:
        return split_interval(maps, interval, log_pairs)[0]
    by_lengths = log_cosine_by_lengths(maps, n_points, interval)
    return (
        min(by_lengths, log_cosine_failure(maps[0], *interval, log_pairs)) if len(maps) == 1 else by_lengths
    )


def log_cosine_by_lengths(maps: Sequence[BoundParams], n_points: int, interval: RatioInterval) -> float:
    """Bound cosine distances for any family or chain, through a bound on lengths.

    A pair of normalised sketches is within the interval if five vectors are within a tighter one: the pair's
    difference, two diagonals of its plane, and the two points themselves.
    """
    tighter = min((interval.high - 1) / (interval.high + 1), (1 - interval.low) / 2)
    log_count = math.log(3 * math.comb(n_points, 2) + n_points)
    return split_interval(maps, RatioInterval.around(tighter), log_count)[0]


def why_unproved(spec: Spec, stages: Sequence[Spec] = ()) -> str | None:
    """Return the reason that no theorem covers all pairs under a projection, or None if a theorem does."""
    if spec.codec.needs_float_queries:
        intervals = (
            "Each estimated distance to a query has an interval of its own. Its law is proved for an "
            "unrounded gaussian or orthogonal matrix. For the real matrix, and for hadamard, it is simulated."
        )
        reason = f"No theorem here bounds the distances between {spec.output_type} codes for all pairs."
        return f"{reason} {intervals}" if spec.law else reason
    specs = random_stages(spec, stages)
    for stage in specs:
        if stage.seed is None:
            return "A stored matrix is not random, so no theorem covers it."
        if stage.basis not in BOUNDS:
            return f"No theorem here covers family {stage.family} with these options."
    if len({(stage.family, stage.seed, stage.input_dim) for stage in specs}) < len(specs):
        return "Two stages share a family, a seed and an input_dim, so they are not independent."
    if spec.codec.signs_only and spec.basis not in BITS_BASES:
        return f"Output type {spec.output_type} has a theorem only for gaussian, sphere and orthogonal."
    return None


def random_stages(spec: Spec, stages: Sequence[Spec]) -> Sequence[Spec]:
    """Return the stages that must keep distances. A first stage that whitens defines the distances."""
    if not stages:
        return [spec]
    return stages[1:] if stages[0].method == "whiten" else stages


def least_dimension(enough: Callable[[int], bool], most: int = MAX_DIMENSION, least: int = 1) -> int | None:
    """Return the smallest dimension from ``least`` to ``most`` that is ``enough``, or None.

    The search starts from below, because the allowance for clipped entries grows with the matrix. A huge
    dimension can therefore fail where a smaller one succeeds.
    """
    if least > most:
        return None
    failed, trial = least - 1, least
    while not enough(trial):
        if trial == most:
            return None
        failed, trial = trial, min(most, 2 * trial)
    while trial - failed > 1:
        middle = (failed + trial) // 2
        failed, trial = (failed, middle) if enough(middle) else (middle, trial)
    return trial


def least_eps(enough: Callable[[float], bool]) -> float | None:
    """Return the smallest multiple of 10⁻⁶ below 1 that is ``enough`` as an eps, or None."""
    if not enough((_EPS_STEPS - 1) / _EPS_STEPS):
        return None
    steps = least_dimension(lambda step: enough(step / _EPS_STEPS), most=_EPS_STEPS - 1)
    return None if steps is None else steps / _EPS_STEPS


def probability(logarithm: float) -> float:
    """Turn a log probability into six significant digits, rounded up so that the result is still a bound."""
    value = math.exp(logarithm)
    shown = float(f"{value:.5e}")
    if shown < value:
        shown = float(f"{shown + 10.0 ** (math.floor(math.log10(value)) - 5):.5e}")
    return min(1.0, shown)
