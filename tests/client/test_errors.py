"""Retries, and the errors that are left after them."""

import asyncio
import ssl
import time
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import httpx
import pytest

from isosketch import AsyncClient, Client, Projector, errors
from isosketch.api import problems
from isosketch.client import session
from tests.support import needs
from tests.support.command import run_command
from tests.support.service import running_service

SPEC = {"input_dim": 3, "output_dim": 2, "seed": 1}
KINDS = [kind for kind in vars(errors).values() if isinstance(kind, type) and issubclass(kind, Exception)]


def problem(error):
    response = problems.response(error, "request-1")
    return httpx.Response(response.status_code, headers=response.headers.items(), content=response.body)


def failing(times, outcome, after_sending=False):
    """Meddles with the first few requests that carry a body, then lets the rest through."""
    left = [outcome] * times

    def meddle(request, send):
        if request.method == "GET" or not left:
            return send()
        if after_sending:
            send()
        if isinstance(left.pop(), Exception):
            raise outcome
        return httpx.Response(outcome.status_code, headers=outcome.headers, content=outcome.content)

    return meddle


@pytest.fixture
def pauses(monkeypatch):
    taken = []

    async def note(seconds):
        taken.append(seconds)

    monkeypatch.setattr(session, "FIRST_BACKOFF", 1)
    monkeypatch.setattr(time, "sleep", taken.append)
    monkeypatch.setattr(asyncio, "sleep", note)
    return taken


@pytest.mark.parametrize("kind", KINDS)
def test_the_services_error_is_raised_again_with_its_context(service, tap, kind):
    tap.meddle = lambda request, send: problem(kind("the cause", row=3))
    with pytest.raises(errors.IsosketchError) as caught:
        Client(service.url, transport=tap, retries=0).get("x")
    assert (type(caught.value), str(caught.value)) == (kind, "row 3: the cause")
    assert caught.value.context.items() >= {"row": 3, "request_id": "request-1"}.items()


@pytest.mark.parametrize(
    "outcome",
    [
        httpx.ConnectError("refused"),
        httpx.ReadTimeout(""),
        httpx.RemoteProtocolError("cut off"),
        httpx.Response(502, html="<h1>Bad gateway</h1>"),
    ],
    ids=repr,
)
def test_temporary_errors_are_retried_after_doubling_pauses(client, tap, pauses, outcome):
    projection = client.create(SPEC)
    tap.meddle = failing(4, outcome)
    assert client.project(projection, [1, 2, 3]).tobytes() == Projector(SPEC).project([1, 2, 3]).tobytes()
    assert all(full / 2 <= pause <= full for pause, full in zip(pauses, [1, 2, 4, 8], strict=True))

    tap.meddle = failing(6, outcome)
    with pytest.raises(errors.Unavailable) as caught:
        client.project(projection, [1, 2, 3])
    assert caught.value.context["attempts"] == 6


@pytest.mark.parametrize(
    ("header", "least", "most"),
    [("30", 30, 31), (timedelta(seconds=100), 40, 101), ("soon", 0.5, 1), ("-5", 0.5, 1), ("nan", 0.5, 1)],
)
def test_retry_after_is_waited_out(client, tap, pauses, header, least, most):
    if isinstance(header, timedelta):
        header = format_datetime(datetime.now(UTC) + header, usegmt=True)
    tap.meddle = failing(1, httpx.Response(429, headers={"retry-after": header}))
    client.create(SPEC)
    [pause] = pauses
    assert least <= pause <= most


def test_a_wait_of_an_hour_is_left_to_the_caller(client, tap, pauses):
    tap.meddle = failing(1, problem(errors.RateLimited("used up", retry_after=3600)))
    with pytest.raises(errors.RateLimited) as caught:
        client.create(SPEC)
    assert (caught.value.context["retry_after"], pauses) == (3600, [])


def test_what_would_fail_again_is_not_retried(client, tap):
    with pytest.raises(errors.InvalidSpec, match="colour"):
        client.create(SPEC, colour="red")
    untrusted = httpx.ConnectError("certificate verify failed")
    untrusted.__cause__ = ssl.SSLCertVerificationError()
    tap.meddle = failing(1, untrusted)
    with pytest.raises(errors.IsosketchError, match="verify failed"):
        client.create(SPEC)
    assert len(tap.requests) == 2


def test_a_creation_whose_response_was_lost_makes_one_projection(client, tap):
    before = {projection.id for projection in client.projections()}
    tap.meddle = failing(2, httpx.ReadError("reset"), after_sending=True)
    made = client.create(input_dim=3, output_dim=2)
    assert {projection.id for projection in client.projections()} - before == {made.id}


def test_a_move_whose_response_was_lost_is_no_conflict_but_anothers_is(client, tap, name):
    first, second = client.create(SPEC), client.create(SPEC, seed=2)
    tap.meddle = failing(1, httpx.ReadError("reset"), after_sending=True)
    assert client.set_name(name, first, expected_version=0).version == 1
    tap.meddle = failing(1, httpx.ReadError("reset"))
    with pytest.raises(errors.Conflict):
        client.set_name(name, second, expected_version=0)


def test_a_private_release_that_may_have_happened_is_not_repeated(client, tap):
    needs.module("opendp")
    projection, terms = client.create(SPEC), {"privacy_epsilon": 1, "privacy_delta": 1e-6, "clip_norm": 1}
    for unknown in httpx.ReadTimeout(""), httpx.Response(504):
        tap.meddle = failing(1, unknown)
        with pytest.raises(errors.Unavailable):
            client.project_private(projection, [1, 0, 0], **terms)
    assert len(tap.sent("/private")) == 2
    tap.meddle = failing(1, httpx.ConnectError("refused"))
    assert client.project_private(projection, [1, 0, 0], **terms).vectors.shape == (2,)


@pytest.mark.parametrize(
    "response",
    [
        httpx.Response(200, html="<h1>Sign in</h1>"),
        httpx.Response(200, json=[1]),
        httpx.Response(302, headers={"location": "/login"}),
        httpx.Response(404, json={"detail": "Not Found"}),
    ],
    ids=repr,
)
def test_another_servers_response_is_called_that(client, tap, response):
    projection = client.create(SPEC)
    tap.meddle = failing(2, response)
    for call in lambda: client.create(SPEC), lambda: client.project(projection, [1, 2, 3]):
        with pytest.raises(errors.IsosketchError, match=r"not (from|what) isosketch"):
            call()


def test_a_response_with_too_few_rows_or_of_another_projection_is_refused(client, tap, service):
    projection, other = client.create(SPEC), client.create(SPEC, seed=2)
    for ref, rows, cause in (
        (projection.id, 1, "1 rows; expected 2"),
        (other.id, 2, f"projection '{other.id}"),
    ):
        body, headers = {"vectors": [[1, 2, 3]] * rows}, {"accept": "application/x-npy"}
        wrong = service.http.post(f"/v1/projections/{ref}/project", json=body, headers=headers)
        tap.meddle = failing(1, httpx.Response(200, headers=wrong.headers, content=wrong.content))
        with pytest.raises(errors.IsosketchError, match=cause):
            client.project(projection, [[1, 2, 3]] * 2)


def test_fields_that_a_later_release_adds_do_no_harm(client, tap):
    tap.meddle = lambda request, send: httpx.Response(200, json=send().json() | {"later": 1})
    assert client.create(SPEC).to_dict()["later"] == 1
    assert client.plan(n_points=10, eps=0.5).plans[0].family == "gaussian"


def test_a_later_field_is_dropped_at_any_depth_and_a_wrong_one_is_still_an_error(client, tap):
    plan = client.plan(n_points=10, eps=0.5)
    later = plan.to_dict() | {"plans": [item.to_dict() | {"later": [1]} for item in plan.plans]}
    tap.meddle = lambda request, send: httpx.Response(200, json=later)
    assert client.plan(n_points=10, eps=0.5) == plan
    later["delta"] = "small"
    with pytest.raises(errors.IsosketchError, match=r"not what isosketch sends: .* valid number"):
        client.plan(n_points=10, eps=0.5)


def test_a_path_prefix_is_kept_and_secrets_stay_out_of_messages():
    seen = []

    def refuse(request):
        seen.append(request)
        raise httpx.ConnectError("refused")

    mock = httpx.MockTransport(refuse)
    with pytest.raises(errors.Unavailable) as caught:
        Client("http://me:hunter2@127.0.0.1/sketch/", retries=0, transport=mock).get("a")
    assert seen[0].url.path == "/sketch/v1/projections/a"
    assert "http://127.0.0.1/sketch" in str(caught.value)
    with pytest.raises(errors.Unavailable):
        Client("http://127.0.0.1", "key", retries=0, transport=mock).public_keys()
    assert "authorization" not in seen[1].headers
    for arguments in ["me:hunter2@localhost:8000"], ["http://127.0.0.1", "hunter2\nx"], [""]:
        with pytest.raises(errors.InvalidOption) as caught:
            Client(*arguments, transport=mock)
        assert "hunter2" not in str(caught.value)


def test_a_cancelled_task_stops_retrying():
    async def cancelled():
        busy = httpx.MockTransport(lambda request: httpx.Response(503, headers={"retry-after": "100"}))
        async with AsyncClient("http://127.0.0.1", transport=busy) as client, asyncio.timeout(0.05):
            await client.info()

    with pytest.raises(TimeoutError):
        asyncio.run(cancelled())


def test_a_real_rate_limit_only_slows_a_job(tmp_path):
    flags = "--role", "manage", "--rate-limit", "2/second", "--data-dir", tmp_path
    key, rows = run_command("keys", "create", *flags).out, [[row, 1, 2] for row in range(6)]
    with running_service(tmp_path, max_rows=1) as service, Client(service.url, key) as client:
        assert client.project(client.create(SPEC), rows).tobytes() == Projector(SPEC).project(rows).tobytes()
