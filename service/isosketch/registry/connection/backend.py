"""Every command to Redis goes through ``Backend``.

It sets a deadline, retries once, waits for replicas, and turns every error into ``Unavailable``.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any, TypeVar

from redis import exceptions
from redis.asyncio import Redis
from redis.crc import key_slot

from isosketch.registry.connection.failures import ERRORS, SILENT, is_silence, reason_for, unavailable
from isosketch.registry.connection.topology import make_pool
from isosketch.registry.connection.url import RedisUrl

logger = logging.getLogger(__name__)

T = TypeVar("T")
Argument = str | bytes | int

CONNECTIONS = 32
WRITERS = 16  # A writer keeps its connection while it waits for replicas. The others stay free for reads.
PROBE_INTERVAL = 0.1
SLOWEST_TRANSFER = 5e6  # Bytes a second. The deadline for a large value assumes this rate.
BULK_BYTES = 2**20  # Transfers of this size or more run one at a time.
PREFIX = "{isosketch}"  # The braces put all keys in one Cluster slot, so that one script can write them.
SLOT = key_slot(PREFIX.encode())
FENCE = f"{PREFIX}:fence"


class Backend:
    """A pool of connections to the primary. ``timeout`` is the deadline of one operation, in seconds."""

    def __init__(self, url: RedisUrl, timeout: float, min_replicas: int) -> None:
        self.url = url
        self.min_replicas = min_replicas
        self.timeout = timeout
        self.pool, self.locator = make_pool(url, timeout, SLOT)
        self.client = Redis(connection_pool=self.pool)
        # The pool raises when it has no free connection. This makes a burst of callers wait instead.
        self._connections = asyncio.Semaphore(CONNECTIONS)
        self._writers = asyncio.Semaphore(WRITERS)
        self._bulk_reads = asyncio.Lock()
        self._bulk_writes = asyncio.Lock()
        self._probe: asyncio.Task[None] | None = None
        self._silence = SILENT
        self._next_reconnect = 0.0

    async def run(self, operation: Callable[[], Awaitable[T]], nbytes: int = 0) -> T:
        """Run an operation that transfers about ``nbytes``. It must be safe to run twice."""
        async with _if_bulk(self._bulk_reads, nbytes):
            return await self._run(operation, nbytes)

    async def _run(self, operation: Callable[[], Awaitable[T]], nbytes: int) -> T:
        if self._probing():
            raise unavailable(self._silence)
        try:
            async with asyncio.timeout(self.timeout + nbytes / SLOWEST_TRANSFER), self._connections:
                try:
                    return await operation()
                except (exceptions.ConnectionError, exceptions.ReadOnlyError, exceptions.MovedError):
                    # After a restart or a failover, idle connections are dead or lead to the old primary.
                    await self._drop_idle_connections()
                    return await operation()
        except ERRORS as error:
            if is_silence(error) and not self._probing():
                self._silence = reason_for(error)
                self._probe = asyncio.create_task(self._probe_until_responsive())
            raise unavailable(reason_for(error)) from error

    async def read(self, *command: Argument, nbytes: int = 0) -> Any:
        """Run one read-only command, whose reply has about ``nbytes``."""
        return await self.run(lambda: self.client.execute_command(*command), nbytes)  # type: ignore[no-untyped-call]

    async def write(self, script: str, keys: Sequence[str], arguments: Sequence[Argument]) -> Any:
        """Run a Lua script, and wait until ``min_replicas`` replicas have its writes."""
        nbytes = sum(len(argument) for argument in arguments if isinstance(argument, bytes))
        wait_seconds = self.timeout / 2 + nbytes / SLOWEST_TRANSFER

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

        async with _if_bulk(self._bulk_writes, nbytes), self._turn_to_write():
            replies = await self._run(send, nbytes)
        if self.min_replicas and replies[-1] < self.min_replicas:
            # After a failover, this may be the old primary, which does not know that it was replaced.
            # It may also have lost a replica, and then reads must not have to reconnect for every write.
            if time.monotonic() >= self._next_reconnect:
                self._next_reconnect = time.monotonic() + self.timeout / 2
                await self._drop_idle_connections()
            raise unavailable(f"confirmed the write on {replies[-1]} of {self.min_replicas} replicas")
        return replies[0]

    @contextlib.asynccontextmanager
    async def _turn_to_write(self) -> AsyncIterator[None]:
        """Queue for one of the writers' connections. A long queue does not mean that Redis hangs."""
        try:
            async with asyncio.timeout(self.timeout):
                await self._writers.acquire()
        except TimeoutError:
            hint = "; one of its replicas may be down" if self.min_replicas else ""
            reason = self._silence if self._probing() else f"has not confirmed the earlier writes yet{hint}"
            raise unavailable(reason) from None
        try:
            yield
        finally:
            self._writers.release()

    def _probing(self) -> bool:
        return self._probe is not None and not self._probe.done()

    async def _probe_until_responsive(self) -> None:
        """Ping a hung Redis. Meanwhile callers get ``Unavailable`` at once, not after their deadline."""
        logger.warning("Redis at %s does not respond", self.url)
        while True:
            try:
                async with asyncio.timeout(self.timeout):
                    await self._drop_idle_connections()
                    await self.client.ping()
            except ERRORS as error:
                if not is_silence(error):
                    return  # This kind of error is quick, so callers lose no time by trying for themselves.
                await asyncio.sleep(PROBE_INTERVAL)
            else:
                logger.info("Redis at %s responds again", self.url)
                return

    async def _drop_idle_connections(self) -> None:
        with contextlib.suppress(*ERRORS):
            await self.pool.disconnect(inuse_connections=False)

    async def close(self) -> None:
        if self._probe is not None:
            self._probe.cancel()
            await asyncio.wait([self._probe])
        if self.locator is not None:
            await self.locator.close()
        with contextlib.suppress(*ERRORS):
            async with asyncio.timeout(self.timeout):
                await self.pool.disconnect()


def _if_bulk(lock: asyncio.Lock, nbytes: int) -> contextlib.AbstractAsyncContextManager[None]:
    """Large transfers take turns. Together they would take every connection from the small commands."""
    return lock if nbytes >= BULK_BYTES else contextlib.nullcontext()
