from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.api.helpers import post_rows, problem, rows


def move(service, name, projection, **fields):
    return service.http.put(f"/v1/names/{name}", json={"projection_id": projection["id"], **fields})


def test_a_name_follows_its_moves_and_a_version_stays(service):
    old, new = (service.create(input_dim=4, output_dim=2) for _ in range(2))

    def resolved(ref):
        response = post_rows(service.http, f"/v1/projections/{ref}/project", rows(1, 4))
        assert response.status_code == 200, response.text
        return response.headers["isosketch-projection-id"]

    move(service, "moving", old)
    assert resolved("moving") == old["id"]
    move(service, "moving", new)
    assert (resolved("moving"), resolved("moving@1")) == (new["id"], old["id"])
    history = service.http.get("/v1/names/moving").json()["history"]
    assert [(entry["version"], entry["projection_id"]) for entry in history] == [
        (1, old["id"]),
        (2, new["id"]),
    ]
    assert "moving" in [name["name"] for name in service.http.get("/v1/names?limit=1000").json()["names"]]


def test_of_concurrent_moves_from_one_version_exactly_one_wins(service):
    projections = [service.create(input_dim=4, output_dim=2) for _ in range(6)]
    with ThreadPoolExecutor(6) as pool:
        responses = list(pool.map(lambda each: move(service, "raced", each, expected_version=0), projections))
    assert sorted(response.status_code for response in responses) == [200] + [409] * 5


def test_a_named_projection_is_retired_only_by_force(service):
    projection = service.create(input_dim=4, output_dim=2)
    move(service, "held", projection)
    path = f"/v1/projections/{projection['id']}"
    assert "held" in problem(service.http.delete(path), 409, "conflict")["detail"]
    assert service.http.delete(path, params={"force": "true"}).status_code == 204


@pytest.mark.parametrize("name", ["a%0D%0Ab", "a b", "prj_1", "name@2", "x" * 200, "%F0%9F%99%82"])
def test_a_name_that_cannot_be_spelt_is_refused(service, name):
    problem(move(service, name, service.create(input_dim=4, output_dim=2, seed=1)), 422, "invalid-option")
