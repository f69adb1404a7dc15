"""``project``, with and without a service."""

import csv
import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import pytest
import scipy.sparse

from isosketch import Client, Projector, sample
from isosketch.cli import options
from isosketch.cli.options import MeasureFlags, ReadFlags, SpecFlags
from isosketch.formats.options import ReadOptions
from isosketch.models.certificate_2 import CertifyRequest
from isosketch.models.spec_fields import Metric, OutputType, SpecFields
from tests.support.command import run_command
from tests.support.redis import eventually
from tests.support.service import environment

ROWS = sample.load()[:40]
SPEC = {"input_dim": 384, "output_dim": 16, "seed": 7}
FLAGS = "--output-dim", 16, "--seed", 7
# Narrow, and more than one chunk.
LONG = np.random.default_rng(0).normal(size=(20_000, 4)).astype(np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", ROWS)
    return tmp_path


def listing():
    return sorted(path.name for path in Path().iterdir())


def test_every_way_to_name_a_projection_gives_the_same_file(service):
    run_command("create", "--input-dim", 384, *FLAGS, "--name", "files", url=service.url)
    run_command("show", "files", "--save", "saved.json", url=service.url)
    Path("typed.json").write_text(json.dumps(SPEC), encoding="utf-16")
    Path("summary.json").write_text(run_command("project", "in.npy", "out.npy", *FLAGS, "--json").out)
    for choice in [
        FLAGS,
        ("--spec", "saved.json"),
        ("--spec", "typed.json"),
        ("--spec", "summary.json"),
        ("--projection", "files", "--url", service.url),
        ("--projection", "files@1", "--url", service.url, "--local"),
    ]:
        Path("out.npy").unlink()
        done = run_command("project", "in.npy", "out.npy", *choice)
        assert np.load("out.npy").tobytes() == Projector(SPEC).project(ROWS).tobytes()
        assert Projector(SPEC).id in done.out
        assert done.err == ""


def test_a_saved_chain_with_a_stored_matrix_runs_with_no_service(service):
    with Client(service.url) as client:
        stages = [client.fit("pca", ROWS, output_dim=12), client.create(input_dim=12, output_dim=5)]
        chain = client.create(stages=stages)
        served = client.project(chain, ROWS)
    Path("bare.json").write_text(
        run_command("show", chain.id, "--save", "all.json", "--json", url=service.url).out
    )
    run_command("project", "in.npy", "out.npy", "--spec", "all.json")
    assert np.load("out.npy").tobytes() == served.tobytes()
    assert "--save" in run_command("project", "in.npy", "out.npy", "--spec", "bare.json", status=2).err


def test_wide_sparse_rows_go_through_a_service(service):
    rows = scipy.sparse.csr_array(([1.5, 2, -3], [0, 5, 10**9 - 1], [0, 2, 2, 3]), shape=(3, 10**9))
    scipy.sparse.save_npz("in.npz", rows)
    projection = service.create(family="sparse", input_dim=10**9, output_dim=16)
    run_command(
        "project",
        "in.npz",
        "out.npy",
        "--projection",
        projection["id"],
        "--certify",
        "c.json",
        url=service.url,
    )
    assert np.load("out.npy").tobytes() == Projector(projection).project(rows).tobytes()
    run_command("verify", "c.json", "in.npz", url=service.url)


def test_other_columns_are_kept_or_their_loss_is_reported():
    Path("in.csv").write_text('id;title;x;y;z\n007;"a;b";1,5;2;3\n008;[red]\x1b[2J;4;5;6\n')
    flags = "--output-dim", 2, "--seed", 1
    assert "with id, title" in run_command("project", "in.csv", "out.csv", *flags).out
    header, *lines = csv.reader(Path("out.csv").read_text().splitlines())
    assert header == ["id", "title", "sketch_0", "sketch_1"]
    assert [line[:2] for line in lines] == [["007", "a;b"], ["008", "[red]\x1b[2J"]]
    expected = Projector({"input_dim": 3, "output_dim": 2, "seed": 1}).project([[1.5, 2, 3], [4, 5, 6]])
    assert np.array_equal(np.array([line[2:] for line in lines], np.float32), expected)
    assert "Left out of out.npy: id, title" in run_command("project", "in.csv", "out.npy", *flags).err


def test_a_note_says_why_pickled_ids_are_left_out():
    np.savez("in.npz", ids=np.array(["a"] * len(ROWS), object), x=ROWS)
    note = run_command("project", "in.npz", "out.csv", *FLAGS).err
    assert "Left out of out.csv: ids" in note
    assert "astype(str)" in note


def test_the_flags_are_the_options_that_messages_name():
    assert vars(ReadFlags()).keys() == {*ReadOptions.model_fields, "input_format", "on_missing"}
    assert vars(MeasureFlags()).keys() == CertifyRequest.model_fields.keys() - {"format"}
    not_flags = {"format", "input_dim", "matrix", "method", "stages"}
    assert vars(SpecFlags()).keys() == SpecFields.model_fields.keys() - not_flags
    assert (options.Metric, options.OutputType) == (Metric, OutputType)


def test_an_empty_file_gives_an_empty_file():
    np.save("in.npy", ROWS[:0])
    assert (
        "no rows"
        in run_command("project", "in.npy", "out.npy", *FLAGS, "--certify", "c.json", "--eps", 0.1).err
    )
    assert np.load("out.npy").shape == (0, 16)
    assert json.loads(Path("c.json").read_text())["verdict"] == "nothing_to_check"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in.npy out.npy", "choose a projection"),
        ("in.npy out.npy --output-dim 4", "needs --seed"),
        ("in.npy out.npy --spec unseeded.json", "seed"),
        ("in.npy out.npy --spec in.npy", "in.npy is not JSON"),
        ("in.npy out.npy --spec none.json", "cannot read none.json"),
        ("in.npy out.npy --spec spec.json --output-type bits", "leave out --output-type"),
        ("in.npy out.npy --spec spec.json --eps 0.1", "without --certify"),
        ("in.npy out.npy --spec spec.json --certify c.json --eps 7", "eps"),
        ("in.npy out.npy --spec spec.json --certify c.json --n-points 5", "has 40 rows"),
        ("in.npy out.npy --spec spec.json --certify c.json --signed", "only a service"),
        ("in.npy out.npy --spec spec.json --skip-lines -1", "--skip-lines"),
        ("in.npy out.npy --spec spec.json --input-dim 5", "takes 384"),
        ("in.npy out.npy --output-dim 4 --seed x", "seed"),
        ("in.npy out.npy --output-dim 4 --seed 1 --density half", "--density"),
        ("none.npy out.npy --spec spec.json", "no file none.npy"),
        ("in.npy out.xlsx --spec spec.json", "--output-format"),
        ("in.npy none/out.npy --spec spec.json", "no folder"),
        ("in.npy - --spec spec.json", "needs --output-format"),
        ("in.npy - --spec spec.json --output-format npy", "cannot go to standard output"),
        ("in.npy /dev/stdout --spec spec.json --output-format csv", "must be a file"),
        ("- out.npy --spec spec.json --input-format parquet", "is a pipe"),
        ("in.npy out.npy --spec spec.json --certify spec.json", "same file"),
        ("in.npy in.npy --spec spec.json", "same file"),
        ("in.npy link.npy --spec spec.json", "same file"),
        ("in.npy spec.json --spec spec.json", "same file"),
        ("in.npy out.npy --spec spec.json --certify link.npy", "same file"),
        ("in.npy out.npy --spec spec.json --certify ./out.npy", "would both be"),
    ],
)
def test_a_wrong_call_names_its_cause_and_changes_no_file(arguments, cause):
    Path("spec.json").write_text(json.dumps(SPEC))
    Path("unseeded.json").write_text('{"input_dim": 384, "output_dim": 4}')
    Path("link.npy").symlink_to("in.npy")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in run_command("project", *arguments.split(), status=2).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_late_bad_row_is_named_and_the_old_output_stays(service):
    rows = LONG.copy()
    rows[17_000] = 0
    np.save("in.npy", rows)
    Path("out.npy").write_text("the last good run")
    projection = service.create(input_dim=4, output_dim=2, metric="cosine")["id"]
    for where in [], ["--local"]:
        done = run_command(
            "project", "in.npy", "out.npy", "--projection", projection, *where, url=service.url, status=2
        )
        assert "in.npy: row 17000: the vector is all zeros" in done.err
        assert (listing(), Path("out.npy").read_text()) == (["in.npy", "out.npy"], "the last good run")


def test_local_sends_none_of_the_vectors(service, monkeypatch):
    bodies, send = [], httpx.Client.send
    monkeypatch.setattr(httpx.Client, "send", lambda *args: bodies.append(args[1].content) or send(*args))
    flags = "--projection", Projector(SPEC).id, "--certify", "c.json"
    with Client(service.url) as client:
        client.create(SPEC)
    run_command("project", "in.npy", "out.npy", *flags, "--local", url=service.url)
    assert not any(ROWS[0].tobytes() in body for body in bodies)
    run_command("project", "in.npy", "out.npy", *flags, url=service.url)
    assert any(ROWS[0].tobytes() in body for body in bodies)


def test_a_violated_certificate_fails_the_command_and_both_files_are_whole():
    done = run_command(
        "project", "in.npy", "out.npy", *FLAGS, "--certify", "c.json", "--eps", 0.01, "--json", status=1
    )
    assert done.json["certificate"] == json.loads(Path("c.json").read_text())
    assert (done.json["certificate"]["verdict"], np.load("out.npy").shape) == ("violated", (40, 16))


def test_a_terminal_shows_progress_and_sigterm_leaves_no_file():
    # A sparse file of zeros: hours of rows, and no disk space.
    with Path("in.f32").open("wb") as file:
        file.truncate(4 * 1024 * 10**8)
    screen, terminal = pty.openpty()
    os.set_blocking(screen, False)
    shown = bytearray()

    def shows_rows():
        try:
            shown.extend(os.read(screen, 2**16))
        except BlockingIOError:
            return False
        return b" rows" in shown

    flags = "--input-dim", "1024", "--output-dim", "1", "--seed", "1", "--family", "rademacher"
    command = [sys.executable, "-m", "isosketch", "project", "in.f32", "out.npy", *flags]
    with subprocess.Popen(command, stderr=terminal, env=environment() | {"TERM": "xterm"}) as process:
        try:
            eventually(shows_rows, seconds=240)
            assert any(name.endswith(".part") for name in listing())
            process.terminate()
            eventually(lambda: shows_rows() is not None and process.poll() is not None, seconds=60)
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)
            Path("in.f32").unlink()
    assert b"Projecting" in shown
    assert (process.returncode, listing()) == (128 + signal.SIGTERM, ["in.npy"])


def test_a_local_projection_imports_no_client_and_no_statistics(tmp_path):
    np.save(tmp_path / "in.npy", np.eye(3, 64, dtype=np.float32))
    command = [sys.executable, "-X", "importtime", "-m", "isosketch", "project", "in.npy", "out.npy"]
    for _ in range(2):  # The first run may have to compile, for which Numba imports parts of SciPy.
        done = subprocess.run(
            [*command, "--output-dim=8", "--seed=1"], cwd=tmp_path, capture_output=True, text=True, check=True
        )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numba" in imported
    assert not imported & {"scipy.sparse", "scipy.special", "httpx", "fastapi", "redis", "pyarrow"}
