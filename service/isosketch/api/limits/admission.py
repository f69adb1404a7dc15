"""Decides which requests a worker accepts. Memory is reserved first, and jobs wait in short queues.

A lane is a thread pool with a queue, for jobs of similar length. Work is an estimate in nanoseconds.
All counting happens on the event loop, so it needs no locks.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from isosketch.api.limits.shares import Shares
from isosketch.api.settings import Settings
from isosketch.errors import LimitExceeded, Overloaded

T = TypeVar("T")

SECOND = 10**9
# A shorter job runs on the event loop, because switching to a thread would be much of its cost.
INLINE_WORK = 500_000
# The longest job of each lane. Each lane has its own threads, so a short job never waits for a long one.
LANES = {"short": SECOND // 20, "medium": SECOND, "long": float("inf")}
# A long job would keep another team waiting for minutes. So the long lane has a full set of threads for each
# of this many teams, and the operating system divides the cores among them.
LONG_LANE_TEAMS = 4
THREAD_PREFIX = "isosketch-"
# A lane always accepts this many jobs, however long they are, so that a few clients never get 503.
MIN_QUEUE_JOBS = 8
# A request under this size may use the memory that larger ones must leave free.
SMALL_BYTES = 2**20
# The share of the memory that larger requests may fill at each step. Each step leaves room for the next.
# If uploads could take all of it, no request could finish, and an overloaded replica would send only 503.
FOR_UPLOADS, FOR_RESULTS, FOR_RUNNING = 4 / 8, 6 / 8, 7 / 8
# The small requests of one team stop here, so that a team that arrives later finds room at once.
_FOR_ONE_TEAM = 15 / 16
# For this long after a team was refused its share of the memory, no other team may go beyond its own.
_CLAIM_SECONDS = 5


class Lane:
    def __init__(self, name: str, rank: int, threads: int, queue_seconds: float) -> None:
        self.name = name
        self.rank = rank
        self.jobs = 0
        all_threads = threads * (LONG_LANE_TEAMS if name == "long" else 1)
        # Jobs wait here and not in the pool, so that a job reserves its memory only when it starts.
        self._turns = asyncio.Semaphore(all_threads)
        # Each team's jobs first wait at the team's own gate. This makes teams take turns.
        self._gates: dict[str, asyncio.Semaphore] = {}
        self._jobs_of: Counter[str] = Counter()
        self._work = 0.0
        self._threads = threads
        self._queue_seconds = queue_seconds
        self._pool = ThreadPoolExecutor(all_threads, THREAD_PREFIX + name)

    def admit(self, work: float, team: str) -> None:
        """Raise ``Overloaded`` if the queue is full. A team with no job in this lane is always admitted."""
        if team not in self._jobs_of:
            return
        wait = self._work / self._threads / SECOND
        if self.jobs >= max(MIN_QUEUE_JOBS, 2 * self._threads) and wait + work / SECOND > self._queue_seconds:
            raise Overloaded(
                f"this replica already has {self.jobs} jobs of this size, about {wait:.1f} s of work; "
                "send the request again shortly",
                retry_after=min(30, max(1, round(wait / 2))),
            )

    @contextmanager
    def holding(self, work: float, team: str) -> Iterator[Callable[[], Awaitable[None]]]:
        """Count a job until it leaves its thread. Yields the function that waits for the job's turn."""
        if team not in self._gates:
            self._gates[team] = asyncio.Semaphore(self._threads)
        held = ExitStack()

        async def turn() -> None:
            for gate in (self._gates[team], self._turns):
                await gate.acquire()
                held.callback(gate.release)

        self._jobs_of[team] += 1
        self.jobs += 1
        self._work += work
        try:
            yield turn
        finally:
            held.close()
            self.jobs -= 1
            self._work -= work
            self._jobs_of[team] -= 1
            if not self._jobs_of[team]:
                del self._jobs_of[team], self._gates[team]

    def execute(self, job: Callable[[], T]) -> asyncio.Future[T]:
        """Start a job whose turn has come. A thread is free for it."""
        return asyncio.get_running_loop().run_in_executor(self._pool, job)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


class Admission:
    """The lanes and the memory in flight.

    Attributes:
        reclaim: Is called before memory is refused, with the team and whether it is within its share.
    """

    def __init__(self, settings: Settings) -> None:
        threads, queue_seconds = settings.threads_per_lane, settings.max_queue_seconds
        self.reclaim: Callable[[str, bool], None] = lambda _team, _within_share: None
        self._memory = Shares()
        self._claimant, self._claim_ends = "", 0.0
        self.lanes = [Lane(name, rank, threads, queue_seconds) for rank, name in enumerate(LANES)]
        self._max_bytes: int = settings.max_bytes_in_flight
        self._max_large_bytes = int(FOR_RUNNING * self._max_bytes)
        self._max_work_seconds = settings.max_work_seconds

    @property
    def nbytes(self) -> int:
        return self._memory.total

    def check(self, work: float = 0, nbytes: int = 0) -> None:
        """Raise ``LimitExceeded`` if a job is too large even for an idle worker."""
        if work > self._max_work_seconds * SECOND:
            raise LimitExceeded(
                f"this would take about {work / SECOND:,.3g} s of computing, and the limit for one request "
                f"is {self._max_work_seconds:g} s; send fewer rows at a time or use smaller dimensions",
                limit=self._max_work_seconds,
            )
        if nbytes > self._max_large_bytes:
            raise LimitExceeded(
                f"this would need about {nbytes:,} bytes of memory, and the limit for one request is "
                f"{self._max_large_bytes:,}; send fewer rows at a time or use smaller dimensions",
                limit=self._max_large_bytes,
            )

    def reserve(self, team: str, nbytes: int, held: int = 0, step: float = FOR_RUNNING) -> None:
        """Reserve ``nbytes`` more for a request that already holds ``held`` bytes."""
        if not nbytes:
            return
        self._memory.ask(team)
        if not self._has_room(team, nbytes, held, step):
            self.check(nbytes=held + nbytes)
            if within_share := self.within_share(team, nbytes, step):
                self._claimant, self._claim_ends = team, time.monotonic() + _CLAIM_SECONDS
            self.reclaim(team, within_share)
            if not self._has_room(team, nbytes, held, step):
                raise Overloaded(
                    f"this replica has {self.nbytes:,} bytes in flight, {self._memory.held[team]:,} of them "
                    f"for your team, and no room for {nbytes:,} more; send the request again shortly",
                    retry_after=1,
                )
        self._memory.add(team, nbytes)

    def within_share(self, team: str, nbytes: int, step: float) -> bool:
        """Whether the team, with ``nbytes`` more, holds at most its equal part of this step's memory."""
        return self._memory.held[team] + nbytes <= self._memory.share_of(step * self._max_bytes)

    def _has_room(self, team: str, nbytes: int, held: int, step: float) -> bool:
        if held + nbytes <= SMALL_BYTES:
            step = _FOR_ONE_TEAM
        ceiling = step * self._max_bytes
        if self.nbytes - held <= self._max_bytes - self._max_large_bytes:
            # On an almost idle worker, one request may use the full limit. Otherwise the largest
            # allowed request would always get 503.
            ceiling = max(ceiling, self._max_large_bytes + self.nbytes - held)
        claimed = team != self._claimant and time.monotonic() < self._claim_ends
        if self.nbytes + nbytes <= ceiling and not claimed:
            return True
        # A team within its share may also use the room that the steps leave free.
        return self.nbytes + nbytes <= self._max_bytes and self.within_share(team, nbytes, step)

    def release(self, team: str, nbytes: int) -> None:
        self._memory.add(team, -nbytes)

    def lane(self, work: float) -> Lane:
        return next(lane for lane in self.lanes if work <= LANES[lane.name])

    def close(self) -> None:
        for lane in self.lanes:
            lane.close()
