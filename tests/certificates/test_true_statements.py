"""Batches and specs that tempt a certificate to say something false."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist, squareform

from isosketch.analysis.fits import fit
from isosketch.certificates.corrections import CLOSE_PAIRS_JUDGED, DATA_SEEDED_DRAWS, MATRIX_DEFINES_DISTANCE
from isosketch.certificates.recompute import verify_vectors
from isosketch.certificates.signature import (
    DRAWS_TYPE,
    draws_statement,
    generate_key,
    load_key,
    sign,
    sign_token,
    verify_signature,
)
from isosketch.certificates.summary import k_means_sentence, verdict_sentence
from isosketch.errors import VerificationFailed
from isosketch.models.certificate_2 import Draws
from isosketch.models.operations import FitOptions
from isosketch.sketch.projector import Projector
from tests.analysis.cases import certified, chain, exact_ratios, normal_rows, projector, stored
from tests.certificates.record_1_0_0 import ROWS, collapsed_rows

both_formats = pytest.mark.parametrize("number", [1, 2])
KEY, OTHER_KEY = load_key(generate_key()), load_key(generate_key())
SAMPLED = {"eps": 0.9, "all_pairs_limit": 10, "sample_pairs": 200}


@both_formats
@pytest.mark.parametrize("options", [{}, {"all_pairs_limit": 10, "sample_pairs": 2000}])
@pytest.mark.parametrize("fields", [{}, {"metric": "cosine"}, {"output_type": "bits"}, {"family": "cauchy"}])
def test_rows_that_collapse_to_one_sketch_are_violated(number, options, fields):
    rows, projection = collapsed_rows()[:100], projector(385, 300, **fields)
    certificate = certified(projection, rows, eps=0.5, format=number, **options)
    assert (certificate.verdict, certificate.measured.unresolved_pairs) == ("violated", 0)
    assert certificate.measured.violations > 0.9 * certificate.measured.pairs
    assert CLOSE_PAIRS_JUDGED in certificate.warnings
    assert verify_vectors(certificate, [rows]) == []


def test_rows_that_collapse_do_not_tie_as_each_others_neighbours_in_a_verdict():
    certificate = certified(projector(385, 300, metric="cosine"), collapsed_rows(), recall=0.5)
    assert certificate.verdict == "violated"


@both_formats
@pytest.mark.parametrize("fields", [{"metric": "cosine"}, {"output_type": "bits"}])
def test_rows_that_collapse_do_not_tie_as_neighbours_without_a_verdict_either(number, fields):
    rows, projection = collapsed_rows()[1:201], projector(385, 300, **fields)
    assert len(np.unique(projection.project(rows), axis=0)) == 1
    # Among equal sketches, a search returns the first ten other rows.
    true = (squareform(pdist(rows[:, 1:])) + np.diag(np.full(200, np.inf))).argsort()[:, :10]
    expected = np.mean([np.isin(true[row], np.delete(np.arange(200), row)[:10]) for row in range(200)])
    certificate = certified(projection, rows, neighbors=10, format=number)
    assert certificate.measured.neighbors.recall == pytest.approx(expected)
    assert verify_vectors(certificate, [rows]) == []


def test_rare_close_rows_tie_as_neighbours_only_in_format_1():
    rows = np.hstack([3e9 * np.repeat(normal_rows(700, 8), 3, axis=0), normal_rows(2100, 8, seed=1)])
    projection = projector(16, 16, metric="cosine")
    old, new = (certified(projection, rows, neighbors=1, format=number).measured for number in (1, 2))
    assert (new.close_pairs, new.unresolved_pairs, old.neighbors.recall) == ("set_aside", 2100, 1)
    # Each query finds one of its two close rows, which is the nearer one half of the time.
    assert new.neighbors.recall == pytest.approx(0.5, abs=0.05)


def test_rows_that_float64_cannot_tell_apart_after_a_whitening_do_not_tie_as_neighbours():
    rows = np.hstack([np.full((100, 1), 3e30), ROWS[:100, :7]])
    projection = stored(np.linalg.qr(normal_rows(8, 8))[0], method="whiten")
    assert certified(projection, rows, recall=0.5).verdict == "violated"


@both_formats
def test_a_few_rows_that_differ_only_by_rounding_are_set_aside_and_counted(number):
    rows = np.vstack([ROWS[:200], np.nextafter(ROWS[:5], np.float32(9))])
    certificate = certified(projector(384, 300), rows, eps=0.5, format=number)
    assert (certificate.verdict, certificate.measured.unresolved_pairs) == ("holds", 5)
    assert "5 unresolved pairs were set aside." in verdict_sentence(certificate)


@pytest.mark.parametrize(("n_rows", "set_aside"), [(45, 0), (46, 1)])
def test_one_pair_in_a_thousand_is_set_aside(n_rows, set_aside):
    rows = np.vstack([ROWS[: n_rows - 1], np.nextafter(ROWS[:1], np.float32(9))])
    assert certified(projector(384, 8), rows).measured.unresolved_pairs == set_aside


@pytest.mark.parametrize("make", [np.asarray, csr_array])
def test_exact_multiples_of_a_row_are_duplicates_under_cosine(make):
    counts = np.pad([[1, 2, 0], [0, 3, 1]], [(0, 0), (0, 61)])
    rows = np.vstack([counts * factor for factor in range(1, 12)]).astype(np.float32)
    certificate = certified(projector(64, 60, "orthogonal", metric="cosine"), make(rows), eps=0.5)
    assert (certificate.verdict, certificate.measured.duplicate_pairs) == ("holds", 110)


@pytest.mark.parametrize("make", [np.asarray, csr_array])
def test_rows_that_differ_only_where_a_whitening_does_not_look_are_duplicates(make):
    rows = np.eye(20, 64, dtype=np.float32)
    certificate = certified(stored(np.eye(2, 64), np.ones(2), "whiten"), make(rows), eps=0.01)
    assert (certificate.verdict, certificate.measured.duplicate_pairs) == ("holds", 18 * 17 // 2)


def mirrored_whitening(offset=None, **fields):
    """A whitening fitted to rows whose two halves are equal. It maps each row (v, −v) exactly to zero."""
    half = Projector(*fit(normal_rows(500, 32), FitOptions(method="whiten"))).matrix()
    whitener = stored(np.hstack([half, half]), offset, "whiten")
    return Projector(whitener.spec.replace(**fields), whitener.parts)


def unseen_rows(n_rows):
    half = normal_rows(n_rows, 32, seed=1) * np.logspace(0, -6, 32, dtype=np.float32)
    return np.hstack([half, -half])


@pytest.mark.parametrize(("make", "options"), [(np.asarray, {}), (csr_array, SAMPLED)])
@pytest.mark.parametrize(
    "fields", [{}, {"offset": np.ones(32)}, {"offset": np.ones(32), "metric": "cosine"}], ids=len
)
def test_distinct_rows_that_a_whitening_maps_to_one_point_are_duplicates(make, options, fields):
    rows, projection = np.vstack([unseen_rows(8), normal_rows(8, 64)]), mirrored_whitening(**fields)
    assert len(np.unique(projection.project(rows[:8]), axis=0)) == 1
    certificate = certified(projection, make(rows), **options | {"eps": 0.01})
    measured = certificate.measured
    assert (measured.violations, measured.unresolved_pairs) == (0, 0)
    assert measured.duplicate_pairs > 20 if options else measured.duplicate_pairs == 8 * 7 // 2
    assert verify_vectors(certificate, [rows], projection.parts) == []


def test_a_rare_pair_that_a_whitening_maps_to_zero_is_set_aside():
    certificate = certified(mirrored_whitening(), np.vstack([unseen_rows(2), normal_rows(60, 64)]), eps=0.01)
    assert (certificate.verdict, certificate.measured.unresolved_pairs) == ("holds", 1)


def test_rows_that_a_whitening_maps_to_zero_have_no_angle():
    rows = np.vstack([unseen_rows(3), normal_rows(4, 64)])
    measured = certified(mirrored_whitening(output_type="bits"), rows).measured
    assert (measured.pairs, measured.duplicate_pairs, measured.unresolved_pairs) == (6, 3, 12)


@pytest.mark.parametrize("fields", [{"metric": "cosine"}, {"output_type": "bits"}])
def test_rows_that_a_whitening_maps_to_one_direction_are_duplicates(fields):
    half = np.rint(8 * normal_rows(1, 32))
    rows = np.vstack([np.hstack([left * half, right * half]) for left, right in [(1, 0), (0, 3), (7, -2)]])
    measured = certified(mirrored_whitening(**fields), np.vstack([rows, -rows])).measured
    assert (measured.pairs, measured.duplicate_pairs) == (9, 6)


@pytest.mark.parametrize("size", [3e9, 3e30])
def test_a_difference_that_hides_behind_what_a_whitening_drops_is_violated(size):
    rows = unseen_rows(20) * np.float32(size)
    rows[:, 31], rows[:, 63] = np.arange(20), 0
    certificate = certified(mirrored_whitening(), rows, eps=0.5)
    assert (certificate.verdict, certificate.measured.duplicate_pairs) == ("violated", 0)


def test_a_small_batch_with_one_rounding_twin_is_truly_violated():
    rows, projection = ROWS[[0, 1, 2, 0]], projector(384, 300)
    rows[3, 0] = np.nextafter(rows[3, 0], np.float32(9))
    ratios = exact_ratios(rows, projection.project(rows))
    certificate = certified(projection, rows, eps=0.5)
    assert [pair for pair, ratio in ratios.items() if abs(ratio - 1) > 0.5] == [(0, 3)]
    assert (certificate.verdict, certificate.measured.violations) == ("violated", 1)
    assert certificate.measured.worst_pairs[0].ratio == pytest.approx(ratios[0, 3])


@pytest.mark.parametrize("front", [3e9, 3e30])
def test_rows_that_collapse_under_a_whitening_are_violated(front):
    rows = np.hstack([np.r_[0, np.full(19, front)][:, None], ROWS[:20, :7]])
    projection = stored(np.linalg.qr(normal_rows(8, 8))[0], method="whiten")
    assert certified(projection, rows, eps=0.5).verdict == "violated"


def test_wide_sparse_rows_that_collapse_are_judged_without_being_filled_in():
    values = np.column_stack([np.full(10, 3e9), np.ones(10)]).reshape(-1)
    columns = np.column_stack([np.zeros(10, int), 2**32 - 1 - np.arange(10)]).reshape(-1)
    rows = csr_array((values, columns, np.arange(0, 21, 2)), shape=(10, 2**32))
    assert certified(projector(2**32, 16, metric="cosine"), rows, eps=0.5).verdict == "violated"


def test_pairs_with_a_zero_row_have_no_angle_and_are_counted_beside_the_verdict():
    rows = np.vstack([normal_rows(5, 16), np.zeros((1, 16))])
    certificate = certified(projector(16, 2048, output_type="bits"), rows, eps=0.5)
    assert "5 unresolved pairs were set aside." in verdict_sentence(certificate)
    assert verify_vectors(certificate, [rows]) == []


def test_the_signature_seeds_the_draws_of_format_2_and_a_verifier_repeats_them():
    rows, projection = ROWS[:100], projector(384, 200)
    mine, again, theirs, offline = (
        certified(projection, rows, key, format=2, **SAMPLED) for key in (KEY, KEY, OTHER_KEY, None)
    )
    assert mine.measured == again.measured
    assert len({found.measured.mean_ratio for found in (mine, theirs, offline)}) == 3
    assert mine.draws.seeded_by == "signature"
    assert "steer" not in verdict_sentence(mine)
    verify_vectors(verify_signature(mine.to_dict(), KEY.public_jwk), [rows])
    other_options = certified(projection, rows, KEY, format=2, delta=0.02, **SAMPLED)
    assert other_options.measured.worst_pairs == mine.measured.worst_pairs


@pytest.mark.parametrize(("number", "key"), [(1, KEY), (1, None), (2, None)])
def test_draws_that_the_data_seeds_say_what_they_assume(number, key):
    certificate = certified(projector(384, 200), ROWS[:100], key, format=number, **SAMPLED)
    assert DATA_SEEDED_DRAWS in certificate.warnings
    assert "assumes that nobody changed the batch to steer the sample" in verdict_sentence(certificate)


def test_draws_count_as_signed_only_with_a_trusted_signature_on_this_batch():
    certificate = certified(projector(384, 200), ROWS[:100], KEY, format=2, **SAMPLED)
    assert "steer" in verdict_sentence(certificate.model_copy(update={"jws": None}))
    ours = draws_statement(certificate.projection_id, certificate.input_sha256)
    for token, message in [
        (sign_token(DRAWS_TYPE, ours, OTHER_KEY), "not among the trusted"),
        (sign_token(DRAWS_TYPE, draws_statement(certificate.projection_id, "0"), KEY), "another batch"),
        (sign_token("another+json", ours, KEY), "type"),
    ]:
        changed = certificate.model_copy(update={"draws": Draws(seeded_by="signature", jws=token)})
        with pytest.raises(VerificationFailed, match=message):
            verify_signature(
                sign(changed.model_copy(update={"id": changed.content_id()}), KEY), KEY.public_jwk
            )


@both_formats
@pytest.mark.parametrize("chained", [False, True])
@pytest.mark.parametrize(
    ("weights", "rank"),
    [
        (np.diag([1.0] + [0] * 383), 1),
        (np.diag([1.0] + [1e-20] * 383), 1),
        (np.tile(np.eye(1, 384), (500, 1)), 1),
        (normal_rows(384, 3) @ normal_rows(3, 384, seed=1), 3),
        (np.logspace(0, 6, 384)[:, None] * np.linalg.qr(normal_rows(384, 384))[0], 384),
    ],
)
def test_a_whitening_is_described_by_its_matrix_and_its_real_rank(number, chained, weights, rank):
    whitener = stored(weights, method="whiten")
    projection = chain(whitener, projector(len(weights), 50)) if chained else whitener
    certificate = certified(projection, ROWS[:5], eps=0.01, format=number)
    dropped = [warning for warning in certificate.warnings if "directions" in warning]
    assert [f"keeps {rank} of 384" in warning for warning in dropped] == ([True] if rank < 384 else [])
    assert MATRIX_DEFINES_DISTANCE in certificate.guarantee.assumptions
    assert "those that the stored matrix defines" in verdict_sentence(certificate)


def test_the_cost_of_every_clustering_stays_within_what_holds_promises():
    rows, projection = ROWS[:8], projector(384, 100)
    certificate = certified(projection, rows, eps=0.4)

    def costs(points):
        splits = [np.array([split >> row & 1 for row in range(8)], bool) for split in range(1, 128)]
        return np.array([sum(len(points[s]) * points[s].var(0).sum() for s in (m, ~m)) for m in splits])

    assert certificate.verdict == "holds"
    assert np.abs(costs(projection.project(rows)) / costs(rows) - 1).max() <= 0.4
    assert "at most 2.334 times" in k_means_sentence(certificate)
    assert "at most 5.445 times" in k_means_sentence(certified(projection, rows, eps=0.4, distances="plain"))


@pytest.mark.parametrize(
    ("fields", "options"),
    [
        ({}, {"eps": 0.01}),
        ({}, {"recall": 0.1}),
        ({}, SAMPLED),
        ({"output_type": "bits"}, {"eps": 0.9}),
        ({"output_type": "trellis"}, {"eps": 0.9}),
        ({"family": "cauchy"}, {"eps": 0.9}),
    ],
)
def test_nothing_is_said_of_k_means_unless_all_squared_distances_hold(fields, options):
    assert k_means_sentence(certified(projector(384, 384, **fields), ROWS[:20], **options)) is None


def test_nothing_is_said_of_k_means_if_a_whitening_joins_distinct_rows():
    projection, rows = stored(np.eye(1, 2), method="whiten"), np.array([[1.5, 0], [1.5, 2**24], [1000, 0]])
    assert projection.project(rows)[:2, 0].tolist() == [1.5, 2]
    certificate = certified(projection, rows, eps=0.1)
    assert (certificate.verdict, k_means_sentence(certificate)) == ("holds", None)


def test_plain_distances_are_what_eps_and_the_ratios_are_about():
    rows, projection = ROWS[:60], projector(384, 100)
    ratios = pdist(projection.project(rows)) / pdist(rows)
    certificate = certified(projection, rows, eps=0.15, distances="plain")
    measured = certificate.measured
    assert 0 < measured.violations == np.count_nonzero(np.abs(ratios - 1) > 0.15)
    assert measured.plain_range == pytest.approx((ratios.min(), ratios.max()))
    assert measured.max_distortion == pytest.approx(np.abs(ratios - 1).max())
    assert certificate.plain_range == (0.85, 1.15)
    assert "squared" not in verdict_sentence(certificate)
    verify_vectors(certificate, [rows])


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("output_type", ["float16", "int8"])
def test_the_rounding_error_is_the_largest_that_any_row_has(metric, output_type):
    rows, projection = ROWS[:300], projector(384, 256, metric=metric, output_type=output_type)
    exact = projector(384, 256, metric=metric).project(rows)
    errors = np.linalg.norm(projection.spec.codec.decode(projection.project(rows)) - exact, axis=1)
    certificate = certified(projection, rows, format=2)
    assert errors.max() <= certificate.measured.rounding_error <= errors.max() * (1 + 1e-7)
