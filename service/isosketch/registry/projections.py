"""Projections and their stored matrices: a team's own, and those that other teams share with it."""

import asyncio
import re
from collections.abc import Callable, Iterable, Sequence

from isosketch.errors import Conflict, DamagedRecord, Forbidden, InvalidSpec, NotFound, quote
from isosketch.models.spec_fields import MATRIX_ADDRESS, PROJECTION_ID
from isosketch.registry import records
from isosketch.registry.connection.backend import PREFIX
from isosketch.registry.identifiers import check_shared_with, is_id
from isosketch.registry.names import Names, own_live_projection, retired_error
from isosketch.registry.records import Matrix, Name, Projection, allowed_teams, as_seen_by, now
from isosketch.registry.transactions import Database, Page, Transaction, encode_cursor, start_of_page
from isosketch.sketch.spec import Spec
from isosketch.sketch.stored import matrix_address

# Called with the bytes of memory that a read is about to need. It may raise to prevent the read.
Reserve = Callable[[int], None]


class Projections:
    """The store of projections. In each method ``team`` is the caller's team, and ``ref`` an id or a name."""

    def __init__(self, database: Database, names: Names) -> None:
        self._database = database
        self._names = names

    async def create(self, team: str, spec: Spec, matrix: bytes | None = None) -> tuple[Projection, bool]:
        """Store a spec, and its ``matrix`` if one is given. Return the record, and whether it was created.

        This also brings back a retired projection, and repairs a damaged record.
        """
        new_matrix = None if matrix is None else await _matrix_record(team, matrix)
        if new_matrix and new_matrix.id not in spec.needs:
            raise InvalidSpec(f"the spec does not use the matrix {new_matrix.id} that came with it")

        async def decide(transaction: Transaction) -> tuple[Projection, bool]:
            for part in spec.needs:
                if is_id(part):
                    await own_live_projection(transaction, team, part, "use as a stage")
                elif new_matrix and matrix is not None:
                    await put_matrix(transaction, new_matrix, matrix)
                else:
                    await _get_matrix(transaction, team, part)
            known = await transaction.get(Projection, Projection.path_of(team, spec.id), repairing=True)
            if known is None:
                return transaction.put(Projection(team=team, spec=spec, created_at=now())), True
            if known.retired_at:
                return transaction.put(known.replace(retired_at=None)), True
            return known, False

        return await self._database.transact(decide)

    async def resolve(self, team: str, ref: str) -> Projection:
        """Return the live projection that ``ref`` refers to, or raise ``NotFound`` or ``Retired``."""
        projection = await self._find(team, ref)
        if projection.retired_at:
            raise retired_error(projection)
        return as_seen_by(team, projection)

    async def parts(self, projection: Projection, reserve: Reserve | None = None) -> dict[str, Spec | bytes]:
        """Return the stages and matrices that a projection needs. Any team that may use it may read them."""
        return await self.parts_for(projection.team, projection.spec.needs, retired_too=True, reserve=reserve)

    async def parts_for(
        self, team: str, addresses: Iterable[str], retired_too: bool = False, reserve: Reserve | None = None
    ) -> dict[str, Spec | bytes]:
        """Return the team's own stages and matrices at these addresses, and the parts that those need."""
        parts: dict[str, Spec | bytes] = {}
        wanted = [*addresses]
        while wanted:
            address = wanted.pop(0)
            if address in parts:
                continue
            if is_id(address):
                if retired_too:
                    stage = await _get(self._database, team, address)
                else:
                    stage = await own_live_projection(self._database, team, address, "use as a stage")
                parts[address] = stage.spec
                wanted.extend(stage.spec.needs)
            elif re.fullmatch(MATRIX_ADDRESS, address):
                parts[address] = await read_matrix(self._database, team, address, reserve)
            else:
                raise InvalidSpec(f"{quote(address)} is neither a projection id nor a matrix address")
        return parts

    async def list(self, team: str, cursor: str | None = None, limit: int = 100) -> Page[Projection]:
        """List the team's own live projections and those shared with it, sorted by id."""
        last_id = start_of_page(cursor, limit, PROJECTION_ID)
        after = f"{last_id}/~" if last_id else ""
        owners: dict[str, str] = {}
        # Several teams may share the same id, so a page can need more index entries than it has items.
        while len(owners) <= limit:
            entries = await self._database.scan(records.visible_index(team), after, limit + 1)
            for projection_id, owner in (entry.split("/") for entry in entries):
                if owner == team or projection_id not in owners:
                    owners[projection_id] = owner
            if len(entries) <= limit:
                break
            after = entries[-1]
        ids = [*owners][:limit]
        found = await self._get_many((owners[each], each) for each in ids)
        items = [as_seen_by(team, one) for one in found if team in allowed_teams(one) and not one.retired_at]
        return Page(items, encode_cursor(ids[-1]) if len(owners) > limit else None)

    async def retire(self, team: str, ref: str, force: bool = False) -> Projection:
        """Take a projection out of use. With ``force``, do so even if a name points at it."""
        projection_id = await self._own_id(team, ref)

        async def decide(transaction: Transaction) -> Projection:
            projection = await _get(transaction, team, projection_id)
            if projection.retired_at:
                return projection
            if chain := await transaction.first_entry(records.dependents_index(team, projection_id)):
                raise Conflict(
                    f"{projection_id} is a stage of the chain {chain}; retire the chain first", chain=chain
                )
            names = records.current_names_index(team, projection_id)
            if not force and (name := await transaction.first_entry(names)):
                raise Conflict(
                    f"the name {name} points at {projection_id}; move the name first, or retire with force",
                    name=name,
                )
            return transaction.put(projection.replace(retired_at=now()))

        return await self._database.transact(decide)

    async def share(self, team: str, ref: str, teams: Iterable[str]) -> Projection:
        """Set which other teams may use a projection."""
        shared_with = check_shared_with(team, teams)
        projection_id = await self._own_id(team, ref)

        async def decide(transaction: Transaction) -> Projection:
            projection = await _get(transaction, team, projection_id)
            # A retired projection comes back still shared, so its owner must be able to remove teams.
            if projection.retired_at and not set(shared_with) <= set(projection.shared_with):
                raise retired_error(projection)
            return transaction.put(projection.replace(shared_with=shared_with))

        return await self._database.transact(decide)

    async def _own_id(self, team: str, ref: str) -> str:
        """Return the id that ``ref`` refers to, or raise if another team owns the projection."""
        own = await self._database.get(Projection, Projection.path_of(team, ref)) if is_id(ref) else None
        found = own or await self._find(team, ref)
        if found.team != team:
            raise Forbidden(f"{found.id} belongs to team {found.team}; only that team can change it")
        return found.id

    async def _find(self, team: str, ref: str) -> Projection:
        """Return a record that the team may use. Prefer a live record, and then the team's own."""
        if not is_id(ref):
            target = await self._names.target(team, ref)
            return await _get(self._database, target.team, target.projection_id)
        found = await self._database.get(Projection, Projection.path_of(team, ref))
        if found and not found.retired_at:
            return found
        for shared in await self._shared_with(team, ref):
            if not shared.retired_at:
                return shared
            found = found or shared
        if found is None:
            raise NotFound(f"there is no projection {ref}")
        return found

    async def _shared_with(self, team: str, projection_id: str) -> Iterable[Projection]:
        """Return the records of this id that other teams share with ``team``, directly or through a name.

        The index only says where to look. Access is decided by the records, which have checksums.
        """
        scan = self._database.scan
        owners = await scan(f"{records.visible_index(team)}{projection_id}/")
        owners += await scan(f"{records.retired_index(team)}{projection_id}/")
        direct = await self._get_many((owner, projection_id) for owner in owners)

        paths = [
            Name.path_of(*entry.split("/")) for entry in await scan(records.all_names_index(projection_id))
        ]
        names = await self._database.get_many(Name, paths, drop_damaged=True)
        owners = sorted({name.team for name in names if team in name.shared_with})
        by_name = await self._get_many((owner, projection_id) for owner in owners)
        return [*(each for each in direct if team in each.shared_with), *by_name]

    async def _get_many(self, owners_and_ids: Iterable[tuple[str, str]]) -> Sequence[Projection]:
        paths = [Projection.path_of(*pair) for pair in owners_and_ids]
        return await self._database.get_many(Projection, paths, drop_damaged=True)


async def _get(source: Database | Transaction, team: str, projection_id: str) -> Projection:
    projection = await source.get(Projection, Projection.path_of(team, projection_id))
    if projection is None:
        raise NotFound(f"there is no projection {projection_id}")
    return projection


async def _get_matrix(source: Database | Transaction, team: str, address: str) -> Matrix:
    matrix = await source.get(Matrix, Matrix.path_of(team, address))
    if matrix is None:
        raise NotFound(f"your team stores no matrix {address}; fit or import it first")
    return matrix


async def _matrix_record(team: str, blob: bytes) -> Matrix:
    return Matrix(team=team, id=await asyncio.to_thread(matrix_address, blob), nbytes=len(blob))


async def put_matrix(transaction: Transaction, matrix: Matrix, blob: bytes) -> None:
    """Write a matrix's record and bytes. Both are written even if they exist, which repairs any damage."""
    await transaction.get(Matrix, matrix.path, repairing=True)
    transaction.put(matrix)
    transaction.put_blob(f"{PREFIX}:{matrix.path}", blob)


async def read_matrix(database: Database, team: str, address: str, reserve: Reserve | None = None) -> bytes:
    """Return the bytes of a team's matrix, after checking them against the address."""
    matrix = await _get_matrix(database, team, address)
    if reserve is not None:
        reserve(2 * matrix.nbytes)  # One copy is the result, and the other is the Redis client's buffer.
    blob: bytes | None = await database.backend.read("GET", f"{PREFIX}:{matrix.path}", nbytes=matrix.nbytes)
    if blob is None or await _matrix_record(team, blob) != matrix:
        raise DamagedRecord(
            f"the stored matrix {address} is damaged: it does not match its address; "
            "import it again, or restore it from an export"
        )
    return blob
