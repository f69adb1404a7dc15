"""Index 3,072-dimensional embeddings in pgvector, whose limit is 2,000 dimensions, with each output type.

It needs psycopg. DATABASE_URL must name a PostgreSQL with pgvector 0.7 or later. The tables are temporary.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psycopg

import isosketch
from isosketch import sample

# The column's type, the index's operator class and the distance. pgvector has no int8, but halfvec holds it.
COLUMNS = {
    "float32": ("vector(2000)", "vector_cosine_ops", "<=>"),
    "float16": ("halfvec(2000)", "halfvec_cosine_ops", "<=>"),
    "int8": ("halfvec(2000)", "halfvec_cosine_ops", "<=>"),
    "bits": ("bit(2000)", "bit_hamming_ops", "<~>"),
}

# To stand in for a large model, rotate the sample into 3,072 dimensions. A rotation keeps every angle.
rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(3072, 384)))
embeddings = (sample.load()[:400] @ rotation.T).astype(np.float32)
queries, corpus = embeddings[::10], np.delete(embeddings, slice(None, None, 10), axis=0)
true_neighbors = np.argsort(-queries @ corpus.T, axis=1)[:, :10]


def literal(sketch):
    """Write a query's sketch as text that pgvector reads."""
    if sketch.dtype == np.uint8:
        return "".join(map(str, np.unpackbits(sketch, count=2000)))
    return json.dumps(sketch.tolist())


recall = {}
with tempfile.TemporaryDirectory() as folder, psycopg.connect(os.environ["DATABASE_URL"]) as database:
    source, rows = Path(folder, "embeddings.npz"), Path(folder, "sketches.pgvector")
    np.savez(source, id=np.arange(len(corpus)), embedding=corpus)
    database.execute("CREATE EXTENSION IF NOT EXISTS vector")
    database.execute("SET enable_seqscan = off")  # a table this small would not use its index

    for output_type, (column, operators, distance) in COLUMNS.items():
        flags = f"--family hadamard --output-dim 2000 --seed 7 --metric cosine --output-type {output_type}"
        command = [sys.executable, "-m", "isosketch", "project", source, rows, "--json", *flags.split()]
        projector = isosketch.Projector(json.loads(subprocess.check_output(command)))

        table = f"sketches_{output_type}"
        database.execute(f"CREATE TEMPORARY TABLE {table} (id bigint PRIMARY KEY, sketch {column})")
        with database.cursor().copy(f"COPY {table} (id, sketch) FROM STDIN") as copy:
            copy.write(rows.read_bytes())
        database.execute(f"CREATE INDEX ON {table} USING hnsw (sketch {operators})")

        # Queries go through the same spec as the corpus.
        search = f"SELECT id, sketch {distance} %s::{column} AS d FROM {table} ORDER BY d LIMIT 10"
        hits = [
            len({row for row, _ in database.execute(search, [literal(sketch)])} & set(true))
            for sketch, true in zip(projector.project(queries), true_neighbors, strict=True)
        ]
        recall[output_type] = np.mean(hits) / 10
        print(f"{output_type:8} as {column:14} recall@10 {recall[output_type]:.2f}")
