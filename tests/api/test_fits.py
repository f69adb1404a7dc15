"""Stored matrices and their chains keep what every projection has: bytes, limits, privacy and export."""

import subprocess
import sys

import numpy as np
import pytest

from isosketch import Client
from isosketch.errors import Conflict, NotFound
from tests.api.helpers import new_key, post_rows, problem, rows
from tests.support.redis import eventually
from tests.support.service import environment, running_service

ONE_HOT = {"indices": [0], "values": [1]}


def test_importing_twice_gives_one_projection_whose_spec_can_be_posted(service):
    matrix = rows(3, 7, seed=101)
    first = post_rows(service.http, "/v1/fits", matrix, method="import")
    second = service.http.post("/v1/fits?method=import", json={"vectors": matrix.tolist()})
    assert (first.status_code, second.status_code) == (201, 200)
    assert first.json()["id"] == second.json()["id"] == service.create(**first.json()["spec"])["id"]
    assert first.headers["location"] == f"/v1/projections/{first.json()['id']}"
    assert first.json()["basis"] == "none"


def test_a_singular_sample_is_a_problem_that_gives_the_rank(service):
    response = post_rows(service.http, "/v1/fits", rows(4, 9), method="whiten")
    assert problem(response, 422, "invalid-batch")["rank"] == 3


@pytest.mark.parametrize(
    ("query", "detail"),
    [
        ({}, "method"),
        ({"method": "pca"}, "needs output_dim"),
        ({"method": "import", "seed": 1}, "seed"),
        ({"method": "import", "shrinkage": 0.1}, "method whiten"),
    ],
)
def test_wrong_options_are_named(service, query, detail):
    response = post_rows(service.http, "/v1/fits", rows(4, 9), **query)
    assert detail in problem(response, 422, "invalid-option")["detail"]


def test_a_binary_body_is_checked_for_nan(service):
    response = post_rows(
        service.http, "/v1/fits", np.float32([[1, 2], [np.nan, 3]]), method="pca", output_dim=1
    )
    assert problem(response, 422, "invalid-batch")["row"] == 1


@pytest.mark.parametrize(
    "query",
    [
        "method=import&input_dim=16777216",
        "method=pca&output_dim=2&input_dim=16777216",
        "method=whiten&shrinkage=0.5&input_dim=50000",
    ],
)
def test_a_small_sparse_body_cannot_ask_for_a_huge_fit(service, query):
    problem(service.http.post(f"/v1/fits?{query}", json={"vectors": [ONE_HOT] * 50}), 413, "limit-exceeded")


def command(*arguments):
    subprocess.run([sys.executable, "-m", "isosketch", *map(str, arguments)], env=environment(), check=True)


def test_a_fitted_chain_stays_with_its_team_until_shared_and_moves_with_an_export(tmp_path):
    sample, here, there = rows(200, 8) + 3, tmp_path / "here", tmp_path / "there"
    with running_service(here) as service:
        headers = {
            team: new_key(team, role, data_dir=here)[1]
            for team, role in [("red", "admin"), ("blue", "manage")]
        }
        keys = {team: header["authorization"].split()[1] for team, header in headers.items()}
        eventually(lambda: service.http.get("/v1/info").json()["auth_required"])
        user = new_key("red", "use", data_dir=here)[1]
        problem(service.http.post("/v1/fits?method=import", json=[[1, 2]], headers=user), 403, "forbidden")
        with (
            Client(service.url, api_key=keys["red"]) as red,
            Client(service.url, api_key=keys["blue"]) as blue,
        ):
            whiten = red.fit("whiten", sample)
            narrow = red.create(input_dim=8, output_dim=4, seed=1)
            chain = red.create(stages=[whiten, narrow])
            sketches = red.project(chain, sample)
            assert sketches.tobytes() == red.project(narrow, red.project(whiten, sample)).tobytes()
            with pytest.raises(Conflict):
                red.retire(whiten)

            # Knowing a matrix's address or a stage's id is not enough to use it.
            blue.create(narrow.spec)
            for attempt in (
                lambda: blue.project(whiten.id, sample),
                lambda: blue.reconstruct(chain.id, sketches),
                lambda: blue.project_private(
                    whiten.id, sample, privacy_epsilon=1, privacy_delta=1e-6, clip_norm=1
                ),
                lambda: blue.create(whiten.spec),
                lambda: blue.create(chain.spec),
            ):
                with pytest.raises(NotFound):
                    attempt()
            part = f"/v1/projections/{narrow.id}/parts/{whiten.spec['matrix']}"
            problem(service.http.get(part, headers=headers["blue"]), 404, "not-found")

            red.share(chain, ["blue"])
            assert blue.local(chain.id).project(sample).tobytes() == sketches.tobytes()
        command("export", tmp_path / "archive", "--data-dir", here)
    command("import", tmp_path / "archive", "--data-dir", there)
    with running_service(there) as moved, Client(moved.url, api_key=keys["blue"]) as blue:
        assert blue.project(chain.id, sample).tobytes() == sketches.tobytes()
