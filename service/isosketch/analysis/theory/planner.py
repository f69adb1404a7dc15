"""How small can I go? The smallest proved dimension for each family, or the eps that a dimension buys."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from isosketch.analysis.theory import sets
from isosketch.analysis.theory.bounds import BOUNDS, BoundParams
from isosketch.analysis.theory.guarantee import (
    RatioInterval,
    bound_params,
    least_dimension,
    least_eps,
    log_any_pair_fails,
    probability,
    split,
)
from isosketch.analysis.theory.targets import (
    LARGE_MATRIX_BYTES,
    matrix_bytes,
    smallest_output_dim,
)
from isosketch.errors import InvalidOption, InvalidSpec
from isosketch.models.dimension import Plan, PlanRequest, PlanResult, Rule, Stage
from isosketch.models.spec_fields import MAX_OUTPUT_DIM
from isosketch.sketch.families import FAMILIES, hadamard
from isosketch.sketch.spec import Spec

ASSUMED_INPUT_DIM = 4096
"""Without ``input_dim``, the allowance for a rounded matrix is that of one this wide."""

_MOST_PAIRS = "Only most pairs are bounded: on average, a share of at most {share:.3g} is outside eps{at}."

Maker = Callable[[int, int], BoundParams | None]
"""A family's law for an input and an output dimension; None where the family cannot be made."""


def plan(request: PlanRequest) -> PlanResult:
    """Answer ``request`` for each family that it allows."""
    notes = []
    if request.set is not None:
        sets.check_fits(request.set, request.input_dim)
    if request.stages is not None:
        _check_families(request.stages, request.metric)
        single = request.model_copy(update={"output_dim": None})
        plans = [_chain_plan(request, *request.stages)]
        for family in dict.fromkeys(request.stages):
            one = _family_plan(single, family)
            law = one.output_dim and _stage(family, request.input_dim or 1, one.output_dim)
            cost = multiply_adds([law]) if law else None
            plans.append(one.model_copy(update={"multiply_adds": cost}))
        notes.append(
            "Compare multiply_adds: one stage has the whole eps to spend, and is often cheaper than two."
        )
    elif request.family is not None:
        _check_families([request.family], request.metric)
        plans = [_family_plan(request, request.family)]
    else:
        plans = [_family_plan(request, family) for family in _families(request.metric)]
    if request.input_dim is None:
        notes.append(f"No input_dim was given, so these plans are for inputs up to {ASSUMED_INPUT_DIM} wide.")
    elif not any(one.reduces for one in plans):
        notes.append(
            "No plan is a proved reduction. Proofs cover the worst data; calibrate to measure yours."
        )
    textbook = []
    if request.n_points is not None and request.metric == "euclidean":
        textbook = textbook_rules(request.n_points, request.eps, request.output_dim, _power(request))
    distances = "plain" if request.metric == "l1" else request.distances
    return PlanResult(plans=plans, textbook=textbook, delta=request.delta, distances=distances, notes=notes)


def _families(metric: str) -> list[str]:
    return [name for name, family in FAMILIES.items() if family.seeded and metric in family.metrics]


def _check_families(names: list[str], metric: str) -> None:
    for name in names:
        if name not in _families(metric):
            why = ": no linear map keeps ℓ1 distances to better than a factor √(d/k)" * (metric == "l1")
            raise InvalidOption(
                f"there is no {metric} plan for family {name!r}{why}; "
                f"choose from {', '.join(_families(metric))}"
            )


def _power(request: PlanRequest) -> int:
    return 2 if request.distances == "plain" and request.metric != "l1" else 1


def _law(family: str, metric: str, input_dim: int, output_dim: int) -> BoundParams:
    return bound_params(_spec(family, metric, input_dim, output_dim))


def _spec(family: str, metric: str, input_dim: int, output_dim: int) -> Spec:
    """A family's default spec. Raises InvalidSpec if there can be no such spec."""
    fields = {
        "family": family,
        "metric": metric,
        "input_dim": input_dim,
        "output_dim": output_dim,
        "seed": "0",
    }
    return Spec.parse(fields)


def _family_plan(request: PlanRequest, family: str) -> Plan:
    input_dim = request.input_dim or ASSUMED_INPUT_DIM

    def answer(basis: str, output_dim: int | None, eps: float | None, **more: object) -> Plan:
        narrower = output_dim and eps and output_dim < input_dim and output_dim <= MAX_OUTPUT_DIM
        reduces = request.input_dim and bool(narrower)
        fields = {"family": family, "basis": basis, "output_dim": output_dim, "eps": eps, "reduces": reduces}
        return Plan.model_validate(fields | more)

    unproved: Callable[..., Plan] = partial(answer, output_dim=request.output_dim, eps=request.eps)
    try:
        law = _law(family, request.metric, input_dim, min(input_dim, 8))
    except InvalidSpec as error:
        return unproved("none", note=error.detail)
    if law.basis not in BOUNDS or (request.set is not None and law.basis != "chi-square"):
        return unproved("none", note="Nothing is proved of this family for such a set.")
    most = 2**32 if FAMILIES[family].expands else input_dim
    if request.input_dim is None and not FAMILIES[family].expands:
        return unproved(law.basis, note="This family's bound depends on input_dim; give it.")
    if (request.output_dim or 0) > most:
        return unproved(law.basis, note="This family cannot have output_dim above input_dim.")

    def log_fails(output_dim: int, eps: float, n_points: int) -> float:
        limits = RatioInterval.around(eps, _power(request))
        return log_any_pair_fails(
            [law._replace(output_dim=output_dim)], n_points, limits, request.metric == "cosine"
        )

    def enough(output_dim: int, eps: float) -> bool:
        if request.set is not None:
            limits = RatioInterval.around(eps, _power(request))
            return sets.keeps(request.set, input_dim, output_dim, limits, request.delta)
        return log_fails(output_dim, eps, request.n_points or 2) <= math.log(request.delta)

    output_dim, eps = request.output_dim, request.eps
    if eps is not None:
        output_dim = smallest_output_dim(partial(enough, eps=eps), law, most)
    elif output_dim is not None:
        eps = least_eps(partial(enough, output_dim))

    basis = law.basis if request.set is None else sets.basis_of(request.set)
    refusal = output_dim and _refusal(family, request.metric, input_dim, output_dim)
    if law.basis.startswith("chebyshev") and (refusal or not output_dim or not eps):
        shown_dim, shown_eps = request.output_dim or max(1, input_dim // 2), request.eps or 0.5
        at = f" at output_dim {shown_dim}" if request.eps else " = 0.5"
        share = probability(log_fails(shown_dim, shown_eps, 2))
        return unproved(basis, note=_MOST_PAIRS.format(share=share, at=at))
    if output_dim is None or eps is None:
        return unproved(basis, note=f"No {'output_dim' if eps else 'eps below 1'} is proved at this delta.")
    failure = request.delta
    if request.n_points is not None:
        failure = min(failure, probability(log_fails(output_dim, eps, request.n_points)))
    notes = [refusal or _size_note(_spec(family, request.metric, input_dim, output_dim))]
    if "unconfirmed" in basis:
        notes.append("The source of this bound could not be checked.")
    note = " ".join(filter(None, notes)) or None
    return answer(basis, output_dim, eps, failure_probability=failure, note=note)


def _size_note(spec: Spec) -> str | None:
    if (nbytes := matrix_bytes(spec)) <= LARGE_MATRIX_BYTES:
        return None
    return f"Its matrix takes {nbytes / 2**30:,.1f} GiB of memory, more than a service allows by default."


def _refusal(family: str, metric: str, input_dim: int, output_dim: int) -> str | None:
    if output_dim > MAX_OUTPUT_DIM:
        return f"No such projection can be made: output_dim is {MAX_OUTPUT_DIM} at most."
    try:
        _law(family, metric, input_dim, output_dim)
    except InvalidSpec as error:
        return f"No such projection can be made: {error.detail}"
    return None


def _stage(family: str, input_dim: int, output_dim: int) -> BoundParams | None:
    try:
        law = _law(family, "euclidean", input_dim, output_dim)
    except InvalidSpec:
        return None
    return law if law.basis in BOUNDS else None


def _chain_plan(request: PlanRequest, first: str, second: str) -> Plan:
    assert request.eps is not None
    assert request.n_points is not None
    assert request.input_dim is not None
    limits = RatioInterval.around(request.eps, _power(request))
    makers = partial(_stage, first), partial(_stage, second)
    laws = cheapest_stages(
        *makers, request.input_dim, request.output_dim, request.n_points, limits, request.delta
    )
    if laws is None:
        note = "No two stages that both reduce are proved; raise eps or output_dim."
        return Plan(
            family="chain", output_dim=None, eps=request.eps, reduces=False, basis="stages", note=note
        )
    log_fails, shares = split(laws, limits, math.log(request.n_points * (request.n_points - 1) // 2))
    stages = [
        Stage(
            family=family,
            input_dim=law.input_dim,
            output_dim=law.output_dim,
            eps=round(limits.high**share - 1, 6),
        )
        for family, law, share in zip((first, second), laws, shares, strict=True)
    ]
    return Plan(
        family="chain",
        output_dim=laws[-1].output_dim,
        eps=request.eps,
        reduces=True,
        basis="stages",
        failure_probability=min(request.delta, probability(log_fails)),
        stages=stages,
        multiply_adds=multiply_adds(laws),
    )


def multiply_adds(laws: list[BoundParams]) -> int:
    """The arithmetic of projecting one dense vector; the fast families count their additions."""

    def per_input(law: BoundParams) -> int:
        if law.basis == "chebyshev-hadamard":
            return 4 * hadamard.round_count(law.input_dim)
        return min(law.nonzeros or law.output_dim, law.output_dim)

    return sum(law.input_dim * per_input(law) for law in laws)


def cheapest_stages(
    first: Maker,
    second: Maker,
    input_dim: int,
    output_dim: int | None,
    n_points: int,
    limits: RatioInterval,
    delta: float,
) -> list[BoundParams] | None:
    """The two stages, or None if no two that reduce are proved.

    With ``output_dim`` left open the cheapest second stage would do nothing, so it must at least halve.
    """

    def proved(middle: int, last: int) -> list[BoundParams] | None:
        one, two = first(input_dim, middle), second(middle, last)
        if one is None or two is None or log_any_pair_fails([one, two], n_points, limits) > math.log(delta):
            return None
        return [one, two]

    def enough(middle: int, last: int | None = None) -> bool:
        return proved(middle, last or output_dim or middle // 2) is not None

    narrowest = least_dimension(enough, most=input_dim - 1, least=(output_dim or 1) + 1)
    if narrowest is None or output_dim is not None:
        return None if narrowest is None else proved(narrowest, output_dim or 1)

    # A wider middle lets the second stage shrink, until the first costs more than that saves.
    best = proved(narrowest, narrowest // 2)
    assert best is not None
    for factor in (2, 1.3, 1.1, 1.03):
        for step in (factor, 1 / factor):
            while narrowest < (middle := int(best[0].output_dim * step)) < input_dim:
                last = least_dimension(partial(enough, middle), middle // 2)
                trial = proved(middle, last) if last else None
                if trial is None or multiply_adds(trial) >= multiply_adds(best):
                    break
                best = trial
    return best


class _Rule(NamedTuple):
    name: str
    formula: str
    dimension: Callable[[float, float], int]
    note: str


_RULES = (
    _Rule(
        "scikit-learn",
        "24 ln n / (3 eps^2 - 2 eps^3)",
        lambda log_n, eps: int(4 * log_n / (eps**2 / 2 - eps**3 / 3)),
        "Shows that a good matrix exists; it states no failure probability.",
    ),
    _Rule(
        "rule of thumb",
        "8 ln n / eps^2",
        lambda log_n, eps: math.ceil(8 * log_n / eps**2),
        "Often quoted with success 1 - 1/n, which is false for squared distances.",
    ),
)


def textbook_rules(n_points: int, eps: float | None, output_dim: int | None, power: int) -> list[Rule]:
    """Each rule's dimension for ``eps``, or its eps for ``output_dim``."""

    def answer(rule: _Rule) -> Rule:
        def dimension(allowed: float) -> int:
            return rule.dimension(math.log(n_points), 1 - RatioInterval.around(allowed, power).low)

        return Rule(
            name=rule.name,
            formula=rule.formula,
            output_dim=output_dim if eps is None else min(dimension(eps), 2**53 - 1),
            eps=eps or least_eps(lambda allowed: dimension(allowed) <= (output_dim or 0)),
            note=rule.note,
        )

    return [answer(rule) for rule in _RULES]
