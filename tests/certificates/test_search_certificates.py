"""Certificates of trellis codes, and verdicts on recall."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import binom

from isosketch.analysis.measuring import measurement, tiles
from isosketch.analysis.measuring.rows import draw_pairs
from isosketch.certificates.recompute import verify_vectors
from isosketch.certificates.summary import verdict_sentence
from tests.analysis.cases import certified, projector
from tests.certificates.record_1_0_0 import ROWS

SOME = ROWS[:150]


def codes(family="orthogonal", **fields):
    return projector(384, 384, family, output_type="trellis", bits_per_dim=2, **fields)


def true_distances(rows, metric):
    return cdist(rows, rows, "cosine" if metric == "cosine" else "sqeuclidean")


@pytest.mark.parametrize("block_rows", [64, 1024])
@pytest.mark.parametrize("fields", [{}, {"metric": "cosine"}, {"center": ROWS[500:].mean(0).tolist()}])
def test_codes_are_measured_by_a_float_query_against_every_other_code(fields, block_rows, monkeypatch):
    monkeypatch.setattr(tiles, "MAX_BLOCK_ROWS", block_rows)
    projection, others = codes(**fields), ~np.eye(150, dtype=bool)
    stored, true = projection.project(SOME), true_distances(SOME, projection.spec.metric)
    found = projection.distances(SOME, stored)
    errors, ratios = (found.estimate - true)[others], found.estimate / np.where(others, true, np.nan)
    certificate = certified(projection, SOME, eps=0.03)
    measured = certificate.measured

    assert (measured.pairs, measured.duplicate_pairs) == (150 * 149, 0)
    assert 0 < measured.violations == np.count_nonzero(np.abs(ratios - 1) > 0.03)
    assert measured.worst_pair == divmod(np.nanargmax(np.abs(ratios - 1)), 150)
    assert measured.distance_error.rms == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert measured.distance_error.max_abs == pytest.approx(np.abs(errors).max())
    assert measured.intervals.held == np.count_nonzero(((found.low <= true) & (true <= found.high))[others])
    assert 0.985 < measured.intervals.coverage < 0.995
    assert any("it is simulated" in assumption for assumption in certificate.guarantee.assumptions)

    returned = projection.search(SOME, stored, k=11).indices[:, 1:]
    shares = [
        np.isin(one, other).mean() for one, other in zip(returned, true.argsort()[:, 1:11], strict=True)
    ]
    assert measured.neighbors.recall == pytest.approx(np.mean(shares))
    assert measured.neighbors.search == "float_queries"
    verify_vectors(certificate, [SOME[:70], SOME[70:]])


def test_sampled_pairs_of_codes_keep_the_order_of_query_and_code():
    projection = codes()
    certificate = certified(projection, SOME, eps=0.5, all_pairs_limit=10, sample_pairs=500)
    pairs = draw_pairs(f"{projection.id} {certificate.input_sha256} pairs", 150, 500, ordered=True)
    estimate = projection.distances(SOME, projection.project(SOME)).estimate
    ratios = estimate[pairs] / true_distances(SOME, "euclidean")[pairs]
    assert (pairs[0] > pairs[1]).any()
    assert certificate.measured.mean_ratio == pytest.approx(ratios.mean())
    assert (certificate.verdict, certificate.measured.intervals.pairs) == ("holds_on_sample", 500)


def test_codes_of_a_family_without_intervals_report_none():
    measured = certified(codes("rademacher"), SOME[:20]).measured
    assert measured.intervals is None
    assert measured.distance_error.rms > 0


@pytest.mark.parametrize("rows", [SOME[:0], SOME[:1], SOME[[0, 0, 0]], np.zeros((3, 384))])
def test_codes_with_no_two_distinct_rows_have_nothing_to_check(rows):
    assert certified(codes(), rows, eps=0.5, recall=0.5).verdict == "nothing_to_check"


@pytest.mark.parametrize("output_type", ["float32", "float16", "int8", "bits", "trellis"])
def test_the_verdict_on_recall_turns_at_the_measured_recall(output_type):
    projection = projector(384, 128, metric="cosine", output_type=output_type)
    recall = certified(projection, SOME, neighbors=10).measured.neighbors.recall
    met, missed = (certified(projection, SOME, recall=target) for target in (recall, recall + 1e-6))
    assert (met.verdict, missed.verdict) == ("holds", "violated")
    query = "original vector" if output_type == "trellis" else "stored sketch"
    assert f"Each query's {query} was compared" in verdict_sentence(met)
    assert verdict_sentence(missed).startswith("Violated: recall@10 is")


@pytest.mark.parametrize(
    ("eps", "recall", "verdict"), [(0.9, 0.1, "holds"), (0.01, 0.1, "violated"), (0.9, 1, "violated")]
)
def test_a_verdict_on_eps_and_recall_needs_both(eps, recall, verdict):
    assert certified(projector(384, 128), SOME, eps=eps, recall=recall).verdict == verdict


def test_a_search_that_returns_every_row_has_nothing_to_check():
    assert certified(projector(384, 1), SOME[:11], recall=1).verdict == "nothing_to_check"


def test_recall_holds_only_on_a_sample_if_the_queries_were_sampled(monkeypatch):
    monkeypatch.setattr(measurement, "RECALL_PAIRS", 1)
    whole, sampled = (certified(codes(), SOME, recall=0.5, all_pairs_limit=limit) for limit in (150, 149))
    assert (whole.verdict, whole.measured.neighbors.bound) == ("holds", None)
    assert (sampled.verdict, sampled.measured.neighbors.queries) == ("holds_on_sample", 100)
    assert 0.7 < sampled.measured.neighbors.bound < whole.measured.neighbors.recall
    assert "With 99% confidence, all rows give at least" in verdict_sentence(sampled)


@pytest.mark.parametrize("recall", [0.05, 0.5, 0.9, 0.97])
def test_the_bound_on_recall_fails_no_more_often_than_delta(recall):
    # Queries that find all of their neighbours or none have the widest spread.
    found = np.arange(101)
    bounds = np.array([measurement.recall_bound(count / 100, 100, 0.1) for count in found])
    chances = binom.pmf(found, 100, recall)
    assert 0.002 < chances[bounds > recall].sum() <= 0.1
