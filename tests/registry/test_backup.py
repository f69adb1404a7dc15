import gzip
import io

import pytest

from isosketch import errors
from isosketch.registry import Role
from isosketch.registry.backup import export_registry, import_registry
from isosketch.registry.transactions import INDEX, RECORDS, USAGE
from tests.support.registry import chained, create, imported, registry_at, seeded

pytestmark = pytest.mark.anyio


@pytest.fixture
async def other(server):
    async with registry_at(f"{server.url}/1", quota_projections=1) as opened:
        yield opened


@pytest.fixture
async def archive(registry):
    """An export of a registry with something of every kind."""
    one, two, three = await create(registry, "a", 1, 2, 3)
    await create(registry, "b", 1)
    fitted, blob = imported(1)
    await registry.projections.create("a", fitted, blob)
    await registry.projections.create("a", chained(seeded(1), fitted))
    await registry.projections.share("a", two, ["b"])
    await registry.projections.retire("a", three)
    for target in (one, two):
        await registry.names.put("a", "search", target)
    await registry.names.share("a", "search", ["c"])
    await registry.certificates.put("a", {"id": "crt_1", "eps": 0.1})
    await registry.keys.create("a", Role.ADMIN, "café")
    await registry.signing_keys.load()
    return await exported(registry)


async def exported(registry):
    _, damage = await export_registry(registry, file := io.BytesIO())
    assert not damage
    return file.getvalue()


async def contents(registry):
    client = registry.backend.client
    return await client.hgetall(RECORDS), await client.zrange(INDEX, 0, -1), await client.hgetall(USAGE)


@pytest.mark.parametrize(
    "saved", [lambda text: text, lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n") + b"\r\n"]
)
async def test_import_rebuilds_records_index_and_usage_and_may_be_repeated(registry, other, archive, saved):
    for _ in range(2):
        counts = await import_registry(other, io.BytesIO(saved(archive)))
        assert await contents(other) == await contents(registry)
    assert counts == {
        "projection": 6, "matrix": 1, "name": 1, "version": 2, "certificate": 1, "key": 1, "signing": 1,
    }  # fmt: skip
    fitted, blob = imported(1)
    assert await other.projections.parts_for("a", [fitted.matrix]) == {fitted.matrix: blob}
    assert await other.certificates.get("a", "crt_1") == {"id": "crt_1", "eps": 0.1}
    assert 6 * 86400 < await other.backend.client.ttl("{isosketch}:certificate/a/crt_1") <= 7 * 86400


async def test_an_old_export_undoes_nothing(registry, archive):
    await registry.keys.revoke((await registry.keys.list())[0].id)
    await registry.names.put("a", "search", seeded(1).id)
    await registry.projections.retire("a", seeded(2).id)
    await registry.signing_keys.rotate()
    before = await contents(registry)
    await import_registry(registry, io.BytesIO(archive))
    assert await contents(registry) == before


async def test_a_newer_export_brings_revocations_versions_and_public_keys(registry, other, archive):
    await import_registry(other, io.BytesIO(archive))
    await registry.keys.revoke((await registry.keys.list())[0].id)
    await registry.names.put("a", "search", seeded(1).id)
    rotated = await registry.signing_keys.rotate()
    await import_registry(other, io.BytesIO(await exported(registry)))
    assert await other.keys.list() == await registry.keys.list()
    assert await other.names.history("a", "search") == await registry.names.history("a", "search")
    assert (await other.signing_keys.load()).jwks == rotated.jwks


async def test_a_history_that_disagrees_stops_the_import_before_any_write(other, archive):
    await other.names.put("a", "search", *await create(other, "a", 9))
    before = await contents(other)
    with pytest.raises(errors.Conflict, match="search@1"):
        await import_registry(other, io.BytesIO(archive))
    assert await contents(other) == before


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: text[: text.rindex(b'{"kind":"end"')], "last line is missing"),
        (lambda text: text.replace(b'"seed":"2"', b'"seed":"7"'), "checksum"),
        (lambda text: text.replace(b'"team":"b"', b'"team":"b/c"'), "damaged"),
        (lambda text: text + text, "follows the export's end"),
        (lambda text: text.replace(b'export":1', b'export":2'), "later release"),
        (gzip.compress, "unpack"),
        (lambda text: b"", "not an isosketch export"),
    ],
)
async def test_a_spoiled_export_writes_nothing(other, archive, spoil, cause):
    with pytest.raises(errors.InvalidInput, match=cause):
        await import_registry(other, io.BytesIO(spoil(archive)))
    assert await other.backend.client.dbsize() == 0


async def test_export_reports_damage_and_import_repairs_it(registry, server, archive):
    before = await contents(registry)
    server.client.hset(RECORDS, "name/a/search", "rubbish")
    server.client.delete(f"{{isosketch}}:matrix/a/{imported(1)[0].matrix}")
    counts, damage = await export_registry(registry, io.BytesIO())
    assert (counts["projection"], len(damage)) == (6, 2)
    await import_registry(registry, io.BytesIO(archive))
    assert await contents(registry) == before
    assert await exported(registry) == archive


async def test_the_index_has_the_text_that_earlier_releases_read(registry, archive):
    one, two, three = (seeded(seed).id for seed in (1, 2, 3))
    fitted, _ = imported(1)
    chain = chained(seeded(1), fitted).id
    (key,) = await registry.keys.list()
    _, index, _ = await contents(registry)
    assert {entry.decode() for entry in index} == {
        *(f"sees/a/{each}/a" for each in (one, two, fitted.id, chain)),
        f"sees/b/{one}/b",
        f"sees/b/{two}/a",
        f"saw/a/{three}/a",
        f"part/a/{one}/{chain}",
        f"part/a/{fitted.id}/{chain}",
        f"part/a/{fitted.matrix}/{fitted.id}",
        "knows/a/search/a",
        "knows/c/search/a",
        f"points/a/{two}/search",
        f"named/{one}/a/search",
        f"named/{two}/a/search",
        f"key/{key.id}",
    }
