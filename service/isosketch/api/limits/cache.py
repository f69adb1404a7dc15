"""A cache of projectors with a memory limit. Concurrent requests for one projector share one build."""

import asyncio
import time
import traceback
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from isosketch.api import telemetry
from isosketch.api.limits.admission import FOR_RUNNING, SECOND, THREAD_PREFIX, Admission
from isosketch.api.limits.shares import Shares
from isosketch.errors import LimitExceeded, Overloaded
from isosketch.sketch import selftest
from isosketch.sketch.projector import Projector
from isosketch.work import cancellable, reporting_to

# Loads a projector's parts. Its argument is a function that reserves memory for them.
Load = Callable[[Callable[[int], None]], Awaitable[Projector]]

# The allowance for the Python objects of an entry. It also limits the number of tiny projectors.
_ENTRY_BYTES = 16 * 1024
# A running build waits this long for its client to come back, so an immediate retry loses no work.
_RETRY_SECONDS = 1
# How long an unused matrix that has no place in the cache stays in memory.
_SPILL_SECONDS = 60
_MAX_ABANDONED_IDS = 4096


@dataclass
class Build:
    """The progress of a build in a thread. Work is in estimated nanoseconds."""

    work: int
    done: int = 0
    stopped: bool = False

    @property
    def nearly_done(self) -> bool:
        return self.work - self.done <= max(SECOND, self.work / 10)

    def run(self, projector: Projector) -> None:
        with cancellable(self._check), reporting_to(self._advance):
            projector.prepare()

    def _advance(self, work: int) -> None:
        self.done += work

    def _check(self) -> None:
        if self.stopped:
            raise Overloaded(
                "the build of this matrix was stopped, because another team needs its share of this "
                "replica's memory; send the request again shortly",
                retry_after=5,
            )


@dataclass
class Entry:
    """A projector. Its memory counts for ``team``, which asked for it first.

    Attributes:
        nbytes: Its size, once it is built.
        in_flight: The memory in flight that it holds, until it has a place in the cache.
        build: Its build, while a thread runs it.
        timer: Gives the entry up, unless a request comes for it first.
    """

    id: str
    team: str
    projector: asyncio.Task[Projector] = field(init=False)
    users: int = 0
    nbytes: int = 0
    in_flight: int = 0
    cached: bool = False
    build: Build | None = None
    timer: asyncio.TimerHandle | None = None


class ProjectorCache:
    """Projectors by id. All teams share an entry, so check access before using the cache.

    A build counts as memory in flight, so it takes nothing from the cache until it has finished. If the cache
    has no place for it then, the matrix spills: it goes on counting as its team's memory in flight.
    An entry that is in use is never evicted. So every matrix in memory counts towards one of the two limits.
    """

    def __init__(self, max_bytes: int, admission: Admission) -> None:
        self._max_bytes = max_bytes
        self._admission = admission
        self._shares = Shares()
        self._entries: OrderedDict[str, Entry] = OrderedDict()
        self._first_abandoned: OrderedDict[str, float] = OrderedDict()
        self._checked_kernels: set[str] = set()
        # Compiling takes seconds, so it must not hold a lane's thread. Numba compiles one kernel at a time.
        self._compiler = ThreadPoolExecutor(1, f"{THREAD_PREFIX}compiler")
        admission.reclaim = self._reclaim

    @property
    def nbytes(self) -> int:
        return self._shares.total

    def close(self) -> None:
        self._compiler.shutdown(wait=False, cancel_futures=True)

    def pin(self, projection_id: str, load: Load, team: str) -> Entry:
        """Add a user to the entry. A new entry is built in its own task, which can outlive this request."""
        self._shares.ask(team)
        entry = self._entries.get(projection_id)
        if entry is None:
            entry = self._entries[projection_id] = Entry(projection_id, team)
            entry.projector = asyncio.create_task(self._fill(entry, load))
            entry.projector.add_done_callback(_free_frames)
        self._entries.move_to_end(projection_id)
        _cancel_timer(entry)
        entry.users += 1
        return entry

    def unpin(self, entry: Entry) -> None:
        """Remove a user. After the last one, a build or a spilled matrix is kept only for a while."""
        entry.users -= 1
        if entry.users or entry.cached or self._entries.get(entry.id) is not entry:
            return
        if entry.projector.done():
            self._place(entry, _SPILL_SECONDS)
        elif seconds := self._patience(entry.id) + (_RETRY_SECONDS if entry.build else 0):
            self._give_up_after(seconds, entry)
        else:
            self._give_up(entry)

    def peek(self, projection_id: str) -> Projector | None:
        """Return the projector if it is built. It is not pinned, so use it before the next ``await``."""
        entry = self._entries.get(projection_id)
        return entry.projector.result() if entry is not None and entry.projector.done() else None

    def check(self, projector: Projector) -> int:
        """Return a projector's size in bytes. Raise ``LimitExceeded`` if this worker could never run it."""
        cost = projector.cost
        nbytes = cost.nbytes + _ENTRY_BYTES
        if nbytes > self._max_bytes:
            raise LimitExceeded(
                f"the matrix needs {nbytes:,} bytes, and the limit is {self._max_bytes:,}; "
                "the hadamard and sparse families need far less",
                limit=self._max_bytes,
            )
        self._admission.check(cost.build_work, cost.build_nbytes)
        return nbytes

    async def _fill(self, entry: Entry, load: Load) -> Projector:
        try:
            projector = await load(lambda nbytes: self._hold(entry, entry.in_flight + nbytes))
            self._hold(entry, sum(len(part) for part in projector.parts.values() if isinstance(part, bytes)))
            nbytes = self.check(projector)
            await self._check_kernels(projector)
            await self._build(entry, projector)
            self._hold(entry, nbytes)
        except BaseException:
            self._remove(entry)
            raise
        finally:
            _cancel_timer(entry)
        telemetry.matrices_built.inc()
        entry.nbytes = nbytes
        if self._entries.get(entry.id) is entry:
            self._place(entry, max(_SPILL_SECONDS, self._patience(entry.id)))
            del self._first_abandoned[entry.id]
        else:
            # It was stopped after its last checkpoint.
            self._remove(entry)
        return projector

    async def _check_kernels(self, projector: Projector) -> None:
        """A check that has begun finishes even if this is cancelled, so a retry finds it done."""
        if names := [name for name in selftest.kernels_of(projector) if name not in self._checked_kernels]:
            loop = asyncio.get_running_loop()
            await loop.run_in_executor(self._compiler, selftest.check_known_answers, names)
            self._checked_kernels.update(names)

    async def _build(self, entry: Entry, projector: Projector) -> None:
        cost = projector.cost
        lane = self._admission.lane(cost.build_work)
        lane.admit(cost.build_work, entry.team)
        with lane.holding(cost.build_work, entry.team) as turn:
            await turn()
            self._hold(entry, cost.build_nbytes)
            build = entry.build = Build(cost.build_work)
            try:
                await lane.execute(partial(build.run, projector))
            finally:
                # When the worker shuts down, this task is cancelled while the thread still runs.
                build.stopped, entry.build = True, None

    def _hold(self, entry: Entry, nbytes: int) -> None:
        """Make the entry hold exactly ``nbytes`` of its team's memory in flight."""
        if nbytes > entry.in_flight:
            self._admission.reserve(entry.team, nbytes - entry.in_flight, entry.in_flight)
        else:
            self._admission.release(entry.team, entry.in_flight - nbytes)
        entry.in_flight = nbytes

    def _patience(self, projection_id: str) -> float:
        """Return the seconds to wait for a retry: twice the time since a client first gave up on this build.

        That outgrows any pause between retries, so a client that keeps trying gets its matrix.
        """
        now = time.monotonic()
        first = self._first_abandoned.setdefault(projection_id, now)
        if len(self._first_abandoned) > _MAX_ABANDONED_IDS:
            self._first_abandoned.popitem(last=False)
        return 2 * (now - first)

    def _give_up_after(self, seconds: float, entry: Entry) -> None:
        entry.timer = asyncio.get_running_loop().call_later(seconds, self._give_up, entry)

    def _give_up(self, entry: Entry) -> None:
        if entry.build is None:
            self._remove(entry)
            entry.projector.cancel()
        elif not entry.build.nearly_done:
            self._stop(entry, entry.build)

    def _stop(self, entry: Entry, build: Build) -> None:
        """The build keeps its thread and its memory until its next checkpoint."""
        build.stopped = True
        self._forget(entry)

    def _place(self, entry: Entry, spill_seconds: float) -> None:
        """Move a built matrix into the cache, or let it spill."""
        if self._evict_for(entry):
            self._hold(entry, 0)
            self._shares.add(entry.team, entry.nbytes)
            entry.cached = True
        elif not entry.users:
            self._give_up_after(spill_seconds, entry)

    def _evict_for(self, new: Entry) -> bool:
        """Evict the least recently used entries, but none of an active team that holds less than this one."""
        excess = self.nbytes + new.nbytes - self._max_bytes
        if excess <= 0:
            return True
        held, others = self._shares.held.copy(), self._shares.recent_teams() - {new.team}
        held[new.team] += new.nbytes
        victims = []
        for entry in self._entries.values():
            protected = entry.team in others and held[entry.team] <= held[new.team]
            if entry.cached and not entry.users and not protected:
                victims.append(entry)
                held[entry.team] -= entry.nbytes
                excess -= entry.nbytes
                if excess <= 0:
                    break
        if excess > 0:
            return False
        for entry in victims:
            self._remove(entry)
        return True

    def _reclaim(self, team: str, within_share: bool) -> None:
        """Free memory in flight for ``team``. Only a team within its share may take it from other teams."""
        for entry in [entry for entry in reversed(self._entries.values()) if entry.in_flight]:
            own = entry.team == team
            must_yield = within_share and not (
                own or self._admission.within_share(entry.team, 0, FOR_RUNNING)
            )
            if entry.projector.done() and not entry.users and (own or must_yield):
                self._remove(entry)
            elif must_yield and entry.build is not None and not entry.build.nearly_done:
                self._stop(entry, entry.build)

    def _forget(self, entry: Entry) -> None:
        # A cancelled build ends a little later. By then its id may have a new entry, which must stay.
        if self._entries.get(entry.id) is entry:
            del self._entries[entry.id]

    def _remove(self, entry: Entry) -> None:
        self._forget(entry)
        _cancel_timer(entry)
        self._hold(entry, 0)
        if entry.cached:
            self._shares.add(entry.team, -entry.nbytes)


def _cancel_timer(entry: Entry) -> None:
    if entry.timer is not None:
        entry.timer.cancel()
        entry.timer = None


def _free_frames(task: asyncio.Task[Projector]) -> None:
    """A failed build's traceback refers to its arrays in a cycle, which would keep them in memory."""
    try:
        task.result()
    except (Exception, asyncio.CancelledError) as error:
        traceback.clear_frames(error.__traceback__)
