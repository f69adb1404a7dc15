"""What each release stored opens whole in this version."""

import base64
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from isosketch import Client
from isosketch.certificates.recompute import verify_vectors
from isosketch.certificates.signature import verify_signature
from isosketch.errors import Unauthorized
from tests.support.command import run_command
from tests.support.redis import redis_server
from tests.support.service import running_service

RELEASES = [path.parent for path in sorted(Path(__file__).parent.glob("*/expected.json"))]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
# Release 1.0.0 has no recording of the command's files.
each_set_of_files = pytest.mark.parametrize(
    "release", [release for release in RELEASES if release.name != "1.0.0"], ids=lambda folder: folder.name
)


def restore_keys(release, redis):
    for name, dump in json.loads((release / "redis.json").read_text()).items():
        redis.client.restore(name, 0, base64.b64decode(dump))


def import_export(release, redis):
    run_command("import", release / "export.jsonl", redis_url=redis.url)


def shaped_like(found, expected):
    """``found`` without the fields that later releases added."""
    if isinstance(found, dict) and isinstance(expected, dict):
        return {name: shaped_like(found[name], expected[name]) for name in expected if name in found}
    if isinstance(found, list) and isinstance(expected, list) and len(found) == len(expected):
        return list(map(shaped_like, found, expected))
    return found


def test_there_is_a_release_to_check():
    assert RELEASES


@each_release
@pytest.mark.parametrize("load", [restore_keys, import_export])
def test_stored_records_give_the_same_answers_and_bytes(release, load, tmp_path):
    expected = json.loads((release / "expected.json").read_text())
    with redis_server(tmp_path / "redis") as redis:
        load(release, redis)
        with (
            running_service(tmp_path, redis_url=redis.url) as service,
            Client(service.url, expected["api_key"]) as client,
        ):
            assert service.http.get("/v1/projections").status_code == 401
            service.http.headers["Authorization"] = f"Bearer {expected['api_key']}"
            for path, answer in expected["answers"].items():
                assert shaped_like(service.http.get(path).json(), answer) == answer
            for ref, sketches in expected["sketches"].items():
                assert client.project(ref, expected["rows"]).tobytes().hex() == sketches
            assert all(key in client.public_keys()["keys"] for key in expected["public_keys"]["keys"])
            assert client.public_keys().get("withdrawn") == expected["public_keys"].get("withdrawn")
            for key in expected.get("revoked_keys", []):
                with Client(service.url, key) as revoked, pytest.raises(Unauthorized, match="revoked"):
                    revoked.projections()


@each_release
def test_saved_certificates_still_verify(release):
    expected = json.loads((release / "expected.json").read_text())
    saved = [answer for path, answer in expected["answers"].items() if path.startswith("/v1/certificates/")]
    assert saved
    for document in saved:
        certificate = verify_signature(document, expected["public_keys"])
        verify_vectors(certificate, [np.array(expected["rows"], dtype=np.float32)])


@pytest.fixture
def files(release, tmp_path, monkeypatch):
    """Work in a copy of the files that the release's command wrote. Returns what they should give."""
    monkeypatch.chdir(shutil.copytree(release / "files", tmp_path / "files"))
    return json.loads((release / "expected.json").read_text())["files"]


@each_set_of_files
def test_saved_specs_give_the_same_bytes(files):
    assert files["specs"]
    for name, sketches in files["specs"].items():
        run_command("project", "rows.npy", "again.npy", "--spec", name)
        assert np.load("again.npy").tobytes().hex() == sketches


@each_set_of_files
def test_saved_sketches_give_the_same_neighbours_and_name_their_projection(files):
    assert files["searches"]
    other = json.loads(Path("codes.json").read_text())["spec"] | {"seed": "999"}
    Path("other.json").write_text(json.dumps(other))
    for name, recorded in files["searches"].items():
        found = run_command("search", name, "rows.npy", "--spec", "codes.json", "--k", 3, "--json").json
        for result, expected in zip(found["results"], recorded["results"], strict=True):
            for neighbor, saved in zip(result["neighbors"], expected["neighbors"], strict=True):
                distance = pytest.approx(saved["distance"], abs=1e-5)
                assert shaped_like(neighbor, saved) == saved | {"distance": distance}
        refusal = run_command("search", name, "rows.npy", "--spec", "other.json", status=2)
        assert recorded["projection_id"] in refusal.err


@each_set_of_files
def test_an_output_folder_resumes_with_its_finished_shards(files):
    summary = run_command("project", "shards", "sketches", "--spec", "codes.json", "--resume", "--json").json
    assert summary["n_resumed_shards"] == summary["n_shards"] == files["n_shards"]


@each_set_of_files
def test_certificate_files_still_verify(files):
    assert files["verify"]
    for arguments in files["verify"]:
        assert run_command("verify", *arguments, "--json").json["vectors_checked"]
