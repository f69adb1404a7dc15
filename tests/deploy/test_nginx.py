"""The stack of docker-compose.yml as plain processes: only addresses and /tmp are replaced."""

import concurrent.futures
import contextlib
import socket
import subprocess
import threading
from pathlib import Path

import httpx
import numpy as np
import yaml

from isosketch import Projector
from tests.support import needs
from tests.support.redis import eventually, free_port, redis_server
from tests.support.service import running_service

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
CLIENTS = 4
RAW = {"Content-Type": "application/octet-stream", "Accept": "application/octet-stream"}


@contextlib.contextmanager
def stack(directory):
    """Yields a client of nginx, and the two replicas."""
    nginx, port = needs.program("nginx"), free_port()
    with contextlib.ExitStack() as running:
        redis = running.enter_context(redis_server(directory / "redis", *SERVICES["redis"]["command"][1:]))
        config = (ROOT / "deploy" / "nginx.conf").read_text()
        config = config.replace("/tmp/", f"{directory}/").replace("listen 8080", f"listen 127.0.0.1:{port}")
        replicas = []
        for name in ("replica-1", "replica-2"):
            variables = SERVICES[name]["environment"]
            settings = {key.removeprefix("ISOSKETCH_").lower(): value for key, value in variables.items()}
            replicas.append(
                running.enter_context(running_service(directory, **settings | {"redis_url": redis.url}))
            )
            config = config.replace(f"{name}:8000", replicas[-1].url.removeprefix("http://"))
        (directory / "nginx.conf").write_text(config)

        command = [nginx, "-e", "stderr", "-p", directory, "-c", "nginx.conf", "-g", "daemon off;"]
        running.callback(running.enter_context(subprocess.Popen(command)).terminate)
        http = running.enter_context(
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False)
        )
        eventually(lambda: http.get("/readyz").is_success, ignoring=httpx.ConnectError)
        yield http, replicas


def test_killing_a_replica_under_load_fails_no_request_and_changes_no_byte(tmp_path):
    with stack(tmp_path) as (http, replicas):
        origin = {"Origin": str(http.base_url).rstrip("/")}
        created = http.post(
            "/v1/projections", json={"input_dim": 256, "output_dim": 16}, headers=origin
        ).json()
        route = f"/v1/projections/{created['id']}/project"
        batch = np.random.default_rng(0).standard_normal((32, 256), dtype=np.float32)
        expected = Projector(created).project(batch).tobytes()
        responses, cut_short, done = [], [], threading.Event()

        def client():
            while not done.is_set():
                try:
                    response = http.post(route, content=batch.tobytes(), headers=RAW)
                    responses.append((response.status_code, response.content))
                except httpx.RemoteProtocolError as error:
                    cut_short.append(error)

        with concurrent.futures.ThreadPoolExecutor(CLIENTS) as pool:
            clients = [pool.submit(client) for _ in range(CLIENTS)]
            try:
                eventually(lambda: all(replica.log().count("/project") > 20 for replica in replicas))
                replicas[0].kill()
                at_kill = len(responses)
                eventually(lambda: len(responses) > at_kill + 200)
            finally:
                done.set()
        assert [each.exception() for each in clients] == [None] * CLIENTS
        assert set(responses) == {(200, expected)}
        # No proxy can repeat a request once it has begun to pass the response on.
        assert len(cut_short) <= CLIENTS

        check_that_nginx_itself_refuses_with_problems(http, route, replicas[1])


def check_that_nginx_itself_refuses_with_problems(http, route, last_replica):
    with socket.create_connection(("127.0.0.1", http.base_url.port), timeout=60) as connection:
        connection.sendall(
            f"POST {route} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {2**40}\r\n\r\n".encode()
        )
        connection.shutdown(socket.SHUT_WR)
        with connection.makefile("rb") as response:
            assert b"problem:limit-exceeded" in response.read()
    assert http.get("/v1/info", headers={"Host": "elsewhere.example"}).json()["status"] == 403
    last_replica.kill()
    refused = http.post(route, content=b"", headers=RAW)
    assert (refused.status_code, refused.json()["status"], refused.headers["Retry-After"]) == (503, 503, "2")
    assert refused.headers["Content-Type"] == "application/problem+json"
