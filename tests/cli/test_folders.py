"""Folders of shards: ``project`` and ``--resume``, and the commands that read a whole folder."""

import contextlib
import gzip
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import pytest

from isosketch import Client, Projector, sample
from isosketch.cli import terminal
from tests.support import needs
from tests.support.command import run_command
from tests.support.redis import eventually
from tests.support.service import environment

ROWS = sample.load()[:60, :24]
FLAGS = "--output-dim", 8, "--seed", 7
PROJECTOR = Projector({"input_dim": 24, "output_dim": 8, "seed": 7})
SKETCHES = PROJECTOR.project(ROWS)
SHARDS = {"lang=de/part-0.npy": ROWS[:0], "lang=de/part-1.npy": ROWS[:25], "lang=en/a/part-0.npy": ROWS[25:]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def new(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return Path(path)


@pytest.fixture
def arrays(folder):
    for name, rows in SHARDS.items():
        np.save(new(f"in/{name}"), rows)


def contents(folder):
    """Each file's bytes. The record of the job is left out, because its files are empty."""
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.stat().st_size)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def project(*flags, target="out", **settings):
    return run_command("project", "in", target, *FLAGS, *flags, **settings)


def json_lines(first, stop, **fields):
    rows = ({"id": row, **fields, "embedding": ROWS[row].tolist()} for row in range(first, stop))
    return "".join(json.dumps(row) + "\n" for row in rows)


def test_the_tree_is_mirrored_without_hidden_files_and_other_files_are_named(arrays):
    for name in "_SUCCESS", ".part-0.npy.crc", "lang=de/._part-1.npy", "_temporary/0/x.npy", "README.md":
        new(f"in/{name}").write_text("not vectors")
    np.save(new("in/_day=1/x.npy"), ROWS[:2])
    done = project("--json")
    expected = SHARDS | {"_day=1/x.npy": ROWS[:2]}
    assert contents("out").keys() == expected.keys()
    for name, rows in expected.items():
        assert np.array_equal(np.load(f"out/{name}"), PROJECTOR.project(rows))
    assert (done.json["n_vectors"], done.json["n_shards"]) == (62, 4)
    assert done.err == "Skipped in in, by their extension: 'README.md'.\n"


def uneven_parquet_shards():
    """The first shard is empty, as Spark's often is. The others differ in their columns' order and types."""
    pa, pq = needs.module("pyarrow"), needs.module("pyarrow.parquet")
    vectors = pa.array(ROWS.tolist(), pa.list_(pa.float32()))
    ids = pa.array(range(60), pa.int64())
    tables = {
        "lang=de/part-0": {"id": ids[:0], "embedding": vectors[:0]},
        "lang=de/part-1": {"id": ids[:25].cast("int32"), "title": pa.nulls(25), "embedding": vectors[:25]},
        "lang=en/part-0": {"embedding": vectors[25:], "title": ["a title"] * 35, "id": ids[25:]},
    }
    for name, columns in tables.items():
        pq.write_table(pa.table(columns), new(f"in/{name}.snappy.parquet"))


def uneven_json_shards():
    new("in/lang=de/part-0.jsonl").touch()
    new("in/lang=de/part-1.jsonl.gz").write_bytes(gzip.compress(json_lines(0, 25).encode()))
    new("in/lang=en/part-0.ndjson").write_text(json_lines(25, 60, title="a title"))


@pytest.mark.parametrize("write_shards", [uneven_parquet_shards, uneven_json_shards])
def test_uneven_shards_give_one_dataset_to_pyarrow_polars_and_duckdb(write_shards):
    pq, polars, duckdb = map(needs.module, ["pyarrow.parquet", "polars", "duckdb"])
    write_shards()
    project("--output-format", "parquet")
    first, *others = (pq.read_schema(f"out/{name}") for name in contents("out"))
    assert [first.equals(other, check_metadata=True) for other in others] == [True, True]
    expected = [
        {
            "id": row,
            "title": None if row < 25 else "a title",
            "sketch": sketch,
            "lang": "de" if row < 25 else "en",
        }
        for row, sketch in enumerate(SKETCHES.tolist())
    ]
    assert pq.read_table("out").to_pylist() == expected
    assert polars.read_parquet("out").to_dicts() == expected
    query = "select id, title, sketch, lang from read_parquet('out/**/*.parquet') order by id"
    assert duckdb.sql(query).fetchall() == [tuple(row.values()) for row in expected]


@pytest.mark.parametrize("ids", [np.array([], int), np.array([], float), np.array([], object)])
@pytest.mark.parametrize("vectors", [np.array([], float), np.array([], object)])
def test_the_arbitrary_types_of_an_empty_pandas_shard_change_nothing(ids, vectors):
    pandas, pq = needs.module("pandas"), needs.module("pyarrow.parquet")
    pandas.DataFrame({"id": ids, "embedding": vectors}).to_parquet(new("in/0.parquet"))
    pandas.DataFrame({"id": [2**62 + 1], "embedding": [ROWS[0]]}).to_parquet("in/1.parquet")
    project()
    assert pq.read_table("out").to_pylist() == [{"id": 2**62 + 1, "sketch": SKETCHES[0].tolist()}]


def test_a_shard_whose_vectors_are_all_missing_is_kept():
    pandas = needs.module("pandas")
    for number, vector in enumerate([None, ROWS[0]]):
        pandas.DataFrame({"id": [number], "embedding": [vector]}).to_parquet(new(f"in/{number}.parquet"))
    project("--on-missing", "keep")
    assert pandas.read_parquet("out")["sketch"].isna().tolist() == [True, False]


def test_an_empty_csv_shard_gets_the_header_of_the_others():
    uneven_json_shards()
    project(target="out.csv")
    headers = {text.splitlines()[0] for text in contents("out.csv").values()}
    assert (len(contents("out.csv")), len(headers)) == (3, 1)
    assert headers.pop().startswith(b"id,title,sketch")


def test_compressed_and_extensionless_shards_get_the_extension_of_what_is_written():
    new("in/a.jsonl.gz").write_bytes(gzip.compress(json_lines(0, 2).encode()))
    project()
    new("hive/000000_0").write_text(json_lines(0, 2))
    assert "--input-format" in run_command("project", "hive", "other", *FLAGS, status=2).err
    run_command("project", "hive", "other", *FLAGS, "--input-format", "jsonl")
    assert contents("other") == {"000000_0.jsonl": contents("out")["a.jsonl"]}


def test_several_formats_are_refused_until_one_is_chosen(arrays):
    new("in/manifest.json").write_text("{}")
    assert "'manifest.json'; choose the format of the shards with --input-format" in project(status=2).err
    assert "manifest.json" in project("--input-format", "npy").err
    assert contents("out").keys() == SHARDS.keys()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("in in", "cannot be inside"),
        ("in in/out", "cannot be inside"),
        ("in/lang=de in", "cannot be inside"),
        ("in link/out", "cannot be inside"),
        ("in file.npy", "must be one too"),
        ("in mine", "did not write"),
        ("in mine --resume", "did not write"),
        ("in none/out", "no folder"),
        ("in out --output-format xlsx", "--output-format"),
        ("in out --certify in/c.json", "taken for a shard"),
        ("in out --certify out/c.json", "taken for a shard"),
        ("empty out", "no shards"),
        ("loop out", "a link to a folder that holds it"),
        ("broken out", "broken/gone.npy is not a regular file"),
        ("twins out --output-format csv", "would both be written"),
        ("file.npy out.npy --resume", "--resume"),
    ],
)
def test_a_wrong_call_names_its_cause_and_writes_nothing(arrays, line, cause):
    for name in "file.npy", "mine/notes.npy":
        np.save(new(name), ROWS)
    for name in "twins/a.jsonl", "twins/a.ndjson":
        new(name).write_text(json_lines(0, 1))
    new("empty/_SUCCESS").touch()
    new("loop/again").symlink_to(".")
    new("broken/gone.npy").symlink_to("nowhere")
    Path("link").symlink_to("in")
    before = sorted(Path().rglob("*"))
    assert cause in run_command("project", *line.split(), *FLAGS, status=2).err
    assert sorted(Path().rglob("*")) == before


def test_a_bad_row_is_named_in_its_shard_and_the_job_goes_on_once_it_is_mended(arrays):
    damaged = ROWS[25:].copy()
    damaged[3] = 0
    np.save("in/lang=en/a/part-0.npy", damaged)
    for command in (
        ["project", "in", "out", *FLAGS],
        ["certify", "in", *FLAGS],
        ["calibrate", "in", "--recall", 0.5],
    ):
        assert "in/lang=en/a/part-0.npy: row 3: " in run_command(*command, "--metric", "cosine", status=2).err
    assert sorted(contents("out")) == ["lang=de/part-0.npy", "lang=de/part-1.npy"]
    np.save("in/lang=en/a/part-0.npy", ROWS[25:])
    summary = project("--metric", "cosine", "--resume", "--json").json
    assert (summary["n_resumed_shards"], summary["n_vectors"]) == (2, 60)


def test_resume_redoes_exactly_the_shards_whose_input_or_output_has_changed():
    for number in range(6):
        np.save(new(f"in/{number}.npy"), ROWS[10 * number :][:10])
    project()
    before = Path("in/0.npy").stat()
    np.save("in/0.npy", ROWS[50:])
    os.utime("in/0.npy", ns=(before.st_atime_ns, before.st_mtime_ns))
    Path("out/1.npy").unlink()
    shutil.copy("out/3.npy", "out/2.npy")
    Path("in/4.npy").touch()
    np.save("in/6.npy", ROWS)
    inodes = [Path(f"out/{number}.npy").stat().st_ino for number in (3, 4, 5)]
    assert "Already finished: 3." in project("--resume").out
    assert [Path(f"out/{number}.npy").stat().st_ino for number in (3, 4, 5)] == inodes
    project(target="fresh")
    assert contents("out") == contents("fresh")


def test_a_new_column_in_one_shard_redoes_all_of_them():
    new("in/a.jsonl").write_text(json_lines(0, 2))
    project("--output-format", "csv")
    new("in/b.jsonl").write_text(json_lines(2, 4, title="new"))
    assert project("--output-format", "csv", "--resume", "--json").json["n_resumed_shards"] == 0
    assert all(text.startswith(b"id,title,") for text in contents("out").values())


def test_resume_refuses_whatever_would_mix_two_jobs(arrays):
    project()
    before = contents("out")
    assert "add --resume" in project(status=2).err
    assert f"of the projection {PROJECTOR.id}, not" in project("--resume", "--metric", "cosine", status=2).err
    assert "--output-format" in project("--resume", "--output-format", "csv", status=2).err
    assert "--on-missing" in project("--resume", "--on-missing", "skip", status=2).err
    Path("in/lang=de/part-1.npy").unlink()
    assert "remove 'lang=de/part-1.npy'" in project("--resume", status=2).err
    assert contents("out") == before
    Path("out/lang=de/part-1.npy").unlink()
    assert project("--resume", "--json").json["n_vectors"] == 35


def test_after_kill_9_resume_gives_the_same_shards_and_certificate():
    rows = np.random.default_rng(0).normal(size=(60, 1024)).astype(np.float32)
    for number in range(3):
        rows[20 * number :][:20].tofile(new(f"in/{number}.f32"))
    # A sparse file of zeros keeps the job busy in its second shard.
    os.truncate("in/1.f32", 4 * 1024 * 10**5)
    flags = "--input-dim", "1024", "--output-dim", "1000", "--family", "gaussian"
    command = [sys.executable, "-m", "isosketch", "project", "in", "out", *map(str, FLAGS), *flags]
    with subprocess.Popen(command, env=environment()) as process:
        try:
            eventually(lambda: list(Path("out").glob(".1.f32.*.part")), seconds=240)
            process.send_signal(signal.SIGSTOP)
            assert "is writing to out" in project(*flags, "--resume", status=2).err
        finally:
            process.kill()
    assert [path.name for path in Path("out").glob("[!.]*")] == ["0.f32"]
    rows[20:40].tofile("in/1.f32")
    resumed = project(*flags, "--resume", "--certify", "resumed.json", "--json").json
    fresh = project(*flags, "--certify", "fresh.json", "--json", target="fresh").json
    assert (resumed["n_resumed_shards"], resumed["certificate"]["n_vectors"]) == (1, 60)
    assert contents("out") == contents("fresh")
    assert not list(Path("out").rglob("*.part"))
    assert resumed["certificate"]["measured"] == fresh["certificate"]["measured"]
    run_command("verify", "resumed.json", "in", "--no-signature")


def test_a_name_that_moves_during_the_job_changes_nothing(arrays, service, monkeypatch):
    with Client(service.url) as client:
        client.set_name("moved-during-a-job", client.create(PROJECTOR.spec))
        other = service.create(input_dim=24, output_dim=8, seed=8)["id"]
    send = httpx.Client.send

    def move_and_send(client, request, **settings):
        if request.url.path.endswith("/project"):
            service.http.put("/v1/names/moved-during-a-job", json={"projection_id": other}).raise_for_status()
        return send(client, request, **settings)

    monkeypatch.setattr(httpx.Client, "send", move_and_send)
    run_command("project", "in", "out", "--projection", "moved-during-a-job", url=service.url)
    assert np.array_equal(np.load("out/lang=en/a/part-0.npy"), SKETCHES[25:])
    again = run_command(
        "project", "in", "out", "--projection", "moved-during-a-job", "--resume", url=service.url, status=2
    )
    assert f"not {other}" in again.err


def test_one_bar_rises_through_all_shards(arrays, monkeypatch):
    bars, progress = [], terminal.progress

    @contextlib.contextmanager
    def recorded(label):
        bars.append([])
        with progress(label):
            yield lambda share, rows: bars[-1].append((share, rows))

    monkeypatch.setattr(terminal, "progress", recorded)
    project()
    [steps] = bars
    assert (steps == sorted(steps), steps[-1]) == (True, (1, 60))


def test_a_folder_is_certified_verified_and_calibrated_as_its_rows_in_one_file(arrays, service):
    np.save("all.npy", ROWS)
    projection = "--projection", service.create(**PROJECTOR.spec.to_dict())["id"]
    run_command("project", "in", "out", *projection, "--certify", "out/_c.json", url=service.url)
    certificate = json.loads(Path("out/_c.json").read_text())
    for vectors in "in", "all.npy":
        found = run_command("certify", vectors, *projection, "--json", url=service.url).json
        assert (found["n_vectors"], found["measured"]) == (60, certificate["measured"])
        run_command("verify", "out/_c.json", vectors, url=service.url)
    flags = "--eps", 0.9, "--seed", 1, "--json"
    assert run_command("calibrate", "in", *flags).json == run_command("calibrate", "all.npy", *flags).json
    Path("in/lang=de/part-1.npy").unlink()
    run_command("verify", "out/_c.json", "in", url=service.url, status=1)


def test_rows_without_a_vector_are_kept_and_certified_around():
    for number in range(30):
        new(f"in/{number:02}.jsonl").write_text(
            '{"id": -1, "embedding": null}\n' + json_lines(2 * number, 2 * number + 2)
        )
    done = project("--on-missing", "keep", "--certify", "c.json", "--json")
    assert (done.json["n_vectors"], done.json["certificate"]["n_vectors"]) == (60, 60)
    assert json.loads(Path("out/29.jsonl").read_text().splitlines()[0]) == {"id": -1, "sketch": None}
    assert len(done.err.splitlines()) < 15
    assert "In all, 30 rows" in done.err
    run_command("verify", "c.json", "in", "--no-signature", "--on-missing", "skip")
