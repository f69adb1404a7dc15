"""Errors as RFC 9457 problem documents."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import orjson
from pydantic import BaseModel, ConfigDict, Field
from starlette.responses import Response

from isosketch import errors
from isosketch.errors import InvalidOption, IsosketchError
from isosketch.models.base import plain_message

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


def quoted(value: object) -> str:
    """A caller's value for a message: short, and only its kind when it could hold vectors."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = repr(value) if isinstance(value, str) else json.dumps(value, default=str)
    return text if len(text) <= 100 else text[:97] + "..."


def invalid(
    failures: Iterable[Mapping[str, Any]],
    noun: str,
    known: Iterable[str] = (),
    kind: type[IsosketchError] = InvalidOption,
) -> IsosketchError:
    """One error from pydantic's list. ``noun`` is "option" or "field"; ``known`` are the accepted names."""
    # A misspelt name also makes the right one "missing": the misspelling is the cause.
    failure = min(failures, key=lambda failure: failure["type"] != "extra_forbidden")
    # Below the top, a location may also name the member of a union that was tried, as in "constrained-int".
    steps = [str(step) for step in failure["loc"]]
    place = ".".join(steps[:1] + [step for step in steps[1:] if re.fullmatch(r"\w+", step)])[:60]
    message = plain_message(failure["msg"])
    if failure["type"] == "extra_forbidden":
        detail = f"unknown {noun} {place!r}"
        if known and len(failure["loc"]) == 1:
            detail += f"; the {noun}s are {', '.join(known)}"
    elif failure["type"] == "missing":
        detail = f"{noun} {place!r} is required"
    elif place:
        detail = f"{noun} {place!r}: {message[0].lower()}{message[1:]}; found {quoted(failure.get('input'))}"
    else:
        return kind(message)
    return kind(detail, **{noun: place})
