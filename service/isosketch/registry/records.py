"""The records that Redis stores, and the index entries and quota usage that follow from each.

A record is stored under a path such as ``projection/TEAM/ID``, as ``format:checksum:json``. The checksum
covers the path too, so a record that was truncated, edited or copied to another path is never used.

The paths, the index prefixes and the fields of each record are stored data. Do not change their text.
"""

import hashlib
from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated, Self, TypeVar

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from isosketch.errors import Conflict, DamagedRecord
from isosketch.models.spec_fields import MatrixAddress, ProjectionId
from isosketch.registry.identifiers import API_KEY_ID, NAME, TEAM
from isosketch.sketch.spec import Spec

RECORD_FORMAT = b"1"
API_KEY_INDEX = "key/"  # Each entry continues with the id of an API key.
NAME_INDEX = "points/"  # Each name has one entry, which continues with ``TEAM/ID/NAME``.

Team = Annotated[str, Field(pattern=f"^{TEAM}$")]
NameText = Annotated[str, Field(pattern=f"^{NAME}$")]


def visible_index(team: str) -> str:
    """The live projections that a team owns or that are shared with it. Entries end in ``ID/OWNER``."""
    return f"sees/{team}/"


def retired_index(team: str) -> str:
    """The retired projections that a team owns or that are shared with it. Entries end in ``ID/OWNER``."""
    return f"saw/{team}/"


def dependents_index(team: str, part: str) -> str:
    """A team's live projections that need a given stage or matrix. Entries end in ``ID``."""
    return f"part/{team}/{part}/"


def visible_names_index(team: str) -> str:
    """The names that a team owns or that are shared with it. Entries end in ``NAME/OWNER``."""
    return f"knows/{team}/"


def current_names_index(team: str, projection_id: str) -> str:
    """A team's names whose newest version points at a projection. Entries end in ``NAME``."""
    return f"{NAME_INDEX}{team}/{projection_id}/"


def all_names_index(projection_id: str) -> str:
    """The names of all teams that have ever pointed at a projection. Entries end in ``OWNER/NAME``."""
    return f"named/{projection_id}/"


class UnknownFormat(DamagedRecord):
    """A later release wrote the record. The record is intact, so a repair must never overwrite it."""


def _checksum(path: str, body: bytes) -> bytes:
    return hashlib.sha256(path.encode() + b"\n" + body).hexdigest()[:32].encode()


def seal(path: str, body: bytes) -> bytes:
    """Put the format and the checksum in front of a record's JSON."""
    return b":".join([RECORD_FORMAT, _checksum(path, body), body])


def unseal(path: str, stored: bytes) -> bytes:
    """Check the format and the checksum, and return the record's JSON."""
    if not stored:
        raise DamagedRecord(f"the stored record {path} is damaged: it is missing or empty")
    version, _, rest = stored.partition(b":")
    checksum, _, body = rest.partition(b":")
    if version != RECORD_FORMAT and version.isdigit() and len(version) < 4 and body:
        raise UnknownFormat(f"{path} is stored in format {version.decode()}, which needs a later release")
    if version != RECORD_FORMAT or checksum != _checksum(path, body):
        raise DamagedRecord(f"the stored record {path} is damaged: it does not match its checksum")
    return body


def now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


class StoredRecord(BaseModel):
    """The base of every record. A transaction keeps the index and the usage in step with the records."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    @property
    def path(self) -> str:
        """The record's field in the hash of all records. The first segment is its kind."""
        raise NotImplementedError

    def index_entries(self) -> set[str]:
        return set()

    def usage(self) -> dict[str, int]:
        """What the record counts against its team's quotas, by ``TEAM/QUOTA``."""
        return {}

    def merged_with(self, other: Self) -> Self:
        """This record, with whatever another copy of it holds that must never be undone."""
        return self

    def replace(self, **changes: object) -> Self:
        return self.model_copy(update=changes)

    def to_stored(self) -> bytes:
        return seal(self.path, self.model_dump_json().encode())

    @classmethod
    def from_stored(cls, path: str, stored: bytes) -> Self:
        try:
            record = cls.model_validate_json(unseal(path, stored))
        except ValidationError as error:
            raise DamagedRecord(f"the stored record {path} is damaged: its fields are not valid") from error
        # A projection's path contains the id of its spec, so this also checks the spec.
        if record.path != path:
            raise DamagedRecord(f"the stored record {path} is damaged: it does not match its id")
        return record


class Projection(StoredRecord):
    """One team's record of a spec. Teams that create the same spec each get their own record."""

    team: Team
    spec: Spec
    created_at: AwareDatetime
    retired_at: AwareDatetime | None = None
    shared_with: tuple[Team, ...] = ()

    @staticmethod
    def path_of(team: str, projection_id: str) -> str:
        return f"projection/{team}/{projection_id}"

    @property
    def id(self) -> str:
        return self.spec.id

    @property
    def path(self) -> str:
        return self.path_of(self.team, self.id)

    def index_entries(self) -> set[str]:
        index = retired_index if self.retired_at else visible_index
        entries = {f"{index(team)}{self.id}/{self.team}" for team in allowed_teams(self)}
        parts = () if self.retired_at else self.spec.needs
        return entries | {dependents_index(self.team, part) + self.id for part in parts}

    def usage(self) -> dict[str, int]:
        return {f"{self.team}/projections": 0 if self.retired_at else 1, f"{self.team}/specs": 1}


class Matrix(StoredRecord):
    """The record of a team's stored matrix. The matrix's bytes are under a Redis key of their own."""

    team: Team
    id: MatrixAddress
    nbytes: Annotated[int, Field(ge=0)]

    @staticmethod
    def path_of(team: str, address: str) -> str:
        return f"matrix/{team}/{address}"

    @property
    def path(self) -> str:
        return self.path_of(self.team, self.id)

    def usage(self) -> dict[str, int]:
        return {f"{self.team}/matrix_bytes": self.nbytes}


class Name(StoredRecord):
    """A name's newest version, and the teams that may use the name."""

    team: Team
    name: NameText
    version: Annotated[int, Field(ge=1)]
    projection_id: ProjectionId
    updated_at: AwareDatetime
    shared_with: tuple[Team, ...] = ()

    @staticmethod
    def path_of(team: str, name: str) -> str:
        return f"name/{team}/{name}"

    @property
    def path(self) -> str:
        return self.path_of(self.team, self.name)

    def ref_for(self, team: str) -> str:
        """How ``team`` refers to this name: ``name`` if it is the owner, and ``owner:name`` otherwise."""
        return self.name if team == self.team else f"{self.team}:{self.name}"

    def index_entries(self) -> set[str]:
        entries = {f"{visible_names_index(team)}{self.name}/{self.team}" for team in allowed_teams(self)}
        return entries | {current_names_index(self.team, self.projection_id) + self.name}

    def merged_with(self, other: Self) -> Self:
        return other.replace(shared_with=self.shared_with) if other.version > self.version else self

    def newest_version(self) -> "NameVersion":
        return NameVersion(
            **self.model_dump(exclude={"updated_at", "shared_with"}), created_at=self.updated_at
        )


class NameVersion(StoredRecord):
    """One entry of a name's history. It is never changed or removed."""

    team: Team
    name: NameText
    version: Annotated[int, Field(ge=1)]
    projection_id: ProjectionId
    created_at: AwareDatetime

    @staticmethod
    def path_of(team: str, name: str, version: int) -> str:
        return f"version/{team}/{name}/{version}"

    @property
    def path(self) -> str:
        return self.path_of(self.team, self.name, self.version)

    def index_entries(self) -> set[str]:
        return {f"{all_names_index(self.projection_id)}{self.team}/{self.name}"}

    def usage(self) -> dict[str, int]:
        return {f"{self.team}/name_versions": 1}

    def merged_with(self, other: Self) -> Self:
        if other.projection_id != self.projection_id:
            raise Conflict(
                f"{self.name}@{self.version} of team {self.team} is {self.projection_id} here and "
                f"{other.projection_id} in the export; an import cannot change a name's history"
            )
        return self


Shareable = TypeVar("Shareable", Projection, Name)


def allowed_teams(record: Projection | Name) -> tuple[str, ...]:
    """The owner, and the teams that the record is shared with."""
    return record.team, *record.shared_with


def as_seen_by(team: str, record: Shareable) -> Shareable:
    """Hide ``shared_with`` from every team except the owner."""
    return record if record.team == team else record.replace(shared_with=())


class Role(StrEnum):
    """What an API key may do. Each role includes the roles before it."""

    USE = "use"
    MANAGE = "manage"
    ADMIN = "admin"

    def covers(self, other: "Role") -> bool:
        order = list(Role)
        return order.index(self) >= order.index(other)


class ApiKey(StoredRecord):
    """An API key, without its secret token. A revoked key keeps its record."""

    id: Annotated[str, Field(pattern=f"^{API_KEY_ID}$")]
    team: Team
    role: Role
    label: str = ""
    rate_limit: str | None = None
    token_sha256: str = Field(repr=False)
    created_at: AwareDatetime
    revoked_at: AwareDatetime | None = None

    @staticmethod
    def path_of(key_id: str) -> str:
        return f"key/{key_id}"

    @property
    def path(self) -> str:
        return self.path_of(self.id)

    def index_entries(self) -> set[str]:
        return {API_KEY_INDEX + self.id}

    def merged_with(self, other: Self) -> Self:
        return other if other.revoked_at and not self.revoked_at else self


class SigningRing(StoredRecord):
    """The current private signing key as PEM, and the public JWKs of the keys that have signed."""

    private: str | None = Field(default=None, repr=False)
    public: tuple[dict[str, str], ...] = ()

    @property
    def path(self) -> str:
        return "signing"

    def with_public(self, *jwks: dict[str, str]) -> Self:
        """The same ring with these public keys added."""
        by_id = {jwk["kid"]: jwk for jwk in (*self.public, *jwks)}
        return self.replace(public=tuple(by_id.values()))

    def merged_with(self, other: Self) -> Self:
        return self.replace(private=self.private or other.private).with_public(*other.public)


class WithdrawnKeys(StoredRecord):
    """When each signing key that must not be trusted was withdrawn, by ``kid``. No entry is ever removed."""

    withdrawn_at: dict[str, AwareDatetime] = {}

    @property
    def path(self) -> str:
        return "withdrawn"

    def merged_with(self, other: Self) -> Self:
        return self.replace(withdrawn_at=other.withdrawn_at | self.withdrawn_at)


KINDS: dict[str, type[StoredRecord]] = {
    "matrix": Matrix,
    "projection": Projection,
    "version": NameVersion,
    "name": Name,
    "key": ApiKey,
    "signing": SigningRing,
    "withdrawn": WithdrawnKeys,
}
