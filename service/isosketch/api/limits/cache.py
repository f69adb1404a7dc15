"""Built projectors, bounded in bytes and built once however many requests ask at the same time."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

from isosketch.api import telemetry
from isosketch.api.limits.admission import Admission
from isosketch.errors import LimitExceeded, Overloaded
from isosketch.sketch.projector import Projector

# It is given a function with which to reserve the memory for what it reads.
Load = Callable[[Callable[[int], None]], Awaitable[Projector]]

# Stands for the objects around the matrix, so that tiny projectors are bounded in number too.
_ENTRY_BYTES = 16 * 1024


@dataclass
class Entry:
    id: str
    projector: asyncio.Task[Projector] = field(init=False)
    nbytes: int = 0
    users: int = 0
    # From here on a thread has the build, and nothing can stop it.
    begun: bool = False


class ProjectorCache:
    """Keyed by id alone: a matrix is the same for every team, and access is checked before this.

    An entry with users is never evicted, so no matrix lives on outside the bound.
    """

    def __init__(self, max_bytes: int, admission: Admission) -> None:
        self.nbytes = 0
        self._max_bytes = max_bytes
        self._admission = admission
        self._entries: OrderedDict[str, Entry] = OrderedDict()

    def pin(self, projection_id: str, load: Load, team: str) -> Entry:
        """The entry, with one more user. The build is its own task, which other users keep alive."""
        entry = self._entries.get(projection_id)
        if entry is None:
            entry = self._entries[projection_id] = Entry(projection_id)
            entry.projector = asyncio.create_task(self._fill(entry, load, team))
        self._entries.move_to_end(projection_id)
        entry.users += 1
        return entry

    def unpin(self, entry: Entry) -> None:
        """A build that is still queued goes with its last user."""
        entry.users -= 1
        if not entry.users and not entry.begun:
            self._remove(entry)
            entry.projector.cancel()

    def peek(self, projection_id: str) -> Projector | None:
        """The projector if it is built. It is not pinned, so it must not be kept across an ``await``."""
        entry = self._entries.get(projection_id)
        return entry.projector.result() if entry is not None and entry.projector.done() else None

    def check(self, projector: Projector) -> int:
        """The bytes that a projector would hold; raises if this replica could never build or hold it."""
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
                entry.begun = True
                try:
                    await lane.execute(projector.prepare)
                finally:
                    self._admission.release(cost.build_nbytes)
        except BaseException:
            self._remove(entry)
            raise
        telemetry.matrices_built.inc()
        return projector

    async def _load(self, load: Load) -> Projector:
        """Stored matrices count as memory in flight until the cache has taken them."""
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
        # A dropped build ends a little later, when its id may already have a new entry.
        if self._entries.get(entry.id) is entry:
            del self._entries[entry.id]
            self.nbytes -= entry.nbytes
