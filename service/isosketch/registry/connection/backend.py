"""The connection to Redis, for each topology: one server, a Unix socket, Sentinel or Cluster.

Every command goes through ``Backend``. It sets a deadline, retries once, waits for replicas, and turns every
error into ``Unavailable``. ``durability_warnings`` checks the server's own settings.
"""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from redis import exceptions
from redis.asyncio import Connection, ConnectionPool, Redis, SSLConnection, UnixDomainSocketConnection
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import MasterNotFoundError, Sentinel, SentinelConnectionPool
from redis.backoff import NoBackoff
from redis.crc import key_slot

from isosketch.errors import Unavailable
from isosketch.registry.connection.url import RedisUrl

logger = logging.getLogger(__name__)

T = TypeVar("T")
Argument = str | bytes | int
Node = tuple[str, int]

CONNECTIONS = 32
PROBE_INTERVAL = 0.1
SLOWEST_TRANSFER = 5e6  # Bytes a second. The deadline for a large value assumes this rate.
BULK_BYTES = 2**20  # Transfers of this size or more run one at a time.
PREFIX = "{isosketch}"  # The braces put all keys in one Cluster slot, so that one script can write them.
SLOT = key_slot(PREFIX.encode())
FENCE = f"{PREFIX}:fence"

_SILENT = "does not respond"
_NOT_A_CLUSTER = "cluster support disabled"
_ERRORS = (exceptions.RedisError, OSError)
_TIMEOUTS = (TimeoutError, exceptions.TimeoutError)
_REASONS_BY_TYPE: list[tuple[type[Exception] | tuple[type[Exception], ...], str]] = [
    (_TIMEOUTS, _SILENT),
    (exceptions.AuthenticationError, "rejects the user name or password"),
    (exceptions.NoPermissionError, "denies this user a command or key that isosketch needs"),
    (exceptions.BusyLoadingError, "is still loading its data"),
    (exceptions.OutOfMemoryError, "is full"),
    (exceptions.ReadOnlyError, "is read-only"),
    (exceptions.MovedError, "is a Cluster node without the registry's slot (Cluster needs redis+cluster://)"),
    ((exceptions.AskError, exceptions.TryAgainError), "is moving the registry's slot to another node"),
    ((exceptions.ClusterDownError, MasterNotFoundError), "has no primary at the moment"),
]
_REASONS_BY_TEXT = {
    "CERTIFICATE_VERIFY_FAILED": "has a TLS certificate that is not trusted (see ssl_ca_certs)",
    "MISCONF": "cannot write to its disk",
    "NOREPLICAS": "has too few replicas to take writes",
    "now a slave": "is read-only",
    _NOT_A_CLUSTER: "is not a Cluster (use redis://)",
    "DB index": "has no database of that number",
}
# The client library wraps all of these system errors in one ConnectionError.
_REASONS_BY_CAUSE = {
    ConnectionRefusedError: "nothing listens at its address",
    FileNotFoundError: "its socket does not exist",
    PermissionError: "this process is not permitted to connect",
    socket.gaierror: "its host name does not resolve",
    ssl.SSLError: "the TLS handshake failed",
}


def _reason(error: Exception) -> str:
    """Say what went wrong, as the end of a sentence that starts with "Redis".

    Redis's own message is never passed on, because it can name hosts and quote arguments.
    """
    for kinds, reason in _REASONS_BY_TYPE:
        if isinstance(error, kinds):
            return reason
    for text, reason in _REASONS_BY_TEXT.items():
        if text in str(error):
            return reason
    if isinstance(error, exceptions.ResponseError):
        return "rejects the command"
    for kind, reason in _REASONS_BY_CAUSE.items():
        if isinstance(error.__cause__ or error.__context__, kind):
            return f"cannot be reached: {reason}"
    return "cannot be reached"


def _unavailable(reason: str) -> Unavailable:
    return Unavailable(f"Redis {reason}", retry_after=1)


class Backend:
    """A pool of connections to the primary. ``timeout`` is the deadline of one operation, in seconds."""

    def __init__(self, url: RedisUrl, timeout: float, min_replicas: int) -> None:
        self.url = url
        self.min_replicas = min_replicas
        self.pool, self._locator = _make_pool(url, timeout)
        self.client = Redis(connection_pool=self.pool)
        self._timeout = timeout
        # The pool raises when it has no free connection. This makes a burst of callers wait instead.
        self._connections = asyncio.Semaphore(CONNECTIONS)
        self._bulk_lock = asyncio.Lock()
        self._probe: asyncio.Task[None] | None = None

    async def run(self, operation: Callable[[], Awaitable[T]], nbytes: int = 0) -> T:
        """Run an operation that transfers about ``nbytes``. It must be safe to run twice."""
        if nbytes < BULK_BYTES:
            return await self._run(operation, nbytes)
        # Parallel large transfers would take every connection, and small commands would miss their deadline.
        async with self._bulk_lock:
            return await self._run(operation, nbytes)

    async def _run(self, operation: Callable[[], Awaitable[T]], nbytes: int) -> T:
        if self._probing():
            raise _unavailable(_SILENT)
        try:
            async with asyncio.timeout(self._timeout + nbytes / SLOWEST_TRANSFER), self._connections:
                try:
                    return await operation()
                except (exceptions.ConnectionError, exceptions.ReadOnlyError, exceptions.MovedError):
                    # After a restart or a failover, idle connections are dead or lead to the old primary.
                    await self._drop_idle_connections()
                    return await operation()
        except _ERRORS as error:
            if isinstance(error, _TIMEOUTS) and not self._probing():
                self._probe = asyncio.create_task(self._probe_until_responsive())
            raise _unavailable(_reason(error)) from error

    async def read(self, *command: Argument, nbytes: int = 0) -> Any:
        """Run one read-only command, whose reply has about ``nbytes``."""
        return await self.run(lambda: self.client.execute_command(*command), nbytes)  # type: ignore[no-untyped-call]

    async def write(self, script: str, keys: Sequence[str], arguments: Sequence[Argument]) -> Any:
        """Run a Lua script, and wait until ``min_replicas`` replicas have its writes."""
        nbytes = sum(len(argument) for argument in arguments if isinstance(argument, bytes))
        wait_seconds = self._timeout / 2 + nbytes / SLOWEST_TRANSFER

        async def send() -> list[Any]:
            pipeline = self.client.pipeline(transaction=False)
            pipeline.execute_command("EVAL", script, len(keys), *keys, *arguments)
            if self.min_replicas:
                # WAIT covers only this connection's writes, and a repeated request may write nothing.
                # So write the fence: a replica that has it also has every earlier write.
                pipeline.execute_command("INCR", FENCE)
                pipeline.execute_command("WAIT", self.min_replicas, round(1000 * wait_seconds))
            replies: list[Any] = await pipeline.execute(raise_on_error=False)
            # The pipeline's own error would quote the command, which contains the record.
            for reply in replies:
                if isinstance(reply, Exception):
                    raise reply
            return replies

        replies = await self.run(send, nbytes)
        if self.min_replicas and replies[-1] < self.min_replicas:
            # After a failover, this may be the old primary, which does not know that it was replaced.
            await self._drop_idle_connections()
            raise _unavailable(f"confirmed the write on {replies[-1]} of {self.min_replicas} replicas")
        return replies[0]

    def _probing(self) -> bool:
        return self._probe is not None and not self._probe.done()

    async def _probe_until_responsive(self) -> None:
        """Ping a hung Redis. Meanwhile callers get ``Unavailable`` at once, not after their deadline."""
        logger.warning("Redis at %s does not respond", self.url)
        while True:
            try:
                async with asyncio.timeout(self._timeout):
                    await self._drop_idle_connections()
                    await self.client.ping()
            except _TIMEOUTS:
                await asyncio.sleep(PROBE_INTERVAL)
            except _ERRORS:
                return  # This kind of error is quick, so callers lose no time by trying for themselves.
            else:
                logger.info("Redis at %s responds again", self.url)
                return

    async def _drop_idle_connections(self) -> None:
        with contextlib.suppress(*_ERRORS):
            await self.pool.disconnect(inuse_connections=False)

    async def close(self) -> None:
        if self._probe is not None:
            self._probe.cancel()
            await asyncio.wait([self._probe])
        with contextlib.suppress(*_ERRORS):
            async with asyncio.timeout(self._timeout):
                await self.pool.disconnect()
                if self._locator is not None:
                    await self._locator.aclose()


class ClusterLocator:
    """Finds the primary of the registry's slot. It has ``Sentinel``'s interface, to fit the same pool."""

    def __init__(self, seeds: tuple[Node, ...], options: dict[str, Any]) -> None:
        self._seeds = seeds
        self._learned: list[Node] = []
        self._options = options

    async def discover_master(self, service_name: str) -> Node:
        # Ask all nodes at once, so that a hung node causes no delay if another one responds.
        nodes = dict.fromkeys([*self._seeds, *self._learned])
        queries = [asyncio.create_task(self._ask(node)) for node in nodes]
        cause: Exception = MasterNotFoundError("no node knows a primary for the registry's slot")
        try:
            for query in asyncio.as_completed(queries):
                try:
                    if holders := await query:
                        self._learned = holders
                        return holders[0]
                except _ERRORS as error:
                    if isinstance(error, exceptions.AuthenticationError) or _NOT_A_CLUSTER in str(error):
                        cause = error
        finally:
            for task in queries:
                task.cancel()
            await asyncio.gather(*queries, return_exceptions=True)
        raise cause

    async def _ask(self, node: Node) -> list[Node]:
        """Ask one node who holds the slot. Return the primary, then its replicas."""
        async with Redis(host=node[0], port=node[1], **self._options) as client:
            ranges = await client.execute_command("CLUSTER", "SLOTS")  # type: ignore[no-untyped-call]
        for first, last, *holders in ranges:
            if first <= SLOT <= last:
                # An empty host means the host that was asked.
                return [((host or b"").decode() or node[0], port) for host, port, *_ in holders]
        return []

    async def aclose(self) -> None:
        """Do nothing: no connection stays open between queries."""


def _make_pool(url: RedisUrl, timeout: float) -> tuple[ConnectionPool, Sentinel | ClusterLocator | None]:
    """Return the pool, and the locator of the primary if the topology has one. Both must be closed."""
    # The library's retries and read timeouts are off, because Backend applies them to a whole operation.
    common: dict[str, Any] = {"retry": Retry(NoBackoff(), 0), "protocol": 2, **url.tls_options}
    data = {**common, **url.login, "db": url.db, "socket_timeout": None, "socket_connect_timeout": timeout}
    if url.topology == "unix":
        return ConnectionPool(connection_class=UnixDomainSocketConnection, path=url.path, **data), None

    data["socket_keepalive"] = True
    if url.topology == "standalone":
        host, port = url.nodes[0]
        kind = SSLConnection if url.tls else Connection
        return ConnectionPool(connection_class=kind, host=host, port=port, **data), None

    # One hung Sentinel must leave time to ask the next.
    lookup = {**common, "ssl": url.tls, "socket_timeout": timeout / 2, "socket_connect_timeout": timeout / 2}
    locator: Sentinel | ClusterLocator
    if url.topology == "sentinel":
        locator = Sentinel(url.nodes, sentinel_kwargs={**lookup, **url.sentinel_login})
    else:
        locator = ClusterLocator(url.nodes, {**lookup, **url.login})
    pool = SentinelConnectionPool(url.path, locator, ssl=url.tls, **data)  # type: ignore[no-untyped-call]
    return pool, locator


async def durability_warnings(backend: Backend) -> list[str]:
    """Describe each setting of the server that could lose or block a write, and how to correct it."""

    async def ask(query: Awaitable[dict[Any, Any]]) -> dict[str, Any]:
        try:
            return await query
        except exceptions.ResponseError:
            return {}  # Hosted services often forbid CONFIG.

    info = await backend.run(lambda: ask(backend.client.info()))
    config = await backend.run(lambda: ask(backend.client.config_get("appendfsync")))
    if not info:
        return ["Redis does not allow INFO, so its eviction and persistence settings could not be checked"]

    warnings = []
    policy = info.get("maxmemory_policy", "noeviction")
    if policy != "noeviction":
        lost = "projections, names and keys" if policy.startswith("allkeys") else "certificates"
        warnings.append(
            f"Redis evicts keys ({policy}), so it can drop {lost}: set maxmemory-policy noeviction"
        )
    if not info.get("aof_enabled"):
        warnings.append("Redis has no append-only file, so a restart can lose writes: set appendonly yes")
    elif (fsync := config.get("appendfsync", "always")) != "always":
        warnings.append(f"Redis has appendfsync {fsync}, so a crash can lose writes: set appendfsync always")

    replicas = info.get("connected_slaves", 0)
    if info.get("role") != "master":
        warnings.append("Redis is a replica, and will refuse writes: give the primary's URL")
    elif replicas < backend.min_replicas:
        warnings.append(
            f"Redis has {replicas} replicas but ISOSKETCH_REDIS_MIN_REPLICAS is {backend.min_replicas}, "
            "so writes will be refused"
        )
    elif not backend.min_replicas and (replicas or backend.url.topology in ("sentinel", "cluster")):
        warnings.append("a Redis failover can lose acknowledged writes: set ISOSKETCH_REDIS_MIN_REPLICAS")
    if info.get("cluster_enabled") and backend.url.topology != "cluster":
        warnings.append("Redis is a Cluster node: use a redis+cluster:// URL")
    return warnings
