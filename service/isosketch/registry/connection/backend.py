"""The one way to Redis: deadlines, a retry, replica acknowledgement, and failures as ``Unavailable``."""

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
from redis.exceptions import AuthenticationError, RedisError, ResponseError

from isosketch.errors import Unavailable
from isosketch.registry.connection.url import RedisUrl

logger = logging.getLogger(__name__)

T = TypeVar("T")
Word = str | bytes | int

CONNECTIONS = 32
PROBE_INTERVAL = 0.1
SLOWEST_TRANSFER = 5e6  # Bytes a second; a large value extends its deadline by this rate.
BULK_BYTES = 2**20
PREFIX = "{isosketch}"
SLOT = key_slot(PREFIX.encode())
FENCE = f"{PREFIX}:fence"

_SILENT = "does not answer"
_TIMEOUTS = (TimeoutError, exceptions.TimeoutError)
# The first match wins. Redis's own words are kept from callers: they can name hosts and quote arguments.
_REASONS: list[tuple[type[Exception] | tuple[type[Exception], ...], str]] = [
    (_TIMEOUTS, _SILENT),
    (exceptions.AuthenticationError, "refuses the user name or password"),
    (exceptions.NoPermissionError, "does not allow this user a command or key that isosketch needs"),
    (exceptions.BusyLoadingError, "is still loading its data"),
    (exceptions.OutOfMemoryError, "is full"),
    (exceptions.ReadOnlyError, "is read-only"),
    (exceptions.MovedError, "is a Cluster node without the registry's slot (Cluster needs redis+cluster://)"),
    ((exceptions.AskError, exceptions.TryAgainError), "is moving the registry's slot to another node"),
    ((exceptions.ClusterDownError, MasterNotFoundError), "has no primary at the moment"),
]
_HINTS = {
    "CERTIFICATE_VERIFY_FAILED": "has a TLS certificate that is not trusted (see ssl_ca_certs)",
    "MISCONF": "cannot write to its disk",
    "NOREPLICAS": "has too few replicas to take writes",
    "now a slave": "is read-only",
    "cluster support disabled": "is not a Cluster (use redis://)",
    "DB index": "has no database of that number",
}
# What the system said, which the client library wraps in one ConnectionError.
_OBSTACLES = {
    ConnectionRefusedError: "nothing listens at its address",
    FileNotFoundError: "its socket does not exist",
    PermissionError: "this process is not permitted to connect",
    socket.gaierror: "its host name does not resolve",
    ssl.SSLError: "the TLS handshake failed",
}


Node = tuple[str, int]


def _reason(error: Exception) -> str:
    for kinds, reason in _REASONS:
        if isinstance(error, kinds):
            return reason
    for sign, reason in _HINTS.items():
        if sign in str(error):
            return reason
    if isinstance(error, exceptions.ResponseError):
        return "refuses the command"
    for kind, obstacle in _OBSTACLES.items():
        if isinstance(error.__cause__ or error.__context__, kind):
            return f"cannot be reached: {obstacle}"
    return "cannot be reached"


def _unavailable(reason: str) -> Unavailable:
    return Unavailable(f"Redis {reason}", retry_after=1)


class Backend:
    def __init__(self, address: RedisUrl, timeout: float, min_replicas: int) -> None:
        self.address = address
        self.min_replicas = min_replicas
        self.pool, self._locator = make_pool(address, timeout)
        self.client = Redis(connection_pool=self.pool)
        self._timeout = timeout
        # The pool raises when it is exhausted; a burst should wait instead.
        self._turns = asyncio.Semaphore(CONNECTIONS)
        self._bulk_turn = asyncio.Lock()
        self._probe: asyncio.Task[None] | None = None

    async def run(self, operation: Callable[[], Awaitable[T]], nbytes: int = 0) -> T:
        """Run an operation that is safe to repeat, and that moves about ``nbytes``."""
        if nbytes < BULK_BYTES:
            return await self._run(operation, nbytes)
        # Side by side, large values would take every connection, and make small commands miss their deadline.
        async with self._bulk_turn:
            return await self._run(operation, nbytes)

    async def _run(self, operation: Callable[[], Awaitable[T]], nbytes: int) -> T:
        if self._probe is not None and not self._probe.done():
            raise _unavailable(_SILENT)
        try:
            async with asyncio.timeout(self._timeout + nbytes / SLOWEST_TRANSFER), self._turns:
                try:
                    return await operation()
                except (exceptions.ConnectionError, exceptions.ReadOnlyError, exceptions.MovedError):
                    # After a restart or a failover, idle connections lead to the wrong place.
                    await self._drop_idle_connections()
                    return await operation()
        except (exceptions.RedisError, OSError) as error:
            if isinstance(error, _TIMEOUTS) and (self._probe is None or self._probe.done()):
                self._probe = asyncio.create_task(self._wait_for_an_answer())
            raise _unavailable(_reason(error)) from error

    async def read(self, *command: Word, nbytes: int = 0) -> Any:
        return await self.run(lambda: self.client.execute_command(*command), nbytes)  # type: ignore[no-untyped-call]

    async def write(self, script: str, keys: Sequence[str], arguments: Sequence[Word]) -> Any:
        """Run a script, and return once as many replicas have its writes as the settings ask."""
        nbytes = sum(len(argument) for argument in arguments if isinstance(argument, bytes))
        patience = self._timeout / 2 + nbytes / SLOWEST_TRANSFER

        async def send() -> list[Any]:
            pipeline = self.client.pipeline(transaction=False)
            pipeline.execute_command("EVAL", script, len(keys), *keys, *arguments)
            if self.min_replicas:
                # WAIT covers only this connection's writes. A repeated request may find its record
                # already there and write nothing, so the fence gives WAIT something that comes after it.
                pipeline.execute_command("INCR", FENCE)
                pipeline.execute_command("WAIT", self.min_replicas, round(1000 * patience))
            answers: list[Any] = await pipeline.execute(raise_on_error=False)
            # The pipeline's own errors would quote the command, and with it the record.
            for answer in answers:
                if isinstance(answer, Exception):
                    raise answer
            return answers

        answers = await self.run(send, nbytes)
        if self.min_replicas and answers[-1] < self.min_replicas:
            # This may be a deposed primary that has not heard of it yet.
            await self._drop_idle_connections()
            raise _unavailable(f"confirmed the write on {answers[-1]} of {self.min_replicas} replicas")
        return answers[0]

    async def _wait_for_an_answer(self) -> None:
        """While this runs, callers are refused at once instead of each waiting out the deadline."""
        logger.warning("Redis at %s does not answer", self.address)
        while True:
            try:
                async with asyncio.timeout(self._timeout):
                    await self._drop_idle_connections()
                    await self.client.ping()
            except _TIMEOUTS:
                await asyncio.sleep(PROBE_INTERVAL)
            except (exceptions.RedisError, OSError):
                return  # A refusal is quick, so callers may find it out for themselves.
            else:
                logger.info("Redis at %s answers again", self.address)
                return

    async def _drop_idle_connections(self) -> None:
        with contextlib.suppress(exceptions.RedisError, OSError):
            await self.pool.disconnect(inuse_connections=False)

    async def close(self) -> None:
        if self._probe is not None:
            self._probe.cancel()
            await asyncio.wait([self._probe])
        with contextlib.suppress(exceptions.RedisError, OSError):
            async with asyncio.timeout(self._timeout):
                await self.pool.disconnect()
                if self._locator is not None:
                    await self._locator.aclose()


class ClusterLocator:
    """Finds the primary of the registry's slot, in the way that ``Sentinel`` finds its primary."""

    def __init__(self, seeds: tuple[Node, ...], options: dict[str, Any]) -> None:
        self._seeds = seeds
        self._learned: list[Node] = []
        self._options = options

    async def discover_master(self, service_name: str) -> Node:
        # All are asked at once, so that a hung node costs nothing while another answers.
        nodes = dict.fromkeys([*self._seeds, *self._learned])
        questions = [asyncio.create_task(self._ask(node)) for node in nodes]
        failure: Exception = MasterNotFoundError("no node knows a primary for the registry's slot")
        try:
            for question in asyncio.as_completed(questions):
                try:
                    if holders := await question:
                        self._learned = holders
                        return holders[0]
                except (RedisError, OSError) as error:
                    if isinstance(error, AuthenticationError) or "cluster support disabled" in str(error):
                        failure = error
        finally:
            for task in questions:
                task.cancel()
            await asyncio.gather(*questions, return_exceptions=True)
        raise failure

    async def _ask(self, node: Node) -> list[Node]:
        """The slot's primary, then its replicas."""
        async with Redis(host=node[0], port=node[1], **self._options) as client:
            ranges = await client.execute_command("CLUSTER", "SLOTS")  # type: ignore[no-untyped-call]
        for first, last, *holders in ranges:
            if first <= SLOT <= last:
                # An empty host stands for the one that was asked.
                return [((host or b"").decode() or node[0], port) for host, port, *_ in holders]
        return []

    async def aclose(self) -> None:
        """Nothing stays open between questions."""


def make_pool(address: RedisUrl, timeout: float) -> tuple[ConnectionPool, Sentinel | ClusterLocator | None]:
    """The pool, and the locator that must be closed with it."""
    # Deadlines and retries are the backend's, which knows what a whole operation may take.
    common: dict[str, Any] = {"retry": Retry(NoBackoff(), 0), "protocol": 2, **address.tls_options}
    data = {
        **common,
        **address.login,
        "db": address.db,
        "socket_timeout": None,
        "socket_connect_timeout": timeout,
    }
    if address.topology == "unix":
        return ConnectionPool(connection_class=UnixDomainSocketConnection, path=address.path, **data), None

    data["socket_keepalive"] = True
    if address.topology == "standalone":
        host, port = address.nodes[0]
        kind = SSLConnection if address.tls else Connection
        return ConnectionPool(connection_class=kind, host=host, port=port, **data), None

    # One hung Sentinel must leave time to ask the next.
    asking = {
        **common,
        "ssl": address.tls,
        "socket_timeout": timeout / 2,
        "socket_connect_timeout": timeout / 2,
    }
    locator: Sentinel | ClusterLocator
    if address.topology == "sentinel":
        locator = Sentinel(address.nodes, sentinel_kwargs={**asking, **address.sentinel_login})
    else:
        locator = ClusterLocator(address.nodes, {**asking, **address.login})
    pool = SentinelConnectionPool(address.path, locator, ssl=address.tls, **data)  # type: ignore[no-untyped-call]
    return pool, locator


async def durability_warnings(backend: Backend) -> list[str]:
    async def ask(question: Awaitable[dict[Any, Any]]) -> dict[str, Any]:
        try:
            return await question
        except ResponseError:
            return {}  # Hosted services often forbid CONFIG.

    info = await backend.run(lambda: ask(backend.client.info()))
    config = await backend.run(lambda: ask(backend.client.config_get("appendfsync")))
    if not info:
        return ["Redis does not allow INFO, so its eviction and persistence settings could not be checked"]

    warnings = []
    policy = info.get("maxmemory_policy", "noeviction")
    if policy != "noeviction":
        lost = "projections, names and keys" if policy.startswith("allkeys") else "certificates"
        warnings.append(f"Redis evicts by {policy}, and can drop {lost}: set maxmemory-policy noeviction")
    if not info.get("aof_enabled"):
        warnings.append(
            "Redis has no append-only file, so a restart loses all since its snapshot: set appendonly yes"
        )
    elif (fsync := config.get("appendfsync", "always")) != "always":
        warnings.append(
            f"Redis has appendfsync {fsync}, so a crash can lose the last writes: set appendfsync always"
        )

    replicas = info.get("connected_slaves", 0)
    if info.get("role") != "master":
        warnings.append("Redis is a replica, and will refuse writes: give the primary's URL")
    elif replicas < backend.min_replicas:
        warnings.append(
            f"Redis has {replicas} replicas but ISOSKETCH_REDIS_MIN_REPLICAS is {backend.min_replicas}, "
            "so writes will be refused"
        )
    elif not backend.min_replicas and (replicas or backend.address.topology in ("sentinel", "cluster")):
        warnings.append("a Redis failover can lose acknowledged writes: set ISOSKETCH_REDIS_MIN_REPLICAS")
    if info.get("cluster_enabled") and backend.address.topology != "cluster":
        warnings.append("Redis is a Cluster node: use a redis+cluster:// URL")
    return warnings
