"""The speed and memory of trellis codes, beside FAISS and turbovec. benchmarks/recall.py has their recall."""

from collections.abc import Iterator
from functools import partial

import faiss
import turbovec

from benchmarks.measure import Result, faster, race, unit_vectors, usage
from isosketch import Projector

WIDTH, ROWS = 768, 100_000


def codes() -> Iterator[Result]:
    rows = unit_vectors(ROWS, WIDTH)
    some, one, many = rows[:1000], rows[:1], rows[:200]
    flat = faiss.IndexFlatIP(WIDTH)
    flat.add(rows)
    for bits in (2, 4):
        fields = {"family": "hadamard", "metric": "cosine", "output_type": "trellis", "bits_per_dim": bits}
        projector = Projector(fields | {"input_dim": WIDTH, "seed": 0})
        rabitq = faiss.IndexRaBitQ(WIDTH, faiss.METRIC_INNER_PRODUCT, bits)
        rabitq.train(some)
        calls = {"ours": partial(projector.project, some), "theirs": partial(rabitq.sa_encode, some)}
        times = race(calls, per=len(some))
        yield faster(f"encoding a row, {bits} bits", times["ours"], "FAISS `IndexRaBitQ`", times["theirs"])

        stored, turbo = projector.project(rows), turbovec.TurboQuantIndex(WIDTH, bits)
        turbo.add(rows)
        times = race(
            {"ours": partial(projector.search, one, stored), "theirs": partial(turbo.search, one, 10)}
        )
        yield faster(f"one query, {bits} bits", times["ours"], "turbovec", times["theirs"])

        calls = {"ours": partial(projector.search, many, stored), "theirs": partial(flat.search, many, 10)}
        times = race(calls, turns=5)
        yield faster(f"200 queries, {bits} bits", times["ours"], "FAISS flat, float32", times["theirs"])
        with usage() as used:
            projector.search(many, stored)
        yield Result(
            f"memory of that search, beside {stored.nbytes / 1e6:.0f} MB of codes",
            f"+{used.megabytes:.0f} MB",
        )
