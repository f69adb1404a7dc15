"""The registry: one store for each kind of record, all sharing one connection pool."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from isosketch.errors import InvalidOption
from isosketch.registry.api_keys import ApiKeys, RateLimits
from isosketch.registry.certificates import Certificates
from isosketch.registry.connection.backend import Backend
from isosketch.registry.connection.durability import durability_warnings
from isosketch.registry.connection.embedded import embedded_server
from isosketch.registry.connection.url import RedisUrl
from isosketch.registry.names import Names
from isosketch.registry.projections import Projections
from isosketch.registry.rollback import RollbackGuard
from isosketch.registry.settings import StorageSettings, quotas
from isosketch.registry.signing_keys import SigningKeyStore
from isosketch.registry.transactions import REVISION, USAGE, Database


class Registry:
    """Everything that the service stores. Any method raises ``Unavailable`` if Redis cannot be used.

    Attributes:
        location: The Redis URL without its credentials, or the data directory. It is safe to log.
    """

    def __init__(self, backend: Backend, settings: StorageSettings) -> None:
        self.backend = backend
        self.location = str(backend.url if settings.redis_url else settings.data_dir.expanduser().absolute())
        self.quotas = quotas(settings)
        database = Database(backend, self.quotas)
        self.names = Names(database)
        self.projections = Projections(database, self.names)
        self.certificates = Certificates(backend, settings.certificate_ttl, database.quotas["certificates"])
        self.keys = ApiKeys(database)
        self.signing_keys = SigningKeyStore(database, settings.signing_key_file)
        self.rate_limits = RateLimits(backend, settings.rate_limit)
        self.rollback_guard = RollbackGuard(database)

    async def revision(self) -> tuple[str, bool]:
        """Return a token that changes whenever a stored record changes, and whether any API key exists.

        Workers poll this to learn when their cached API keys and projections may be out of date.
        """
        token = await self.backend.read("GET", REVISION)
        return (token or b"").decode(), await self.keys.enabled()

    async def usage(self, team: str) -> dict[str, int]:
        """How much the team has stored, for each of ``quotas``."""
        counts = await self.backend.read("HMGET", USAGE, *(f"{team}/{name}" for name in self.quotas))
        used = {name: int(count or 0) for name, count in zip(self.quotas, counts, strict=True)}
        return used | {"certificates": await self.certificates.count(team)}

    async def warnings(self) -> list[str]:
        """Describe each Redis setting that could lose or block a write."""
        return await durability_warnings(self.backend)


@contextlib.asynccontextmanager
async def open_registry(settings: StorageSettings) -> AsyncIterator[Registry]:
    """Open the registry in the Redis at ``redis_url``, or else in the embedded server of ``data_dir``."""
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
