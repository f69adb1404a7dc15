"""Names. A name has an append-only history of projection ids, and it moves by compare-and-set.

A bare name always belongs to the caller's team, and another team's name is written ``owner:name``. So
nothing that another team shares can change what a name means.
"""

from collections.abc import Iterable, Sequence

from isosketch.errors import Conflict, DamagedRecord, Forbidden, InvalidOption, NotFound, Retired, quote
from isosketch.registry.identifiers import NAME, TEAM, NameReference, check_shared_with, is_id
from isosketch.registry.records import (
    Name,
    NameVersion,
    Projection,
    allowed_teams,
    as_seen_by,
    now,
    visible_names_index,
)
from isosketch.registry.transactions import Database, Page, Transaction, encode_cursor, start_of_page


class Names:
    """The store of names. In each method ``team`` is the caller's team. The "head" is the ``Name`` record."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def put(
        self, team: str, name: str, projection_id: str, expected_version: int | None = None
    ) -> tuple[Name, bool]:
        """Point a name at a projection. Return the name, and whether it got a new version.

        With ``expected_version``, the name moves only if it is at that version. 0 means that it must be new.
        """
        name = await self._own_name(team, name)
        if not is_id(projection_id):
            raise InvalidOption(f"{quote(projection_id)} is not a projection id ('prj_' and 32 hex digits)")
        path = Name.path_of(team, name)

        async def decide(transaction: Transaction) -> tuple[Name, bool]:
            await own_live_projection(transaction, team, projection_id, "name")
            head = await transaction.get(Name, path)
            current = head.version if head else 0
            # A request that is repeated after a lost response finds the name already one version ahead.
            up_to_date_or_repeated = expected_version in (None, current, current - 1)
            if head and head.projection_id == projection_id and up_to_date_or_repeated:
                return head, False
            if expected_version not in (None, current):
                state = f"is at version {current}" if head else "does not exist yet"
                raise Conflict(
                    f"the name {name} {state}, but version {expected_version} was expected",
                    current_version=current,
                )
            moved = Name(
                team=team,
                name=name,
                version=current + 1,
                projection_id=projection_id,
                updated_at=now(),
                shared_with=head.shared_with if head else (),
            )
            version = moved.newest_version()
            if await transaction.get(NameVersion, version.path) is None:
                transaction.put(version)
            elif await self._database.get(Name, path) == head:
                raise DamagedRecord(f"the name {name} is older than its history; restore it from an export")
            # Otherwise another writer has just moved the head, so this commit fails and is tried again.
            return transaction.put(moved), True

        return await self._database.transact(decide)

    async def get(self, team: str, name: str) -> Name:
        return as_seen_by(team, await self._head(team, NameReference.parse_unversioned(team, name)))

    async def target(self, team: str, ref: str) -> Name | NameVersion:
        """Return the version that ``ref`` refers to. Without ``@version``, that is the newest."""
        reference = NameReference.parse(team, ref)
        head = await self._head(team, reference)
        wanted = reference.version or head.version
        if wanted > head.version:
            raise NotFound(f"the name {head.ref_for(team)} has versions 1 to {head.version}, not {wanted}")
        return head if wanted == head.version else (await self._versions(head, [wanted]))[0]

    async def history(self, team: str, name: str) -> Sequence[NameVersion]:
        """Return every version of a name, oldest first."""
        head = await self.get(team, name)
        return await self._versions(head, range(1, head.version + 1))

    async def list(self, team: str, cursor: str | None = None, limit: int = 100) -> Page[Name]:
        """List the team's own names and those shared with it, sorted by name."""
        after = start_of_page(cursor, limit, f"{NAME}/{TEAM}")
        entries = await self._database.scan(visible_names_index(team), after, limit + 1)
        paths = [Name.path_of(owner, name) for name, owner in (entry.split("/") for entry in entries[:limit])]
        heads = await self._database.get_many(Name, paths, drop_damaged=True)
        items = [as_seen_by(team, head) for head in heads if team in allowed_teams(head)]
        return Page(items, encode_cursor(entries[limit - 1]) if len(entries) > limit else None)

    async def share(self, team: str, name: str, teams: Iterable[str]) -> Name:
        """Set which other teams may use a name. They may also use the projection of each of its versions."""
        name = await self._own_name(team, name)
        shared_with = check_shared_with(team, teams)

        async def decide(transaction: Transaction) -> Name:
            head = await transaction.get(Name, Name.path_of(team, name))
            if head is None:
                raise NotFound(f"there is no name {name}")
            return transaction.put(head.replace(shared_with=shared_with))

        return await self._database.transact(decide)

    async def _own_name(self, team: str, name: str) -> str:
        """Return the name without its ``owner:``, or raise if another team owns it."""
        reference = NameReference.parse_unversioned(team, name)
        if reference.owner != team:
            await self._head(team, reference)  # A name that is not shared must give NotFound, not Forbidden.
            raise Forbidden(
                f"the name {name} belongs to team {reference.owner}; only that team can change it"
            )
        return reference.name

    async def _head(self, team: str, reference: NameReference) -> Name:
        owner, name = reference.owner, reference.name
        head = await self._database.get(Name, Name.path_of(owner, name))
        if head is not None and team in allowed_teams(head):
            return head
        written = name if owner == team else f"{owner}:{name}"
        others = await self._database.scan(f"{visible_names_index(team)}{name}/", limit=1)
        hint = f"; the name that team {others[0]} shares is {others[0]}:{name}" if others else ""
        raise NotFound(f"there is no name {written}{hint}")

    async def _versions(self, head: Name, numbers: Iterable[int]) -> Sequence[NameVersion]:
        paths = [NameVersion.path_of(head.team, head.name, number) for number in numbers]
        return await self._database.get_many(NameVersion, paths)


def retired_error(projection: Projection) -> Retired:
    return Retired(
        f"{projection.id} was retired on {projection.retired_at:%Y-%m-%d}; post its spec to bring it back",
        spec=projection.spec.to_dict(),
    )


async def own_live_projection(
    source: Database | Transaction, team: str, projection_id: str, purpose: str
) -> Projection:
    """Return the team's own projection, unless it is missing or retired. Names and chains require this.

    ``purpose`` is the verb for the error message, such as "name".
    """
    projection = await source.get(Projection, Projection.path_of(team, projection_id))
    if projection is None:
        raise NotFound(
            f"your team has no projection {projection_id} of its own to {purpose}; create it first"
        )
    if projection.retired_at:
        raise retired_error(projection)
    return projection
