"""A real replica of release 1.0.0 shares one Redis with a replica of this version."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from isosketch import Client, Projector, verify_certificate
from isosketch.certificates.signature import generate_key, load_key
from isosketch.errors import (
    Conflict,
    DamagedRecord,
    InvalidSpec,
    NotFound,
    RateLimited,
    Retired,
    Unauthorized,
    Unavailable,
    VerificationFailed,
)
from isosketch.registry.transactions import COMMITS, RECORDS
from tests.released.record import ROWS
from tests.sketch.specs import SEEDED
from tests.support.command import run_command
from tests.support.earlier import ROOT, earlier_service
from tests.support.redis import eventually, redis_server
from tests.support.service import running_service

SPEC = {"input_dim": 70, "output_dim": 6}
OLD_OUTPUT_TYPES = "float32", "float16", "int8", "bits"
TRELLIS = {"input_dim": 70, "output_type": "trellis", "seed": 1}
each_direction = pytest.mark.parametrize(("writer", "reader"), [("old", "new"), ("new", "old")])


@pytest.fixture(scope="module")
def site(old_source, tmp_path_factory):
    """Both replicas, with a client for each. As in a rollback, 1.0.0 starts after new records were stored."""
    folder = tmp_path_factory.mktemp("upgrade")
    with ExitStack() as stack:
        redis = stack.enter_context(redis_server(folder / "redis"))
        key = run_command("keys", "create", "--role", "admin", redis_url=redis.url).out.strip()
        replicas = {"new": stack.enter_context(running_service(folder, redis_url=redis.url))}
        new = stack.enter_context(Client(replicas["new"].url, key, retries=0))
        plain = new.create(SPEC, seed=1)
        codes = [new.create(TRELLIS), new.create(TRELLIS, bits_per_dim=0.5, center=ROWS.mean(axis=0))]
        for projection in plain, codes[0]:
            new.set_name("search", projection)
        certificates = [
            new.certify(plain, ROWS, eps=0.9),
            new.certify(codes[0], ROWS, recall=0.5, neighbors=2),
            new.certify_corpus(plain, ROWS, eps=0.9),
        ]
        replicas["old"] = stack.enter_context(earlier_service(old_source, folder, redis_url=redis.url))
        old = stack.enter_context(Client(replicas["old"].url, key, retries=0))
        # Only 1.0.0 lacks this route.
        with pytest.raises(NotFound):
            old.status()
        yield SimpleNamespace(
            redis=redis,
            key=key,
            replicas=replicas,
            old=old,
            new=new,
            plain=plain,
            codes=codes,
            certificates=certificates,
        )


@pytest.fixture
def commands(old, site):
    """The command of each release, on the shared Redis."""
    return {
        "old": lambda *arguments, **keywords: old.command(*arguments, redis_url=site.redis.url, **keywords),
        "new": lambda *arguments, **keywords: run_command(*arguments, redis_url=site.redis.url, **keywords),
    }


def contents(redis):
    return {name: redis.client.dump(name) for name in redis.client.scan_iter() if b":rate:" not in name}


def raises(error, call):
    try:
        call()
    except error:
        return True
    return False


@each_direction
def test_both_read_every_old_kind_of_record_that_the_other_wrote(site, writer, reader):
    seed, name = {"old": 10, "new": 20}[writer], f"by-{writer}"
    writer, reader = getattr(site, writer), getattr(site, reader)
    made = [writer.create(SPEC, family=family, seed=seed) for family in SEEDED]
    made += [writer.create(SPEC, output_type=kind, metric="cosine", seed=seed) for kind in OLD_OUTPUT_TYPES]
    made.append(writer.fit("pca", ROWS * seed, output_dim=6))
    made.append(writer.create(stages=[made[-1], writer.create(input_dim=6, output_dim=3, seed=seed)]))
    listed = reader.projections()
    for projection in made:
        assert projection.spec in [other.spec for other in listed]
        assert reader.project(projection, ROWS).tobytes() == writer.project(projection, ROWS).tobytes()

    writer.set_name(name, made[0], expected_version=0)
    with pytest.raises(Conflict):
        reader.set_name(name, made[1], expected_version=0)
    reader.set_name(name, made[1], expected_version=1)
    writer.share_name(name, ["guests"])
    assert reader.get_name(name) == writer.get_name(name)
    writer.share(made[2], ["guests"])
    assert reader.get(made[2].id).shared_with == ["guests"]

    certificate = writer.certify(made[0], ROWS, eps=0.9, format=1)
    assert reader.certificate(certificate.id) == certificate
    verify_certificate(certificate, reader.public_keys(), ROWS)

    # The reader has this projection in its cache.
    writer.retire(made[3])
    eventually(lambda: raises(Retired, lambda: reader.project(made[3], ROWS)))


@each_direction
def test_a_key_is_limited_and_revoked_on_both(site, commands, writer, reader):
    key = commands[writer]("keys", "create", "--rate-limit", "2/day").out.strip()
    with (
        Client(site.replicas[writer].url, key, retries=0) as first,
        Client(site.replicas[reader].url, key, retries=0) as second,
    ):
        assert first.get(site.plain.id).spec == second.get(site.plain.id).spec
        with pytest.raises(RateLimited):
            second.get(site.plain.id)
        commands[writer]("keys", "revoke", key)
        eventually(lambda: raises(Unauthorized, lambda: second.get(site.plain.id)), ignoring=RateLimited)


def test_the_new_client_gets_a_format_1_certificate_from_the_old_replica(site):
    certificate = site.old.certify(site.plain, ROWS, eps=0.9)
    assert certificate.format == 1
    verify_certificate(certificate, site.new.public_keys(), ROWS)


def test_the_old_replica_refuses_every_use_of_a_new_record_and_changes_nothing(site):
    before = contents(site.redis)
    for ref in "search", *(projection.id for projection in site.codes):
        for call, *arguments in [
            (site.old.get,),
            (site.old.project, ROWS),
            (site.old.certify, ROWS),
            (site.old.share, ["guests"]),
            (lambda ref: site.old.retire(ref, force=True),),
            (lambda ref: site.old.set_name("other", ref),),
            (lambda ref: site.old.create(stages=[site.plain, ref]),),
        ]:
            with pytest.raises(DamagedRecord) as refusal:
                call(ref, *arguments)
            assert refusal.value.context["status"] == 503
    for projection in site.codes:
        with pytest.raises(InvalidSpec):
            site.old.create(projection.spec)
    for certificate in site.certificates:
        for call in site.old.certificate, site.old.report:
            with pytest.raises(DamagedRecord):
                call(certificate.id)
    assert contents(site.redis) == before


def test_the_old_replica_leaves_only_trellis_projections_out_of_its_lists(site):
    expected = [each.id for each in site.new.projections() if each.spec.get("output_type") != "trellis"]
    assert [each.id for each in site.old.projections()] == expected
    assert site.old.names() == site.new.names()
    assert site.old.get_name("search").projection_id == site.codes[0].id
    assert site.old.project("search@1", ROWS).tobytes() == site.new.project(site.plain, ROWS).tobytes()


def test_the_old_replica_keeps_a_trellis_version_in_the_history_of_a_name_that_it_moves(site):
    site.new.set_name("moved", site.codes[1])
    assert site.old.set_name("moved", site.plain).version == 2
    assert [site.new.get(ref).id for ref in ("moved@1", "moved")] == [site.codes[1].id, site.plain.id]


def test_writes_of_the_old_replica_do_not_look_like_a_rollback(site):
    commits = site.redis.client.hgetall(COMMITS)
    for seed in 30, 31:
        site.old.set_name("counted", site.old.create(SPEC, seed=seed))
    assert site.redis.client.hgetall(COMMITS) == commits != {}

    # Each check for a rollback calls HLEN once. After two more calls, a whole check has seen these writes.
    def checks():
        return site.redis.client.info("commandstats")["cmdstat_hlen"]["calls"]

    enough = checks() + 2
    eventually(lambda: checks() >= enough)
    assert site.replicas["new"].metric("store_rollbacks_total") == 0
    assert site.new.set_name("counted", site.plain).version == 3


def test_the_old_export_says_that_it_is_incomplete_and_keeps_the_backup(site, commands, tmp_path):
    backup = tmp_path / "backup.jsonl"
    commands["new"]("export", backup)
    complete, before = backup.read_bytes(), site.redis.client.hgetall(RECORDS)
    errors = commands["old"]("export", backup, status=3).err
    assert all(projection.id in errors for projection in site.codes)
    assert backup.read_bytes() == complete
    for command in commands.values():
        command("import", tmp_path / "backup.jsonl.incomplete")
    assert site.redis.client.hgetall(RECORDS) == before
    assert [site.new.certificate(each.id) for each in site.certificates] == site.certificates


def test_the_old_import_writes_nothing_from_an_export_with_trellis_projections(old, commands, tmp_path):
    commands["new"]("export", tmp_path / "backup.jsonl")
    with redis_server(tmp_path / "redis") as empty:
        refusal = old.command("import", tmp_path / "backup.jsonl", redis_url=empty.url, status=2)
        assert "damaged" in refusal.err
        assert contents(empty) == {}


def test_the_old_import_reads_an_export_without_trellis_projections_or_withdrawals(old, tmp_path):
    export = tmp_path / "backup.jsonl"
    with redis_server(tmp_path / "first") as first, redis_server(tmp_path / "second") as second:
        run_command("import", ROOT / "tests/released/1.0.0/export.jsonl", redis_url=first.url)
        run_command("export", export, redis_url=first.url)
        old.command("import", export, redis_url=second.url)
        assert second.client.hgetall(RECORDS) == first.client.hgetall(RECORDS) != {}


def test_both_stop_publishing_and_using_a_stored_signing_key_that_was_withdrawn(site, commands, tmp_path):
    def kids(client):
        return {key["kid"] for key in client.public_keys()["keys"]}

    # The first key stays, because it signed the certificates of the other tests.
    before = kids(site.new)
    commands["old"]("keys", "rotate-signing")
    (leaked,) = kids(site.new) - before
    assert leaked in kids(site.old)
    commands["new"]("keys", "withdraw-signing", "--", leaked)
    assert leaked not in kids(site.old) | kids(site.new)
    verify_certificate(site.old.certify(site.plain, ROWS), site.new.public_keys())
    assert "withdrawn" not in site.old.public_keys()
    assert [key["kid"] for key in site.new.public_keys()["withdrawn"]] == [leaked]
    assert "'withdrawn' is of a kind" in commands["old"]("export", tmp_path / "backup.jsonl", status=3).err


def test_only_the_old_replica_goes_on_signing_with_a_mounted_key_that_was_withdrawn(old_source, tmp_path):
    file = tmp_path / "key.pem"
    file.write_text(generate_key())
    leaked = load_key(file.read_text()).kid
    with redis_server(tmp_path / "redis") as redis:
        settings = {"redis_url": redis.url, "signing_key_file": file}
        with (
            running_service(tmp_path, **settings) as new_replica,
            earlier_service(old_source, tmp_path, **settings) as old_replica,
            Client(new_replica.url, retries=0) as new,
            Client(old_replica.url, retries=0) as old,
        ):
            projection = new.create(SPEC, seed=1)
            new.certify(projection, ROWS)
            run_command("keys", "withdraw-signing", "--", leaked, redis_url=redis.url)
            with pytest.raises(Unavailable, match="withdrawn"):
                new.certify(projection, ROWS)
            certificate = old.certify(projection, ROWS)
            assert [key["kid"] for key in old.public_keys()["keys"]] == [leaked]
            verify_certificate(certificate, old.public_keys())
            with pytest.raises(VerificationFailed, match="withdrawn"):
                verify_certificate(certificate, new.public_keys())

            file.write_text(generate_key())
            for client in old, new:
                verify_certificate(client.certify(projection, ROWS), new.public_keys())


def test_a_replacement_serves_everything_that_either_replica_stored(site, tmp_path):
    by_old = site.old.create(SPEC, seed=40)
    with (
        running_service(tmp_path, redis_url=site.redis.url) as replacement,
        Client(replacement.url, site.key) as client,
    ):
        listed = client.projections()
        assert {each.id for each in (by_old, *site.codes)} <= {each.id for each in listed}
        for projection in by_old, *site.codes:
            assert (
                client.project(projection, ROWS).tobytes()
                == Projector(projection.spec).project(ROWS).tobytes()
            )
        assert client.get("search") == site.codes[0]
        for certificate in site.certificates:
            verify_certificate(client.certificate(certificate.id), client.public_keys(), ROWS)
        assert client.status().quotas["projections"].used == len(listed)
        assert [line for line in replacement.log_records() if line["level"].lower() == "error"] == []
