"""Sentinel and Cluster: the primary dies or steps down during writes, and the lost specs are counted."""

import asyncio
import contextlib
import itertools

import pytest

from isosketch import errors
from isosketch.registry.connection.backend import SLOT
from tests.support.redis import NEVER_MS, cluster, eventually, node_id, planned_failover, sentinel_group
from tests.support.registry import create, registry_at
from tests.support.service import running_service
from tests.support.writers import listed_ids, writing


@pytest.fixture(params=["sentinel", "cluster"])
def group(request, tmp_path):
    made = sentinel_group(tmp_path, "hunter2") if request.param == "sentinel" else cluster(tmp_path, SLOT)
    with made as group:
        yield group


def test_no_acknowledged_spec_is_lost_with_replica_acknowledgement_and_some_are_without(group, tmp_path):
    url, primary, (replica,), _ = group

    async def write_without_waiting():
        async with registry_at(url) as registry:
            return await create(registry, "default", *range(20))

    with running_service(tmp_path, redis_url=url, redis_min_replicas=1) as service:
        with writing(service.url) as writers:
            writers.wait_for(100)
            # The worst moment: the link has broken, and the primary goes on taking writes.
            replica.pause()
            primary.client.client_kill_filter(_type="replica")
            unreplicated = asyncio.run(write_without_waiting())
            primary.kill()
            replica.resume()
            # The old primary comes back as the new one's replica, and writes can be confirmed again.
            eventually(lambda: group.has_promoted(replica))
            primary.start()
            writers.wait_for(100)
        survivors = listed_ids(service.http)

    assert set(writers.acknowledged) - survivors == set()
    assert set(unreplicated) - survivors == set(unreplicated)
    assert set(writers.statuses) <= {200, 201, 503}


def test_a_hung_primary_is_left_for_the_one_that_replaces_it(group):
    url, primary, *_ = group

    async def scenario():
        async with registry_at(url, redis_min_replicas=1) as careful:
            (kept,) = await create(careful, "a", 1)
        async with registry_at(url, redis_timeout=2) as registry, asyncio.timeout(120):
            await asyncio.gather(*(registry.revision() for _ in range(8)))
            primary.pause()
            while True:
                try:
                    await create(registry, "a", 2)
                    return kept, (await registry.projections.resolve("a", kept)).id
                except errors.Unavailable:
                    await asyncio.sleep(0.05)

    kept, found = asyncio.run(scenario())
    assert found == kept


def test_the_registry_follows_its_slot_and_never_reads_half_moved_data_as_missing(tmp_path):
    async def scenario(url, source, target, third):
        async with registry_at(url) as registry:
            (kept,) = await create(registry, "a", 1)
            target.client.execute_command("CLUSTER", "SETSLOT", SLOT, "IMPORTING", node_id(source))
            source.client.execute_command("CLUSTER", "SETSLOT", SLOT, "MIGRATING", node_id(target))
            source.client.migrate("127.0.0.1", target.port, "{isosketch}:records", 0, 30_000)
            with pytest.raises(errors.Unavailable, match="moving"):
                await registry.projections.resolve("a", kept)

            source.client.migrate("127.0.0.1", target.port, source.client.keys(), 0, 30_000)
            target.client.execute_command("CLUSTER", "SETSLOT", SLOT, "NODE", node_id(target))
            # Left without slots, the source becomes a replica.
            eventually(lambda: source.client.info()["role"] == "slave")
            assert (await registry.projections.resolve("a", kept)).id == kept
            await create(registry, "a", 2)
        async with registry_at(third.url) as misdirected:
            with pytest.raises(errors.Unavailable, match=r"redis\+cluster://"):
                await misdirected.revision()

    with cluster(tmp_path, SLOT) as (url, primary, _, (below, above)):
        asyncio.run(scenario(url, primary, below, above))


def two_replicas(topology, directory):
    if topology == "sentinel":
        return sentinel_group(directory, "hunter2", replicas=2, down_after_ms=NEVER_MS)
    return cluster(directory, SLOT, replicas=2, down_after_ms=NEVER_MS)


async def lost_during(group, min_replicas, disturb):
    """Write specs before, while and after ``disturb`` runs in a thread. Return the acknowledged but lost."""
    acknowledged, seeds, progress, done = [], itertools.count(), asyncio.Event(), asyncio.Event()

    async def write(registry):
        while not done.is_set():
            with contextlib.suppress(errors.Unavailable):
                acknowledged.extend(await create(registry, "a", next(seeds)))
                progress.set()
            await asyncio.sleep(0.002)

    async def more_writes():
        for _ in range(20):
            progress.clear()
            await progress.wait()

    async with (
        registry_at(
            group.url, redis_min_replicas=min_replicas, redis_timeout=2, quota_projections=10**6
        ) as registry,
        asyncio.timeout(120),
        asyncio.TaskGroup() as tasks,
    ):
        writers = [tasks.create_task(write(registry)) for _ in range(3)]
        await more_writes()
        await asyncio.to_thread(disturb)
        await more_writes()
        done.set()
        await asyncio.wait(writers)
    async with registry_at(group.url) as registry:
        stored = await registry.backend.read("HKEYS", "{isosketch}:records")
    return set(acknowledged) - {path.decode().rpartition("/")[2] for path in stored}


@pytest.mark.parametrize(
    ("topology", "min_replicas", "options"),
    [
        ("sentinel", 2, []),
        ("sentinel", 0, ["COORDINATED"]),
        ("cluster", 0, []),
        ("cluster", 2, ["FORCE"]),
        ("cluster", 2, ["TAKEOVER"]),
    ],
)
def test_a_planned_failover_loses_nothing_with_a_safe_setting(tmp_path, topology, min_replicas, options):
    with two_replicas(topology, tmp_path) as group:
        lost = asyncio.run(lost_during(group, min_replicas, lambda: planned_failover(group, *options)))
    assert lost == set()


def test_one_confirmation_of_two_can_come_from_the_replica_that_is_not_promoted(tmp_path):
    async def scenario(group):
        url = f"redis://:hunter2@{group.primary.node}"
        async with (
            registry_at(url, redis_min_replicas=1) as lax,
            registry_at(url, redis_min_replicas=2, redis_timeout=2) as strict,
        ):
            # This is the first step of SENTINEL FAILOVER. The old primary hears of it seconds later.
            promoted = group.replicas[0].client
            promoted.replicaof("no", "one")
            (acknowledged,) = await create(lax, "a", 1)
            assert not promoted.hexists("{isosketch}:records", f"projection/a/{acknowledged}")
            with pytest.raises(errors.Unavailable, match="1 of 2 replicas"):
                await create(strict, "a", 2)

    with sentinel_group(tmp_path, "hunter2", replicas=2, sentinels=0) as group:
        asyncio.run(scenario(group))


@pytest.mark.parametrize("topology", ["sentinel", "cluster"])
def test_every_setting_that_a_failover_can_defeat_is_warned_of(tmp_path, topology):
    async def warnings(min_replicas):
        async with registry_at(group.url, redis_min_replicas=min_replicas) as registry:
            return "\n".join(await registry.warnings())

    with two_replicas(topology, tmp_path) as group:
        assert asyncio.run(warnings(2)) == ""
        for too_few in (0, 1):
            assert "number of Redis replicas, which is 2" in asyncio.run(warnings(too_few))
        assert "writes will be refused" in asyncio.run(warnings(3))

        weak, dead = group.replicas
        weak.client.config_set("appendfsync", "everysec")
        dead.kill()
        eventually(lambda: group.primary.replicas_online() == 1)
        found = asyncio.run(warnings(1))
    assert f"port {weak.port} has appendfsync everysec" in found
    assert f"port {dead.port} was not checked" in found
    assert "number of Redis replicas, which is 2" in found
