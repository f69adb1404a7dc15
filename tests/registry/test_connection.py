import asyncio
import traceback

import pydantic
import pytest

from isosketch import errors
from isosketch.registry import Role, StorageSettings
from isosketch.registry.connection.backend import BULK_BYTES, CONNECTIONS, WRITERS
from isosketch.registry.connection.url import RedisUrl
from tests.support import needs
from tests.support.redis import eventually, free_port, redis_server
from tests.support.registry import create, imported, registry_at

pytestmark = pytest.mark.anyio

PASSWORD = "p@ss/w:rd#hunter2"
ENCODED = "p%40ss%2Fw%3Ard%23hunter2"


async def use_every_store(registry):
    (projection,) = await create(registry, "a", 1)
    await registry.projections.create("a", *imported(1))
    await registry.names.put("a", "search", projection)
    await registry.certificates.put("a", {"id": "crt_1"})
    await registry.signing_keys.load()
    key, _ = await registry.keys.create("a", Role.USE, rate_limit="9/hour")
    await registry.rate_limits.hit(key)
    assert (await registry.projections.resolve("a", "search")).id == projection
    assert len((await registry.projections.list("a")).items) == 2
    assert [entry[:2] async for entry in registry.certificates.ids()] == [("a", "crt_1")]


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        (f"redis://me:{ENCODED}@db.example", "redis://db.example:6379"),
        (f"rediss://[::1]:7000/3?password={ENCODED}", "rediss://[::1]:7000/3"),
        (f"unix://:{ENCODED}@/run/my%20redis.sock?db=1", "unix:///run/my redis.sock"),
        (f"redis+sentinel://:{ENCODED}@one,two:1/main/2", "redis+sentinel://one:26379,two:1/main/2"),
        (f"rediss+cluster://:{ENCODED}@one,two/\n", "rediss+cluster://one:6379,two:6379"),
    ],
)
def test_a_url_is_parsed_and_shown_without_its_password(url, shown):
    parsed = RedisUrl.parse(url)
    assert (str(parsed), parsed.login["password"]) == (shown, PASSWORD)
    assert "hunter2" not in repr(parsed) + repr(StorageSettings(redis_url=url))


@pytest.mark.parametrize(
    "url",
    [
        f"redis://:{PASSWORD}@host",
        "hunter2@host:6379",
        "http://:hunter2@host",
        "redis://user:hunter2",
        "redis://:hunter2@host:99999",
        "redis://:hunter2@host/zero",
        "redis://:hunter2@one,two",
        "redis://host?hunter2",
        "redis://:hunter2@host?ssl_ca_certs=ca.pem",
        "rediss://:hunter2@host?ssl_ca_certs=missing.pem",
        "redis+sentinel://:hunter2@host",
        "redis+cluster://:hunter2@host/1",
        "unix://:hunter2@relative.sock",
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(pydantic.ValidationError, match="the Redis URL") as raised:
        StorageSettings(redis_url=url)
    assert "hunter2" not in str(raised.value)


async def test_debians_redis_works_with_tls_and_a_user_limited_to_the_registrys_keys(tmp_path):
    program = needs.program("redis-server")
    authority = needs.module("trustme").CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "both.pem"
    )
    port = free_port()
    tls = ("--tls-port", port, "--tls-cert-file", pem, "--tls-key-file", pem, "--tls-ca-cert-file", "ca.pem")
    with redis_server(tmp_path, *tls, program=program) as server:
        rules = (f">{PASSWORD}", "~{isosketch}:*", "+@all", "-@dangerous", "+info")
        server.client.execute_command("ACL", "SETUSER", "sketch", "on", *rules)
        url = f"rediss://sketch:{ENCODED}@127.0.0.1:{port}?ssl_certfile={pem}"
        async with registry_at(f"{url}&ssl_ca_certs={tmp_path}/ca.pem") as registry:
            await use_every_store(registry)
            assert await registry.warnings() == []
        assert server.client.keys("{isosketch}:rate*")
        async with registry_at(url) as registry:
            with pytest.raises(errors.Unavailable, match="not trusted"):
                await registry.revision()


async def test_a_wrong_password_is_named_as_the_cause_and_never_shown(tmp_path):
    with redis_server(tmp_path, "--requirepass", PASSWORD, password=PASSWORD) as server:
        async with registry_at(f"redis://:{ENCODED}@{server.node}/2") as registry:
            await use_every_store(registry)
        for url in (f"redis://:{ENCODED}x@{server.node}", server.url):
            async with registry_at(url) as registry:
                with pytest.raises(errors.Unavailable, match="password") as raised:
                    await registry.revision()
            assert "hunter2" not in "".join(traceback.format_exception(raised.value)) + registry.location


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        (("--maxmemory-policy", "allkeys-lru"), "can drop projections"),
        (("--maxmemory-policy", "volatile-lru"), "can drop certificates"),
        (("--appendonly", "no"), "appendonly yes"),
        (("--appendfsync", "everysec"), "appendfsync always"),
        (("--no-appendfsync-on-rewrite", "yes"), "no-appendfsync-on-rewrite no"),
    ],
)
async def test_a_redis_that_could_lose_records_is_warned_of(tmp_path, options, warning):
    with redis_server(tmp_path, *options) as server:
        async with registry_at(server.url) as registry:
            (found,) = await registry.warnings()
    assert warning in found


async def test_callers_are_refused_at_once_after_one_has_found_redis_hung(tmp_path):
    with redis_server(tmp_path) as server:
        async with registry_at(server.url, redis_timeout=1) as registry:
            server.pause()
            with pytest.raises(errors.Unavailable, match="does not respond"):
                await registry.revision()
            # Raising at its first step shows that the call waited for nothing.
            with pytest.raises(errors.Unavailable, match="does not respond"):
                registry.revision().send(None)
            server.resume()
            async with asyncio.timeout(60):
                while await asyncio.gather(registry.keys.enabled(), return_exceptions=True) != [False]:  # noqa: ASYNC110
                    await asyncio.sleep(0.05)
            await use_every_store(registry)


async def test_replies_never_cross_when_connections_are_cut_under_load(registry, server):
    ids = await create(registry, "a", *range(50))

    checked, cuts = [], 0

    async def read(projection_id):
        while cuts < 30:
            try:
                assert (await registry.projections.resolve("a", projection_id)).id == projection_id
            except errors.Unavailable:
                await asyncio.sleep(0.001)
            else:
                checked.append(projection_id)

    readers = asyncio.gather(*map(read, ids))
    # Each cut waits for some replies, so that it finds requests in flight however slow the machine is.
    async with asyncio.timeout(120):
        wanted = 10
        while cuts < 30 and not readers.done():
            await asyncio.sleep(0.001)
            if len(checked) >= wanted and server.client.client_kill_filter(_type="normal", skipme=True):
                cuts, wanted = cuts + 1, len(checked) + 10
    await readers
    assert len(checked) >= 300


async def test_a_write_that_no_replica_has_is_not_acknowledged_even_when_repeated(tmp_path):
    with (
        redis_server(tmp_path / "primary", "--repl-diskless-sync-delay", 0) as primary,
        redis_server(tmp_path / "replica", "--replicaof", "127.0.0.1", primary.port) as replica,
    ):
        eventually(primary.replicas_online)
        async with registry_at(primary.url) as careless:
            assert "ISOSKETCH_REDIS_MIN_REPLICAS" in (await careless.warnings())[0]
        replica.pause()
        for _ in range(2):
            # A new connection has written nothing of its own for WAIT to wait for.
            async with registry_at(primary.url, redis_min_replicas=1, redis_timeout=2) as registry:
                with pytest.raises(errors.Unavailable, match="0 of 1 replicas"):
                    await create(registry, "a", 1)
        replica.resume()
        async with registry_at(primary.url, redis_min_replicas=1) as registry:
            (projection,) = await create(registry, "a", 1)
        assert replica.client.hexists("{isosketch}:records", f"projection/a/{projection}")


async def test_a_redis_that_cannot_be_reached_names_the_cause(tmp_path):
    causes = {
        f"redis://127.0.0.1:{free_port()}": "nothing listens",
        f"unix://{tmp_path}/absent": "socket does not exist",
        f"redis+sentinel://127.0.0.1:{free_port()}/main": "Sentinel cannot be reached: nothing listens",
        f"redis+cluster://127.0.0.1:{free_port()}": "nothing listens",
    }
    for url, cause in causes.items():
        async with registry_at(url) as registry:
            with pytest.raises(errors.Unavailable, match=cause):
                await registry.revision()


async def test_large_transfers_take_turns_and_leave_the_connections_to_small_commands(registry):
    begun, finish = [], asyncio.Event()

    async def transfer():
        begun.append(True)
        await finish.wait()

    transfers = [asyncio.create_task(registry.backend.run(transfer, 2**28)) for _ in range(2 * CONNECTIONS)]
    await asyncio.sleep(0)
    await registry.revision()
    assert len(begun) == 1
    finish.set()
    await asyncio.gather(*transfers)
    assert len(begun) == len(transfers)


async def test_reads_go_on_while_writers_wait_for_a_replica_that_is_down(registry, server):
    (projection,) = await create(registry, "a", 1)
    await registry.names.put("a", "search", projection)
    fitted, blob = imported(1, 1024, BULK_BYTES // 4096)
    await registry.projections.create("a", fitted, blob)

    async with registry_at(server.url, redis_min_replicas=1, redis_timeout=600) as waiting:
        writes = [asyncio.create_task(waiting.projections.create("b", fitted, blob))]
        await asyncio.to_thread(eventually, lambda: server.client.info()["blocked_clients"] == 1)
        writes += [asyncio.create_task(create(waiting, "b", seed)) for seed in range(2 * CONNECTIONS)]
        await asyncio.to_thread(eventually, lambda: server.client.info()["blocked_clients"] >= WRITERS)
        async with asyncio.timeout(60):
            assert (await waiting.projections.resolve("a", "search")).id == projection
            assert await waiting.projections.parts_for("a", [fitted.matrix]) == {fitted.matrix: blob}
        assert not any(write.done() for write in writes)
        for write in writes:
            write.cancel()
        await asyncio.wait(writes)


async def test_a_queue_of_unconfirmed_writes_is_not_taken_for_a_hung_redis(server):
    async with registry_at(server.url, redis_min_replicas=1, redis_timeout=3) as registry:
        writes = (create(registry, "a", seed) for seed in range(4 * WRITERS))
        refusals = {str(error) for error in await asyncio.gather(*writes, return_exceptions=True)}
        await registry.revision()
    assert refusals == {
        "Redis confirmed the write on 0 of 1 replicas",
        "Redis has not confirmed the earlier writes yet; one of its replicas may be down",
    }
