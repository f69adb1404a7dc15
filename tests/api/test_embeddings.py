"""The embeddings route, through OpenAI's own SDK and the libraries that are built on it."""

import base64
import gzip
import json
import runpy
import select
from pathlib import Path

import numpy as np
import pytest

from tests.api.helpers import connect, new_key, route
from tests.support import needs
from tests.support.redis import eventually, free_port
from tests.support.service import running_service
from tests.support.upstream import WIDTH, embed, response_to, running_upstream

openai = needs.module("openai")

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL, UPSTREAM_KEY = "text-embedding-3-small", "sk-the-operators-secret"
TEXTS = ["a zebra grazes", "the café opens at dawn 🌅", "random projection"]
TOKENS = [list(text.encode()) for text in TEXTS]
SPEC = {"input_dim": WIDTH, "output_dim": 32, "seed": 7, "metric": "cosine"}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    settings = {"embeddings_api_key": UPSTREAM_KEY + "\n", "embeddings_timeout_seconds": 3, "max_rows": 100}
    with (
        running_upstream() as upstream,
        running_service(tmp_path_factory.mktemp("embed"), embeddings_url=upstream.url, **settings) as site,
    ):
        yield site, upstream


@pytest.fixture
def site(stack):
    yield stack[0]
    eventually(lambda: stack[0].metric("bytes_in_flight") == 0)


@pytest.fixture
def upstream(stack):
    stack[1].reset()
    return stack[1]


def sdk(service, ref=None, api_key="sk-the-callers-secret", **options):
    base_url = f"{service.url}/v1/projections/{ref or service.create(**SPEC)['id']}"
    return openai.OpenAI(base_url=base_url, api_key=api_key, **{"max_retries": 0} | options).embeddings


def projected(service, texts, **changes):
    path = route(service.create(**SPEC | changes))
    return service.http.post(path, json=[embed(text).tolist() for text in texts]).json()["vectors"]


def values(response):
    rows = [entry.embedding for entry in response.data]
    return np.float32([np.frombuffer(base64.b64decode(r), "<f4") if isinstance(r, str) else r for r in rows])


def failure(embeddings, status, **request):
    """Check that the SDK raises an error that has this status and OpenAI's shape, and return it."""
    with pytest.raises(openai.APIStatusError) as raised:
        embeddings.create(**{"model": MODEL, "input": TEXTS} | request)
    error = raised.value
    assert error.status_code == status, error
    assert error.response.json()["error"].keys() == {"message", "type", "param", "code"}
    assert error.request_id
    assert UPSTREAM_KEY not in error.response.text
    return error


@pytest.mark.parametrize(
    "options", [{}, {"encoding_format": "float"}, {"encoding_format": "base64"}], ids=str
)
@pytest.mark.parametrize(
    ("inputs", "count"),
    [(TEXTS[0], 1), (TEXTS, 3), (TOKENS[0], 1), (TOKENS, 3)],
    ids=["text", "texts", "tokens", "token lists"],
)
def test_the_sdk_gets_the_values_of_the_project_route(site, upstream, inputs, count, options):
    response = sdk(site).create(model=MODEL, input=inputs, **options)
    assert np.array_equal(values(response), np.float32(projected(site, TEXTS[:count])))
    assert isinstance(response.data[0].embedding, str) == (options.get("encoding_format") == "base64")
    assert [entry.index for entry in response.data] == list(range(count))
    (call,) = upstream.calls
    assert call.document == {"model": MODEL, "input": inputs, "encoding_format": "base64"} | options
    assert (response.model, response.usage.to_dict()) == (f"{MODEL}-v2", response_to(call.document)["usage"])


@pytest.mark.parametrize("options", [{}, {"encoding_format": "float"}], ids=str)
@pytest.mark.parametrize("output_type", ["float16", "int8"])
def test_smaller_output_types_arrive_as_the_same_numbers(site, upstream, output_type, options):
    ref = site.create(**SPEC, output_type=output_type)["id"]
    response = sdk(site, ref).create(model=MODEL, input=TEXTS, **options)
    assert np.array_equal(values(response), np.float32(projected(site, TEXTS, output_type=output_type)))


@pytest.mark.parametrize("output_type", ["bits", "trellis"])
def test_packed_output_types_are_refused_before_the_upstream_is_called(site, upstream, output_type):
    error = failure(sdk(site, site.create(**SPEC, output_type=output_type)["id"]), 400)
    assert output_type in error.body["message"]
    assert upstream.calls == []


def test_dimensions_must_be_the_output_dim_and_is_not_passed_on(site, upstream):
    for dimensions in (32, None):
        assert values(sdk(site).create(model=MODEL, input=TEXTS, dimensions=dimensions)).shape == (3, 32)
    for dimensions in (16, WIDTH):
        error = failure(sdk(site), 400, dimensions=dimensions)
        assert (error.param, "must be 32" in error.body["message"]) == ("dimensions", True)
    assert ["dimensions" in call.document for call in upstream.calls] == [False, False]


def test_entries_are_put_in_order_because_the_sdk_does_not_sort_them(site, upstream):
    def respond(call):
        """Also send what gateways send: other fields, no usage, gzip, and floats in place of base64."""
        data = response_to(call.document | {"encoding_format": "float"})["data"]
        document = {"provider": {"a": [1]}, "data": [data[2], data[0], data[1]], "usage": None}
        call.reply(gzip.compress(json.dumps(document).encode()), headers={"content-encoding": "gzip"})

    upstream.respond = respond
    response = sdk(site).create(model=MODEL, input=TEXTS)
    assert np.array_equal(values(response), np.float32(projected(site, TEXTS)))
    assert ([entry.index for entry in response.data], response.model) == ([0, 1, 2], MODEL)


def test_a_gzipped_request_with_no_encoding_format_gets_numbers(site, upstream):
    body = gzip.compress(json.dumps({"model": MODEL, "input": TEXTS}).encode())
    path = route(site.create(**SPEC), "embeddings")
    response = site.http.post(path, content=body, headers={"content-encoding": "gzip"})
    assert [entry["embedding"] for entry in response.json()["data"]] == projected(site, TEXTS)


def test_the_upstream_gets_the_operators_key_and_no_header_of_the_caller(site, upstream):
    sdk(site, organization="org-caller").create(model=MODEL, input=TEXTS, user="u1")
    (call,) = upstream.calls
    assert (call.path, call.headers["authorization"]) == ("/v1/embeddings", f"Bearer {UPSTREAM_KEY}")
    assert call.document["user"] == "u1"
    assert "caller" not in str(call.headers)


@pytest.mark.parametrize(
    ("request_fields", "status", "param"),
    [
        ({"input": []}, 400, "input"),
        ({"input": ["a", 1]}, 400, "input"),
        ({"input": [[1], []]}, 400, "input"),
        ({"input": [True]}, 400, "input"),
        ({"model": ""}, 400, "model"),
        ({"encoding_format": "int8"}, 400, "encoding_format"),
        ({"extra_body": {"api_base": "elsewhere"}}, 400, "api_base"),
        ({"input": ["a"] * 101}, 413, None),
        ({"input": "a" * 2**23}, 413, None),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_request_never_reaches_the_upstream(site, upstream, request_fields, status, param):
    assert failure(sdk(site), status, **request_fields).param == param
    assert upstream.calls == []


def test_errors_from_outside_the_route_have_openais_shape_too(site):
    assert failure(sdk(site, "no-such-name"), 404).code == "not-found"
    assert site.http.get("/v1/projections/any/embeddings").json()["error"]["code"] == "method-not-allowed"


def test_the_route_is_off_by_default_and_says_so(service):
    assert "ISOSKETCH_EMBEDDINGS_URL" in failure(sdk(service, "any"), 404).body["message"]


def with_data(change):
    def respond(call):
        document = response_to(call.document | {"encoding_format": "float"})
        call.reply(document | {"data": change(document["data"])})

    return respond


def endless(call):
    call.start()
    for _ in range(1000):
        call.wfile.write(b" " * 2**16)


UNUSABLE = {
    "vectors of 768 values, but the projection's input_dim is 1536": lambda call: call.reply(
        response_to(call.document, 768)
    ),
    "2 vectors for 3 inputs": with_data(lambda data: data[:2]),
    "0 vectors for 3 inputs": with_data(lambda data: []),
    "has the index 0": with_data(lambda data: [data[0]] * 3),
    "row 2, column 0": with_data(lambda data: [*data[:2], {"embedding": [float("nan")] * WIDTH}]),
    "cannot be projected: row 2": with_data(lambda data: [*data[:2], {"embedding": [0] * WIDTH}]),
    "expected a JSON object": lambda call: call.reply(b"<html>Sign in</html>"),
    "cut off": lambda call: call.reply(b'{"data": [{"embedding": [1, '),
    '"data" is missing': lambda call: call.reply({"status": "loading"}),
    "too many for 3 vectors": endless,
    "unpacked body": lambda call: call.reply(gzip.compress(b" " * 2**22), 200, {"content-encoding": "gzip"}),
    "redirect (307)": lambda call: call.reply(b"", 307, {"location": "/moved"}),
    "ISOSKETCH_EMBEDDINGS_API_KEY": lambda call: call.reply({"error": {"message": UPSTREAM_KEY}}, 401),
}


@pytest.mark.parametrize("cause", UNUSABLE)
def test_an_unusable_response_is_a_502_that_the_sdk_does_not_retry(site, upstream, cause):
    upstream.respond = UNUSABLE[cause]
    assert cause in failure(sdk(site, max_retries=2), 502).body["message"]
    assert len(upstream.calls) == 1


def test_the_upstreams_rate_limit_keeps_its_code_and_its_retry_after(site, upstream):
    error = {"message": f"Slow down, {UPSTREAM_KEY}", "type": "tokens", "code": "rate_limit_exceeded"}
    upstream.respond = lambda call: call.reply({"error": error}, 429, {"retry-after": "17"})
    raised = failure(sdk(site), 429)
    assert (type(raised), raised.type, raised.code) == (
        openai.RateLimitError,
        "tokens",
        "rate_limit_exceeded",
    )
    assert raised.response.headers["retry-after"] == "17"
    assert "Slow down, [key]" in raised.body["message"]


def test_the_sdk_retries_after_the_upstreams_rate_limit(site, upstream):
    usual = upstream.respond
    upstream.respond = lambda call: (
        usual(call) if len(upstream.calls) > 1 else call.reply(b"", 429, {"retry-after-ms": "1"})
    )
    assert values(sdk(site, max_retries=1).create(model=MODEL, input=TEXTS)).shape == (3, 32)
    assert len(upstream.calls) == 2


@pytest.mark.parametrize(
    ("theirs", "body", "ours"),
    [
        (400, {"error": {"message": "zebra is too long", "param": "input", "code": None}}, 400),
        (404, {"object": "error", "message": "zebra is no model", "code": 404}, 404),
        (422, {"detail": "zebra is invalid"}, 400),
        (500, {"error": "zebra broke it"}, 502),
    ],
)
def test_the_upstreams_message_goes_to_the_caller_and_no_text_to_the_log(site, upstream, theirs, body, ours):
    upstream.respond = lambda call: call.reply(body, theirs)
    error = failure(sdk(site), ours)
    assert f"responded with {theirs}: zebra" in error.body["message"]
    eventually(lambda: error.request_id in site.log())
    assert [word for word in ("zebra", "secret", "traceback") if word in site.log()] == []


def closed_within(call, seconds):
    return bool(select.select([call.connection], [], [], seconds)[0])


def test_an_upstream_that_drips_bytes_is_cut_off_at_the_deadline(site, upstream):
    def drip(call):
        call.start()
        for _ in range(300):
            if closed_within(call, 0.1):
                return
            call.wfile.write(b" ")

    upstream.respond = drip
    assert "in 3 s" in failure(sdk(site), 504).body["message"]


def test_an_upstream_that_hangs_up_is_a_502(site, upstream):
    upstream.respond = lambda call: call.start(200, {"content-length": 100})
    assert "closed the connection" in failure(sdk(site), 502).body["message"]


def test_the_upstream_call_ends_when_the_caller_disconnects(site, upstream):
    closed = []
    upstream.respond = lambda call: closed.append(closed_within(call, 30))
    path, body = route(site.create(**SPEC), "embeddings"), '{"model": "m", "input": "a"}'
    with connect(site) as connection:
        head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
        connection.sendall((head + body).encode())
        eventually(lambda: upstream.calls)
    assert eventually(lambda: closed) == [True]
    eventually(lambda: site.metric("requests_total", status="499") == 1)


def test_keys_teams_and_rate_limits_apply_before_an_upstream_that_is_down(tmp_path):
    with running_service(tmp_path, embeddings_url=f"http://127.0.0.1:{free_port()}/v1") as service:
        ref = service.create(**SPEC)["id"]

        def with_key(team, rate_limit=None):
            header = new_key(team, "use", rate_limit, data_dir=tmp_path)[1]
            return sdk(service, ref, header["authorization"].split()[1])

        assert "cannot be reached" in failure(with_key("default"), 502).body["message"]
        assert isinstance(failure(sdk(service, ref), 401), openai.AuthenticationError)
        limited = with_key("other", "1/day")
        assert failure(limited, 404).code == "not-found"
        assert int(failure(limited, 429).response.headers["retry-after"]) > 0


@pytest.fixture
def run_example(site, upstream, monkeypatch, tmp_path):
    monkeypatch.setenv("ISOSKETCH_URL", site.url)
    monkeypatch.setenv("OPENAI_API_KEY", "sk-the-callers-secret")
    monkeypatch.delenv("ISOSKETCH_API_KEY", raising=False)
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(EXAMPLES / name))


def test_langchain_stores_sketches_in_qdrant_and_finds_a_text(site, upstream, run_example, monkeypatch):
    needs.module("langchain_qdrant")
    tiktoken = needs.module("tiktoken")
    # LangChain sends tokens. This vocabulary of single bytes replaces the one that it would download.
    ranks = {bytes([byte]): byte for byte in range(256)}
    encoding = tiktoken.Encoding("bytes", pat_str=r"(?s).", mergeable_ranks=ranks, special_tokens={})
    monkeypatch.setattr(tiktoken, "encoding_for_model", lambda _: encoding)

    example = run_example("langchain_qdrant_store.py")
    assert example["best"].page_content == example["TEXTS"][1]
    assert upstream.calls[-1].document["input"] == [list(example["QUESTION"].encode())]
    points, _ = example["store"].client.scroll("notes", with_vectors=True)
    expected = projected(site, [point.payload["page_content"] for point in points], output_dim=256)
    assert len(points) == len(example["TEXTS"])
    # Qdrant scales each vector to unit length again.
    assert np.allclose([point.vector for point in points], expected, rtol=0, atol=1e-6)


def test_lancedb_stores_sketches_and_finds_a_text(site, run_example):
    needs.module("lancedb")
    example = run_example("lancedb_table.py")
    assert example["best"]["text"] == example["TEXTS"][1]
    stored = example["table"].to_arrow()["vector"].to_pylist()
    assert np.array_equal(np.float32(stored), np.float32(projected(site, example["TEXTS"], output_dim=256)))
