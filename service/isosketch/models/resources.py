"""The service's information, projections and names, as the client returns them.

These models keep fields that a later release adds. The service responds with subclasses that have
fixed fields.
"""

from datetime import datetime
from typing import Any, TypeAlias

from pydantic import BaseModel, ConfigDict


class Resource(BaseModel):
    """A frozen JSON object from the service. Unknown fields are kept."""

    model_config = ConfigDict(frozen=True, extra="allow", use_attribute_docstrings=True)

    def to_dict(self) -> dict[str, Any]:
        """Return all fields as JSON values."""
        return self.model_dump(mode="json")


class Limits(Resource):
    """The limits on one request."""

    max_body_bytes: int
    max_rows: int
    max_answer_bytes: int
    """The largest response, counting every value at its longest encoding."""


class Info(Resource):
    """The service's version, families and limits, and whether it needs an API key."""

    version: str
    sketch_format: int
    families: list[str]
    auth_required: bool
    limits: Limits


class Projection(Resource):
    """A stored spec. Pass it to a client method in place of a name to use exactly this id."""

    id: str
    """The id is derived from the spec, so it is the same on every deployment."""
    spec: dict[str, Any]
    basis: str
    """The theorem behind the projection's guarantee, or `none`."""
    warnings: list[str]
    team: str
    """The team that owns the projection."""
    created_at: datetime
    shared_with: list[str]
    """The other teams that may use the projection. Only the owner sees them."""


class NameVersion(Resource):
    """One entry in the history of a name."""

    version: int
    projection_id: str
    created_at: datetime


class NameSummary(Resource):
    """A name and the projection that it points to."""

    name: str
    team: str
    version: int
    projection_id: str
    updated_at: datetime
    shared_with: list[str]


class Name(NameSummary):
    """A name, the projection that it points to, and its history."""

    history: list[NameVersion] | None = None
    """Every version, oldest first. It is None in a list of names."""


Ref: TypeAlias = str | Projection
"""An id, ``name``, ``name@3`` or ``team:name``, or a projection that the service returned."""
