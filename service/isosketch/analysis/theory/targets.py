"""Choose a spec's ``output_dim`` from a target: a number of points, an eps and a delta."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from isosketch.analysis.theory.angles import bits_angle_error
from isosketch.analysis.theory.guarantee import (
    MAX_DIMENSION,
    RatioInterval,
    bound_params,
    least_dimension,
    least_eps,
    log_any_pair_fails,
    why_unproved,
)
from isosketch.errors import InvalidSpec, NoReduction
from isosketch.models.dimension import PlanRequest, Target
from isosketch.models.spec_fields import MAX_OUTPUT_DIM
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

LARGE_MATRIX_BYTES = 512 << 20
"""By default, a service refuses a matrix that takes more memory than this."""

PROBE_DIM = 16
"""A probe is a spec that stands for any ``output_dim``. Every output type allows this one."""

_NONZEROS_CHOICES = (8, 16, 32, 64, 128, 256, 512)
# Projecting takes time in proportion to `nonzeros`, so a smaller choice may cost this factor in dimensions.
_NONZEROS_TOLERANCE = 1.25


def matrix_bytes(spec: Spec) -> int:
    """Return the memory that a projection's matrix takes, without building the matrix."""
    return int(Projector(spec).cost.nbytes)


def smallest_output_dim(probe: Spec, enough: Callable[[int], bool]) -> int | None:
    """Return the smallest ``output_dim`` that is ``enough`` and that the family of ``probe`` allows."""
    most = MAX_DIMENSION if FAMILIES[probe.family].expands else probe.input_dim
    if probe.basis != "cauchy-median":
        return least_dimension(enough, most)
    # The bound on a median falls steadily only over odd dimensions.
    half = least_dimension(lambda half: enough(2 * half - 1), (most + 1) // 2)
    return None if half is None else 2 * half - 1


def choose_nonzeros(probe: Spec, dimension_for: Callable[[Spec], float | None]) -> Spec:
    """Return ``probe`` with the fewest ``nonzeros`` that need nearly the smallest dimension.

    A family without that option is returned as it is.
    """
    if probe.nonzeros is None:
        return probe
    choices = [probe.replace(output_dim=count, nonzeros=count) for count in _NONZEROS_CHOICES]
    needs = [dimension_for(choice) or math.inf for choice in choices]
    allowed = _NONZEROS_TOLERANCE * min(needs)
    if min(needs) <= widest(probe):
        allowed = min(allowed, widest(probe))
    return next(choice for choice, needed in zip(choices, needs, strict=True) if needed <= allowed)


def spec_for_target(fields: Mapping[str, Any], target: Target | Mapping[str, Any]) -> Spec:
    """Return the spec of ``fields`` with the smallest ``output_dim`` that is proved to meet ``target``.

    For the family ``sparse``, it also chooses ``nonzeros`` unless ``fields`` has it.

    Raises:
        NoReduction: That dimension is no reduction, or is more than a spec allows. It is never
            clamped. The error gives the dimension and says what would work.
        InvalidSpec: The fields are invalid, already fix ``output_dim``, or have no theorem.
    """
    target = Target.parse(target)
    fields = {name: value for name, value in fields.items() if value is not None}
    if "output_dim" in fields:
        raise InvalidSpec("give either output_dim or target, not both")
    if "stages" in fields or "matrix" in fields:
        raise InvalidSpec("a target needs a seeded family: a chain or stored matrix has a fixed output_dim")
    probe = _probe(fields)
    if reason := why_unproved(probe):
        raise InvalidSpec(f"a target needs a proved bound. {reason} Calibrate, or give output_dim.")
    if "nonzeros" not in fields:
        probe = choose_nonzeros(probe, partial(_needed, target=target))
    needed = _needed(probe, target)
    if needed is None or needed > widest(probe):
        raise _no_reduction(probe, target, needed)
    output_dim = max(needed, fields.get("nonzeros", 1))
    nonzeros = probe.nonzeros and min(probe.nonzeros, output_dim)
    return Spec.parse(fields | {"family": probe.family, "output_dim": output_dim, "nonzeros": nonzeros})


def _probe(fields: dict[str, Any]) -> Spec:
    """Parse ``fields`` with a small ``output_dim``, to check them and to fill in their defaults."""
    input_dim, nonzeros = fields.get("input_dim"), fields.get("nonzeros")
    small = min(input_dim, PROBE_DIM) if isinstance(input_dim, int) and input_dim > 0 else PROBE_DIM
    return Spec.parse(fields | {"output_dim": max(small, nonzeros) if isinstance(nonzeros, int) else small})


def log_pair_bound(probe: Spec, output_dim: int, n_points: int, interval: RatioInterval) -> float:
    """Return ``log_any_pair_fails`` for a spec that is like ``probe`` but has this ``output_dim``."""
    params = bound_params(probe)._replace(output_dim=output_dim)
    return log_any_pair_fails([params], n_points, interval, probe.metric == "cosine")


def meets(probe: Spec, goal: Target | PlanRequest, output_dim: int, eps: float) -> bool:
    """Return whether ``eps`` is proved for the points of ``goal`` at this ``output_dim``."""
    n_points = goal.n_points or 2
    if probe.codec.signs_only:
        error = bits_angle_error(bound_params(probe)._replace(output_dim=output_dim), n_points, goal.delta)
        return error is not None and error <= eps
    interval = RatioInterval.of(eps, goal.distances, probe.metric)
    return log_pair_bound(probe, output_dim, n_points, interval) <= math.log(goal.delta)


def _needed(probe: Spec, target: Target) -> int | None:
    return smallest_output_dim(probe, partial(meets, probe, target, eps=target.eps))


def widest(probe: Spec) -> int:
    """Return the largest ``output_dim`` that is a reduction and that a spec allows."""
    if not probe.codec.signs_only:
        return min(probe.input_dim - 1, MAX_OUTPUT_DIM)
    # Bits are a reduction as long as they take less space than the float32 vector.
    most = 32 * probe.input_dim - 8 if FAMILIES[probe.family].expands else probe.input_dim
    return min(most, MAX_OUTPUT_DIM)


def _is_practical(probe: Spec, output_dim: int | None) -> bool:
    """Return whether this dimension is a reduction whose matrix a default service accepts."""
    if output_dim is None or not (probe.nonzeros or 1) <= output_dim <= widest(probe):
        return False
    return matrix_bytes(probe.replace(output_dim=output_dim)) <= LARGE_MATRIX_BYTES


def _no_reduction(probe: Spec, target: Target, needed: int | None) -> NoReduction:
    """Build the error, with the other families and the smallest eps that would work."""
    input_dim = probe.input_dim
    shared = {"input_dim": input_dim, "metric": probe.metric, "output_type": probe.output_type}
    others = {}
    for family in FAMILIES:
        try:
            other = _probe(shared | {"family": family})
        except InvalidSpec:
            continue
        if why_unproved(other):
            continue
        other = choose_nonzeros(other, partial(_needed, target=target))
        if _is_practical(other, output_dim := _needed(other, target)):
            others[family] = output_dim
    ways = [f"family {family} (output_dim {output_dim})" for family, output_dim in others.items()]
    eps = None
    smallest = probe.nonzeros or 1
    too_wide = least_dimension(lambda trial: not _is_practical(probe, trial), widest(probe) + 1, smallest)
    if too_wide is not None and too_wide > smallest:
        eps = least_eps(partial(meets, probe, target, too_wide - 1))
    if eps is not None:
        ways.append(f"eps of at least {eps:g}")
    ways.append("an explicit output_dim, chosen by calibrating on your own vectors")
    need = "has no proved output_dim" if needed is None else f"needs output_dim {needed}"
    outcome = f"so it gives no reduction from input_dim {input_dim}"
    if needed is not None and needed < input_dim:
        outcome = f"but output_dim can be at most {MAX_OUTPUT_DIM}"
    return NoReduction(
        f"for {target.n_points} points at eps {target.eps:g} and delta {target.delta:g}, "
        f"family {probe.family} {need}, {outcome}. "
        f"What would work: {'; '.join(ways)}",
        output_dim=needed,
        input_dim=input_dim,
        families=others,
        least_eps=eps,
    )
