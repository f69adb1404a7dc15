"""The request and response models that several routes share, and their conversion from and to bytes."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Literal, TypeVar
from urllib.parse import parse_qsl

import orjson
from fastapi import Path
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.responses import Response

from isosketch import wire
from isosketch.errors import InvalidOption, IsosketchError, MalformedBody, quote, unique_members
from isosketch.formats.options import ReadOptions
from isosketch.models.base import invalid
from isosketch.registry import identifiers

Model = TypeVar("Model", bound=BaseModel)

Ref = Annotated[
    str,
    Path(
        description="An id, a `name`, a version such as `name@3`, or another team's shared `team:name`.",
        examples=["search-embeddings"],
    ),
]


class RequestModel(BaseModel):
    """A query or a small JSON body. An unknown name is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class ResponseModel(BaseModel):
    """A JSON response with a fixed set of fields.

    To serve a model of ``models.resources``, list this class after it in the bases, so that this
    configuration wins.
    """

    model_config = ConfigDict(
        extra="ignore",
        from_attributes=True,
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )


class BatchOptions(ReadOptions, RequestModel):
    """The query of a route that reads a batch."""

    def only(self, model: type[Model]) -> Model:
        """Return the options that belong to ``model``, which is another base class of this query."""
        return model.model_validate(self.model_dump(include=set(model.model_fields), exclude_unset=True))


class RowsOptions(BatchOptions):
    """The query of a route that reads a batch and responds with rows."""

    encoding: Literal["float", "base64"] = "float"
    """How a JSON response writes each row: as numbers, or as base64 of its little-endian bytes."""


class PageOptions(RequestModel):
    cursor: str | None = None
    """The `next_cursor` of the previous page."""
    limit: int = Field(default=100, ge=1, le=1000)


class Sharing(RequestModel):
    """The other teams that have access. This list replaces the old one. An empty list ends the sharing."""

    teams: list[Annotated[str, Field(pattern=f"^{identifiers.TEAM}$")]] = Field(
        max_length=identifiers.MAX_SHARED_TEAMS, examples=[["search", "ads"]]
    )


def parse_query(query: bytes, model: type[Model]) -> Model:
    pairs = parse_qsl(query.decode("latin-1"), keep_blank_values=True)
    try:
        return model.model_validate(unique_members(pairs, InvalidOption, "option"))
    except ValidationError as error:
        raise invalid(error.errors(), "option", model.model_fields) from None


def _reject_constant(constant: str) -> None:
    raise ValueError(f"{constant} is not a JSON number")


def load_object(body: bytes | bytearray, kind: type[IsosketchError]) -> dict[str, object]:
    """Raise ``MalformedBody`` if the body is not JSON, and ``kind`` if it is not an object."""
    no_repeats = partial(unique_members, kind=InvalidOption)
    try:
        document = json.loads(body, object_pairs_hook=no_repeats, parse_constant=_reject_constant)
    except InvalidOption:
        raise
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise MalformedBody(f"the body is not JSON: {cause if body else 'it is empty'}") from None
    if not isinstance(document, dict):
        raise kind(f"the body must be a JSON object; found {quote(document)}")
    return document


def parse_json(body: bytes | bytearray, model: type[Model], kind: type[IsosketchError]) -> Model:
    """Raise ``MalformedBody`` if the body is not JSON, and ``kind`` if it does not fit ``model``."""
    try:
        # Strict mode rejects "768" and true as numbers, as the batch readers do.
        return model.model_validate_json(json.dumps(load_object(body, kind)), strict=True)
    except ValidationError as error:
        raise invalid(error.errors(), "field", model.model_fields, kind) from None


def json_response(
    document: BaseModel | Mapping[str, object], status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    if isinstance(document, BaseModel):
        return Response(document.model_dump_json(), status, headers, wire.JSON)
    return Response(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), status, headers, wire.JSON)
