"""Gzipped bodies: they mean what their unpacked bytes mean, and the limits count those bytes."""

import asyncio
import gzip
import json
import tracemalloc

import pytest

from isosketch.api.compression import gunzip
from isosketch.api.limits.admission import Admission
from isosketch.api.limits.budget import RequestBudget
from isosketch.api.limits.cache import ProjectorCache
from isosketch.api.settings import MIB, Settings
from isosketch.errors import LimitExceeded, Overloaded
from isosketch.registry import DEFAULT_TEAM
from tests.api.helpers import NPY, RAW, npy, problem, route, rows
from tests.support.redis import eventually

BATCH = rows(600, 64)
CSV = "".join(",".join(map(repr, row)) + "\n" for row in BATCH.tolist()).encode()
BODIES = {"application/json": json.dumps(BATCH.tolist()).encode(), NPY: npy(BATCH), RAW: BATCH.tobytes()}
PACKED = gzip.compress(BODIES["application/json"])
GZIP = {"content-encoding": "gzip"}


@pytest.fixture
def path(service):
    return route(service.create(input_dim=64, output_dim=8, seed=1))


@pytest.mark.parametrize("media_type", [*BODIES, "text/csv"])
def test_a_gzipped_batch_gives_the_same_sketches(service, path, media_type):
    body, headers = BODIES.get(media_type, CSV), {"content-type": media_type, "accept": RAW}
    expected = service.http.post(path, content=body, headers=headers).raise_for_status().content
    members = [gzip.compress(body[:1001]), gzip.compress(b""), gzip.compress(body[1001:])]
    for content in gzip.compress(body), b"".join(members), iter(members):
        assert service.http.post(path, content=content, headers=headers | GZIP).content == expected
    eventually(lambda: service.metric("bytes_in_flight") == 0)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (PACKED[:-1], "cut off"),
        (PACKED[:5], "cut off"),
        (PACKED[:-8] + bytes(4) + PACKED[-4:], "damaged"),
        (PACKED + b"more", "not gzip data"),
        (b"[[1, 2]]", "not gzip data"),
        (gzip.compress(b"") * 10_001, "members"),
    ],
    ids=["end cut", "header cut", "checksum", "trailing bytes", "plain", "empty members"],
)
def test_bad_gzip_data_is_refused_with_its_cause(service, path, body, cause):
    response = service.http.post(path, content=body, headers=GZIP)
    assert cause in problem(response, 400, "malformed-body")["detail"]


def test_every_route_treats_a_gzipped_body_as_it_treats_the_plain_one(service):
    ref = service.create(input_dim=64, output_dim=8, seed=1)["id"]
    queries = {
        "calibrate": "recall=0.5",
        "fits": "method=pca&output_dim=2",
        "width": "eps=0.5",
        "private": "privacy_epsilon=1&privacy_delta=1e-6&clip_norm=1",
    }
    unread = set()
    for path, operations in service.http.get("/openapi.json").json()["paths"].items():
        url = path.replace("{ref}", ref).replace("{name}", "gzipped")
        url += "?" + queries.get(path.rpartition("/")[2], "")
        for method in (method for method, operation in operations.items() if "requestBody" in operation):
            # A spot check's answer is binary, and starts with a line of JSON.
            typed = {"content-type": "application/octet-stream"} if path.endswith("/answer") else {}
            body = b'{"zebra": 1}\n'
            plain = service.http.request(method, url, content=body, headers=typed)
            packed = service.http.request(method, url, content=gzip.compress(body), headers=GZIP | typed)
            assert packed.json().get("detail") == plain.json().get("detail"), path
            if "zebra" not in packed.text:
                unread.add(path)
    # This route is off here. Its own tests send it gzip.
    assert unread == {"/v1/projections/{ref}/embeddings"}


def test_the_limit_counts_the_unpacked_bytes_exactly(service):
    def post(nbytes):
        body = b'{"n_points": 100, "eps": 0.5}'.ljust(nbytes)
        return service.http.post("/v1/plan", content=gzip.compress(body), headers=GZIP)

    assert post(2**16).status_code == 200
    assert problem(post(2**16 + 1), 413, "limit-exceeded")["limit"] == 2**16


def unpack(packed, limit, held_by_others=0):
    """Return the result or the error, the bytes that stay reserved, and the peak of real memory."""

    async def run():
        admission = Admission(Settings(max_bytes_in_flight=64 * MIB))
        admission.reserve(DEFAULT_TEAM, held_by_others)
        budget = RequestBudget(admission, ProjectorCache(MIB, admission))
        (result,) = await asyncio.gather(gunzip(packed, limit, budget), return_exceptions=True)
        admission.close()
        return [result, admission.nbytes - held_by_others]

    tracemalloc.start()
    try:
        return *asyncio.run(run()), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_unpacked_bytes_are_reserved_before_they_are_allocated():
    member = gzip.compress(bytes(4 * MIB))
    body, reserved, _ = unpack(member, 4 * MIB)
    assert len(body) == reserved == 4 * MIB

    error, _, peak = unpack(member * 100, 4 * MIB)
    assert (type(error), peak < 6 * MIB) == (LimitExceeded, True)

    error, reserved, peak = unpack(member * 100, 256 * MIB, held_by_others=28 * MIB)
    assert (type(error), reserved <= 4 * MIB, peak < 6 * MIB) == (Overloaded, True, True)
