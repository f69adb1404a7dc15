"""Work in flight, on a replica with one thread a lane and a certificate that takes many seconds."""

from contextlib import ExitStack

import pytest

from tests.api.helpers import begun, post_rows, problem, read_response, route, rows
from tests.support.redis import eventually
from tests.support.service import running_service

LONG_BATCH = rows(60_000, 4).tobytes()


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("admission"), threads=1) as service:
        yield service


def begin_long_jobs(service, stack, count):
    path = route(service.create(input_dim=4, output_dim=2, seed=1), "certify?all_pairs_limit=60000")
    connections = []
    for running in range(1, count + 1):
        connections.append(stack.enter_context(begun(service, path, len(LONG_BATCH), LONG_BATCH)))
        eventually(lambda running=running: service.metric("jobs_in_flight", lane="long") == running)
    return path, connections


def test_a_full_lane_refuses_at_once_while_smaller_requests_pass_and_leavers_stop_costing(narrow):
    wide = narrow.create(input_dim=768, output_dim=256)
    with ExitStack() as stack:
        path, connections = begin_long_jobs(narrow, stack, 8)
        ninth = narrow.http.post(
            path, content=LONG_BATCH, headers={"content-type": "application/octet-stream"}
        )
        problem(ninth, 503, "overloaded")

        assert post_rows(narrow.http, route(wide), rows(2000, 768)).status_code == 200
        assert post_rows(narrow.http, route(wide, "certify"), rows(100, 768)).status_code == 200
        assert narrow.http.get("/readyz").status_code == 200
        assert narrow.metric("jobs_in_flight", lane="long") == 8

        # The last is still queued behind the first, and gives up its place without waiting for its turn.
        connections[-1].close()
        eventually(lambda: narrow.metric("jobs_in_flight", lane="long") == 7)
        assert narrow.metric("requests_total", status="499") == 1

    # A job that ran to its end would be counted as a 200.
    eventually(lambda: narrow.metric("requests_total", status="499") == 8)
    assert narrow.metric("jobs_in_flight") == narrow.metric("bytes_in_flight") == 0


def test_a_queued_matrix_is_dropped_with_the_last_client_that_waits_for_it(narrow):
    path, body = route(narrow.create(input_dim=4096, output_dim=2048)), rows(1, 4096).tobytes()
    with ExitStack() as stack:
        begin_long_jobs(narrow, stack, 1)
        cached, left = narrow.metric("cache_bytes"), narrow.metric("requests_total", status="499")
        first, second = (stack.enter_context(begun(narrow, path, len(body), body)) for _ in range(2))
        eventually(lambda: narrow.metric("jobs_in_flight", lane="long") == 2)
        first.close()
        eventually(lambda: narrow.metric("requests_total", status="499") == left + 1)
        assert narrow.metric("jobs_in_flight", lane="long") == 2
        second.close()
        eventually(lambda: narrow.metric("jobs_in_flight", lane="long") == 1)
        assert narrow.metric("cache_bytes") == cached
    with begun(narrow, path, len(body), body) as later:
        assert read_response(later)[0] == 200


@pytest.mark.parametrize("verb", ["project", "reconstruct"])
def test_an_empty_body_is_served_when_its_matrix_has_to_be_built(narrow, verb):
    with begun(narrow, route(narrow.create(input_dim=8, output_dim=4), verb), 0) as connection:
        assert read_response(connection) == (200, b"")


def test_an_abandoned_projection_stops_between_blocks(narrow):
    path = route(narrow.create(family="gaussian", input_dim=2**19, output_dim=4096))
    before = narrow.metric("rows_projected_total")
    body = rows(1, 2**19).tobytes()
    with begun(narrow, path, len(body), body):
        eventually(lambda: narrow.metric("jobs_in_flight", lane="long") == 1)
    eventually(lambda: narrow.metric("jobs_in_flight") == 0, 120)
    assert narrow.metric("rows_projected_total") == before
