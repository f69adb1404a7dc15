"""The guarantee in a certificate: its figures, what they say, and what they assume."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from isosketch.analysis.theory.angles import bits_angle_error
from isosketch.analysis.theory.bounds import BoundParams
from isosketch.analysis.theory.guarantee import (
    RatioInterval,
    bound_params,
    least_eps,
    log_any_pair_fails,
    log_cosine_by_lengths,
    probability,
    random_stages,
    why_unproved,
)
from isosketch.models.certificate import Guarantee
from isosketch.models.certificate_2 import Guarantee2
from isosketch.models.dimension import Distances
from isosketch.sketch.spec import Spec

INDEPENDENCE = "The vectors were chosen without knowledge of the seed, or of any sketch made with it."
_STREAM = "The AES stream behaves as independent random bits."
_VARIANCE_ONLY = "Only the variance is bounded. That covers most pairs, but seldom all."
_UNIFORM_SUBSPACE = "Before its last rounding, the matrix projects onto a uniformly random subspace."
_BASIS_ASSUMPTIONS = {
    "beta": _UNIFORM_SUBSPACE,
    "beta-unclamped": _UNIFORM_SUBSPACE,
    "cauchy-median": "Distances are estimated by the median of |difference|, and eps bounds the distance "
    "itself. The 52-bit angle behind each matrix entry is treated as continuous.",
    "chebyshev-hadamard": _VARIANCE_ONLY,
    "variance-sparse": _VARIANCE_ONLY,
}


def guarantee_for(
    spec: Spec,
    stages: Sequence[Spec],
    n_points: int,
    eps: float | None,
    delta: float,
    distances: Distances = "squared",
) -> Guarantee2:
    """Return the guarantee of a format 2 certificate.

    Args:
        spec: The projection.
        stages: The specs of a chain's stages. It is empty for any other projection.
        n_points: The number of vectors that the guarantee covers.
        eps: The distortion to give the failure probabilities for, if any.
        delta: The failure probability of ``proved_eps`` and ``angle_error``.
        distances: Whether ``eps`` and ``proved_eps`` bound squared or plain distances.
    """
    asked: dict[str, Any] = {"n_points": n_points, "delta": delta}
    asked |= dict.fromkeys(("failure_probability", "pair_failure_probability", "proved_eps"))
    if reason := why_unproved(spec, stages):
        return Guarantee2(basis="none", assumptions=[reason], **asked)
    maps = [bound_params(stage) for stage in random_stages(spec, stages)]
    asked |= {"basis": "stages" if stages else spec.basis, "assumptions": _assumptions(spec, stages, maps)}
    if spec.codec.signs_only:
        return Guarantee2(angle_error=bits_angle_error(maps[0], n_points, delta), **asked)

    def log_fails(points: int, allowed: float) -> float:
        interval = RatioInterval.of(allowed, distances, spec.metric)
        return log_any_pair_fails(maps, points, interval, spec.metric == "cosine")

    return Guarantee2(**asked | _figures(log_fails, n_points, eps, delta))


def format_1_guarantee(
    spec: Spec,
    stages: Sequence[Spec],
    n_points: int,
    eps: float | None,
    delta: float,
    *,
    corrected: bool = True,
) -> Guarantee:
    """Return the guarantee of a format 1 certificate, whose verifiers recompute the bounds of release 1.0.0.

    Those bounds had no term for the clamped entries of an orthogonal matrix. The term changes only a
    probability that is nearly as small as the term itself. ``corrected=False`` leaves it out.
    """
    reason = why_unproved(spec, stages)
    if not reason and not spec.codec.lossless:
        reason = f"Format 1 has no guarantee for output_type {spec.output_type}. Format 2 has one."
    if reason:
        return Guarantee(basis="none", n_points=n_points, delta=delta, assumptions=[reason])
    older = {"chebyshev-sparse": "variance-sparse", "beta": "beta" if corrected else "beta-unclamped"}
    maps = [
        bound_params(stage)._replace(basis=older.get(stage.basis, stage.basis))
        for stage in random_stages(spec, stages)
    ]
    log_bound = log_cosine_by_lengths if spec.metric == "cosine" else log_any_pair_fails

    def log_fails(points: int, allowed: float) -> float:
        return log_bound(maps, points, RatioInterval.around(allowed))

    return Guarantee(
        basis="stages" if stages else spec.basis,
        n_points=n_points,
        delta=delta,
        assumptions=_assumptions(spec, stages, maps),
        **_figures(log_fails, n_points, eps, delta),
    )


def _figures(
    log_fails: Callable[[int, float], float], n_points: int, eps: float | None, delta: float
) -> dict[str, Any]:
    return {
        "failure_probability": None if eps is None else probability(log_fails(n_points, eps)),
        "pair_failure_probability": None if eps is None else probability(log_fails(2, eps)),
        "proved_eps": least_eps(lambda allowed: log_fails(n_points, allowed) <= math.log(delta)),
    }


def _assumptions(spec: Spec, stages: Sequence[Spec], maps: Sequence[BoundParams]) -> list[str]:
    specific = [_BASIS_ASSUMPTIONS[params.basis] for params in maps if params.basis in _BASIS_ASSUMPTIONS]
    found = [INDEPENDENCE, _STREAM, rounding_condition(spec.metric, spec.input_dim), *dict.fromkeys(specific)]
    if spec.codec.signs_only:
        found.append("No row is zero. No ratio is proved, because two close rows can get the same bits.")
    elif not spec.codec.lossless:
        found.append(about_stored_distances(spec))
    if stages:
        found.append("Each later stage rounds its own input in the same way.")
    if len(maps) < len(stages):
        found.append("Distances are measured after the first stage's matrix, which counts as exact.")
    return found


def rounding_condition(metric: str, input_dim: int) -> str:
    """Say which pairs a bound covers, given that each value is rounded to 24 bits of its row's largest."""
    norm, values = ("ℓ1", input_dim) if metric == "l1" else ("Euclidean", math.sqrt(input_dim))
    # A margin of 1% keeps the figure an upper bound when it is shown with three digits.
    moved = 1.01 * values * 2.0**-24
    return (
        "The bound allows for the rounding of the matrix, but not for rounding rows and sketches to 24 bits. "
        f"At width {input_dim:,}, that can move a row by {moved:.3g} times its largest magnitude, in {norm} "
        "distance. The bound covers only pairs that are much farther apart than that, and no row whose "
        "values are all below 1e-38."
    )


def about_stored_distances(spec: Spec) -> str:
    """Say what a bound on float32 sketches implies for an output type that rounds each value."""
    return (
        f"The bound is for the float32 sketches. After rounding to {spec.output_type}, a plain distance can "
        "be up to 2e further off, where e is the most that rounding moves a sketch. So no ratio is proved "
        "for very close pairs."
    )
