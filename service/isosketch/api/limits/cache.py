"""A cache of projectors with a memory limit. Concurrent requests for one projector share one build."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial

from isosketch.api import telemetry
from isosketch.api.limits.admission import Admission
from isosketch.errors import LimitExceeded, Overloaded
from isosketch.sketch import selftest
from isosketch.sketch.projector import Projector

# Loads a projector's parts. Its argument is a function that reserves memory for them.
Load = Callable[[Callable[[int], None]], Awaitable[Projector]]

# The allowance for the Python objects of an entry. It also limits the number of tiny projectors.
_ENTRY_BYTES = 16 * 1024


@dataclass
class Entry:
    id: str
    projector: asyncio.Task[Projector] = field(init=False)
    nbytes: int = 0
    users: int = 0
    # True once a thread has started the build. The build cannot be cancelled after that.
    started: bool = False


class ProjectorCache:
    """Projectors by id. All teams share an entry, so check access before using the cache.

    An entry that is in use is never evicted. So every matrix in memory counts towards the limit.
    """

    def __init__(self, max_bytes: int, admission: Admission) -> None:
        self.nbytes = 0
        self._max_bytes = max_bytes
        self._admission = admission
        self._entries: OrderedDict[str, Entry] = OrderedDict()

    def pin(self, projection_id: str, load: Load, team: str) -> Entry:
        """Add a user to the entry. A new entry is built in its own task, which can outlive this request."""
        entry = self._entries.get(projection_id)
        if entry is None:
            entry = self._entries[projection_id] = Entry(projection_id)
            entry.projector = asyncio.create_task(self._fill(entry, load, team))
        self._entries.move_to_end(projection_id)
        entry.users += 1
        return entry

    def unpin(self, entry: Entry) -> None:
        """Remove a user. If that was the last one and the build has not started, cancel the build."""
        entry.users -= 1
        if not entry.users and not entry.started:
            self._remove(entry)
            entry.projector.cancel()

    def peek(self, projection_id: str) -> Projector | None:
        """Return the projector if it is built. It is not pinned, so use it before the next ``await``."""
        entry = self._entries.get(projection_id)
        return entry.projector.result() if entry is not None and entry.projector.done() else None

    def check(self, projector: Projector) -> int:
        """Return a projector's size in bytes. Raise ``LimitExceeded`` if this worker could never run it."""
        cost = projector.cost
        stored = sum(len(part) for part in projector.parts.values() if isinstance(part, bytes))
        nbytes = cost.nbytes + stored + _ENTRY_BYTES
        if nbytes > self._max_bytes:
            raise LimitExceeded(
                f"the matrix needs {nbytes:,} bytes, and the limit is {self._max_bytes:,}; "
                "the hadamard and sparse families need far less",
                limit=self._max_bytes,
            )
        self._admission.check(cost.build_work, cost.build_nbytes)
        return nbytes

    async def _fill(self, entry: Entry, load: Load, team: str) -> Projector:
        try:
            projector = await self._load(load)
            nbytes, cost = self.check(projector), projector.cost
            lane = self._admission.lane(cost.build_work)
            lane.admit(cost.build_work, team)
            self._evict_for(nbytes)
            entry.nbytes = nbytes
            self.nbytes += nbytes
            with lane.holding(cost.build_work, team) as turn:
                await turn()
                self._admission.reserve(cost.build_nbytes)
                entry.started = True
                try:
                    await lane.execute(partial(_build, projector))
                finally:
                    self._admission.release(cost.build_nbytes)
        except BaseException:
            self._remove(entry)
            raise
        telemetry.matrices_built.inc()
        return projector

    async def _load(self, load: Load) -> Projector:
        """Load the parts. While they are being read, stored matrices count as memory in flight."""
        with ExitStack() as reservations:

            def reserve(nbytes: int) -> None:
                self._admission.reserve(nbytes)
                reservations.callback(self._admission.release, nbytes)

            return await load(reserve)

    def _evict_for(self, nbytes: int) -> None:
        excess = self.nbytes + nbytes - self._max_bytes
        victims = []
        for entry in self._entries.values():
            if excess <= 0:
                break
            if not entry.users and entry.projector.done():
                victims.append(entry)
                excess -= entry.nbytes
        if excess > 0:
            raise Overloaded(
                "the matrices of the requests in flight fill this replica's cache; "
                "send the request again shortly",
                retry_after=1,
            )
        for entry in victims:
            self._remove(entry)

    def _remove(self, entry: Entry) -> None:
        # A cancelled build ends a little later. By then its id may have a new entry, which must stay.
        if self._entries.get(entry.id) is entry:
            del self._entries[entry.id]
            self.nbytes -= entry.nbytes


def _build(projector: Projector) -> None:
    selftest.check_kernels_of(projector)
    projector.prepare()
