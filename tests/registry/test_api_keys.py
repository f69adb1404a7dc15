import asyncio

import pytest

from isosketch import errors
from isosketch.certificates.signature import generate_key, load_key
from isosketch.registry import Role
from isosketch.registry.transactions import RECORDS
from tests.support.redis import free_port
from tests.support.registry import registry_at

pytestmark = pytest.mark.anyio


def key_ids(keys):
    return [key["kid"] for key in keys.jwks["keys"]]


async def test_only_the_whole_token_authenticates_and_it_is_not_stored(registry, server):
    key, token = await registry.keys.create("a", Role.MANAGE, "nightly job")
    assert await registry.keys.authenticate(token) == key
    assert token[-64:] not in str(server.client.hgetall(RECORDS))
    for wrong in ("", key.id, token[:-1], token[:-64] + key.token_sha256, token + "\n", "\ud800"):
        with pytest.raises(errors.Unauthorized):
            await registry.keys.authenticate(wrong)


async def test_revoking_the_last_key_does_not_turn_keys_off(registry):
    assert not await registry.keys.enabled()
    _, token = await registry.keys.create("a", Role.USE)
    with pytest.raises(errors.NotFound):
        await registry.keys.revoke("0" * 16)
    with pytest.raises(errors.InvalidOption, match="16 hex digits"):
        await registry.keys.revoke(token[:-1])
    await registry.keys.revoke(token)
    with pytest.raises(errors.Unauthorized, match="revoked"):
        await registry.keys.authenticate(token)
    assert await registry.keys.enabled()
    assert [bool(listed.revoked_at) for listed in await registry.keys.list("a")] == [True]
    assert await registry.keys.list("b") == []


@pytest.mark.parametrize(
    "fields", [{"team": "A/b"}, {"label": "two\nlines"}, {"rate_limit": "fast"}, {"rate_limit": "0/second"}]
)
async def test_a_key_with_a_bad_field_is_not_made(registry, fields):
    with pytest.raises(errors.InvalidOption):
        await registry.keys.create(**{"team": "a", "role": Role.USE} | fields)
    assert not await registry.keys.enabled()


def test_each_role_covers_itself_and_the_lesser_ones():
    covered = {role: [other for other in Role if role.covers(other)] for role in Role}
    assert covered == {"use": ["use"], "manage": ["use", "manage"], "admin": ["use", "manage", "admin"]}


async def test_replicas_that_start_together_agree_on_one_signing_key(registry):
    loaded = await asyncio.gather(*(registry.signing_keys.load() for _ in range(20)))
    assert len({keys.private.kid for keys in loaded}) == 1
    assert key_ids(await registry.signing_keys.load()) == [loaded[0].private.kid]


async def test_rotation_keeps_the_old_public_key_and_publishes_no_private_one(registry):
    old = await registry.signing_keys.load()
    await registry.signing_keys.rotate()
    new = await registry.signing_keys.load()
    assert key_ids(new) == [old.private.kid, new.private.kid]
    assert not any("d" in key for key in new.jwks["keys"])


async def test_a_mounted_key_signs_stays_out_of_redis_and_is_rotated_by_replacing_it(server, tmp_path):
    file, pems = tmp_path / "key.pem", [generate_key(), generate_key()]
    async with registry_at(server.url, signing_key_file=file) as registry:
        for pem in pems:
            file.write_text(pem)
            keys = await registry.signing_keys.load()
            assert keys.private.kid == load_key(pem).kid
        assert key_ids(keys) == [load_key(pem).kid for pem in pems]
        assert b"PRIVATE" not in server.client.hget(RECORDS, "signing")
        with pytest.raises(errors.Conflict, match="replacing that file"):
            await registry.signing_keys.rotate()
        file.write_text("not a key")
        with pytest.raises(errors.InvalidOption, match="Ed25519"):
            await registry.signing_keys.load()


async def test_replicas_share_a_keys_allowance_and_a_key_may_have_its_own(server):
    async with (
        registry_at(server.url, rate_limit="2/hour") as one,
        registry_at(server.url, rate_limit="2/hour") as two,
    ):
        plain, _ = await one.keys.create("a", Role.USE)
        generous, _ = await one.keys.create("a", Role.USE, rate_limit="4/hour")
        for replica in (one, two):
            for key in (plain, generous, generous):
                await replica.rate_limits.hit(key)
        for key, amount in [(plain, 2), (generous, 4)]:
            with pytest.raises(errors.RateLimited, match=f"{amount} requests per hour") as raised:
                await one.rate_limits.hit(key)
            assert 3000 < raised.value.context["retry_after"] <= 3600


async def test_the_rate_limit_holds_in_each_process_while_redis_is_away(registry):
    key, _ = await registry.keys.create("a", Role.USE, rate_limit="1/hour")
    async with registry_at(f"redis://127.0.0.1:{free_port()}") as cut_off:
        await cut_off.rate_limits.hit(key)
        with pytest.raises(errors.RateLimited):
            await cut_off.rate_limits.hit(key)
