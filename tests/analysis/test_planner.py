import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.random_projection import johnson_lindenstrauss_min_dim

from isosketch.analysis.theory.bounds import BoundParams, log_failure
from isosketch.analysis.theory.planner import plan
from isosketch.analysis.theory.statements import guarantee_for
from isosketch.analysis.theory.targets import spec_for_target
from isosketch.analysis.width import plan_from_batch
from isosketch.errors import InvalidBatch, InvalidOption, InvalidSpec, NoReduction
from isosketch.models.dimension import PlanRequest, WidthOptions
from isosketch.sketch.projector import Projector
from tests.analysis.cases import chain, normal_rows, projector, sparse_rows

TARGET = {"n_points": 100_000, "eps": 0.2}


def plans(**request):
    return {one.family: one for one in plan(PlanRequest.parse(request)).plans}


@pytest.mark.parametrize(
    ("n_points", "eps", "input_dim", "gaussian", "orthogonal", "signs"),
    [
        (1000, 0.1, 768, 6460, 714, 7644),
        (10**5, 0.2, 1536, 2716, 957, 3049),
        (10**6, 0.5, 3072, 602, 479, 668),
    ],
)
def test_plans_lie_within_a_percent_above_the_ideal_laws(
    n_points, eps, input_dim, gaussian, orthogonal, signs
):
    result = plan(PlanRequest(n_points=n_points, eps=eps, input_dim=input_dim))
    found = {one.family: one for one in result.plans}
    assert gaussian < found["gaussian"].output_dim < 1.01 * gaussian
    assert orthogonal < found["orthogonal"].output_dim < 1.01 * orthogonal
    assert found["rademacher"].output_dim == found["achlioptas"].output_dim == signs
    assert found["orthogonal"].reduces
    assert found["sparse"].output_dim > signs
    assert result.textbook[0].output_dim == johnson_lindenstrauss_min_dim(n_points, eps=eps)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "l1"])
def test_a_plan_is_the_least_dimension_whose_certificate_meets_delta(metric):
    proved = [one for one in plans(**TARGET, input_dim=20_000, metric=metric).values() if one.reduces]
    assert proved
    for one in proved:
        at, below = (
            projector(20_000, one.output_dim - less, one.family, metric=metric, nonzeros=one.nonzeros).spec
            for less in (0, 1)
        )
        assert (
            guarantee_for(at, [], 100_000, 0.2, 0.01).failure_probability == one.failure_probability <= 0.01
        )
        assert guarantee_for(below, [], 100_000, 0.2, 0.01).failure_probability > 0.01
        bought = plans(n_points=100_000, output_dim=one.output_dim, input_dim=20_000, metric=metric)
        # With a fixed dimension, the planner may give up a little eps for fewer nonzeros.
        most = 0.2 if bought[one.family].nonzeros == one.nonzeros else 0.225
        assert 0.1995 < bought[one.family].eps <= most


def test_eps_on_plain_distances_uses_both_of_its_limits():
    output_dim = plans(n_points=1000, eps=0.1, distances="plain")["gaussian"].output_dim
    law = stats.chi2(output_dim, scale=1 / output_dim)
    assert 0.008 < 499_500 * (law.cdf(0.9**2) + law.sf(1.1**2)) < 0.01


@pytest.mark.parametrize(
    ("n_points", "eps", "input_dim", "gaussian", "orthogonal"),
    [(1000, 0.1, 768, 13_502, 741), (10**6, 0.3, 3072, 3362, 1651), (10**6, 0.5, 3072, 1415, 1000)],
)
def test_cosine_needs_about_twice_the_euclidean_dimension(n_points, eps, input_dim, gaussian, orthogonal):
    for family, expected in (("gaussian", gaussian), ("orthogonal", orthogonal)):
        fields = {"family": family, "input_dim": input_dim, "metric": "cosine"}
        assert plans(n_points=n_points, eps=eps, **fields)[family].output_dim == pytest.approx(
            expected, rel=0.007
        )
    spec = spec_for_target(fields, {"n_points": n_points, "eps": eps})
    assert spec.output_dim == pytest.approx(orthogonal, rel=0.007)


def test_a_sparse_plan_and_target_choose_nonzeros_unless_it_is_given():
    target, fields = {"n_points": 1000, "eps": 0.3}, {"family": "sparse", "input_dim": 10**6}
    found = plans(**target, **fields)["sparse"]
    assert (found.output_dim, found.nonzeros, found.reduces) == (1142, 64, True)
    assert "only with nonzeros 64" in found.note
    spec = spec_for_target(fields, target)
    assert (spec.output_dim, spec.nonzeros) == (1142, 64)
    assert spec_for_target(fields | {"nonzeros": 32}, target).output_dim == 1938
    assert spec_for_target(fields | {"input_dim": 1000}, target).nonzeros == 128


def test_a_target_on_plain_distances_matches_its_plan_and_its_guarantee():
    target = {"n_points": 1000, "eps": 0.1, "distances": "plain"}
    spec = spec_for_target({"input_dim": 4096, "family": "gaussian"}, target)
    assert spec.output_dim == plans(**target)["gaussian"].output_dim
    assert 0.0999 < guarantee_for(spec, [], 1000, None, 0.01, "plain").proved_eps <= 0.1


@pytest.mark.parametrize("output_type", ["float16", "int8"])
def test_a_rounded_output_type_is_planned_as_float32_with_an_added_error(output_type):
    result = plan(PlanRequest(**TARGET, input_dim=1536, family="orthogonal", output_type=output_type))
    spec = spec_for_target({"input_dim": 1536, "output_type": output_type}, TARGET)
    assert result.plans[0].output_dim == spec.output_dim == 965
    assert any(f"rounding to {output_type}" in note and "2e" in note for note in result.notes)


@pytest.mark.parametrize(("n_points", "output_dim", "radians"), [(1000, 1024, 0.3010), (10**6, 4096, 0.2001)])
def test_bits_are_planned_for_an_error_of_angles(n_points, output_dim, radians):
    fields = {"input_dim": 768, "family": "gaussian", "output_type": "bits"}
    found = plans(n_points=n_points, output_dim=output_dim, **fields)["gaussian"]
    assert (found.eps, found.reduces) == (pytest.approx(radians, abs=1e-4), True)
    spec = spec_for_target(fields, {"n_points": n_points, "eps": found.eps})
    assert spec.output_dim == output_dim
    assert guarantee_for(spec, [], n_points, None, 0.01).angle_error == found.eps
    with pytest.raises(NoReduction, match=rf"family gaussian \(output_dim {output_dim}\)"):
        spec_for_target(fields | {"family": "orthogonal"}, {"n_points": n_points, "eps": found.eps})


@pytest.mark.parametrize(
    ("shape", "condition"),
    [
        ({"kind": "union", "dim": 3, "count": 4}, "must pass through the origin"),
        ({"kind": "subspace", "dim": 3}, "passes through the origin"),
        ({"kind": "manifold", "dim": 2, "volume": 100, "reach": 1}, "no boundary"),
        ({"kind": "sparse", "nonzeros": 3}, "double nonzeros"),
        ({"kind": "width", "width": 3}, "unit vectors between"),
    ],
)
def test_a_plan_for_a_set_states_its_conditions(shape, condition):
    notes = " ".join(plan(PlanRequest.parse({"set": shape, "eps": 0.5, "input_dim": 99})).notes)
    assert condition in notes
    assert "without knowledge of the seed" in notes
    assert "At width 99" in notes


def test_l1_is_planned_for_cauchy_alone():
    found = plans(**TARGET, metric="l1")
    assert list(found) == ["cauchy"]
    assert 3589 <= found["cauchy"].output_dim < 3600
    with pytest.raises(InvalidOption, match=r"√\(d/k\)"):
        plans(**TARGET, metric="l1", family="gaussian")


def test_the_widest_input_still_has_a_gaussian_plan():
    assert 2724 < plans(**TARGET, input_dim=2**32)["gaussian"].output_dim < 3400


@pytest.mark.parametrize(
    ("shape", "ideal"),
    [
        ({"kind": "subspace", "dim": 10}, 4521),
        ({"kind": "union", "dim": 10, "count": 100}, 10386),
        ({"kind": "sparse", "nonzeros": 10}, 34297),
    ],
)
def test_infinite_sets_are_planned_for_gaussian_alone(shape, ideal):
    found = plans(set=shape, eps=0.2, input_dim=10**5)
    assert ideal < found.pop("gaussian").output_dim < 1.01 * ideal
    assert {one.output_dim for one in found.values()} == {None}


def test_a_manifold_plan_follows_its_formula_and_says_that_it_is_unconfirmed():
    found = plans(set={"kind": "manifold", "dim": 2, "volume": 100, "reach": 1}, eps=0.1, distances="plain")
    ideal = 1800 * (48 + 4 * math.log(math.sqrt(2) * 100) + math.log(2 * 100**2))
    assert ideal < found["gaussian"].output_dim < 1.02 * ideal
    assert found["gaussian"].basis == "manifold-unconfirmed"


def test_a_width_from_a_batch_is_an_upper_bound_near_the_true_one():
    line = np.outer(np.arange(50), np.ones(30))
    result = plan_from_batch(line, WidthOptions(eps=0.5))
    assert math.sqrt(2 / math.pi) < result.width < math.sqrt(2 / math.pi) + 0.35
    rows, narrow = sparse_rows(60, 5, 2**32)
    widths = [plan_from_batch(batch, WidthOptions(output_dim=999)).width for batch in (rows, narrow)]
    assert widths[0] == pytest.approx(widths[1], abs=0.15)
    for few in (normal_rows(0, 3), np.ones((4, 3))):
        with pytest.raises(InvalidBatch, match="two rows that differ"):
            plan_from_batch(few, WidthOptions(eps=0.5))


@pytest.mark.parametrize("output_dim", [None, 900])
def test_a_planned_chain_meets_its_budget_and_no_split_is_much_cheaper(output_dim):
    request = {"n_points": 1000, "eps": 0.4, "input_dim": 10**5, "output_dim": output_dim}
    first, second = plans(**request, stages=["rademacher", "gaussian"])["chain"].stages
    made = chain(*(projector(stage.input_dim, stage.output_dim, stage.family) for stage in (first, second)))
    stages = [stage.spec for stage in made.stages]
    assert 0.009 < guarantee_for(made.spec, stages, 1000, 0.4, 0.01).failure_probability <= 0.01
    assert (1 + first.eps) * (1 + second.eps) == pytest.approx(1.4, abs=1e-5)

    middle = int(0.99 * first.output_dim)
    laws = (
        BoundParams("chernoff", 10**5, middle),
        BoundParams("chi-square", middle, output_dim or middle // 2),
    )
    for share in np.linspace(0.01, 0.99, 400):
        parts = zip(laws, (share, 1 - share), strict=True)
        assert (
            sum(math.exp(log_failure(law, 0.6**part, 1.4**part, math.log(499_500))) for law, part in parts)
            > 0.01
        )


def test_a_sparse_first_stage_pays_for_a_few_very_wide_points():
    request = {"n_points": 5, "eps": 0.5, "input_dim": 10**7, "stages": ["sparse", "gaussian"]}
    found = plans(**request)
    first, second = found["chain"].stages
    assert found["chain"].multiply_adds == 8 * 10**7 + first.output_dim * second.output_dim
    assert found["chain"].multiply_adds < found["gaussian"].multiply_adds / 5
    for factor in (0.6, 0.8, 0.95):
        fixed = plans(**request, output_dim=int(factor * second.output_dim))["chain"]
        assert fixed.stages[0].output_dim >= 2 * fixed.output_dim
        assert found["chain"].multiply_adds <= fixed.multiply_adds


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"eps": 0.1}, "n_points or set"),
        ({"n_points": 5}, "eps or output_dim"),
        (TARGET | {"output_dim": 4}, "eps or output_dim"),
        (TARGET | {"output_type": "trellis"}, "No theorem here bounds .* trellis codes.*Calibrate"),
        (TARGET | {"output_type": "int8", "metric": "l1"}, "need output_type float32"),
        ({"eps": 0.1, "output_type": "bits", "set": {"kind": "subspace", "dim": 3}}, "no plan for a set"),
        (TARGET | {"family": "matrix"}, "choose from gaussian"),
        (TARGET | {"stages": ["gaussian", "gaussian"]}, "input_dim"),
        ({"eps": 0.1, "set": {"kind": "sparse", "nonzeros": 3}}, "needs input_dim"),
        ({"eps": 0.1, "input_dim": 2, "set": {"kind": "subspace", "dim": 3}}, "more than input_dim 2"),
    ],
)
def test_an_unclear_question_is_refused(request_, message):
    with pytest.raises(InvalidOption, match=message):
        plans(**request_)


DIMS = st.one_of(st.integers(1, 70), st.integers(1, 2**32))
EPS = st.floats(1e-9, 1, exclude_max=True)
SIZES = st.floats(1e-300, 1e300)
FAMILIES = st.sampled_from(["gaussian", "orthogonal", "sphere", "sparse", "hadamard"])
QUESTIONS = st.one_of(
    st.fixed_dictionaries(
        {
            "n_points": st.integers(2, 10**15),
            "metric": st.sampled_from(["euclidean", "cosine", "l1"]),
            "output_type": st.sampled_from(["float32", "int8", "bits"]),
        }
    ),
    st.fixed_dictionaries(
        {"n_points": st.integers(2, 10**15), "stages": st.lists(FAMILIES, min_size=2, max_size=2)}
    ),
    st.fixed_dictionaries(
        {
            "set": st.one_of(
                st.fixed_dictionaries(
                    {"kind": st.just("union"), "dim": DIMS, "count": st.integers(2, 10**15)}
                ),
                st.fixed_dictionaries({"kind": st.just("sparse"), "nonzeros": DIMS}),
                st.fixed_dictionaries(
                    {"kind": st.just("manifold"), "dim": DIMS, "volume": SIZES, "reach": SIZES}
                ),
            )
        }
    ),
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=150, derandomize=True, deadline=None)
@given(QUESTIONS, st.one_of(EPS, DIMS), st.none() | DIMS, st.floats(1e-100, 0.999), st.booleans())
def test_any_question_gets_a_finite_answer_or_a_clear_error(question, budget, input_dim, delta, plain):
    question |= {"eps" if isinstance(budget, float) else "output_dim": budget, "input_dim": input_dim}
    try:
        found = plans(**question, delta=delta, distances="plain" if plain else "squared")
    except InvalidOption:
        return
    for one in found.values():
        assert (one.failure_probability or 0) <= delta
        assert one.note or (one.output_dim and one.eps)


def test_a_target_picks_the_smallest_proved_dimension():
    spec = spec_for_target({"input_dim": 1536, "seed": 7}, TARGET)
    assert (spec.family, spec.seed) == ("orthogonal", "7")
    assert spec.output_dim == plans(**TARGET, input_dim=1536)["orthogonal"].output_dim
    assert spec_for_target({"input_dim": 10**6}, TARGET).family == "gaussian"


def test_a_target_that_does_not_reduce_gives_the_number_and_ways_that_work():
    fields = {"input_dim": 1536, "family": "gaussian"}
    with pytest.raises(NoReduction, match=r"needs output_dim 2724.*family orthogonal") as raised:
        spec_for_target(fields, TARGET)
    context = raised.value.context
    assert context["output_dim"] == 2724
    assert spec_for_target(fields, TARGET | {"eps": context["least_eps"]}).output_dim == 1535
    with pytest.raises(NoReduction):
        spec_for_target({"input_dim": 1}, TARGET)


@pytest.mark.parametrize(
    "fields",
    [
        {"output_dim": 3},
        {"output_type": "bits", "family": "rademacher"},
        {"output_type": "trellis"},
        {"family": "achlioptas", "density": "auto"},
        {"input_dim": "9"},
    ],
)
def test_a_target_is_refused_where_it_cannot_be_proved(fields):
    with pytest.raises(InvalidSpec):
        spec_for_target({"input_dim": 9000} | fields, TARGET)


@pytest.mark.parametrize(
    ("family", "input_dim", "eps"),
    [
        ("rademacher", 10**9, 0.005),
        ("sparse", 10**9, 0.005),
        ("sparse", 900, 0.3),
        ("gaussian", 10**6, 0.005),
        ("orthogonal", 700, 0.002),
    ],
)
def test_every_way_out_of_a_refused_target_can_be_taken(family, input_dim, eps):
    fields, target = {"family": family, "input_dim": input_dim}, {"n_points": 1000, "eps": eps}
    with pytest.raises(NoReduction, match="What would work") as refused:
        spec_for_target(fields, target)
    context = refused.value.context
    ways = [(fields | {"family": other}, target) for other in context["families"]]
    if context["least_eps"]:
        ways.append((fields, target | {"eps": context["least_eps"]}))
    assert ways
    for way in ways:
        assert Projector(spec_for_target(*way)).cost.nbytes <= 512 << 20


def test_a_plan_that_cannot_be_made_does_not_reduce_and_a_vast_matrix_is_named():
    signs = plans(n_points=1000, eps=0.005, input_dim=10**9)["rademacher"]
    assert (signs.output_dim > 2**20, signs.reduces) == (True, False)
    assert "No such projection can be made" in signs.note
    assert "GiB of memory" in plans(n_points=1000, eps=0.1, input_dim=10**6)["orthogonal"].note


def test_a_count_may_be_written_with_an_exponent():
    assert PlanRequest.model_validate_json('{"n_points": 1e6, "eps": 0.5}', strict=True).n_points == 10**6
    assert PlanRequest.parse({"n_points": "2.5e6", "eps": 0.5}).n_points == 2_500_000
    for count in (2.5, "2.55e1", True, 1e300, "1e99", math.inf):
        with pytest.raises(InvalidOption, match="n_points"):
            PlanRequest.parse({"n_points": count, "eps": 0.5})


def test_a_tiny_limit_is_not_spelled_out_in_zeros():
    with pytest.raises(InvalidOption, match=r"equal to 1e-100; found 0$"):
        PlanRequest.parse(TARGET | {"delta": 0})
