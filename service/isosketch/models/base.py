"""The base classes of all requests and results, their shared number types, and their error messages."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from isosketch.errors import InvalidOption, IsosketchError, quote

# pydantic writes a limit of 1e-100 with all its zeros.
_LONG_DECIMAL = re.compile(r"(?<=equal to )(0\.0{6,}1|10{12,})$")
_COUNT_IN_EXPONENT_FORM = re.compile(r"\d{1,15}(\.\d{1,15})?[eE]\+?\d{1,2}")


class JsonModel(BaseModel):
    """An immutable JSON object that accepts no unknown field, no NaN and no infinity."""

    model_config = ConfigDict(
        frozen=True,
        defer_build=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain JSON values."""
        return self.model_dump(mode="json")


class Options(JsonModel):
    """The options of a request. Numbers may arrive as text, as they do in a query string."""

    @classmethod
    def parse(cls, fields: Self | Mapping[str, Any]) -> Self:
        """Validate ``fields``. Raise ``InvalidOption``, which names the invalid fields, if there are any."""
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise invalid(error.errors(), "option", cls.model_fields) from None


def invalid(
    errors: Sequence[Mapping[str, Any]],
    noun: str,
    known: Collection[str] = (),
    kind: type[IsosketchError] = InvalidOption,
) -> IsosketchError:
    """Turn pydantic's ``error.errors()`` into one error of class ``kind``.

    ``noun`` says what the names are, such as "option" or "field". ``known`` lists the accepted names.
    To keep a secret value out of the message, pass ``error.errors(include_input=False)``.
    """
    # A misspelt name also makes the right one "missing". The misspelling is the cause.
    unknown = [error for error in errors if error["type"] == "extra_forbidden"]
    problems: dict[str, str] = {}
    for error in unknown[:1] or errors:
        # Below the top, a location may also name the member of a union, as in "constrained-int".
        steps = [str(step) for step in error["loc"]]
        name = ".".join(steps[:1] + [step for step in steps[1:] if re.fullmatch(r"\w+", step)])[:60]
        problems.setdefault(name, _describe(error, noun, name, known))
    first = next(iter(problems))
    return kind(". ".join(list(problems.values())[:5]), **({noun: first} if first else {}))


def _describe(error: Mapping[str, Any], noun: str, name: str, known: Collection[str]) -> str:
    message = _plain_message(error["msg"])
    if error["type"] == "extra_forbidden":
        advice = f"; the {noun}s are {', '.join(known)}" if known and len(error["loc"]) == 1 else ""
        return f"unknown {noun} {name!r}{advice}"
    if error["type"] == "missing":
        return f"{noun} {name!r} is required"
    if not name:
        return message
    found = f"; found {quote(error['input'])}" if "input" in error else ""
    return f"{noun} {name!r}: {message[0].lower()}{message[1:]}{found}"


def _plain_message(message: str) -> str:
    """Shorten one of pydantic's messages: drop its prefix, and write a long limit with an exponent."""
    return _LONG_DECIMAL.sub(lambda found: f"{float(found[0]):g}", message).removeprefix("Value error, ")


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, found {str(value).lower()}")
    return value


def whole_number(value: object) -> object:
    """Accept a count that is written like 1e6. In JSON, that is the same number as 1000000."""
    if isinstance(value, str) and _COUNT_IN_EXPONENT_FORM.fullmatch(value):
        value = float(value)
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    return _not_boolean(value)


NUMBER = BeforeValidator(_not_boolean)
WHOLE = BeforeValidator(whole_number)

Eps = Annotated[float, Field(ge=1e-9, lt=1), NUMBER]
Delta = Annotated[float, Field(ge=1e-100, lt=1), NUMBER]
PointCount = Annotated[int, Field(ge=2, le=10**15), WHOLE]
Dimension = Annotated[int, Field(ge=1, le=2**32), WHOLE]
NeighborCount = Annotated[int, Field(ge=1, le=100), WHOLE]

DEFAULT_DELTA = 0.01
