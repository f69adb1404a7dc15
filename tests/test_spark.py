"""On real Spark: a master, two workers and two executors, each a process, on loopback."""

import os
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from isosketch import Client, Projector, sample, verify_certificate
from isosketch.errors import InvalidBatch, InvalidOption, InvalidSpec
from tests.support import needs
from tests.support.command import run_command
from tests.support.redis import eventually

pyspark = needs.module("pyspark")
needs.program("java")

from pyspark.ml.linalg import Vectors  # noqa: E402
from pyspark.sql import SparkSession, functions  # noqa: E402

from isosketch.spark import certify, project  # noqa: E402

ROWS = sample.load()[:300]
SPEC = {"input_dim": 384, "output_dim": 36, "seed": 5}


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    # Workers write their executors' logs under SPARK_HOME, which must not be the installed package.
    home = folder / "home"
    home.mkdir()
    for name in "bin", "jars", "python":
        (home / name).symlink_to(Path(pyspark.__file__).with_name(name))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_HOME", str(home))
        patch.setenv("SPARK_SCALA_VERSION", "2.13")
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "localhost")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        settings = {
            "spark.executor.memory": "700m",
            "spark.ui.enabled": "false",
            "spark.master.rest.enabled": "false",
            "spark.task.maxFailures": 1,
            "spark.local.dir": str(folder),
            "spark.sql.warehouse.dir": str(folder),
            "spark.sql.execution.arrow.maxRecordsPerBatch": 37,
        }
        session = SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()
        try:
            context = session.sparkContext._jsc.sc()
            eventually(lambda: context.getExecutorIds().size() == 2, seconds=240)
            yield session
        finally:
            session.stop()


@pytest.fixture(scope="module")
def frame(spark):
    records = [(row, f"doc {row}", vector) for row, vector in enumerate(ROWS.tolist())]
    return spark.createDataFrame(records, "id long, title string, embedding array<float>")


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as client:
        yield client


def collected(frame, dtype=np.float32):
    cells = [row.sketch for row in sorted(frame.select("id", "sketch").collect())]
    return np.array([list(cell) for cell in cells], dtype)


def test_two_executors_give_the_services_bytes_under_any_partitioning(frame, client):
    projection = client.create(SPEC)
    served = client.project(projection, ROWS).tobytes()
    for layout in frame.coalesce(1), frame.repartition(7), frame.repartition(6, frame.id % 2):
        assert collected(project(layout, projection.spec)).tobytes() == served

    executor = functions.udf(lambda: os.getppid(), "long").asNondeterministic()
    spread = project(frame.repartition(12), projection.spec).withColumn("executor", executor()).collect()
    assert len({row.executor for row in spread}) >= 2
    assert np.array([row.sketch for row in sorted(spread)], np.float32).tobytes() == served


@pytest.mark.parametrize("output_type", ["float16", "int8", "bits", "trellis"])
def test_each_output_type_keeps_its_values(frame, client, output_type):
    options = {"bits_per_dim": 3, "center": ROWS.mean(axis=0)} if output_type == "trellis" else {}
    projection = client.create(SPEC, family="hadamard", metric="cosine", output_type=output_type, **options)
    served = client.project(projection, ROWS)
    assert collected(project(frame, projection), served.dtype).tobytes() == served.tobytes()


def test_a_chain_with_a_stored_matrix_travels_with_its_parts(frame, client):
    chain = client.create(
        stages=[client.fit("pca", ROWS, output_dim=40), client.create(input_dim=40, output_dim=9)]
    )
    doubles = frame.withColumn("embedding", frame.embedding.cast("array<double>"))
    assert collected(project(doubles, client.local(chain))).tobytes() == client.project(chain, ROWS).tobytes()


def test_spark_ml_vectors_may_be_dense_or_sparse(spark, client):
    rows = np.where(np.abs(ROWS[:6]) > 0.08, ROWS[:6], 0)
    cells = [Vectors.dense(row) for row in rows[:3]]
    cells += [Vectors.sparse(384, np.flatnonzero(row), row[row != 0]) for row in rows[3:]]
    features = spark.createDataFrame(list(enumerate(cells)), ["id", "features"])
    sketched = project(features, SPEC, "features", keep_input=True)
    assert collected(sketched).tobytes() == client.project(client.create(SPEC), rows).tobytes()
    assert [row.features for row in sorted(sketched.collect())] == cells


def test_other_columns_are_kept_and_the_schema_names_the_projection(frame, client):
    sketched = project(frame.withColumn("at", functions.timestamp_seconds("id")), SPEC)
    assert sketched.columns == ["id", "title", "at", "sketch"]
    assert sketched.schema["sketch"].metadata == {"projection_id": client.create(SPEC).id}
    row = sketched.where("id = 7").first()
    assert (row.title, row.at.timestamp()) == ("doc 7", 7)
    assert project(frame.where("id < 0").select("embedding"), SPEC).count() == 0
    assert project(frame.select("embedding"), SPEC).count() == 300


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (None, "row 40: found null, expected a vector"),
        ([1.0, 2.0], "row 40: found 2 values, expected 3"),
        ([1.0, None, 3.0], "row 40, column 1: found null"),
        ([1.0, 2.0, float("nan")], "row 40, column 2: found nan"),
    ],
)
def test_a_bad_row_fails_the_job_and_is_named(spark, bad, message):
    rows = spark.sparkContext.parallelize([([1.0, 2.0, 3.0],)] * 40 + [(bad,)], 1)
    sketched = project(spark.createDataFrame(rows, "v array<double>"), SPEC | {"input_dim": 3}, "v")
    with pytest.raises(pyspark.errors.PythonException, match=f"column 'v', partition 0: {message}"):
        sketched.collect()


def test_what_the_schema_shows_is_refused_before_any_job(frame):
    with pytest.raises(InvalidOption, match="the frame has 'id', 'title', 'embedding'"):
        project(frame, SPEC, "vector")
    with pytest.raises(InvalidBatch, match="'title' is string"):
        project(frame, SPEC, "title")
    with pytest.raises(InvalidOption, match="already has a column"):
        project(frame, SPEC, output_col="Title")
    with pytest.raises(InvalidSpec, match="seed"):
        project(frame, {"input_dim": 384, "output_dim": 8})


def test_a_folder_certified_on_the_executors_verifies_in_the_order_of_its_names(spark, client, tmp_path):
    # Spark reads the largest file first, and packs several files into one partition.
    (folder := tmp_path / "corpus").mkdir()
    for name, shard in {"a b": ROWS[:20], "a!": ROWS[20:220], "c": ROWS[220:]}.items():
        pq.write_table(pa.table({"the.vector": list(shard)}), folder / f"{name}.parquet")
    projection = client.create(SPEC, output_dim=300)
    certificate = certify(spark.read.parquet(str(folder)), client, projection, "the.vector", eps=0.5)
    assert (certificate.n_vectors, certificate.verdict) == (300, "holds_on_sample")
    assert [shard.n_vectors for shard in certificate.corpus.shards] == [20, 200, 80]
    (saved := tmp_path / "certificate.json").write_text(certificate.model_dump_json())
    run_command("verify", saved, folder, url=client.url)


@pytest.mark.parametrize("output_type", ["float16", "trellis"])
def test_stored_sketches_are_certified(frame, client, output_type):
    projection = client.create(SPEC, output_type=output_type)
    sketched = project(frame, projection, keep_input=True)
    verify_certificate(certify(sketched, client, projection, sketch_col="sketch"), client.public_keys(), ROWS)


def test_wrong_sketches_and_a_frame_that_changes_are_refused(frame, client):
    projection = client.create(SPEC)
    with pytest.raises(InvalidBatch, match="wrong sketch"):
        certify(project(frame, SPEC | {"seed": 6}, keep_input=True), client, projection, sketch_col="sketch")
    noise = functions.udf(lambda: np.random.default_rng().random(384).tolist(), "array<float>")
    with pytest.raises(InvalidBatch, match="computed again"):
        certify(frame.limit(3).select(noise.asNondeterministic()().alias("embedding")), client, projection)


def test_wide_spark_ml_vectors_are_certified_as_sparse_rows(spark, client):
    cells = [(Vectors.sparse(10**6, [row, 999_999], [1.0, row]),) for row in range(40)]
    projection = client.create(input_dim=10**6, output_dim=64, family="sparse", seed=1)
    certificate = certify(spark.createDataFrame(cells, ["features"]), client, projection, "features")
    assert (certificate.n_vectors, certificate.input_form) == (40, "sparse")


def test_spark_reads_the_commands_sketches_of_a_folder_that_spark_wrote(spark, frame, tmp_path):
    source, target = tmp_path / "in", tmp_path / "out"
    frame.withColumn("part", frame.id % 2).write.partitionBy("part").parquet(str(source))
    frame.limit(0).write.parquet(str(source / "part=-1"))
    run_command("project", source, target, "--output-dim", 36, "--seed", 5)
    sketched = spark.read.parquet(str(target))
    assert sketched.columns == ["id", "title", "sketch", "part"]
    rows = sorted(sketched.collect())
    assert [(row.id, row.title, row.part) for row in rows] == [(n, f"doc {n}", n % 2) for n in range(300)]
    assert np.array_equal([row.sketch for row in rows], Projector(SPEC).project(ROWS))
