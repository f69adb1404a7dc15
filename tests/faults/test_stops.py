"""The real service with its embedded Redis, stopped gracefully or killed."""

import contextlib
import itertools
import json
import os
import signal
import socket
import subprocess
import sys

import httpx
import pytest
import redis

from isosketch.registry import embedded_server
from tests.support.redis import eventually
from tests.support.service import environment, running_service
from tests.support.writers import listed_ids, new_spec, writing

KILLS = 50

# Loading the libraries and kernels is most of a start, so this does it once and forks each service.
LAUNCHER = """
import gc, os, sys
from isosketch.api import server, state, warmup
from isosketch.api.app import create_app
from isosketch.api.settings import Settings
state._prepare_process()
warmup.compile_kernels()
create_app(Settings(), False)
gc.freeze()
for _ in sys.stdin:
    if (child := os.fork()) == 0:
        print(os.getpid(), flush=True)
        server.serve(Settings())
        os._exit(0)
    os.waitpid(child, 0)
    print("ended", flush=True)
"""


@contextlib.contextmanager
def embedded_client(data_dir):
    with embedded_server(data_dir) as url, redis.from_url(url) as client:
        yield client


def embedded_process_id(data_dir):
    with embedded_client(data_dir) as client:
        return client.info()["process_id"]


def embedded_socket_exists(data_dir):
    return (data_dir / "valkey" / "valkey.sock").exists()


@contextlib.contextmanager
def forked_service(launcher):
    """Yields the URL, and kills the service with SIGKILL on leaving."""
    print(file=launcher.stdin, flush=True)
    process_id = int(launcher.stdout.readline())
    try:
        ready = launcher.stdout.readline()
        assert ready.startswith("isosketch is ready")
        yield ready.split()[-1]
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.kill(process_id, signal.SIGKILL)
    assert launcher.stdout.readline() == "ended\n"


def test_fifty_kills_during_writes_lose_nothing_acknowledged(tmp_path):
    settings = environment(port=0, data_dir=tmp_path, log_level="error", quota_projections=10**6)
    acknowledged = set()
    with subprocess.Popen(
        [sys.executable, "-c", LAUNCHER],
        env=settings | {"OPENBLAS_NUM_THREADS": "1"},
        stdin=-1,
        stdout=-1,
        text=True,
    ) as launcher:
        # Two times in three, the embedded Redis is killed too. Otherwise its keeper stops it.
        for redis_too in itertools.islice(itertools.cycle([True, True, False]), KILLS):
            with contextlib.ExitStack() as writers_end, forked_service(launcher) as url:
                redis_id = embedded_process_id(tmp_path)
                writers = writers_end.enter_context(writing(url))
                writers.wait_for(5)
                if redis_too:
                    os.kill(redis_id, signal.SIGKILL)
            acknowledged |= set(writers.acknowledged)
        with forked_service(launcher) as url, httpx.Client(base_url=url, timeout=60, trust_env=False) as http:
            survivors = listed_ids(http)

    assert len(acknowledged) >= 5 * KILLS
    assert acknowledged - survivors == set()
    with embedded_client(tmp_path) as client:
        # No write was half done: records, index and usage agree.
        assert client.hlen("{isosketch}:records") == len(survivors) + 1  # One record is the signing key.
        assert int(client.hget("{isosketch}:usage", "default/projections")) == len(survivors)


@pytest.mark.parametrize(("stop", "workers"), [(signal.SIGTERM, 1), (signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_stop_lets_a_write_in_flight_finish_and_then_stops_redis(tmp_path, stop, workers):
    body = json.dumps(new_spec()).encode()
    with running_service(tmp_path, workers=workers, transfer_timeout_seconds=120) as service:
        address = ("127.0.0.1", httpx.URL(service.url).port)

        def refuses_connections():
            with socket.socket() as probe:
                return probe.connect_ex(address) != 0

        with socket.create_connection(address, timeout=60) as client, client.makefile("rb") as response:
            client.sendall(
                b"POST /v1/projections HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
                b"Expect: 100-continue\r\nContent-Length: %d\r\n\r\n" % len(body)
            )
            assert b" 100 " in response.readline() + response.readline()
            service.process.send_signal(stop)
            eventually(refuses_connections)
            client.sendall(body)
            head, _, created = response.read().partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 201")
        assert service.process.wait(60) == 0

    assert not embedded_socket_exists(tmp_path)
    with embedded_client(tmp_path) as client:
        assert client.hexists("{isosketch}:records", f"projection/default/{json.loads(created)['id']}")


def test_two_services_share_a_data_directory_and_either_outlives_the_other(tmp_path):
    with running_service(tmp_path) as first, running_service(tmp_path) as second:
        with writing(first.url) as through_first, writing(second.url) as through_second:
            through_first.wait_for(20)
            first.kill()
            through_second.wait_for(20)
            assert set(through_second.statuses) == {201}
            os.kill(embedded_process_id(tmp_path), signal.SIGKILL)
            through_second.wait_for(20)
        assert {*through_first.acknowledged, *through_second.acknowledged} <= listed_ids(second.http)
    assert not embedded_socket_exists(tmp_path)
