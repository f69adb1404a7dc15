"""Inputs past the service's limits."""

import gc
import weakref

import httpx
import numpy as np
import pytest
import scipy.sparse

from isosketch import Projector, errors

SPEC = {"family": "gaussian", "input_dim": 8, "output_dim": 4, "seed": 1}


def rows_of(n_rows, width):
    return np.random.default_rng(0).normal(size=(n_rows, width)).astype(np.float32)


@pytest.fixture
def client(connect, small_service):
    return connect(small_service.url)


@pytest.fixture
def statuses(tap):
    seen = []

    def watch(request, send):
        response = send()
        seen.append(response.status_code)
        return response

    tap.meddle = watch
    return seen


@pytest.mark.parametrize(
    ("fields", "rows"),
    [
        ({}, rows_of(501, 8)),
        ({"input_dim": 700}, rows_of(101, 700)),
        ({"input_dim": 700, "output_type": "bits"}, scipy.sparse.csr_array(np.tril(rows_of(300, 700)))),
    ],
    ids=["rows", "bytes", "uneven sparse rows"],
)
def test_published_limits_are_kept_without_a_413(client, statuses, fields, rows):
    sketches = client.project(client.create(SPEC, **fields), rows)
    assert sketches.tobytes() == Projector(SPEC | fields).project(rows).tobytes()
    assert len(statuses) > 10
    assert 413 not in statuses


def test_wide_responses_make_the_requests_smaller(client, statuses):
    spec, rows = SPEC | {"output_dim": 1000}, rows_of(200, 8)
    assert client.project(client.create(spec), rows).tobytes() == Projector(spec).project(rows).tobytes()
    assert 0 < statuses.count(413) <= 3


def test_a_proxys_smaller_limit_is_found_and_kept(client, tap):
    def proxy(request, send):
        return httpx.Response(413, html="<h1>Too large</h1>") if len(request.content) > 500 else send()

    projection, rows = client.create(SPEC), rows_of(120, 8)
    tap.meddle = proxy
    assert client.project(projection, rows).tobytes() == Projector(SPEC).project(rows).tobytes()
    assert sum(len(request.content) > 500 for request in tap.requests) == 3


def test_one_row_past_the_limit_is_an_error(client):
    with pytest.raises(errors.LimitExceeded):
        client.project(client.create(SPEC, input_dim=6000), rows_of(3, 6000))


def test_a_name_that_moves_during_a_job_does_not_mix_projections(client, tap, small_service, name):
    first, second, rows = client.create(SPEC), client.create(SPEC, seed=2), rows_of(200, 8)
    client.set_name(name, first)

    def move_after_each(request, send):
        response = send()
        if request.method == "POST":
            small_service.http.put(f"/v1/names/{name}", json={"projection_id": second.id}).raise_for_status()
        return response

    tap.meddle = move_after_each
    assert client.project(name, rows).tobytes() == Projector(first).project(rows).tobytes()
    assert client.project(name, rows).tobytes() == Projector(second).project(rows).tobytes()


def test_a_bad_row_is_named_by_its_place_in_the_whole_input(client):
    rows = rows_of(200, 8)
    rows[173, 5] = np.nan
    projection = client.create(SPEC)
    for form in rows, scipy.sparse.csr_array(rows):
        with pytest.raises(errors.InvalidBatch, match="row 173, column 5: found nan") as caught:
            client.project(projection, form)
        assert (caught.value.context["row"], caught.value.context["column"]) == (173, 5)


def test_bodies_are_freed_without_waiting_for_a_garbage_collection(client, tap):
    projection = client.create(SPEC)
    gc.disable()
    try:
        client.project(projection, rows_of(200, 8))
        sent = list(map(weakref.ref, tap.sent("/project")))
        tap.requests.clear()
        assert [request() for request in sent[:3]] == [None] * 3
    finally:
        gc.enable()


def test_reconstruction_is_split_too(client):
    projection, rows = client.create(SPEC, family="orthogonal", output_dim=8), rows_of(130, 8)
    vectors, residuals, converged = client.reconstruct(projection, client.project(projection, rows))
    assert np.allclose(vectors, rows, atol=1e-5)
    assert residuals.shape == converged.shape == (130,)


@pytest.mark.parametrize("shape", [(51, 8), (40, 200)])
def test_a_result_about_all_rows_is_never_made_from_some(client, tap, shape):
    projection, rows = client.create(SPEC, input_dim=shape[1]), rows_of(*shape)
    with pytest.raises(errors.LimitExceeded, match="signed=False"):
        client.certify(projection, rows, eps=0.5)
    with pytest.raises(errors.LimitExceeded, match="sample"):
        client.calibrate(rows, recall=0.5)
    with pytest.raises(errors.LimitExceeded, match="sample"):
        client.fit("pca", rows, output_dim=2)
    assert not tap.sent("/certify") + tap.sent("/calibrate") + tap.sent("/fits")

    certificate = client.certify(projection, rows, eps=0.5, signed=False)
    assert (certificate.measured.pairs, certificate.jws) == (shape[0] * (shape[0] - 1) // 2, None)
