"""A replica with small limits, so that each can be reached cheaply."""

import socket
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress

import pytest

from tests.api.helpers import RAW, begun, connect, post_rows, problem, read_response, route, rows
from tests.support.redis import eventually
from tests.support.service import running_service

MIB = 2**20
LIMITS = {
    "max_body_bytes": 8 * MIB,
    "max_rows": 5000,
    "max_answer_bytes": 24 * MIB,
    "max_work_seconds": 30,
    "max_bytes_in_flight": 64 * MIB,
    "cache_bytes": 8 * MIB,
}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    timeouts = {"transfer_timeout_seconds": 4, "min_transfer_rate": "1MiB", "keep_alive_seconds": 2}
    with running_service(tmp_path_factory.mktemp("limits"), **LIMITS, **timeouts) as service:
        service.http.headers["connection"] = "close"
        yield service
        eventually(lambda: service.metric("bytes_in_flight") == 0)


@pytest.fixture
def path(small):
    return route(small.create(input_dim=4, output_dim=2, seed=1))


def test_info_publishes_the_limits(small):
    assert LIMITS.items() <= small.http.get("/v1/info").json()["limits"].items()


def test_a_declared_body_past_the_limit_is_refused_before_it_is_sent(small, path):
    with begun(small, path, 8 * MIB + 1, headers=["Expect: 100-continue"]) as connection:
        assert connection.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 413"
        assert read_response(connection)[1]["limit"] == 8 * MIB


def test_a_chunked_body_is_refused_as_it_passes_the_limit(small, path):
    chunk = b"%x\r\n%b\r\n" % (MIB, bytes(MIB))
    with begun(small, path, None, chunk * 9) as connection:
        assert read_response(connection)[0] == 413


def test_a_client_that_sends_everything_before_it_reads_still_sees_the_error(small, path):
    request = urllib.request.Request(small.url + path, bytes(32 * MIB), {"content-type": RAW})
    with pytest.raises(urllib.error.HTTPError, match="413") as error:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    error.value.close()


def test_the_row_limit_is_exact(small, path):
    assert post_rows(small.http, path, rows(5000, 4)).status_code == 200
    assert problem(post_rows(small.http, path, rows(5001, 4)), 413, "limit-exceeded")["limit"] == 5000


@pytest.mark.parametrize("verb", ["project", "certify"])
def test_empty_sparse_rows_cannot_ask_for_a_huge_output(small, verb):
    projection = small.create(family="sparse", input_dim=10**9, output_dim=2**18)
    response = small.http.post(route(projection, verb), json=[{"indices": [], "values": []}] * 5000)
    problem(response, 413, "limit-exceeded")


def test_a_small_request_cannot_ask_for_unbounded_work(small):
    projection = small.create(family="gaussian", input_dim=10**9, output_dim=2**18)
    row = {"indices": list(range(100_000)), "values": [1] * 100_000}
    error = problem(
        small.http.post(route(projection), json=[row], headers={"accept": RAW}), 413, "limit-exceeded"
    )
    assert error["limit"] == 30


def test_a_matrix_that_could_not_be_cached_is_refused_at_creation(small):
    response = small.http.post("/v1/projections", json={"input_dim": 4096, "output_dim": 2048})
    assert problem(response, 413, "limit-exceeded")["limit"] == 8 * MIB


def test_the_cache_stays_within_its_bound_and_an_evicted_matrix_comes_back_the_same(small):
    projections = [small.create(family="gaussian", input_dim=1024, output_dim=256) for _ in range(20)]
    first = [post_rows(small.http, route(each), rows(1, 1024)).content for each in projections]
    assert 0 < small.metric("cache_bytes") <= 8 * MIB
    built = small.metric("matrices_built_total")
    assert post_rows(small.http, route(projections[0]), rows(1, 1024)).content == first[0]
    assert small.metric("matrices_built_total") == built + 1


def test_with_uploads_at_their_share_of_memory_large_ones_are_refused_at_once_and_small_ones_served(
    small, path
):
    with ExitStack() as uploads:
        for _ in range(4):
            uploads.enter_context(begun(small, path, 8 * MIB, bytes(8 * MIB - 1)))
        eventually(lambda: small.metric("bytes_in_flight") == 32 * MIB)
        with begun(small, path, 2 * MIB) as connection:
            assert read_response(connection)[1]["type"].endswith(":overloaded")
        assert post_rows(small.http, path, rows(10, 4)).status_code == 200
    eventually(lambda: small.metric("bytes_in_flight") == 0)


def test_slow_uploads_hold_no_memory_that_they_are_far_from_filling(small):
    wide, body = route(small.create(input_dim=512, output_dim=512)), bytes(8 * MIB)
    with ExitStack() as uploads:
        slow = [uploads.enter_context(begun(small, wide, len(body), body[:64])) for _ in range(4)]
        eventually(lambda: small.metric("bytes_in_flight") == 4 * (64 + MIB))
        assert post_rows(small.http, wide, rows(1000, 512)).status_code == 200
        slow[0].sendall(body[64:])
        assert read_response(slow[0]) == (200, body)


@pytest.mark.parametrize(
    "verb", ["project", "certify", "reconstruct", "private?privacy_epsilon=1&privacy_delta=1e-6&clip_norm=1"]
)
def test_an_unfinished_or_bad_upload_builds_and_holds_no_matrix(small, verb):
    path = route(small.create(family="gaussian", input_dim=64, output_dim=8), verb)
    built = small.metric("matrices_built_total")
    with begun(small, path, 256, bytes(255)):
        eventually(lambda: small.metric("bytes_in_flight") == 256)
        problem(post_rows(small.http, path, rows(1, 63)), 422, "invalid-batch")
        assert small.metric("matrices_built_total") == built


def test_an_admitted_upload_has_room_to_finish_however_many_follow_it(small):
    path, body = route(small.create(input_dim=512, output_dim=512)), bytes(4 * MIB)
    with ExitStack() as uploads:
        first = uploads.enter_context(begun(small, path, len(body), body[:-1]))
        eventually(lambda: small.metric("bytes_in_flight") == len(body))
        refused = small.metric("problems_total", code="overloaded")
        for _ in range(15):
            uploads.enter_context(begun(small, path, len(body)))
        eventually(lambda: small.metric("problems_total", code="overloaded") > refused)
        first.sendall(body[-1:])
        assert read_response(first) == (200, body)


def test_uploads_that_stall_or_trickle_time_out(small, path):
    with begun(small, path, 1600, bytes(16)) as stalled, begun(small, path, 1600) as trickling:

        def both_timed_out():
            with suppress(ConnectionError):
                trickling.send(b"\0")
            return small.metric("problems_total", code="upload-timeout") == 2

        eventually(both_timed_out)
        assert read_response(stalled)[0] == 408


def test_a_response_that_is_never_read_gives_its_memory_back(small):
    projection = small.create(family="sparse", input_dim=4, output_dim=1024)
    before = small.metric("requests_total", status="499")
    with begun(small, route(projection), 64_000, bytes(64_000)):
        eventually(lambda: small.metric("requests_total", status="499") == before + 1)
        assert small.metric("bytes_in_flight") == 0


def test_headers_that_never_end_lose_their_connection(small):
    with connect(small) as connection, suppress(ConnectionResetError):
        connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: loc")
        assert connection.recv(1) == b""


def test_headers_are_bounded_in_size(small):
    with connect(small) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\nX-Padding: " + b"a" * 70_000)
        assert read_response(connection)[0] == 431
