"""Who is calling and which projections they may use, answered from memory while Redis agrees.

Redis holds a revision that changes whenever access is withdrawn, and each worker polls it. An answer that
was read under the current revision is still right, so the common request makes no round trip.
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

from isosketch.errors import IsosketchError, Unauthorized, Unavailable
from isosketch.registry import ApiKey, Projection, Registry, is_id

T = TypeVar("T")
log = logging.getLogger(__name__)

_MAX_REMEMBERED = 10_000
_RECHECKS_PER_POLL = 200


@dataclass(slots=True)
class _Answer(Generic[T]):
    value: T
    revision: object
    read: Callable[[], Awaitable[T]]


class _Memory(Generic[T]):
    """Successful reads, each with the revision that was current before it began. Misses are not kept."""

    def __init__(self) -> None:
        self.answers: OrderedDict[Hashable, _Answer[T]] = OrderedDict()

    async def get(
        self, key: Hashable, revision: object, read: Callable[[], Awaitable[T]], fresh: bool = False
    ) -> T:
        known = self.answers.get(key)
        if known is not None and known.revision == revision and not fresh:
            self.answers.move_to_end(key)
            return known.value
        try:
            value = await read()
        except Unavailable:
            if known is None:
                raise
            return known.value
        except IsosketchError:
            self.answers.pop(key, None)
            raise
        self.answers[key] = _Answer(value, revision, read)
        if len(self.answers) > _MAX_REMEMBERED:
            self.answers.popitem(last=False)
        return value

    async def recheck(self, revision: object) -> None:
        """Read idle answers again too, or one withdrawn long ago would come back during an outage."""
        stale = [(key, known) for key, known in self.answers.items() if known.revision != revision]
        for key, known in stale[:_RECHECKS_PER_POLL]:
            with suppress(IsosketchError):
                await self.get(key, revision, known.read)


class Access:
    def __init__(self, registry: Registry, grace_seconds: float, keys_required: bool) -> None:
        # Never goes back to False: a Redis that comes back empty must not open the service.
        self.keys_required = keys_required
        self.has_reached_redis = False
        self._registry = registry
        self._grace_seconds = grace_seconds
        self._revision: object = None
        self._down_since: float | None = None
        self._keys: _Memory[ApiKey] = _Memory()
        self._projections: _Memory[Projection] = _Memory()

    @property
    def redis_up(self) -> bool:
        return self.has_reached_redis and self._down_since is None

    async def poll(self) -> None:
        try:
            self._revision, keys_exist = await self._registry.revision()
        except IsosketchError as error:
            if self._down_since is None:
                self._down_since = time.monotonic()
                log.warning("lost Redis: %s", error)
            return
        if self._down_since is not None:
            log.info("Redis is back")
        self._down_since = None
        self.has_reached_redis = True
        self.keys_required |= keys_exist
        await self._keys.recheck(self._revision)
        await self._projections.recheck(self._revision)

    async def identify(self, authorization: bytes) -> ApiKey | None:
        """The caller's key, or None where there are no keys. A key that is sent is always checked."""
        if not self.has_reached_redis:
            raise Unavailable("this replica has not reached Redis yet", retry_after=1)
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
        """``fresh`` asks Redis even so, and falls back on memory only if it is away."""
        read = partial(self._registry.projections.resolve, team, ref)
        # A name is read every time, so that a move is seen at once on every replica.
        if not is_id(ref):
            return await read()
        return await self._projections.get((team, ref), self._revision, read, fresh)

    def invalidate_cache(self) -> None:
        """After this worker has withdrawn access itself: read everything again without waiting for a poll."""
        self._revision = object()
