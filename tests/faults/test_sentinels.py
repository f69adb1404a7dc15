"""Finding the primary when Sentinels are silent or the URL is wrong."""

import asyncio
import contextlib
import re
import socket
import traceback

import pytest

from isosketch import errors
from tests.support.redis import NEVER_MS, eventually, sentinel_group
from tests.support.registry import create, registry_at

PASSWORD = "hunter2"


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    with sentinel_group(tmp_path_factory.mktemp("sentinels"), PASSWORD, down_after_ms=NEVER_MS) as started:
        yield started


@pytest.fixture(scope="module")
def silent():
    """Two addresses that accept a connection and never respond, as a hung Sentinel does."""
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        yield ",".join(f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners)


def failure(url, **settings):
    async def connect():
        async with registry_at(url, **settings) as registry:
            await registry.revision()

    with pytest.raises(errors.Unavailable) as raised:
        asyncio.run(connect())
    assert PASSWORD not in "".join(traceback.format_exception(raised.value))
    return str(raised.value)


def test_silent_sentinels_at_the_start_of_the_url_delay_nothing(group, silent):
    async def scenario():
        url = group.url.replace("@", f"@{silent},")
        async with asyncio.timeout(60), registry_at(url, redis_timeout=600, redis_min_replicas=1) as registry:
            await create(registry, "a", 1)
            assert await registry.warnings() == []

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        ("password=s", "password=wrong", "Sentinel rejects the login"),
        (r"\?.*", "", "Sentinel rejects the login"),
        ("/main", "/mian", "Sentinel knows no primary with the name"),
        ("//:", "//:wrong", "Redis rejects the user name or password"),
        ("@.*", "@{primary}/main?sentinel_password=hunter2", "is not a Sentinel"),
        (".+", "redis://:shunter2@{sentinel}", "a Sentinel needs redis+sentinel://"),
        (".+", "redis+cluster://:hunter2@{primary}", "is not a Cluster"),
        (".+", "redis+cluster://:wrong@{primary}", "Redis rejects the user name or password"),
    ],
)
def test_each_mistake_in_the_url_is_named(group, pattern, replacement, cause):
    replacement = replacement.format(primary=group.primary.node, sentinel=group.others[0].node)
    assert cause in failure(re.sub(pattern, replacement, group.url))


def test_silence_is_named_only_if_no_sentinel_says_more(group, silent):
    wrong_name = group.url.replace("@", f"@{silent},").replace("/main", "/mian")
    assert "knows no primary" in failure(wrong_name, redis_timeout=3)
    assert failure(f"redis+sentinel://{silent}/main", redis_timeout=2) == "Redis Sentinel does not respond"


def test_a_primary_that_is_down_with_no_successor_is_named(tmp_path):
    with sentinel_group(tmp_path, PASSWORD, replicas=0, sentinels=1, down_after_ms=200) as group:
        group.primary.kill()
        eventually(lambda: group.others[0].client.sentinel_master("main")["is_sdown"])
        assert failure(group.url) == "Redis has no primary at the moment"
