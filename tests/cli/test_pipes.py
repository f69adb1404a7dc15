"""``-`` as standard input and output."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from isosketch import Projector, read_vectors, sample
from isosketch.formats import FORMATS
from tests.support import needs
from tests.support.command import run_command
from tests.support.service import environment

ROWS = sample.load()[:30, :24]
FLAGS = "--output-dim", 8, "--seed", 7
SKETCHES = Projector({"input_dim": 24, "output_dim": 8, "seed": 7}).project(ROWS)
LINES = "".join(
    json.dumps({"id": f"=d{row}", "vector": ROWS[row].tolist()}) + "\n" for row in range(30)
).encode()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.jsonl").write_bytes(LINES)


def formats_that(ability):
    return [name for name, entry in FORMATS.items() if getattr(entry, ability)]


# Of Arrow's two formats, only the stream format can come from a pipe.
@pytest.mark.parametrize("name", sorted(set(formats_that("reads_pipe")) - {"arrow", "feather"}))
def test_standard_input_gives_what_the_file_gives(name):
    if FORMATS[name].requires:
        needs.module("pyarrow")
    run_command("project", "in.jsonl", f"wide.{name}", "--output-dim", 20, "--seed", 1)
    flags = *FLAGS, "--input-dim", 20
    run_command("project", f"wide.{name}", "file.jsonl", *flags)
    run_command(
        "project", "-", "pipe.jsonl", *flags, "--input-format", name, stdin=Path(f"wide.{name}").read_bytes()
    )
    assert Path("pipe.jsonl").read_bytes() == Path("file.jsonl").read_bytes()
    assert read_vectors("pipe.jsonl").shape == (30, 8)


@pytest.mark.parametrize("name", formats_that("writes_pipe"))
@pytest.mark.parametrize("summary", [(), ("--json",)])
def test_standard_output_holds_only_the_sketches(name, summary):
    if FORMATS[name].requires:
        needs.module("pyarrow")
    flags = *FLAGS, "--output-format", name, "--certify", "c.json", "--eps", 0.01, *summary
    done = run_command("project", "in.jsonl", "-", *flags, status=1)
    assert "violated" in done.err
    Path(f"out.{name}").write_bytes(done.bytes)
    assert np.array_equal(read_vectors(f"out.{name}", input_dim=8), SKETCHES)


def test_a_folder_goes_to_standard_output_as_one_table():
    for name in "lang=de", "lang=en":
        Path("in", name).mkdir(parents=True)
        Path("in", name, "0.jsonl").write_bytes(LINES)
    done = run_command("project", "in", "-", *FLAGS, "--output-format", "csv")
    Path("out.csv").write_bytes(done.bytes)
    assert np.array_equal(read_vectors("out.csv"), np.vstack([SKETCHES, SKETCHES]))
    assert "partition" in done.err


def test_standard_input_is_certified_verified_and_calibrated():
    piped = {"stdin": LINES}
    run_command("certify", "-", *FLAGS, "--input-format", "jsonl", "--save", "c.json", **piped)
    run_command("verify", "c.json", "in.jsonl", "--no-signature")
    run_command("verify", "c.json", "-", "--input-format", "jsonl", "--no-signature", **piped)
    flags = "--eps", 0.9, "--seed", 1, "--json", "--input-format", "jsonl"
    assert (
        run_command("calibrate", "-", *flags, **piped).json
        == run_command("calibrate", "in.jsonl", *flags).json
    )


def test_a_bad_row_of_standard_input_is_named_and_leaves_no_file():
    stdin = LINES + json.dumps({"id": "z", "vector": [0] * 24}).encode()
    flags = *FLAGS, "--metric", "cosine", "--input-format", "jsonl"
    assert (
        "standard input: row 30" in run_command("project", "-", "out.npy", *flags, stdin=stdin, status=2).err
    )
    assert not Path("out.npy").exists()


def test_a_reader_that_stops_early_ends_the_command_as_sigpipe_would():
    np.save("in.npy", np.ones((20_000, 24), np.float32))
    command = [sys.executable, "-m", "isosketch", "project", "-", "-", *map(str, FLAGS)]
    command += ["--input-format", "npy", "--output-format", "jsonl"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with (
        Path("in.npy").open("rb") as file,
        subprocess.Popen(command, stdin=file, env=environment(), **pipes) as process,
    ):
        assert len(json.loads(process.stdout.readline())["sketch"]) == 8
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 128 + signal.SIGPIPE)
