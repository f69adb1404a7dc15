"""The real client and command of release 1.0.0 work with this service."""

import json

import numpy as np
import pytest
import scipy.sparse

from isosketch import Client, Projector, Spec, sample, verify_certificate
from isosketch.analysis.theory.statements import format_1_guarantee
from isosketch.errors import IsosketchError
from tests.certificates.record_1_0_0 import CASES, ONE_COORDINATE
from tests.sketch.specs import SEEDED
from tests.support import needs
from tests.support.command import run_command
from tests.support.earlier import EarlierError
from tests.support.service import running_service

ROWS = sample.load()[:60].astype(np.float32)
SPEC = {"input_dim": 384, "output_dim": 48, "seed": 1}
KINDS = {family: {"family": family} for family in SEEDED}
KINDS |= {name: {"output_type": name} for name in ("float16", "int8", "bits")}
KINDS["cosine"] = {"metric": "cosine"}
TRELLIS = {"input_dim": 384, "output_type": "trellis", "bits_per_dim": 2, "seed": 1}


@pytest.fixture(scope="module")
def service(old_source, tmp_path_factory):
    """These tests have a service of their own, because they move names and retire projections."""
    with running_service(tmp_path_factory.mktemp("old-client")) as running:
        yield running


@pytest.fixture(scope="module")
def old_client(old, service):
    return old.client(service.url)


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as client:
        yield client


@pytest.fixture
def command(old, service, tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    return lambda *arguments, **keywords: old.command(*arguments, url=service.url, **keywords)


@pytest.mark.parametrize("kind", KINDS)
def test_it_creates_projects_and_certifies_every_kind_of_projection(old, old_client, client, service, kind):
    projection = old_client.create(SPEC | KINDS[kind])
    ref = projection["id"]
    assert ref == Spec.parse(SPEC | KINDS[kind]).id
    assert old_client.get(ref) == projection
    assert projection in old_client.projections()

    by_the_old_engine = old.call("project_locally", service.url, ref, ROWS)
    for rows in ROWS, scipy.sparse.csr_array(ROWS):
        sketches = old_client.project(ref, rows)
        assert (sketches.dtype, sketches.tobytes()) == (by_the_old_engine.dtype, by_the_old_engine.tobytes())

    certificate = old_client.certify(ref, ROWS, eps=0.6, neighbors=3)
    assert old_client.certificate(certificate["id"]) == certificate
    assert certificate["id"] in old_client.report(certificate["id"])
    assert old.call("verify", certificate, old_client.public_keys(), ROWS) == certificate["verdict"]
    assert verify_certificate(certificate, client.public_keys(), ROWS).notes == []


@pytest.mark.parametrize("method", ["pca", "whiten", "import"])
def test_it_fits_a_matrix_and_chains_it(old, old_client, client, service, method):
    rows = ROWS[:, :16]
    fitted = (
        old_client.fit(method, rows[:8]) if method == "import" else old_client.fit(method, rows, output_dim=8)
    )
    chain = old_client.create(
        stages=[fitted["id"], old_client.create(input_dim=8, output_dim=4, seed=1)["id"]]
    )
    for ref in fitted["id"], chain["id"]:
        sketches = old_client.project(ref, rows)
        assert sketches.tobytes() == old.call("project_locally", service.url, ref, rows).tobytes()
        certificate = old_client.certify(ref, rows, eps=0.5)
        matrices = {key: part for key, part in client.local(ref).parts.items() if isinstance(part, bytes)}
        assert old.call("verify", certificate, client.public_keys(), rows, matrices) == certificate["verdict"]


@pytest.mark.parametrize(
    "question",
    [
        {"n_points": 1000, "eps": 0.3, "input_dim": 100_000},
        {"n_points": 1000, "output_dim": 512, "input_dim": 1536, "metric": "cosine"},
        {"set": {"kind": "subspace", "dim": 10}, "eps": 0.2},
        {"n_points": 100, "eps": 0.5, "input_dim": 100_000, "stages": ["rademacher", "gaussian"]},
        {"sample": ROWS, "eps": 0.5},
    ],
    ids=["dimension", "eps", "set", "stages", "width"],
)
def test_it_reads_plans(old_client, client, question):
    def answers(result):
        return [(plan["family"], plan["output_dim"], plan["eps"]) for plan in result["plans"]]

    assert answers(old_client.plan(**question)) == answers(client.plan(**question).to_dict()) != []


def test_it_calibrates_and_creates_the_result(old_client):
    calibration = old_client.calibrate(ROWS, recall=0.5, neighbors=3, seed=1, compare=["pca"])
    assert [other["family"] for other in calibration["comparisons"]] == ["pca"]
    # Without a request for another output type, the result is a spec that this client can run.
    assert "output_type" not in calibration["spec"]
    assert old_client.create(calibration)["id"] == Spec.parse(calibration["spec"]).id


def test_it_reconstructs_and_reads_the_limits(old_client, client):
    ref = old_client.create(SPEC)["id"]
    sketches = old_client.project(ref, ROWS)
    vectors = old_client.reconstruct(ref, sketches)["vectors"]
    np.testing.assert_array_equal(vectors, client.reconstruct(ref, sketches).vectors)
    assert old_client.info() == client.info().to_dict()


def test_it_reads_a_private_release(old_client):
    needs.module("opendp")
    ref = old_client.create(SPEC)["id"]
    release = old_client.project_private(ref, ROWS[:2], privacy_epsilon=1, privacy_delta=1e-6, clip_norm=1)
    assert release["vectors"].shape == (2, 48)


def test_it_moves_shares_and_retires(old_client):
    first, second = (old_client.create(SPEC | {"seed": seed})["id"] for seed in (101, 102))
    old_client.set_name("old-client", first, expected_version=0)
    moved = old_client.set_name("old-client", second, expected_version=1)
    assert [version["projection_id"] for version in moved["history"]] == [first, second]
    assert old_client.get_name("old-client") == moved
    assert old_client.get("old-client@1")["id"] == first
    assert old_client.share_name("old-client", ["guests"])["shared_with"] == ["guests"]
    assert old_client.share(first, ["guests"])["shared_with"] == ["guests"]
    assert "old-client" in [name["name"] for name in old_client.names()]
    old_client.retire(first)
    with pytest.raises(EarlierError, match=r"^Retired:"):
        old_client.get(first)


MISTAKES = {
    "NotFound": lambda client, ref: client.get("prj_" + "0" * 32),
    "InvalidSpec": lambda client, ref: client.create(SPEC | {"family": "unknown"}),
    "NoReduction": lambda client, ref: client.create(input_dim=10, target={"n_points": 1000, "eps": 0.1}),
    "InvalidBatch": lambda client, ref: client.project(ref, ROWS[:, :5]),
    "InvalidOption": lambda client, ref: client.plan(n_points=1000, eps=2),
    "Conflict": lambda client, ref: client.set_name("never-set", ref, expected_version=7),
}


@pytest.mark.parametrize("error", MISTAKES)
def test_a_mistake_raises_the_same_class_in_both_clients(old_client, client, error):
    ref = client.create(SPEC).id
    with pytest.raises(EarlierError, match=f"^{error}:"):
        MISTAKES[error](old_client, ref)
    with pytest.raises(IsosketchError) as raised:
        MISTAKES[error](client, ref)
    assert type(raised.value).__name__ == error


def test_keys_limits_and_quotas_raise_their_own_classes(old, tmp_path):
    def new_key(*flags):
        return run_command("keys", "create", *flags, data_dir=tmp_path).out.strip()

    with running_service(tmp_path, quota_projections=1, quota_certificates=1, max_rows=20) as service:
        manager = old.client(service.url, new_key("--role", "manage"))
        ref = manager.create(SPEC)["id"]
        with pytest.raises(EarlierError, match=r"^Unauthorized:"):
            old.client(service.url).projections()
        with pytest.raises(EarlierError, match=r"^Forbidden:"):
            manager.share(ref, ["guests"])
        with pytest.raises(EarlierError, match=r"^QuotaExceeded:"):
            manager.create(SPEC | {"seed": 2})
        with pytest.raises(EarlierError, match=r"^LimitExceeded:"):
            manager.certify(ref, ROWS)
        limited = old.client(service.url, new_key("--rate-limit", "1/day"))
        limited.get(ref)
        with pytest.raises(EarlierError, match=r"^RateLimited:"):
            limited.get(ref)

        # The client splits a batch that is over the limit.
        assert manager.project(ref, ROWS).tobytes() == Projector(SPEC).project(ROWS).tobytes()
        # At the quota, a certificate is signed but not stored.
        manager.certify(ref, ROWS[:5])
        unstored = manager.certify(ref, ROWS[:6], eps=0.9)
        assert old.call("verify", unstored, manager.public_keys(), ROWS[:6]) == "holds"


def test_the_command_goes_from_a_calibration_to_a_verified_file(command, tmp_path):
    rows, spec, certificate = (tmp_path / name for name in ("rows.npy", "spec.json", "certificate.json"))
    assert "gaussian" in command("plan", "--n-points", 1000, "--eps", 0.3, "--input-dim", 4000).out
    command("calibrate", rows, "--recall", 0.3, "--neighbors", 3, "--seed", 1, "--save", spec)
    ref = command("create", "--spec", spec, "--name", "old-command", "--json").json["id"]
    assert ref in command("list").out

    command("project", rows, tmp_path / "there.npy", "--projection", "old-command", "--certify", certificate)
    command("show", "old-command", "--save", spec)
    command("project", rows, tmp_path / "here.npy", "--spec", spec)
    assert (tmp_path / "there.npy").read_bytes() == (tmp_path / "here.npy").read_bytes()
    checks = command("verify", certificate, rows, "--json").json
    assert checks["verified"] is checks["signature_checked"] is checks["vectors_checked"] is True

    assert "violated" in command("certify", rows, "--projection", ref, "--eps", 0.01, status=1).out
    assert ref in command("show", json.loads(certificate.read_text())["id"]).out
    command("show", "no-such-name", status=3)
    command("create", "--input-dim", 10, "--n-points", 1000, "--eps", 0.1, status=2)


@pytest.mark.parametrize("center", [None, ROWS.mean(axis=0).tolist()], ids=["plain", "centred"])
def test_it_lists_trellis_projections_and_gets_their_codes(old_client, client, command, tmp_path, center):
    projection = client.create(TRELLIS, center=center)
    client.set_name("codes", projection)
    assert old_client.get("codes") == projection.to_dict()
    assert projection.to_dict() in old_client.projections()
    assert projection.id in command("list").out
    assert "trellis" in command("show", "codes").out
    codes, expected = old_client.project("codes", ROWS), client.project(projection, ROWS)
    assert (codes.dtype, codes.shape, codes.tobytes()) == (expected.dtype, expected.shape, expected.tobytes())

    with pytest.raises(EarlierError, match=r"^InvalidSpec:"):
        old_client.local("codes")
    with pytest.raises(EarlierError, match=r"^IsosketchError:"):
        old_client.certify("codes", ROWS)
    command("project", tmp_path / "rows.npy", tmp_path / "codes.npy", "--projection", "codes", status=2)
    assert not (tmp_path / "codes.npy").exists()


def test_it_refuses_a_format_2_certificate_but_gets_its_report(old_client, client, command, tmp_path):
    certificate = client.certify(client.create(SPEC), ROWS, recall=0.1)
    assert certificate.id in old_client.report(certificate.id)
    with pytest.raises(EarlierError, match=r"^IsosketchError:"):
        old_client.certificate(certificate.id)
    (tmp_path / "saved.json").write_text(json.dumps(certificate.to_dict()))
    assert "reads certificate format 1, not 2" in command("verify", tmp_path / "saved.json", status=1).err


# The figure that has been corrected since 1.0.0, which that release recomputes differently.
CORRECTED = {"collapsed": "verdict", "sampled": "guarantee", "clamped": "guarantee"}


@pytest.mark.parametrize("name", CASES)
def test_its_verify_rejects_only_a_figure_that_was_corrected(old, old_client, client, name):
    fields, rows, options = CASES[name]
    if "method" in fields:
        projection = client.create(client.fit("import", ONE_COORDINATE).spec | fields)
    else:
        projection = client.create(fields | {"input_dim": rows.shape[1], "seed": 1})
    certificate, keys = old_client.certify(projection.id, rows, **options), client.public_keys()
    assert old.call("verify", certificate, keys) == certificate["verdict"]
    arguments = "verify", certificate, keys, rows, dict(client.local(projection).parts)
    if name in CORRECTED:
        with pytest.raises(EarlierError, match=f"^VerificationFailed: {CORRECTED[name]}"):
            old.call(*arguments)
    else:
        assert old.call(*arguments) == certificate["verdict"]


def has_the_old_guarantee(old, fields, eps, delta=0.01):
    found = format_1_guarantee(Spec.parse(fields), [], 1000, eps, delta).to_dict()
    return old.call("guarantee", fields, 1000, eps, delta) | {"assumptions": found["assumptions"]} == found


@pytest.mark.parametrize("family", [family for family in SEEDED if family != "orthogonal"])
def test_other_families_than_orthogonal_keep_even_the_smallest_probabilities(old, family):
    for metric in ["l1"] if family == "cauchy" else ["euclidean", "cosine"]:
        fields = {"family": family, "input_dim": 4096, "output_dim": 2048, "metric": metric, "seed": 1}
        assert has_the_old_guarantee(old, fields, 0.5, delta=1e-12)


@pytest.mark.parametrize(
    ("input_dim", "output_dim", "eps"),
    [(384, 192, 0.44), (768, 256, 0.44), (1536, 512, 0.3), (3072, 1024, 0.2)],
)
def test_the_guarantee_of_orthogonal_differs_from_the_documented_eps(old, input_dim, output_dim, eps):
    fields = {"input_dim": input_dim, "output_dim": output_dim, "seed": 1}
    assert has_the_old_guarantee(old, fields, None)
    assert has_the_old_guarantee(old, fields, eps - 0.01)
    assert not has_the_old_guarantee(old, fields, eps)
