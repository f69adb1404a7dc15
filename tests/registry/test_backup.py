import gzip
import io

import numpy as np
import pytest

from isosketch import errors
from isosketch.models.spec_fields import center_values
from isosketch.registry import Role
from isosketch.registry.backup import export_registry, import_registry, lost_since
from isosketch.registry.transactions import INDEX, RECORDS, RECORDS_PER_TURN, USAGE
from isosketch.sketch.spec import Spec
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


def lost(earlier, later):
    return lost_since(io.BytesIO(earlier), io.BytesIO(later))


async def test_an_export_lacks_nothing_of_the_one_before_and_the_reverse_names_each_loss(registry, archive):
    (key,) = await registry.keys.list()
    await registry.keys.revoke(key.id)
    await registry.names.put("a", "search", seeded(1).id)
    await registry.projections.retire("a", seeded(2).id)
    await registry.projections.create("b", *imported(2))
    await registry.signing_keys.withdraw((await registry.signing_keys.load()).private.kid)
    await registry.signing_keys.load()
    await registry.backend.client.delete("{isosketch}:certificate/a/crt_1")
    later = await exported(registry)
    assert lost(archive, later) == []
    spec, _ = imported(2)
    assert set(lost(later, archive)) == {
        f"key/{key.id}", "name/a/search", "version/a/search/3", "signing", "withdrawn",
        f"projection/b/{spec.id}", f"matrix/b/{spec.matrix}",
    }  # fmt: skip


async def test_what_can_be_read_of_a_damaged_or_later_export_is_protected_too(other, archive):
    await other.names.put("a", "search", *await create(other, "a", 9))
    little = await exported(other)
    assert "version/a/search/1" in lost(archive, little)
    assert lost(archive[: len(archive) // 2], little)
    assert lost(archive[: len(archive) // 2], archive) == []
    assert lost(archive.replace(b'"kind":"key"', b'"kind":"later"'), archive)
    assert lost(b"not an export", little) == []


async def test_specs_with_the_largest_centre_are_stored_listed_exported_and_imported_whole(registry, other):
    centers = np.random.default_rng(0).standard_normal((RECORDS_PER_TURN + 1, 8192), dtype=np.float32)
    fields = {"input_dim": 8192, "output_type": "trellis", "seed": 1}
    specs = {spec.id: spec for spec in (Spec.parse(fields | {"center": row.tolist()}) for row in centers)}
    for spec in specs.values():
        await registry.projections.create("a", spec)
    await import_registry(other, io.BytesIO(await exported(registry)))
    assert await contents(other) == await contents(registry)
    listed = (await other.projections.list("a", limit=1000)).items
    assert {projection.id: projection.spec for projection in listed} == specs
    assert {center_values(each.spec.center).tobytes() for each in listed} == {
        row.tobytes() for row in centers
    }
