"""The state that the requests of one worker share, and how the worker starts and stops."""

import asyncio
import gc
import logging
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from threadpoolctl import threadpool_limits

from isosketch.api import telemetry
from isosketch.api.access import Access
from isosketch.api.limits import allocator
from isosketch.api.limits.admission import Admission
from isosketch.api.limits.cache import ProjectorCache
from isosketch.api.settings import Settings
from isosketch.api.upstream import Upstream
from isosketch.certificates.signature import SigningKey
from isosketch.errors import InvalidOption, Unavailable
from isosketch.formats import bodies
from isosketch.registry import Registry, SigningKeys, open_registry
from isosketch.sketch import selftest

log = logging.getLogger(__name__)

_POLL_SECONDS = 1


class AppState:
    def __init__(self, settings: Settings, registry: Registry, keys_required: bool) -> None:
        self.settings = settings
        self.registry = registry
        self.access = Access(registry, settings.auth_grace_seconds, keys_required or settings.require_keys)
        self.admission = Admission(settings)
        self.cache = ProjectorCache(settings.cache_bytes, self.admission)
        url = settings.embeddings_url
        self.upstream = Upstream(url.get_secret_value(), settings) if url else None
        self._signing_keys: SigningKeys | None = None

    async def signing_keys(self) -> SigningKeys:
        """Read the keys on every call, so that all replicas use a new key at once."""
        try:
            self._signing_keys = await self.registry.signing_keys.load()
        except InvalidOption as error:
            # Only the operator can fix the key file, and the caller must not see its path.
            log.error("%s", error)
            raise Unavailable("the signing key cannot be read", retry_after=5) from None
        return self._signing_keys

    async def signing_key(self) -> SigningKey:
        keys = await self.signing_keys()
        if not keys.can_sign:
            log.error("the key in ISOSKETCH_SIGNING_KEY_FILE is withdrawn; replace that file")
            raise Unavailable("the signing key is withdrawn, and the operator must replace it", retry_after=5)
        return keys.private

    async def public_keys(self) -> dict[str, Any]:
        """Return the public keys. If Redis is down, return the last ones read, so verifying still works."""
        try:
            return (await self.signing_keys()).jwks
        except Unavailable:
            if self._signing_keys is None:
                raise
            return self._signing_keys.jwks

    def publish_gauges(self) -> None:
        telemetry.redis_up.set(self.access.redis_up)
        telemetry.bytes_in_flight.set(self.admission.nbytes)
        telemetry.cache_bytes.set(self.cache.nbytes)
        for lane in self.admission.lanes:
            telemetry.jobs_in_flight.labels(lane.name).set(lane.jobs)

    async def poll_forever(self) -> None:
        while True:
            self.publish_gauges()
            await asyncio.sleep(_POLL_SECONDS)
            try:
                await self.access.poll()
            except Exception:
                # If this loop ended, a revoked key would work for ever.
                log.exception("could not poll Redis")


def _prepare_process() -> None:
    # Requests already run in parallel. BLAS threads would only compete with them for the cores.
    threadpool_limits(1)
    # The event loop waits this long for the GIL, several times a request, when a thread is running Python.
    sys.setswitchinterval(0.0005)
    # The other kernels are compiled, and checked, when a request first needs them.
    selftest.check_default_family()
    bodies.warm_up()


@asynccontextmanager
async def running(settings: Settings, keys_required: bool) -> AsyncIterator[AppState]:
    """Start a worker. If the kernels fail their self-test, this raises and the worker never listens."""
    _prepare_process()
    async with open_registry(settings) as registry:
        state = AppState(settings, registry, keys_required)
        await state.access.poll()
        with suppress(Unavailable):
            await state.signing_keys()
        # These objects live as long as the process, so the garbage collector can skip them.
        gc.freeze()
        poller = asyncio.create_task(state.poll_forever())
        watcher = asyncio.create_task(state.access.watch_for_rollbacks())
        trimmer = asyncio.create_task(allocator.trim_forever())
        try:
            yield state
        finally:
            poller.cancel()
            watcher.cancel()
            trimmer.cancel()
            state.admission.close()
            state.cache.close()
            if state.upstream is not None:
                await state.upstream.close()
