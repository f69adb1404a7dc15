"""API keys. Only a token's hash is stored; with 256 random bits, a plain SHA-256 is enough."""

import functools
import hashlib
import hmac
import math
import re
import secrets
import time
from collections.abc import Sequence

from limits import RateLimitItem
from limits.aio.storage import MemoryStorage, RedisStorage
from limits.aio.strategies import FixedWindowRateLimiter

from isosketch.errors import InvalidOption, NotFound, RateLimited, Unauthorized, Unavailable
from isosketch.registry.connection.backend import PREFIX, Backend
from isosketch.registry.identifiers import check_team, parse_rate
from isosketch.registry.records import ApiKey, Role, now
from isosketch.registry.transactions import Table, Transaction, drop_damaged

MAX_LABEL = 200
_TOKEN = re.compile(r"isk_([0-9a-f]{16})_[0-9a-f]{64}")

_parse_rate = functools.lru_cache(maxsize=256)(parse_rate)


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


class Keys:
    def __init__(self, table: Table) -> None:
        self._table = table

    async def create(
        self, team: str, role: Role, label: str = "", rate_limit: str | None = None
    ) -> tuple[ApiKey, str]:
        """A new key, and its token, which can never be shown again."""
        if len(label) > MAX_LABEL or not label.isprintable():
            raise InvalidOption(f"a label is one line of at most {MAX_LABEL} printable characters")
        if rate_limit is not None:
            parse_rate(rate_limit)
        key_id = secrets.token_hex(8)
        token = f"isk_{key_id}_{secrets.token_hex(32)}"
        key = ApiKey(
            id=key_id,
            team=check_team(team),
            role=role,
            label=label,
            rate_limit=rate_limit,
            token_sha256=_hash(token),
            created_at=now(),
        )

        async def decide(transaction: Transaction) -> None:
            if await transaction.get(ApiKey, key.address) is None:
                transaction.put(key)

        await self._table.transact(decide)
        return key, token

    async def authenticate(self, token: str) -> ApiKey:
        match = _TOKEN.fullmatch(token)
        key = await self._table.get(ApiKey, ApiKey.at(match[1])) if match else None
        if key is None or not hmac.compare_digest(key.token_sha256, _hash(token)):
            raise Unauthorized("the API key is not known")
        if key.revoked_at:
            raise Unauthorized("the API key was revoked")
        return key

    async def enabled(self) -> bool:
        """Whether a key was ever made. Revoked ones count, so revoking the last never opens the service."""
        return bool(await self._table.links("key/", limit=1))

    async def list(self, team: str | None = None) -> Sequence[ApiKey]:
        """Keys, oldest first, revoked ones included."""
        addresses = [ApiKey.at(key_id) for key_id in await self._table.links("key/")]
        keys = drop_damaged(await self._table.get_many(ApiKey, addresses))
        return sorted((key for key in keys if team in (None, key.team)), key=lambda key: key.created_at)

    async def revoke(self, key_id: str, team: str | None = None) -> ApiKey:
        """Revoke a key by its id, or by its token, which is what one has in hand after a leak."""
        if match := _TOKEN.fullmatch(key_id):
            key_id = match[1]
        if not re.fullmatch("[0-9a-f]{16}", key_id):
            # The text is not quoted, since it may be most of a token.
            raise InvalidOption("this is neither an API key nor a key's id, which has 16 hex digits")

        async def decide(transaction: Transaction) -> ApiKey:
            key = await transaction.get(ApiKey, ApiKey.at(key_id))
            if key is None or team not in (None, key.team):
                raise NotFound(f"there is no API key {key_id}")
            return key if key.revoked_at else transaction.put(key.replace(revoked_at=now()))

        return await self._table.transact(decide)


class RateLimits:
    def __init__(self, backend: Backend, default: str | None) -> None:
        self._backend = backend
        self._default = default
        # Given a pool, the library takes only the scheme from the URL.
        storage = RedisStorage(
            "async+redis://",
            implementation="redispy",
            key_prefix=f"{PREFIX}:rate",
            connection_pool=backend.pool,  # type: ignore[arg-type]
        )
        self._shared = FixedWindowRateLimiter(storage)
        self._local = FixedWindowRateLimiter(MemoryStorage())

    async def hit(self, key: ApiKey) -> None:
        """Count one request. While Redis cannot count, each process gives the allowance by itself."""
        text = key.rate_limit or self._default
        if text is None:
            return
        rate = _parse_rate(text)
        try:
            wait = await self._backend.run(lambda: _wait(self._shared, rate, key.id))
        except Unavailable:
            wait = await _wait(self._local, rate, key.id)
        if wait:
            raise RateLimited(
                f"this API key may make {rate.amount} requests {_period(rate)}", retry_after=wait
            )


async def _wait(limiter: FixedWindowRateLimiter, rate: RateLimitItem, key_id: str) -> int:
    """0 if the request is allowed, else the seconds until one will be."""
    if await limiter.hit(rate, key_id):
        return 0
    window = await limiter.get_window_stats(rate, key_id)
    # Redis rounds the time left to the nearest second, so this may be half a second short without the margin.
    return min(rate.get_expiry(), max(1, math.ceil(window.reset_time - time.time() + 0.5)))


def _period(rate: RateLimitItem) -> str:
    unit = rate.GRANULARITY.name
    return f"per {unit}" if rate.multiples == 1 else f"per {rate.multiples} {unit}s"
