"""Recall for the bytes, beside turbovec and FAISS: python -m benchmarks.recall [EMBEDDINGS.npy ...]

500 random rows are the queries, and the rest are the corpus. With no file, it uses the shipped sample.
Every code estimates cosine distances from float queries.
"""

import sys
from collections.abc import Callable, Iterator

import faiss
import numpy as np
import turbovec
from numpy.typing import NDArray

from isosketch import Projector, sample
from isosketch.models.spec_fields import BITS_PER_DIM

Rows = NDArray[np.float32]
Found = tuple[NDArray[np.int64], int]
"""Each query's ten nearest rows, and the bytes of a code."""

QUERIES, K, SEEDS = 500, 10, range(3)


def trellis(width: int, bits: float, seed: int, center: Rows | None = None) -> Projector:
    fields = {"input_dim": width, "metric": "cosine", "output_type": "trellis", "bits_per_dim": bits}
    return Projector(fields | {"seed": seed, "center": center})


def ours(queries: Rows, corpus: Rows, bits: float, seed: int, center: Rows | None) -> Found:
    projector = trellis(corpus.shape[1], bits, seed, center)
    codes = projector.project(corpus)
    return projector.search(queries, codes, K).indices, codes.shape[1]


def _rotated(queries: Rows, corpus: Rows, bits: float, seed: int, center: Rows | None) -> tuple[Rows, Rows]:
    """The peers expect rotated rows. They reach half a bit by keeping half of the dimensions."""
    width = corpus.shape[1]
    rotation = Projector({"input_dim": width, "output_dim": int(width * min(bits, 1)), "seed": seed})
    origin = 0 if center is None else center
    return rotation.project(queries - origin), rotation.project(corpus - origin)


def _faiss(make: Callable[[int, int, int], faiss.Index]) -> Callable[..., Found]:
    def search(queries: Rows, corpus: Rows, bits: float, seed: int, center: Rows | None) -> Found:
        queries, corpus = _rotated(queries, corpus, bits, seed, center)
        metric = faiss.METRIC_INNER_PRODUCT if center is None else faiss.METRIC_L2
        index = make(corpus.shape[1], metric, max(1, int(bits)))
        if hasattr(index, "qb"):
            index.qb = 0  # Float queries give it its best recall.
        # Training only takes the mean as a centre, and these rows already have theirs.
        index.train(np.zeros((1, corpus.shape[1]), np.float32))
        index.add(corpus)
        return index.search(queries, K)[1], index.code_size

    return search


def turbo(queries: Rows, corpus: Rows, bits: float, seed: int, center: Rows | None) -> Found | None:
    if bits < 2:
        return None
    queries, corpus = _rotated(queries, corpus, bits, seed, None)
    index = turbovec.TurboQuantIndex(corpus.shape[1], int(bits))
    if center is not None:
        index.calibrate(corpus[:1024])
    index.add(corpus)
    return index.search(queries, K)[1], corpus.shape[1] * int(bits) // 8 + 4


def product_quantiser(
    queries: Rows, corpus: Rows, bits: float, seed: int, center: Rows | None
) -> Found | None:
    width = corpus.shape[1]
    # Groups of 8 bits, or of 6 at three bits a dimension.
    group_bits = 6 if bits == 3 else 8
    if seed or center is not None or width * bits % group_bits or len(corpus) < 256:
        return None
    index = faiss.IndexPQ(width, int(width * bits / group_bits), group_bits)
    index.pq.cp.min_points_per_centroid = 1
    index.train(corpus)
    index.add(corpus)
    return index.search(queries, K)[1], index.code_size


CODES: dict[str, Callable[..., Found | None]] = {
    "**isosketch trellis**": ours,
    "turbovec": turbo,
    "FAISS RaBitQ": _faiss(faiss.IndexRaBitQ),
    "FAISS EDEN": _faiss(faiss.IndexEDEN),
    "FAISS PQ, trained on the corpus": product_quantiser,
}


def row(name: str, cells: list[str]) -> str:
    return f"| {name} | {' | '.join(cells)} |"


def recall(found: NDArray[np.int64], truth: NDArray[np.int64]) -> float:
    return float((found[:, :, None] == truth[:, None]).sum() / truth.size)


def distortions() -> Iterator[str]:
    """The squared sine of the angle between a Gaussian row and its code, over the Shannon bound."""
    rows = np.random.default_rng(1).standard_normal((2000, 768), np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    cells = []
    for bits in BITS_PER_DIM:
        projector = trellis(768, bits, 0)
        decoded = projector.spec.codec.decode(projector.project(rows))
        error = np.square(decoded - rows @ projector.matrix().T).sum(axis=1).mean()
        cells.append(f"{10 * np.log10(error * 4**bits):.2f}")
    yield row("distortion above the Shannon bound, Gaussian rows, dB", cells)


def table(vectors: Rows) -> Iterator[str]:
    vectors = vectors[np.random.default_rng(0).permutation(len(vectors))]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    queries, corpus = vectors[:QUERIES], vectors[QUERIES:]
    distances = 1 - queries.astype(np.float64) @ corpus.T.astype(np.float64)
    truth = np.argsort(distances, axis=1, kind="stable")[:, :K]
    for center, suffix in ((None, ""), (corpus.mean(axis=0), ", with a centre")):
        for name, search in CODES.items():
            cells = []
            for bits in BITS_PER_DIM:
                runs = [run for seed in SEEDS if (run := search(queries, corpus, bits, seed, center))]
                mean = np.mean([recall(found, truth) for found, _ in runs] or 0)
                cells.append(f"{mean:.3f} ({runs[0][1]})" if runs else "")
            if any(cells):
                yield row(name + suffix, cells)

    covered, exact, reads = [], [], []
    for bits in BITS_PER_DIM:
        projector = trellis(corpus.shape[1], bits, 0)
        codes = projector.project(corpus)
        limits, found = projector.distances(queries, codes), projector.search(queries, codes, K, corpus)
        covered.append(f"{np.mean((limits.low <= distances) & (distances <= limits.high)):.2%}")
        # Compared by distance, because equal rows can stand in for one another.
        misses = found.distances[:, -1] - np.take_along_axis(distances, truth[:, -1:], 1)[:, 0] > 1e-6
        exact.append(f"{1 - misses.mean():.1%}")
        reads.append(f"{found.reads / QUERIES:.0f}")
    yield row("true distances within the 99% interval", covered)
    yield row("queries that get the exact top 10, with `originals`", exact)
    yield row("original rows read for a query", reads)


if __name__ == "__main__":
    header = row("bits a dimension", [f"{bits:g}" for bits in BITS_PER_DIM]) + "\n" + "|---" * 6 + "|"
    print(header, *distortions(), sep="\n")
    for path in sys.argv[1:] or [sample.PATH]:
        print(f"\n{path}: recall@{K}, and bytes a row in brackets\n\n{header}")
        for line in table(np.load(path).astype(np.float32)):
            print(line, flush=True)
