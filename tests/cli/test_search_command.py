"""``search``, compared with ``Projector.search`` and with exact distances."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from isosketch import Projector, sample
from isosketch.formats import FORMATS, reading
from isosketch.sketch.outputs import CODECS
from tests.support import needs
from tests.support.command import run_command

ROWS, QUERIES = np.split(sample.load()[:824:4, :36], [200])
SPEC = {"input_dim": 36, "output_dim": 28, "seed": 3, "output_type": "trellis"}
TRUE = ((QUERIES[:, None].astype(float) - ROWS) ** 2).sum(axis=2)


def json_lines(rows, prefix, first=0):
    records = (
        {"text": "words", "id": f"{prefix}{number}", "vector": row} for number, row in enumerate(rows, first)
    )
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Every file has several chunks.
    monkeypatch.setattr(reading, "CHUNK_ROWS", 64)
    Path("spec.json").write_text(json.dumps(SPEC))
    Path("in.jsonl").write_text(json_lines(ROWS.tolist(), "d"))
    Path("queries.jsonl").write_text(json_lines(QUERIES.tolist(), "q"))
    np.save("in.npy", ROWS)


def run(line, **settings):
    return run_command(*line.split(), "--spec", "spec.json", **settings)


def table_of(result, pick):
    return [[pick(found) for found in query["neighbors"]] for query in result["results"]]


def ids_of(result):
    return table_of(result, lambda found: int(found["columns"]["id"].removeprefix("d")))


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("output_type", CODECS)
def test_every_output_type_in_every_format_gives_the_librarys_result(output_type, name):
    if FORMATS[name].requires:
        needs.module("pyarrow")
    projector = Projector(SPEC | {"output_type": output_type, "metric": "cosine"})
    Path("spec.json").write_text(json.dumps(projector.spec.to_dict()))
    kept = run(f"project in.jsonl out.{name} --json").json["columns"]
    result = run(f"search out.{name} queries.jsonl --k 5 --json").json
    expected = projector.search(QUERIES, projector.project(ROWS), k=5)
    assert table_of(result, lambda found: found["row"]) == expected.indices.tolist()
    assert np.allclose(table_of(result, lambda found: found["distance"]), expected.distances, atol=1e-5)
    if kept:
        assert table_of(result, lambda found: sorted(found["columns"].values()))[0][0] == [
            f"d{expected.indices[0, 0]}",
            "words",
        ]


def test_the_table_shows_the_ids_of_the_queries_and_their_neighbours():
    run("project in.jsonl out.csv")
    heading, first, *others = run("search out.csv queries.jsonl -k 3 --originals in.npy").out.splitlines()
    nearest = TRUE[0].argmin()
    assert heading.split() == ["query", "row", "query", "id", "rank", "row", "id", "distance"]
    assert first.split() == ["0", "q0", "1", str(nearest), f"d{nearest}", f"{TRUE[0, nearest]:.4g}"]
    assert len(others) == 3 * len(QUERIES) - 1


@pytest.mark.parametrize("originals", ["in.npy", "in.jsonl", "sparse.npz", "parts", "- --input-format npy"])
def test_originals_give_the_true_neighbours_from_a_few_rows(originals):
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(ROWS))
    Path("parts").mkdir()
    for number, rows in enumerate(np.split(ROWS, [0, 1, 77])):
        np.save(f"parts/{number}.npy", np.asfortranarray(rows))
    Path("spec.json").write_text(json.dumps(SPEC | {"output_dim": 36}))
    run("project in.jsonl out.jsonl")
    line = f"search out.jsonl queries.jsonl --k 4 --json --confidence 0.999 --originals {originals}"
    result = run(line, stdin=Path("in.npy").read_bytes()).json
    assert ids_of(result) == TRUE.argsort()[:, :4].tolist()
    assert np.allclose(table_of(result, lambda found: found["distance"]), np.sort(TRUE)[:, :4])
    assert result["exact"]
    assert 4 * len(QUERIES) <= result["reads"] < TRUE.size / 4


def test_a_folder_gives_each_neighbours_file_and_row_around_missing_vectors():
    Path("in/lang=en").mkdir(parents=True)
    gap = '{"id": "none", "vector": null}\n'
    # With the extension .csv, the two sketch files sort in the other order.
    Path("in/lang=en/a.e.jsonl").write_text(gap + json_lines(ROWS[:90].tolist(), "d"))
    Path("in/lang=en/a.jsonl").write_text(gap + json_lines(ROWS[90:].tolist(), "d", 90))
    run("project in out --on-missing keep --output-format csv --output-column code")
    result = run("search out queries.jsonl --originals in --on-missing skip --sketch-column code --json").json
    assert ids_of(result) == TRUE.argsort()[:, :10].tolist()
    places = [
        ("lang=en/a.e.csv", row + 1) if row < 90 else ("lang=en/a.csv", row - 89) for row in ids_of(result)[0]
    ]
    assert table_of(result, lambda found: (found["file"], found["row"]))[0] == places


def test_sketches_or_queries_can_come_through_a_pipe():
    piped = run("project in.jsonl - --output-format csv").bytes
    Path("out.csv").write_bytes(piped)
    expected = run("search out.csv queries.jsonl --json").json
    assert run("search - queries.jsonl --input-format csv --json", stdin=piped).json == expected
    assert (
        run("search out.csv - --input-format jsonl --json", stdin=Path("queries.jsonl").read_bytes()).json
        == expected
    )


def test_a_name_in_a_service_finds_the_projection(service):
    run("create --name searched", url=service.url)
    run("project in.npy out.npy")
    found = run_command("search", "out.npy", "queries.jsonl", "--projection", "searched", url=service.url)
    assert found.out == run("search out.npy queries.jsonl").out


@pytest.mark.parametrize("originals", ["", "--originals in.npy"])
@pytest.mark.parametrize(("n_rows", "n_queries"), [(0, 2), (3, 2), (3, 0)])
def test_a_small_corpus_gives_all_of_its_rows(n_rows, n_queries, originals):
    np.save("in.npy", ROWS[:n_rows])
    np.save("queries.npy", QUERIES[:n_queries])
    run("project in.npy out.npy")
    line = f"search out.npy queries.npy --k 1e9 {originals}"
    assert [sorted(rows) for rows in table_of(run(f"{line} --json").json, lambda found: found["row"])] == [
        list(range(n_rows))
    ] * n_queries
    assert len(run(line).out.strip().splitlines()[1:]) == n_rows * n_queries


@pytest.mark.parametrize("sketches", ["out.parquet", "out.arrow", "folder"])
def test_sketches_that_name_another_projection_are_refused(sketches):
    needs.module("pyarrow")
    Path("parts").mkdir()
    np.save("parts/0.npy", ROWS)
    run(f"project {'parts' if sketches == 'folder' else 'in.npy'} {sketches}")
    Path("spec.json").write_text(json.dumps(SPEC | {"seed": 4}))
    assert Projector(SPEC).id in run(f"search {sketches} queries.jsonl", status=2).err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("out.npy queries.jsonl --k 0", "k must be"),
        ("out.npy queries.jsonl --confidence 0.9", "needs --originals"),
        ("out.npy queries.jsonl --originals in.npy --confidence 1", "below 1"),
        ("- - --input-format npy", "only one input"),
        ("none.npy queries.jsonl", "no file none.npy"),
        ("in.npy queries.jsonl", "in.npy: row 0: found 36 values"),
        ("out.npy out.npy", "expected 36"),
        ("out.npy zero.npy", "zero.npy: row 130: "),
        ("out.npy queries.jsonl --originals short.npy", "short.npy has fewer vectors"),
        ("out.npy queries.jsonl --originals long.npy", "long.npy has more vectors"),
        ("out.npy queries.jsonl --originals reversed.npy", "out.npy: row 0: this sketch was not made from"),
        ("out.npy queries.jsonl --originals zero.npy --k 200", "out.npy: row 130: its vector in zero.npy"),
    ],
)
def test_a_wrong_call_names_its_cause(line, cause):
    Path("spec.json").write_text(json.dumps(SPEC | {"metric": "cosine"}))
    run("project in.npy out.npy")
    zero = ROWS.copy()
    zero[130] = 0
    for name, rows in {
        "short": ROWS[:-1],
        "long": np.vstack([ROWS, ROWS]),
        "reversed": ROWS[::-1],
        "zero": zero,
    }.items():
        np.save(name, rows)
    done = run(f"search {line}", status=2)
    assert (cause in done.err, done.out) == (True, ""), done.err
