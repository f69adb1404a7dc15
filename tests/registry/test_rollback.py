"""Redis goes back to an older state under a process that has seen the newer one."""

import io
import logging

import pytest

from isosketch import errors
from isosketch.registry import Role
from isosketch.registry.backup import export_registry, import_registry
from isosketch.registry.transactions import COMMITS
from tests.support.registry import create, registry_at

pytestmark = pytest.mark.anyio


def snapshot(server):
    """Return a function that puts every key back as it is now."""
    saved = {key: server.client.dump(key) for key in server.client.scan_iter()}

    def restore():
        pipeline = server.client.pipeline().flushdb()
        for key, value in saved.items():
            pipeline.restore(key, 0, value)
        pipeline.execute()

    return restore


async def alerts(registry):
    raised = []
    await registry.rollback_guard.check(lambda: raised.append(True))
    return len(raised)


@pytest.fixture
async def other(server):
    """A second process, which remembers only what it has done or read itself."""
    async with registry_at(server.url) as opened:
        yield opened


async def test_ordinary_changes_raise_no_alert(registry, other):
    one, two = await create(other, "a", 1, 2)
    key, _ = await other.keys.create("a", Role.USE)
    kid = (await other.signing_keys.load()).private.kid
    for change in (
        other.names.put("a", "search", one),
        other.names.share("a", "search", ["b"]),
        other.names.put("a", "search", two),
        other.names.share("a", "search", []),
        other.projections.retire("a", one),
        create(other, "a", 1),
        other.keys.revoke(key.id),
        other.signing_keys.withdraw(kid),
        other.signing_keys.rotate(),
    ):
        await change
        assert (await alerts(registry), await alerts(other)) == (0, 0)


async def test_revocations_that_were_only_watched_are_kept_and_written_back(registry, other, server):
    key, token = await other.keys.create("a", Role.USE)
    leaked = (await other.signing_keys.load()).private.kid
    restore = snapshot(server)
    await other.keys.revoke(key.id)
    await other.signing_keys.withdraw(leaked)
    assert await alerts(registry) == 0
    restore()

    with pytest.raises(errors.Unauthorized, match="revoked"):
        await registry.keys.authenticate(token)
    with pytest.raises(errors.Unavailable, match="older state"):
        await registry.signing_keys.load()
    assert [await alerts(registry) for _ in range(2)] == [1, 0]
    async with registry_at(server.url) as new:
        with pytest.raises(errors.Unauthorized, match="revoked"):
            await new.keys.authenticate(token)
        assert leaked not in [key["kid"] for key in (await new.signing_keys.load()).jwks["keys"]]


@pytest.mark.parametrize("kept", [0, 1])
@pytest.mark.parametrize("watched", [False, True])
async def test_a_version_number_is_never_given_out_twice(registry, other, server, kept, watched):
    *ids, late = await create(other, "a", 1, 2, 3, 4)
    writer = other if watched else registry
    for number, projection in enumerate(ids):
        if number == kept:
            restore = snapshot(server)
        await writer.names.put("a", "search", projection)
    if watched:
        await alerts(registry)
    restore()

    for refused in (registry.names.put("a", "search", late), registry.projections.resolve("a", "search")):
        with pytest.raises(errors.Unavailable, match="older state"):
            await refused
    assert await alerts(registry) == 1
    async with registry_at(server.url, quota_name_versions=4) as new:
        assert (await new.names.put("a", "search", late))[0].version == 4
        assert [version.projection_id for version in await new.names.history("a", "search")] == [*ids, late]


async def test_a_name_whose_projection_was_lost_fails_until_the_spec_is_posted_again(registry, server):
    await registry.names.put("a", "search", *await create(registry, "a", 1))
    restore = snapshot(server)
    (lost,) = await create(registry, "a", 2)
    await registry.names.put("a", "search", lost)
    restore()
    await alerts(registry)
    with pytest.raises(errors.NotFound, match=lost):
        await registry.projections.resolve("a", "search")
    await create(registry, "a", 2)
    assert (await registry.projections.resolve("a", "search")).id == lost


async def test_a_number_that_a_new_process_has_already_reused_is_reported(registry, other, server, caplog):
    one, two = await create(registry, "a", 1, 2)
    restore = snapshot(server)
    await registry.names.put("a", "search", one)
    await alerts(registry)
    restore()
    await other.names.put("a", "search", two)
    with caplog.at_level(logging.ERROR):
        assert [await alerts(registry) for _ in range(3)] == [1, 0, 0]
    assert f"search@1 of team a meant {one}" in caplog.text
    assert (await registry.names.put("a", "search", one))[0].version == 2


@pytest.mark.parametrize("lost", ["spec", "retirement", "spec of a release that counts no commits"])
async def test_the_loss_of_other_changes_raises_the_alert_too(registry, other, server, lost):
    (projection,) = await create(other, "a", 1)
    restore = snapshot(server)
    await (other.projections.retire("a", projection) if lost == "retirement" else create(other, "a", 2))
    if "release" in lost:
        server.client.hincrby(COMMITS, "count", -1)
    await alerts(registry)
    restore()
    assert [await alerts(registry) for _ in range(2)] == [1, 0]


async def test_a_repair_that_redis_refuses_is_tried_again_under_one_alert(registry, server):
    key, _ = await registry.keys.create("a", Role.USE)
    await registry.keys.revoke(key.id)
    server.client.flushall()
    raised = []
    server.client.config_set("maxmemory", 1)
    try:
        with pytest.raises(errors.Unavailable, match="full"):
            await registry.rollback_guard.check(lambda: raised.append(True))
    finally:
        server.client.config_set("maxmemory", 0)
    assert (raised, await alerts(registry)) == ([True], 0)
    assert (await registry.keys.list())[0].revoked_at


async def test_the_loss_of_a_write_that_no_replica_confirmed_raises_no_alert(other, server):
    restore = snapshot(server)
    await create(other, "a", 1)
    async with registry_at(server.url, redis_min_replicas=1, redis_timeout=2) as careful:
        with pytest.raises(errors.Unavailable, match="0 of 1"):
            await alerts(careful)
        restore()
        assert await alerts(careful) == 0


async def test_an_old_export_imported_into_an_emptied_store_undoes_nothing_known(registry, other, server):
    one, two = await create(registry, "a", 1, 2)
    key, token = await registry.keys.create("a", Role.USE)
    await registry.names.put("a", "search", one)
    await export_registry(registry, export := io.BytesIO())
    await registry.keys.revoke(key.id)
    await registry.names.put("a", "search", two)
    server.client.flushall()
    assert await alerts(registry) == 1
    await import_registry(other, io.BytesIO(export.getvalue()))
    assert [(await other.projections.resolve("a", ref)).id for ref in ("search@1", "search")] == [one, two]
    with pytest.raises(errors.Unauthorized, match="revoked"):
        await other.keys.authenticate(token)
