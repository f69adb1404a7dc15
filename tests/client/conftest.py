import asyncio
import inspect

import httpx
import pytest

from isosketch import AsyncClient, Client
from isosketch.client import session


class Tap(httpx.BaseTransport, httpx.AsyncBaseTransport):
    """The real network, watched. ``meddle(request, send)`` may stand in the way as a proxy would."""

    def __init__(self):
        self.network = httpx.HTTPTransport()
        self.requests = []
        self.meddle = lambda request, send: send()

    def handle_request(self, request):
        def send():
            response = self.network.handle_request(request)
            return httpx.Response(response.status_code, headers=response.headers, content=response.read())

        self.requests.append(request)
        return self.meddle(request, send)

    async def handle_async_request(self, request):
        return self.handle_request(request)

    def sent(self, route):
        return [request for request in self.requests if request.url.path.endswith(route)]


class Awaited:
    """An ``AsyncClient`` behind blocking calls, so that one test covers both clients."""

    def __init__(self, client, runner):
        self._client, self._runner = client, runner

    def __getattr__(self, name):
        method = getattr(self._client, name)
        assert inspect.iscoroutinefunction(method)
        return lambda *args, **kwargs: self._runner.run(method(*args, **kwargs))


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    monkeypatch.delenv("ISOSKETCH_API_KEY", raising=False)
    monkeypatch.setattr(session, "FIRST_BACKOFF", 0.001)


@pytest.fixture
def tap():
    tap = Tap()
    yield tap
    tap.network.close()


@pytest.fixture(params=["blocking", "awaited"])
def connect(request, tap):
    """Makes a client of each kind that goes through ``tap``."""
    with asyncio.Runner() as runner:
        if request.param == "blocking":
            yield lambda url, *args, **settings: Client(url, *args, transport=tap, **settings)
        else:
            yield lambda url, *args, **settings: Awaited(
                AsyncClient(url, *args, transport=tap, **settings), runner
            )


@pytest.fixture
def client(connect, service):
    return connect(service.url)


@pytest.fixture
def name(request):
    """A name that no other test uses."""
    return f"name-{id(request.node):x}"
