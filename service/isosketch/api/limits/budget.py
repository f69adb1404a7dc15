"""The memory, threads and cached matrices that one request holds."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from isosketch.api.limits.admission import FOR_RESULTS, FOR_RUNNING, FOR_UPLOADS, INLINE_WORK, Admission
from isosketch.api.limits.cache import Entry, Load, ProjectorCache
from isosketch.registry import DEFAULT_TEAM
from isosketch.sketch.projector import Projector
from isosketch.threads import using_threads
from isosketch.work import cancellable

T = TypeVar("T")


class ClientGone(Exception):
    """The client has disconnected or stopped reading, so no response can be sent."""


class RequestBudget:
    """Takes resources from the worker for one request, and returns all of them in ``close``.

    Attributes:
        team: The team that the work is counted for. It must not change once something is reserved.
        until_disconnect: Waits until the client disconnects. It is None while the body is unread,
            because a disconnect can be seen only after the body.
    """

    def __init__(self, admission: Admission, cache: ProjectorCache) -> None:
        self.team = DEFAULT_TEAM
        self.until_disconnect: Callable[[], Awaitable[None]] | None = None
        self._admission = admission
        self._cache = cache
        self._reserved = 0
        self._upload_nbytes = 0
        self._pinned: list[Entry] = []
        self._admitted_rank = -1
        self._client_gone = False
        self._waiting: asyncio.Timeout | None = None
        self._watcher: asyncio.Task[None] | None = None

    def close(self) -> None:
        self.release(self._reserved)
        while self._pinned:
            self._cache.unpin(self._pinned.pop())
        if self._watcher is not None:
            self._watcher.cancel()

    def reserve(self, nbytes: int, step: float = FOR_RESULTS) -> None:
        """Hold memory until the response is sent. Raise ``Overloaded`` if the worker has too little."""
        self._admission.reserve(self.team, nbytes, self._reserved, step)
        self._reserved += nbytes

    def release(self, nbytes: int) -> None:
        self._admission.release(self.team, nbytes)
        self._reserved -= nbytes

    def grow_upload(self, nbytes: int) -> None:
        """Hold at least ``nbytes`` for the request body."""
        if nbytes > self._upload_nbytes:
            self.reserve(nbytes - self._upload_nbytes, FOR_UPLOADS)
            self._upload_nbytes = nbytes

    def shrink_upload(self, nbytes: int) -> None:
        """Hold at most ``nbytes`` for the request body."""
        if nbytes < self._upload_nbytes:
            self.release(self._upload_nbytes - nbytes)
            self._upload_nbytes = nbytes

    def reject_if_busy(self, work: float) -> None:
        """Raise ``Overloaded`` if the queue for this much work is full."""
        if work > INLINE_WORK:
            self._admission.lane(work).admit(work, self.team)

    async def get_projector(self, projection_id: str, load: Load) -> Projector:
        """Return the cached projector, or build it. It stays in the cache until the request ends."""
        entry = self._cache.pin(projection_id, load, self.team)
        self._pinned.append(entry)
        if entry.projector.done():
            return entry.projector.result()
        return await self.wait_while_connected(lambda: asyncio.shield(entry.projector))

    async def run(self, job: Callable[[], T], work: float, nbytes: int = 0, *, inline: bool = False) -> T:
        """Run ``job`` in a thread.

        Args:
            job: The computation. It is cancelled at its next ``checkpoint`` if the client disconnects.
            work: Its estimated time, in nanoseconds.
            nbytes: The memory that it needs only while it runs. The caller reserves its result.
            inline: Run a very short job on the event loop. Its kernels must already be compiled.

        Raises:
            LimitExceeded: The job is too large even for an idle worker.
            Overloaded: The worker is too busy for it.
        """
        if inline and work <= INLINE_WORK:
            self.reserve(nbytes, FOR_RUNNING)
            self.release(nbytes)
            return job()
        self._admission.check(work, self._reserved + nbytes)
        lane = self._admission.lane(work)
        # A later step is checked only if it is in a longer lane. Rejecting it wastes the earlier steps.
        if lane.rank > self._admitted_rank:
            lane.admit(work, self.team)
            self._admitted_rank = lane.rank
        with lane.holding(work, self.team) as turn:
            await self.wait_while_connected(turn)
            try:
                self.reserve(nbytes, FOR_RUNNING)
                # The lanes already have a thread for each core.
                result = await lane.execute(using_threads(1)(cancellable(self._check_connected)(job)))
            except asyncio.CancelledError:
                self._client_gone = True
                raise
        self.release(nbytes)
        return result

    def _check_connected(self) -> None:
        if self._client_gone:
            raise ClientGone

    async def wait_while_connected(self, wait: Callable[[], Awaitable[T]]) -> T:
        """Await ``wait()``. If the client disconnects first, cancel it and raise ``ClientGone``."""
        self._check_connected()
        if self._watcher is None and self.until_disconnect is not None:
            self._watcher = asyncio.create_task(self._watch(self.until_disconnect))
        try:
            # The timeout has no deadline until ``_watch`` sets one.
            async with asyncio.timeout(None) as self._waiting:
                return await wait()
        except TimeoutError:
            raise ClientGone from None
        finally:
            self._waiting = None

    async def _watch(self, until_disconnect: Callable[[], Awaitable[None]]) -> None:
        await until_disconnect()
        self._client_gone = True
        if self._waiting is not None:
            self._waiting.reschedule(0)
