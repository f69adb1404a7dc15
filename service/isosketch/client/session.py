"""One request to the service: its address, its credentials, its retries and its answer."""

import json
import math
import os
import random
import ssl
from collections.abc import AsyncIterator, Iterator, Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import quote

import httpx
import numpy as np
from pydantic import BaseModel, ValidationError

from isosketch import errors
from isosketch.client.steps import Pause, Steps
from isosketch.errors import (
    InvalidOption,
    IsosketchError,
    Overloaded,
    RateLimited,
    TemporaryFailure,
    Unavailable,
)
from isosketch.models.resources import Info, Projection, Ref

Model = TypeVar("Model", bound=BaseModel)

DEFAULT_URL = "http://127.0.0.1:8000"
FIRST_BACKOFF = 0.25
MAX_BACKOFF = 15.0
# A longer Retry-After is the caller's to act on.
MAX_PAUSE = 120.0
_PIECE_NBYTES = 2**19

# Not the module's generator: jitter must neither follow nor disturb a program's own seed.
_jitter = random.SystemRandom()

_TYPE_PREFIX = "urn:isosketch:problem:"
_BY_TYPE = {
    _TYPE_PREFIX + kind.code: kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and issubclass(kind, IsosketchError)
}
# For answers from a proxy, and for types that a later release adds.
_BY_STATUS: dict[int, type[IsosketchError]] = {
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


class _InPieces(httpx.ByteStream):
    """httpcore copies the rest of a piece after each partial write, so one large piece is quadratic."""

    def __init__(self, body: bytes) -> None:
        self._body = body

    def __iter__(self) -> Iterator[bytes]:
        return (
            self._body[start : start + _PIECE_NBYTES] for start in range(0, len(self._body), _PIECE_NBYTES)
        )

    async def __aiter__(self) -> AsyncIterator[bytes]:
        for piece in self:
            yield piece


class Session:
    """The state that both clients have."""

    _http: httpx.Client | httpx.AsyncClient

    def __init__(self, url: str | None, api_key: str | None, timeout: float, retries: int) -> None:
        address = _address(os.environ.get("ISOSKETCH_URL") or DEFAULT_URL if url is None else url)
        key = (os.environ.get("ISOSKETCH_API_KEY", "") if api_key is None else api_key).strip()
        if not (key.isascii() and key.isprintable()):
            raise InvalidOption("the API key holds a line break or a character outside ASCII")
        if retries < 0:
            raise InvalidOption(f"retries is {retries}; expected 0 or more")
        self.url = shown(address)
        self.retries = retries
        self._credentials = {"authorization": f"Bearer {key}"} if key else {}
        self._http_options: dict[str, Any] = {
            "base_url": address,
            "timeout": httpx.Timeout(timeout, connect=min(timeout, 10)),
            # Sketches do not compress.
            "headers": {"accept-encoding": "identity"},
        }
        self._known_info: Info | None = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.url!r})"

    def _send(
        self,
        method: str,
        path: str,
        query: Mapping[str, Any] | None = None,
        *,
        document: Mapping[str, Any] | None = None,
        body: tuple[str, bytes] | None = None,
        accept: str = "application/json",
        public: bool = False,
        repeatable: bool = True,
    ) -> Steps[httpx.Response]:
        """A successful answer. Unless ``repeatable``, a request is retried only if it surely did not run."""
        headers = {"accept": accept} | ({} if public else self._credentials)
        if document is not None:
            body = "application/json", _json(document)
        if body is not None:
            headers["content-type"] = body[0]
        request = self._http.build_request(
            method, path, params=given(query or {}), headers=headers, content=body[1] if body else None
        )
        if body is not None:
            request.stream = _InPieces(body[1])
        attempts = 0
        while True:
            attempts += 1
            try:
                answer: httpx.Response = yield request
            except httpx.RequestError as failure:
                error = self._unreachable(failure)
                refused = isinstance(failure, httpx.ConnectError | httpx.ConnectTimeout | httpx.PoolTimeout)
            else:
                # httpx ties an answer and its spent stream in a cycle, which would keep both bodies until a
                # garbage collection: a loop of large requests causes few of those.
                answer.stream = httpx.ByteStream(b"")
                if answer.is_success:
                    return answer
                error = error_from(answer)
                refused = isinstance(error, RateLimited | Overloaded)
            error.context["attempts"] = attempts
            asked = error.context.get("retry_after")
            pause = asked if isinstance(asked, int | float) else 0
            worth_it = isinstance(error, TemporaryFailure) and (repeatable or refused) and pause <= MAX_PAUSE
            if attempts > self.retries or not worth_it:
                raise error
            # The jitter comes on top of Retry-After, so that clients refused together do not return together.
            backoff = min(MAX_BACKOFF, FIRST_BACKOFF * 2 ** min(attempts - 1, 16))
            yield Pause(pause + backoff * _jitter.uniform(0.5, 1))

    def _unreachable(self, failure: httpx.RequestError) -> IsosketchError:
        cause: BaseException | None = failure
        while cause is not None and not isinstance(cause, ssl.SSLCertVerificationError):
            cause = cause.__cause__ or cause.__context__
        kind = Unavailable if cause is None else IsosketchError
        error = kind(f"no answer from the service at {self.url}: {str(failure) or type(failure).__name__}")
        error.__cause__ = failure
        return error

    def _info(self) -> Steps[Info]:
        self._known_info = info = read(Info, (yield from self._send("GET", "/v1/info", public=True)))
        return info

    def _projection(self, ref: Ref) -> Steps[Projection]:
        return read(Projection, (yield from self._send("GET", projection_path(ref))))


def read(model: type[Model], answer: httpx.Response) -> Model:
    """An answer as a record. A strict record passes over the fields that a later release adds."""
    strict = model.model_config.get("extra") == "forbid"
    try:
        return model.model_validate_json(answer.content, extra="ignore" if strict else None)
    except ValidationError as error:
        raise unexpected(answer, error.errors()[0]["msg"]) from None


def unexpected(answer: httpx.Response, why: str) -> IsosketchError:
    return IsosketchError(f"the answer from {shown(answer.url)} is not what isosketch sends: {why}")


def given(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that are not None."""
    return {name: value for name, value in fields.items() if value is not None}


def segment(text: str) -> str:
    """A caller's text as exactly one segment of a path."""
    if not isinstance(text, str) or not text.strip(".") or "/" in text or not text.isprintable():
        raise InvalidOption(f"expected an id or a name; found {text!r:.80}")
    return quote(text, safe="@:")


def known_id(ref: Ref) -> str | None:
    """The id that ``ref`` is or has; None for a name, which only the service can resolve."""
    if isinstance(ref, Projection):
        return ref.id
    return ref if segment(ref).startswith("prj_") else None


def projection_path(ref: Ref) -> str:
    return f"/v1/projections/{segment(ref.id if isinstance(ref, Projection) else ref)}"


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url.strip())
        if address.scheme in ("http", "https") and address.host and not address.query:
            return address
    except httpx.InvalidURL:
        pass
    found = url.rpartition("@")[2]
    raise InvalidOption(f"the service's address is {found!r:.80}; expected one like {DEFAULT_URL}")


def _json(document: Mapping[str, Any]) -> bytes:
    def plain(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, BaseModel):
            return value.model_dump(mode="json")
        raise TypeError(f"a {type(value).__name__} is not a JSON value")

    try:
        return json.dumps(given(document), default=plain, allow_nan=False).encode()
    except (TypeError, ValueError) as error:
        raise InvalidOption(f"the request cannot be written as JSON: {error}") from None


def error_from(answer: httpx.Response) -> IsosketchError:
    """The error of an answer that is no success. Its context has ``status``, and the problem's members."""
    try:
        problem = answer.json()
    except (ValueError, RecursionError):
        problem = None
    kind = _BY_STATUS.get(answer.status_code, IsosketchError)
    if isinstance(problem, dict) and str(problem.get("type")).startswith(_TYPE_PREFIX):
        kind = _BY_TYPE.get(problem.pop("type"), kind)
        problem.pop("title", None)
        error = kind(str(problem.pop("detail", answer.reason_phrase)), **problem)
    else:
        moved = f", to {answer.headers['location']!r:.200}" if answer.has_redirect_location else ""
        error = kind(
            f"{shown(answer.url)} answered {answer.status_code} {answer.reason_phrase}{moved}; "
            "that answer is from a proxy or another server, not from isosketch"
        )
    error.context["status"] = answer.status_code
    if (seconds := _retry_after(answer.headers.get("retry-after", ""))) is not None:
        error.context["retry_after"] = seconds
    return error


def shown(url: httpx.URL) -> str:
    """An address for a message, without any password in it."""
    return str(url.copy_with(userinfo=b"", query=None)).rstrip("/")


def _retry_after(header: str) -> float | None:
    try:
        seconds = float(header)
    except ValueError:
        try:
            seconds = (parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds()
        except (ValueError, TypeError):
            return None
    return max(0.0, seconds) if math.isfinite(seconds) else None
