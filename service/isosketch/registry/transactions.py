"""Reading, listing and writing records: one Redis hash holds them, and one sorted set indexes them.

Writes are optimistic transactions. A store reads records and decides in Python what to write. One Lua script
then checks that nothing it read has changed, and applies either all of its writes or none.
"""

import asyncio
import base64
import functools
import hashlib
import logging
import random
import re
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import orjson

from isosketch.errors import DamagedRecord, InvalidOption, Overloaded, Unavailable, quote
from isosketch.registry.connection.backend import PREFIX, Backend
from isosketch.registry.memory import Memory
from isosketch.registry.records import StoredRecord, UnknownFormat
from isosketch.registry.settings import Quota

logger = logging.getLogger(__name__)

R = TypeVar("R", bound=StoredRecord)
T = TypeVar("T")

RECORDS = f"{PREFIX}:records"
INDEX = f"{PREFIX}:links"
USAGE = f"{PREFIX}:usage"
REVISION = f"{PREFIX}:revision"
COMMITS = f"{PREFIX}:commits"

MAX_ATTEMPTS = 100
MAX_PAGE = 1000
# Records are transferred and checked this many at a time. A spec with a centre has up to 44 kB, so that is
# at most 4.4 MB and a few milliseconds. Other requests then get a turn on the event loop.
RECORDS_PER_TURN = 100

# KEYS: records, index, usage, revision, commits, then one key for each blob. ARGV: the plan, then the blobs.
# All checks come before the first write. A full or read-only Redis fails the script at its first write.
COMMIT = """
local plan = cjson.decode(ARGV[1])
for path, digest in pairs(plan.read) do
  local stored = redis.call('HGET', KEYS[1], path)
  if (stored and redis.sha1hex(stored) or '') ~= digest then return {'changed'} end
end
for _, prefix in ipairs(plan.empty) do
  if redis.call('ZLEXCOUNT', KEYS[2], '[' .. prefix, '(' .. prefix .. '~') > 0 then return {'changed'} end
end
for counter, most in pairs(plan.max_usage) do
  if tonumber(redis.call('HGET', KEYS[3], counter) or 0) > most then return {'quota', counter} end
end
for path, stored in pairs(plan.put) do redis.call('HSET', KEYS[1], path, stored) end
for _, entry in ipairs(plan.index) do redis.call('ZADD', KEYS[2], 0, entry) end
for _, entry in ipairs(plan.unindex) do redis.call('ZREM', KEYS[2], entry) end
for counter, amount in pairs(plan.charge) do redis.call('HINCRBY', KEYS[3], counter, amount) end
redis.call(plan.overwrites and 'SET' or 'SETNX', KEYS[4], plan.revision)
for i = 6, #KEYS do redis.call('SET', KEYS[i], ARGV[i - 4]) end
if not next(plan.put) then return {'done', 0} end
redis.call('HSET', KEYS[5], 'last', plan.revision)
return {'done', redis.call('HINCRBY', KEYS[5], 'count', 1)}
"""


@dataclass(frozen=True)
class Database:
    """The records and their index. Only the quotas in ``quotas`` are enforced, but all usage is counted."""

    backend: Backend
    quotas: dict[str, Quota]
    memory: Memory = field(default_factory=Memory)

    async def get(self, kind: type[R], path: str) -> R | None:
        (stored,) = await self.read([path])
        return None if stored is None else kind.from_stored(path, stored)

    async def read(self, paths: Sequence[str]) -> list[bytes | None]:
        """Read records as they are stored. Raise ``Unavailable`` if a rollback has undone one of them."""
        values, undone = await self.read_and_compare(paths)
        if undone:
            raise Unavailable(
                "Redis has gone back to an older state, and this record has not been repaired yet",
                retry_after=1,
            )
        return values

    async def read_and_compare(self, paths: Sequence[str]) -> tuple[list[bytes | None], list[str]]:
        """Return the stored records, and the paths of those that are behind what this process remembers."""
        remembered = [self.memory.stored(path) for path in paths]
        values = await self.backend.read("HMGET", RECORDS, *paths)
        reads = zip(paths, values, remembered, strict=True)
        return values, [
            path for path, stored, before in reads if not self.memory.agrees(path, stored, before)
        ]

    async def stream(self, paths: Sequence[str]) -> AsyncIterator[tuple[str, bytes]]:
        """Yield each path with its stored record, which is empty if it is missing."""
        for start in range(0, len(paths), RECORDS_PER_TURN):
            some = paths[start : start + RECORDS_PER_TURN]
            for path, stored in zip(some, await self.backend.read("HMGET", RECORDS, *some), strict=True):
                yield path, stored or b""

    async def get_many(self, kind: type[R], paths: Sequence[str], drop_damaged: bool = False) -> list[R]:
        """Read records that must exist. One that is missing or damaged raises ``DamagedRecord``.

        With ``drop_damaged`` it is logged and left out instead, so that it does not hide a whole list.
        """
        records = []
        async for path, stored in self.stream(paths):
            try:
                records.append(kind.from_stored(path, stored))
            except DamagedRecord as error:
                if not drop_damaged:
                    raise
                logger.error("a record was left out of a list: %s", error)
        return records

    async def scan(self, prefix: str, after: str = "", limit: int = -1) -> list[str]:
        """Return the index entries that start with ``prefix``, in order and with the prefix removed."""
        # "~" sorts after every character that an entry can contain.
        bounds = f"({prefix}{after}", f"({prefix}~"
        entries = await self.backend.read("ZRANGEBYLEX", INDEX, *bounds, "LIMIT", 0, limit)
        return [entry.decode().removeprefix(prefix) for entry in entries]

    async def transact(self, decide: Callable[["Transaction"], Awaitable[T]]) -> T:
        """Run ``decide`` and commit its writes. If another writer changed what it read, run it again."""
        for attempt in range(MAX_ATTEMPTS):
            transaction = Transaction(self)
            result = await decide(transaction)
            if await transaction.commit():
                return result
            await asyncio.sleep(random.uniform(0, min(0.002 * 2**attempt, 0.1)))
        raise Overloaded("too many writers are changing this record at once", retry_after=1)

    async def merge(self, records: Sequence[StoredRecord]) -> None:
        """Merge records into the store, in one transaction."""
        await self.transact(functools.partial(Transaction.merge, records=records))


class Transaction:
    """One attempt at a change. It remembers what it reads, and holds its writes until ``commit``."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._stored: dict[str, bytes | None] = {}
        self._records: dict[str, StoredRecord] = {}
        self._empty_prefixes: list[str] = []
        self._writes: dict[str, StoredRecord] = {}
        self._blobs: dict[str, bytes] = {}

    async def prefetch(self, paths: Sequence[str]) -> None:
        """Read several records in one round trip, so that ``get`` needs none for them."""
        if unread := [path for path in paths if path not in self._stored]:
            self._stored.update(zip(unread, await self._database.read(unread), strict=True))

    async def get(self, kind: type[R], path: str, repairing: bool = False) -> R | None:
        """Read a record. The commit fails if the record changes in the meantime.

        With ``repairing``, a damaged record is returned as None, so that the caller writes a new one.
        """
        await self.prefetch([path])
        stored = self._stored[path]
        if stored is None:
            return None
        try:
            record = self._records[path] = kind.from_stored(path, stored)
        except DamagedRecord as error:
            if not repairing or isinstance(error, UnknownFormat):
                raise
            return None
        return record

    async def first_entry(self, prefix: str) -> str | None:
        """Return the first index entry under ``prefix``. If there is none, the commit checks that too."""
        if entries := await self._database.scan(prefix, limit=1):
            return entries[0]
        self._empty_prefixes.append(prefix)
        return None

    def put(self, record: R) -> R:
        """Write a record. The transaction must have read the record's path first."""
        if record.path not in self._stored:
            raise AssertionError(f"{record.path} was not read first")
        self._writes[record.path] = record
        return record

    async def merge(self, records: Sequence[StoredRecord]) -> None:
        """Write the records that are missing or damaged. From the others, take what must never be undone."""
        await self.prefetch([record.path for record in records])
        for incoming in records:
            stored = await self.get(type(incoming), incoming.path, repairing=True)
            merged = incoming if stored is None else stored.merged_with(incoming)
            if merged != stored:
                self.put(merged)

    def put_blob(self, redis_key: str, blob: bytes) -> None:
        self._blobs[redis_key] = blob

    async def commit(self) -> bool:
        """Apply the writes. Return False, and write nothing, if anything that was read has changed."""
        backend = self._database.backend
        # With replicas, even a record that already exists is acknowledged only once they have it.
        if not (self._writes or self._blobs or backend.min_replicas):
            return True
        keys = [RECORDS, INDEX, USAGE, REVISION, COMMITS, *self._blobs]
        outcome = await backend.write(COMMIT, keys, [orjson.dumps(self._plan()), *self._blobs.values()])
        if outcome[0] == b"quota":
            team, _, quota = outcome[1].decode().partition("/")
            raise self._database.quotas[quota].exceeded_by(team)
        if outcome[0] != b"done":
            return False
        memory = self._database.memory
        memory.commits = max(memory.commits, outcome[1])
        for record in self._writes.values():
            memory.note(record)
        return True

    def _plan(self) -> dict[str, Any]:
        """What the ``COMMIT`` script must check and write."""
        index: set[str] = set()
        unindex: set[str] = set()
        charge: Counter[str] = Counter()
        for path, record in self._writes.items():
            index |= record.index_entries()
            if previous := self._records.get(path):
                unindex |= previous.index_entries() - record.index_entries()
                charge.subtract(previous.usage())
            # A repair is not charged: the damaged record was counted when it was first written.
            if previous or self._stored[path] is None:
                charge.update(record.usage())
        return {
            "read": {path: _digest(stored) for path, stored in self._stored.items()},
            "empty": self._empty_prefixes,
            "max_usage": {
                counter: quota.limit - amount
                for counter, amount in charge.items()
                if amount > 0 and (quota := self._database.quotas.get(counter.partition("/")[2]))
            },
            "put": {path: record.to_stored().decode() for path, record in self._writes.items()},
            "index": sorted(index),
            "unindex": sorted(unindex),
            "charge": {counter: str(amount) for counter, amount in charge.items() if amount},
            # Workers never cache a miss, so only an overwrite changes the revision. The very first
            # record sets it too, so that workers notice if Redis is later emptied.
            "revision": secrets.token_hex(8),
            "overwrites": any(self._stored[path] for path in self._writes),
        }


def _digest(stored: bytes | None) -> str:
    # SHA-1 is the only hash that Redis scripts have. It detects a change here, and protects nothing.
    return "" if stored is None else hashlib.sha1(stored, usedforsecurity=False).hexdigest()


@dataclass(frozen=True)
class Page(Generic[T]):
    """One page of a list. ``next_cursor`` is None on the last page."""

    items: list[T]
    next_cursor: str | None


def encode_cursor(last_item: str) -> str:
    return base64.urlsafe_b64encode(last_item.encode()).decode().rstrip("=")


def start_of_page(cursor: str | None, limit: int, pattern: str) -> str:
    """Check the paging options, and return the item that the page follows. It must match ``pattern``."""
    if not 1 <= limit <= MAX_PAGE:
        raise InvalidOption(f"limit must be from 1 to {MAX_PAGE}, not {limit}")
    if cursor is None:
        return ""
    try:
        last_item = base64.urlsafe_b64decode(cursor + "==").decode()
    except ValueError:
        last_item = ""
    if not re.fullmatch(pattern, last_item):
        raise InvalidOption(f"{quote(cursor)} is not a cursor of this list; pass next_cursor unchanged")
    return last_item
