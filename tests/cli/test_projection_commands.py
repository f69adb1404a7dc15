"""``create``, ``list``, ``show``, ``plan`` and ``calibrate``, and what all commands print."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from isosketch import Projector, Spec, __version__, sample
from isosketch.cli import jobs, terminal
from isosketch.cli.options import ReadFlags
from tests.support.command import run_command

HOSTILE = "[bold]a[/oops]:smile:\x1b]0;title\x07\x9b2J\u202e\r\n"
TAMED = r"[bold]a[/oops]:smile:\x1b]0;title\x07\x9b2J\u202e\r\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", sample.load()[:200])


@pytest.fixture
def served(service):
    return lambda line, **settings: run_command(*line.split(), url=service.url, **settings)


def test_what_is_created_is_listed_and_shown_in_full(served):
    seed, flags = 2**100 + 1, "--family achlioptas --density 0.123456789 --metric cosine --output-type int8"
    made = served(f"create --input-dim 30 --output-dim 9 --seed {seed} {flags} --name listed --json").json
    assert (made["id"], made["spec"]["seed"]) == (Spec.parse(made["spec"]).id, str(seed))
    [line] = [line for line in served("list").out.splitlines() if made["id"] in line]
    assert line.split() == [made["id"], "achlioptas", "30→9", "cosine", "int8", "listed@1"]
    assert made["id"] in [item["id"] for item in served("list --json").json["projections"]]
    assert served("show listed --json").json == made
    assert all(
        part in served("show listed@1").out for part in (made["id"], str(seed), "0.123456789", "warning")
    )


def test_a_name_moves_only_when_told_to(served):
    line = "create --input-dim 9 --output-dim 3 --name repointed --json --seed"
    assert served(f"{line} 1").json == served(f"{line} 1").json
    assert "--move" in served(f"{line} 2", status=3).err
    assert served(f"{line} 2 --move").json["name"]["version"] == 2


def test_a_target_or_stages_stand_for_the_dimensions(served):
    first = served("create --input-dim 1536 --n-points 100000 --eps 0.2 --name wide --json").json
    assert 950 < first["spec"]["output_dim"] < 980
    second = served(f"create --input-dim {first['spec']['output_dim']} --output-dim 5 --json").json
    assert served(f"create --stage wide --stage {second['id']} --json").json["spec"]["stages"] == [
        first["id"],
        second["id"],
    ]
    assert (
        "What would work"
        in served("create --input-dim 99 --n-points 999 --eps 0.1 --family gaussian", status=2).err
    )


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("create", 2, "--input-dim"),
        ("create --input-dim 8 --eps 0.1", 2, "n_points"),
        ("create --spec s.json --seed 1", 2, "leave out --seed"),
        ("show nothing", 3, "nothing"),
        ("list --api-key wrong", 3, "key"),
        ("list --url localhost", 2, "expected one like"),
        ("plan --n-points 10", 2, "--eps or --output-dim"),
        ("plan", 2, "--n-points or --set"),
        ("plan in.npy --eps 0.5 --output-dim 3", 2, "--eps or --output-dim"),
        ("plan --set subspace,10 --eps 0.1", 2, "--set"),
        ("plan in.npy --n-points 10 --eps 0.1", 2, "leave out --n-points"),
        ("calibrate in.npy", 2, "--recall or --eps"),
        ("calibrate in.npy --recall 0.5 --save in.npy", 2, "same file"),
    ],
)
def test_an_error_has_its_exit_code_and_prints_no_result(served, line, status, cause):
    done = served(line, status=status)
    assert (cause in done.err, done.out) == (True, "")


def test_a_service_that_is_away_is_exit_code_3():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        assert f"no response from the service at {url}" in run_command("list", url=url, status=3).err


@pytest.mark.parametrize(
    "line",
    [
        "plan --n-points 100000 --eps 0.2 --input-dim 1536",
        "plan --n-points 1000 --output-dim 500 --distances plain --metric cosine",
        "plan --set union,dim=10,count=100 --eps 0.2",
        "plan --n-points 50 --eps 0.6 --input-dim 20000 --stages achlioptas,orthogonal",
        "plan in.npy --eps 0.5",
    ],
)
def test_a_plan_is_the_same_here_and_there_and_its_table_shows_it(served, line):
    here = run_command(*line.split(), "--json").json
    assert here == served(f"{line} --json").json
    rows = [row.split() for row in run_command(*line.split()).out.splitlines()]
    for plan in here["plans"]:
        assert [plan["family"], str(plan["output_dim"] or "-")] in [row[:2] for row in rows]


def test_a_calibrated_spec_is_ready_to_use(served):
    line = "calibrate in.npy --recall 0.6 --seed 1 --compare pca"
    shown = run_command(*line.split(), "--save", "spec.json").out
    spec = json.loads(Path("spec.json").read_text())
    assert (
        served(f"{line} --json").json["spec"] == spec == served("create --spec spec.json --json").json["spec"]
    )
    assert next(row.split()[0] for row in shown.splitlines() if "← chosen" in row) == str(spec["output_dim"])


def test_a_target_that_cannot_be_met_fails_and_saves_nothing():
    flags = "--recall", 1, "--output-type", "bits", "--save", "spec.json"
    assert "cannot be met" in run_command("calibrate", "in.npy", *flags, status=1).out
    assert not Path("spec.json").exists()


@pytest.mark.parametrize("sparse", [False, True])
def test_a_large_file_is_sampled_evenly(sparse):
    rows = np.arange(1, 60_001, dtype=np.float32)[:, None] * [1, 2]
    scipy.sparse.save_npz("long.npz", scipy.sparse.csr_array(rows)) if sparse else np.savez("long.npz", rows)
    with jobs.sample_of(Path("long.npz"), ReadFlags()) as drawn:
        assert np.array_equal(scipy.sparse.csr_array(drawn.rows).toarray(), rows[drawn.numbers])
        assert len(set(drawn.numbers)) == 4096
        assert np.abs(np.bincount(drawn.numbers // 15_000) - 1024).max() < 100


def test_a_samples_rows_are_named_as_in_the_file(monkeypatch):
    monkeypatch.setattr(jobs, "SAMPLE_ROWS", 60)
    rows = np.load("in.npy")
    result = run_command("calibrate", "in.npy", "--eps", 0.5, "--seed", 1, "--json").json
    pair = rows[result["measured"]["worst_pair"]]
    ratio = (
        np.square(np.diff(Projector(result).project(pair), axis=0)).sum()
        / np.square(np.diff(pair, axis=0)).sum()
    )
    assert ratio == pytest.approx(result["measured"]["worst_pairs"][0]["ratio"], rel=1e-4)

    with jobs.sample_of(Path("in.npy"), ReadFlags()) as drawn:
        rows[zero := drawn.numbers[-1]] = 0
    np.save("in.npy", rows)
    assert (
        f"isosketch: in.npy: row {zero}: the vector is all zeros"
        in run_command("calibrate", "in.npy", "--eps", 0.9, "--metric", "cosine", status=2).err
    )


def test_users_text_is_never_markup_or_an_escape(capsys):
    terminal.say(HOSTILE)
    terminal.table([HOSTILE], [[HOSTILE]])
    terminal.facts([(HOSTILE, HOSTILE)])
    assert capsys.readouterr().out.split() == [TAMED] * 5

    Path("in.jsonl").write_text(json.dumps({HOSTILE: "x", "embedding": [1, 2]}))
    flags = "--output-dim", 1, "--seed", 1
    assert TAMED in run_command("project", "in.jsonl", "out.csv", *flags).out
    assert TAMED in run_command("project", "in.jsonl", "out.npy", *flags).err
    assert TAMED in run_command("project", HOSTILE, "out.npy", *flags, status=2).err


def test_the_version_is_printed():
    assert run_command("--version").out == f"isosketch {__version__}\n"


def test_help_loads_no_numerical_library():
    code = (
        "import sys, isosketch.cli.main; print(*{'numpy', 'numba', 'httpx', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
