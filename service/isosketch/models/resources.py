"""The service's information, projections and names, as the client returns them.

These models keep fields that a later release adds. The service responds with subclasses that have
fixed fields.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, TypeAlias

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


class QuotaUse(Resource):
    """How much of one quota a team has used."""

    used: int
    limit: int


class Status(Resource):
    """The state of the service, and the caller's place in it."""

    version: str
    redis: Literal["up", "down"]
    key_id: str | None
    """The id of the caller's API key. It is null if the service needs no key."""
    team: str
    role: str
    """The key's role: `use`, `manage` or `admin`. If the service needs no key, every caller is an admin."""
    quotas: Mapping[str, QuotaUse] | None
    """The team's use of each quota. It is null while Redis is down."""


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


class StoredCertificate(Resource):
    """The main facts of a certificate that the service holds."""

    id: str
    projection_id: str
    n_vectors: int
    eps: float | None
    verdict: str | None
    issued_at: datetime
    expires_at: datetime
    """The service deletes its copy at this time. A saved copy stays verifiable."""


Ref: TypeAlias = str | Projection
"""An id, ``name``, ``name@3`` or ``team:name``, or a projection that the service returned."""
