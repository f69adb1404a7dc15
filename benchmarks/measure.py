"""Timing, peak memory and the table that the results go into."""

import statistics
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import psutil
from numpy.typing import NDArray


@dataclass(frozen=True)
class Result:
    what: str
    ours: str
    peer: str = ""
    theirs: str = ""
    ratio: float | None = None

    def __str__(self) -> str:
        ratio = "" if self.ratio is None else f"{self.ratio:.3g}×"
        return f"| {self.what} | {self.ours} | {self.peer} | {self.theirs} | {ratio} |"


HEADER = "| what | isosketch | against | its figure | ratio |\n|---|---|---|---|---|"


def duration(seconds: float) -> str:
    unit, size = next((pair for pair in (("s", 1), ("ms", 1e-3)) if seconds >= pair[1]), ("µs", 1e-6))
    return f"{seconds / size:.3g} {unit}"


def faster(what: str, ours: float, peer: str, theirs: float) -> Result:
    return Result(what, duration(ours), peer, duration(theirs), theirs / ours)


def race(
    calls: Mapping[str, Callable[[], object]], per: int = 1, turns: int = 7, seconds: float = 0.15
) -> dict[str, float]:
    """Each call's median seconds, divided by ``per``. They take turns, so that noise falls on all alike."""
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        call()
    for _ in range(turns):
        for name, call in calls.items():
            end = time.perf_counter() + seconds
            while True:
                start = time.perf_counter()
                call()
                samples[name].append(time.perf_counter() - start)
                if time.perf_counter() > end:
                    break
    return {name: statistics.median(times) / per for name, times in samples.items()}


def unit_vectors(count: int, width: int) -> NDArray[np.float32]:
    rows = np.random.default_rng(0).standard_normal((count, width), dtype=np.float32)
    rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
    return rows


@dataclass
class Usage:
    seconds: float = 0.0
    megabytes: float = 0.0


@contextmanager
def usage(pid: int | None = None) -> Iterator[Usage]:
    """The time that a block takes, and how far a process's resident memory rises meanwhile."""
    process, done, found = psutil.Process(pid), threading.Event(), Usage()
    before = process.memory_info().rss

    def watch() -> None:
        while not done.wait(0.001):
            found.megabytes = max(found.megabytes, (process.memory_info().rss - before) / 1e6)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        yield found
    finally:
        found.seconds = time.perf_counter() - start
        done.set()
        watcher.join()
