"""Four teams on two replicas for ten minutes, with a restart and a failover: ``python -m benchmarks.soak``.

Requests arrive at fixed rates whatever the responses are. The replicas have small limits, so the greedy team
reaches them with little CPU time. Exits with 1 after a 500, a wrong byte or a lost write, or if memory grows.
"""

import argparse
import asyncio
import itertools
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil

from benchmarks.servers import RAW
from isosketch import Projector
from tests.api.helpers import new_key, rows
from tests.support.redis import NEVER_MS, Group, free_port, planned_failover, sentinel_group
from tests.support.service import running_service

MIB = 2**20
SETTINGS = {
    "threads": 1,
    "max_bytes_in_flight": 160 * MIB,
    "cache_bytes": 48 * MIB,
    "redis_min_replicas": 2,
    "require_keys": True,
    "log_level": "warning",
}
QUIET_TEAMS = {
    "search": {"family": "orthogonal", "input_dim": 768, "output_dim": 128, "seed": 1},
    "ranking": {"family": "hadamard", "input_dim": 768, "output_dim": 256, "seed": 2},
    "archive": {"family": "sparse", "input_dim": 768, "output_dim": 64, "seed": 3},
}
# The greedy team goes round these matrices, which would fill the cache twice.
GREEDY_SPECS = [{"family": "gaussian", "input_dim": 2048, "output_dim": 1024, "seed": n} for n in range(24)]
UPLOAD_SPEC = {"family": "hadamard", "input_dim": 2048, "output_dim": 16, "seed": 1}
ABANDONED_SPEC = {"family": "orthogonal", "input_dim": 3000, "output_dim": 3000}
STALL_SECONDS = 8
# These times are fractions of the run.
RESTART_AT, FAILOVER_AT = 0.2, 0.6
EARLY, LATE = (0.3, 0.5), (0.8, 1.0)
MAX_GROWTH = 0.1
BINARY = {"content-type": RAW, "accept": RAW}

Action = Callable[[], Awaitable[None]]
_seeds = itertools.count(1000)


class Replica:
    def __init__(self, directory: Path, redis_url: str) -> None:
        self._settings = {"data_dir": directory, "redis_url": redis_url, "port": free_port(), **SETTINGS}
        self.url = f"http://127.0.0.1:{self._settings['port']}"
        self.running = ExitStack()
        self.resident: list[tuple[float, int]] = []

    def restart(self) -> None:
        self.running.close()
        self.process = psutil.Process(
            self.running.enter_context(running_service(**self._settings)).process.pid
        )

    def median_mib(self, start: float, stop: float) -> float:
        samples = [nbytes for when, nbytes in self.resident if start <= when < stop]
        return float(np.median(samples)) / MIB if samples else float("nan")


@dataclass
class Team:
    """A team's requests and their outcomes. ``written`` holds the path and id of each confirmed write."""

    name: str
    http: httpx.AsyncClient
    urls: list[str]
    outcomes: Counter[str] = field(default_factory=Counter)
    seconds: list[float] = field(default_factory=list)
    starts: list[float] = field(default_factory=list)
    written: list[tuple[str, str]] = field(default_factory=list)
    statuses: Counter[int] = field(default_factory=Counter)
    wrong: int = 0
    lost: int = 0

    async def send(self, method: str, path: str, **options: Any) -> httpx.Response | None:
        """Return the response if it is a success. Like a load balancer, go on if a replica is not there."""
        started, outcome, response = time.monotonic(), "no response", None
        for url in random.sample(self.urls, len(self.urls)):
            try:
                response = await self.http.request(method, url + path, **options)
            except httpx.ConnectError:
                continue
            except httpx.TimeoutException:
                outcome = "timed out"
            except httpx.TransportError:
                pass
            break
        if response is not None:
            self.statuses[response.status_code] += 1
            outcome = "served" if response.is_success else response.json()["type"].rpartition(":")[2]
        self.outcomes[outcome] += 1
        if outcome != "served":
            return None
        self.seconds.append(time.monotonic() - started)
        self.starts.append(started)
        return response

    async def create(self, spec: dict[str, Any]) -> str | None:
        if response := await self.send("POST", "/v1/projections", json=spec):
            created: str = response.json()["id"]
            self.written.append((f"/v1/projections/{created}", created))
            return created
        return None

    async def set_name(self, name: str, projection_id: str) -> None:
        if response := await self.send("PUT", f"/v1/names/{name}", json={"projection_id": projection_id}):
            self.written.append((f"/v1/projections/{name}@{response.json()['version']}", projection_id))

    async def project(self, ref: str, content: Any, expected: bytes) -> None:
        path = f"/v1/projections/{ref}/project"
        if response := await self.send("POST", path, content=content, headers=BINARY):
            self.wrong += response.content != expected

    async def count_lost_writes(self) -> None:
        for path, expected_id in self.written:
            response = await self.http.get(self.urls[0] + path)
            self.lost += not response.is_success or response.json()["id"] != expected_id


async def quiet_load(team: Team, spec: dict[str, Any]) -> dict[Action, float]:
    """Prepare a team that asks for little. Return its actions, and how often a second it does each."""
    projector, batch = Projector(spec), rows(32, spec["input_dim"])
    sketches, path = projector.project(batch), f"/v1/projections/{projector.id}"
    distances = projector.distances(batch[:1], sketches[:4]).estimate
    await team.create(spec)
    await team.set_name("current", projector.id)

    async def by_id() -> None:
        await team.project(projector.id, batch.tobytes(), sketches.tobytes())

    async def by_name_as_json() -> None:
        if response := await team.send("POST", "/v1/projections/current/project", json=batch[:2].tolist()):
            found = np.array(response.json()["vectors"], sketches.dtype)
            team.wrong += found.tobytes() != sketches[:2].tobytes()

    async def estimate() -> None:
        body = {"queries": batch[:1].tolist(), "sketches": sketches[:4].tolist()}
        if response := await team.send("POST", f"{path}/distances", json=body):
            team.wrong += not np.allclose(response.json()["estimate"], distances)

    async def certify() -> None:
        headers = {"content-type": RAW}
        if response := await team.send("POST", f"{path}/certify", content=batch.tobytes(), headers=headers):
            certificate_id = response.json()["id"]
            team.written.append((f"/v1/certificates/{certificate_id}", certificate_id))

    async def write() -> None:
        if created := await team.create(spec | {"seed": next(_seeds)}):
            await team.set_name(f"trial-{len(team.written) % 10}", created)

    async def read() -> None:
        await team.send("GET", "/v1/projections?limit=20")

    return {by_id: 2, by_name_as_json: 1, estimate: 0.25, certify: 0.1, write: 0.25, read: 0.25}


async def greedy_load(team: Team) -> dict[Action, float]:
    """Prepare the team that goes after the cache, the memory and the build threads."""
    batch, upload = rows(1024, 2048), Projector(UPLOAD_SPEC)
    body, uploaded = batch.tobytes(), upload.project(batch).tobytes()
    await team.create(UPLOAD_SPEC)
    matrices = itertools.cycle(
        [(await team.create(spec), Projector(spec).project(batch[:1]).tobytes()) for spec in GREEDY_SPECS]
    )

    async def churn_the_cache() -> None:
        projection_id, expected = next(matrices)
        await team.project(projection_id, batch[:1].tobytes(), expected)

    class StalledBody:
        async def __aiter__(self) -> AsyncIterator[bytes]:
            yield body[:-4]
            await asyncio.sleep(STALL_SECONDS)
            yield body[-4:]

    async def hold_memory() -> None:
        await team.project(upload.id, StalledBody(), uploaded)

    async def abandon_a_build() -> None:
        if created := await team.create(ABANDONED_SPEC | {"seed": next(_seeds)}):
            row = [{"indices": [0], "values": [1]}]
            await team.send("POST", f"/v1/projections/{created}/project", json=row, timeout=0.5)

    return {churn_the_cache: 2, hold_memory: 3, abandon_a_build: 0.05}


async def offer(load: dict[Action, float], replicas: list[Replica], group: Group, seconds: float) -> None:
    started = time.monotonic()

    async def at(when: float) -> None:
        await asyncio.sleep(started + when - time.monotonic())

    async def repeat(action: Action, rate: float) -> None:
        for when in np.arange(random.random() / rate, seconds, 1 / rate):
            await at(when)
            tasks.create_task(action())

    async def sample_memory() -> None:
        for replica in replicas:
            with suppress(psutil.NoSuchProcess):
                when = (time.monotonic() - started) / seconds
                replica.resident.append((when, replica.process.memory_info().rss))

    async with asyncio.TaskGroup() as tasks:
        for action, rate in (load | {sample_memory: 1}).items():
            tasks.create_task(repeat(action, rate))
        await at(RESTART_AT * seconds)
        await asyncio.to_thread(replicas[1].restart)
        await at(FAILOVER_AT * seconds)
        await asyncio.to_thread(planned_failover, group)


async def soak(keys: dict[str, Any], replicas: list[Replica], group: Group, seconds: float) -> list[Team]:
    teams, load = [], {}
    for name, key in keys.items():
        # A new connection for each request, so that a restart cannot close one that is about to be used.
        limits = httpx.Limits(max_connections=200, max_keepalive_connections=0)
        http = httpx.AsyncClient(headers=key, timeout=60, limits=limits, trust_env=False, verify=False)
        teams.append(team := Team(name, http, [replica.url for replica in replicas]))
        load |= await (quiet_load(team, QUIET_TEAMS[name]) if name in QUIET_TEAMS else greedy_load(team))
        if set(team.outcomes) != {"served"}:
            raise RuntimeError(f"the team {name} could not be set up: {dict(team.outcomes)}")
        team.outcomes.clear()
        team.seconds.clear()
        team.starts.clear()
    await offer(load, replicas, group, seconds)
    for team in teams:
        await team.count_lost_writes()
        await team.http.aclose()
    return teams


def report(teams: list[Team], replicas: list[Replica]) -> bool:
    """Print the figures, and return whether they pass."""
    print("| Team | Requests | Served | Median | p99 | Not served |\n|---|---|---|---|---|---|")
    for team in teams:
        total, (median, p99) = team.outcomes.total(), 1000 * np.quantile(team.seconds, [0.5, 0.99])
        others = ", ".join(f"{count:,} {name}" for name, count in team.outcomes.items() if name != "served")
        share = team.outcomes["served"] / total
        print(f"| {team.name} | {total:,} | {share:.2%} | {median:,.0f} ms | {p99:,.0f} ms | {others} |")
    print("\n| Tenth of the run |", *(f"{n} |" for n in range(1, 11)), "Growth |")
    print("|---" * 12 + "|")
    growths = [replica.median_mib(*LATE) / replica.median_mib(*EARLY) - 1 for replica in replicas]
    for label, replica, growth in zip(("Replica 1, MiB", "Replica 2, MiB"), replicas, growths, strict=True):
        tenths = (f"{replica.median_mib(n / 10, (n + 1) / 10):.0f} |" for n in range(10))
        print(f"| {label} |", *tenths, f"{growth:+.1%} |")
    quiet = sorted(pair for team in teams[:-1] for pair in zip(team.starts, team.seconds, strict=True))
    p99s = (np.quantile(tenth[:, 1], 0.99) for tenth in np.array_split(np.array(quiet), 10))
    print("| p99 of the quiet teams, ms |", *(f"{1000 * p99:,.0f} |" for p99 in p99s), "|")
    faults = {
        "500s": sum(team.statuses[500] for team in teams),
        "Wrong responses": sum(team.wrong for team in teams),
        f"Lost writes of {sum(len(team.written) for team in teams):,}": sum(team.lost for team in teams),
    }
    print("\n" + " ".join(f"{name}: {count}." for name, count in faults.items()))
    return not any(faults.values()) and all(growth <= MAX_GROWTH for growth in growths)


def run(seconds: float) -> bool:
    random.seed(0)
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        group = stack.enter_context(sentinel_group(directory, "soak", replicas=2, down_after_ms=NEVER_MS))
        keys = {name: new_key(name, "manage", redis_url=group.url)[1] for name in [*QUIET_TEAMS, "greedy"]}
        replicas = [Replica(directory, group.url) for _ in range(2)]
        for replica in replicas:
            stack.enter_context(replica.running)
            replica.restart()
        return report(asyncio.run(soak(keys, replicas, group, seconds)), replicas)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="how long the load lasts (default: 600)")
    sys.exit(0 if run(parser.parse_args().seconds) else 1)
