"""The ``isosketch serve`` process: starting, refusing to start, workers and stopping."""

import signal
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from tests.api.helpers import begun, connect, post_rows, read_response, route, rows
from tests.support.redis import eventually, free_port
from tests.support.service import START_SECONDS, environment, running_service


def failed_start(data_dir, *arguments, program=("-m", "isosketch"), **settings):
    return subprocess.run(
        [sys.executable, *program, "serve", *arguments],
        env=environment(**{"data_dir": data_dir, "port": 0} | settings),
        capture_output=True,
        text=True,
        timeout=START_SECONDS,
    )


def refuses_connections(service):
    try:
        connect(service).close()
    except ConnectionError:
        return True
    return False


@pytest.mark.parametrize(("signal_number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_lets_the_request_in_flight_finish(tmp_path, signal_number, workers):
    with running_service(tmp_path, workers=workers) as service:
        path, batch = route(service.create(input_dim=4, output_dim=2)), rows(2, 4)
        expected = post_rows(service.http, path, batch).content
        with begun(service, path, 32, batch[0].tobytes()) as connection:
            eventually(lambda: service.metric("bytes_in_flight") == 32)
            service.process.send_signal(signal_number)
            eventually(lambda: refuses_connections(service))
            connection.sendall(batch[1].tobytes())
            assert read_response(connection) == (200, expected)
        assert service.process.wait(60) == 0
        assert {record["level"] for record in service.log_records()} == {"info"}


def test_a_lame_duck_serves_but_is_not_ready_and_what_outlasts_the_drain_gets_503(tmp_path):
    with running_service(tmp_path, lame_duck_seconds=3, drain_seconds=1) as service:
        with begun(service, route(service.create(input_dim=4, output_dim=2)), 32) as connection:
            eventually(lambda: service.metric("bytes_in_flight") == 32)
            service.process.terminate()
            eventually(lambda: service.http.get("/readyz").status_code == 503)
            assert service.http.get("/v1/projections").status_code == 200
            assert read_response(connection)[1]["type"].endswith(":unavailable")
        assert service.process.wait(60) == 0


def test_workers_count_together_and_after_kill_9_the_next_start_gives_the_same_bytes(tmp_path):
    batch = rows(3, 100)
    with running_service(tmp_path, workers=2) as service:
        path = route(service.create(input_dim=100, output_dim=10))
        service.http.headers["connection"] = "close"
        (before,) = {post_rows(service.http, path, batch).content for _ in range(40)}
        assert [service.metric("rows_projected_total") for _ in range(5)] == [120] * 5
        keys = service.http.get("/.well-known/jwks.json").json()
        service.kill()
        eventually(lambda: refuses_connections(service))
    with running_service(tmp_path, port=urlsplit(service.url).port) as service:
        assert post_rows(service.http, path, batch).content == before
        assert service.http.get("/.well-known/jwks.json").json() == keys


def test_it_does_not_listen_beyond_loopback_without_keys(tmp_path):
    result = failed_start(tmp_path, "--host", "0.0.0.0")
    assert (result.returncode, result.stdout) == (2, "")
    assert "--no-auth" in result.stderr


def test_a_taken_port_is_named(service, tmp_path):
    port = urlsplit(service.url).port
    result = failed_start(tmp_path, "--port", str(port))
    assert result.returncode == 3
    assert f"cannot listen on 127.0.0.1:{port}" in result.stderr


def test_a_wrong_setting_is_named(tmp_path):
    result = failed_start(tmp_path, max_rows="many")
    assert result.returncode == 2
    assert "ISOSKETCH_MAX_ROWS" in result.stderr


def test_a_misspelt_setting_gets_a_warning_without_its_value(tmp_path):
    result = failed_start(
        tmp_path, redis_uri="redis://:hunter2@127.0.0.1", api_key="x", signing_key_file=tmp_path / "absent"
    )
    assert (
        "ISOSKETCH_REDIS_URI is not a setting, and is ignored; did you mean ISOSKETCH_REDIS_URL?"
        in result.stderr
    )
    assert "hunter2" not in result.stderr
    assert "API_KEY" not in result.stderr


def test_the_data_dir_option_means_the_embedded_redis_as_it_does_for_keys(tmp_path):
    url, data_dir = f"redis://127.0.0.1:{free_port()}", tmp_path / "chosen"
    both = failed_start(tmp_path, "--data-dir", data_dir, "--redis-url", url, startup_seconds=0)
    assert (both.returncode, "not both" in both.stderr) == (2, True)
    settings = {"redis_url": url, "startup_seconds": 0, "signing_key_file": tmp_path / "absent"}
    assert f"storing in {data_dir}" in failed_start(tmp_path, "--data-dir", data_dir, **settings).stderr


def test_a_redis_that_never_responds_is_named_without_its_password(tmp_path):
    port = free_port()
    result = failed_start(tmp_path, redis_url=f"redis://:hunter2@127.0.0.1:{port}", startup_seconds=0.5)
    assert (result.returncode, result.stdout) == (3, "")
    assert str(port) in result.stderr
    assert "hunter2" not in result.stderr


WITH_A_FAULTY_KERNEL = """
import numpy as np
from isosketch.cli.main import main
from isosketch.sketch.projector import Projector

project = Projector.project

def one_bit_off(self, *arguments, **options):
    sketches = np.array(project(self, *arguments, **options))
    sketches.reshape(-1).view(np.uint8)[0] ^= 1
    return sketches

Projector.project = one_bit_off
main()
"""


def test_a_replica_whose_bytes_differ_never_becomes_ready(tmp_path):
    result = failed_start(tmp_path, program=("-c", WITH_A_FAULTY_KERNEL))
    assert (result.returncode, result.stdout) == (3, "")
    assert "VerificationFailed" in result.stderr
