"""Sentinel and Cluster: the primary dies during writes, and the acknowledged specs are counted."""

import asyncio

import pytest

from isosketch import errors
from isosketch.registry.connection.backend import SLOT
from tests.support.redis import cluster, eventually, node_id, sentinel_group
from tests.support.registry import create, registry_at
from tests.support.service import running_service
from tests.support.writers import listed_ids, writing


@pytest.fixture(params=["sentinel", "cluster"])
def group(request, tmp_path):
    made = sentinel_group(tmp_path, "hunter2") if request.param == "sentinel" else cluster(tmp_path, SLOT)
    with made as (url, primary, replica, *_):
        yield url, primary, replica


def test_no_acknowledged_spec_is_lost_with_replica_acknowledgement_and_some_are_without(group, tmp_path):
    url, primary, replica = group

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
            eventually(lambda: replica.client.info()["role"] == "master")
            primary.start()
            writers.wait_for(100)
        survivors = listed_ids(service.http)

    assert set(writers.acknowledged) - survivors == set()
    assert set(unreplicated) - survivors == set(unreplicated)
    assert set(writers.statuses) <= {200, 201, 503}


def test_a_hung_primary_is_left_for_the_one_that_replaces_it(group):
    url, primary, _ = group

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
