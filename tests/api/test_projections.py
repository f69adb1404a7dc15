from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from isosketch.sketch.projector import Projector
from tests.api.helpers import post_rows, problem, route, rows


def post(service, **body):
    return service.http.post("/v1/projections", json=body)


def test_a_new_spec_is_201_and_its_returned_spec_gives_200_and_the_same_id(service):
    first = post(service, input_dim=8, output_dim=4)
    again = post(service, **first.json()["spec"])
    assert (first.status_code, again.status_code) == (201, 200)
    assert again.json() == first.json() == service.http.get(first.headers["location"]).json()


def test_a_seed_is_kept_exactly_whether_number_or_text(service):
    as_number = service.create(input_dim=8, output_dim=4, seed=9007199254740993)
    assert as_number["spec"]["seed"] == "9007199254740993"
    assert service.create(input_dim=8, output_dim=4, seed="9007199254740993")["id"] == as_number["id"]
    assert service.create(input_dim=8, output_dim=4, seed=9007199254740992)["id"] != as_number["id"]


def test_concurrent_creation_of_one_spec_gives_one_record(service):
    with ThreadPoolExecutor(12) as pool:
        responses = list(pool.map(lambda _: post(service, input_dim=9, output_dim=3, seed=7101), range(12)))
    assert sorted(response.status_code for response in responses) == [200] * 11 + [201]
    assert len({response.text for response in responses}) == 1


def test_a_retired_projection_is_410_until_its_spec_is_posted_again(service):
    projection = service.create(input_dim=4, output_dim=2)
    before = post_rows(service.http, route(projection), rows(1, 4)).content
    assert service.http.delete(f"/v1/projections/{projection['id']}").status_code == 204
    problem(post_rows(service.http, route(projection), rows(1, 4)), 410, "retired")
    assert post(service, **projection["spec"]).status_code == 201
    assert post_rows(service.http, route(projection), rows(1, 4)).content == before


def test_pages_list_every_projection_once(service):
    made = {service.create(input_dim=4, output_dim=2)["id"] for _ in range(9)}
    listed, params = [], {"limit": 4}
    while params.get("cursor", "") is not None:
        page = service.http.get("/v1/projections", params=params).json()
        assert len(page["projections"]) <= 4
        listed += [projection["id"] for projection in page["projections"]]
        params["cursor"] = page["next_cursor"]
    assert made <= set(listed)
    assert len(listed) == len(set(listed))


def test_a_target_picks_the_dimension_that_the_planner_proves(service):
    target = {"n_points": 100_000, "eps": 0.2}
    spec = service.create(input_dim=1536, target=target)["spec"]
    plans = service.http.post("/v1/plan", json=target | {"input_dim": 1536, "family": "orthogonal"}).json()
    assert spec["output_dim"] == plans["plans"][0]["output_dim"]
    assert 957 <= spec["output_dim"] <= 980


def test_a_target_that_does_not_reduce_is_refused_with_the_number(service):
    response = post(service, family="gaussian", input_dim=768, target={"n_points": 1000, "eps": 0.1})
    error = problem(response, 422, "no-reduction")
    assert error["output_dim"] >= 6460
    assert str(error["output_dim"]) in error["detail"].replace(",", "")


def test_an_output_wider_than_the_input_is_allowed_with_a_warning(service):
    assert "above input_dim" in service.create(input_dim=4, output_dim=8)["warnings"][0]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"input_dim": 8, "outputdim": 4}, "unknown field 'outputdim'"),
        ({"input_dim": "8", "output_dim": 4}, "input_dim"),
        ({"input_dim": 8, "output_dim": True}, "output_dim"),
        ({"input_dim": 8, "output_dim": 10**400}, "output_dim"),
        ({"input_dim": 8}, "output_dim"),
        ({"input_dim": 8, "output_dim": 4, "family": "normal"}, "gaussian"),
        ({"input_dim": 8, "output_dim": 4, "target": {"n_points": 9, "eps": 0.5}}, "either"),
        ({"input_dim": 8, "target": {"n_points": 9, "epsilon": 0.5}}, "target.epsilon"),
        ({"input_dim": 8, "output_dim": 4, "metric": "l1", "family": "gaussian"}, "cauchy"),
    ],
)
def test_a_wrong_spec_is_refused_with_its_cause(service, body, cause):
    assert cause in problem(post(service, **body), 422, "invalid-spec")["detail"]


@pytest.mark.parametrize(
    ("body", "status", "code"),
    [
        (b"", 400, "malformed-body"),
        (b'{"input_dim": 8,', 400, "malformed-body"),
        (b'{"input_dim": NaN}', 400, "malformed-body"),
        (b"\xff\xfe\xfd", 400, "malformed-body"),
        (b"[" * 60_000, 400, "malformed-body"),
        (b"[8, 4]", 422, "invalid-spec"),
        (b'{"\\ud800": 1}', 422, "invalid-spec"),
        (b'{"input_dim": 8, "output_dim": 4, "output_dim": 2}', 422, "invalid-option"),
        (b" " * (512 * 1024 + 1), 413, "limit-exceeded"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_body_that_is_not_one_json_object_is_refused(service, body, status, code):
    problem(service.http.post("/v1/projections", content=body), status, code)


def test_a_spec_may_come_with_curls_default_content_type(service):
    headers = {"content-type": "application/x-www-form-urlencoded"}
    response = service.http.post(
        "/v1/projections", content=b'{"input_dim":5,"output_dim":2}', headers=headers
    )
    assert response.status_code == 201


def test_a_small_request_for_a_huge_matrix_is_refused(service):
    problem(post(service, family="orthogonal", input_dim=60_000, output_dim=30_000), 413, "limit-exceeded")


def test_a_chain_gives_the_bytes_of_its_stages_and_its_parts_rebuild_it(service):
    stages = [service.create(input_dim=32, output_dim=16), service.create(input_dim=16, output_dim=4)]
    chain = service.create(family="chain", stages=[stage["id"] for stage in stages])
    batch = rows(5, 32)
    middle = np.frombuffer(post_rows(service.http, route(stages[0]), batch).content, "<f4").reshape(5, 16)
    expected = post_rows(service.http, route(stages[1]), middle).content
    assert post_rows(service.http, route(chain), batch).content == expected

    parts = {part: service.http.get(route(chain, f"parts/{part}")).json() for part in chain["spec"]["stages"]}
    assert Projector(chain, parts).project(batch).tobytes() == expected
    problem(service.http.get(route(stages[0], f"parts/{stages[1]['id']}")), 404, "not-found")
    problem(service.http.delete(f"/v1/projections/{stages[0]['id']}"), 409, "conflict")
