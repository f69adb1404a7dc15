"""The real service over a Redis that fails in each way, and then recovers."""

import asyncio
import contextlib

import pytest

from isosketch.registry import Role
from tests.support.redis import eventually, free_port, redis_server
from tests.support.registry import registry_at
from tests.support.service import running_service
from tests.support.writers import new_spec

BATCH = {"vectors": [[1, 2, 3, 4]]}
PASSWORD = "hunter2"


@contextlib.contextmanager
def down(server):
    server.kill()
    try:
        yield
    finally:
        server.start()


@contextlib.contextmanager
def hung(server):
    server.pause()
    try:
        yield
    finally:
        server.resume()


@contextlib.contextmanager
def full(server):
    server.client.config_set("maxmemory", 1)
    try:
        yield
    finally:
        server.client.config_set("maxmemory", 0)


@contextlib.contextmanager
def read_only(server):
    server.client.replicaof("127.0.0.1", free_port())
    try:
        yield
    finally:
        server.client.replicaof("no", "one")


@contextlib.contextmanager
def keyed_service(directory, **settings):
    async def make_key(url):
        async with registry_at(url) as registry:
            return (await registry.keys.create("a", Role.ADMIN))[1]

    with redis_server(directory, "--requirepass", PASSWORD, password=PASSWORD) as server:
        url = f"redis://:{PASSWORD}@{server.node}"
        token = asyncio.run(make_key(url))
        with running_service(directory, redis_url=url, rate_limit="10000/second", **settings) as service:
            service.http.headers["Authorization"] = f"Bearer {token}"
            yield server, service


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with keyed_service(tmp_path_factory.mktemp("faults")) as started:
        yield started


def project(service, ref, **options):
    return service.http.post(f"/v1/projections/{ref}/project", json=BATCH, params=options)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(down, "cannot be reached"), (hung, "does not respond"), (full, "is full"), (read_only, "is read-only")],
)
def test_loaded_projections_keep_working_writes_get_503_and_it_recovers(deployment, fault, cause):
    server, service = deployment
    loaded = service.create(**new_spec())["id"]
    expected = project(service, loaded).json()["vectors"]
    service.http.put("/v1/names/search", json={"projection_id": loaded}).raise_for_status()
    other = service.create(**new_spec())["id"]
    late = new_spec()

    with fault(server):
        for refused in (
            service.http.post("/v1/projections", json=late),
            service.http.put("/v1/names/search", json={"projection_id": other}),
            service.http.delete(f"/v1/projections/{other}"),
            service.http.post(f"/v1/projections/{loaded}/certify", json=BATCH),
        ):
            assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")
            assert cause in refused.json()["detail"]
            assert str(server.port) not in refused.json()["detail"]
        assert project(service, loaded).json()["vectors"] == expected
        assert project(service, "search").status_code == (200 if fault in (full, read_only) else 503)
        assert service.http.get("/healthz").status_code == 200
        assert service.http.get("/.well-known/jwks.json").json()["keys"]

    eventually(lambda: service.http.post("/v1/projections", json=late).status_code == 201)
    assert project(service, "search", certify=True).json()["vectors"] == expected
    assert project(service, other).status_code == 200
    assert PASSWORD not in service.log()


def test_a_restart_between_two_requests_goes_unnoticed(deployment):
    server, service = deployment
    before = service.create(**new_spec())["id"]
    with down(server):
        pass
    assert service.http.post("/v1/projections", json=new_spec()).status_code == 201
    assert project(service, before).status_code == 200


def test_a_damaged_spec_is_never_used(deployment):
    server, service = deployment
    hurt, other = (service.create(**new_spec()) for _ in range(2))
    stored = server.client.hget("{isosketch}:records", f"projection/a/{other['id']}")
    server.client.hset("{isosketch}:records", f"projection/a/{hurt['id']}", stored)
    assert project(service, hurt["id"]).json()["type"].endswith(":damaged-record")
    service.create(**hurt["spec"])
    assert project(service, hurt["id"]).json()["vectors"] != project(service, other["id"]).json()["vectors"]


def test_keys_stop_working_after_the_grace_time_and_an_emptied_redis_does_not_open_the_service(tmp_path):
    with keyed_service(tmp_path, auth_grace_seconds=0.5) as (server, service):
        loaded = service.create(**new_spec())["id"]
        assert project(service, loaded).status_code == 200
        with down(server):
            eventually(lambda: project(service, loaded).status_code == 503)
        eventually(lambda: project(service, loaded).status_code == 200)

        server.client.flushall()
        eventually(lambda: project(service, loaded).status_code == 401)
        del service.http.headers["Authorization"]
        assert service.http.get("/v1/projections").status_code == 401
