"""The service over real HTTP on loopback."""

import json
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from tempfile import TemporaryDirectory
from threading import Event
from unittest import mock

import numpy as np
import psutil

from benchmarks import servers
from benchmarks.measure import Result, duration, faster, race, unit_vectors, usage
from benchmarks.servers import JSON, RAW, Post
from tests.support.service import Service

ROWS = unit_vectors(256, 1536)
OBVIOUS, TYPED = "the obvious app", "the same with a return type"


def as_json(rows: np.ndarray) -> bytes:
    """As ``requests.post(json=…)`` sends an array's ``tolist()``: about 17 digits a value."""
    return json.dumps({"vectors": rows.tolist()}).encode()


def route(service: Service, family: str = "orthogonal", action: str = "project") -> str:
    created = service.create(family=family, input_dim=1536, output_dim=256, seed=0)
    return f"{service.url}/v1/projections/{created['id']}/{action}"


def pin(cores: Sequence[int], pid: int) -> None:
    """Keep a server's processes and threads on these cores."""
    parent = psutil.Process(pid)
    for process in (parent, *parent.children(recursive=True)):
        for thread in process.threads():
            os.sched_setaffinity(thread.id, cores)


def requests() -> Iterator[Result]:
    with servers.isosketch() as service, servers.peer_app() as peer:
        urls = {"ours": route(service), OBVIOUS: f"{peer}/obvious", TYPED: f"{peer}/typed"}
        calls = {name: Post(url, as_json(ROWS), JSON) for name, url in urls.items()}
        calls["hadamard"] = Post(route(service, "hadamard"), as_json(ROWS), JSON)
        calls["binary"] = Post(route(service, "hadamard"), ROWS.tobytes(), RAW)
        calls["bare"] = Post(f"{peer}/bare", ROWS.tobytes(), RAW)
        times = race(calls, per=len(ROWS), seconds=0.4)
        yield faster("HTTP, 256 rows, JSON", times["ours"], OBVIOUS, times[OBVIOUS])
        yield faster("HTTP, 256 rows, JSON", times["ours"], TYPED, times[TYPED])
        yield faster("HTTP, 256 rows, JSON, `hadamard`", times["hadamard"], OBVIOUS, times[OBVIOUS])
        what = "HTTP, 256 rows, binary, `hadamard`"
        yield faster(what, times["binary"], OBVIOUS, times[OBVIOUS])
        yield faster(what, times["binary"], "a bare route on raw bytes", times["bare"])
        times = race({name: Post(url, as_json(ROWS[:1]), JSON) for name, url in urls.items()}, seconds=0.4)
        yield faster("HTTP, one row, JSON", times["ours"], OBVIOUS, times[OBVIOUS])
        yield faster("HTTP, one row, JSON", times["ours"], TYPED, times[TYPED])


def mlserver() -> Iterator[Result]:
    tensor = {"name": "rows", "shape": ROWS.shape, "datatype": "FP32", "data": ROWS.ravel().tolist()}
    body = json.dumps({"inputs": [tensor], "outputs": [{"name": "transform"}]}).encode()
    with servers.isosketch() as service, servers.mlserver() as url:
        calls = {"ours": Post(route(service), as_json(ROWS), JSON), "theirs": Post(url, body, JSON)}
        times = race(calls, per=len(ROWS), seconds=0.4)
    yield faster("HTTP, 256 rows, JSON", times["ours"], "MLServer 1.7.1", times["theirs"])


@contextmanager
def repeating(posts: Sequence[Post]) -> Iterator[list[int]]:
    """Send each request over and over during the block. The list then holds how many were answered."""
    stop, counts = Event(), []

    def repeat(post: Post) -> int:
        count = 0
        while not stop.is_set():
            post()
            count += 1
        return count

    with ThreadPoolExecutor(max(1, len(posts))) as pool:
        running = [pool.submit(repeat, post) for post in posts]
        try:
            yield counts
        finally:
            stop.set()
        counts.extend(future.result() for future in running)


def _rows_a_second(posts: Sequence[Post]) -> float:
    start = time.perf_counter()
    with repeating(posts) as answered:
        time.sleep(1.5)
    return float(sum(answered) * len(ROWS) / (time.perf_counter() - start))


def cores() -> Iterator[Result]:
    available = sorted(os.sched_getaffinity(0))
    for name, body, media_type in (("JSON", as_json(ROWS), JSON), ("binary", ROWS.tobytes(), RAW)):
        with servers.isosketch(workers=1) as single, servers.isosketch(workers=2) as double:
            loads = []
            for count, service in enumerate((single, double), 1):
                pin(available[:count], service.process.pid)
                loads.append([Post(route(service), body, media_type) for _ in range(8)])
            # The first turn warms the services up.
            _, *turns = [[_rows_a_second(posts) for posts in loads] for _ in range(6)]
        rates = np.median(turns, axis=0)
        one, two = (f"{rate:,.0f} rows/s" for rate in rates)
        yield Result(
            f"two workers on two cores, {name}", two, "one worker on one core", one, rates[1] / rates[0]
        )


def _p99(post: Post, background: Sequence[Post]) -> float:
    times = []
    with repeating(background):
        end = time.perf_counter() + 8
        while (start := time.perf_counter()) < end:
            post()
            times.append(time.perf_counter() - start)
            time.sleep(0.005)
    return float(np.quantile(times, 0.99))


def latency() -> Iterator[Result]:
    large = unit_vectors(2560, 1536)
    with servers.isosketch() as service:
        one = Post(route(service), as_json(ROWS[:1]), JSON)
        one()
        idle = _p99(one, [])
        certificate = Post(route(service, action="certify?eps=0.5"), large.tobytes(), RAW, accept=JSON)
        for name, body, media_type in (("binary", large.tobytes(), RAW), ("JSON", as_json(large), JSON)):
            busy = _p99(one, [Post(route(service), body, media_type), certificate])
            what = f"p99 of one row, beside 2,560-row {name} batches and certificates"
            yield Result(what, duration(busy), "an idle service", duration(idle), busy / idle)


def large_requests() -> Iterator[Result]:
    for name, encode, media_type in (("binary", np.ndarray.tobytes, RAW), ("JSON", as_json, JSON)):
        shown, times = [], []
        for count in (256, 2560):
            with servers.isosketch() as service:
                Post(route(service), encode(ROWS[:1]), media_type)()
                post = Post(route(service), encode(unit_vectors(count, 1536)), media_type)
                with usage(service.process.pid) as used:
                    post()
                times.append(race({name: post})[name])
            shown.append(f"{duration(times[-1])}, +{used.megabytes:.0f} MB")
        yield Result(f"HTTP, 2,560 rows, {name}", shown[1], "256 rows", shown[0], times[1] / times[0])


def start() -> Iterator[Result]:
    def seconds_to_ready(server: AbstractContextManager[object]) -> float:
        began = time.perf_counter()
        with server:
            return time.perf_counter() - began

    def one_turn() -> tuple[float, float, float]:
        peer, later = seconds_to_ready(servers.peer_app()), seconds_to_ready(servers.isosketch())
        with TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
            return peer, later, seconds_to_ready(servers.isosketch())

    peer, later, first = np.median([one_turn() for _ in range(5)], axis=0)
    yield faster("time to ready", later, OBVIOUS, peer)
    yield faster("time to ready, with an empty kernel cache", first, OBVIOUS, peer)
