"""What holds for every request: problems, origins, request ids, logs and metrics."""

import re

import pytest

from tests.api.helpers import begun, connect, post_rows, problem, read_response, route, rows
from tests.support.redis import eventually


@pytest.mark.parametrize(
    "path", ["/nothing", "/v1/projections/", "/v1/projections/a/b/c", "/docs/..%2Fmain.py"]
)
def test_an_unknown_path_is_a_problem(service, path):
    problem(service.http.get(path), 404, "not-found")


def test_a_wrong_method_is_a_problem_that_lists_the_right_ones(service):
    response = service.http.patch("/v1/projections")
    problem(response, 405, "method-not-allowed")
    assert response.headers["allow"] == "GET, POST"


def test_head_is_get_without_the_body(service):
    head, get = service.http.head("/v1/info"), service.http.get("/v1/info")
    assert (head.status_code, head.content) == (200, b"")
    assert head.headers["content-length"] == get.headers["content-length"]


def test_a_route_without_options_refuses_any(service):
    response = service.http.post("/v1/projections?seed=1", json={"input_dim": 4, "output_dim": 2})
    assert "unknown option 'seed'" in problem(response, 422, "invalid-option")["detail"]


def test_a_tiny_limit_is_written_with_an_exponent(service):
    response = service.http.post("/v1/plan", json={"n_points": 2, "eps": 0.5, "delta": 0})
    assert "equal to 1e-100; found 0" in problem(response, 422, "invalid-option")["detail"]


def test_bytes_that_are_not_http_get_a_problem(service):
    with connect(service) as connection:
        connection.sendall(b"\x16\x03\x01 hello\r\n\r\n")
        assert read_response(connection)[1]["type"].endswith(":malformed-body")


def test_an_offer_to_upgrade_to_http2_does_not_lose_the_body(service):
    """Java's HttpClient makes this offer by default."""
    path, batch = route(service.create(input_dim=4, output_dim=2, seed=1)), rows(3, 4)
    offer = ["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAEAAEAA"]
    expected = (200, post_rows(service.http, path, batch).content)
    with begun(service, path, 48, batch.tobytes(), offer) as connection:
        assert read_response(connection) == expected
    with begun(service, path, None, b"", offer) as connection:
        connection.sendall(b"30\r\n" + batch.tobytes() + b"\r\n0\r\n\r\n")
        assert read_response(connection) == expected


@pytest.mark.parametrize(
    "headers",
    [
        {"host": "example.com"},
        {"host": "localhost.example.com"},
        {"host": "127.0.0.1.example.com:80"},
        {"host": "[::1"},
        {"origin": "https://example.com"},
        {"origin": "http://127.0.0.1:1"},
        {"origin": "null"},
    ],
    ids=str,
)
def test_without_keys_a_foreign_host_or_origin_is_refused(service, headers):
    problem(service.http.get("/v1/projections", headers=headers), 403, "forbidden")
    problem(service.http.post("/v1/projections/any/project", headers=headers), 403, "forbidden")


@pytest.mark.parametrize("host", ["localhost:9000", "LOCALHOST", "127.0.0.1:1", "[::1]:8000"])
def test_without_keys_the_services_own_pages_are_served(service, host):
    assert service.http.get("/v1/info", headers={"host": host, "origin": f"http://{host}"}).status_code == 200


def test_a_key_that_is_sent_is_checked_even_where_there_are_none(service):
    problem(service.http.get("/v1/projections", headers={"authorization": "Bearer x"}), 401, "unauthorized")


@pytest.mark.parametrize(("offered", "kept"), [("trace-1.a_b", True), ('a"b', False), ("x" * 65, False)])
def test_a_callers_request_id_is_kept_only_if_it_is_plain(service, offered, kept):
    response = service.http.get("/v1/info", headers={"x-request-id": offered})
    assert (response.headers["x-request-id"] == offered) == kept


def test_each_request_is_one_json_line_without_its_vectors_or_query(service):
    projection = service.create(input_dim=2, output_dim=2, seed=1)
    service.http.post(route(projection), json=[[8675309.5, 1]])
    response = service.http.post(route(projection) + "?id_columns=8675309", json=[["8675309.5", 1]])
    request_id = response.headers["x-request-id"]
    (record,) = eventually(
        lambda: [line for line in service.log_records() if line.get("request_id") == request_id]
    )
    expected = {"route": "/v1/projections/{ref}/project", "status": 422, "projection_id": projection["id"]}
    assert expected.items() <= record.items()
    assert "8675309" not in service.log()


def test_metrics_count_by_route_and_never_by_a_callers_text(service):
    labels = {"route": "/v1/names/{name}", "status": "404", "method": "GET"}
    before = service.metric("requests_total", **labels)
    for path in ("/v1/names/zebra1", "/v1/names/zebra2", "/zebra3"):
        service.http.get(path)
    service.http.request("PROPFIND", "/v1/info")
    assert service.metric("requests_total", **labels) == before + 2
    assert not re.search("zebra|PROPFIND", service.http.get("/metrics").text)
