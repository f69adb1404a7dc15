"""The route for distances, directly and through both clients."""

import base64
import json
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from isosketch import Projector
from isosketch.api.limits import costs
from isosketch.errors import InvalidBatch, InvalidOption
from tests.api.helpers import problem, route, rows

QUERIES, CORPUS = rows(3, 24, seed=1), rows(7, 24)
SPEC = {"input_dim": 24, "output_dim": 16, "seed": 1}
KINDS = [
    {},
    {"output_type": "float16", "metric": "cosine"},
    {"output_type": "int8", "int8_range": 6},
    {"output_type": "bits"},
    {"output_type": "trellis", "metric": "cosine"},
    {"output_type": "trellis", "bits_per_dim": 3, "center": CORPUS[0].tolist()},
    {"family": "sparse"},
    {"metric": "l1"},
]


def encoded(sketches):
    return [base64.b64encode(row.tobytes()).decode() for row in sketches]


def assert_same(found, expected):
    for table, wanted in zip(found, expected, strict=True):
        assert (table is None) == (wanted is None)
        if wanted is not None:
            np.testing.assert_allclose(np.array(table), wanted, rtol=1e-9, atol=1e-12, strict=True)


@pytest.mark.parametrize("fields", KINDS)
def test_the_route_takes_what_project_returns_and_gives_the_projectors_figures(service, fields):
    projection = service.create(**SPEC | fields)
    projector = Projector(projection)
    expected = projector.distances(QUERIES, projector.project(CORPUS), 0.9)
    for encoding in "base64", "float":
        stored = service.http.post(route(projection), params={"encoding": encoding}, json=CORPUS.tolist())
        body = {"sketches": stored.json()["vectors"], "queries": QUERIES.tolist()}
        found = service.http.post(route(projection, "distances?confidence=0.9"), json=body).json()
        assert found["projection_id"] == projection["id"]
        assert_same([found["estimate"], found["low"], found["high"]], expected)


@pytest.mark.parametrize("fields", KINDS)
def test_the_client_takes_sketches_and_queries_in_every_form(client, fields):
    projection = client.create(SPEC | fields)
    projector = Projector(projection.spec)
    sketches = projector.project(CORPUS)
    for queries, stored in [
        (QUERIES, sketches),
        (QUERIES.tolist(), sketches.tolist()),
        (scipy.sparse.csr_array(QUERIES), [memoryview(row.tobytes()) for row in sketches]),
        (QUERIES[0], sketches[0]),
        (QUERIES, sketches[:0]),
        ([], sketches),
    ]:
        assert_same(client.distances(projection.id, queries, stored), projector.distances(queries, stored))


def test_a_large_table_is_split_within_the_limits_and_errors_keep_their_rows(connect, small_service, tap):
    client, queries = connect(small_service.url), rows(60, 24, seed=2)
    projection = client.create(SPEC, metric="cosine")
    sketches = Projector(projection.spec).project(rows(70, 24))
    assert_same(
        client.distances(projection, queries, sketches),
        Projector(projection.spec).distances(queries, sketches),
    )
    assert len(tap.sent("/distances")) > 4
    sketches[66, 2] = np.nan
    with pytest.raises(InvalidBatch, match=r"^sketches: row 66"):
        client.distances(projection, queries, sketches)
    queries[55] = 0
    with pytest.raises(InvalidBatch, match=r"^queries: row 55"):
        client.distances(projection, queries, sketches[:5])


def test_the_client_refuses_sketches_of_another_type_and_queries_of_another_width(client):
    projection = client.create(SPEC, output_type="int8")
    with pytest.raises(InvalidBatch, match="int8 cannot hold"):
        client.distances(projection, QUERIES, rows(2, 16))
    with pytest.raises(InvalidBatch, match="expected rows of numbers"):
        client.distances(projection, QUERIES, None)
    with pytest.raises(InvalidBatch, match="expected input_dim 24"):
        client.distances(projection, scipy.sparse.csr_array(QUERIES[:, :20]), [])
    with pytest.raises(InvalidOption, match="confidence"):
        client.distances(projection, QUERIES, [], confidence=1)


@pytest.mark.parametrize(
    ("changes", "code", "cause"),
    [
        ({"sketches": encoded(np.zeros((1, 9), np.uint8))}, "invalid-batch", "9 bytes, but this"),
        ({"sketches": [[0] * 10, "?"]}, "invalid-batch", "sketches: row 1: found the string '?'"),
        ({"sketches": [[0] * 10, [255] * 10]}, "invalid-batch", "sketches: row 1: these bytes are not"),
        ({"sketches": [[0] * 9 + [256]]}, "invalid-batch", "column 9: found 256"),
        ({"sketches": [[True] * 10]}, "invalid-batch", "found true"),
        ({"sketches": [None]}, "invalid-batch", "found null"),
        ({"sketches": "AAAA"}, "invalid-batch", "expected a list of rows"),
        ({"queries": [[1] * 24, [1] * 16]}, "invalid-batch", "queries: row 1: found 16 values"),
        ({"queries": [[float("nan")] * 24]}, "invalid-batch", "NaN"),
        ({"queries": [[0] * 24]}, "invalid-batch", "queries: row 0"),
        ({"queries": None}, "invalid-batch", '"queries" is missing'),
        ({"confidence": 0.9}, "invalid-option", "Put options in the query"),
    ],
)
def test_a_bad_body_gets_an_error_that_names_the_place(service, changes, code, cause):
    path = route(service.create(**SPEC, output_type="trellis", metric="cosine"), "distances")
    fields = {"queries": [[1] * 24], "sketches": []} | changes
    body = json.dumps({name: value for name, value in fields.items() if value is not None})
    assert cause in problem(service.http.post(path, content=body), 422, code)["detail"]


@pytest.mark.parametrize(
    "body", ["", "[]", '{"queries": [', '{"queries', '{"queries": [], "queries": []}', '{"sketches": ["AA']
)
def test_a_body_that_is_not_one_json_object_is_malformed(service, body):
    response = service.http.post(route(service.create(**SPEC), "distances"), content=body)
    problem(response, 400, "malformed-body")


def test_too_many_rows_or_pairs_are_refused(small_service):
    path = route(small_service.create(**SPEC, output_type="bits"), "distances")
    for n_queries, n_sketches, limit in (1, 51, 50), (51, 1, 50), (20, 20, 30_000):
        body = {"queries": [[1] * 24] * n_queries, "sketches": ["AAA="] * n_sketches}
        assert problem(small_service.http.post(path, json=body), 413, "limit-exceeded")["limit"] == limit


@pytest.mark.parametrize("fields", KINDS)
def test_any_bytes_give_finite_figures_or_an_error(service, fields):
    projection, random = service.create(**SPEC | fields), np.random.default_rng(0)
    nbytes, statuses = Projector(projection).spec.codec.row_nbytes, set()
    queries = (QUERIES * [[1e-36], [1], [1e36]]).tolist()
    for confidence in [1e-300, 0.99, 1 - 1e-16] * 5:
        stored = random.choice(np.uint8([0, 1, 0x3C, 0x7B, 0x80, 0xFB]), (3, nbytes))
        body = {"queries": queries, "sketches": encoded(stored)}
        response = service.http.post(route(projection, f"distances?confidence={confidence}"), json=body)
        statuses.add(response.status_code)
        for name in ("estimate", "low", "high") if response.is_success else ():
            assert np.isfinite(np.array(response.json()[name] or 0, float)).all()
    assert 200 in statuses <= {200, 422}


@pytest.mark.parametrize("fields", KINDS)
@pytest.mark.parametrize(("n_queries", "n_sketches", "output_dim"), [(300, 400, 16), (2, 40, 4096)])
def test_the_reserved_memory_covers_the_peak(fields, n_queries, n_sketches, output_dim):
    projector, queries = Projector(SPEC | fields | {"output_dim": output_dim}), rows(n_queries, 24)
    sketches = projector.project(rows(n_sketches, 24))
    projector.distances(queries[:1], sketches[:1])
    tracemalloc.start()
    projector.distances(queries, sketches)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak <= costs.distances_cost(projector, queries, n_sketches).nbytes
