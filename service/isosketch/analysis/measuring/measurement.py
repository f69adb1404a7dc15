"""Measure what a projection did to a batch, and estimate what measuring will cost."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import betainccinv

from isosketch.analysis.measuring.distances import CACHE_BYTES, Comparison, Space
from isosketch.analysis.measuring.recall import measure_recall, measure_similarity
from isosketch.analysis.measuring.rows import Floats, Rows, draw_pairs, is_mostly_zero, row_width
from isosketch.analysis.measuring.tally import EXACT_QUANTILES_UP_TO, Tally, rounded
from isosketch.analysis.measuring.tiles import Tile, all_pairs, block_rows, list_length, listed_pairs
from isosketch.models.certificate import CertifyOptions, Measured, SampleBound, Scatter
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

ALL_PAIRS_LIMIT = 20_000
SAMPLE_PAIRS = 250_000
SCATTER_PAIRS = 400
RECALL_PAIRS = 1 << 26
"""Recall uses as many queries as this many distances allow, but at least ``MIN_QUERIES``."""
MIN_QUERIES = 100


class _ValueCost(NamedTuple):
    """The cost of one value of a row: nanoseconds in each step, and bytes while its block is held."""

    prepare_ns: float
    product_ns: float
    l1_ns: float
    nbytes: int


# The constants of `measure_cost`. They decide which requests are admitted, and never change a figure.
# To refit the times, time `measure` on one core over a grid of row counts, widths and options. The work is
# linear in them, so non-negative least squares gives them. To refit the sizes, use tracemalloc's peak.
_DENSE = _ValueCost(prepare_ns=2, product_ns=1 / 24, l1_ns=1 / 4, nbytes=12)
_SPARSE = _ValueCost(prepare_ns=30, product_ns=1 / 2, l1_ns=6, nbytes=48)
_SKETCH = _ValueCost(prepare_ns=2, product_ns=1 / 24, l1_ns=4, nbytes=20)
_SETUP_NS, _ROW_NS, _WHITENING_WEIGHT_NS = 10_000_000, 50, 1 / 25
_PAIR_NS, _L1_PAIR_NS, _SIMILARITY_PAIR_NS = 6, 50, 40
_SETUP_BYTES, _WHITENED_VALUE_BYTES = 10 << 20, 32
_SAMPLED_PAIR_BYTES, _RATIO_BYTES, _TILE_PAIR_BYTES = 64, 16, 48


def with_defaults(spec: Spec, options: CertifyOptions) -> CertifyOptions:
    """Fill in the defaults. A certificate records the result, so that a verifier uses the same values."""
    limit, sample = ALL_PAIRS_LIMIT, SAMPLE_PAIRS
    if spec.metric == "l1":
        # A median cannot come from a matrix product, so each pair costs hundreds of times more.
        pairs = _l1_pairs(spec)
        limit, sample = min(limit, math.isqrt(2 * pairs)), min(sample, max(1000, pairs // 4))
    return options.model_copy(
        update={
            "all_pairs_limit": options.all_pairs_limit or max(2, limit),
            "sample_pairs": options.sample_pairs or sample,
            "neighbors": options.neighbors or (10 if spec.codec.signs_only else None),
        }
    )


def measure(spec: Spec, comparison: Comparison, options: CertifyOptions, seed: str) -> Measured:
    """Compute a certificate's ``measured`` field. ``seed`` determines every random draw."""
    options = with_defaults(spec, options)
    original, projected = comparison.original, comparison.projected
    n_rows = original.rows.shape[0]
    count, sampled = _pair_count(n_rows, options)
    sample = draw_pairs(f"{seed} pairs", n_rows, count) if sampled else None

    def tiles(original: Space, projected: Space) -> Iterator[Tile]:
        if sample is not None:
            return listed_pairs(original, projected, *sample)
        return all_pairs(original, projected) if count else iter(())

    scatter = _sample_scatter_pairs(original, projected, seed)
    typical = float(np.median(scatter[1] / scatter[0])) if scatter.size else 1.0
    tally = Tally(options.eps, count, original.squared, typical)
    for tile in tiles(original, projected):
        tally.add(tile)

    figures = tally.figures()
    if tally.pairs:
        plain = [list(map(tally.plain, distances)) for distances in scatter.tolist()]
        figures["scatter"] = Scatter(original=plain[0], projected=plain[1])
    if tally.pairs and sampled and options.eps is not None:
        figures["sample"] = sample_bound(tally.violations, tally.pairs, options.delta)
    if options.neighbors and count:
        queries, label = _query_count(spec, n_rows), f"{seed} queries"
        figures["neighbors"] = measure_recall(original, projected, options.neighbors, queries, label)
        if original.squared:
            directions = tiles(comparison.original_directions, comparison.projected_directions)
            figures |= measure_similarity(comparison, directions)
    return Measured(
        method="sampled" if sampled else "all_pairs",
        distance=comparison.distance,
        pairs=tally.pairs,
        duplicate_pairs=tally.duplicates,
        unresolved_pairs=tally.unresolved,
        violations=None if options.eps is None else tally.violations,
        **figures,
    )


def sample_bound(violations: int, pairs: int, delta: float) -> SampleBound:
    """The one-sided Clopper–Pearson bound on the share of all pairs that violate eps."""
    share = 1.0 if violations == pairs else float(betainccinv(violations + 1, pairs - violations, delta))
    confidence = min(1 - delta, math.nextafter(1, 0))
    return SampleBound(confidence=confidence, max_violating_fraction=rounded(share) if share < 1 else 1.0)


def measure_cost(spec: Spec, rows: Rows, options: CertifyOptions, whitened_width: int = 0) -> Cost:
    """The cost of :func:`measure`. Tight clusters take several times longer: their pairs are recomputed."""
    options = with_defaults(spec, options)
    n_rows, squared = rows.shape[0], spec.metric != "l1"
    width, output_dim = row_width(rows), spec.output_dim
    value = _SPARSE if is_mostly_zero(rows) else _DENSE
    block = min(max(n_rows, 1), block_rows(max(width, whitened_width), output_dim, squared))
    count, sampled = _pair_count(n_rows, options)

    row_ns = _ROW_NS + value.prepare_ns * width + _SKETCH.prepare_ns * output_dim
    row_ns += _WHITENING_WEIGHT_NS * width * whitened_width
    listed_pair_ns, tiled_pair_ns = 2 * row_ns, row_ns / block
    if squared:
        tiled_pair_ns += _PAIR_NS + value.product_ns * width
        tiled_pair_ns += _SKETCH.product_ns * (whitened_width + output_dim)
    else:
        listed_pair_ns += _SKETCH.l1_ns * output_dim
        tiled_pair_ns += _L1_PAIR_NS + value.l1_ns * width + _SKETCH.l1_ns * output_dim
    pairs_ns = count * (listed_pair_ns if sampled else tiled_pair_ns)
    work = _SETUP_NS + n_rows * row_ns + min(count, SCATTER_PAIRS) * listed_pair_ns + pairs_ns
    if options.neighbors:
        work += n_rows * _query_count(spec, n_rows) * tiled_pair_ns
        work += pairs_ns + _SIMILARITY_PAIR_NS * count if squared else 0

    row_bytes = value.nbytes * width + _WHITENED_VALUE_BYTES * whitened_width, _SKETCH.nbytes * output_dim
    listed_rows = 2 * min(count if sampled else min(count, SCATTER_PAIRS), list_length(width, output_dim))
    nbytes = _SETUP_BYTES + listed_rows * sum(row_bytes) + 8 * spec.input_dim * whitened_width
    nbytes += _SAMPLED_PAIR_BYTES * count if sampled else _RATIO_BYTES * min(count, EXACT_QUANTILES_UP_TO)
    if options.neighbors or not sampled:
        # Each side holds its cache and three more blocks. With `neighbors`, so do its directions.
        held = sum(min(n_rows * side, CACHE_BYTES + 3 * block * side) for side in row_bytes)
        nbytes += (2 if options.neighbors else 1) * (held + _TILE_PAIR_BYTES * block * block)
    return Cost(int(work), nbytes)


def _pair_count(n_rows: int, options: CertifyOptions) -> tuple[int, bool]:
    """How many pairs to measure, and whether they are a sample. The options must have their defaults."""
    assert options.all_pairs_limit is not None
    assert options.sample_pairs is not None
    sampled = n_rows > options.all_pairs_limit
    return options.sample_pairs if sampled else math.comb(n_rows, 2), sampled


def _l1_pairs(spec: Spec) -> int:
    """How many pairs can be measured under ℓ1 in about ten seconds.

    Do not refit these numbers. They set the number of queries, so old certificates would no longer verify.
    """
    return 2_500_000_000 // (spec.output_dim + 64)


def _query_count(spec: Spec, n_rows: int) -> int:
    pairs = _l1_pairs(spec) // 2 if spec.metric == "l1" else RECALL_PAIRS
    return min(n_rows, max(MIN_QUERIES, pairs // max(n_rows, 1)))


def _sample_scatter_pairs(original: Space, projected: Space, seed: str) -> Floats:
    """The original and projected distances of up to 400 pairs that have a ratio, with shape (2, pairs)."""
    n_rows = original.rows.shape[0]
    few, label = math.comb(n_rows, 2) <= SCATTER_PAIRS, f"{seed} scatter"
    first, second = np.triu_indices(n_rows, 1) if few else draw_pairs(label, n_rows, SCATTER_PAIRS)
    found = [np.empty((2, 0))]
    for tile in listed_pairs(original, projected, first, second):
        resolved = (tile.original > 0) & (tile.original >= np.maximum(*tile.floors))
        found.append(np.stack([tile.original[resolved], tile.projected[resolved]]))
    return np.hstack(found)
