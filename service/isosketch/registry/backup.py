"""Export and import of the whole registry.

An export is a JSON Lines file: a header, one line for each entry, and a last line with the SHA-256 of all
the lines before it.
"""

import base64
import functools
import hashlib
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import orjson

from isosketch.errors import DamagedRecord, MalformedBody, NotFound, UnsupportedFormat
from isosketch.registry.certificates import certificate_path
from isosketch.registry.memory import is_behind
from isosketch.registry.projections import put_matrix, read_matrix
from isosketch.registry.records import (
    KINDS,
    ApiKey,
    Matrix,
    Name,
    NameVersion,
    Projection,
    SigningRing,
    StoredRecord,
    WithdrawnKeys,
)
from isosketch.registry.stores import Registry
from isosketch.registry.transactions import RECORDS, RECORDS_PER_TURN, Database, Transaction
from isosketch.sketch.stored import matrix_address

FORMAT = 1
HEADER = orjson.dumps({"isosketch_export": FORMAT})

_HEADER_START = b'{"isosketch_export":'
_UNREADABLE = (ValueError, KeyError, TypeError, AttributeError)

# Lists the records at one moment, so that every name's projection is in the export too. Specs can be large
# and are never removed, so only their paths are returned.
SNAPSHOT = """
local found = {}
for i, path in ipairs(redis.call('HKEYS', KEYS[1])) do
  found[i] = {path, path:find('^projection/[%w_/-]+$') and '' or redis.call('HGET', KEYS[1], path)}
end
return found
"""
SNAPSHOT_RECORD_BYTES = 1000  # Sets the deadline of that script.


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


def _read_header(file: IO[bytes]) -> bytes:
    # The digest leaves out line ends and a byte-order mark, because copying a file as text changes them.
    return file.readline(256).removeprefix(b"\xef\xbb\xbf").strip()


def _read_entries(file: IO[bytes]) -> Iterator[Entry]:
    """Yield an export's entries. The checksum comes last, so trust none of them until all are read."""
    header = _read_header(file)
    if header != HEADER:
        if header.startswith(_HEADER_START):
            raise UnsupportedFormat("this export is in a format that needs a later release")
        raise UnsupportedFormat("this file is not an isosketch export; if it is compressed, unpack it")
    digest = hashlib.sha256(header)
    for number, line in enumerate(map(bytes.strip, file), start=2):
        if not line:
            continue
        try:
            fields = orjson.loads(line)
            entry = None if fields["kind"] == "end" else _parse_entry(fields)
        except _UNREADABLE:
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

    async for path, stored in _snapshot(database):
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


async def _snapshot(database: Database) -> AsyncIterator[tuple[str, bytes]]:
    nbytes = SNAPSHOT_RECORD_BYTES * await database.backend.read("HLEN", RECORDS)
    listed = await database.backend.read("EVAL", SNAPSHOT, 1, RECORDS, nbytes=nbytes)
    records = sorted((path.decode(errors="backslashreplace"), stored) for path, stored in listed)
    for path, stored in records:
        if stored:
            yield path, stored
    async for path, stored in database.stream([path for path, stored in records if not stored]):
        yield path, stored


def lost_since(earlier: IO[bytes], export: IO[bytes]) -> list[str]:
    """Return the paths of an ``earlier`` export that are missing from ``export``, or older in it.

    Certificates expire, so they do not count. If ``earlier`` is damaged, its readable lines still count.
    """
    if not _read_header(earlier).startswith(_HEADER_START):
        return []
    # A projection or a matrix has no state that must last, so its path is enough.
    current = {
        record.path: None if isinstance(record, Projection | Matrix) else record
        for record in filter(None, map(_lasting_record, _read_entries(export)))
    }
    withdrawn = current.get(WithdrawnKeys().path)
    lost = []
    for number, line in enumerate(earlier, start=2):
        try:
            fields = orjson.loads(line)
            old = None if fields["kind"] == "end" else _lasting_record(_parse_entry(fields))
        except orjson.JSONDecodeError:
            continue
        except _UNREADABLE:
            lost.append(f"line {number}, which this release cannot read")
            continue
        if isinstance(old, SigningRing):
            # Withdrawing a signing key removes it on purpose, and rotating replaces the private key.
            gone = withdrawn.withdrawn_at if isinstance(withdrawn, WithdrawnKeys) else {}
            old = SigningRing(public=tuple(key for key in old.public if key["kid"] not in gone))
        if old and (old.path not in current or ((new := current[old.path]) and is_behind(new, old))):
            lost.append(old.path)
    return lost


def _lasting_record(entry: Entry) -> StoredRecord | None:
    if isinstance(entry, CertificateEntry):
        return None
    return entry.matrix if isinstance(entry, MatrixEntry) else entry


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
        await Transaction(database).merge(history)  # A dry run that only looks for conflicts.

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
        await database.merge(history)
    return counts


async def _merge_in_groups(database: Database, records: Sequence[StoredRecord]) -> None:
    for start in range(0, len(records), RECORDS_PER_TURN):
        await database.merge(records[start : start + RECORDS_PER_TURN])
