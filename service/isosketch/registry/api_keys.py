"""API keys and their rate limits.

The token is the secret that a caller sends, and only its hash is stored. A token has 256 random bits, so a
plain SHA-256 is enough.
"""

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
from isosketch.registry.identifiers import API_KEY_ID, check_team, parse_rate
from isosketch.registry.records import API_KEY_INDEX, ApiKey, Role, now
from isosketch.registry.transactions import Database, Transaction

MAX_LABEL = 200
_TOKEN = re.compile(rf"isk_({API_KEY_ID})_[0-9a-f]{{64}}")


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


class ApiKeys:
    """The store of API keys."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def create(
        self, team: str, role: Role, label: str = "", rate_limit: str | None = None
    ) -> tuple[ApiKey, str]:
        """Create a key. Return it with its token, which cannot be recovered later."""
        if len(label) > MAX_LABEL or not label.isprintable():
            raise InvalidOption(f"a label must be one line of at most {MAX_LABEL} printable characters")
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
            if await transaction.get(ApiKey, key.path) is None:
                transaction.put(key)

        await self._database.transact(decide)
        return key, token

    async def authenticate(self, token: str) -> ApiKey:
        """Return the key of a token, or raise ``Unauthorized`` if it is unknown or revoked."""
        match = _TOKEN.fullmatch(token)
        key = await self._find(match[1]) if match else None
        if key is None or not hmac.compare_digest(key.token_sha256, _hash(token)):
            raise Unauthorized("the API key is not known")
        if key.revoked_at:
            raise Unauthorized("the API key was revoked")
        return key

    async def _find(self, key_id: str) -> ApiKey | None:
        """A key that this process has seen revoked stays revoked, whatever a restored Redis says."""
        path = ApiKey.path_of(key_id)
        revoked = self._database.memory.recall(path)
        return revoked if isinstance(revoked, ApiKey) else await self._database.get(ApiKey, path)

    async def enabled(self) -> bool:
        """Whether any key exists. Revoked keys count, so revoking the last key never opens the service."""
        return bool(await self._database.scan(API_KEY_INDEX, limit=1))

    async def list(self, team: str | None = None) -> Sequence[ApiKey]:
        """List the keys of one team or of all teams, oldest first. Revoked keys are included."""
        paths = [ApiKey.path_of(key_id) for key_id in await self._database.scan(API_KEY_INDEX)]
        keys = await self._database.get_many(ApiKey, paths, drop_damaged=True)
        return sorted((key for key in keys if team in (None, key.team)), key=lambda key: key.created_at)

    async def revoke(self, key_id: str) -> ApiKey:
        """Revoke a key by its id, or by its token. After a leak, the token may be all that is known."""
        if match := _TOKEN.fullmatch(key_id):
            key_id = match[1]
        if not re.fullmatch(API_KEY_ID, key_id):
            # The message does not quote the text, which may be most of a token.
            raise InvalidOption("this is neither an API key nor a key's id, which has 16 hex digits")

        async def decide(transaction: Transaction) -> ApiKey:
            key = await transaction.get(ApiKey, ApiKey.path_of(key_id))
            if key is None:
                raise NotFound(f"there is no API key {key_id}")
            return key if key.revoked_at else transaction.put(key.replace(revoked_at=now()))

        return await self._database.transact(decide)


class RateLimits:
    """Counts each API key's requests in fixed windows, over all replicas."""

    def __init__(self, backend: Backend, default: str | None) -> None:
        self._backend = backend
        self._default = default
        # When it is given a pool, the library uses only the scheme of this URL.
        storage = RedisStorage(
            "async+redis://",
            implementation="redispy",
            key_prefix=f"{PREFIX}:rate",
            connection_pool=backend.pool,  # type: ignore[arg-type]
        )
        self._shared = FixedWindowRateLimiter(storage)
        self._local = FixedWindowRateLimiter(MemoryStorage())

    async def hit(self, key: ApiKey) -> None:
        """Count one request, and raise ``RateLimited`` if the key is over its limit.

        While Redis is unavailable, each process counts by itself and allows the full rate.
        """
        text = key.rate_limit or self._default
        if text is None:
            return
        rate = parse_rate(text)
        try:
            wait = await self._backend.run(lambda: _count_request(self._shared, rate, key.id))
        except Unavailable:
            wait = await _count_request(self._local, rate, key.id)
        if wait:
            unit = rate.GRANULARITY.name
            period = unit if rate.multiples == 1 else f"{rate.multiples} {unit}s"
            raise RateLimited(f"this API key may make {rate.amount} requests per {period}", retry_after=wait)


async def _count_request(limiter: FixedWindowRateLimiter, rate: RateLimitItem, key_id: str) -> int:
    """Return 0 if the request is allowed, or else the seconds until the next one will be."""
    if await limiter.hit(rate, key_id):
        return 0
    window = await limiter.get_window_stats(rate, key_id)
    # Redis rounds the remaining time to the nearest second, so it can be half a second too short.
    return min(rate.get_expiry(), max(1, math.ceil(window.reset_time - time.time() + 0.5)))
