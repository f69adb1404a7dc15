"""What the service says of itself, of projections and of names. Fields that a later release adds are kept."""

from datetime import datetime
from typing import Any, TypeAlias

from pydantic import BaseModel, ConfigDict


class Answer(BaseModel):
    model_config = ConfigDict(frozen=True, extra="allow")

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


class Limits(Answer):
    """What one request may ask."""

    max_body_bytes: int
    max_rows: int
    max_answer_bytes: int


class Info(Answer):
    version: str
    sketch_format: int
    families: list[str]
    auth_required: bool
    limits: Limits


class Projection(Answer):
    """A stored spec. Passed to a method in place of a name, it pins the id."""

    id: str
    spec: dict[str, Any]
    basis: str
    warnings: list[str]
    team: str
    created_at: datetime
    shared_with: list[str]


class NameVersion(Answer):
    version: int
    projection_id: str
    created_at: datetime


class Name(Answer):
    """``history`` runs from the oldest version, and is left out of listings."""

    name: str
    team: str
    version: int
    projection_id: str
    updated_at: datetime
    shared_with: list[str]
    history: list[NameVersion] | None = None


Ref: TypeAlias = str | Projection
"""An id, ``name``, ``name@3`` or ``team:name``, or a projection that the service returned."""
