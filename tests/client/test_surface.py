"""What a user's editor, type checker and interpreter see of the client."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

from isosketch import AsyncClient, Client
from isosketch.models.calibration import CalibrateOptions
from isosketch.models.certificate_2 import CertifyRequest
from isosketch.models.dimension import PlanRequest
from isosketch.models.operations import FitOptions, PrivacyOptions
from isosketch.models.spec_fields import SpecFields

CALLS = """\
    projection = {wait}client.create(input_dim=4, output_dim=2, metric="cosine", seed=1)
    {wait}client.create(projection, target=dict(n_points=1e6, eps=0.2), output_dim=None)
    ({wait}client.certify(projection, [[1, 2]], eps=0.1)).measured.pairs + 1
    {wait}client.create(input_dim=4, outptu_dim=2)  # call-arg
    {wait}client.create(input_dim=4, output_dim=2, metric="cosin")  # arg-type
    {wait}client.certify(projection, [[1, 2]], epsilon=0.1)  # call-arg
    {wait}client.plan(n_points=10, eps=0.1, distances="cubed")  # arg-type
    {wait}client.calibrate([[1, 2]], recal=0.9)  # call-arg
    {wait}client.fit("pca", [[1, 2]], output_dim="2")  # arg-type
    ({wait}client.get("a")).name  # attr-defined
"""
PROGRAM = f"""\
import isosketch
def blocking(client: isosketch.Client) -> None:
{CALLS.format(wait="")}
async def awaited(client: isosketch.AsyncClient) -> None:
{CALLS.format(wait="await ")}
"""


def test_mypy_flags_wrong_calls_and_accepts_right_ones(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    # In the project's folder, mypy reuses the cache that `make lint` leaves.
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "program.py"]
    output = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True).stdout
    found = re.findall(r"program\.py:(\d+): error: .*\[([\w-]+)\]$", output, re.MULTILINE)
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert found == [(str(number), line.split("# ")[1]) for number, line in lines if "#" in line], output


@pytest.mark.parametrize("kind", [Client, AsyncClient])
@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("create", SpecFields),
        ("certify", CertifyRequest),
        ("plan", PlanRequest),
        ("calibrate", CalibrateOptions),
        ("fit", FitOptions),
        ("project_private", PrivacyOptions),
    ],
)
def test_every_option_of_a_route_is_a_named_keyword(kind, method, model):
    assert model.model_fields.keys() <= inspect.signature(getattr(kind, method)).parameters.keys()


@pytest.mark.parametrize("method", ["create", "plan", "calibrate", "fit"])
def test_every_named_keyword_is_sent(service, tap, method):
    class Sent(Exception):
        pass

    def stop(request, send):
        if request.method == "POST":
            raise Sent(request.url.query + request.content)
        return send()

    parameters = inspect.signature(getattr(Client, method)).parameters.values()
    names = {item.name for item in parameters if item.kind is item.KEYWORD_ONLY} - {"mean"}
    keywords = {name: [f"prj_{name}"] if name == "stages" else f"prj_{name}" for name in names}
    arguments = {"calibrate": [[[1.0]]], "fit": ["pca", [[1.0]]]}.get(method, [])
    tap.meddle = stop
    with pytest.raises(Sent) as caught:
        getattr(Client(service.url, transport=tap), method)(*arguments, **keywords)
    assert set(re.findall(r'(\w+)(?:=|": \[?")prj_\1\b', caught.value.args[0].decode("latin-1"))) == names


def test_dense_rows_are_projected_and_certified_without_loading_the_engine(service):
    program = """
import sys, isosketch
client = isosketch.Client(sys.argv[1])
projection = client.create(input_dim=3, output_dim=2, seed=1)
assert client.project(projection, [1, 2, 3]).shape == (2,)
assert client.certify(projection, [[1, 2, 3], [4, 5, 7]]).n_vectors == 2
print(sorted({"numba", "scipy", "simdjson", "fastapi"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", program, service.url], text=True).strip() == "[]"
