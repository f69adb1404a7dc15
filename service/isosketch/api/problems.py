"""Errors as RFC 9457 problem documents."""

import math

import orjson
from pydantic import BaseModel, ConfigDict, Field
from starlette.responses import Response

from isosketch import errors
from isosketch.errors import IsosketchError

MEDIA_TYPE = "application/problem+json"
TYPE_PREFIX = "urn:isosketch:problem:"


class MethodNotAllowed(IsosketchError):
    """The path exists, but not with this method. ``context["allow"]`` lists its methods."""

    code = "method-not-allowed"


class HeadersTooLarge(IsosketchError):
    """The request line and headers are too long."""

    code = "headers-too-large"


class InternalError(IsosketchError):
    """A bug in the service."""

    code = "internal-error"


STATUS: dict[type[IsosketchError], int] = {
    errors.MalformedBody: 400,
    errors.Unauthorized: 401,
    errors.Forbidden: 403,
    errors.QuotaExceeded: 403,
    errors.NotFound: 404,
    MethodNotAllowed: 405,
    errors.NotAcceptable: 406,
    errors.UploadTimeout: 408,
    errors.Conflict: 409,
    errors.Retired: 410,
    errors.LimitExceeded: 413,
    errors.UnsupportedFormat: 415,
    errors.InvalidInput: 422,
    errors.RateLimited: 429,
    HeadersTooLarge: 431,
    errors.TemporaryFailure: 503,
    errors.DamagedRecord: 503,
    IsosketchError: 500,
}


class Problem(BaseModel):
    """An error, as RFC 9457 describes it. Some types add members, such as `row` and `column`."""

    model_config = ConfigDict(extra="allow")

    type: str = Field(description=f"`{TYPE_PREFIX}` followed by a code that never changes.")
    title: str
    status: int
    detail: str = Field(description="Where the error is, what was found and what was expected.")
    request_id: str = Field(description="The id in the `X-Request-Id` header and in the service's log.")


def status_of(kind: type[IsosketchError]) -> int:
    return next(STATUS[base] for base in kind.__mro__ if base in STATUS)


def document(error: IsosketchError, request_id: str) -> dict[str, object]:
    standard = {
        "type": TYPE_PREFIX + error.code,
        "title": error.code.replace("-", " ").capitalize(),
        "status": status_of(type(error)),
        "detail": error.detail,
        "request_id": request_id,
    }
    return standard | {
        name: _writable(value) for name, value in error.context.items() if name not in standard
    }


def _writable(value: object) -> object:
    """Escape a caller's value that orjson cannot write, such as a huge integer or a lone surrogate."""
    try:
        orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
    except TypeError:
        return ascii(value)
    return value


def headers(error: IsosketchError) -> dict[str, str]:
    """Return the headers that HTTP expects with the error's status."""
    status = status_of(type(error))
    if status in (429, 503):
        wait = error.context.get("retry_after")
        return {"retry-after": str(max(1, math.ceil(wait)) if isinstance(wait, int | float) else 1)}
    if status == 401:
        return {"www-authenticate": 'Bearer realm="isosketch"'}
    if status == 408:
        return {"connection": "close"}
    allow = error.context.get("allow")
    return {"allow": ", ".join(allow)} if isinstance(allow, list) else {}


def response(error: IsosketchError, request_id: str) -> Response:
    problem = document(error, request_id)
    problem["detail"] = error.detail.encode(errors="backslashreplace").decode()
    body = orjson.dumps(problem, option=orjson.OPT_SERIALIZE_NUMPY)
    return Response(body, status_of(type(error)), headers(error), MEDIA_TYPE)
