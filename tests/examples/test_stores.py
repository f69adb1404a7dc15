"""Sketches in real FAISS and in real PostgreSQL with pgvector."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from isosketch import Projector, sample
from tests.support import needs
from tests.support.command import run_command
from tests.support.postgres import running_postgres

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def database_url():
    needs.module("psycopg")
    with running_postgres() as url:
        yield url


@pytest.fixture
def database(database_url):
    with needs.module("psycopg").connect(database_url) as connection:
        connection.execute("CREATE EXTENSION IF NOT EXISTS vector")
        yield connection
        connection.rollback()


def test_faiss_keeps_every_output_type_exactly_and_finds_the_neighbors():
    needs.module("faiss")
    example = runpy.run_path(str(EXAMPLES / "faiss_index.py"))
    for output_type, index in example["indexes"].items():
        sketches = example["sketches"][output_type]
        assert np.array_equal(index.reconstruct_n(0, index.ntotal), sketches)
        assert index.code_size == sketches[0].nbytes
        # Its ten results score as the best ten of an exhaustive search in NumPy do.
        projector = Projector(example["spec"] | {"output_type": output_type})
        queries = projector.spec.codec.decode(projector.project(example["queries"]))
        scores = queries @ projector.spec.codec.decode(sketches).T
        found = np.take_along_axis(scores, example["found"][output_type], axis=1)
        assert np.allclose(found, -np.sort(-scores)[:, :10], rtol=0, atol=1e-5)
    # Chance alone would give 0.01.
    assert min(example["recall"][kind] for kind in ("float32", "float16", "int8")) > 0.6
    assert example["recall"]["bits"] > 0.35


def test_faiss_packs_dimension_0_in_the_bottom_bit():
    faiss = needs.module("faiss")
    spec, rows = {"input_dim": 384, "output_dim": 64, "seed": 1}, sample.load()[:20]
    theirs = faiss.IndexLSH(64, 64, False, False).sa_encode(Projector(spec).project(rows))
    ours = Projector(spec | {"output_type": "bits"}).project(rows)
    assert not np.array_equal(ours, theirs)
    assert np.array_equal(np.packbits(np.unpackbits(ours, axis=1), axis=1, bitorder="little"), theirs)


def test_pgvector_indexes_3072_dimensions_once_they_are_2000(database_url, database, monkeypatch):
    database.execute("CREATE TABLE wide (embedding vector(3072))")
    with pytest.raises(Exception, match="more than 2000 dimensions"):
        database.execute("CREATE INDEX ON wide USING hnsw (embedding vector_cosine_ops)")
    database.rollback()
    monkeypatch.setenv("DATABASE_URL", database_url)
    example = runpy.run_path(str(EXAMPLES / "pgvector_table.py"))
    assert example["recall"].keys() == {"float32", "float16", "int8", "bits"}
    for output_type, recall in example["recall"].items():
        # HNSW is approximate and built at random; it comes close to an exhaustive search in NumPy.
        projector = Projector(example["projector"].spec.replace(output_type=output_type))
        queries, corpus = (
            projector.spec.codec.decode(projector.project(example[n])) for n in ("queries", "corpus")
        )
        best = np.argsort(-queries @ corpus.T)[:, :10]
        exhaustive = (best[:, :, None] == example["true_neighbors"][:, None]).sum() / best.size
        assert exhaustive > 0.75
        assert recall == pytest.approx(exhaustive, abs=0.04)


def test_codes_in_a_bytea_column_rerank_what_a_bits_index_finds(database_url, monkeypatch):
    monkeypatch.setenv("DATABASE_URL", database_url)
    example = runpy.run_path(str(EXAMPLES / "pgvector_rerank.py"))
    assert example["recall"]["signs alone"] < 0.65
    assert example["recall"]["re-ranked"] > 0.9


@pytest.mark.parametrize(
    ("output_type", "column"),
    [("float32", "vector"), ("float16", "halfvec"), ("int8", "halfvec"), ("bits", "bit")],
)
def test_copy_loads_the_very_values_and_any_text(database, tmp_path, output_type, column):
    labels = ["plain", "tab\there", "line\r\nbreak", "back\\slash", "\\N", "\\.", "", None, "naïve 🙂"]
    rows = sample.load()[: len(labels)]
    records = ({"label": label, "embedding": row.tolist()} for label, row in zip(labels, rows, strict=True))
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, records)))
    spec = {"input_dim": 384, "output_dim": 21, "seed": 3, "metric": "cosine", "output_type": output_type}
    (tmp_path / "spec.json").write_text(json.dumps(spec))
    run_command("project", tmp_path / "in.jsonl", tmp_path / "out.pgvector", "--spec", tmp_path / "spec.json")

    database.execute(f"CREATE TABLE items (n serial, label text, sketch {column}(21))")
    with database.cursor().copy("COPY items (label, sketch) FROM STDIN") as copy:
        copy.write((tmp_path / "out.pgvector").read_bytes())
    stored = database.execute("SELECT label, sketch::text FROM items ORDER BY n").fetchall()
    assert [label for label, _ in stored] == labels
    if output_type == "bits":
        # pgvector's own signs of the float32 sketches are the same bit strings.
        floats = Projector(spec | {"output_type": "float32"}).project(rows)
        quantize = "SELECT binary_quantize(%s::vector)::text"
        assert [text for _, text in stored] == [
            database.execute(quantize, [json.dumps(row)]).fetchone()[0] for row in floats.tolist()
        ]
    else:
        expected = Projector(spec).project(rows)
        assert np.array_equal(np.array([json.loads(text) for _, text in stored], expected.dtype), expected)
