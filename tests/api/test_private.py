import numpy as np
import pytest

from tests.api.helpers import post_rows, problem, route, rows
from tests.support import needs

needs.module("opendp")

BUDGET = {"privacy_epsilon": 1, "privacy_delta": 1e-6, "clip_norm": 2}


@pytest.fixture(scope="module")
def path(service):
    return route(service.create(family="orthogonal", input_dim=40, output_dim=10, seed=1), "private")


def test_a_response_holds_noisy_rows_and_terms_that_do_not_depend_on_them(service, path):
    one, again, other = (
        post_rows(service.http, path, rows(3, 40, seed), "application/json", **BUDGET) for seed in (0, 0, 1)
    )
    assert set(one.json()) == {"projection_id", "vectors", "privacy"}
    assert "isosketch-certificate" not in one.headers
    assert not np.isin(one.json()["vectors"], again.json()["vectors"]).all()
    assert one.json()["privacy"] == other.json()["privacy"]
    # An orthogonal map stretches by √(40/10), and two rows of length 2 are at most 4 apart.
    assert one.json()["privacy"]["sensitivity"] == pytest.approx(8, rel=1e-3)


def test_a_binary_response_gives_the_noise_scale_in_a_header(service, path):
    response = post_rows(service.http, path, np.zeros((200, 40), np.float32), **BUDGET)
    noise = np.frombuffer(response.content, "<f4")
    assert noise.std() == pytest.approx(float(response.headers["isosketch-noise-scale"]), rel=0.1)


@pytest.mark.parametrize("name", ["certify", "eps", "delta", "epsilon", "seed"])
def test_no_option_of_a_certificate_and_no_seed_is_taken(service, path, name):
    response = post_rows(service.http, path, rows(1, 40), **BUDGET, **{name: 1})
    assert name in problem(response, 422, "invalid-option")["detail"]


@pytest.mark.parametrize("name", BUDGET)
def test_no_part_of_the_budget_has_a_default(service, path, name):
    given = {other: value for other, value in BUDGET.items() if other != name}
    assert (
        name in problem(post_rows(service.http, path, rows(1, 40), **given), 422, "invalid-option")["detail"]
    )


def test_the_plain_route_refuses_a_budget_rather_than_respond_without_noise(service, path):
    response = post_rows(service.http, path.replace("/private", "/project"), rows(1, 40), **BUDGET)
    problem(response, 422, "invalid-option")


@pytest.mark.parametrize(("input_dim", "output_dim", "count"), [(2**32, 8, 1), (8, 2**20, 10)])
def test_a_small_request_cannot_ask_for_unbounded_work(service, input_dim, output_dim, count):
    path = route(service.create(family="sparse", input_dim=input_dim, output_dim=output_dim), "private")
    response = service.http.post(
        path, params=BUDGET, json={"vectors": [{"indices": [], "values": []}] * count}
    )
    problem(response, 413, "limit-exceeded")
