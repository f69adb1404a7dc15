import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist, squareform

from isosketch.analysis.measuring.distances import DenseSpace, SparseSpace
from isosketch.analysis.measuring.measurement import sample_bound
from isosketch.analysis.measuring.rows import MemoryRows, draw_pairs
from isosketch.analysis.measuring.tiles import all_distances
from isosketch.analysis.measuring.winograd import winograd_products
from isosketch.batch import as_batch
from isosketch.certificates.issue import certify, certify_cost
from isosketch.models.certificate import CertifyOptions
from isosketch.threads import using_threads
from isosketch.work import cancellable
from tests.analysis.cases import certified, chain, exact_ratios, normal_rows, projector, sparse_rows, stored


def assert_describes(measured, ratios, eps, rel=1e-7):
    assert measured.pairs == len(ratios)
    assert measured.violations == (np.abs(ratios - 1) > eps).sum()
    figures = measured.min_ratio, measured.max_ratio, measured.mean_ratio, measured.std_ratio
    assert figures == pytest.approx((ratios.min(), ratios.max(), ratios.mean(), ratios.std()), rel=rel)
    assert measured.max_distortion == pytest.approx(np.abs(ratios - 1).max(), rel=rel)
    assert measured.histogram.counts == np.histogram(ratios, measured.histogram.edges)[0].tolist()


@pytest.mark.parametrize(("n_rows", "quantile_error"), [(200, 1e-9), (2100, 6.2e-5)])
def test_every_figure_agrees_with_scipy(n_rows, quantile_error):
    rows, projection = normal_rows(n_rows, 40), projector(40, 24)
    before = pdist(rows, "sqeuclidean")
    ratios = pdist(projection.project(rows), "sqeuclidean") / before
    measured = certified(projection, rows, eps=0.5).measured

    assert_describes(measured, ratios, 0.5)
    for level, value in measured.quantiles.items():
        assert value == pytest.approx(np.quantile(ratios, float(level)), rel=quantile_error)
    first, second = np.triu_indices(n_rows, 1)
    worst = np.argsort(-np.abs(ratios - 1))[:10]
    assert [pair.rows for pair in measured.worst_pairs] == list(zip(first[worst], second[worst], strict=True))
    assert [pair.original**2 for pair in measured.worst_pairs] == pytest.approx(before[worst])
    assert measured.worst_pair == measured.worst_pairs[0].rows
    assert measured.plain_range == pytest.approx(np.sqrt([ratios.min(), ratios.max()]))
    assert len(measured.scatter.original) == 400
    shown = np.divide(measured.scatter.projected, measured.scatter.original) ** 2
    assert stats.ks_2samp(shown, ratios).pvalue > 0.001


def hard_rows(seed):
    """Copies, neighbours at every scale, and zeros, around centres of any magnitude."""
    generator = np.random.default_rng(seed)
    centres = generator.standard_normal((2, 5)) * 10.0 ** generator.uniform(-40, 36, (2, 1))
    picked = centres[generator.integers(2, size=9)]
    nudges = generator.standard_normal((9, 5)) * 2.0 ** generator.uniform(-28, 0, (9, 1))
    return np.vstack([picked * (1 + nudges), centres, np.zeros((2, 5))]).astype(np.float32)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.booleans())
def test_ratios_and_counts_equal_exact_arithmetic_at_any_magnitude(seed, sparse):
    rows = hard_rows(seed)
    batch = csr_array(np.pad(rows, [(0, 0), (0, 195)])) if sparse else rows
    projection = projector(batch.shape[1], 4)
    found = exact_ratios(rows, projection.project(batch))
    measured = certified(projection, batch, eps=0.3).measured

    ratios = np.array([ratio for ratio in found.values() if isinstance(ratio, float)])
    assert measured.duplicate_pairs == list(found.values()).count("duplicate")
    assert measured.unresolved_pairs == 0
    assert_describes(measured, ratios, 0.3, rel=1e-6)
    assert all(pair.ratio == pytest.approx(found[pair.rows], rel=1e-7) for pair in measured.worst_pairs)


@pytest.mark.parametrize(("n_rows", "width"), [(12, 1), (13, 3), (50, 200), (37, 769)])
def test_winograd_products_are_exact_on_integers_of_any_shape(n_rows, width):
    left, right = (np.rint(1000 * normal_rows(n_rows + seed, width, seed)).astype(float) for seed in (0, 7))
    np.testing.assert_array_equal(winograd_products(left, right, False), left @ right.T)
    np.testing.assert_array_equal(winograd_products(left, left, True), left @ left.T)


@pytest.mark.parametrize("kind", [DenseSpace, SparseSpace])
def test_every_distance_within_tight_clusters_far_from_the_origin_is_right(kind):
    rows = 1e5 * normal_rows(3, 200)[np.arange(1100) % 3] + normal_rows(1100, 200, seed=1)
    space = kind(MemoryRows(rows if kind is DenseSpace else as_batch(csr_array(rows))))
    distances, _ = all_distances(space)
    np.testing.assert_allclose(distances, squareform(pdist(rows, "sqeuclidean")), rtol=1e-8)


@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_quantiles_hold_for_a_matrix_of_any_scale(scale):
    rows, projection = normal_rows(1500, 6), stored(scale * normal_rows(4, 6, seed=1))
    ratios = pdist(projection.project(rows), "sqeuclidean") / pdist(rows, "sqeuclidean")
    measured = certified(projection, rows).measured
    assert measured.quantiles["0.5"] == pytest.approx(np.median(ratios), rel=1e-4, abs=0)
    assert measured.std_ratio == pytest.approx(ratios.std(), rel=1e-6, abs=0)


@pytest.mark.parametrize("input_dim", [400, 10**5, 2**32])
def test_sparse_rows_of_any_width_are_measured_as_their_nonzeros(input_dim):
    rows, narrow = sparse_rows(1100, 12, input_dim)
    projection = projector(input_dim, 32, "sparse")
    ratios = pdist(projection.project(rows), "sqeuclidean") / pdist(narrow, "sqeuclidean")
    assert_describes(certified(projection, rows, eps=0.5).measured, ratios, 0.5)


@pytest.mark.parametrize("output_type", ["float32", "float16", "int8"])
def test_cosine_compares_directions_with_the_values_really_returned(output_type):
    rows = normal_rows(80, 50) * np.geomspace(1e-20, 1e20, 80, dtype=np.float32)[:, None]
    projection = projector(50, 30, metric="cosine", output_type=output_type)
    returned = projection.spec.codec.decode(projection.project(rows))
    measured = certified(projection, rows, eps=0.3).measured
    assert measured.distance == "cosine"
    assert_describes(measured, pdist(returned, "sqeuclidean") / (2 * pdist(rows, "cosine")), 0.3)


def test_bits_are_measured_by_the_angle_that_they_estimate():
    rows, projection = normal_rows(60, 20), projector(20, 203, output_type="bits")
    estimated = np.pi * pdist(np.unpackbits(projection.project(rows), axis=1, count=203), "hamming")
    errors = estimated - np.arccos(1 - pdist(rows, "cosine"))
    certificate = certified(projection, rows, eps=0.3)
    measured = certificate.measured

    assert (measured.distance, certificate.guarantee.basis) == ("angle", "none")
    assert_describes(measured, (1 - np.cos(estimated)) / pdist(rows, "cosine"), 0.3)
    expected = {"mean": errors.mean(), "rms": np.sqrt(np.mean(errors**2)), "max_abs": np.abs(errors).max()}
    assert measured.angle_error.to_dict() == pytest.approx(expected)
    assert measured.neighbors.neighbors == 10


def test_a_zero_row_has_no_angle():
    rows = np.vstack([normal_rows(3, 8), np.zeros((2, 8))])
    measured = certified(projector(8, 64, output_type="bits"), rows).measured
    assert (measured.pairs, measured.duplicate_pairs, measured.unresolved_pairs) == (3, 1, 6)


@pytest.mark.parametrize(("output_dim", "input_dim"), [(101, 400), (100, 10**9)])
def test_l1_compares_the_median_with_the_plain_distance(output_dim, input_dim):
    rows, narrow = sparse_rows(40, 30, input_dim)
    projection = projector(input_dim, output_dim, "cauchy")
    medians = pdist(projection.project(rows).astype(float), lambda a, b: np.median(np.abs(a - b)))
    certificate = certified(projection, rows, eps=0.3, neighbors=3)
    assert_describes(certificate.measured, medians / pdist(narrow, "cityblock"), 0.3)
    assert certificate.plain_range == (0.7, 1.3)


def test_whitening_first_is_measured_against_mahalanobis_distance():
    rows = (normal_rows(150, 12) @ normal_rows(12, 12, seed=1) + 5).astype(np.float32)
    precision = np.linalg.inv(np.cov(rows.T))
    weights = np.linalg.cholesky(precision).T
    projection = chain(stored(weights, -weights @ rows.mean(axis=0), "whiten"), projector(12, 600))
    ratios = pdist(projection.project(rows), "sqeuclidean") / pdist(rows, "mahalanobis", VI=precision) ** 2
    certificate = certified(projection, rows, eps=0.5)

    assert certificate.measured.distance == "mahalanobis"
    extremes = certificate.measured.min_ratio, certificate.measured.max_ratio
    assert extremes == pytest.approx((ratios.min(), ratios.max()), rel=1e-5)
    alone = certified(projector(12, 600), rows, eps=0.5).guarantee
    assert certificate.guarantee.failure_probability == alone.failure_probability < 1e-6
    again = certified(projection, np.vstack([rows[:37], rows[:5], np.nextafter(rows[:1], 99)])).measured
    assert (again.duplicate_pairs, again.unresolved_pairs) == (5, 0)
    again = certified(projection, np.vstack([rows[:67], rows[:5], np.nextafter(rows[:1], 99)])).measured
    assert (again.duplicate_pairs, again.unresolved_pairs) == (5, 2)


def test_recall_and_similarity_errors_agree_with_brute_force():
    rows, projection = (
        normal_rows(1100, 30) * np.linspace(0.5, 2, 1100, dtype="f")[:, None],
        projector(30, 20),
    )
    sketches = projection.project(rows)
    true, found = (np.argsort(squareform(pdist(side)), axis=1)[:, 1:8] for side in (rows, sketches))
    measured = certified(projection, rows, neighbors=7).measured

    assert measured.neighbors.recall == pytest.approx(
        (true[:, :, None] == found[:, None, :]).sum() / true.size
    )
    cosines = pdist(rows, "cosine") - pdist(sketches, "cosine")
    rows, sketches = rows.astype(float), sketches.astype(float)
    lengths = np.linalg.norm(rows, axis=1)
    products = ((sketches @ sketches.T - rows @ rows.T) / np.outer(lengths, lengths))[
        np.triu_indices(1100, 1)
    ]
    for stated, errors in [(measured.cosine_error, cosines), (measured.inner_product_error, products)]:
        expected = errors.mean(), np.sqrt(np.mean(errors**2)), np.abs(errors).max()
        assert (stated.mean, stated.rms, stated.max_abs) == pytest.approx(expected, abs=1e-8)


def test_equally_near_neighbours_all_count_as_found():
    recall = certified(projector(30, 5), np.eye(30), neighbors=100).measured.neighbors
    assert (recall.neighbors, recall.recall) == (29, 1)


def test_a_sample_bounds_the_true_share_of_violations():
    rows, projection = normal_rows(500, 30), projector(30, 20)
    share = certified(projection, rows, eps=0.5).measured.violations / (500 * 499 / 2)
    measured = certified(projection, rows, eps=0.5, all_pairs_limit=499, sample_pairs=20_000).measured
    assert (measured.method, measured.pairs) == ("sampled", 20_000)
    assert share <= measured.sample.max_violating_fraction < share + 0.015


def test_twenty_thousand_rows_get_all_pairs_and_one_more_gets_a_sample():
    rows, projection = normal_rows(20_001, 2), projector(2, 2, "orthogonal")
    whole, sampled = certified(projection, rows[1:], eps=0.5), certified(projection, rows, eps=0.5)
    counted = whole.measured.pairs + whole.measured.duplicate_pairs + whole.measured.unresolved_pairs
    assert (whole.verdict, counted) == ("holds", 20_000 * 19_999 // 2)
    assert sampled.verdict == "holds_on_sample"
    assert sampled.measured.sample.max_violating_fraction == pytest.approx(np.log(100) / 250_000, rel=1e-3)


@pytest.mark.parametrize("violations", [0, 3, 999])
def test_the_sample_bound_is_where_so_few_violations_become_a_delta_chance(violations):
    bound = sample_bound(violations, 1000, 0.05).max_violating_fraction
    assert stats.binom.cdf(violations, 1000, bound) == pytest.approx(0.05, rel=1e-4)


def test_pairs_are_drawn_uniformly():
    first, second = draw_pairs("seed", 6, 30_000)
    counts = np.bincount(6 * first + second, minlength=36).reshape(6, 6)
    assert not np.tril(counts).any()
    assert stats.chisquare(counts[np.triu_indices(6, 1)]).pvalue > 0.001


@pytest.mark.parametrize(
    ("sparse", "options"),
    [(False, {}), (False, {"neighbors": 5}), (False, {"all_pairs_limit": 9}), (True, {})],
)
def test_the_memory_estimate_covers_the_peak_without_dwarfing_it(sparse, options):
    batch = as_batch(sparse_rows(1000, 100, 10**9)[0]) if sparse else normal_rows(2100, 200)
    projection, options = projector(batch.shape[1], 64, "sparse"), CertifyOptions(**options)
    sketches = projection.project(batch)
    certify(projection, batch[:20], sketches[:20], options)
    tracemalloc.start()
    with using_threads(1):  # The cost is that of a job in the service.
        certify(projection, batch, sketches, options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= certify_cost(projection, batch, options).nbytes < 4 * peak


def test_a_checkpoint_that_raises_stops_the_measurement():
    rows, projection, calls = normal_rows(5000, 4), projector(4, 4), []

    def give_up():
        calls.append(1)
        if len(calls) == 5:
            raise TimeoutError

    with pytest.raises(TimeoutError), cancellable(give_up):
        certify(projection, rows, projection.project(rows))
