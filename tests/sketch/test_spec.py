import numpy as np
import pydantic
import pytest

from isosketch import Spec
from isosketch.errors import InvalidSpec

SMALL = {"input_dim": 100, "output_dim": 64, "seed": 1}


def test_a_seed_is_one_value_as_a_number_a_string_or_a_numpy_integer():
    assert len({Spec.parse(SMALL | {"seed": seed}).id for seed in (42, "42", np.int64(42))}) == 1


def test_a_seed_past_float64_is_kept_exactly():
    spec = Spec.parse(SMALL | {"seed": 9007199254740993})
    assert spec.to_dict()["seed"] == "9007199254740993"
    assert spec.id != spec.replace(seed=9007199254740992).id


def test_a_seed_left_out_is_large_and_new_each_time():
    seeds = {int(Spec.parse({"input_dim": 2, "output_dim": 1}).seed) for _ in range(20)}
    assert len(seeds) == 20
    assert 2**120 < max(seeds) < 2**128


@pytest.mark.parametrize(
    "options", [{}, {"family": "achlioptas", "density": "auto"}, {"output_type": "int8"}]
)
def test_a_returned_spec_or_answer_gives_the_same_id(options):
    spec = Spec.parse(SMALL | options)
    assert Spec.parse(spec.to_dict()) == Spec.model_validate_json(spec.model_dump_json()) == spec
    assert Spec.parse({"id": spec.id, "spec": spec.to_dict(), "warnings": []}).id == spec.id


def test_an_answer_whose_spec_was_edited_is_refused():
    spec = Spec.parse(SMALL)
    with pytest.raises(InvalidSpec, match=f"the id beside it is '{spec.id}'"):
        Spec.parse({"id": spec.id, "spec": spec.to_dict() | {"seed": "2"}})


def test_a_stored_spec_without_its_seed_is_not_given_a_new_one():
    with pytest.raises(pydantic.ValidationError, match="a complete gaussian spec has seed"):
        Spec.model_validate({"family": "gaussian", "input_dim": 3, "output_dim": 2})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dims": 3}, "unknown field 'dims'"),
        ({"output_dim": "64"}, "'output_dim': .*integer; found '64'"),
        ({"output_dim": None}, "needs output_dim"),
        ({"seed": 1e20}, "'seed': .*as a string; found 1e"),
        ({"seed": 10**5000}, "'seed': .*found a huge number"),
        ({"seed": "１２"}, "'seed': "),
        ({"seed": "12\n"}, "'seed': "),
        ({"format": True}, "format 1 only"),
        ({"nonzeros": 2}, "not a field of family orthogonal; it belongs to sparse"),
        ({"family": "achlioptas", "density": float("nan")}, "'density': "),
        ({"family": "hadamard", "output_dim": 101}, "at most input_dim 100; found 101"),
        ({"family": "gaussian", "metric": "l1"}, r"√\(input_dim/output_dim\) = 1.25. Family cauchy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_field_is_named(change, message):
    with pytest.raises(InvalidSpec, match=message):
        Spec.parse(SMALL | change)


def test_replace_moves_defaults_and_keeps_choices():
    usual = Spec.parse(SMALL | {"family": "sparse", "output_type": "int8"})
    assert (usual.replace(output_dim=4).nonzeros, usual.replace(output_dim=400).int8_range) == (4, 0.2)
    chosen = usual.replace(nonzeros=2, int8_range=3).replace(output_dim=400)
    assert (chosen.nonzeros, chosen.int8_range, chosen.seed) == (2, 3, "1")


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"output_dim": 101}, "above input_dim 100"),
        ({"family": "achlioptas", "density": 0.3}, "sparse vectors can be sent to zero"),
        ({"output_type": "int8"}, "set int8_range"),
    ],
)
def test_a_risky_spec_warns(change, warning):
    (found,) = Spec.parse(SMALL | change).warnings
    assert warning in found


@pytest.mark.parametrize(
    "change", [{}, {"family": "achlioptas"}, {"output_type": "int8", "metric": "cosine"}]
)
def test_a_usual_spec_does_not_warn(change):
    assert Spec.parse(SMALL | change).warnings == []


def test_a_spec_that_must_name_one_projection_needs_its_seed():
    assert Spec.parse_complete(SMALL) == Spec.parse(SMALL)
    with pytest.raises(InvalidSpec, match="no seed"):
        Spec.parse_complete(SMALL | {"seed": None})


def test_the_constructor_fills_in_defaults_as_parse_does():
    fields = {"input_dim": 8, "output_dim": 4, "seed": 1, "output_type": "int8"}
    assert Spec(**fields) == Spec.parse(fields)
    assert Spec(**fields).to_dict() == fields | {
        "format": 1,
        "family": "orthogonal",
        "seed": "1",
        "int8_range": 1,
    }
    assert Spec(input_dim=8, output_dim=4).seed != Spec(input_dim=8, output_dim=4).seed
    with pytest.raises(InvalidSpec, match="output_dim"):
        Spec(input_dim=8)
    with pytest.raises(InvalidSpec, match="unknown field 'outptu_dim'"):
        Spec(input_dim=8, outptu_dim=4)
