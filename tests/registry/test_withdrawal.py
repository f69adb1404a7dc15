import io

import pytest

from isosketch import errors
from isosketch.certificates.signature import generate_key, load_key
from isosketch.registry.backup import export_registry, import_registry
from tests.support.registry import registry_at

pytestmark = pytest.mark.anyio


def kids(keys, member="keys"):
    return [key["kid"] for key in keys.jwks[member]]


async def exported(registry):
    file = io.BytesIO()
    await export_registry(registry, file)
    return io.BytesIO(file.getvalue())


async def test_a_withdrawn_key_is_replaced_and_the_others_stay(registry):
    first = (await registry.signing_keys.load()).private.kid
    leaked = (await registry.signing_keys.rotate()).private.kid
    for _ in range(2):
        await registry.signing_keys.withdraw(leaked)
    keys = await registry.signing_keys.load()
    assert kids(keys) == [first, keys.private.kid]
    assert kids(keys, "withdrawn") == [leaked]
    assert keys.can_sign
    with pytest.raises(errors.NotFound, match=first):
        await registry.signing_keys.withdraw("mistyped")


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
async def test_no_backup_brings_a_withdrawn_key_back(registry, server, order):
    leaked = (await registry.signing_keys.load()).private.kid
    backups = [await exported(registry)]
    await registry.signing_keys.withdraw(leaked)
    backups.append(await exported(registry))
    server.client.flushall()
    for index in order:
        await import_registry(registry, backups[index])
    keys = await registry.signing_keys.load()
    assert keys.private.kid != leaked
    assert (kids(keys), kids(keys, "withdrawn")) == ([keys.private.kid], [leaked])


async def test_a_withdrawn_key_file_cannot_sign_until_it_is_replaced(server, tmp_path):
    file = tmp_path / "key.pem"
    file.write_text(leaked := generate_key())
    async with registry_at(server.url, signing_key_file=file) as registry:
        await registry.signing_keys.load()
        await registry.signing_keys.withdraw(load_key(leaked).kid)
        keys = await registry.signing_keys.load()
        assert (keys.can_sign, kids(keys)) == (False, [])
        file.write_text(generate_key())
        assert (await registry.signing_keys.load()).can_sign
