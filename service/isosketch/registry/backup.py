"""Export and import of the whole registry.

An export is a JSON Lines file: a header, one line for each entry, and a last line with the SHA-256 of all
the lines before it.
"""

import base64
import functools
import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import orjson

from isosketch.errors import Conflict, DamagedRecord, MalformedBody, NotFound, UnsupportedFormat
from isosketch.registry.certificates import certificate_path
from isosketch.registry.projections import put_matrix, read_matrix
from isosketch.registry.records import (
    KINDS,
    ApiKey,
    Matrix,
    Name,
    NameVersion,
    SigningRing,
    StoredRecord,
    WithdrawnKeys,
)
from isosketch.registry.stores import Registry
from isosketch.registry.transactions import RECORDS, Database, Transaction
from isosketch.sketch.stored import matrix_address

FORMAT = 1
HEADER = orjson.dumps({"isosketch_export": FORMAT})

RECORDS_PER_TRANSACTION = 500
TYPICAL_RECORD_BYTES = 1000  # Sets the deadline for reading all records.


@dataclass(frozen=True)
class MatrixEntry:
    matrix: Matrix
    blob: bytes


@dataclass(frozen=True)
class CertificateEntry:
    team: str
    certificate: dict[str, Any]
    expires_at: int


Entry = StoredRecord | MatrixEntry | CertificateEntry


def _kind_of(entry: Entry) -> str:
    if isinstance(entry, StoredRecord):
        return entry.path.partition("/")[0]
    return "matrix" if isinstance(entry, MatrixEntry) else "certificate"


def _entry_fields(entry: Entry) -> dict[str, Any]:
    if isinstance(entry, StoredRecord):
        return {"record": entry.model_dump(mode="json")}
    if isinstance(entry, MatrixEntry):
        return {"team": entry.matrix.team, "base64": base64.b64encode(entry.blob).decode()}
    return vars(entry)


def _read_entries(file: IO[bytes]) -> Iterator[Entry]:
    """Yield an export's entries. The checksum comes last, so trust none of them until all are read."""
    # The digest leaves out line ends and a byte-order mark, because copying a file as text changes them.
    header = file.readline(256).removeprefix(b"\xef\xbb\xbf").strip()
    if header != HEADER:
        if header.startswith(b'{"isosketch_export":'):
            raise UnsupportedFormat("this export is in a format that needs a later release")
        raise UnsupportedFormat("this file is not an isosketch export; if it is compressed, unpack it")
    digest = hashlib.sha256(header)
    for number, line in enumerate(map(bytes.strip, file), start=2):
        if not line:
            continue
        try:
            fields = orjson.loads(line)
            entry = None if fields["kind"] == "end" else _parse_entry(fields)
        except (ValueError, KeyError, TypeError, AttributeError):
            # The cause is hidden, because it could quote the private signing key.
            raise MalformedBody("the export is cut off or damaged", line=number) from None
        if entry is None:
            if fields.get("sha256") != digest.hexdigest():
                raise MalformedBody("the export was changed after it was written: its checksum differs")
            if any(rest.strip() for rest in file):
                raise MalformedBody("more text follows the export's end; import one at a time", line=number)
            return
        digest.update(line)
        yield entry
    raise MalformedBody("the export is cut off: its last line is missing")


def _parse_entry(fields: dict[str, Any]) -> Entry:
    if fields["kind"] == "certificate":
        certificate_path(fields["team"], fields["certificate"]["id"])
        return CertificateEntry(fields["team"], fields["certificate"], int(fields["expires_at"]))
    if fields["kind"] == "matrix":
        blob = base64.b64decode(fields["base64"], validate=True)
        return MatrixEntry(Matrix(team=fields["team"], id=matrix_address(blob), nbytes=len(blob)), blob)
    return KINDS[fields["kind"]].model_validate(fields["record"])


async def export_registry(registry: Registry, file: IO[bytes]) -> tuple[Counter[str], list[DamagedRecord]]:
    """Write every readable entry. Return the count of each kind, and an error for each damaged entry."""
    database = Database(registry.backend, {})
    file.write(HEADER + b"\n")
    digest = hashlib.sha256(HEADER)
    counts: Counter[str] = Counter()
    damage: list[DamagedRecord] = []

    def add(entry: Entry) -> None:
        line = orjson.dumps({"kind": _kind_of(entry), **_entry_fields(entry)})
        digest.update(line)
        file.write(line + b"\n")
        counts[_kind_of(entry)] += 1

    # One command reads all records at one moment, so every name's projection is in the file too.
    nbytes = TYPICAL_RECORD_BYTES * await database.backend.read("HLEN", RECORDS)
    snapshot: dict[bytes, bytes] = await database.backend.read("HGETALL", RECORDS, nbytes=nbytes)
    for field, stored in sorted(snapshot.items()):
        path = field.decode(errors="backslashreplace")
        try:
            kind = KINDS.get(path.partition("/")[0])
            if kind is None:
                raise DamagedRecord(f"{path!r} is of a kind that this release does not know")
            record = kind.from_stored(path, stored)
            if isinstance(record, Matrix):
                add(MatrixEntry(record, await read_matrix(database, record.team, record.id)))
            else:
                add(record)
        except DamagedRecord as error:
            damage.append(error)

    async for team, certificate_id, expires_at in registry.certificates.ids():
        try:
            add(CertificateEntry(team, await registry.certificates.get(team, certificate_id), expires_at))
        except NotFound:
            continue  # It has just expired.
        except DamagedRecord as error:
            damage.append(error)
    file.write(orjson.dumps({"kind": "end", "sha256": digest.hexdigest()}) + b"\n")
    return counts, damage


async def import_registry(registry: Registry, file: IO[bytes]) -> Counter[str]:
    """Merge an export into the registry, ignoring quotas. Return how many entries of each kind it has.

    Nothing is written if the file is damaged, or if a name's history conflicts with the stored one. An
    interrupted import can be run again.
    """
    database = Database(registry.backend, {})
    counts: Counter[str] = Counter()
    keys: list[StoredRecord] = []
    projections: list[StoredRecord] = []
    histories: dict[str, list[StoredRecord]] = defaultdict(list)
    for entry in _read_entries(file):
        counts[_kind_of(entry)] += 1
        if isinstance(entry, Name | NameVersion):
            histories[Name.path_of(entry.team, entry.name)].append(entry)
        elif isinstance(entry, ApiKey | SigningRing | WithdrawnKeys):
            keys.append(entry)
        elif isinstance(entry, StoredRecord):
            projections.append(entry)
    for history in histories.values():
        await _merge(history, Transaction(database))  # A dry run that only looks for conflicts.

    # A service may be running. So keys come before the data that they protect, and each record comes
    # after the records that it needs.
    await _merge_in_groups(database, keys)
    file.seek(0)
    for entry in _read_entries(file):
        if isinstance(entry, MatrixEntry):
            await database.transact(functools.partial(put_matrix, matrix=entry.matrix, blob=entry.blob))
        elif isinstance(entry, CertificateEntry):
            await registry.certificates.restore(entry.team, entry.certificate, entry.expires_at)
    await _merge_in_groups(database, projections)
    for history in histories.values():
        await database.transact(functools.partial(_merge, history))
    return counts


async def _merge_in_groups(database: Database, records: Sequence[StoredRecord]) -> None:
    for start in range(0, len(records), RECORDS_PER_TRANSACTION):
        await database.transact(functools.partial(_merge, records[start : start + RECORDS_PER_TRANSACTION]))


async def _merge(records: Sequence[StoredRecord], transaction: Transaction) -> None:
    await transaction.prefetch([record.path for record in records])
    for incoming in records:
        stored = await transaction.get(type(incoming), incoming.path, repairing=True)
        merged = incoming if stored is None else _merged(stored, incoming)
        if merged is not stored:
            transaction.put(merged)


def _merged(stored: StoredRecord, incoming: StoredRecord) -> StoredRecord:
    """Keep the stored record. Take only revocations, newer name versions and missing keys from the import."""
    match stored, incoming:
        case ApiKey(revoked_at=None), ApiKey(revoked_at=revoked_at) if revoked_at:
            return incoming
        case Name() as here, Name() as there if there.version > here.version:
            return there.replace(shared_with=here.shared_with)
        case NameVersion() as here, NameVersion() as there if here.projection_id != there.projection_id:
            raise Conflict(
                f"{here.name}@{here.version} of team {here.team} is {here.projection_id} here and "
                f"{there.projection_id} in the export; an import cannot change a name's history"
            )
        case SigningRing() as ring, SigningRing() as other:
            return ring.replace(private=ring.private or other.private).with_public(*other.public)
        case WithdrawnKeys() as ours, WithdrawnKeys() as theirs:
            return ours.replace(withdrawn_at=theirs.withdrawn_at | ours.withdrawn_at)
    return stored
