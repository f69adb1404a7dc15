import asyncio

import pytest

from isosketch import errors
from isosketch.registry import NameVersion
from isosketch.registry.transactions import RECORDS, RECORDS_PER_TURN
from tests.support.registry import create, registry_at

pytestmark = pytest.mark.anyio


async def test_every_version_of_a_name_keeps_its_meaning(registry):
    one, two = await create(registry, "a", 1, 2)
    for target in (one, two, one):
        await registry.names.put("a", "search", target)
    history = await registry.names.history("a", "search")
    assert [(entry.version, entry.projection_id) for entry in history] == [(1, one), (2, two), (3, one)]
    for ref, expected in {"search": one, "search@2": two, "search@3": one, "a:search@1": one}.items():
        assert (await registry.projections.resolve("a", ref)).id == expected
    with pytest.raises(errors.NotFound, match="versions 1 to 3"):
        await registry.projections.resolve("a", "search@4")


async def test_one_of_many_movers_from_the_same_version_wins(registry):
    first, *others = await create(registry, "a", *range(30))
    await registry.names.put("a", "search", first, expected_version=0)
    moves = (registry.names.put("a", "search", target, expected_version=1) for target in others)
    outcomes = await asyncio.gather(*moves, return_exceptions=True)
    losers = [outcome for outcome in outcomes if isinstance(outcome, errors.Conflict)]
    assert [loser.context for loser in losers] == [{"current_version": 2}] * 28
    assert len(await registry.names.history("a", "search")) == 2


async def test_concurrent_unconditional_moves_each_get_a_version(registry):
    ids = await create(registry, "a", *range(30))
    moved = await asyncio.gather(*(registry.names.put("a", "search", target) for target in ids))
    history = await registry.names.history("a", "search")
    assert sorted((name.version, name.projection_id) for name, _ in moved) == [
        (entry.version, entry.projection_id) for entry in history
    ]


async def test_a_repeated_move_adds_no_version_and_a_stale_one_is_refused(registry):
    one, two = await create(registry, "a", 1, 2)
    await registry.names.put("a", "search", one, 0)
    head, _ = await registry.names.put("a", "search", two, 1)
    assert await registry.names.put("a", "search", two, 1) == (head, False)
    for name, expected in [("search", 0), ("search", 3), ("other", 1)]:
        with pytest.raises(errors.Conflict):
            await registry.names.put("a", name, two, expected)


async def test_a_named_projection_is_retired_only_by_force_or_after_the_name_has_moved(registry):
    one, two = await create(registry, "a", 1, 2)
    await registry.names.put("a", "search", one)
    with pytest.raises(errors.Conflict, match="search"):
        await registry.projections.retire("a", one)
    await registry.names.put("a", "search", two)
    await registry.projections.retire("a", one)
    with pytest.raises(errors.Retired):
        await registry.names.put("a", "search", one)
    await registry.projections.retire("a", "search", force=True)
    with pytest.raises(errors.Retired):
        await registry.projections.resolve("a", "search")


async def test_a_shared_name_gives_use_of_past_and_future_versions_and_nothing_more(registry):
    names, projections = registry.names, registry.projections
    one, two, private = await create(registry, "a", 1, 2, 3)
    await names.put("a", "search", one)
    await names.share("a", "search", ["b"])
    await names.put("a", "search", two)
    for ref, expected in {"a:search": two, "a:search@1": one, one: one, two: two}.items():
        assert (await projections.resolve("b", ref)).id == expected
    for change in (
        names.put("b", "a:search", one),
        names.share("b", "a:search", ["c"]),
        projections.retire("b", one),
    ):
        with pytest.raises(errors.Forbidden):
            await change
    for hidden in (
        projections.resolve("b", private),
        names.put("b", "mine", one),
        names.put("c", "a:search", one),
    ):
        with pytest.raises(errors.NotFound):
            await hidden

    await names.share("a", "search", [])
    for ref in ("a:search", "a:search@1", one):
        with pytest.raises(errors.NotFound):
            await projections.resolve("b", ref)


async def test_a_neighbour_cannot_change_what_a_bare_name_means(registry):
    (theirs,), (ours,) = await create(registry, "a", 1), await create(registry, "b", 2)
    await registry.names.put("a", "search", theirs)
    await registry.names.share("a", "search", ["b"])
    with pytest.raises(errors.NotFound, match="is a:search"):
        await registry.projections.resolve("b", "search")
    await registry.names.put("b", "search", ours)
    assert (await registry.projections.resolve("b", "search")).id == ours


async def test_pages_hold_own_and_shared_names_once(registry):
    for team in ("a", "b"):
        (target,) = await create(registry, team, 1)
        for name in ("x", "x-1", "x.y", "Z"):
            await registry.names.put(team, name, target)
    await registry.names.share("a", "x", ["b", "c"])
    first = await registry.names.list("b", limit=3)
    second = await registry.names.list("b", first.next_cursor, limit=2)
    assert sorted(name.ref_for("b") for name in first.items + second.items) == ["Z", "a:x", "x", "x-1", "x.y"]
    assert second.next_cursor is None
    assert not any(name.shared_with for name in first.items + second.items)


@pytest.mark.parametrize("name", ["", "a/b", "a b", "a@1", "prj_x", ".a", "é", "a\n", "a" * 129, "{x}"])
async def test_a_name_that_could_be_misread_is_refused(registry, name):
    with pytest.raises(errors.InvalidOption, match="cannot be a name"):
        await registry.names.put("a", name, *await create(registry, "a", 1))


async def test_a_damaged_name_never_leads_to_another_projection(registry, server):
    one, two = await create(registry, "a", 1, 2)
    await registry.names.put("a", "search", one)
    stored = server.client.hget(RECORDS, "name/a/search")
    server.client.hset(RECORDS, "name/a/search", stored.replace(one.encode(), two.encode()))
    with pytest.raises(errors.DamagedRecord):
        await registry.projections.resolve("a", "search")


async def test_a_name_whose_head_is_lost_does_not_start_a_second_history(registry, server):
    one, two = await create(registry, "a", 1, 2)
    await registry.names.put("a", "search", one)
    server.client.hdel(RECORDS, "name/a/search")
    with pytest.raises(errors.Unavailable, match="older state"):
        await registry.names.put("a", "search", two)
    async with registry_at(server.url) as new:
        with pytest.raises(errors.DamagedRecord):
            await new.names.put("a", "search", two)


async def test_versions_count_against_the_quota(server):
    async with registry_at(server.url, quota_name_versions=1) as registry:
        one, two = await create(registry, "a", 1, 2)
        await registry.names.put("a", "search", one)
        with pytest.raises(errors.QuotaExceeded, match="ISOSKETCH_QUOTA_NAME_VERSIONS"):
            await registry.names.put("a", "search", two)
        assert (await registry.names.get("a", "search")).projection_id == one


async def test_checking_a_long_history_lets_other_requests_run(registry, monkeypatch):
    targets = await create(registry, "a", 1, 2)
    for version in range(2 * RECORDS_PER_TURN):
        await registry.names.put("a", "search", targets[version % 2])
    events, check = [], NameVersion.from_stored

    def noting(path, stored):
        if not events:
            asyncio.get_running_loop().call_soon(events.append, "another request")
        events.append("record")
        return check(path, stored)

    monkeypatch.setattr(NameVersion, "from_stored", noting)
    await registry.names.history("a", "search")
    assert events.index("another request") == RECORDS_PER_TURN


async def test_a_damaged_version_fails_the_history_and_is_not_left_out_of_it(registry, server):
    for target in await create(registry, "a", 1, 2):
        await registry.names.put("a", "search", target)
    server.client.hset(RECORDS, "version/a/search/1", "rubbish")
    with pytest.raises(errors.DamagedRecord, match="version/a/search/1"):
        await registry.names.history("a", "search")
