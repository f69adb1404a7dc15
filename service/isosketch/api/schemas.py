"""The parameters and documents that several routes share."""

import json
from datetime import datetime
from functools import partial
from typing import Annotated, Literal, Self, TypeVar
from urllib.parse import parse_qsl

from fastapi import Path
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from isosketch import registry
from isosketch.errors import InvalidOption, IsosketchError, MalformedBody, quote, unique_members
from isosketch.formats.options import ReadOptions
from isosketch.models.base import invalid
from isosketch.registry import identifiers
from isosketch.sketch.spec import Spec

Model = TypeVar("Model", bound=BaseModel)

Ref = Annotated[
    str,
    Path(
        description="An id, a `name`, a version as in `name@3`, or another team's shared `team:name`.",
        examples=["search-embeddings"],
    ),
]

MAX_DOCUMENT_BYTES = 64 * 1024


class Options(BaseModel):
    """What a caller sends, in a query or as a small JSON body. An unknown name is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class BatchOptions(ReadOptions, Options):
    """The query of a route that reads a batch."""

    def only(self, model: type[Model]) -> Model:
        """The options that belong to ``model``, another base of this query."""
        return model.model_validate(self.model_dump(include=set(model.model_fields), exclude_unset=True))


class RowsOptions(BatchOptions):
    """The query of a route that reads a batch and answers with rows."""

    encoding: Literal["float", "base64"] = "float"
    """How a JSON answer writes each row: as numbers, or as base64 of its little-endian bytes."""


class PageOptions(Options):
    cursor: str | None = None
    """The `next_cursor` of the page before."""
    limit: int = Field(default=100, ge=1, le=1000)


class Sharing(Options):
    """The other teams that may use it. This replaces the list, and an empty one ends the sharing."""

    teams: list[Annotated[str, Field(pattern=f"^{identifiers.TEAM}$")]] = Field(
        max_length=identifiers.MAX_SHARED_TEAMS, examples=[["search", "ads"]]
    )


class Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, json_schema_serialization_defaults_required=True)


class Projection(Answer):
    id: str
    """Derived from the spec, so the same on every deployment."""
    spec: Spec
    """Complete and canonical. Posting it gives the same id."""
    basis: str
    """The theorem behind its guarantee, or `none`."""
    warnings: list[str]
    team: str
    """The team that owns it."""
    created_at: datetime
    shared_with: list[str]
    """Shown to the owner only."""

    @classmethod
    def of(cls, record: registry.Projection) -> Self:
        return cls(
            id=record.id,
            spec=record.spec,
            basis=record.spec.basis,
            warnings=record.spec.warnings,
            team=record.team,
            created_at=record.created_at,
            shared_with=list(record.shared_with),
        )


def read_query(query: bytes, model: type[Model]) -> Model:
    given = unique_members(
        parse_qsl(query.decode("latin-1"), keep_blank_values=True), InvalidOption, "option"
    )
    try:
        return model.model_validate(given)
    except ValidationError as error:
        raise invalid(error.errors(), "option", model.model_fields) from None


def _not_json(constant: str) -> None:
    raise ValueError(f"{constant} is not a JSON number")


def read_document(
    body: bytes | bytearray, model: type[Model], kind: type[IsosketchError] = InvalidOption
) -> Model:
    """``kind`` is the error for a well-formed document that the model refuses."""
    try:
        document = json.loads(
            body, object_pairs_hook=partial(unique_members, kind=InvalidOption), parse_constant=_not_json
        )
        text = json.dumps(document)
    except InvalidOption:
        raise
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise MalformedBody(f"the body is not JSON: {cause if body else 'it is empty'}") from None
    if not isinstance(document, dict):
        raise kind(f"the body must be a JSON object; found {quote(document)}")
    try:
        # Strict, so that "768" and true are not numbers here any more than they are in a batch.
        return model.model_validate_json(text, strict=True)
    except ValidationError as error:
        raise invalid(error.errors(), "field", model.model_fields, kind) from None
