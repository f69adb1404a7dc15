"""Names: an append-only history of projection ids, moved by compare-and-set.

Another team's name is always written ``owner:name``. A bare name is the caller's own, so nothing that a
neighbour shares can ever change what it means.
"""

from collections.abc import Iterable, Sequence

from isosketch.errors import Conflict, DamagedRecord, Forbidden, InvalidOption, NotFound, Retired, quote
from isosketch.registry.identifiers import NAME, TEAM, NameReference, check_audience, is_id
from isosketch.registry.records import Name, NameVersion, Projection, now
from isosketch.registry.transactions import Page, Table, Transaction, cursor_at, drop_damaged, start_of_page


class Names:
    def __init__(self, table: Table) -> None:
        self._table = table

    async def put(
        self, team: str, name: str, projection_id: str, expected_version: int | None = None
    ) -> tuple[Name, bool]:
        """Point a name at a projection, and say whether that made a new version.

        With ``expected_version`` the name moves only from that version; 0 means that it must be new.
        """
        name = await self._own(team, name)
        if not is_id(projection_id):
            raise InvalidOption(f"{quote(projection_id)} is not a projection id ('prj_' and 32 hex digits)")

        async def decide(transaction: Transaction) -> tuple[Name, bool]:
            await own_live_projection(transaction, team, projection_id, "named")
            head = await transaction.get(Name, Name.at(team, name))
            current = head.version if head else 0
            # A request that is repeated because its answer was lost finds its own work, one version on.
            if (
                head
                and head.projection_id == projection_id
                and expected_version in (None, current, current - 1)
            ):
                return head, False
            if expected_version not in (None, current):
                state = f"is at version {current}" if head else "does not exist yet"
                raise Conflict(
                    f"the name {name} {state}, but version {expected_version} was expected",
                    current_version=current,
                )
            version = NameVersion(
                team=team, name=name, version=current + 1, projection_id=projection_id, created_at=now()
            )
            if await transaction.get(NameVersion, version.address) is None:
                transaction.put(version)
            elif await self._table.get(Name, Name.at(team, name)) == head:
                raise DamagedRecord(f"the name {name} is behind its own history; restore it from an export")
            # Otherwise another writer came between, and the commit fails on the head.
            return transaction.put(_head_at(version, head.shared_with if head else ())), True

        return await self._table.transact(decide)

    async def get(self, team: str, name: str) -> Name:
        return _as_seen_by(team, await self._head(team, NameReference.parse_whole(team, name)))

    async def target(self, team: str, ref: str) -> Name | NameVersion:
        """The version that ``ref`` stands for."""
        reference = NameReference.parse(team, ref)
        head = await self._head(team, reference)
        if reference.version in (None, head.version):
            return head
        if reference.version is None or reference.version > head.version:
            raise NotFound(
                f"the name {head.ref_for(team)} has versions 1 to {head.version}, not {reference.version}"
            )
        return (await self._versions(head, [reference.version]))[0]

    async def history(self, team: str, name: str) -> Sequence[NameVersion]:
        """Every version, oldest first."""
        head = await self.get(team, name)
        return await self._versions(head, range(1, head.version + 1))

    async def list(self, team: str, cursor: str | None = None, limit: int = 100) -> Page[Name]:
        """Own and shared names, in order of name."""
        after = start_of_page(cursor, limit, f"{NAME}/{TEAM}")
        links = await self._table.links(f"knows/{team}/", after, limit + 1)
        places = (link.split("/") for link in links[:limit])
        heads = drop_damaged(
            await self._table.get_many(Name, [Name.at(owner, name) for name, owner in places])
        )
        items = [_as_seen_by(team, head) for head in heads if team in (head.team, *head.shared_with)]
        return Page(items, cursor_at(links[limit - 1]) if len(links) > limit else None)

    async def share(self, team: str, name: str, teams: Iterable[str]) -> Name:
        """Set which other teams may use a name, and with it the projection of each of its versions."""
        name = await self._own(team, name)
        audience = check_audience(team, teams)

        async def decide(transaction: Transaction) -> Name:
            head = await transaction.get(Name, Name.at(team, name))
            if head is None:
                raise NotFound(f"there is no name {name}")
            return transaction.put(head.replace(shared_with=audience))

        return await self._table.transact(decide)

    async def _own(self, team: str, name: str) -> str:
        reference = NameReference.parse_whole(team, name)
        if reference.owner != team:
            await self._head(team, reference)  # One that is not shared must look as if it did not exist.
            raise Forbidden(
                f"the name {name} belongs to team {reference.owner}; yours may use it, not change it"
            )
        return reference.name

    async def _head(self, team: str, reference: NameReference) -> Name:
        head = await self._table.get(Name, Name.at(reference.owner, reference.name))
        if head is not None and team in (head.team, *head.shared_with):
            return head
        written = reference.name if reference.owner == team else f"{reference.owner}:{reference.name}"
        sharers = await self._table.links(f"knows/{team}/{reference.name}/", limit=1)
        hint = "".join(f"; the one that team {owner} shares is {owner}:{reference.name}" for owner in sharers)
        raise NotFound(f"there is no name {written}{hint}")

    async def _versions(self, head: Name, numbers: Iterable[int]) -> Sequence[NameVersion]:
        addresses = [NameVersion.at(head.team, head.name, number) for number in numbers]
        versions = []
        for version in await self._table.get_many(NameVersion, addresses):
            if isinstance(version, DamagedRecord):
                raise version
            versions.append(version)
        return versions


def _head_at(version: NameVersion, shared_with: tuple[str, ...]) -> Name:
    return Name(
        team=version.team,
        name=version.name,
        version=version.version,
        projection_id=version.projection_id,
        updated_at=version.created_at,
        shared_with=shared_with,
    )


def _as_seen_by(team: str, head: Name) -> Name:
    return head if head.team == team else head.replace(shared_with=())


def retired(projection: Projection) -> Retired:
    return Retired(
        f"{projection.id} was retired on {projection.retired_at:%Y-%m-%d}; post its spec to bring it back",
        spec=projection.spec.to_dict(),
    )


async def own_live_projection(
    source: Table | Transaction, team: str, projection_id: str, use: str
) -> Projection:
    projection = await source.get(Projection, Projection.at(team, projection_id))
    if projection is None:
        raise NotFound(f"your team has no projection {projection_id} of its own to be {use}; create it first")
    if projection.retired_at:
        raise retired(projection)
    return projection
