import base64
import io
import json
import mmap
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from isosketch.sketch.projector import Projector
from tests.api.helpers import NPY, RAW, npy, post_rows, problem, route, rows

FAMILIES = ["gaussian", "orthogonal", "sphere", "rademacher", "achlioptas", "sparse", "hadamard", "cauchy"]
JSON = "application/json"


def bodies(batch):
    lists = batch.tolist()
    encoded = [base64.b64encode(row.tobytes()).decode() for row in batch]
    backwards = [{"indices": list(range(len(row)))[::-1], "values": row[::-1]} for row in lists]
    yield JSON, json.dumps({"vectors": lists})
    yield JSON, json.dumps({"vectors": encoded})
    yield JSON, json.dumps({"vectors": backwards})
    yield JSON, json.dumps({"data": [{"index": i, "embedding": row} for i, row in enumerate(lists)]})
    yield "application/x-www-form-urlencoded", json.dumps(lists)
    yield "application/x-ndjson", "\n".join(map(json.dumps, lists))
    yield "text/csv", "\ufeff" + "\r\n".join(",".join(map(repr, row)) for row in lists)
    yield NPY, npy(batch)
    yield NPY, npy(np.asfortranarray(batch.astype(">f8")))
    yield RAW, batch.tobytes()
    yield RAW, iter([batch.tobytes()[:7], batch.tobytes()[7:]])


@pytest.mark.parametrize("family", FAMILIES)
def test_every_way_of_sending_a_batch_gives_the_librarys_bytes(service, family):
    projection = service.create(family=family, input_dim=80, output_dim=16, seed=3)
    batch = rows(5, 80)
    expected = Projector(projection).project(batch).tobytes()
    for media_type, body in bodies(batch):
        headers = {"content-type": media_type, "accept": RAW}
        response = service.http.post(route(projection), content=body, headers=headers)
        assert response.content == expected, media_type
        assert response.headers["isosketch-projection-id"] == projection["id"]


@pytest.mark.parametrize("output_type", ["float32", "float16", "int8", "bits"])
def test_every_form_of_response_reads_back_to_the_same_bytes(service, output_type):
    projection = service.create(input_dim=40, output_dim=20, metric="cosine", output_type=output_type)
    batch = rows(6, 40)
    expected = Projector(projection).project(batch)

    def response(accept, **params):
        return post_rows(service.http, route(projection), batch, accept, **params)

    assert response(RAW).content == expected.tobytes()
    np.testing.assert_array_equal(np.load(io.BytesIO(response(NPY).content)), expected, strict=True)
    assert response("*/*").json()["projection_id"] == projection["id"]
    assert np.array(response(JSON).json()["vectors"], expected.dtype).tobytes() == expected.tobytes()
    encoded = response(JSON, encoding="base64").json()["vectors"]
    assert b"".join(map(base64.b64decode, encoded)) == expected.tobytes()


def test_concurrent_clients_get_the_same_bytes_however_they_batch_and_the_matrix_is_built_once(service):
    projection = service.create(input_dim=768, output_dim=256)
    batch = rows(1200, 768)
    built = service.metric("matrices_built_total")

    def project(size):
        parts = (batch[start : start + size] for start in range(0, len(batch), size))
        return b"".join(post_rows(service.http, route(projection), part).content for part in parts)

    with ThreadPoolExecutor(8) as pool:
        results = set(pool.map(project, [7, 33, 64, 100, 256, 599, 1199, 1200]))
    assert results == {Projector(projection).project(batch).tobytes()}
    assert service.metric("matrices_built_total") == built + 1


def test_a_one_hot_row_under_signs_is_all_halves(service):
    projection = service.create(family="rademacher", input_dim=6, output_dim=4)
    response = service.http.post(route(projection), json={"vectors": [[0, 0, 1, 0, 0, 0]]})
    assert np.abs(response.json()["vectors"]).tolist() == [[0.5] * 4]


def test_an_empty_batch_gives_an_empty_result(service):
    path = route(service.create(input_dim=4, output_dim=2, seed=1))
    assert service.http.post(path, json={"vectors": []}).json()["vectors"] == []
    assert np.load(io.BytesIO(post_rows(service.http, path, rows(0, 4), NPY).content)).shape == (0, 2)
    assert post_rows(service.http, path, rows(0, 4)).content == b""


def test_a_sparse_row_may_be_four_billion_wide(service):
    projection = service.create(family="sparse", input_dim=2**32, output_dim=64)
    response = service.http.post(
        route(projection), json={"vectors": [{"indices": [2**32 - 1], "values": [3]}]}
    )
    assert np.linalg.norm(response.json()["vectors"]) == pytest.approx(3)


def test_the_defaults_admit_100_000_rows_in_128_mib(service):
    projection = service.create(family="hadamard", input_dim=384, output_dim=16)
    block = rows(1000, 384)
    response = post_rows(service.http, route(projection), np.tile(block, (100, 1)))
    assert response.content == Projector(projection).project(block).tobytes() * 100


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_refused_batch_is_freed_at_once(service):
    def resident():
        return int(Path(f"/proc/{service.process.pid}/statm").read_text().split()[1]) * mmap.PAGESIZE

    path, batch = route(service.create(input_dim=1024, output_dim=8)), np.zeros((12_000, 1024), np.float32)
    batch[-1, -1] = np.nan
    before = resident()
    for _ in range(6):
        assert problem(post_rows(service.http, path, batch), 422, "invalid-batch")["row"] == 11_999
    assert resident() - before < 3 * batch.nbytes


GOOD = "[1,2,3,4]"
FLOAT64 = base64.b64encode(np.ones(4).tobytes()).decode()


@pytest.mark.parametrize(
    "row",
    [
        "[1,2,NaN,4]",
        "[1,2,1e999,4]",
        '[1,2,"1.5",4]',
        "[1,2,true,4]",
        "[1,2,null,4]",
        "[1,2,[3],4]",
        "[1,2,3]",
        f'"{FLOAT64}"',
        '{"indices":[1,1],"values":[1,2]}',
        '{"indices":[4],"values":[1]}',
        "[3e38,-3e38,3e38,-3e38]",
    ],
)
def test_a_bad_row_is_refused_by_its_number(service, row):
    path = route(service.create(family="gaussian", input_dim=4, output_dim=4, seed=1))
    response = service.http.post(path, content=f'{{"vectors":[{GOOD},{row}]}}')
    assert response.status_code in (400, 422)
    assert "row 1" in response.json()["detail"]
    assert response.json()["row"] == 1


@pytest.mark.parametrize(
    ("body", "headers", "status", "code"),
    [
        (b'{"vectors":[[1,2,3,4],[1,', {}, 400, "malformed-body"),
        (bytes(17), {"content-type": RAW}, 400, "malformed-body"),
        (npy(rows(3, 4))[:-8], {"content-type": NPY}, 400, "malformed-body"),
        (np.float32([1, 2, np.inf, 4]).tobytes(), {"content-type": RAW}, 422, "invalid-batch"),
        (npy(rows(3, 5)), {"content-type": NPY}, 422, "invalid-batch"),
        (b"<rows/>", {"content-type": "application/xml"}, 415, "unsupported-format"),
        (b"\x0b\x01\x80", {"content-encoding": "br"}, 415, "unsupported-format"),
        (GOOD, {"accept": "text/html"}, 406, "not-acceptable"),
    ],
    ids=["cut JSON", "cut raw", "cut npy", "infinity", "wrong width", "XML", "Brotli", "Accept"],
)
def test_a_body_that_cannot_be_used_gets_its_own_problem(service, body, headers, status, code):
    path = route(service.create(input_dim=4, output_dim=2, seed=1))
    problem(service.http.post(path, content=body, headers=headers), status, code)


@pytest.mark.parametrize(
    ("verb", "query", "cause"),
    [
        ("project", "certfy=true", "unknown option 'certfy'"),
        ("project", "eps=0.1", "certify=true"),
        ("project", "encoding=hex", "base64"),
        ("project", "certify=true&eps=nan", "eps"),
        ("project", "input_dim=5", "takes 4"),
        ("project", "certify=true&certify=false", "more than once"),
        ("certify", "eps=0.1&eps=0.9", "more than once"),
        ("certify", "epsilon=0.1", "unknown option 'epsilon'"),
        ("certify", "eps=1.5", "'1.5'"),
    ],
)
def test_no_option_is_passed_over(service, verb, query, cause):
    path = route(service.create(input_dim=4, output_dim=2, seed=1), verb)
    assert (
        cause in problem(service.http.post(f"{path}?{query}", content=GOOD), 422, "invalid-option")["detail"]
    )


def test_reading_options_settle_an_ambiguous_table(service):
    path = route(service.create(input_dim=2, output_dim=2, seed=1))
    params = {"header": "true", "id_columns": "0"}
    table = service.http.post(
        path, content="7,8,9\n5,1,2\n", headers={"content-type": "text/csv"}, params=params
    )
    assert table.json() == service.http.post(path, json=[[1, 2]]).json()


def test_a_skipped_row_is_named_in_a_warning(service):
    path = route(service.create(input_dim=2, output_dim=1, seed=3), "project")
    response = service.http.post(path, content="1.5,2\n,\n3.5,4\n", headers={"content-type": "text/csv"})
    assert "on line 2" in response.headers["isosketch-warning"]
    assert response.json()["warnings"] == [response.headers["isosketch-warning"]]
    assert "warnings" not in service.http.post(path, json=[[1, 2]]).json()
