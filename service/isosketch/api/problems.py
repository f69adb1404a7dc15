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
    """The path exists, but not with this method; ``context["allow"]`` lists those that it takes."""

    code = "method-not-allowed"


class HeadersTooLarge(IsosketchError):
    """The request line and headers are longer than any that a client needs."""

    code = "headers-too-large"


class InternalError(IsosketchError):
    """A fault of the service itself."""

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
    """What went wrong. Members beyond these, such as `row` and `column`, depend on the type."""

    model_config = ConfigDict(extra="allow")

    type: str = Field(description=f"Stable: `{TYPE_PREFIX}` and a code.")
    title: str
    status: int
    detail: str = Field(description="The place, what was found and what was expected.")
    request_id: str = Field(description="Also in the `X-Request-Id` header and in the service's log.")


def status_of(error: IsosketchError) -> int:
    return next(STATUS[kind] for kind in type(error).__mro__ if kind in STATUS)


def document(error: IsosketchError, request_id: str) -> dict[str, object]:
    standard = {
        "type": TYPE_PREFIX + error.code,
        "title": error.code.replace("-", " ").capitalize(),
        "status": status_of(error),
        "detail": error.detail,
        "request_id": request_id,
    }
    return standard | {
        name: _writable(value) for name, value in error.context.items() if name not in standard
    }


def _writable(value: object) -> object:
    """Context may quote the caller: an integer past 64 bits, say, or half a surrogate pair."""
    try:
        orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
    except TypeError:
        return ascii(value)
    return value


def response(error: IsosketchError, request_id: str) -> Response:
    status = status_of(error)
    problem = document(error, request_id)
    problem["detail"] = error.detail.encode(errors="backslashreplace").decode()
    headers = {}
    if status in (429, 503):
        wait = error.context.get("retry_after")
        headers["retry-after"] = str(max(1, math.ceil(wait)) if isinstance(wait, int | float) else 1)
    elif status == 401:
        headers["www-authenticate"] = 'Bearer realm="isosketch"'
    elif status == 408:
        headers["connection"] = "close"
    elif isinstance(allow := error.context.get("allow"), list):
        headers["allow"] = ", ".join(allow)
    return Response(orjson.dumps(problem, option=orjson.OPT_SERIALIZE_NUMPY), status, headers, MEDIA_TYPE)
