"""Plans: each family's smallest proved ``output_dim`` for an eps, or its smallest eps for a dimension."""

import math
from collections.abc import Callable
from functools import partial

from isosketch.analysis.theory import sets
from isosketch.analysis.theory.bounds import BOUNDS, MOMENTS_ONLY, BoundParams
from isosketch.analysis.theory.guarantee import (
    RatioInterval,
    bound_params,
    least_dimension,
    least_eps,
    log_any_pair_fails,
    probability,
    split_interval,
    why_unproved,
)
from isosketch.analysis.theory.statements import INDEPENDENCE, about_stored_distances, rounding_condition
from isosketch.analysis.theory.targets import (
    LARGE_MATRIX_BYTES,
    PROBE_DIM,
    choose_nonzeros,
    log_pair_bound,
    matrix_bytes,
    meets,
    smallest_output_dim,
    widest,
)
from isosketch.errors import InvalidOption, InvalidSpec, quote
from isosketch.models.dimension import Plan, PlanRequest, PlanResult, Rule, Stage
from isosketch.models.spec_fields import MAX_OUTPUT_DIM
from isosketch.sketch.families import FAMILIES, hadamard
from isosketch.sketch.outputs import CODECS
from isosketch.sketch.spec import Spec

ASSUMED_INPUT_DIM = 4096
"""The allowance for a rounded matrix depends on ``input_dim``. A request without one is planned for this."""


def plan(request: PlanRequest) -> PlanResult:
    """Make a plan for each family that ``request`` allows. A chain's plan comes first.

    Raises:
        InvalidOption: A family or output type has no such plan, or the set does not fit ``input_dim``.
    """
    output_notes = _output_notes(request)
    if request.set is not None:
        sets.check_fits(request.set, request.input_dim)
    families, notes = _families(request), []
    if request.stages is None:
        plans = [_family_plan(request, family) for family in families]
    else:
        plans = [_chain_plan(request, *request.stages), *(_one_stage_plan(request, one) for one in families)]
        notes.append("Compare multiply_adds. One stage can use the whole eps, and is often cheaper than two.")
    if request.input_dim is None:
        notes.append(f"No input_dim was given, so these plans hold for input_dim up to {ASSUMED_INPUT_DIM}.")
    elif not any(one.reduces for one in plans):
        notes.append("No reduction is proved. A proof covers the worst data, so calibrate to measure yours.")
    notes += output_notes
    if request.set is not None:
        notes.append(sets.CONDITIONS[request.set.kind])
    notes.append(f"These plans assume the following. {INDEPENDENCE}")
    notes.append(rounding_condition(request.metric, request.input_dim or ASSUMED_INPUT_DIM))
    has_no_squares = request.metric == "l1" or CODECS[request.output_type].signs_only
    distances = "plain" if has_no_squares else request.distances
    textbook = _textbook_rules(request)
    return PlanResult(plans=plans, textbook=textbook, delta=request.delta, distances=distances, notes=notes)


def _output_notes(request: PlanRequest) -> list[str]:
    """Say what a plan means for the request's output type. Raise if that type can have no plan."""
    try:
        spec = Spec(
            family="cauchy" if request.metric == "l1" else "gaussian",
            input_dim=PROBE_DIM,
            output_dim=PROBE_DIM,
            output_type=request.output_type,
        )
    except InvalidSpec as error:
        raise InvalidOption(error.detail) from None
    if reason := why_unproved(spec):
        raise InvalidOption(f"a plan needs a proved bound. {reason} Calibrate to choose its size.")
    if spec.codec.lossless:
        return []
    if not spec.codec.signs_only:
        return [f"{about_stored_distances(spec)} A format 2 certificate measures e."]
    if request.set is not None or request.stages is not None:
        raise InvalidOption(f"output_type {spec.output_type} has no plan for a set or for stages")
    return [
        f"For {spec.output_type}, eps is the largest error of an angle, in radians, and not a ratio. "
        "The estimate of an angle is π times the share of differing bits."
    ]


def _families(request: PlanRequest) -> list[str]:
    """Return the families to plan for, each once."""
    metric = request.metric
    known = [name for name, family in FAMILIES.items() if family.seeded and metric in family.metrics]
    asked = request.stages or (known if request.family is None else [request.family])
    if unknown := [name for name in asked if name not in known]:
        problem = f"there is no {metric} plan for family {quote(unknown[0])}"
        if metric == "l1":
            problem += ": no linear map keeps ℓ1 distances to better than a factor √(d/k)"
        raise InvalidOption(f"{problem}; choose from {', '.join(known)}")
    return list(dict.fromkeys(asked))


def _interval(request: PlanRequest, eps: float) -> RatioInterval:
    return RatioInterval.of(eps, request.distances, request.metric)


def _default_spec(family: str, input_dim: int, output_dim: int, **fields: str) -> Spec:
    dims = {"input_dim": input_dim, "output_dim": output_dim}
    return Spec.parse({"family": family, "seed": "0", **dims, **fields})


def _family_plan(request: PlanRequest, family: str) -> Plan:
    """Plan for one family, or say why its theorem does not apply to the request."""
    input_dim, expands = request.input_dim or ASSUMED_INPUT_DIM, FAMILIES[family].expands
    unproved = partial(_unproved, request, family)
    try:
        fields = {"metric": request.metric, "output_type": request.output_type}
        probe = _default_spec(family, input_dim, min(input_dim, PROBE_DIM), **fields)
    except InvalidSpec as error:
        return unproved("none", error.detail)
    if reason := why_unproved(probe):
        return unproved("none", reason)
    if request.set is not None and probe.basis != "chi-square":
        return unproved("none", "No theorem here covers this family for such a set.")
    if not expands and request.input_dim is None:
        return unproved(probe.basis, "Give input_dim, because this family's bound depends on it.")
    if not expands and (request.output_dim or 0) > input_dim:
        return unproved(probe.basis, "This family cannot have output_dim above input_dim.")
    return _search(request, probe)


def _solve(request: PlanRequest, probe: Spec) -> tuple[int | None, float | None]:
    """Return ``output_dim`` and eps. The one that the request leaves open is None if nothing is proved."""

    def enough(output_dim: int, eps: float) -> bool:
        if request.set is None:
            return meets(probe, request, output_dim, eps)
        return sets.keeps(request.set, probe.input_dim, output_dim, _interval(request, eps), request.delta)

    if request.eps is not None:
        return smallest_output_dim(probe, partial(enough, eps=request.eps)), request.eps
    assert request.output_dim is not None
    return request.output_dim, least_eps(partial(enough, request.output_dim))


def _search(request: PlanRequest, probe: Spec) -> Plan:
    """Find the ``output_dim`` or eps that the request leaves open, for the family of ``probe``."""

    def dimension_for(choice: Spec) -> float | None:
        output_dim, eps = _solve(request, choice)
        # An eps that is larger by a factor f is as costly as f² times the dimensions.
        return output_dim if request.eps else eps and eps**2

    probe = choose_nonzeros(probe, dimension_for)
    output_dim, eps = _solve(request, probe)
    basis = probe.basis if request.set is None else sets.basis_of(request.set)
    can_be_made, notes = _check_size(probe, output_dim) if output_dim else (False, [])
    if basis in MOMENTS_ONLY and not (can_be_made and eps):
        return _unproved(request, probe.family, basis, _most_pairs_note(request, probe))
    if output_dim is None or eps is None:
        missing = "output_dim" if eps else "eps below 1"
        return _unproved(request, probe.family, basis, f"No {missing} is proved at this delta.")
    if "unconfirmed" in basis:
        notes.append("The source of this bound could not be checked.")
    if nonzeros := probe.nonzeros and min(probe.nonzeros, output_dim):
        notes.append(f"This plan holds only with nonzeros {nonzeros}.")
    failure = request.delta
    if request.n_points and not probe.codec.signs_only:
        failure = probability(log_pair_bound(probe, output_dim, request.n_points, _interval(request, eps)))
    return Plan(
        family=probe.family,
        output_dim=output_dim,
        eps=eps,
        reduces=output_dim <= widest(probe) if request.input_dim else None,
        basis=basis,
        failure_probability=min(request.delta, failure),
        nonzeros=nonzeros,
        note=" ".join(notes) or None,
    )


def _most_pairs_note(request: PlanRequest, probe: Spec) -> str:
    """Give the bound on one pair, for the family's default options."""
    output_dim, eps = request.output_dim or max(1, probe.input_dim // 2), request.eps or 0.5
    probe = _default_spec(probe.family, probe.input_dim, probe.output_dim, metric=probe.metric)
    share = probability(log_pair_bound(probe, output_dim, 2, _interval(request, eps)))
    note = f"On average, a share of at most {share:g} is outside eps {eps:g} at output_dim {output_dim}"
    return f"Only most pairs are bounded. {note}."


def _unproved(request: PlanRequest, family: str, basis: str, note: str) -> Plan:
    asked = request.model_dump(include={"output_dim", "eps"})
    return Plan(family=family, reduces=False if request.input_dim else None, basis=basis, note=note, **asked)


def _check_size(probe: Spec, output_dim: int) -> tuple[bool, list[str]]:
    """Return whether a projection of this size can be made, and a note if its size is an obstacle."""
    if output_dim > MAX_OUTPUT_DIM:
        return False, [f"No such projection can be made: output_dim can be at most {MAX_OUTPUT_DIM}."]
    try:
        nbytes = matrix_bytes(_default_spec(probe.family, probe.input_dim, output_dim))
    except InvalidSpec as error:
        return False, [f"No such projection can be made: {error.detail}"]
    note = f"Its matrix takes {nbytes / 2**30:,.1f} GiB of memory, more than a service allows by default."
    return True, [note] if nbytes > LARGE_MATRIX_BYTES else []


def _stage(family: str, input_dim: int, output_dim: int) -> BoundParams | None:
    """Describe one stage of a chain, or return None if it cannot be made or has no bound."""
    try:
        spec = _default_spec(family, input_dim, output_dim)
    except InvalidSpec:
        return None
    return bound_params(spec) if spec.basis in BOUNDS else None


def _one_stage_plan(request: PlanRequest, family: str) -> Plan:
    """Plan for one family of a chain alone, with its cost, so that the two can be compared."""
    alone = _family_plan(request.model_copy(update={"output_dim": None}), family)
    stage = alone.output_dim and _stage(family, request.input_dim or 1, alone.output_dim)
    cost = _multiply_adds([stage._replace(nonzeros=alone.nonzeros)]) if stage else None
    return alone.model_copy(update={"multiply_adds": cost})


def _chain_plan(request: PlanRequest, first: str, second: str) -> Plan:
    eps, n_points, input_dim = request.eps, request.n_points, request.input_dim
    assert eps and n_points and input_dim  # noqa: PT018 (PlanRequest requires all three with stages)
    interval, log_delta = _interval(request, eps), math.log(request.delta)

    def proved(middle: int, last: int) -> list[BoundParams] | None:
        one, two = _stage(first, input_dim, middle), _stage(second, middle, last)
        if one is None or two is None or log_any_pair_fails([one, two], n_points, interval) > log_delta:
            return None
        return [one, two]

    maps = _cheapest_stages(proved, input_dim, request.output_dim)
    if maps is None:
        note = "No chain in which both stages reduce is proved. Raise eps or output_dim."
        return Plan(family="chain", output_dim=None, eps=eps, reduces=False, basis="stages", note=note)
    log_fails, shares = split_interval(maps, interval, math.log(math.comb(n_points, 2)))
    stage_eps = [round(interval.high**share - 1, 6) for share in shares]
    return Plan(
        family="chain",
        output_dim=maps[-1].output_dim,
        eps=eps,
        reduces=True,
        basis="stages",
        failure_probability=min(request.delta, probability(log_fails)),
        stages=[
            Stage(family=family, input_dim=params.input_dim, output_dim=params.output_dim, eps=own_eps)
            for family, params, own_eps in zip((first, second), maps, stage_eps, strict=True)
        ],
        multiply_adds=_multiply_adds(maps),
    )


def _multiply_adds(maps: list[BoundParams]) -> int:
    """Count the operations that project one dense vector. For the fast families these are additions."""

    def per_input(params: BoundParams) -> int:
        if params.basis == "chebyshev-hadamard":
            return 4 * hadamard.round_count(params.input_dim)
        return min(params.nonzeros or params.output_dim, params.output_dim)

    return sum(params.input_dim * per_input(params) for params in maps)


def _cheapest_stages(
    proved: Callable[[int, int], list[BoundParams] | None], input_dim: int, output_dim: int | None
) -> list[BoundParams] | None:
    """Find the two reducing stages with the fewest multiply-adds, or None if no two are proved.

    ``proved(middle, last)`` returns the stages with these output dimensions if they meet the request.
    Without an ``output_dim``, the second stage must at least halve the dimension. Otherwise the cheapest
    second stage would be one that does nothing.
    """

    def enough(middle: int, last: int | None = None) -> bool:
        return proved(middle, last or output_dim or middle // 2) is not None

    narrowest = least_dimension(enough, most=input_dim - 1, least=(output_dim or 1) + 1)
    if narrowest is None:
        return None
    best = proved(narrowest, output_dim or narrowest // 2)
    if best is None or output_dim is not None:
        return best
    # A wider middle lets the second stage shrink, until the first stage costs more than that saves.
    for factor in (2, 1.3, 1.1, 1.03):
        for step in (factor, 1 / factor):
            while narrowest < (middle := int(best[0].output_dim * step)) < input_dim:
                last = least_dimension(partial(enough, middle), middle // 2)
                trial = proved(middle, last) if last else None
                if trial is None or _multiply_adds(trial) >= _multiply_adds(best):
                    break
                best = trial
    return best


def _textbook_rules(request: PlanRequest) -> list[Rule]:
    """Answer the request with two well-known formulas, which apply to Euclidean distances of n points."""
    if request.n_points is None or request.metric != "euclidean" or CODECS[request.output_type].signs_only:
        return []
    log_n = math.log(request.n_points)

    def rule(name: str, formula: str, dimension: Callable[[float], int], note: str) -> Rule:
        def needed(eps: float) -> int:
            return dimension(1 - _interval(request, eps).low)

        # The cap is the largest integer that every JSON parser reads exactly.
        output_dim = request.output_dim if request.eps is None else min(needed(request.eps), 2**53 - 1)
        eps = request.eps or least_eps(lambda trial: needed(trial) <= (output_dim or 0))
        return Rule(name=name, formula=formula, output_dim=output_dim, eps=eps, note=note)

    return [
        rule(
            "scikit-learn",
            "24 ln n / (3 eps^2 - 2 eps^3)",
            lambda eps: int(4 * log_n / (eps**2 / 2 - eps**3 / 3)),
            "This rule shows that a good matrix exists. It states no failure probability.",
        ),
        rule(
            "rule of thumb",
            "8 ln n / eps^2",
            lambda eps: math.ceil(8 * log_n / eps**2),
            "This rule is often said to succeed with probability 1 - 1/n. For squared distances it does not.",
        ),
    ]
