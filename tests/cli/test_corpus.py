"""One signed certificate for an input that is larger than a request."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse import csr_array, save_npz

from tests.api.helpers import npy, rows
from tests.support.command import run_command
from tests.support.service import environment

ROWS = rows(260, 24)


@pytest.fixture(scope="module")
def signed(small_service):
    projection = small_service.create(input_dim=24, output_dim=22, seed=1)
    return "--projection", projection["id"], "--signed", "--eps", 0.9, "--url", small_service.url


@pytest.fixture
def corpus(tmp_path):
    (folder := tmp_path / "corpus").mkdir()
    for name, shard in {"a": ROWS[:30], "b": ROWS[:0], "c": ROWS[30:200], "d": ROWS[200:]}.items():
        np.save(folder / f"{name}.npy", shard)
    return folder


def test_a_folder_gets_one_certificate_that_fails_once_a_value_changes(signed, corpus, tmp_path):
    saved, trust = tmp_path / "certificate.json", signed[-2:]
    shown = run_command("project", corpus, tmp_path / "out.npy", "--certify", saved, *signed).out
    certificate = json.loads(saved.read_text())
    assert (certificate["n_vectors"], certificate["verdict"]) == (260, "holds_on_sample")
    assert [shard["n_vectors"] for shard in certificate["corpus"]["shards"]] == [30, 170, 60]
    assert "wrong sketch" in " ".join(shown.split())
    assert run_command("certify", corpus, "--json", *signed).json["draws"] == certificate["draws"]

    np.save(tmp_path / "joined.npy", ROWS)
    for vectors in corpus, tmp_path / "joined.npy":
        run_command("verify", saved, vectors, *trust)
    changed = ROWS[200:].copy()
    changed[59, 23] = np.nextafter(changed[59, 23], np.inf)
    np.save(corpus / "d.npy", changed)
    assert "d.npy" in run_command("verify", saved, corpus, *trust, status=1).err

    run_command("show", saved, "--report", page := tmp_path / "report.html")
    assert certificate["corpus"]["shards"][2]["root"] in page.read_text()


def test_a_resumed_run_gives_the_same_certificate(signed, corpus, tmp_path):
    saved, out = tmp_path / "certificate.json", f"{tmp_path}/out/"
    whole = run_command("certify", corpus, "--json", *signed).json
    np.save(corpus / "d.npy", ROWS[200:] * np.nan)
    run_command("project", corpus, out, "--certify", saved, *signed, status=2)
    np.save(corpus / "d.npy", ROWS[200:])
    run_command("project", corpus, out, "--certify", saved, "--resume", *signed)
    resumed = json.loads(saved.read_text())
    assert (resumed["corpus"], resumed["measured"]) == (whole["corpus"], whole["measured"])


def test_a_pipe_and_a_sparse_file_are_certified(signed, tmp_path):
    saved = tmp_path / "certificate.json"
    command = [sys.executable, "-m", "isosketch", "certify", "-", "--input-format", "npy", "--save", saved]
    subprocess.run([*command, *map(str, signed)], input=npy(ROWS), env=environment(), check=True)
    save_npz(sparse := tmp_path / "sparse.npz", csr_array(ROWS))
    run_command("verify", saved, sparse, *signed[-2:])
    assert run_command("certify", sparse, "--json", *signed).json["input_form"] == "sparse"


def test_an_input_that_fits_in_a_request_is_measured_in_full(signed, corpus):
    certificate = run_command("certify", corpus / "a.npy", "--json", *signed).json
    assert (certificate["verdict"], certificate.get("corpus")) == ("holds", None)


def test_recall_is_refused_for_a_spot_check_before_the_work(signed, corpus):
    assert "cannot judge recall" in run_command("certify", corpus, "--recall", 0.5, *signed, status=2).err
