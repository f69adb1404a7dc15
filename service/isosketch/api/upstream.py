"""Calls the embedding service behind the embeddings route, and reads the vectors that it returns.

Texts pass through here, so nothing in this module may be logged.
"""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import httpx
import orjson

from isosketch import __version__, wire
from isosketch.api import compression
from isosketch.api.limits import costs
from isosketch.api.limits.budget import RequestBudget
from isosketch.api.limits.shares import Shares
from isosketch.api.settings import Settings
from isosketch.batch import Batch
from isosketch.errors import InvalidInput, IsosketchError, MalformedBody, Overloaded
from isosketch.formats import bodies
from isosketch.formats.options import ReadOptions
from isosketch.formats.reading import ReadState
from isosketch.formats.text.json_scan import Cursor

_MAX_CALLS = 256
# When all calls are taken, these are left for the teams that have less than an equal share.
_SPARE_CALLS = 64
_CONNECTION_BYTES = 2**17
_CONNECT_SECONDS = 10
# The most that a response may hold. A float64 on its own indented line takes about 35 bytes.
_BYTES_PER_VALUE, _BYTES_PER_ENTRY, _SPARE_BYTES = 48, 256, 2**20
# The longest error, model or usage that is passed on.
_MAX_FIELD_BYTES = 2**16
_MAX_MESSAGE_LENGTH = 1000
_RETRY_HEADERS = ("retry-after", "retry-after-ms", "x-should-retry")
# These statuses tell the caller what to change or when to retry. Any other one becomes 502.
_KEPT_STATUSES = {400, 404, 413, 422, 429, 503}


class UpstreamError(IsosketchError):
    """The embedding service gave no usable vectors.

    Attributes:
        status: The status for our own response.
        headers: The headers for our own response.
        fields: The ``type``, ``param`` and ``code`` of the embedding service's error, where it gave them.
    """

    code = "upstream-error"

    def __init__(
        self, what: str, status: int = 502, headers: Mapping[str, str] = {}, fields: Mapping[str, str] = {}
    ) -> None:
        super().__init__(f"the embedding service {what}")
        self.status, self.headers, self.fields = status, headers, fields


def unusable(what: str) -> UpstreamError:
    """An error that would come again. The header stops the SDK's retries, which would each be charged."""
    return UpstreamError(what, headers={"x-should-retry": "false"})


class Embedded(NamedTuple):
    """The vectors in the order of the inputs, and the response's ``model`` and ``usage`` if it has them."""

    vectors: Batch
    fields: dict[str, Any]


class Upstream:
    """A worker's connections to ``EMBEDDINGS_URL``. They carry no header from any caller."""

    def __init__(self, base_url: str, settings: Settings) -> None:
        base = httpx.URL(base_url)
        self._url = base.copy_with(path=base.path.rstrip("/") + "/embeddings")
        self._key = settings.embeddings_api_key.get_secret_value() if settings.embeddings_api_key else ""
        self._seconds = settings.embeddings_timeout_seconds
        self._calls = Shares()
        headers = {
            "accept": wire.JSON,
            "accept-encoding": "gzip",
            "content-type": wire.JSON,
            "user-agent": f"isosketch/{__version__}",
        }
        self._http = httpx.AsyncClient(
            headers=headers | ({"authorization": f"Bearer {self._key}"} if self._key else {}),
            timeout=httpx.Timeout(None, connect=_CONNECT_SECONDS),
            limits=httpx.Limits(max_connections=_MAX_CALLS + _SPARE_CALLS, max_keepalive_connections=32),
            follow_redirects=False,
        )

    async def close(self) -> None:
        await self._http.aclose()

    async def embed(self, request: bytes, count: int, width: int, budget: RequestBudget) -> Embedded:
        """Send the body of a request with ``count`` inputs, and expect a vector of ``width`` for each.

        Raises:
            UpstreamError: The service is down or slow, rejects the request, or returns other vectors.
            Overloaded: This worker has no memory or no connection for the call.
        """
        limit = count * (_BYTES_PER_VALUE * width + _BYTES_PER_ENTRY) + _SPARE_BYTES
        response, body = await budget.wait_while_connected(lambda: self._post(request, limit, budget))
        if len(body) > limit:
            raise unusable(f"sent over {limit:,} bytes, too many for {count:,} vectors of {width} values")
        with self._reading():
            if compression.is_gzip(response.headers.get("content-encoding")):
                body = await compression.gunzip(body, limit, budget)
        if not response.is_success:
            raise self._rejection(response, body)

        def read() -> Embedded:
            with self._reading():
                return _read(body, count, width)

        budget.reserve(4 * count * width)
        nbytes = 2 * len(body) + bodies.parse_nbytes(len(body), wire.JSON)
        return await budget.run(read, costs.read_work(len(body), wire.JSON), nbytes)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """The readers blame the caller for bad bytes. Here the embedding service sent them."""
        try:
            yield
        except InvalidInput as error:
            raise unusable(f"sent a response that cannot be read: {self._without_key(str(error))}") from None

    def _admit(self, team: str) -> None:
        calls = self._calls
        calls.ask(team)
        spare = _SPARE_CALLS if calls.held[team] < calls.share_of(_MAX_CALLS) else 0
        if calls.total >= _MAX_CALLS + spare:
            raise Overloaded(
                f"this replica is waiting for the embedding service on {calls.total} connections, "
                f"{calls.held[team]} of them for your team; send the request again shortly",
                retry_after=1,
            )

    async def _post(
        self, request: bytes, limit: int, budget: RequestBudget
    ) -> tuple[httpx.Response, bytearray]:
        """Return the response and its body. Reading stops once the body is over ``limit`` bytes."""
        self._admit(budget.team)
        budget.reserve(_CONNECTION_BYTES)
        body = bytearray()
        self._calls.add(budget.team, 1)
        try:
            # One deadline covers the whole call. httpx's timeouts start again with each byte.
            async with (
                asyncio.timeout(self._seconds),
                self._http.stream("POST", self._url, content=request) as response,
            ):
                async for chunk in response.aiter_raw():
                    budget.reserve(len(chunk))
                    body += chunk
                    if len(body) > limit:
                        break
        except TimeoutError:
            raise UpstreamError(f"did not finish its response in {self._seconds:g} s", 504) from None
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError):
            raise UpstreamError("cannot be reached at ISOSKETCH_EMBEDDINGS_URL") from None
        except httpx.HTTPError:
            raise UpstreamError("closed the connection, or did not respond with valid HTTP") from None
        finally:
            self._calls.add(budget.team, -1)
        return response, body

    def _rejection(self, response: httpx.Response, body: bytearray) -> UpstreamError:
        status = response.status_code
        if response.is_redirect:
            what = f"responded with a redirect ({status}); set ISOSKETCH_EMBEDDINGS_URL to its final address"
            return unusable(what)
        if status in (401, 403):
            # The service's own message may quote a part of the operator's key.
            what = f"refused access ({status}); check ISOSKETCH_EMBEDDINGS_API_KEY and what that key may use"
            return unusable(what)
        fields = {name: self._without_key(text) for name, text in _error_fields(body).items()}
        message = fields.pop("message", "")[:_MAX_MESSAGE_LENGTH]
        what = f"responded with {status}" + (f": {message}" if message else "")
        hints = {name: response.headers.get(name, "") for name in _RETRY_HEADERS}
        headers = {
            name: text for name, text in hints.items() if text and text.isascii() and text.isprintable()
        }
        return UpstreamError(what, status if status in _KEPT_STATUSES else 502, headers, fields)

    def _without_key(self, text: str) -> str:
        return text.replace(self._key, "[key]") if self._key else text


def _json(text: bytes | bytearray) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        return None


def _error_fields(body: bytearray) -> dict[str, str]:
    """Read an error in OpenAI's shape. Other servers put the fields at the top, or send only a text."""
    error = _json(body[:_MAX_FIELD_BYTES])
    if isinstance(error, dict):
        error = error.get("error") or error.get("detail") or error
    if not isinstance(error, dict):
        error = {"message": error}
    return {
        name: error[name] for name in ("message", "type", "param", "code") if type(error.get(name)) is str
    }


def _read(body: bytearray, count: int, width: int) -> Embedded:
    """Read ``data`` with the reader of the project route, so that both routes get the same float32 values."""
    cursor = Cursor(iter([body]), ReadState(None, max_row_nbytes=len(body)))
    if cursor.peek() != "{":
        raise cursor.unexpected("a JSON object")
    data, fields = b"", {}
    for _ in cursor.entries("}"):
        name = bytes(cursor.value())
        if not cursor.accept(":"):
            raise cursor.unexpected("':'")
        value = cursor.value()
        if name == b'"data"':
            data = b"".join([b'{"data":', value, b"}"])
        elif name in (b'"model"', b'"usage"') and len(value) <= _MAX_FIELD_BYTES:
            fields[orjson.loads(name)] = _json(value)
    if not data:
        raise MalformedBody('the field "data" is missing')
    vectors = bodies.read_batch(data, wire.JSON, None, ReadOptions(vector_column="embedding"))
    if vectors.shape[0] != count:
        raise unusable(f"returned {vectors.shape[0]:,} vectors for {count:,} inputs")
    if vectors.shape[1] != width:
        raise unusable(
            f"returned vectors of {vectors.shape[1]} values, but the projection's input_dim is {width}; "
            "check the model"
        )
    return Embedded(vectors, {name: value for name, value in fields.items() if value is not None})
