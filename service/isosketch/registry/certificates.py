"""Stored certificates. Only a certificate's team can read it, and Redis deletes it when it expires."""

import re
import time
from collections.abc import AsyncIterator
from typing import Any

import orjson

from isosketch.errors import InvalidOption, NotFound, quote
from isosketch.registry.connection.backend import PREFIX, Backend
from isosketch.registry.identifiers import check_team
from isosketch.registry.records import seal, unseal
from isosketch.registry.settings import Quota
from isosketch.registry.transactions import Page, encode_cursor, start_of_page

CERTIFIERS = f"{PREFIX}:certifiers"
_ID = re.compile(r"[A-Za-z0-9_-]{1,128}")

# KEYS: the certificate, the team's ids by expiry time, all teams. ARGV: id, record, lifetime, quota, team.
# SET must be the first write, so that a full Redis fails the script. The time is Redis's, as for expiry.
PUT = """
local now = redis.call('TIME')[1]
local known = redis.call('EXISTS', KEYS[1]) == 1
if not known and ARGV[4] ~= '' and redis.call('ZCOUNT', KEYS[2], '(' .. now, '+inf') >= tonumber(ARGV[4]) then
  return 0
end
redis.call('SET', KEYS[1], ARGV[2], 'EX', ARGV[3])
redis.call('ZREMRANGEBYSCORE', KEYS[2], '-inf', now)
redis.call('ZADD', KEYS[2], now + ARGV[3], ARGV[1])
redis.call('SADD', KEYS[3], ARGV[5])
return 1
"""


def certificate_path(team: str, certificate_id: object) -> str:
    """Check the team and the id, and return the certificate's Redis key without the prefix."""
    if not isinstance(certificate_id, str) or not _ID.fullmatch(certificate_id):
        raise InvalidOption("a certificate's id must be 1 to 128 letters, digits, '-' and '_'")
    return f"certificate/{check_team(team)}/{certificate_id}"


class Certificates:
    """The store of certificates. Each has its own Redis key, so that it can expire."""

    def __init__(self, backend: Backend, ttl: int, quota: Quota) -> None:
        self._backend = backend
        self._ttl = ttl
        self._quota = quota

    async def put(self, team: str, certificate: dict[str, Any]) -> None:
        if not await self._store(team, certificate, self._ttl, self._quota.limit):
            raise self._quota.exceeded_by(team)

    async def restore(self, team: str, certificate: dict[str, Any], expires_at: int) -> None:
        """Store a certificate from an export, ignoring the quota. One that has expired is skipped."""
        if (lifetime := expires_at - int(time.time())) > 0:
            await self._store(team, certificate, lifetime, None)

    async def get(self, team: str, certificate_id: str) -> dict[str, Any]:
        if _ID.fullmatch(certificate_id):
            path = certificate_path(team, certificate_id)
            if (stored := await self._backend.read("GET", f"{PREFIX}:{path}")) is not None:
                certificate: dict[str, Any] = orjson.loads(unseal(path, stored))
                return certificate
        raise NotFound(f"there is no certificate {quote(certificate_id)}; it may have expired")

    async def count(self, team: str) -> int:
        """How many of the team's certificates have not expired."""
        return int(await self._backend.read("ZCOUNT", _expiry_key(team), f"({int(time.time())}", "+inf"))

    async def list(self, team: str, cursor: str | None = None, limit: int = 100) -> Page[tuple[str, int]]:
        """List the id and expiry time (Unix seconds) of the team's certificates, the latest first."""
        key, newest, flat = _expiry_key(team), "+inf", []
        if after := start_of_page(cursor, limit, f"[0-9]{{1,12}}/{_ID.pattern}"):
            # Redis cannot start a range at an id, so read the rest of the cursor's second separately.
            second, last_id = after.split("/")
            same_second = await self._backend.read("ZREVRANGEBYSCORE", key, second, second)
            flat = [item for found in same_second if found.decode() < last_id for item in (found, second)]
            newest = f"({second}"
        query = key, newest, f"({int(time.time())}", "WITHSCORES", "LIMIT", 0, limit + 1
        entries = _entries(flat + await self._backend.read("ZREVRANGEBYSCORE", *query))
        next_cursor = encode_cursor("{1}/{0}".format(*entries[limit - 1])) if len(entries) > limit else None
        return Page(entries[:limit], next_cursor)

    async def ids(self) -> AsyncIterator[tuple[str, str, int]]:
        """Yield the team, the id and the expiry time (Unix seconds) of every certificate."""
        for team in sorted(team.decode() for team in await self._backend.read("SMEMBERS", CERTIFIERS)):
            now = int(time.time())
            flat = await self._backend.read("ZRANGEBYSCORE", _expiry_key(team), now, "+inf", "WITHSCORES")
            for certificate_id, expires_at in _entries(flat):
                yield team, certificate_id, expires_at

    async def _store(self, team: str, certificate: dict[str, Any], lifetime: int, limit: int | None) -> bool:
        """Store a certificate. Return False instead if it is new and the team already has ``limit``."""
        path = certificate_path(team, certificate.get("id"))
        stored = seal(path, orjson.dumps(certificate))
        keys = [f"{PREFIX}:{path}", _expiry_key(team), CERTIFIERS]
        arguments = [certificate["id"], stored, lifetime, "" if limit is None else limit, team]
        return bool(await self._backend.write(PUT, keys, arguments))


def _expiry_key(team: str) -> str:
    return f"{PREFIX}:certificates/{team}"


def _entries(flat: list[Any]) -> list[tuple[str, int]]:
    """Ids with their expiry times, from a reply WITHSCORES."""
    return [(found.decode(), int(float(score))) for found, score in zip(flat[::2], flat[1::2], strict=True)]
