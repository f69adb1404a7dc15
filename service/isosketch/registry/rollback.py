"""Notices that Redis has gone back to an older state, and writes back what must never be undone.

A restore from a snapshot does that, and so do an emptied Redis and a failover that loses writes. There are
two signs: a count that only grows has fallen, or a record is behind the one in this process's ``Memory``.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable

from isosketch.errors import Conflict, TemporaryFailure
from isosketch.registry.records import (
    API_KEY_INDEX,
    NAME_INDEX,
    ApiKey,
    Name,
    NameVersion,
    StoredRecord,
    WithdrawnKeys,
)
from isosketch.registry.transactions import (
    COMMITS,
    MAX_PAGE,
    RECORDS,
    RECORDS_PER_TURN,
    REVISION,
    Database,
    Transaction,
)

logger = logging.getLogger(__name__)

CHECK_SECONDS = 1.0
RECORDS_PER_SECOND = 10_000  # A larger store is checked less often, so that the checks stay a small load.


class RollbackGuard:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._memory = database.memory
        self._records = 0  # The highest count of records that Redis has confirmed.
        self._checked: object = None
        self._compared = 0
        self._repairing = False

    async def watch(self, alert: Callable[[], None]) -> None:
        """Check the store until cancelled."""
        while True:
            try:
                await self.check(alert)
            except TemporaryFailure as error:
                logger.debug("could not check the store for a rollback: %s", error)
            except Exception:
                logger.exception("could not check the store for a rollback")
            await asyncio.sleep(max(CHECK_SECONDS, self._compared / RECORDS_PER_SECOND))

    async def check(self, alert: Callable[[], None]) -> None:
        """Learn what has changed. If the store went backwards, call ``alert`` once and repair the store."""
        backend, memory = self._database.backend, self._memory
        commits_before = memory.commits
        counter, last_commit = await backend.read("HMGET", COMMITS, "count", "last")
        commits, records = int(counter or 0), await backend.read("HLEN", RECORDS)
        # Release 1.0.0 does not record its commits, but each of them changes one of the other two.
        state = last_commit, records, await backend.read("GET", REVISION)
        shrunk = commits < commits_before or records < self._records

        if shrunk or state != self._checked or memory.changed_names:
            undone = await self._undone_records()
            if (shrunk or undone) and not self._repairing:
                self._repairing = True
                logger.error(
                    "Redis has gone back to an older state. This worker writes back %d records of names and "
                    "revocations; other changes may be lost. Follow 'Restoring' in docs/operations.md",
                    len(undone),
                )
                alert()
            await self._write_back(undone)
            self._checked = state
            if self._repairing:
                # The counts that were read above may date from before the rollback, so start afresh.
                memory.commits, self._records, self._repairing = 0, 0, False
                return

        if commits > memory.commits or records > self._records:
            # A safe failover may drop writes that no replica has confirmed, so count only confirmed ones.
            await Transaction(self._database).commit()
            memory.commits, self._records = max(commits, memory.commits), records

    async def _undone_records(self) -> list[str]:
        """Return the paths where the store is behind the memory. The most urgent come first."""
        memory = self._memory
        paths = {WithdrawnKeys().path, *(path for path in memory.paths() if not path.startswith("version/"))}
        paths.update(map(ApiKey.path_of, await self._entries(API_KEY_INDEX)))
        for team, _, name in (entry.split("/") for entry in await self._entries(NAME_INDEX)):
            paths.add(Name.path_of(team, name))
        self._compared = len(paths)
        undone = await self._behind(paths)

        # A version can be lost or changed only together with its name.
        heads = [
            head for head in map(memory.recall, {*undone, *memory.changed_names}) if isinstance(head, Name)
        ]
        versions = await self._behind(
            NameVersion.path_of(head.team, head.name, number)
            for head in heads
            for number in range(1, head.version + 1)
        )
        if not versions:
            memory.changed_names -= {head.path for head in heads if head == memory.recall(head.path)}
        names = [path for path in undone if path.startswith("name/")]
        return [path for path in undone if not path.startswith("name/")] + versions + names

    async def _entries(self, index: str) -> list[str]:
        entries: list[str] = []
        while page := await self._database.scan(index, entries[-1] if entries else "", MAX_PAGE):
            entries += page
        return entries

    async def _behind(self, paths: Iterable[str]) -> list[str]:
        wanted = [*paths]
        behind = []
        for start in range(0, len(wanted), MAX_PAGE):
            behind += (await self._database.read_and_compare(wanted[start : start + MAX_PAGE]))[1]
        return behind

    async def _write_back(self, paths: list[str]) -> None:
        # This copy has no quotas, and no memory that would make it refuse to read the old records.
        database = Database(self._database.backend, {})
        for start in range(0, len(paths), RECORDS_PER_TURN):
            records = [*filter(None, map(self._memory.recall, paths[start : start + RECORDS_PER_TURN]))]
            try:
                await database.merge(records)
            except Conflict:
                for record in records:
                    await self._write_back_one(database, record)

    async def _write_back_one(self, database: Database, record: StoredRecord) -> None:
        try:
            await database.merge([record])
        except Conflict:
            assert isinstance(record, NameVersion)
            version = f"{record.name}@{record.version} of team {record.team}"
            logger.error(
                "%s meant %s, and has been given to another projection", version, record.projection_id
            )
            self._memory.forget(record.path)
