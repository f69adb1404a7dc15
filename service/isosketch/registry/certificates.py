"""Certificates, private to their team, each kept until it expires."""

import re
import time
from collections.abc import AsyncIterator
from typing import Any

import orjson

from isosketch.errors import InvalidOption, NotFound, QuotaExceeded, quote
from isosketch.registry.connection.backend import PREFIX, Backend
from isosketch.registry.identifiers import check_team
from isosketch.registry.records import seal, unseal
from isosketch.registry.settings import Quota

CERTIFIERS = f"{PREFIX}:certifiers"
_ID = re.compile(r"[A-Za-z0-9_-]{1,128}")

# KEYS: the certificate, the team's ids by expiry, the teams. ARGV: id, record, lifetime, quota, team.
# The first write must be the SET, which a full server refuses. Time is the server's, as it is for expiry.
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


def certificate_address(team: str, certificate_id: object) -> str:
    if not isinstance(certificate_id, str) or not _ID.fullmatch(certificate_id):
        raise InvalidOption("a certificate's id must be 1 to 128 letters, digits, '-' and '_'")
    return f"certificate/{check_team(team)}/{certificate_id}"


class Certificates:
    def __init__(self, backend: Backend, ttl: int, quota: Quota) -> None:
        self._backend = backend
        self._ttl = ttl
        self._quota = quota

    async def put(self, team: str, certificate: dict[str, Any]) -> None:
        if not await self._store(team, certificate, self._ttl, self._quota.limit):
            raise QuotaExceeded(self._quota.refusal(team), limit=self._quota.limit)

    async def restore(self, team: str, certificate: dict[str, Any], expires_at: int) -> bool:
        """Store a certificate from an export, whatever the quota, unless it has expired since."""
        lifetime = expires_at - int(time.time())
        return lifetime > 0 and await self._store(team, certificate, lifetime, None)

    async def get(self, team: str, certificate_id: str) -> dict[str, Any]:
        if _ID.fullmatch(certificate_id):
            address = certificate_address(team, certificate_id)
            if (stored := await self._backend.read("GET", f"{PREFIX}:{address}")) is not None:
                certificate: dict[str, Any] = orjson.loads(unseal(address, stored))
                return certificate
        raise NotFound(f"there is no certificate {quote(certificate_id)}; it may have expired")

    async def ids(self) -> AsyncIterator[tuple[str, str, int]]:
        """The team, id and time of expiry of every certificate."""
        for team in sorted(team.decode() for team in await self._backend.read("SMEMBERS", CERTIFIERS)):
            flat = await self._backend.read(
                "ZRANGEBYSCORE", _index(team), int(time.time()), "+inf", "WITHSCORES"
            )
            for certificate_id, expires_at in zip(flat[::2], flat[1::2], strict=True):
                yield team, certificate_id.decode(), int(float(expires_at))

    async def _store(self, team: str, certificate: dict[str, Any], lifetime: int, limit: int | None) -> bool:
        address = certificate_address(team, certificate.get("id"))
        stored = seal(address, orjson.dumps(certificate))
        keys = [f"{PREFIX}:{address}", _index(team), CERTIFIERS]
        arguments = [certificate["id"], stored, lifetime, "" if limit is None else limit, team]
        return bool(await self._backend.write(PUT, keys, arguments))


def _index(team: str) -> str:
    return f"{PREFIX}:certificates/{team}"
