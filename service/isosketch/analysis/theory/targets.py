"""Create a spec from a target instead of a dimension."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from isosketch.analysis.theory.bounds import BoundParams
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
from isosketch.models.dimension import Target
from isosketch.models.spec_fields import MAX_OUTPUT_DIM
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

LARGE_MATRIX_BYTES = 512 << 20
"""A service refuses a matrix that it must hold whole and that is larger than this, unless set up for it."""


def matrix_bytes(spec: Spec) -> int:
    """What a projection keeps in memory. Nothing is built to find out."""
    return int(Projector(spec).cost.nbytes)


def smallest_output_dim(enough: Callable[[int], bool], law: BoundParams, most: int) -> int | None:
    """The smallest dimension that is ``enough``. A median's bound falls steadily only over odd ones."""
    if law.basis != "cauchy-median":
        return least_dimension(enough, most)
    half = least_dimension(lambda half: enough(2 * half - 1), (most + 1) // 2)
    return None if half is None else 2 * half - 1


def spec_for_target(fields: Mapping[str, Any], target: Target | Mapping[str, Any]) -> Spec:
    """The spec of ``fields`` with the smallest ``output_dim`` that is proved to meet ``target``.

    If that is no reduction, NoReduction gives the number and what would work. Nothing is clamped.
    """
    target = Target.parse(target)
    fields = {name: value for name, value in fields.items() if value is not None}
    if "output_dim" in fields:
        raise InvalidSpec("give either output_dim or target, not both")
    if "stages" in fields or "matrix" in fields:
        raise InvalidSpec(
            "a target needs a seeded family: stages and stored matrices have a fixed output_dim"
        )
    probe = _probe(fields)
    if reason := why_unproved(probe):
        raise InvalidSpec(
            f"no output_dim is proved to meet a target. {reason} Calibrate, or give output_dim."
        )
    needed = _needed(probe, target)
    if needed is None or needed > _widest(probe):
        raise _no_reduction(probe, target, needed)
    output_dim = max(needed, fields.get("nonzeros", 1))
    return Spec.parse(fields | {"family": probe.family, "output_dim": output_dim})


def _probe(fields: dict[str, Any]) -> Spec:
    """A spec of these fields at a small dimension, which shows their faults and their defaults."""
    input_dim, nonzeros = fields.get("input_dim"), fields.get("nonzeros")
    small = min(input_dim, 8) if isinstance(input_dim, int) and input_dim > 0 else 8
    return Spec.parse(fields | {"output_dim": max(small, nonzeros) if isinstance(nonzeros, int) else small})


def _meets(probe: Spec, target: Target, output_dim: int, eps: float) -> bool:
    laws = [bound_params(probe)._replace(output_dim=output_dim)]
    log_fails = log_any_pair_fails(laws, target.n_points, RatioInterval.around(eps), probe.metric == "cosine")
    return log_fails <= math.log(target.delta)


def _needed(probe: Spec, target: Target) -> int | None:
    most = MAX_DIMENSION if FAMILIES[probe.family].expands else probe.input_dim
    return smallest_output_dim(
        lambda trial: _meets(probe, target, trial, target.eps), bound_params(probe), most
    )


def _widest(probe: Spec) -> int:
    """The largest ``output_dim`` that reduces, and that a spec can have."""
    return min(probe.input_dim - 1, MAX_OUTPUT_DIM)


def _is_practical(probe: Spec, output_dim: int | None) -> bool:
    if output_dim is None or not (probe.nonzeros or 1) <= output_dim <= _widest(probe):
        return False
    return matrix_bytes(probe.replace(output_dim=output_dim)) <= LARGE_MATRIX_BYTES


def _no_reduction(probe: Spec, target: Target, needed: int | None) -> NoReduction:
    input_dim = probe.input_dim
    others = {}
    for family in FAMILIES:
        try:
            other = _probe({"family": family, "input_dim": input_dim, "metric": probe.metric})
        except InvalidSpec:
            continue
        if not why_unproved(other) and _is_practical(other, output_dim := _needed(other, target)):
            others[family] = output_dim
    ways = [f"family {family} (output_dim {output_dim})" for family, output_dim in others.items()]
    eps = None
    smallest = probe.nonzeros or 1
    too_wide = least_dimension(lambda trial: not _is_practical(probe, trial), input_dim, smallest)
    if too_wide is not None and too_wide > smallest:
        eps = least_eps(lambda trial: _meets(probe, target, too_wide - 1, trial))
    if eps is not None:
        ways.append(f"eps of at least {eps:g}")
    ways.append("an explicit output_dim, chosen by calibrating on your own vectors")
    need = "has no proved output_dim" if needed is None else f"needs output_dim {needed}"
    outcome = f"so it gives no reduction from input_dim {input_dim}"
    if needed is not None and needed < input_dim:
        outcome = f"but a projection has output_dim {MAX_OUTPUT_DIM} at most"
    return NoReduction(
        f"for {target.n_points} points at eps {target.eps:g} and delta {target.delta:g}, "
        f"family {probe.family} {need}, {outcome}. "
        f"What would work: {'; '.join(ways)}",
        output_dim=needed,
        input_dim=input_dim,
        families=others,
        least_eps=eps,
    )
