"""The wrapping of every stored record: ``format:checksum:json``.

The checksum covers the record's address too, so a record that was cut, edited or copied under another
address is never used.
"""

import hashlib
from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from isosketch.errors import DamagedRecord
from isosketch.registry.identifiers import MATRIX_ADDRESS, NAME, PROJECTION_ID, TEAM
from isosketch.sketch.spec import Spec

RECORD_FORMAT = b"1"

Team = Annotated[str, Field(pattern=f"^{TEAM}$")]
NameText = Annotated[str, Field(pattern=f"^{NAME}$")]
ProjectionId = Annotated[str, Field(pattern=f"^{PROJECTION_ID}$")]


class UnknownFormat(DamagedRecord):
    """A later release wrote the record. It is not damage, so it must never be overwritten as a repair."""


def _checksum(address: str, body: bytes) -> bytes:
    return hashlib.sha256(address.encode() + b"\n" + body).hexdigest()[:32].encode()


def seal(address: str, body: bytes) -> bytes:
    return b":".join([RECORD_FORMAT, _checksum(address, body), body])


def unseal(address: str, stored: bytes) -> bytes:
    version, _, rest = stored.partition(b":")
    checksum, _, body = rest.partition(b":")
    if version != RECORD_FORMAT and version.isdigit() and len(version) < 4 and body:
        raise UnknownFormat(f"{address} is stored in format {version.decode()}, which needs a later release")
    if version != RECORD_FORMAT or checksum != _checksum(address, body):
        raise DamagedRecord(f"the stored record {address} is damaged: it does not match its checksum")
    return body


def now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    @property
    def address(self) -> str:
        raise NotImplementedError

    def links(self) -> set[str]:
        return set()

    def usage(self) -> dict[str, int]:
        """Amounts by ``team/quota``."""
        return {}

    def replace(self, **changes: object) -> Self:
        return self.model_copy(update=changes)

    def to_stored(self) -> bytes:
        return seal(self.address, self.model_dump_json().encode())

    @classmethod
    def from_stored(cls, address: str, stored: bytes) -> Self:
        try:
            record = cls.model_validate_json(unseal(address, stored))
        except ValidationError as error:
            raise DamagedRecord(
                f"the stored record {address} is damaged: its fields are not valid"
            ) from error
        # A projection's address holds the id that is computed from its spec.
        if record.address != address:
            raise DamagedRecord(f"the stored record {address} is damaged: it does not match its id")
        return record


class Projection(Record):
    """One team's holding of a spec. Teams that make the same spec each have their own."""

    team: Team
    spec: Spec
    created_at: AwareDatetime
    retired_at: AwareDatetime | None = None
    shared_with: tuple[Team, ...] = ()

    @staticmethod
    def at(team: str, projection_id: str) -> str:
        return f"projection/{team}/{projection_id}"

    @property
    def id(self) -> str:
        return self.spec.id

    @property
    def address(self) -> str:
        return self.at(self.team, self.id)

    def links(self) -> set[str]:
        viewers = (self.team, *self.shared_with)
        if self.retired_at:
            return {f"saw/{viewer}/{self.id}/{self.team}" for viewer in viewers}
        seen = {f"sees/{viewer}/{self.id}/{self.team}" for viewer in viewers}
        return seen | {f"part/{self.team}/{part}/{self.id}" for part in self.spec.needs}

    def usage(self) -> dict[str, int]:
        return {f"{self.team}/projections": 0 if self.retired_at else 1, f"{self.team}/specs": 1}


class Matrix(Record):
    """Says that a team stores a matrix; the bytes have a key of their own."""

    team: Team
    id: Annotated[str, Field(pattern=f"^{MATRIX_ADDRESS}$")]
    nbytes: Annotated[int, Field(ge=0)]

    @staticmethod
    def at(team: str, matrix_id: str) -> str:
        return f"matrix/{team}/{matrix_id}"

    @property
    def address(self) -> str:
        return self.at(self.team, self.id)

    def usage(self) -> dict[str, int]:
        return {f"{self.team}/matrix_bytes": self.nbytes}


class Name(Record):
    """A name's newest version, and who may use the name."""

    team: Team
    name: NameText
    version: Annotated[int, Field(ge=1)]
    projection_id: ProjectionId
    updated_at: AwareDatetime
    shared_with: tuple[Team, ...] = ()

    @staticmethod
    def at(team: str, name: str) -> str:
        return f"name/{team}/{name}"

    @property
    def address(self) -> str:
        return self.at(self.team, self.name)

    def ref_for(self, team: str) -> str:
        """How ``team`` writes this name."""
        return self.name if team == self.team else f"{self.team}:{self.name}"

    def links(self) -> set[str]:
        known = {f"knows/{viewer}/{self.name}/{self.team}" for viewer in (self.team, *self.shared_with)}
        return known | {f"points/{self.team}/{self.projection_id}/{self.name}"}


class NameVersion(Record):
    """One entry of a name's history; never changed or removed."""

    team: Team
    name: NameText
    version: Annotated[int, Field(ge=1)]
    projection_id: ProjectionId
    created_at: AwareDatetime

    @staticmethod
    def at(team: str, name: str, version: int) -> str:
        return f"version/{team}/{name}/{version}"

    @property
    def address(self) -> str:
        return self.at(self.team, self.name, self.version)

    def links(self) -> set[str]:
        return {f"named/{self.projection_id}/{self.team}/{self.name}"}

    def usage(self) -> dict[str, int]:
        return {f"{self.team}/name_versions": 1}


class Role(StrEnum):
    """Each role may do all that the one before it may."""

    USE = "use"
    MANAGE = "manage"
    ADMIN = "admin"

    def covers(self, other: "Role") -> bool:
        order = list(Role)
        return order.index(self) >= order.index(other)


class ApiKey(Record):
    id: Annotated[str, Field(pattern="^[0-9a-f]{16}$")]
    team: Team
    role: Role
    label: str = ""
    rate_limit: str | None = None
    token_sha256: str = Field(repr=False)
    created_at: AwareDatetime
    revoked_at: AwareDatetime | None = None

    @staticmethod
    def at(key_id: str) -> str:
        return f"key/{key_id}"

    @property
    def address(self) -> str:
        return self.at(self.id)

    def links(self) -> set[str]:
        return {self.address}


class SigningRing(Record):
    """The PEM of the key that signs now, and the public JWK of every key that ever signed."""

    private: str | None = Field(default=None, repr=False)
    public: tuple[dict[str, str], ...] = ()

    @property
    def address(self) -> str:
        return "signing"

    def publishing(self, *keys: dict[str, str]) -> "SigningRing":
        by_id = {key["kid"]: key for key in (*self.public, *keys)}
        return self.replace(public=tuple(by_id.values()))


KINDS: dict[str, type[Record]] = {
    "matrix": Matrix,
    "projection": Projection,
    "version": NameVersion,
    "name": Name,
    "key": ApiKey,
    "signing": SigningRing,
}
