"""Measure what a projection did to a batch, and tell beforehand what that will cost."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import betainccinv

from isosketch.analysis.measuring.distances import CACHE_BYTES, Comparison, Space
from isosketch.analysis.measuring.recall import measure_recall, measure_similarity, query_count
from isosketch.analysis.measuring.rows import Indices, Rows, draw_pairs, is_mostly_zero, row_width
from isosketch.analysis.measuring.tally import EXACT_QUANTILES_UP_TO, Tally, rounded
from isosketch.analysis.measuring.tiles import Tile, all_pairs, block_rows, list_length, listed_pairs
from isosketch.models.certificate import CertifyOptions, Measured, SampleBound, Scatter
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

ALL_PAIRS_LIMIT = 20_000
SAMPLE_PAIRS = 250_000
SCATTER_PAIRS = 400


def with_defaults(spec: Spec, options: CertifyOptions) -> CertifyOptions:
    """The options with every default filled in. A certificate records these, so it is recomputed alike."""
    limit, sample = ALL_PAIRS_LIMIT, SAMPLE_PAIRS
    if spec.metric == "l1":
        # No matrix product gives medians, so a pair costs hundreds of times more.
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
    """The measured part of a certificate. ``seed`` decides every random draw."""
    options = with_defaults(spec, options)
    original, projected = comparison.original, comparison.projected
    n_rows = original.rows.shape[0]
    count, sampled = _pair_count(n_rows, options)
    sample = draw_pairs(f"{seed} pairs", n_rows, count) if sampled else None

    def tiles(before: Space, after: Space) -> Iterator[Tile]:
        if sample is not None:
            return listed_pairs(before, after, *sample)
        return all_pairs(before, after) if count else iter(())

    before, after = _sample_scatter_pairs(original, projected, seed)
    typical = float(np.median(np.divide(after, before))) if before else 1.0
    tally = Tally(options.eps, count, original.squared, typical)
    for tile in tiles(original, projected):
        tally.add(tile)

    figures = tally.figures()
    if tally.pairs:
        figures["scatter"] = Scatter(
            original=[tally.plain(value) for value in before],
            projected=[tally.plain(value) for value in after],
        )
    if tally.pairs and sampled and options.eps is not None:
        figures["sample"] = sample_bound(tally.violations, tally.pairs, options.delta)
    if options.neighbors and count:
        queries = _query_count(spec, n_rows)
        figures["neighbors"] = measure_recall(
            original, projected, options.neighbors, queries, f"{seed} queries"
        )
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
    """The cost of :func:`measure`. Tight clusters, whose pairs are recomputed, take several times more."""
    options = with_defaults(spec, options)
    n_rows, squared = rows.shape[0], spec.metric != "l1"
    width, output_dim = row_width(rows), spec.output_dim
    sparse = is_mostly_zero(rows)
    block = min(max(n_rows, 1), block_rows(max(width, whitened_width), output_dim, squared))

    row = 50 + (30 if sparse else 2) * width + 2 * output_dim + width * whitened_width / 25
    listed = 2 * row + (0 if squared else 4 * output_dim)
    if squared:
        tiled = 6 + (width / 2 if sparse else width / 24) + (whitened_width + output_dim) / 24 + row / block
    else:
        tiled = 50 + (6 * width if sparse else width / 4) + 4 * output_dim + row / block

    count, sampled = _pair_count(n_rows, options)
    walk = count * (listed if sampled else tiled)
    work = 10_000_000 + n_rows * row + min(count, SCATTER_PAIRS) * listed + walk
    if options.neighbors:
        work += n_rows * _query_count(spec, n_rows) * tiled + (walk + 40 * count if squared else 0)

    row_bytes = (48 if sparse else 12) * width + 32 * whitened_width, 20 * output_dim
    listed_rows = 2 * min(count if sampled else min(count, SCATTER_PAIRS), list_length(width, output_dim))
    nbytes = (10 << 20) + listed_rows * sum(row_bytes) + 8 * spec.input_dim * whitened_width
    nbytes += 64 * count if sampled else 16 * min(count, EXACT_QUANTILES_UP_TO)
    if options.neighbors or not sampled:
        nbytes += block * block * (96 if options.neighbors else 48)
        for side in row_bytes:
            held = min(n_rows * side, CACHE_BYTES + 3 * block * side)
            nbytes += 2 * held if options.neighbors else held
    return Cost(int(work), nbytes)


def _pair_count(n_rows: int, options: CertifyOptions) -> tuple[int, bool]:
    assert options.all_pairs_limit is not None
    assert options.sample_pairs is not None
    sampled = n_rows > options.all_pairs_limit
    return options.sample_pairs if sampled else n_rows * (n_rows - 1) // 2, sampled


def _l1_pairs(spec: Spec) -> int:
    """How many pairs can be measured under ℓ1 in ten seconds or so."""
    return 2_500_000_000 // (spec.output_dim + 64)


def _query_count(spec: Spec, n_rows: int) -> int:
    return query_count(n_rows, _l1_pairs(spec) // 2 if spec.metric == "l1" else 1 << 26)


def _sample_scatter_pairs(original: Space, projected: Space, seed: str) -> tuple[list[float], list[float]]:
    """The distances before and after of a few hundred pairs that have a ratio."""
    n_rows = original.rows.shape[0]
    first: Indices
    if n_rows * (n_rows - 1) // 2 <= SCATTER_PAIRS:
        first, second = np.triu_indices(n_rows, 1)
    else:
        first, second = draw_pairs(f"{seed} scatter", n_rows, SCATTER_PAIRS)
    before: list[float] = []
    after: list[float] = []
    for tile in listed_pairs(original, projected, first, second):
        floor = np.maximum(*tile.floors)
        resolved = (tile.original > 0) & (tile.original >= floor)
        before += tile.original[resolved].tolist()
        after += tile.projected[resolved].tolist()
    return before, after
