"""Search in pgvector with no float column: a `bits` index finds candidates, and trellis codes re-rank them.

No vector store scans trellis codes by itself. PostgreSQL only stores them, and this program compares them.
It needs psycopg. DATABASE_URL must name a PostgreSQL with pgvector 0.7 or later. The table is temporary.
"""

import os

import numpy as np
import psycopg

import isosketch
from isosketch import sample

CANDIDATES = 100

embeddings = sample.load()
queries, corpus = embeddings[::20], np.delete(embeddings, slice(None, None, 20), axis=0)
true_neighbors = np.argsort(-queries @ corpus.T, axis=1)[:, :10]

# 48 bytes of signs and 194 bytes of code take the place of 1,536 bytes of floats.
spec = {"input_dim": 384, "output_dim": 384, "metric": "cosine", "seed": 7}
signs = isosketch.Projector(spec | {"output_type": "bits"})
codes = isosketch.Projector(spec | {"output_type": "trellis", "bits_per_dim": 4})


def bit_string(sketch):
    return "".join(map(str, np.unpackbits(sketch)))


def search(database, query):
    """Return the ten nearest ids by the signs alone, and the ten nearest after re-ranking."""
    ids, stored = zip(
        *database.execute(
            "SELECT id, code FROM items ORDER BY signs <~> %s::bit(384) LIMIT %s",
            [bit_string(signs.project(query)), CANDIDATES],
        ),
        strict=True,
    )
    # The query stays a float vector. Only the stored side is compressed.
    nearest = codes.search(query, stored, k=10).indices[0]
    return ids[:10], [ids[position] for position in nearest]


with psycopg.connect(os.environ["DATABASE_URL"]) as database:
    database.execute("CREATE EXTENSION IF NOT EXISTS vector")
    database.execute("CREATE TEMPORARY TABLE items (id bigint PRIMARY KEY, signs bit(384), code bytea)")
    with database.cursor().copy("COPY items FROM STDIN") as copy:
        for row, (sketch, code) in enumerate(zip(signs.project(corpus), codes.project(corpus), strict=True)):
            copy.write_row([row, bit_string(sketch), code.tobytes()])
    database.execute("CREATE INDEX ON items USING hnsw (signs bit_hamming_ops)")
    database.execute(f"SET hnsw.ef_search = {CANDIDATES}")  # the index returns no more rows than this
    database.execute("SET enable_seqscan = off")  # a table this small would not use its index
    found = np.array([search(database, query) for query in queries])

recall = {}
for name, ids in ("signs alone", found[:, 0]), ("re-ranked", found[:, 1]):
    recall[name] = (ids[:, :, None] == true_neighbors[:, None]).sum() / true_neighbors.size
    print(f"{name:12} recall@10 {recall[name]:.2f}")
