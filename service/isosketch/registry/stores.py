"""The registry: every store, over one connection pool."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from isosketch.errors import InvalidOption
from isosketch.registry.api_keys import Keys, RateLimits
from isosketch.registry.certificates import Certificates
from isosketch.registry.connection.backend import Backend, durability_warnings
from isosketch.registry.connection.embedded import embedded_server
from isosketch.registry.connection.url import RedisUrl
from isosketch.registry.names import Names
from isosketch.registry.projections import Projections
from isosketch.registry.settings import StorageSettings, quotas
from isosketch.registry.signing_keys import SigningKeyStore
from isosketch.registry.transactions import RECORDS, REVISION, Table


class Registry:
    def __init__(self, backend: Backend, settings: StorageSettings) -> None:
        self.backend = backend
        self.location = str(
            backend.address if settings.redis_url else settings.data_dir.expanduser().absolute()
        )
        limits = quotas(settings)
        table = Table(backend, limits)
        self.names = Names(table)
        self.projections = Projections(table, self.names)
        self.certificates = Certificates(backend, settings.certificate_ttl, limits["certificates"])
        self.keys = Keys(table)
        self.signing_keys = SigningKeyStore(table, settings.signing_key_file)
        self.rate_limits = RateLimits(backend, settings.rate_limit)

    async def ping(self) -> None:
        """Raise ``Unavailable`` unless records can be read."""
        # PING itself is answered by a Cluster node that does not hold them.
        await self.backend.read("EXISTS", RECORDS)

    async def revision(self) -> tuple[str, bool]:
        """A token that changes whenever a stored record does, and whether API keys are on.

        Poll this to know when cached keys and projections may be out of date.
        """
        token = await self.backend.read("GET", REVISION)
        return (token or b"").decode(), await self.keys.enabled()

    async def warnings(self) -> list[str]:
        return await durability_warnings(self.backend)


@contextlib.asynccontextmanager
async def open_registry(settings: StorageSettings) -> AsyncIterator[Registry]:
    """The registry in the Redis of ``redis_url``, or else in the embedded server of ``data_dir``."""
    async with contextlib.AsyncExitStack() as stack:
        if settings.redis_url is not None:
            url = settings.redis_url.get_secret_value()
        elif settings.redis_min_replicas:
            raise InvalidOption(
                "ISOSKETCH_REDIS_MIN_REPLICAS needs --redis-url: the embedded Redis has no replicas"
            )
        else:
            embedded = contextlib.ExitStack()
            stack.push_async_callback(asyncio.to_thread, embedded.close)
            url = await asyncio.to_thread(embedded.enter_context, embedded_server(settings.data_dir))
        backend = Backend(RedisUrl.parse(url), settings.redis_timeout, settings.redis_min_replicas)
        stack.push_async_callback(backend.close)
        yield Registry(backend, settings)
