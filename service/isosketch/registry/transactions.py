"""Records in one hash, their index in one sorted set, and optimistic transactions over both.

The stores decide in Python. One script then checks that nothing they read has changed and applies all their
writes, or does nothing.
"""

import asyncio
import base64
import hashlib
import logging
import random
import re
import secrets
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import orjson

from isosketch.errors import DamagedRecord, InvalidOption, Overloaded, QuotaExceeded, quote
from isosketch.registry.connection.backend import PREFIX, Backend
from isosketch.registry.records import Record, UnknownFormat
from isosketch.registry.settings import Quota

R = TypeVar("R", bound=Record)
T = TypeVar("T")

RECORDS = f"{PREFIX}:records"
LINKS = f"{PREFIX}:links"
USAGE = f"{PREFIX}:usage"
REVISION = f"{PREFIX}:revision"
ATTEMPTS = 100
# Records that are checked between two turns of the event loop: a few milliseconds of work.
RECORDS_PER_TURN = 100

# KEYS: records, links, usage, revision, then one for each blob. ARGV: the plan, then the blobs.
# Every check comes before the first write, and Redis refuses a full or read-only server at the first write.
COMMIT = """
local plan = cjson.decode(ARGV[1])
for address, digest in pairs(plan.read) do
  local stored = redis.call('HGET', KEYS[1], address)
  if (stored and redis.sha1hex(stored) or '') ~= digest then return {'changed'} end
end
for _, prefix in ipairs(plan.unlinked) do
  if redis.call('ZLEXCOUNT', KEYS[2], '[' .. prefix, '(' .. prefix .. '~') > 0 then return {'changed'} end
end
for counter, room in pairs(plan.room) do
  if tonumber(redis.call('HGET', KEYS[3], counter) or 0) > room then return {'quota', counter} end
end
for address, stored in pairs(plan.put) do redis.call('HSET', KEYS[1], address, stored) end
for _, link in ipairs(plan.link) do redis.call('ZADD', KEYS[2], 0, link) end
for _, link in ipairs(plan.unlink) do redis.call('ZREM', KEYS[2], link) end
for counter, amount in pairs(plan.charge) do redis.call('HINCRBY', KEYS[3], counter, amount) end
redis.call(plan.overwrites and 'SET' or 'SETNX', KEYS[4], plan.revision)
for i = 5, #KEYS do redis.call('SET', KEYS[i], ARGV[i - 3]) end
return {'done'}
"""

logger = logging.getLogger(__name__)
MAX_PAGE = 1000


class Table:
    def __init__(self, backend: Backend, quotas: dict[str, Quota]) -> None:
        self.backend = backend
        self.quotas = quotas

    async def get(self, kind: type[R], address: str) -> R | None:
        stored = await self.backend.read("HGET", RECORDS, address)
        return None if stored is None else kind.from_stored(address, stored)

    async def get_many(self, kind: type[R], addresses: Sequence[str]) -> list[R | DamagedRecord]:
        """Records that must exist. One that is damaged or missing gives its error, and spoils no other."""
        found: list[R | DamagedRecord] = []
        values = await self.backend.read("HMGET", RECORDS, *addresses) if addresses else []
        for address, stored in zip(addresses, values, strict=True):
            if found and len(found) % RECORDS_PER_TURN == 0:
                await asyncio.sleep(0)
            try:
                found.append(kind.from_stored(address, stored or b""))
            except DamagedRecord as error:
                found.append(error)
        return found

    async def links(self, prefix: str, after: str = "", limit: int = -1) -> list[str]:
        """What follows ``prefix`` in the links that start with it, in order."""
        # "~" sorts after every character that a link can hold.
        bounds = f"({prefix}{after}", f"({prefix}~"
        links = await self.backend.read("ZRANGEBYLEX", LINKS, *bounds, "LIMIT", 0, limit)
        return [link.decode()[len(prefix) :] for link in links]

    async def transact(self, decide: Callable[["Transaction"], Awaitable[T]]) -> T:
        """Run ``decide`` and commit its writes, again from the start if another writer came between."""
        for attempt in range(ATTEMPTS):
            transaction = Transaction(self)
            result = await decide(transaction)
            if await transaction.commit():
                return result
            await asyncio.sleep(random.uniform(0, min(0.002 * 2**attempt, 0.1)))
        raise Overloaded("too many writers are changing this record at once", retry_after=1)


class Transaction:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._stored: dict[str, bytes | None] = {}
        self._records: dict[str, Record] = {}
        self._unlinked: list[str] = []
        self._writes: dict[str, Record] = {}
        self._blobs: dict[str, bytes] = {}

    async def fetch(self, addresses: Sequence[str]) -> None:
        """Read ahead, in one round trip."""
        if wanted := [address for address in addresses if address not in self._stored]:
            self._stored.update(
                zip(wanted, await self._table.backend.read("HMGET", RECORDS, *wanted), strict=True)
            )

    async def get(self, kind: type[R], address: str, repairing: bool = False) -> R | None:
        """Read a record; the commit fails if it has changed. When ``repairing``, damage reads as absence."""
        await self.fetch([address])
        stored = self._stored[address]
        if stored is None:
            return None
        try:
            record = self._records[address] = kind.from_stored(address, stored)
        except DamagedRecord as error:
            if not repairing or isinstance(error, UnknownFormat):
                raise
            return None
        return record

    async def first_link(self, prefix: str) -> str | None:
        """If there is no link under ``prefix``, the commit fails should one appear."""
        if links := await self._table.links(prefix, limit=1):
            return links[0]
        self._unlinked.append(prefix)
        return None

    def put(self, record: R) -> R:
        """Write a record whose address this transaction has read."""
        if record.address not in self._stored:
            raise AssertionError(f"{record.address} was not read first")
        self._writes[record.address] = record
        return record

    def put_blob(self, key: str, blob: bytes) -> None:
        self._blobs[key] = blob

    async def commit(self) -> bool:
        backend = self._table.backend
        # With replicas, even an answer of "already there" must wait until they have the record.
        if not (self._writes or self._blobs or backend.min_replicas):
            return True
        link: set[str] = set()
        unlink: set[str] = set()
        charge: Counter[str] = Counter()
        for address, record in self._writes.items():
            link |= record.links()
            if previous := self._records.get(address):
                unlink |= previous.links() - record.links()
                charge.subtract(previous.usage())
            # A damaged record was counted when it was first written.
            if previous or self._stored[address] is None:
                charge.update(record.usage())
        quotas = {counter: self._table.quotas.get(counter.partition("/")[2]) for counter in charge}
        plan = {
            "read": {address: _digest(stored) for address, stored in self._stored.items()},
            "unlinked": self._unlinked,
            "room": {c: quota.limit - charge[c] for c, quota in quotas.items() if quota and charge[c] > 0},
            "put": {address: record.to_stored().decode() for address, record in self._writes.items()},
            "link": sorted(link),
            "unlink": sorted(unlink),
            "charge": {counter: str(amount) for counter, amount in charge.items() if amount},
            # A new record invalidates no cache, since no miss is cached. The first one still sets the
            # revision, so that workers notice if Redis is ever emptied.
            "revision": secrets.token_hex(8),
            "overwrites": any(self._stored[address] for address in self._writes),
        }
        keys = [RECORDS, LINKS, USAGE, REVISION, *self._blobs]
        outcome, *details = await backend.write(COMMIT, keys, [orjson.dumps(plan), *self._blobs.values()])
        if outcome == b"quota":
            team, _, name = details[0].decode().partition("/")
            raise QuotaExceeded(self._table.quotas[name].refusal(team), limit=self._table.quotas[name].limit)
        return bool(outcome == b"done")


def _digest(stored: bytes | None) -> str:
    # SHA-1 only because it is the one hash that Redis scripts have; it detects change and guards nothing.
    return "" if stored is None else hashlib.sha1(stored, usedforsecurity=False).hexdigest()


@dataclass(frozen=True)
class Page(Generic[T]):
    items: list[T]
    next_cursor: str | None


def cursor_at(place: str) -> str:
    return base64.urlsafe_b64encode(place.encode()).decode().rstrip("=")


def start_of_page(cursor: str | None, limit: int, spelling: str) -> str:
    """The place that ``cursor`` stands for, which must be spelled as the pattern says."""
    if not 1 <= limit <= MAX_PAGE:
        raise InvalidOption(f"limit must be from 1 to {MAX_PAGE}, not {limit}")
    if cursor is None:
        return ""
    try:
        place = base64.urlsafe_b64decode(cursor + "==").decode()
    except ValueError:
        place = ""
    if not re.fullmatch(spelling, place):
        raise InvalidOption(f"{quote(cursor)} is not a cursor of this list; pass next_cursor as it was given")
    return place


def drop_damaged(records: Iterable[T | DamagedRecord]) -> list[T]:
    """Leave out damaged records, so that one of them does not hide a whole list."""
    kept = []
    for record in records:
        if isinstance(record, DamagedRecord):
            logger.error("left out of a list: %s", record)
        else:
            kept.append(record)
    return kept
