"""Certificates after they are issued: the quota, the list, saved copies, and withdrawn keys."""

import json
import subprocess
import sys

import jwt
import pytest

from isosketch import Client, verify_certificate
from isosketch.errors import InvalidOption, NotFound, VerificationFailed
from tests.api.helpers import RAW, new_key, post_rows, problem, route, rows
from tests.support.command import run_command
from tests.support.service import running_service

JSON, SPEC, ROWS = "application/json", {"input_dim": 16, "output_dim": 14, "seed": 1}, rows(9, 16)


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("tight"), quota_certificates=3) as running:
        yield running


@pytest.fixture
def client(tight, request):
    """A client of a team of its own. ``tight.http`` has the same key."""
    _, header = new_key(f"team-{id(request.node):x}", "manage", data_dir=tight.data_dir)
    tight.http.headers.update(header)
    with Client(tight.url, header["authorization"].split()[1]) as connected:
        yield connected


@pytest.fixture
def saved(client, tmp_path):
    path = tmp_path / "certificate.json"
    path.write_text(client.certify(client.create(SPEC), ROWS, eps=0.9).model_dump_json())
    return path


def test_at_the_quota_a_certificate_is_signed_and_returned_and_says_that_it_is_not_stored(tight, client):
    projection = client.create(SPEC).to_dict()
    for eps in 0.1, 0.2, 0.3:
        assert (
            "isosketch-stored"
            not in post_rows(tight.http, route(projection, "certify"), ROWS, JSON, eps=eps).headers
        )
    for verb, query in ("certify", {}), ("project", {"certify": "true"}):
        response = post_rows(tight.http, route(projection, verb), ROWS, JSON, **query)
        certificate, _ = verify_certificate(response.content, client.public_keys(), ROWS)
        assert response.headers["isosketch-stored"] == "false"
        assert "isosketch-certificate" not in response.headers
        assert "not stored" in certificate.warnings[-1]
    binary = post_rows(tight.http, route(projection), ROWS, RAW, certify="true")
    assert "application/json" in problem(binary, 403, "quota-exceeded")["detail"]
    assert len(client.certificates()) == 3


def test_store_false_signs_and_keeps_nothing(tight, client):
    projection = client.create(SPEC)
    certificate = client.certify(projection, ROWS, store=False)
    assert verify_certificate(certificate, client.public_keys()).certificate == certificate
    with pytest.raises(NotFound):
        client.certificate(certificate.id)
    path = route(projection.to_dict())
    assert post_rows(tight.http, path, ROWS, JSON, certify="true", store="false").json()["certificate"]["jws"]
    problem(post_rows(tight.http, path, ROWS, RAW, certify="true", store="false"), 422, "invalid-option")
    problem(post_rows(tight.http, path, ROWS, JSON, store="false"), 422, "invalid-option")
    assert client.certificates() == []


def test_the_list_has_pages_and_only_the_teams_certificates(tight, client):
    issued = {client.certify(client.create(SPEC), ROWS, eps=eps).id: eps for eps in (0.1, 0.5, 0.9)}
    first = tight.http.get("/v1/certificates?limit=2").json()
    last = tight.http.get("/v1/certificates", params={"limit": 2, "cursor": first["next_cursor"]}).json()
    listed = first["certificates"] + last["certificates"]
    assert ({item["id"]: item["eps"] for item in listed}, len(listed), last["next_cursor"]) == (
        issued,
        3,
        None,
    )
    assert all((item.expires_at - item.issued_at).days in (6, 7) for item in client.certificates())
    key = tight.http.headers["authorization"].split()[1]
    shown = run_command("list", "--certificates", url=tight.url, api_key=key).out
    assert all(certificate_id in shown for certificate_id in issued)
    _, other = new_key("other", "use", data_dir=tight.data_dir)
    assert tight.http.get("/v1/certificates", headers=other).json()["certificates"] == []


def test_a_signature_is_checked_without_the_engine(client, saved):
    program = """
import json, pathlib, sys, isosketch
print(isosketch.verify_certificate(pathlib.Path(sys.argv[1]), json.loads(sys.argv[2])).certificate.n_vectors)
print(sorted({"numba", "scipy", "simdjson", "fastapi"} & sys.modules.keys()))
"""
    command = [sys.executable, "-c", program, saved, json.dumps(client.public_keys())]
    assert subprocess.check_output(command, text=True).split() == ["9", "[]"]


def test_verification_needs_keys_or_vectors(saved):
    with pytest.raises(InvalidOption, match="keys"):
        verify_certificate(saved, None)
    with pytest.raises(VerificationFailed, match="other vectors"):
        verify_certificate(saved, None, ROWS[::-1])
    assert verify_certificate(saved, None, [ROWS[:4], ROWS[4:]]).notes == []


def test_show_reads_a_saved_certificate_and_writes_the_services_report(client, saved, tmp_path):
    certificate_id, page = json.loads(saved.read_text())["id"], tmp_path / "report.html"
    shown = run_command("show", saved, "--report", page)
    assert certificate_id in shown.out
    assert "not checked" in shown.err
    assert page.read_text() == client.report(certificate_id)
    run_command("show", saved, "--report", saved, status=2)
    assert "cannot read" in run_command("show", tmp_path / "absent.json", status=2).err
    saved.write_text(saved.read_text().replace('"n_vectors":9', '"n_vectors":10'))
    assert "n_vectors differs" in run_command("show", saved, status=1).err


def test_a_file_that_is_no_certificate_does_not_hide_a_name(tight, client, tmp_path, monkeypatch):
    client.set_name("search", projection := client.create(SPEC))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "search").write_text("notes")
    key = tight.http.headers["authorization"].split()[1]
    assert projection.id in run_command("show", "search", url=tight.url, api_key=key).out


def test_verify_says_that_a_key_was_withdrawn(tight, client, saved):
    kid = jwt.get_unverified_header(json.loads(saved.read_text())["jws"])["kid"]
    run_command("verify", saved, url=tight.url)
    run_command("keys", "withdraw-signing", kid, data_dir=tight.data_dir)
    assert "was withdrawn" in run_command("verify", saved, url=tight.url, status=1).err
    keys = client.public_keys()
    assert kid not in [key.key_id for key in jwt.PyJWKSet.from_dict(keys).keys]
    verify_certificate(client.certify(client.create(SPEC), ROWS), keys)
    assert (
        "no signing key '-dash'"
        in run_command("keys", "withdraw-signing", "-dash", data_dir=tight.data_dir, status=3).err
    )
