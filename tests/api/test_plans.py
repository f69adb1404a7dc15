"""Plans and targets give the same answers over HTTP, through the client and on the command line."""

import pytest

from isosketch import Client
from tests.support.command import run_command


def flags(fields):
    return [word for name, value in fields.items() for word in (f"--{name.replace('_', '-')}", value)]


@pytest.mark.parametrize(
    ("fields", "target", "output_dim"),
    [
        ({"family": "orthogonal", "input_dim": 3072, "metric": "cosine"}, {"n_points": 10**6}, 1657),
        ({"family": "sparse", "input_dim": 10**6}, {"n_points": 1000}, 1142),
        ({"family": "gaussian", "input_dim": 768, "output_type": "bits"}, {"n_points": 1000}, 1032),
        ({"family": "gaussian", "input_dim": 1536, "output_type": "int8"}, {"n_points": 1000}, 799),
        ({"family": "gaussian", "input_dim": 768}, {"n_points": 1000, "distances": "plain"}, 181),
    ],
)
def test_a_target_gets_the_spec_that_its_plan_names(service, fields, target, output_dim):
    target = target | {"eps": 0.3}
    with Client(service.url) as client:
        [plan] = client.plan(**fields, **target).plans
        spec = client.create(**fields, seed=1, target=target).spec
    assert plan.output_dim == spec["output_dim"] == output_dim
    assert plan.nonzeros == spec.get("nonzeros")
    assert run_command("plan", *flags(fields | target), "--json").json["plans"] == [plan.to_dict()]
    created = run_command("create", *flags(fields | target), "--seed", 1, "--json", url=service.url)
    assert created.json["spec"] == spec


def test_the_command_shows_the_conditions_of_a_plan():
    def shown(line):
        return " ".join(run_command("plan", "--eps", 0.3, *line.split()).out.split())

    assert "only with nonzeros 64" in shown("--n-points 1000 --input-dim 1000000")
    assert "must pass through the origin" in shown("--set union,dim=3,count=4")
    assert "error of an angle, in radians" in shown("--n-points 1000 --output-type bits")
