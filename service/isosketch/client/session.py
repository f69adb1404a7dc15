"""One request to the service: its path, its credentials, its retries, and the error in its response."""

import json
import math
import os
import random
import ssl
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import reduce
from operator import getitem
from typing import Any, TypeVar
from urllib.parse import quote as percent_encode

import httpx
import numpy as np
from pydantic import BaseModel, RootModel, ValidationError

from isosketch import errors
from isosketch.client.steps import Pause, Steps
from isosketch.errors import InvalidOption, IsosketchError, quote
from isosketch.models.resources import Info, Limits, Projection, Ref
from isosketch.wire import JSON

Model = TypeVar("Model", bound=BaseModel)
JsonObject = RootModel[dict[str, Any]]

DEFAULT_URL = "http://127.0.0.1:8000"
FIRST_BACKOFF = 0.25
MAX_BACKOFF = 15.0
# If Retry-After asks for more seconds than this, the error is raised at once.
MAX_RETRY_AFTER = 120.0
_WRITE_NBYTES = 2**19

# Jitter has its own generator, so that it neither follows nor disturbs the program's seed.
_jitter = random.SystemRandom()

_TYPE_PREFIX = "urn:isosketch:problem:"
_ERRORS_BY_TYPE = {
    _TYPE_PREFIX + kind.code: kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and issubclass(kind, IsosketchError)
}
# For a proxy's responses, and for problem types that a later release adds.
_ERRORS_BY_STATUS: dict[int, type[IsosketchError]] = {
    400: errors.InvalidInput,
    401: errors.Unauthorized,
    403: errors.Forbidden,
    404: errors.NotFound,
    408: errors.UploadTimeout,
    409: errors.Conflict,
    413: errors.LimitExceeded,
    422: errors.InvalidInput,
    429: errors.RateLimited,
    502: errors.Unavailable,
    503: errors.Unavailable,
    504: errors.Unavailable,
}


def http_settings(url: str | None, timeout: float) -> dict[str, Any]:
    """The arguments for a client's httpx connection pool."""
    if url is None:
        url = os.environ.get("ISOSKETCH_URL") or DEFAULT_URL
    return {
        "base_url": _parse_url(url),
        "timeout": httpx.Timeout(timeout, connect=min(timeout, 10)),
        # Sketches do not compress.
        "headers": {"accept-encoding": "identity"},
    }


class Session:
    """Builds requests and decides on retries. A driver in ``steps.py`` sends them."""

    def __init__(self, http: httpx.Client | httpx.AsyncClient, api_key: str | None, retries: int) -> None:
        key = (os.environ.get("ISOSKETCH_API_KEY", "") if api_key is None else api_key).strip()
        if not (key.isascii() and key.isprintable()):
            raise InvalidOption("the API key contains a line break or a character outside ASCII")
        if retries < 0:
            raise InvalidOption(f"retries is {retries}; expected 0 or more")
        self.url, self.retries = _without_secrets(http.base_url), retries
        self._http = http
        self._credentials = {"authorization": f"Bearer {key}"} if key else {}
        self._info: Info | None = None

    def send(
        self,
        method: str,
        path: str,
        query: Mapping[str, Any] | None = None,
        *,
        body: tuple[str, bytes] | None = None,
        accept: str = JSON,
        public: bool = False,
        repeatable: bool = True,
    ) -> Steps[httpx.Response]:
        """Send a request until it succeeds, or raise its error.

        ``body`` is a content type and the content. A ``public`` request carries no API key. A request that
        is not ``repeatable`` is retried only if it is certain that the service did not run it.
        """
        headers = {"accept": accept} | ({} if public else self._credentials)
        content = None
        if body is not None:
            headers["content-type"], content = body
        params = without_none(query or {})
        request = self._http.build_request(method, path, params=params, headers=headers, content=content)
        if content is not None:
            request.stream = _SlicedBody(content)
        attempts = 0
        while True:
            attempts += 1
            try:
                response: httpx.Response = yield request
            except httpx.RequestError as cause:
                error = self._connection_error(cause)
                never_ran = isinstance(cause, httpx.ConnectError | httpx.ConnectTimeout | httpx.PoolTimeout)
            else:
                # httpx leaves a response and its stream in a reference cycle. That would keep both bodies in
                # memory until a garbage collection, which a loop of large requests rarely triggers.
                response.stream = httpx.ByteStream(b"")
                if response.is_success:
                    return response
                error = _response_error(response)
                never_ran = isinstance(error, errors.RateLimited | errors.Overloaded)
            error.context["attempts"] = attempts
            asked = error.context.get("retry_after")
            retry_after = asked if isinstance(asked, int | float) else 0
            retryable = isinstance(error, errors.TemporaryFailure) and (repeatable or never_ran)
            if not retryable or attempts > self.retries or retry_after > MAX_RETRY_AFTER:
                raise error
            # The jitter is added to Retry-After, so that clients refused together do not return together.
            backoff = min(MAX_BACKOFF, FIRST_BACKOFF * 2 ** min(attempts - 1, 16))
            yield Pause(retry_after + backoff * _jitter.uniform(0.5, 1))

    def call(self, model: type[Model], method: str, path: str, document: Any = None) -> Steps[Model]:
        """Send a JSON ``document``, if there is one, and read the response as a ``model``."""
        body = None if document is None else (JSON, _encode_json(document))
        return read(model, (yield from self.send(method, path, body=body)))

    def info(self) -> Steps[Info]:
        self._info = read(Info, (yield from self.send("GET", "/v1/info", public=True)))
        return self._info

    def limits(self) -> Steps[Limits]:
        """The service's limits, which are fetched only once."""
        return (self._info or (yield from self.info())).limits

    def projection(self, ref: Ref) -> Steps[Projection]:
        return self.call(Projection, "GET", projection_path(ref))

    def _connection_error(self, cause: httpx.RequestError) -> IsosketchError:
        # An untrusted TLS certificate is the one connection error that a retry cannot cure.
        untrusted: BaseException | None = cause
        while untrusted is not None and not isinstance(untrusted, ssl.SSLCertVerificationError):
            untrusted = untrusted.__cause__ or untrusted.__context__
        kind = errors.Unavailable if untrusted is None else IsosketchError
        error = kind(f"no response from the service at {self.url}: {str(cause) or type(cause).__name__}")
        error.__cause__ = cause
        return error


class _SlicedBody(httpx.ByteStream):
    """A body in slices. httpcore copies the unsent rest after each write, which is slow for a large body."""

    def __init__(self, body: bytes) -> None:
        self._body = body

    def __iter__(self) -> Iterator[bytes]:
        for start in range(0, len(self._body), _WRITE_NBYTES):
            yield self._body[start : start + _WRITE_NBYTES]

    async def __aiter__(self) -> AsyncIterator[bytes]:
        for data in self:
            yield data


def without_none(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def segment(text: str) -> str:
    """Encode a caller's id or name as exactly one segment of a path."""
    if not isinstance(text, str) or not text.strip(".") or "/" in text or not text.isprintable():
        raise InvalidOption(f"expected an id or a name; found {quote(text)}")
    return percent_encode(text, safe="@:")


def known_id(ref: Ref) -> str | None:
    """The projection id in ``ref``. It is None for a name, which only the service can resolve."""
    if isinstance(ref, Projection):
        return ref.id
    return ref if segment(ref).startswith("prj_") else None


def projection_path(ref: Ref) -> str:
    return f"/v1/projections/{segment(ref.id if isinstance(ref, Projection) else ref)}"


def read(model: type[Model], response: httpx.Response) -> Model:
    """Parse a JSON response. Fields that a later release adds are kept or ignored, and never an error."""
    try:
        return model.model_validate_json(response.content)
    except ValidationError as error:
        problems = error.errors()
    others = [problem for problem in problems if problem["type"] != "extra_forbidden"]
    if others or model.model_config.get("extra") != "forbid":
        raise unexpected(response, (others or problems)[0]["msg"])
    # pydantic's own `extra="ignore"` argument needs 2.12, and the light client allows older releases.
    document = response.json()
    for *path, name in (problem["loc"] for problem in problems):
        del reduce(getitem, path, document)[name]
    return model.model_validate(document)


def unexpected(response: httpx.Response, reason: str) -> IsosketchError:
    url = _without_secrets(response.url)
    return IsosketchError(f"the response from {url} is not what isosketch sends: {reason}")


def _parse_url(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL):
        parsed = httpx.URL(url.strip())
        if parsed.scheme in ("http", "https") and parsed.host and not parsed.query:
            return parsed
    without_password = url.rpartition("@")[2]
    raise InvalidOption(
        f"the service's address is {quote(without_password)}; expected one like {DEFAULT_URL}"
    )


def _without_secrets(url: httpx.URL) -> str:
    return str(url.copy_with(userinfo=b"", query=None)).rstrip("/")


def _encode_json(document: Mapping[str, Any]) -> bytes:
    def plain(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, BaseModel):
            return value.model_dump(mode="json")
        raise TypeError(f"a {type(value).__name__} is not a JSON value")

    try:
        return json.dumps(without_none(document), default=plain, allow_nan=False).encode()
    except (TypeError, ValueError) as error:
        raise InvalidOption(f"the request cannot be written as JSON: {error}") from None


def _response_error(response: httpx.Response) -> IsosketchError:
    """The error that a response reports. Its context holds ``status`` and the problem document's members."""
    try:
        problem = response.json()
    except (ValueError, RecursionError):
        problem = None
    kind = _ERRORS_BY_STATUS.get(response.status_code, IsosketchError)
    if isinstance(problem, dict) and str(problem.get("type")).startswith(_TYPE_PREFIX):
        kind = _ERRORS_BY_TYPE.get(problem.pop("type"), kind)
        problem.pop("title", None)
        error = kind(str(problem.pop("detail", response.reason_phrase)), **problem)
    else:
        target = f", to {quote(response.headers['location'], 200)}" if response.has_redirect_location else ""
        error = kind(
            f"{_without_secrets(response.url)} returned {response.status_code} {response.reason_phrase}"
            f"{target}. That response is from a proxy or another server, not from isosketch"
        )
    error.context["status"] = response.status_code
    if (seconds := _retry_after(response.headers.get("retry-after", ""))) is not None:
        error.context["retry_after"] = seconds
    return error


def _retry_after(header: str) -> float | None:
    """The seconds that a Retry-After header asks for, as a number or as a date."""
    try:
        seconds = float(header)
    except ValueError:
        try:
            seconds = (parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds()
        except (ValueError, TypeError):
            return None
    return max(0.0, seconds) if math.isfinite(seconds) else None
