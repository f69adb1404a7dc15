"""The exceptions of the library, the service and the client.

``code`` is stable: the service puts it in a problem's ``type``, and the client raises the same class again.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self


class IsosketchError(Exception):
    """The base of every error that isosketch raises on purpose.

    Attributes:
        context: JSON values that a program can act on. ``file``, ``row``, ``line`` and ``column`` give
            the place of the error. Rows and columns count from 0, and lines from 1.
        problem: What is wrong, without the place.
        detail: The place and the problem in one sentence. ``str(error)`` is the same.
    """

    code: ClassVar[str] = "error"

    def __init__(self, /, detail: str, **context: object) -> None:
        place = _place(context)
        # An error that comes from the service, or from a pickle, already starts with its place.
        self.problem = detail.removeprefix(place)
        self.detail = place + self.problem
        self.context = context
        super().__init__(self.detail)

    def at(self, **place: object) -> Self:
        """The same error with a new ``file``, ``row``, ``line`` or ``column``. None changes nothing."""
        known = {name: value for name, value in place.items() if value is not None}
        return type(self)(self.problem, **self.context | known)

    def shifted(self, first_row: int) -> Self:
        """An error about a row of a chunk, as an error about that row of the whole input."""
        row = self.context.get("row")
        return self.at(row=row + first_row if isinstance(row, int) else None)


def _place(context: Mapping[str, object]) -> str:
    """The start of a message, such as ``a.csv: row 3 (line 5), column 2: ``."""
    file, row, line, column = (context.get(name) for name in ("file", "row", "line", "column"))
    steps = []
    if row is not None:
        steps.append(f"row {row}" if line is None else f"row {row} (line {line})")
    elif line is not None:
        steps.append(f"line {line}")
    if steps and column is not None:
        steps.append(f"column {column}")
    return "".join(f"{part}: " for part in (file, ", ".join(steps)) if part)


class InvalidInput(IsosketchError, ValueError):
    """The caller's input cannot be used. The same call will fail again."""

    code = "invalid-input"


class InvalidSpec(InvalidInput):
    """A spec is incomplete, contradictory or out of range."""

    code = "invalid-spec"


class NoReduction(InvalidSpec):
    """The smallest proved ``output_dim`` for a target is not below ``input_dim``."""

    code = "no-reduction"


class InvalidBatch(InvalidInput):
    """A batch could be read, but holds a row or a value that cannot be projected."""

    code = "invalid-batch"


class InvalidOption(InvalidInput):
    """An option or field is unknown, missing or out of range."""

    code = "invalid-option"


class MalformedBody(InvalidInput):
    """Bytes are not what their format requires: cut off, undecodable or ambiguous."""

    code = "malformed-body"


class UnsupportedFormat(InvalidInput):
    """A media type or file type that isosketch does not read."""

    code = "unsupported-format"


class NotAcceptable(InvalidInput):
    """The response cannot be written in any format that the caller accepts."""

    code = "not-acceptable"


class LimitExceeded(InvalidInput):
    """A body, batch, response, matrix or amount of work is over a published limit."""

    code = "limit-exceeded"


class NotFound(IsosketchError):
    """No such projection, name, certificate or key is visible to the caller."""

    code = "not-found"


class Retired(IsosketchError):
    """The projection was retired; posting its spec again brings it back."""

    code = "retired"


class Conflict(IsosketchError):
    """The change clashes with stored state: a name has moved, or a projection is in use."""

    code = "conflict"


class Unauthorized(IsosketchError):
    """The API key is missing, unknown or revoked."""

    code = "unauthorized"


class Forbidden(IsosketchError):
    """The caller is known but may not do this."""

    code = "forbidden"


class QuotaExceeded(IsosketchError):
    """The team already stores as many records as it may."""

    code = "quota-exceeded"


class DamagedRecord(IsosketchError):
    """A stored record does not match its content address, or has a format that this release cannot read."""

    code = "damaged-record"


class VerificationFailed(IsosketchError):
    """A signature, digest, figure or known answer is not what it must be."""

    code = "verification-failed"


class TemporaryFailure(IsosketchError):
    """The same call may succeed later; ``context["retry_after"]`` suggests how many seconds to wait."""

    code = "temporary-failure"


class RateLimited(TemporaryFailure):
    """The key has used up its request rate."""

    code = "rate-limited"


class Overloaded(TemporaryFailure):
    """The replica has no memory or no room in its queue for this request."""

    code = "overloaded"


class Unavailable(TemporaryFailure):
    """Redis, or the service itself, cannot be reached or cannot take the write."""

    code = "unavailable"


class UploadTimeout(TemporaryFailure):
    """The request body arrived too slowly."""

    code = "upload-timeout"


def quote(value: object, limit: int = 60) -> str:
    """A user's value for a message: short, on one line, and with control characters escaped.

    A list or an object may hold vectors, so only its kind is named.
    """
    if isinstance(value, str):
        return repr(value[:limit]) + ("…" if len(value) > limit else "")
    if isinstance(value, list | tuple):
        return "a list"
    if isinstance(value, Mapping):
        return "an object"
    if isinstance(value, int) and abs(value) > 10**99:
        return "a huge number"
    text = json.dumps(value, default=str)
    return text[:limit] + ("…" if len(text) > limit else "")


def unique_members(
    pairs: Iterable[tuple[str, Any]], kind: type[IsosketchError] = MalformedBody, noun: str = "field"
) -> dict[str, Any]:
    """``pairs`` as a dict, or a ``kind`` error if a name is repeated. It suits ``object_pairs_hook``.

    Of two values with one name, a person would read the first and a parser the last.
    """
    members: dict[str, Any] = {}
    for name, value in pairs:
        if name in members:
            raise kind(f"{noun} {quote(name)} is given more than once")
        members[name] = value
    return members
