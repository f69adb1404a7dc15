"""Projections: each team's own, and those that other teams share with it."""

import asyncio
import re
from collections.abc import Callable, Iterable

from isosketch.errors import Conflict, DamagedRecord, Forbidden, InvalidSpec, NotFound, quote
from isosketch.registry.connection.backend import PREFIX
from isosketch.registry.identifiers import MATRIX_ADDRESS, PROJECTION_ID, check_audience, is_id
from isosketch.registry.names import Names, own_live_projection, retired
from isosketch.registry.records import Matrix, Name, Projection, now
from isosketch.registry.transactions import Page, Table, Transaction, cursor_at, drop_damaged, start_of_page
from isosketch.sketch.spec import Spec
from isosketch.sketch.stored import matrix_address

# Told how many bytes of memory a read is about to take; it may raise to refuse it.
Reserve = Callable[[int], None]


class Projections:
    def __init__(self, table: Table, names: Names) -> None:
        self._table = table
        self._names = names

    async def create(self, team: str, spec: Spec, matrix: bytes | None = None) -> tuple[Projection, bool]:
        """Store a spec, with its ``matrix`` if it is new, and say whether anything was created.

        This also brings back a retired projection, and repairs a damaged record.
        """
        new_matrix = None if matrix is None else await describe_matrix(team, matrix)
        if new_matrix and new_matrix.id not in spec.needs:
            raise InvalidSpec(f"the spec does not use the matrix {new_matrix.id} that came with it")

        async def decide(transaction: Transaction) -> tuple[Projection, bool]:
            for part in spec.needs:
                if is_id(part):
                    await own_live_projection(transaction, team, part, "a stage")
                elif new_matrix and matrix is not None:
                    await put_matrix(transaction, new_matrix, matrix)
                elif await transaction.get(Matrix, Matrix.at(team, part)) is None:
                    raise no_such_matrix(part)
            known = await transaction.get(Projection, Projection.at(team, spec.id), repairing=True)
            if known is None:
                return transaction.put(Projection(team=team, spec=spec, created_at=now())), True
            if known.retired_at:
                return transaction.put(known.replace(retired_at=None)), True
            return known, False

        return await self._table.transact(decide)

    async def resolve(self, team: str, ref: str) -> Projection:
        """The live projection that an id or a name stands for."""
        projection = await self._find(team, ref)
        if projection.retired_at:
            raise retired(projection)
        return _as_seen_by(team, projection)

    async def parts(self, projection: Projection, reserve: Reserve | None = None) -> dict[str, Spec | bytes]:
        """All that a ``Projector`` needs beside the spec. Whoever may use a projection may have these."""
        return await self.parts_for(projection.team, projection.spec.needs, retired_too=True, reserve=reserve)

    async def parts_for(
        self, team: str, addresses: Iterable[str], retired_too: bool = False, reserve: Reserve | None = None
    ) -> dict[str, Spec | bytes]:
        """The team's own stages and matrices at these addresses, and what those need in turn."""
        parts: dict[str, Spec | bytes] = {}
        wanted = [*addresses]
        while wanted:
            address = wanted.pop(0)
            if address in parts:
                continue
            if is_id(address):
                if retired_too:
                    stage = await _reread(self._table, team, address)
                else:
                    stage = await own_live_projection(self._table, team, address, "a stage")
                parts[address] = stage.spec
                wanted.extend(stage.spec.needs)
            elif re.fullmatch(MATRIX_ADDRESS, address):
                parts[address] = await read_matrix(self._table, team, address, reserve)
            else:
                raise InvalidSpec(f"{quote(address)} is neither a projection id nor a matrix address")
        return parts

    async def list(self, team: str, cursor: str | None = None, limit: int = 100) -> Page[Projection]:
        """Live projections, own and shared, in order of id."""
        last = start_of_page(cursor, limit, PROJECTION_ID)
        owners: dict[str, str] = {}
        # Several teams may share one id with this one, so it can take more links than the page has places.
        after = f"{last}/~" if last else ""
        while len(owners) <= limit:
            links = await self._table.links(f"sees/{team}/", after, limit + 1)
            for link in links:
                projection_id, owner = link.split("/")
                if owner == team or projection_id not in owners:
                    owners[projection_id] = owner
            if len(links) <= limit:
                break
            after = links[-1]
        ids = [*owners][:limit]
        found = await self._table.get_many(Projection, [Projection.at(owners[each], each) for each in ids])
        items = [
            _as_seen_by(team, each)
            for each in drop_damaged(found)
            if _reaches(team, each) and not each.retired_at
        ]
        return Page(items, cursor_at(ids[-1]) if len(owners) > limit else None)

    async def retire(self, team: str, ref: str, force: bool = False) -> Projection:
        """Take a projection out of use. ``force`` does so even if a name points at it."""
        projection_id = (await self._find_own(team, ref)).id

        async def decide(transaction: Transaction) -> Projection:
            projection = await _reread(transaction, team, projection_id)
            if projection.retired_at:
                return projection
            if chain := await transaction.first_link(f"part/{team}/{projection_id}/"):
                raise Conflict(
                    f"{projection_id} is a stage of the chain {chain}; retire that first", chain=chain
                )
            if not force and (name := await transaction.first_link(f"points/{team}/{projection_id}/")):
                raise Conflict(
                    f"the name {name} points at {projection_id}; move the name first, or retire with force",
                    name=name,
                )
            return transaction.put(projection.replace(retired_at=now()))

        return await self._table.transact(decide)

    async def share(self, team: str, ref: str, teams: Iterable[str]) -> Projection:
        """Set which other teams may use a projection."""
        audience = check_audience(team, teams)
        projection_id = (await self._find_own(team, ref)).id

        async def decide(transaction: Transaction) -> Projection:
            projection = await _reread(transaction, team, projection_id)
            # A retired one's sharing comes back with it, so that can still be ended.
            if projection.retired_at and not set(audience) <= set(projection.shared_with):
                raise retired(projection)
            return transaction.put(projection.replace(shared_with=audience))

        return await self._table.transact(decide)

    async def _find_own(self, team: str, ref: str) -> Projection:
        own = await self._table.get(Projection, Projection.at(team, ref)) if is_id(ref) else None
        projection = own or await self._find(team, ref)
        if projection.team != team:
            raise Forbidden(
                f"{projection.id} belongs to team {projection.team}; yours may use it, not change it"
            )
        return projection

    async def _find(self, team: str, ref: str) -> Projection:
        """A live holding that ``team`` can reach, its own first; failing that, a retired one."""
        if not is_id(ref):
            target = await self._names.target(team, ref)
            return await _reread(self._table, target.team, target.projection_id)
        found = await self._table.get(Projection, Projection.at(team, ref))
        if found and not found.retired_at:
            return found
        for shared in await self._shared_holdings(team, ref):
            if not shared.retired_at:
                return shared
            found = found or shared
        if found is None:
            raise NotFound(f"there is no projection {ref}")
        return found

    async def _shared_holdings(self, team: str, projection_id: str) -> Iterable[Projection]:
        """The index only says where to look; access is always decided by the checked records."""
        table = self._table
        links = [*await table.links(f"sees/{team}/{projection_id}/")]
        links += await table.links(f"saw/{team}/{projection_id}/")
        direct = await table.get_many(Projection, [Projection.at(owner, projection_id) for owner in links])

        named = [link.split("/") for link in await table.links(f"named/{projection_id}/")]
        names = await table.get_many(Name, [Name.at(owner, name) for owner, name in named])
        owners = sorted({name.team for name in drop_damaged(names) if team in name.shared_with})
        by_name = await table.get_many(Projection, [Projection.at(owner, projection_id) for owner in owners])
        return [each for each in drop_damaged(direct) if team in each.shared_with] + drop_damaged(by_name)


async def _reread(source: Table | Transaction, team: str, projection_id: str) -> Projection:
    projection = await source.get(Projection, Projection.at(team, projection_id))
    if projection is None:
        raise NotFound(f"there is no projection {projection_id}")
    return projection


def _reaches(team: str, projection: Projection) -> bool:
    return team == projection.team or team in projection.shared_with


def _as_seen_by(team: str, projection: Projection) -> Projection:
    return projection if projection.team == team else projection.replace(shared_with=())


def blob_key(matrix: Matrix) -> str:
    return f"{PREFIX}:{matrix.address}"


def no_such_matrix(matrix_id: str) -> NotFound:
    return NotFound(f"your team stores no matrix {matrix_id}; fit or import it first")


async def describe_matrix(team: str, blob: bytes) -> Matrix:
    return Matrix(team=team, id=await asyncio.to_thread(matrix_address, blob), nbytes=len(blob))


async def put_matrix(transaction: Transaction, matrix: Matrix, blob: bytes) -> None:
    """The bytes are written even if the matrix is known, which repairs a damaged copy."""
    await transaction.get(Matrix, matrix.address, repairing=True)
    transaction.put(matrix)
    transaction.put_blob(blob_key(matrix), blob)


async def read_matrix(table: Table, team: str, matrix_id: str, reserve: Reserve | None = None) -> bytes:
    matrix = await table.get(Matrix, Matrix.at(team, matrix_id))
    if matrix is None:
        raise no_such_matrix(matrix_id)
    if reserve is not None:
        reserve(2 * matrix.nbytes)  # The bytes, and the parser's buffer that they come through.
    blob: bytes | None = await table.backend.read("GET", blob_key(matrix), nbytes=matrix.nbytes)
    if blob is None or await describe_matrix(team, blob) != matrix:
        raise DamagedRecord(
            f"the stored matrix {matrix_id} is damaged: it does not match its address; "
            "import it again, or restore it from an export"
        )
    return blob
