"""Who the caller is and which projections they may use, with a cache in front of Redis.

Redis holds a revision that changes whenever access is withdrawn, and each worker polls it. A value that
was read at the current revision is still correct, so most requests do not contact Redis.
"""

import hashlib
import logging
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from isosketch.api import telemetry
from isosketch.errors import IsosketchError, Unauthorized, Unavailable
from isosketch.registry import ApiKey, Projection, Registry, is_id

T = TypeVar("T")
log = logging.getLogger(__name__)

_MAX_WEIGHT = 10_000  # An entry weighs 1, which stands for a few kilobytes. A spec with a centre weighs more.
_RECHECKS_PER_POLL = 200


@dataclass(slots=True)
class _Entry(Generic[T]):
    value: T
    revision: object
    read: Callable[[], Awaitable[T]]


class _RevisionCache(Generic[T]):
    """Values from Redis, each with the revision from just before it was read. Errors are not cached."""

    def __init__(self, weigh: Callable[[T], int] = lambda _: 1) -> None:
        self._entries: OrderedDict[Hashable, _Entry[T]] = OrderedDict()
        self._weigh = weigh
        self._weight = 0

    async def get(
        self, key: Hashable, revision: object, read: Callable[[], Awaitable[T]], fresh: bool = False
    ) -> T:
        known = self._entries.get(key)
        if known is not None and known.revision == revision and not fresh:
            self._entries.move_to_end(key)
            return known.value
        try:
            value = await read()
        except Unavailable:
            if known is None:
                raise
            return known.value
        except IsosketchError:
            self._drop(key)
            raise
        self._drop(key)
        self._entries[key] = _Entry(value, revision, read)
        self._weight += self._weigh(value)
        while self._weight > _MAX_WEIGHT:
            self._drop(next(iter(self._entries)))
        return value

    def _drop(self, key: Hashable) -> None:
        if entry := self._entries.pop(key, None):
            self._weight -= self._weigh(entry.value)

    async def recheck(self, revision: object) -> None:
        """Read stale entries again. Otherwise an unused, revoked key would work during a Redis outage."""
        stale = [(key, known) for key, known in self._entries.items() if known.revision != revision]
        for key, known in stale[:_RECHECKS_PER_POLL]:
            with suppress(IsosketchError):
                await self.get(key, revision, known.read)


class Access:
    def __init__(self, registry: Registry, grace_seconds: float, keys_required: bool) -> None:
        # This never returns to False, so the service stays closed if Redis restarts empty.
        self.keys_required = keys_required
        self._has_reached_redis = False
        self._registry = registry
        self._grace_seconds = grace_seconds
        self._revision: object = None
        self._invalidations = 0
        self._down_since: float | None = None
        self._keys: _RevisionCache[ApiKey] = _RevisionCache()
        self._projections: _RevisionCache[Projection] = _RevisionCache(
            lambda projection: 1 + len(projection.spec.center or "") // 4096
        )

    @property
    def redis_up(self) -> bool:
        return self._has_reached_redis and self._down_since is None

    def require_started(self) -> None:
        if not self._has_reached_redis:
            raise Unavailable("this replica has not reached Redis yet", retry_after=1)

    async def poll(self) -> None:
        try:
            token, keys_exist = await self._registry.revision()
        except IsosketchError as error:
            if self._down_since is None:
                self._down_since = time.monotonic()
                log.warning("lost Redis: %s", error)
            return
        # A rollback can bring back an old token, or remove records and leave the token as it is.
        # The token may also be from just before this worker withdrew some access.
        self._revision = token, self._invalidations
        if self._down_since is not None:
            log.info("Redis is back")
        self._down_since = None
        self._has_reached_redis = True
        self.keys_required |= keys_exist
        await self._keys.recheck(self._revision)
        await self._projections.recheck(self._revision)

    async def watch_for_rollbacks(self) -> None:
        """Run until cancelled. It is separate from ``poll``, which must never wait for Redis's replicas."""

        def alert() -> None:
            telemetry.store_rollbacks.inc()
            self.invalidate_cache()

        await self._registry.rollback_guard.watch(alert)

    async def identify(self, authorization: bytes) -> ApiKey | None:
        """Return the caller's key, or None if the service has no keys. A key that is sent is checked."""
        self.require_started()
        scheme, _, token = authorization.partition(b" ")
        if scheme.lower() != b"bearer":
            if self.keys_required:
                raise Unauthorized("this service needs an API key: send `Authorization: Bearer KEY`")
            return None
        if self._down_since is not None and time.monotonic() - self._down_since > self._grace_seconds:
            raise Unavailable(
                f"Redis has been unreachable for over {self._grace_seconds:g} s, so keys cannot be checked",
                retry_after=1,
            )
        read = partial(self._registry.keys.authenticate, token.strip().decode("latin-1"))
        key = await self._keys.get(hashlib.sha256(token).digest(), self._revision, read)
        self.keys_required = True
        return key

    async def projection(self, team: str, ref: str, fresh: bool = False) -> Projection:
        """Resolve ``ref`` for a team. With ``fresh``, the cache is used only if Redis is down."""
        read = partial(self._registry.projections.resolve, team, ref)
        # A name is read every time, so that a move is seen at once on every replica.
        if not is_id(ref):
            return await read()
        return await self._projections.get((team, ref), self._revision, read, fresh)

    def invalidate_cache(self) -> None:
        """Mark every entry as stale. Call this after withdrawing access, so that it applies at once."""
        self._invalidations += 1
        self._revision = object()
