"""``certify`` and ``verify``."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from isosketch import Client, Projector, sample
from isosketch.certificates import signature
from tests.certificates.record_1_0_0 import RECORDED, collapsed_rows
from tests.support.command import run_command
from tests.support.service import running_service

ROWS = sample.load()[:100]
SPEC = {"input_dim": 384, "output_dim": 128, "seed": 7}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", ROWS)


@pytest.fixture
def signed(service):
    """Leaves ``cert.json`` and ``keys.json``."""
    Path("keys.json").write_bytes(service.http.get("/.well-known/jwks.json").content)
    flags = (
        "--projection",
        service.create(**SPEC)["id"],
        "--eps",
        0.9,
        "--neighbors",
        5,
        "--save",
        "cert.json",
    )
    return run_command("certify", "in.npy", *flags, "--json", url=service.url).json


@pytest.fixture
def small_service(tmp_path):
    with running_service(tmp_path / "service", max_rows=8500) as running:
        yield running


def test_the_services_certificate_and_a_local_one_measure_the_same(signed, service):
    local = run_command("certify", "in.npy", "--output-dim", 128, "--seed", 7, "--json").json
    ratios = pdist(Projector(SPEC).project(ROWS), "sqeuclidean") / pdist(ROWS, "sqeuclidean")
    assert (signed["verdict"], local["verdict"], local["jws"]) == ("holds", None, None)
    for certificate in signed, local:
        assert certificate["measured"]["max_ratio"] == pytest.approx(ratios.max(), rel=1e-6)
    assert run_command("show", signed["id"], "--json", url=service.url).json == signed
    shown = run_command("show", signed["id"], url=service.url).out
    assert all(part in shown for part in ("(signed)", "4,950", f"{ratios.max():.4f}", "recall@5", "Holds"))


def test_codes_get_a_verdict_on_recall_that_verifies(service):
    projection = service.create(input_dim=384, output_type="trellis", seed=7)["id"]
    asked = "certify", "in.npy", "--projection", projection, "--save", "cert.json", "--recall"
    assert "violated at recall 1" in run_command(*asked, 1, status=1, url=service.url).out
    shown = run_command(*asked, 0.9, url=service.url).out
    assert all(part in shown for part in ("holds at recall 0.9", "distance error", "99% intervals"))
    checked = run_command("verify", "cert.json", "in.npy", "--json", url=service.url).json
    assert (checked["verdict"], checked["notes"]) == ("holds", [])


def test_project_writes_format_2_and_takes_plain_distances():
    flags = "--output-dim", 128, "--seed", 7, "--certify", "cert.json", "--json"
    assert run_command("project", "in.npy", "out.npy", *flags).json["certificate"]["format"] == 2
    found = run_command("project", "in.npy", "out.npy", *flags, "--eps", 0.3, "--distances", "plain").json
    assert found["certificate"]["plain_range"] == [0.7, 1.3]


def test_verify_adds_notes_to_a_certificate_with_a_corrected_statement():
    recorded = json.loads(RECORDED.read_text())
    Path("cert.jws").write_text(recorded["signed"]["collapsed"])
    Path("keys.json").write_text(json.dumps(recorded["keys"]))
    np.save("in.npy", collapsed_rows())
    shown = run_command("verify", "cert.jws", "in.npy", "--keys", "keys.json").out
    assert "Note: This certificate set aside 79,401" in shown
    assert "the verdict is violated" in shown


def test_a_file_past_the_services_limits_is_certified_whole_and_said_to_be_unsigned(small_service):
    rows = np.random.default_rng(0).normal(size=(9000, 4)).astype(np.float32)
    projection = small_service.create(input_dim=4, output_dim=3, seed=1)
    # The one pair that is lost altogether spans the whole file.
    rows[-1] = rows[0] + np.linalg.svd(Projector(projection).matrix())[2][-1]
    np.savetxt("in.csv", rows, delimiter=",")
    flags = "--projection", projection["id"], "--url", small_service.url, "--eps", 0.9
    done = run_command("certify", "in.csv", *flags, "--save", "cert.json", "--json", status=1)
    assert "unsigned" in done.err
    assert (done.json["n_vectors"], done.json["measured"]["worst_pair"]) == (9000, [0, 8999])
    assert done.json["input_sha256"] == hashlib.sha256(rows).hexdigest()
    assert "--signed" in done.err


def test_rows_in_several_chunks_get_one_signed_certificate(service):
    rows = np.random.default_rng(0).normal(size=(9000, 4)).astype(np.float32)
    np.save("in.npy", rows)
    flags = "--projection", service.create(input_dim=4, output_dim=3)["id"], "--all-pairs-limit", 100
    run_command(
        "project", "in.npy", "out.npy", *flags, "--sample-pairs", 500, "--certify", "c.json", url=service.url
    )
    certificate = json.loads(Path("c.json").read_text())
    assert certificate["output_sha256"] == hashlib.sha256(np.load("out.npy")).hexdigest()
    assert run_command("verify", "c.json", "in.npy", "--json", url=service.url).json["n_vectors"] == 9000


def test_verify_says_what_it_checked_and_needs_no_service(signed):
    assert "not checked" in run_command("verify", "cert.json", "--keys", "keys.json").out
    np.savetxt("same.csv", ROWS, delimiter=",")
    Path("bare.jws").write_text(signed["jws"])
    assert (
        run_command("verify", "bare.jws", "same.csv", "--keys", "keys.json", "--json").json.items()
        >= {
            "verified": True,
            "signature_checked": True,
            "vectors_checked": True,
            "id": signed["id"],
        }.items()
    )


def test_any_change_fails_verification(signed):
    def failure(*arguments, keys="keys.json"):
        done = run_command("verify", *arguments, "--keys", keys, "--json", status=1)
        assert done.json["verified"] is False
        return done.err

    for change, cause in ({"eps": 0.5}, "eps differs"), ({"jws": None}, "not signed"):
        Path("changed.json").write_text(json.dumps(signed | change))
        assert cause in failure("changed.json")
    Path("others.json").write_text(json.dumps(signature.load_key(signature.generate_key()).public_jwk))
    assert "not among the trusted" in failure("cert.json", keys="others.json")
    nudged = ROWS.copy()
    nudged[50, 3] = np.nextafter(nudged[50, 3], 1)
    for rows in nudged, ROWS[::-1], ROWS[1:]:
        np.save("other.npy", rows)
        assert "vectors" in failure("cert.json", "other.npy")


def test_verify_never_passes_by_checking_nothing(signed):
    assert "whom you trust" in run_command("verify", "cert.json", "in.npy", status=2).err
    assert "needs VECTORS" in run_command("verify", "cert.json", "--no-signature", status=2).err
    run_command("certify", "in.npy", "--spec", "cert.json", "--save", "mine.json")
    assert "--no-signature" in run_command("verify", "mine.json", "in.npy", status=1).err
    assert not run_command("verify", "mine.json", "in.npy", "--no-signature", "--json").json[
        "signature_checked"
    ]


def test_a_genuine_certificate_of_a_violation_fails_a_pipeline(service):
    flags = "--projection", service.create(**SPEC)["id"], "--eps", 0.01, "--save", "cert.json"
    assert "Violated" in run_command("certify", "in.npy", *flags, url=service.url, status=1).out
    result = run_command("verify", "cert.json", "in.npy", "--json", url=service.url, status=1).json
    assert (result["verified"], result["verdict"]) == (True, "violated")


def test_a_stored_matrix_is_verified_with_its_saved_spec(service):
    with Client(service.url) as client:
        pca = client.fit("pca", ROWS, output_dim=8).id
    run_command("certify", "in.npy", "--projection", pca, "--save", "cert.json", url=service.url)
    assert f"show {pca} --save" in run_command("verify", "cert.json", "in.npy", url=service.url, status=2).err
    run_command("show", pca, "--save", "pca.json", url=service.url)
    run_command("verify", "cert.json", "in.npy", "--spec", "pca.json", url=service.url)


def test_a_certificate_never_replaces_its_vectors():
    run_command("certify", "in.npy", "--output-dim", 4, "--seed", 1, "--save", "in.npy", status=2)
    assert np.array_equal(np.load("in.npy"), ROWS)
