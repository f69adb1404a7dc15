"""Measure what a projection did to a batch, and estimate what measuring will cost."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betainccinv, rel_entr

from isosketch.analysis.measuring.codes import CodeTally
from isosketch.analysis.measuring.distances import CACHE_BYTES, CodeSpace, Comparison, Space
from isosketch.analysis.measuring.recall import measure_recall, measure_similarity
from isosketch.analysis.measuring.rows import Floats, Indices, Rows, draw_pairs, is_mostly_zero, row_width
from isosketch.analysis.measuring.tally import EXACT_QUANTILES_UP_TO, Tally, rounded
from isosketch.analysis.measuring.tiles import Tile, all_pairs, block_rows, list_length, listed_pairs
from isosketch.errors import InvalidOption
from isosketch.models.certificate import CertifyOptions, SampleBound, Scatter
from isosketch.models.certificate_2 import RARE, CertifyOptions2, Measured2, Recall2, is_rare
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

ALL_PAIRS_LIMIT = 20_000
CODES_ALL_PAIRS_LIMIT = 10_000
SAMPLE_PAIRS = 250_000
SCATTER_PAIRS = 400
RECALL_PAIRS = 1 << 26
"""Recall uses as many queries as this many distances allow, but at least ``MIN_QUERIES``."""
MIN_QUERIES = 100

Pairs = tuple[Indices, Indices]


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
_CODE_PAIR_NS, _CODE_LISTED_PAIR_NS, _CODE_PAIR_BYTES = 30, 15_000, 48
_SETUP_BYTES, _WHITENED_VALUE_BYTES = 10 << 20, 32
_SAMPLED_PAIR_BYTES, _RATIO_BYTES, _TILE_PAIR_BYTES = 64, 16, 48


def with_defaults(spec: Spec, options: CertifyOptions) -> CertifyOptions2:
    """Fill in the defaults. A certificate records the result, so that a verifier uses the same values."""
    given = CertifyOptions2(**options.model_dump(include=set(CertifyOptions2.model_fields)))
    limit, sample = CODES_ALL_PAIRS_LIMIT if spec.codec.needs_float_queries else ALL_PAIRS_LIMIT, SAMPLE_PAIRS
    if spec.metric == "l1":
        if given.distances == "squared":
            raise InvalidOption("under metric l1, eps bounds plain distances; leave out distances=squared")
        # A median cannot come from a matrix product, so each pair costs hundreds of times more.
        pairs = _l1_pairs(spec)
        limit, sample = min(limit, math.isqrt(2 * pairs)), min(sample, max(1000, pairs // 4))
    for_search = spec.codec.packed or given.recall is not None
    defaults = {
        "all_pairs_limit": max(2, limit),
        "sample_pairs": sample,
        "neighbors": 10 if for_search else None,
        "distances": "plain" if spec.metric == "l1" else "squared",
    }
    return CertifyOptions2(**{name: value or defaults.get(name) for name, value in given})


def is_sampled(spec: Spec, n_rows: int, options: CertifyOptions) -> bool:
    """Whether :func:`measure` draws a sample of the pairs or of the queries."""
    options = with_defaults(spec, options)
    some_queries = options.neighbors is not None and _query_count(spec, n_rows, options) < n_rows
    return some_queries or _pair_count(spec, n_rows, options)[1]


def measure(
    spec: Spec,
    comparison: Comparison,
    options: CertifyOptions,
    seed: str,
    pairs: Pairs | None = None,
    always_set_aside: bool = False,
    search: bool = True,
    rare_pairs_tie: bool = True,
) -> Measured2:
    """Compute a certificate's ``measured`` field.

    Args:
        spec: The projection.
        comparison: The rows and their sketches.
        options: What to measure.
        seed: Determines every random draw.
        pairs: The row numbers of a uniform sample of pairs to measure. By default the options decide.
        always_set_aside: Set unresolved pairs aside however many there are, as release 1.0.0 did.
        search: Measure recall if the options ask for it. A sample of a corpus cannot show recall.
        rare_pairs_tie: Let unresolved pairs that are set aside tie as neighbours, as format 1 does.
    """
    options = with_defaults(spec, options)
    n_rows = comparison.original.rows.shape[0]
    count, sampled = _pair_count(spec, n_rows, options)
    if pairs is None and sampled:
        pairs = draw_pairs(f"{seed} pairs", n_rows, count, ordered=spec.codec.needs_float_queries)
    if pairs is not None:
        count = len(pairs[0])

    original, projected = comparison.original, comparison.projected
    most_unresolved = math.inf if always_set_aside else count / RARE
    figures = _pair_figures(original, projected, options, seed, pairs, count, most_unresolved)
    judged = not always_set_aside and not is_rare(figures["unresolved_pairs"], figures["pairs"])
    if judged:
        figures = _pair_figures(comparison.fully_resolved, projected, options, seed, pairs, count, math.inf)

    if options.neighbors and count:
        # Under cosine or a whitening, rows within the floor tie as neighbours, which raises the recall.
        may_tie = figures["unresolved_pairs"] or pairs is not None
        searched = comparison.fully_resolved if judged or (may_tie and not rare_pairs_tie) else original
        figures["neighbors"] = _recall(spec, searched, projected, options, seed) if search else None
        if original.squared and not spec.codec.needs_float_queries:
            directions = _tiles(comparison.original_directions, comparison.projected_directions, pairs)
            figures |= measure_similarity(comparison, directions)
    measured = Measured2(
        method="all_pairs" if pairs is None else "sampled",
        distance=comparison.distance,
        close_pairs="judged" if judged else "set_aside",
        **figures,
    )
    # A figure that does not apply is written as null.
    return Measured2(**dict(measured))


def _tiles(original: Space, projected: Space, pairs: Pairs | None) -> Iterator[Tile]:
    return all_pairs(original, projected) if pairs is None else listed_pairs(original, projected, *pairs)


def _pair_figures(
    original: Space,
    projected: Space,
    options: CertifyOptions2,
    seed: str,
    pairs: Pairs | None,
    count: int,
    most_unresolved: float,
) -> dict[str, Any]:
    """The figures of ``count`` pairs. Once more than ``most_unresolved`` are unresolved, it stops early."""
    estimates = CodeTally(original, projected) if isinstance(projected, CodeSpace) else None
    tiles = _tiles(original, projected, pairs)
    if estimates:
        tiles = estimates.all_pairs() if pairs is None else estimates.listed_pairs(*pairs)
    scatter = _sample_scatter_pairs(original, projected, seed)
    squared = options.distances == "squared"
    if original.squared and not squared:
        tiles, scatter = map(_unsquared, tiles), np.sqrt(scatter)

    typical = float(np.median(scatter[1] / scatter[0])) if scatter.size else 1.0
    tally = Tally(options.eps, count, squared, typical)
    for tile in tiles if count else ():
        tally.add(tile)
        if tally.unresolved > most_unresolved:
            break

    figures = tally.figures() | (estimates.figures() if estimates else {})
    if tally.pairs:
        plain = [list(map(tally.plain, distances)) for distances in scatter.tolist()]
        figures["scatter"] = Scatter(original=plain[0], projected=plain[1])
    if tally.pairs and pairs is not None and options.eps is not None:
        figures["sample"] = sample_bound(tally.violations, tally.pairs, options.delta)
    return figures | {
        "pairs": tally.pairs,
        "duplicate_pairs": tally.duplicates,
        "unresolved_pairs": tally.unresolved,
        "violations": None if options.eps is None else tally.violations,
    }


def _unsquared(tile: Tile) -> Tile:
    floors = np.sqrt(tile.floors[0]), np.sqrt(tile.floors[1])
    return replace(tile, original=np.sqrt(tile.original), projected=np.sqrt(tile.projected), floors=floors)


def _recall(spec: Spec, original: Space, projected: Space, options: CertifyOptions2, seed: str) -> Recall2:
    assert options.neighbors is not None
    n_rows = original.rows.shape[0]
    queries = _query_count(spec, n_rows, options)
    found = measure_recall(original, projected, options.neighbors, queries, f"{seed} queries")
    return Recall2(
        **dict(found),
        search="float_queries" if spec.codec.needs_float_queries else "sketched_queries",
        bound=recall_bound(found.recall, queries, options.delta) if queries < n_rows else None,
    )


def recall_bound(mean: float, queries: int, delta: float) -> float:
    """A lower bound on the recall of all rows, from the mean recall of queries drawn with replacement.

    It is Hoeffding's bound in its relative entropy form, which holds for any values between 0 and 1.
    """

    def excess(recall: float) -> float:
        return float(queries * (rel_entr(mean, recall) + rel_entr(1 - mean, 1 - recall)) + math.log(delta))

    least = 1e-6
    return 0.0 if mean <= least or excess(least) <= 0 else math.floor(brentq(excess, least, mean) * 1e6) / 1e6


def sample_bound(violations: int, pairs: int, delta: float) -> SampleBound:
    """The one-sided Clopper–Pearson bound on the share of all pairs that violate eps."""
    share = 1.0 if violations == pairs else float(betainccinv(violations + 1, pairs - violations, delta))
    confidence = min(1 - delta, math.nextafter(1, 0))
    return SampleBound(confidence=confidence, max_violating_fraction=rounded(share) if share < 1 else 1.0)


def measure_cost(
    spec: Spec, rows: Rows, options: CertifyOptions, whitened_width: int = 0, query_ns: float = 0
) -> Cost:
    """The cost of :func:`measure`. Tight clusters take several times longer: their pairs are recomputed.

    For codes, ``query_ns`` is the time to multiply one query by the projection's matrix.
    """
    options = with_defaults(spec, options)
    n_rows, squared = rows.shape[0], spec.metric != "l1"
    width, output_dim = row_width(rows), spec.output_dim
    value = _SPARSE if is_mostly_zero(rows) else _DENSE
    block = min(max(n_rows, 1), block_rows(max(width, whitened_width), output_dim, squared))
    count, sampled = _pair_count(spec, n_rows, options)
    codes = spec.codec.needs_float_queries

    row_ns = _ROW_NS + value.prepare_ns * width + _SKETCH.prepare_ns * output_dim
    row_ns += _WHITENING_WEIGHT_NS * width * whitened_width
    listed_pair_ns, tiled_pair_ns = 2 * row_ns, row_ns / block
    if squared:
        tiled_pair_ns += _PAIR_NS + value.product_ns * width
        tiled_pair_ns += _SKETCH.product_ns * (whitened_width + output_dim)
    else:
        listed_pair_ns += _SKETCH.l1_ns * output_dim
        tiled_pair_ns += _L1_PAIR_NS + value.l1_ns * width + _SKETCH.l1_ns * output_dim
    if codes:
        # The queries are projected again for each tile.
        listed_pair_ns += _CODE_LISTED_PAIR_NS + 2 * query_ns
        tiled_pair_ns += _CODE_PAIR_NS + query_ns / block
    pairs_ns = count * (listed_pair_ns if sampled else tiled_pair_ns)
    work = _SETUP_NS + n_rows * row_ns + min(count, SCATTER_PAIRS) * listed_pair_ns + pairs_ns
    if options.neighbors:
        work += n_rows * _query_count(spec, n_rows, options) * tiled_pair_ns
        work += pairs_ns + _SIMILARITY_PAIR_NS * count if squared and not codes else 0

    row_bytes = value.nbytes * width + _WHITENED_VALUE_BYTES * whitened_width, _SKETCH.nbytes * output_dim
    listed_rows = 2 * min(count if sampled else min(count, SCATTER_PAIRS), list_length(width, output_dim))
    nbytes = _SETUP_BYTES + listed_rows * sum(row_bytes) + 8 * spec.input_dim * whitened_width
    nbytes += _SAMPLED_PAIR_BYTES * count if sampled else _RATIO_BYTES * min(count, EXACT_QUANTILES_UP_TO)
    if options.neighbors or not sampled:
        # Each side holds its cache and three more blocks. With `neighbors`, so do its directions.
        held = sum(min(n_rows * side, CACHE_BYTES + 3 * block * side) for side in row_bytes)
        nbytes += (2 if options.neighbors else 1) * (held + _TILE_PAIR_BYTES * block * block)
        nbytes += _CODE_PAIR_BYTES * block * block if codes else 0
    return Cost(int(work), nbytes)


def _pair_count(spec: Spec, n_rows: int, options: CertifyOptions) -> tuple[int, bool]:
    """How many pairs to measure, and whether they are a sample. The options must have their defaults."""
    assert options.all_pairs_limit is not None
    assert options.sample_pairs is not None
    sampled = n_rows > options.all_pairs_limit
    every_pair = math.perm(n_rows, 2) if spec.codec.needs_float_queries else math.comb(n_rows, 2)
    return options.sample_pairs if sampled else every_pair, sampled


def _l1_pairs(spec: Spec) -> int:
    """How many pairs can be measured under ℓ1 in about ten seconds.

    Do not refit these numbers. They set the number of queries, so old certificates would no longer verify.
    """
    return 2_500_000_000 // (spec.output_dim + 64)


def _query_count(spec: Spec, n_rows: int, options: CertifyOptions2) -> int:
    if options.recall is not None and not _pair_count(spec, n_rows, options)[1]:
        return n_rows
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
