import numpy as np
import pytest

from isosketch import Projector
from isosketch.analysis.reconstruction import reconstruct
from tests.api.helpers import post_rows, problem, route, rows

EMPTY_ROW = {"indices": [], "values": []}


@pytest.fixture(scope="module")
def projection(service):
    return service.create(family="gaussian", input_dim=40, output_dim=10, seed=1)


@pytest.mark.parametrize("method", ["adjoint", "least_norm", "sparse"])
def test_json_carries_each_rows_findings_and_binary_responses_their_summary(service, projection, method):
    sketches, path = rows(3, 10), route(projection, "reconstruct")
    expected = reconstruct(Projector(projection), sketches, method)
    response = post_rows(service.http, path, sketches, "application/json", method=method).json()
    assert response["projection_id"] == projection["id"]
    np.testing.assert_allclose(
        response["vectors"], expected.vectors, atol=1e-2 if method == "sparse" else 1e-6
    )
    np.testing.assert_allclose(response["residuals"], expected.residuals, atol=1e-5)
    assert response["converged"] == [True] * 3
    raw = post_rows(service.http, path, sketches, method=method)
    assert raw.content == np.float32(response["vectors"]).tobytes()
    assert float(raw.headers["isosketch-max-residual"]) == max(response["residuals"])
    assert raw.headers["isosketch-unconverged-rows"] == "0"


def test_an_empty_batch_gives_an_empty_result(service, projection):
    response = service.http.post(route(projection, "reconstruct"), json={"vectors": []}).json()
    assert (response["vectors"], response["residuals"], response["converged"]) == ([], [], [])


def test_vectors_sent_in_place_of_sketches_are_told_the_width_that_is_expected(service, projection):
    response = post_rows(service.http, route(projection, "reconstruct"), rows(2, 40))
    assert "found 40 values, expected 10" in problem(response, 422, "invalid-batch")["detail"]


def test_bits_are_refused_for_what_they_are_and_not_for_their_width(service):
    bits = service.create(input_dim=40, output_dim=16, output_type="bits")
    response = service.http.post(route(bits, "reconstruct"), json=[[255, 3]])
    assert "only signs" in problem(response, 422, "invalid-option")["detail"]


@pytest.mark.parametrize(
    ("spec", "method", "count"),
    [
        ({"family": "sparse", "input_dim": 2**32, "output_dim": 8}, "adjoint", 0),
        ({"family": "sparse", "input_dim": 20_000, "output_dim": 20_000}, "least_norm", 1),
        ({"family": "hadamard", "input_dim": 2**20, "output_dim": 8}, "adjoint", 1),
        ({"family": "gaussian", "input_dim": 1000, "output_dim": 120}, "sparse", 1000),
    ],
)
def test_a_small_request_cannot_ask_for_unbounded_work(service, spec, method, count):
    path = route(service.create(**spec), "reconstruct")
    response = service.http.post(path, params={"method": method}, json={"vectors": [EMPTY_ROW] * count})
    problem(response, 413, "limit-exceeded")
