"""The export file: JSON Lines, between a header and a last line that holds the SHA-256 of all before it."""

import base64
import functools
import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import orjson

from isosketch.errors import Conflict, DamagedRecord, MalformedBody, NotFound, UnsupportedFormat
from isosketch.registry.certificates import certificate_address
from isosketch.registry.projections import put_matrix, read_matrix
from isosketch.registry.records import KINDS, ApiKey, Matrix, Name, NameVersion, Record, SigningRing
from isosketch.registry.stores import Registry
from isosketch.registry.transactions import RECORDS, Table, Transaction
from isosketch.sketch.stored import matrix_address

FORMAT = 1

GROUP = 500  # Records in one transaction.
RECORD_NBYTES = 1000


@dataclass(frozen=True)
class MatrixEntry:
    matrix: Matrix
    blob: bytes


@dataclass(frozen=True)
class CertificateEntry:
    team: str
    certificate: dict[str, Any]
    expires_at: int


Entry = Record | MatrixEntry | CertificateEntry


def kind_of(entry: Entry) -> str:
    if isinstance(entry, Record):
        return entry.address.partition("/")[0]
    return "matrix" if isinstance(entry, MatrixEntry) else "certificate"


class ArchiveWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._digest = hashlib.sha256()
        self._write({"isosketch_export": FORMAT})

    def add(self, entry: Entry) -> None:
        fields: dict[str, Any]
        if isinstance(entry, Record):
            fields = {"record": entry.model_dump(mode="json")}
        elif isinstance(entry, MatrixEntry):
            fields = {"team": entry.matrix.team, "base64": base64.b64encode(entry.blob).decode()}
        else:
            fields = vars(entry)
        self._write({"kind": kind_of(entry), **fields})

    def finish(self) -> None:
        self._write({"kind": "end", "sha256": self._digest.hexdigest()})

    def _write(self, fields: dict[str, Any]) -> None:
        line = orjson.dumps(fields)
        self._digest.update(line)
        self._file.write(line + b"\n")


def read_archive(file: IO[bytes]) -> Iterator[Entry]:
    """The entries. Only reading to the end shows that the file is whole."""
    # Line ends and a byte-order mark are left out of the digest: copying a file as text changes them.
    header = file.readline(256).removeprefix(b"\xef\xbb\xbf").strip()
    if header != orjson.dumps({"isosketch_export": FORMAT}):
        if header.startswith(b'{"isosketch_export":'):
            raise UnsupportedFormat("this export is in a format that needs a later release")
        raise UnsupportedFormat(
            "this is not a file as `isosketch export` writes it; if it is compressed, unpack it"
        )
    digest = hashlib.sha256(header)
    for number, line in enumerate(map(bytes.strip, file), start=2):
        if not line:
            continue
        try:
            fields = orjson.loads(line)
            entry = None if fields["kind"] == "end" else _entry(fields)
        except (ValueError, KeyError, TypeError, AttributeError):
            # The cause is left out: it could quote the signing key.
            raise MalformedBody(f"line {number} of the export is cut off or damaged") from None
        if entry is None:
            if fields.get("sha256") != digest.hexdigest():
                raise MalformedBody("the export was changed after it was written: its checksum differs")
            if any(rest.strip() for rest in file):
                raise MalformedBody(
                    f"the export goes on after its end at line {number}; import one at a time"
                )
            return
        digest.update(line)
        yield entry
    raise MalformedBody("the export is cut off: its last line is missing")


def _entry(fields: dict[str, Any]) -> Entry:
    if fields["kind"] == "certificate":
        certificate_address(fields["team"], fields["certificate"]["id"])
        return CertificateEntry(fields["team"], fields["certificate"], int(fields["expires_at"]))
    if fields["kind"] == "matrix":
        blob = base64.b64decode(fields["base64"], validate=True)
        return MatrixEntry(Matrix(team=fields["team"], id=matrix_address(blob), nbytes=len(blob)), blob)
    return KINDS[fields["kind"]].model_validate(fields["record"])


async def export_registry(registry: Registry, file: IO[bytes]) -> tuple[Counter[str], list[DamagedRecord]]:
    """Write all that can be read. Returns how many of each kind, and what had to be left out."""
    table = Table(registry.backend, {})
    writer = ArchiveWriter(file)
    counts: Counter[str] = Counter()
    damage: list[DamagedRecord] = []

    def add(entry: Entry) -> None:
        writer.add(entry)
        counts[kind_of(entry)] += 1

    # One command, so one moment: no name in the file points at a projection that is not.
    nbytes = RECORD_NBYTES * await table.backend.read("HLEN", RECORDS)
    snapshot: dict[bytes, bytes] = await table.backend.read("HGETALL", RECORDS, nbytes=nbytes)
    for field, stored in sorted(snapshot.items()):
        address = field.decode(errors="backslashreplace")
        try:
            kind = KINDS.get(address.partition("/")[0])
            if kind is None:
                raise DamagedRecord(f"{address!r} is of a kind that this release does not know")
            record = kind.from_stored(address, stored)
            if isinstance(record, Matrix):
                add(MatrixEntry(record, await read_matrix(table, record.team, record.id)))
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
    writer.finish()
    return counts, damage


async def import_registry(registry: Registry, file: IO[bytes]) -> Counter[str]:
    """Merge an export, quotas aside. Returns how many of each kind it held.

    Nothing is written unless the whole file is sound and no name's history disagrees. After an interruption,
    run it again.
    """
    table = Table(registry.backend, {})
    counts: Counter[str] = Counter()
    records: list[Record] = []
    histories: dict[str, list[Record]] = defaultdict(list)
    for entry in read_archive(file):
        counts[kind_of(entry)] += 1
        if isinstance(entry, Name | NameVersion):
            histories[Name.at(entry.team, entry.name)].append(entry)
        elif isinstance(entry, Record):
            records.append(entry)
    for history in histories.values():
        await _merge(history, Transaction(table))  # Never committed: this only looks for conflicts.

    # In this order, a running service never finds a record before what guards it or what it needs.
    await _merge_in_groups(table, [record for record in records if isinstance(record, ApiKey | SigningRing)])
    file.seek(0)
    for entry in read_archive(file):
        if isinstance(entry, MatrixEntry):
            await table.transact(functools.partial(put_matrix, matrix=entry.matrix, blob=entry.blob))
        elif isinstance(entry, CertificateEntry):
            await registry.certificates.restore(entry.team, entry.certificate, entry.expires_at)
    await _merge_in_groups(
        table, [record for record in records if not isinstance(record, ApiKey | SigningRing)]
    )
    for history in histories.values():
        await table.transact(functools.partial(_merge, history))
    return counts


async def _merge_in_groups(table: Table, records: Sequence[Record]) -> None:
    for start in range(0, len(records), GROUP):
        await table.transact(functools.partial(_merge, records[start : start + GROUP]))


async def _merge(records: Sequence[Record], transaction: Transaction) -> None:
    await transaction.fetch([record.address for record in records])
    for incoming in records:
        present = await transaction.get(type(incoming), incoming.address, repairing=True)
        merged = incoming if present is None else _merged(present, incoming)
        if merged is not present:
            transaction.put(merged)


def _merged(present: Record, incoming: Record) -> Record:
    """What is there stays, but for a revocation, a longer history and more public keys."""
    match present, incoming:
        case ApiKey(revoked_at=None), ApiKey(revoked_at=revoked_at) if revoked_at:
            return incoming
        case Name() as here, Name() as there if there.version > here.version:
            return there.replace(shared_with=here.shared_with)
        case NameVersion() as here, NameVersion() as there if here.projection_id != there.projection_id:
            raise Conflict(
                f"{here.name}@{here.version} of team {here.team} is {here.projection_id} here and "
                f"{there.projection_id} in the export, and a history is never rewritten"
            )
        case SigningRing() as ring, SigningRing() as other:
            return ring.replace(private=ring.private or other.private).publishing(*other.public)
    return present
