"""``status``, ``share``, ``retire`` and ``fit``, as two teams use them."""

from types import SimpleNamespace

import numpy as np
import pytest

from isosketch import Client, __version__, sample
from tests.api.helpers import new_key
from tests.support.command import run_command
from tests.support.redis import eventually, redis_server
from tests.support.service import running_service

ROWS = sample.load()[:300, :12]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("admin")
    with (
        redis_server(folder / "redis") as redis,
        running_service(folder, redis_url=redis.url, quota_projections=50, max_rows=300) as service,
    ):

        def member(team, role="admin"):
            key = new_key(team, role, None, redis_url=redis.url)[1]["authorization"].split()[1]

            def run(line, status=0):
                return run_command(*line.split(), status=status, url=service.url, api_key=key)

            run.client = lambda: Client(service.url, key)
            return run

        yield SimpleNamespace(redis=redis, url=service.url, member=member)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", ROWS)


def create(run, flags=""):
    return run(f"create --input-dim 12 --output-dim 4 --json {flags}").json["id"]


def test_status_counts_what_the_keys_own_team_has_stored(site):
    run = site.member("counted", "manage")
    create(site.member("neighbour"))
    create(run, "--name kept")
    run(f"retire {create(run)}")
    run("certify in.npy --projection kept")
    found = run("status --json").json
    assert [found[name] for name in ("version", "redis", "team", "role")] == [
        __version__,
        "up",
        "counted",
        "manage",
    ]
    used = {name: quota["used"] for name, quota in found["quotas"].items()}
    assert used == {"projections": 1, "specs": 2, "name_versions": 1, "matrix_bytes": 0, "certificates": 1}
    lines = [line.split() for line in run("status").out.splitlines()]
    assert all(line in lines for line in (["key", found["key_id"]], ["projections", "1", "50"]))
    assert "--api-key" in run_command("status", url=site.url, api_key="wrong", status=3).err


def test_status_of_a_service_without_keys_shows_an_admin_of_the_default_team(service):
    found = run_command("status", "--json", url=service.url).json
    assert (found["key_id"], found["team"], found["role"]) == (None, "default", "admin")


def test_share_adds_and_removes_teams_and_keeps_the_others(site):
    red, blue, green = map(site.member, ["red", "blue", "green"])
    projection = create(red)
    blue(f"show {projection}", status=3)
    red(f"share {projection} blue")
    assert "shared with blue, green." in red(f"share {projection} green").out
    blue(f"show {projection}")
    assert red(f"share {projection} blue --remove --json").json["shared_with"] == ["green"]
    blue(f"show {projection}", status=3)
    assert "not shared with bleu" in red(f"share {projection} bleu --remove").err
    assert "belongs to team red" in green(f"share {projection} blue", status=3).err
    assert "--remove" in red(f"share {projection}", status=2).err
    red(f"retire {projection}")
    assert "no other team" in red(f"share {projection} --remove").out


def test_a_shared_name_is_used_as_the_command_prints_it(site):
    owner, guest = site.member("owner"), site.member("guest")
    projection = create(owner, "--name offered")
    their_ref = owner("share offered guest,others").out.split()[0]
    assert guest(f"show {their_ref} --json").json["id"] == projection
    assert "admin" in site.member("owner", "manage")("share offered --remove", status=3).err


def test_a_shared_name_is_listed_with_its_owner_until_it_is_retired(site):
    owner, guest = site.member("lender"), site.member("borrower")
    projection = create(owner, "--name lent")
    owner("share lent borrower")
    [line] = guest("list").out.splitlines()[1:]
    assert line.split() == [projection, "orthogonal", "12→4", "lender:lent@1"]
    assert owner("list").out.split()[-1] == "lent@1"
    owner("retire lent --force")
    assert guest("list --json").json["projections"] == []


def test_a_trellis_projection_names_no_theorem_like_its_certificate(site):
    run = site.member("coding")
    np.save("wide.npy", sample.load()[:30, :32])
    made = run("create --input-dim 32 --output-type trellis --json").json
    certificate = run(f"certify wide.npy --projection {made['id']} --json").json
    assert made["basis"] == certificate["guarantee"]["basis"] == "none"


def test_a_named_projection_is_retired_only_by_force_and_can_come_back(site):
    run = site.member("retiring")
    projection = create(run, "--name old --seed 1")
    assert "add --force" in run("retire old", status=3).err
    assert run("retire old --force --json").json == {"id": projection, "retired": True}
    run(f"retire {projection}")
    refused = run("project in.npy out.npy --projection old", status=3).err
    assert all(part in refused for part in ("was retired", "isosketch create"))
    create(run, "--seed 1")
    run("project in.npy out.npy --projection old")


def test_fit_stores_what_the_client_stores(site):
    run = site.member("fitting")
    covariance, mean = np.cov(ROWS.T).astype(np.float32), ROWS.mean(axis=0)
    np.save("covariance.npy", covariance)
    np.save("mean.npy", mean)
    with run.client() as client:
        for flags, expected in {
            "in.npy --method pca --output-dim 3 --name pca": client.fit("pca", ROWS, output_dim=3),
            "in.npy --method pca --output-dim 3 --no-centered": client.fit(
                "pca", ROWS, output_dim=3, centered=False
            ),
            "covariance.npy --method import --output-type float16": client.fit(
                "import", covariance, output_type="float16"
            ),
            "covariance.npy --method whiten --given covariance --mean mean.npy --shrinkage 0.1": client.fit(
                "whiten", covariance, given="covariance", mean=mean, shrinkage=0.1
            ),
        }.items():
            assert run(f"fit {flags} --json").json["id"] == expected.id
    assert run("show pca --json").json["spec"]["method"] == "pca"
    assert "output_dim" in run("fit in.npy --method pca", status=2).err
    assert "--mean is for" in run("fit in.npy --method whiten --mean mean.npy", status=2).err


def test_fit_samples_too_many_vectors_but_never_a_matrix(site):
    run = site.member("sampling")
    np.save("in.npy", sample.load()[:400, :12])
    assert "300 rows drawn at random from the 400" in run("fit in.npy --method pca --output-dim 3").err
    assert "300" in run("fit in.npy --method import", status=2).err


def test_status_fails_while_redis_is_down_and_says_so(site):
    run = site.member("waiting")
    run("status")
    site.redis.pause()
    try:
        done = run("status --json", status=3)
    finally:
        site.redis.resume()
    assert (done.json["redis"], done.json["quotas"], done.json["team"]) == ("down", None, "waiting")
    assert "cannot reach Redis" in done.err
    with run.client() as client:
        eventually(lambda: client.status().redis == "up")


def test_a_count_may_be_written_with_an_exponent():
    def plan(count, **settings):
        return run_command("plan", "--n-points", count, "--eps", 0.2, "--input-dim", "1.536e3", **settings)

    assert plan("1e6").out == plan("1000000").out != plan("1e5").out
    for count in "1.5", "1.25e1", "1e-3", "1e99", "nan", "many":
        assert "whole number" in plan(count, status=2).err
    done = run_command("certify", "in.npy", "--output-dim", 4, "--seed", 1, "--n-points", "2.5E+4", "--json")
    assert done.json["guarantee"]["n_points"] == 25_000
