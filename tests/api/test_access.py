"""Keys, roles and teams, on two replicas that share one Redis."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from isosketch import Spec
from isosketch.api.access import Access
from isosketch.errors import Retired
from tests.api.helpers import begun, in_registry, new_key, problem, read_response, route
from tests.support.redis import eventually, redis_server
from tests.support.service import running_service

ROW = [[1, 2, 3, 4]]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    directory = tmp_path_factory.mktemp("access")
    with ExitStack() as stack:
        redis = stack.enter_context(redis_server(directory / "redis"))
        # --no-auth on the second: it allows listening without keys, and must not switch them off.
        one, other = (
            stack.enter_context(
                running_service(directory, redis_url=redis.url, auth_grace_seconds=grace, **extra)
            )
            for grace, extra in [(300, {}), (0, {"no_auth": "true"})]
        )
        site = SimpleNamespace(redis=redis, one=one, other=other)
        site.before_keys = one.create(input_dim=4, output_dim=2)
        site.any_host = other.http.get("/v1/projections", headers={"host": "sketch.internal"})
        site.any_origin = other.http.get("/v1/projections", headers={"origin": "https://example.com"})
        site.key = lambda team, role="admin", rate=None: new_key(team, role, rate, redis_url=redis.url)
        site.red, site.blue = site.key("red")[1], site.key("blue")[1]
        for replica in (one, other):
            eventually(lambda http=replica.http: http.get("/v1/info").json()["auth_required"])
        yield site


def create(site, key, **spec):
    spec = {"input_dim": 4, "output_dim": 2} | spec
    return site.one.http.post("/v1/projections", json=spec, headers=key).json()


def status(replica, projection, key):
    return replica.http.post(route(projection), json=ROW, headers=key).status_code


def revoke(site, key_id):
    in_registry(lambda registry: registry.keys.revoke(key_id), redis_url=site.redis.url)


def test_no_auth_takes_any_host_but_no_other_sites_pages(site):
    assert (site.any_host.status_code, site.any_origin.status_code) == (200, 403)


def test_every_route_under_v1_but_info_needs_a_key(site):
    paths = site.one.http.get("/openapi.json").json()["paths"]
    guarded = [(method, path) for path in paths for method in paths[path] if path.startswith("/v1/")]
    guarded.remove(("get", "/v1/info"))
    assert len(guarded) > 12
    for method, path in guarded:
        for replica in (site.one, site.other):
            response = replica.http.request(method, path.replace("{", "").replace("}", ""))
            if path.endswith("/embeddings"):
                # This route's errors have OpenAI's shape.
                assert (response.status_code, response.json()["error"]["code"]) == (401, "unauthorized")
            else:
                problem(response, 401, "unauthorized")
            assert response.headers["www-authenticate"].startswith("Bearer")


@pytest.mark.parametrize("value", [b"Bearer", b"Bearer nonsense", b"Bearer \xff\xfe", b"Basic YTpi"])
def test_a_wrong_credential_is_401(site, value):
    problem(site.one.http.get("/v1/projections", headers={"authorization": value}), 401, "unauthorized")


def test_credentials_and_roles_are_checked_before_the_body_is_read(site):
    with begun(site.one, route(site.before_keys), 10**8) as connection:
        assert read_response(connection)[0] == 401
    header = f"Authorization: {site.key('red', 'use')[1]['authorization']}"
    with begun(site.one, "/v1/projections", 100, headers=[header]) as connection:
        assert read_response(connection)[0] == 403


@pytest.mark.parametrize(("role", "allowed"), [("use", 1), ("manage", 3), ("admin", 5)])
def test_each_role_adds_to_the_one_before(site, role, allowed):
    key, http, projection = site.key("red", role)[1], site.one.http, create(site, site.red)
    responses = [
        http.post(route(projection, "certify"), json=ROW, headers=key),
        http.post("/v1/projections", json=projection["spec"], headers=key),
        http.put(f"/v1/names/by-{role}", json={"projection_id": projection["id"]}, headers=key),
        http.put(route(projection, "sharing"), json={"teams": ["blue"]}, headers=key),
        http.delete(f"/v1/projections/{projection['id']}?force=true", headers=key),
    ]
    assert [response.is_success for response in responses] == [True] * allowed + [False] * (5 - allowed)
    assert all(response.status_code == 403 for response in responses[allowed:])


def test_a_team_sees_nothing_of_another_even_when_it_is_cached(site):
    http, projection = site.one.http, create(site, site.red)
    http.put("/v1/names/private", json={"projection_id": projection["id"]}, headers=site.red)
    certified = http.post(route(projection, "certify"), json=ROW, headers=site.red)
    for path in (
        certified.headers["isosketch-certificate"],
        "/v1/names/private",
        "/v1/projections/red:private",
    ):
        assert http.get(path, headers=site.red).status_code == 200
        problem(http.get(path, headers=site.blue), 404, "not-found")
    assert status(site.one, projection, site.blue) == 404
    assert projection["id"] not in http.get("/v1/projections", headers=site.blue).text
    chain = {"family": "chain", "stages": [projection["id"], create(site, site.blue, input_dim=2)["id"]]}
    problem(http.post("/v1/projections", json=chain, headers=site.blue), 404, "not-found")


def test_a_shared_projection_can_be_used_but_not_changed_until_the_sharing_ends(site):
    projection = create(site, site.red)
    site.one.http.put(route(projection, "sharing"), json={"teams": ["blue"]}, headers=site.red)
    assert status(site.other, projection, site.blue) == 200
    problem(
        site.other.http.delete(f"/v1/projections/{projection['id']}", headers=site.blue), 403, "forbidden"
    )
    site.one.http.put(route(projection, "sharing"), json={"teams": []}, headers=site.red)
    eventually(lambda: status(site.other, projection, site.blue) == 404)


def test_a_shared_name_is_used_under_its_owner(site):
    http, move = site.one.http, {"projection_id": create(site, site.red)["id"]}
    http.put("/v1/names/common", json=move, headers=site.red)
    http.put("/v1/names/common/sharing", json={"teams": ["blue"]}, headers=site.red)
    response = http.post("/v1/projections/red:common/project", json=ROW, headers=site.blue)
    assert response.json()["projection_id"] == move["projection_id"]
    assert len(http.get("/v1/names/red:common", headers=site.blue).json()["history"]) == 1
    problem(http.put("/v1/names/red:common", json=move, headers=site.blue), 403, "forbidden")


def test_retiring_reaches_the_other_replica_and_spares_a_team_with_the_same_spec(site):
    projection = create(site, site.red, seed=5)
    assert create(site, site.blue, seed=5)["id"] == projection["id"]
    assert status(site.other, projection, site.red) == 200
    site.one.http.delete(f"/v1/projections/{projection['id']}", headers=site.red)
    eventually(lambda: status(site.other, projection, site.red) == 410)
    assert status(site.other, projection, site.blue) == 200


def test_revocation_reaches_every_replica(site):
    (key_id, key), projection = site.key("red"), create(site, site.red)
    assert [status(replica, projection, key) for replica in (site.one, site.other)] == [200, 200]
    revoke(site, key_id)
    eventually(lambda: [status(replica, projection, key) for replica in (site.one, site.other)] == [401, 401])


def test_what_was_made_before_keys_belongs_to_the_default_team(site):
    assert status(site.one, site.before_keys, site.key("default", "use")[1]) == 200


def test_replicas_share_a_keys_rate(site):
    key, projection = site.key("red", "use", "4/hour")[1], create(site, site.red)
    assert [status(replica, projection, key) for replica in (site.one, site.other) * 2] == [200] * 4
    error = site.one.http.post(route(projection), json=ROW, headers=key)
    problem(error, 429, "rate-limited")
    assert 1 < int(error.headers["retry-after"]) <= 3600
    assert status(site.one, projection, site.red) == 200


def wait_for_a_whole_poll(site):
    """A revocation is seen when a poll begins, so by the second one the first poll has ended."""
    for _ in range(2):
        key_id, key = site.key("red")
        assert site.one.http.get("/v1/names", headers=key).status_code == 200
        revoke(site, key_id)
        eventually(lambda key=key: site.one.http.get("/v1/names", headers=key).status_code == 401)


def test_a_loaded_projection_costs_no_redis_command(site):
    projection = create(site, site.red)
    status(site.one, projection, site.red)
    before = site.redis.client.info("stats")["total_commands_processed"]
    assert [status(site.one, projection, site.red) for _ in range(300)] == [200] * 300
    assert site.redis.client.info("stats")["total_commands_processed"] - before < 150


def test_without_redis_known_keys_last_for_the_grace_time_and_revoked_ones_stay_out(site):
    (idle_id, idle), loaded, unloaded = site.key("red"), create(site, site.red), create(site, site.red)
    assert [status(site.one, loaded, idle), status(site.one, loaded, site.red)] == [200, 200]
    assert status(site.other, loaded, site.red) == 200
    revoke(site, idle_id)
    wait_for_a_whole_poll(site)
    site.redis.kill()
    try:
        for replica in (site.one, site.other):
            eventually(
                lambda http=replica.http: http.get("/readyz").json() == {"status": "ok", "redis": "down"}
            )
        assert status(site.one, loaded, site.red) == 200
        assert status(site.other, loaded, site.red) == 503
        # A replica remembers each revocation that it has seen.
        assert status(site.one, loaded, idle) == 401
        assert status(site.one, unloaded, site.red) == 503
        assert site.one.http.get("/.well-known/jwks.json").json()["keys"]
    finally:
        site.redis.start()
    for replica in (site.one, site.other):
        eventually(lambda replica=replica: status(replica, unloaded, site.red) == 200)


def test_no_key_reaches_the_log(site):
    create(site, site.red)
    eventually(lambda: any(record.get("team") == "red" for record in site.one.log_records()))
    assert site.red["authorization"].split()[1][-20:] not in site.one.log()


def test_a_poll_that_began_before_a_retirement_does_not_bring_the_projection_back(tmp_path, monkeypatch):
    spec = Spec.parse({"input_dim": 4, "output_dim": 2, "seed": 1})

    async def retire_during_a_poll(registry):
        access, read_revision = Access(registry, 60, False), registry.revision
        await registry.projections.create("red", spec)
        await access.poll()
        await access.projection("red", spec.id)

        async def slow_revision(*_):
            revision = await read_revision()
            await registry.projections.retire("red", spec.id)
            access.invalidate_cache()
            return revision

        monkeypatch.setattr(type(registry), "revision", slow_revision)
        await access.poll()
        await access.projection("red", spec.id)

    with pytest.raises(Retired):
        in_registry(retire_during_a_poll, data_dir=tmp_path)
