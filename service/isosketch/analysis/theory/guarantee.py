"""What is proved of a projection for any n vectors: one random map, or several in a row."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from isosketch.analysis.measuring.rows import Floats
from isosketch.analysis.theory.bounds import BOUNDS, BoundParams, log_expected, log_failure, spread
from isosketch.models.certificate import Guarantee
from isosketch.sketch.spec import Spec

_ALWAYS = [
    "The vectors were chosen without knowledge of the seed, or of any sketch made with it.",
    "The AES stream behaves as independent random bits.",
    "Rounding the matrix is allowed for. Rounding to 24 bits while projecting is not: it matters only for "
    "rows that are very close for their length, or below 1e-38.",
]
_MOST_PAIRS = "Only a variance is bounded, which speaks for most pairs and seldom for all."
_BY_BASIS = {
    "beta": "Before its last rounding, the matrix has the ideal law of a uniformly random subspace.",
    "chebyshev-sparse": _MOST_PAIRS,
    "chebyshev-hadamard": _MOST_PAIRS,
    "cauchy-median": "Distances are estimated by the median of |difference|, and eps bounds the distance "
    "itself. The 52-bit angle behind each entry is taken as continuous.",
}

MAX_DIMENSION = 2**32


class RatioInterval(NamedTuple):
    """The smallest and largest ratio allowed."""

    low: float
    high: float

    @classmethod
    def around(cls, eps: float, power: int = 1) -> "RatioInterval":
        """1 ± eps; with ``power`` 2, eps is on plain distances and the ratio on squared ones."""
        return cls((1 - eps) ** power, (1 + eps) ** power)


def bound_params(spec: Spec) -> BoundParams:
    return BoundParams(spec.basis, spec.input_dim, spec.output_dim, spec.nonzeros)


def split(laws: Sequence[BoundParams], limits: RatioInterval, log_count: float) -> tuple[float, list[float]]:
    """ln of the union bound over stages, and each stage's share of the limits, as an exponent.

    Any shares that add up to 1 give a true bound. It is least where a little more share would help every
    stage equally, and Newton's method on the logarithms of the shares gets there in a few steps.
    """

    def logs_at(shares: Floats) -> Floats:
        pieces = zip(laws, shares.tolist(), strict=True)
        return np.array(
            [log_expected(law, limits.low**part, limits.high**part, log_count) for law, part in pieces]
        )

    if len(laws) == 1:
        return log_failure(laws[0], *limits, log_count), [1.0]
    shares = np.array([spread(law) for law in laws])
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
    laws: Sequence[BoundParams], n_points: int, limits: RatioInterval, cosine: bool = False
) -> float:
    """ln of a bound on the chance that the maps in a row take any pair of the points outside ``limits``."""
    count = n_points * (n_points - 1) // 2
    if cosine:
        # Normalising keeps a pair within the limits if the map keeps five vectors within tighter ones:
        # the pair's difference, two diagonals of its plane, and the two points themselves.
        tighter = min((limits.high - 1) / (limits.high + 1), (1 - limits.low) / 2)
        limits, count = RatioInterval.around(tighter), 3 * count + n_points
    return split(laws, limits, math.log(count))[0]


def why_unproved(spec: Spec, stages: Sequence[Spec] = ()) -> str | None:
    """The reason that no theorem covers a projection, or None if one does."""
    if spec.output_type != "float32":
        return f"No theorem here covers the rounding of sketches to {spec.output_type}."
    maps = _random_maps(spec, stages)
    for one in maps:
        if one.basis not in BOUNDS:
            if one.seed is None:
                return "A stored matrix is not random, so no theorem speaks for it."
            return f"No theorem here covers family {one.family} with these options."
    if len({(one.family, one.seed, one.input_dim) for one in maps}) < len(maps):
        return "Two stages share a family, a seed and an input_dim, so they are not independent."
    return None


def guarantee_for(
    spec: Spec, stages: Sequence[Spec], n_points: int, eps: float | None, delta: float
) -> Guarantee:
    """The guarantee of a certificate. ``stages`` are a chain's."""
    if reason := why_unproved(spec, stages):
        return Guarantee(basis="none", n_points=n_points, delta=delta, assumptions=[reason])
    laws = [bound_params(one) for one in _random_maps(spec, stages)]

    def log_fails(points: int, allowed: float) -> float:
        return log_any_pair_fails(laws, points, RatioInterval.around(allowed), spec.metric == "cosine")

    assumptions = [*_ALWAYS, *dict.fromkeys(_BY_BASIS[law.basis] for law in laws if law.basis in _BY_BASIS)]
    if len(laws) < len(stages):
        assumptions.append("Distances are those after the first stage's whitening, taken as exact.")
    return Guarantee(
        basis="stages" if stages else spec.basis,
        n_points=n_points,
        failure_probability=None if eps is None else probability(log_fails(n_points, eps)),
        pair_failure_probability=None if eps is None else probability(log_fails(2, eps)),
        delta=delta,
        proved_eps=least_eps(lambda allowed: log_fails(n_points, allowed) <= math.log(delta)),
        assumptions=assumptions,
    )


def _random_maps(spec: Spec, stages: Sequence[Spec]) -> Sequence[Spec]:
    """The maps that must keep distances. A leading whitening defines the distances instead."""
    if not stages:
        return [spec]
    return stages[1:] if stages[0].method == "whiten" else stages


def least_dimension(enough: Callable[[int], bool], most: int = MAX_DIMENSION, least: int = 1) -> int | None:
    """The smallest dimension from ``least`` to ``most`` that is ``enough``, or None.

    It climbs from below because the allowance for clipped entries grows with the matrix: a vast dimension
    can fail where a sensible one does not.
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
    """The smallest multiple of 10⁻⁶ below 1 that is ``enough``, or None."""
    if not enough(0.999999):
        return None
    steps = least_dimension(lambda step: enough(step / 1e6), most=999_999)
    return None if steps is None else steps / 1e6


def probability(logarithm: float) -> float:
    """A bound as it is shown: six digits, rounded up so that it stays a bound."""
    value = math.exp(logarithm)
    shown = float(f"{value:.5e}")
    return min(
        1.0, shown if shown >= value else float(f"{shown + 10.0 ** (math.floor(math.log10(value)) - 5):.5e}")
    )
