import asyncio

import pytest

from isosketch import errors
from isosketch.registry.records import seal
from isosketch.registry.transactions import RECORDS
from isosketch.sketch.spec import Spec
from tests.support.registry import chained, create, imported, registry_at, seeded

pytestmark = pytest.mark.anyio


async def all_ids(registry, team, limit):
    ids, cursor = [], None
    while True:
        page = await registry.projections.list(team, cursor, limit)
        assert len(page.items) == limit or page.next_cursor is None
        ids += [projection.id for projection in page.items]
        if (cursor := page.next_cursor) is None:
            return ids


@pytest.mark.parametrize(
    "fields",
    [
        {"family": "gaussian", "seed": 9007199254740993},
        {"family": "achlioptas", "density": "auto"},
        {"family": "sparse", "input_dim": 2**32, "metric": "cosine", "output_type": "int8"},
    ],
)
async def test_a_spec_comes_back_exactly(registry, fields):
    spec = Spec.parse({"input_dim": 77, "output_dim": 23} | fields)
    await registry.projections.create("a", spec)
    assert (await registry.projections.resolve("a", spec.id)).spec.canonical() == spec.canonical()


async def test_concurrent_creation_gives_one_record(registry, server):
    results = await asyncio.gather(*(registry.projections.create("a", seeded(1)) for _ in range(200)))
    assert sum(created for _, created in results) == 1
    assert len({projection for projection, _ in results}) == 1
    assert server.client.hlen(RECORDS) == 1


async def test_a_retired_projection_is_refused_until_it_is_posted_again(registry):
    first, _ = await registry.projections.create("a", seeded(1))
    retired = await registry.projections.retire("a", first.id)
    assert await registry.projections.retire("a", first.id) == retired
    with pytest.raises(errors.Retired) as raised:
        await registry.projections.resolve("a", first.id)
    assert await all_ids(registry, "a", 5) == []
    assert await registry.projections.create("a", Spec.parse(raised.value.context)) == (first, True)
    assert await all_ids(registry, "a", 5) == [first.id]


@pytest.mark.parametrize("limit", [1, 2, 3, 7, 1000])
async def test_pages_hold_each_visible_projection_once(registry, limit):
    own = await create(registry, "b", *range(4))
    for team in ("a", "b-2", "c"):
        for shared in await create(registry, team, 2, 3, 4, 5, 6):
            await registry.projections.share(team, shared, ["b"])
    await create(registry, "b0", 99)
    assert await all_ids(registry, "b", limit) == sorted(seeded(seed).id for seed in range(7))
    listed = (await registry.projections.list("b")).items
    assert {projection.id for projection in listed if projection.team == "b"} == set(own)


async def test_writes_between_pages_skip_nothing(registry):
    ids = sorted(await create(registry, "a", *range(6)))
    first = await registry.projections.list("a", limit=3)
    await registry.projections.retire("a", ids[2])
    rest = await registry.projections.list("a", first.next_cursor)
    assert [projection.id for projection in rest.items] == ids[3:]


@pytest.mark.parametrize("cursor", ["", "x", "!!!", "é", "\ud800", "cHJqXw", "A" * 10_000])
async def test_a_made_up_cursor_is_refused(registry, cursor):
    with pytest.raises(errors.InvalidOption, match="not a cursor"):
        await registry.projections.list("a", cursor)


@pytest.mark.parametrize("ref", ["", "prj_1", "../b/x", "x@0", "x@" + "9" * 5000, "a:b:c", "x\n", "\ud800"])
async def test_a_reference_that_cannot_exist_is_not_found(registry, ref):
    with pytest.raises(errors.NotFound) as raised:
        await registry.projections.resolve("a", ref)
    assert len(raised.value.detail.encode()) < 300


async def test_a_team_may_use_but_not_change_what_is_shared_with_it(registry):
    projections = registry.projections
    (shared,) = await create(registry, "a", 1)
    for attempt in (projections.resolve, projections.retire):
        with pytest.raises(errors.NotFound):
            await attempt("b", shared)

    assert (await projections.share("a", shared, ["c", "b", "a", "b"])).shared_with == ("b", "c")
    seen = await projections.resolve("b", shared)
    assert (seen.team, seen.shared_with) == ("a", ())
    with pytest.raises(errors.Forbidden):
        await projections.retire("b", shared)
    with pytest.raises(errors.Forbidden):
        await projections.share("b", shared, ["d"])

    await projections.share("a", shared, ["c"])
    with pytest.raises(errors.NotFound):
        await projections.resolve("b", shared)
    await projections.retire("a", shared)
    with pytest.raises(errors.Retired):
        await projections.resolve("c", shared)


async def test_retiring_never_affects_another_team_that_made_the_same_spec(registry):
    (same,) = await create(registry, "a", 1)
    await registry.projections.share("a", same, ["b"])
    assert (await registry.projections.create("b", seeded(1)))[1]
    await registry.projections.retire("a", same)
    assert (await registry.projections.resolve("b", same)).team == "b"


async def test_a_stage_cannot_be_retired_before_its_chain(registry):
    projections = registry.projections
    first, (second, blob) = seeded(1), imported(1)
    chain = chained(first, second)
    await projections.create("a", first)
    with pytest.raises(errors.NotFound, match=second.id):
        await projections.create("a", chain)
    await projections.create("a", second, blob)
    await projections.create("a", chain)

    with pytest.raises(errors.Conflict, match=chain.id):
        await projections.retire("a", first.id, force=True)
    await projections.retire("a", chain.id)
    await projections.retire("a", first.id)
    with pytest.raises(errors.Retired, match=first.id):
        await projections.create("a", chain)


async def test_of_a_new_chain_and_the_retirement_of_its_stage_only_one_succeeds(registry):
    for seed in range(20):
        first, second = seeded(seed), seeded(seed, 4, 2)
        for stage in (first, second):
            await registry.projections.create("a", stage)
        racers = [
            registry.projections.create("a", chained(first, second)),
            registry.projections.retire("a", first.id),
        ]
        outcomes = await asyncio.gather(*racers[:: (-1) ** seed], return_exceptions=True)
        assert sum(isinstance(outcome, errors.Conflict | errors.Retired) for outcome in outcomes) == 1


async def test_a_matrix_is_private_but_travels_with_a_shared_chain(registry):
    projections = registry.projections
    first, (second, blob) = seeded(1), imported(1)
    await projections.create("a", first)
    await projections.create("a", second, blob)
    chain, _ = await projections.create("a", chained(first, second))
    await projections.share("a", chain.id, ["b"])

    parts = await projections.parts(await projections.resolve("b", chain.id))
    assert parts == {first.id: first, second.id: second, second.matrix: blob}
    for attempt in (projections.create("b", second), projections.parts_for("b", [second.matrix])):
        with pytest.raises(errors.NotFound, match="no matrix"):
            await attempt


async def test_a_damaged_matrix_is_refused_until_it_is_stored_again(registry, server):
    spec, blob = imported(1)
    projection, _ = await registry.projections.create("a", spec, blob)
    server.client.setrange(f"{{isosketch}}:matrix/a/{spec.matrix}", 45, b"\x01\x02")
    with pytest.raises(errors.DamagedRecord):
        await registry.projections.parts(projection)
    await registry.projections.create("a", spec, blob)
    assert await registry.projections.parts(projection) == {spec.matrix: blob}


@pytest.mark.parametrize(
    "damage",
    [
        lambda path, stored: stored[:-9],
        lambda path, stored: b"\xff\x00",
        lambda path, stored: b"",
        lambda path, stored: stored.replace(b'"seed":"1"', b'"seed":"2"'),
        lambda path, stored: seal(path, stored.split(b":", 2)[2].replace(b'"seed":"1"', b'"seed":"2"')),
        lambda path, stored: seal(path, b"[]"),
    ],
)
async def test_a_damaged_record_is_never_used_and_posting_its_spec_repairs_it(registry, server, damage):
    hurt, whole = await create(registry, "a", 1, 3)
    path = f"projection/a/{hurt}"
    server.client.hset(RECORDS, path, damage(path, server.client.hget(RECORDS, path)))
    with pytest.raises(errors.DamagedRecord):
        await registry.projections.resolve("a", hurt)
    assert await all_ids(registry, "a", 10) == [whole]
    await create(registry, "a", 1)
    assert (await registry.projections.resolve("a", hurt)).spec == seeded(1)


async def test_a_record_of_a_later_format_is_neither_used_nor_overwritten(registry, server):
    server.client.hset(RECORDS, f"projection/a/{seeded(1).id}", b"2:abc:{}")
    with pytest.raises(errors.DamagedRecord, match="later release"):
        await create(registry, "a", 1)


async def test_the_quota_holds_under_concurrency_and_retiring_frees_a_place(server):
    async with registry_at(server.url, quota_projections=5) as registry:
        outcomes = await asyncio.gather(
            *(create(registry, "a", n) for n in range(40)), return_exceptions=True
        )
        assert sum(isinstance(outcome, errors.QuotaExceeded) for outcome in outcomes) == 35
        kept = (await registry.projections.list("a")).items[0]
        assert await registry.projections.create("a", kept.spec) == (kept, False)
        await create(registry, "b", 100)
        await registry.projections.retire("a", kept.id)
        await create(registry, "a", 100)
        with pytest.raises(errors.QuotaExceeded, match="at most 5 projections"):
            await registry.projections.create("a", kept.spec)


async def test_creating_and_retiring_cannot_fill_redis(server):
    async with registry_at(server.url, quota_projections=1) as registry:
        for seed in range(10):
            await registry.projections.retire("a", *await create(registry, "a", seed))
        with pytest.raises(errors.QuotaExceeded, match="retired ones included"):
            await create(registry, "a", 10)


async def test_a_matrix_past_the_quota_leaves_nothing_behind(server):
    async with registry_at(server.url, quota_matrix_bytes=len(imported(1)[1])) as registry:
        for _ in range(2):
            await registry.projections.create("a", *imported(1))
        before = set(server.client.keys()), server.client.hgetall(RECORDS)
        with pytest.raises(errors.QuotaExceeded, match="bytes of matrices"):
            await registry.projections.create("a", *imported(2))
        assert (set(server.client.keys()), server.client.hgetall(RECORDS)) == before


async def test_the_revision_changes_whenever_access_is_withdrawn(registry):
    (projection,) = await create(registry, "a", 1)
    key, _ = await registry.keys.create("a", "use")
    await registry.names.put("a", "search", projection)
    await registry.names.share("a", "search", ["b"])
    await registry.projections.share("a", projection, ["b"])
    seen = [await registry.revision()]
    for withdrawal in (
        registry.projections.share("a", projection, []),
        registry.names.share("a", "search", []),
        registry.projections.retire("a", projection, force=True),
        registry.keys.revoke(key.id),
    ):
        await withdrawal
        seen.append(await registry.revision())
    assert len(set(seen)) == 5


async def test_the_sharing_of_a_retired_projection_can_be_ended_before_it_comes_back(registry):
    projections = registry.projections
    (shared,) = await create(registry, "a", 1)
    await projections.share("a", shared, ["b", "c"])
    await projections.retire("a", shared)
    with pytest.raises(errors.Retired):
        await projections.share("a", shared, ["d"])
    await projections.share("a", shared, ["c"])
    await create(registry, "a", 1)
    assert (await projections.resolve("c", shared)).id == shared
    with pytest.raises(errors.NotFound):
        await projections.resolve("b", shared)
