"""The speed and memory of trellis codes, beside FAISS and turbovec. benchmarks/recall.py has their recall."""

import os
from collections.abc import Iterator
from functools import partial

import faiss
import threadpoolctl
import turbovec

from benchmarks.measure import Result, faster, race, unit_vectors, usage
from isosketch import Projector

WIDTH, ROWS = 768, 100_000


def _projector(bits: int) -> Projector:
    fields = {"family": "hadamard", "metric": "cosine", "output_type": "trellis", "bits_per_dim": bits}
    return Projector(fields | {"input_dim": WIDTH, "seed": 0})


def codes() -> Iterator[Result]:
    rows, cores = unit_vectors(ROWS, WIDTH), len(os.sched_getaffinity(0))
    some, one, many = rows[:1000], rows[:1], rows[:200]
    flat = faiss.IndexFlatIP(WIDTH)
    flat.add(rows)
    for bits in (2, 4):
        projector = _projector(bits)
        stored, turbo = projector.project(rows, threads=cores), turbovec.TurboQuantIndex(WIDTH, bits)
        turbo.add(rows)
        times = race(
            {"ours": partial(projector.search, one, stored), "theirs": partial(turbo.search, one, 10)}
        )
        yield faster(f"one query, {bits} bits", times["ours"], "turbovec", times["theirs"])

        rabitq = faiss.IndexRaBitQ(WIDTH, faiss.METRIC_INNER_PRODUCT, bits)
        rabitq.train(some)
        for threads, what in ((1, f"{bits} bits"), (cores, f"{bits} bits, {cores} cores each")):
            encode = partial(projector.project, some, threads=threads)
            search = partial(projector.search, many, stored, threads=threads)
            with threadpoolctl.threadpool_limits(threads):
                times = race({"ours": encode, "theirs": partial(rabitq.sa_encode, some)}, per=len(some))
                yield faster(f"encoding a row, {what}", times["ours"], "FAISS `IndexRaBitQ`", times["theirs"])
                times = race({"ours": search, "theirs": partial(flat.search, many, 10)}, turns=5, seconds=0.6)
                yield faster(f"200 queries, {what}", times["ours"], "FAISS flat, float32", times["theirs"])
        with usage() as used:
            search()
        yield Result(
            f"memory of that search, beside {stored.nbytes / 1e6:.0f} MB of codes",
            f"+{used.megabytes:.0f} MB",
        )
