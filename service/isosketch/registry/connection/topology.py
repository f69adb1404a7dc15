"""Connects to the primary in each topology: one server, a Unix socket, Sentinel or Cluster."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from redis import exceptions
from redis.asyncio import Connection, ConnectionPool, Redis, SSLConnection, UnixDomainSocketConnection
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import SentinelConnectionPool
from redis.backoff import NoBackoff

from isosketch.registry.connection.failures import ERRORS, NO_PRIMARY, PrimaryNotFound, is_silence, reason_for
from isosketch.registry.connection.url import RedisUrl

T = TypeVar("T")
Node = tuple[str, int]


def _common_options(url: RedisUrl) -> dict[str, Any]:
    # The library's retries are off, because Backend retries a whole operation.
    return {"retry": Retry(NoBackoff(), 0), "protocol": 2, **url.tls_options}


def connect_to(node: Node, url: RedisUrl, login: dict[str, Any], timeout: float) -> Redis:
    """Return a client for a few questions to one node. The caller closes it."""
    return Redis(
        host=node[0],
        port=node[1],
        ssl=url.tls,
        socket_timeout=timeout,
        socket_connect_timeout=timeout,
        **login,
        **_common_options(url),
    )


class Locator(ABC):
    """Asks the nodes in the URL where the primary and its replicas are."""

    def __init__(self, url: RedisUrl, login: dict[str, Any], timeout: float) -> None:
        self._url = url
        self._login = login
        self._timeout = timeout
        self._learned: list[Node] = []
        self._lookup: asyncio.Task[Node] | None = None

    async def discover_master(self, service_name: str) -> Node:
        """The pool calls this for each new connection. Calls that overlap share one lookup."""
        if self._lookup is None or self._lookup.done():
            self._lookup = asyncio.create_task(self._ask_all(self._ask_for_primary))
            # If every caller has given up, asyncio would log the failure as never retrieved.
            self._lookup.add_done_callback(lambda lookup: lookup.cancelled() or lookup.exception())
        return await asyncio.shield(self._lookup)

    async def replicas(self) -> list[Node]:
        """Return every replica that a failover could promote, including those that are down."""
        return await self._ask_all(self._ask_for_replicas)

    async def close(self) -> None:
        if self._lookup is not None:
            self._lookup.cancel()
            await asyncio.wait([self._lookup])

    async def _ask_all(self, ask: Callable[[Redis, Node], Awaitable[T]]) -> T:
        """Ask all nodes at once and return the first answer, so that silent nodes cause no delay."""

        async def query(node: Node) -> T:
            async with connect_to(node, self._url, self._login, self._timeout) as client:
                return await ask(client, node)

        nodes = dict.fromkeys([*self._url.nodes, *self._learned])
        queries = [asyncio.create_task(query(node)) for node in nodes]
        failures: list[Exception] = []
        try:
            for finished in asyncio.as_completed(queries):
                try:
                    return await finished
                except ERRORS as error:
                    failures.append(error)
        finally:
            for task in queries:
                task.cancel()
            await asyncio.gather(*queries, return_exceptions=True)
        cause = max(failures, key=_how_telling)
        raise PrimaryNotFound(self._explain(cause)) from cause

    def _explain(self, error: Exception) -> str:
        return reason_for(error)

    @abstractmethod
    async def _ask_for_primary(self, client: Redis, node: Node) -> Node: ...

    @abstractmethod
    async def _ask_for_replicas(self, client: Redis, node: Node) -> list[Node]: ...


def _how_telling(error: Exception) -> tuple[bool, ...]:
    """Rank the nodes' failures. An answer says more than a refusal, and a refusal more than no contact."""
    refused = isinstance(error, exceptions.AuthenticationError | exceptions.ResponseError)
    return str(error) == NO_PRIMARY, isinstance(error, PrimaryNotFound), refused, is_silence(error)


class SentinelLocator(Locator):
    async def _ask_for_primary(self, client: Redis, node: Node) -> Node:
        primaries: Any = await client.sentinel_masters()
        primary = primaries.get(self._url.path)
        if primary is None:
            raise PrimaryNotFound("Sentinel knows no primary with the name in the URL")
        if primary["is_sdown"] or primary["is_odown"]:
            raise PrimaryNotFound(NO_PRIMARY)
        return primary["ip"], primary["port"]

    async def _ask_for_replicas(self, client: Redis, node: Node) -> list[Node]:
        return [(replica["ip"], replica["port"]) for replica in await client.sentinel_slaves(self._url.path)]

    def _explain(self, error: Exception) -> str:
        if isinstance(error, PrimaryNotFound):
            return str(error)
        if isinstance(error, exceptions.AuthenticationError):
            return "Sentinel rejects the login (see sentinel_password and sentinel_username in the URL)"
        if "unknown command" in str(error):
            return "is not a Sentinel (use redis://, or give the Sentinels' addresses)"
        return f"Sentinel {reason_for(error)}"


class ClusterLocator(Locator):
    """All keys are in one slot, so only the primary of that slot matters."""

    def __init__(self, url: RedisUrl, timeout: float, slot: int) -> None:
        super().__init__(url, url.login, timeout)
        self._slot = slot

    async def _ask_for_primary(self, client: Redis, node: Node) -> Node:
        for first, last, *holders in await client.execute_command("CLUSTER", "SLOTS"):  # type: ignore[no-untyped-call]
            if first <= self._slot <= last:
                self._learned = [(_host(host, node), port) for host, port, *_ in holders]
                return self._learned[0]
        raise PrimaryNotFound(NO_PRIMARY)

    async def _ask_for_replicas(self, client: Redis, node: Node) -> list[Node]:
        # CLUSTER SLOTS would leave out the replicas that are down or have not received a write yet.
        for shard in map(_as_dict, await client.execute_command("CLUSTER", "SHARDS")):  # type: ignore[no-untyped-call]
            bounds = [int(bound) for bound in shard[b"slots"]]
            if any(
                first <= self._slot <= last for first, last in zip(bounds[::2], bounds[1::2], strict=True)
            ):
                port = b"tls-port" if self._url.tls else b"port"
                members = map(_as_dict, shard[b"nodes"])
                return [
                    (_host(one[b"endpoint"], node), one[port]) for one in members if one[b"role"] != b"master"
                ]
        raise PrimaryNotFound(NO_PRIMARY)


def _host(endpoint: bytes | None, asked: Node) -> str:
    """An empty endpoint means the host that was asked."""
    return endpoint.decode() if endpoint else asked[0]


def _as_dict(flat: list[Any]) -> dict[bytes, Any]:
    return dict(zip(flat[::2], flat[1::2], strict=True))


def make_pool(url: RedisUrl, timeout: float, slot: int) -> tuple[ConnectionPool, Locator | None]:
    """Return the pool, and the locator of the primary if the topology has one. Both must be closed."""
    # There is no read timeout, because Backend sets a deadline for a whole operation.
    options = {"db": url.db, "socket_timeout": None, "socket_connect_timeout": timeout}
    data: dict[str, Any] = options | url.login | _common_options(url)
    if url.topology == "unix":
        return ConnectionPool(connection_class=UnixDomainSocketConnection, path=url.path, **data), None

    data["socket_keepalive"] = True
    if url.topology == "standalone":
        host, port = url.nodes[0]
        kind = SSLConnection if url.tls else Connection
        return ConnectionPool(connection_class=kind, host=host, port=port, **data), None

    # A lookup gives up before the operation's deadline, so that the error can name its cause.
    locator: Locator
    if url.topology == "sentinel":
        locator = SentinelLocator(url, url.sentinel_login, timeout / 2)
    else:
        locator = ClusterLocator(url, timeout / 2, slot)
    pool = SentinelConnectionPool(url.path, locator, ssl=url.tls, **data)  # type: ignore[no-untyped-call]
    return pool, locator
