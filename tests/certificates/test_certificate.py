import hashlib
import re
import struct

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.sparse import csr_array

from isosketch.analysis.theory.density import ratio_density
from isosketch.batch import as_batch
from isosketch.certificates.issue import StreamCertifier, certify
from isosketch.certificates.summary import guarantee_sentence, verdict_sentence
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.certificate import Certificate, CertifyOptions
from tests.analysis.cases import certified, chain, normal_rows, projector, sparse_rows, stored


def test_rows_far_from_the_origin_are_measured_from_their_exact_distance():
    (pair,) = certified(projector(2, 2), [[10000, 0], [10001, 0]]).measured.worst_pairs
    assert pair.original == 1


@pytest.mark.parametrize(
    ("rows", "counts"),
    [
        (np.empty((0, 2)), (0, 0, 0)),
        ([[1, 2]], (0, 0, 0)),
        ([[1, 2]] * 3, (0, 3, 0)),
        ([[0, 0], [-0.0, 0]], (0, 1, 0)),
    ],
)
@pytest.mark.parametrize("make", [np.asarray, csr_array])
def test_a_batch_with_no_ratio_has_nothing_to_check(rows, counts, make):
    certificate = certified(projector(2, 2), make(np.array(rows, np.float32)), eps=0.1, neighbors=3)
    measured = certificate.measured
    assert certificate.verdict == "nothing_to_check"
    assert (measured.pairs, measured.duplicate_pairs, measured.unresolved_pairs) == counts
    assert measured.max_distortion is None
    assert verdict_sentence(certificate).startswith("Nothing to check")


def test_the_null_space_is_violated_whatever_the_theorem_says():
    projection = projector(500, 400, "orthogonal")
    certificate = certified(projection, null_space(projection.matrix()).T[:5], eps=0.5)
    assert (certificate.verdict, certificate.measured.violations) == ("violated", 10)
    assert certificate.guarantee.failure_probability < 1e-6
    assert "may depend on the seed" in certificate.warnings[-1]
    assert verdict_sentence(certificate).startswith("Violated: in 10 of 10 pairs")


@pytest.mark.parametrize("seed", range(5))
def test_nine_one_hot_rows_collide_in_eight_buckets(seed):
    certificate = certified(projector(9, 8, "sparse", seed, nonzeros=1), np.eye(9), eps=0.9)
    assert (certificate.verdict, certificate.measured.max_distortion) == ("violated", 1)


def test_a_ratio_exactly_on_the_limit_holds():
    # Squared distances are 5 before and 4 after.
    rows = np.array([[0, 0], [2, 1], [4, 2], [6, 3]]) + 1000
    assert certified(stored([[1, 0]]), rows, eps=0.2).verdict == "holds"
    assert certified(stored([[1, 0]]), rows, eps=0.199999).verdict == "violated"


def test_max_distortion_is_the_smallest_eps_that_holds():
    rows, projection = normal_rows(50, 300), projector(300, 200)
    open_ended = certified(projection, rows)
    worst = open_ended.measured.max_distortion
    assert (open_ended.verdict, open_ended.measured.violations) == (None, None)
    assert certified(projection, rows, eps=worst).verdict == "holds"
    assert certified(projection, rows, eps=worst - 1e-9).measured.violations == 1


def test_digests_are_of_the_float32_bytes_however_the_rows_are_held():
    rows, narrow = sparse_rows(5, 3, 400)
    projection = projector(400, 8, output_type="float16")
    for batch in (rows, narrow, np.asfortranarray(narrow, ">f8")):
        certificate = certified(projection, batch)
        assert certificate.input_sha256 == hashlib.sha256(narrow.astype("<f4").tobytes()).hexdigest()
        assert certificate.output_sha256 == hashlib.sha256(projection.project(rows).tobytes()).hexdigest()


def test_wide_sparse_rows_are_hashed_by_their_nonzeros():
    rows = csr_array(([1.5, 0.0, -2.0, 3.0], [7, 9, 2**32 - 1, 0], [0, 0, 3, 3, 4, 4]), shape=(5, 2**32))
    certificate = certified(projector(2**32, 4), rows)
    layout = struct.pack("<I IIfIf I IIf I", 0, 2, 7, 1.5, 2**32 - 1, -2.0, 0, 1, 0, 3.0, 0)
    assert (certificate.input_form, certificate.input_sha256) == (
        "sparse",
        hashlib.sha256(layout).hexdigest(),
    )


def test_a_certificate_survives_json_and_holds_its_spec():
    projection = chain(projector(30, 20), projector(20, 10, "orthogonal"))
    certificate = certified(projection, normal_rows(40, 30), eps=0.5, neighbors=3)
    assert Certificate.model_validate_json(certificate.model_dump_json()) == certificate
    assert certificate.spec == projection.spec.to_dict()
    assert certificate.stages == [stage.spec.to_dict() for stage in projection.stages]


def test_n_points_gives_the_guarantee_of_a_whole_corpus():
    rows, projection = normal_rows(10, 1536), projector(1536, 970, "hadamard")
    with pytest.raises(InvalidOption, match="9 is too few for a batch of 10"):
        certified(projection, rows, n_points=9)
    certificate = certified(projector(1536, 2724), rows, eps=0.2, n_points=100_000)
    assert 0.009 < certificate.guarantee.failure_probability <= 0.01
    assert certificate.guarantee.proved_eps == pytest.approx(0.2, abs=1e-4)
    assert "any 100,000 vectors" in guarantee_sentence(certificate)
    assert "On average, at most" in guarantee_sentence(certified(projection, rows, eps=0.2, n_points=1000))


@pytest.mark.parametrize(
    ("projection", "reason"),
    [
        (projector(9, 9, "achlioptas", density=0.1), "family achlioptas"),
        (projector(9, 9, output_type="float16"), "float16"),
        (stored(np.eye(9)), "stored matrix"),
        (chain(projector(9, 9), stored(np.eye(9), method="pca")), "stored matrix"),
        (chain(projector(9, 9), projector(9, 4)), "not independent"),
    ],
)
def test_no_guarantee_is_claimed_where_none_is_proved(projection, reason):
    certificate = certified(projection, np.eye(9), eps=0.5)
    guarantee = certificate.guarantee
    assert (guarantee.basis, guarantee.failure_probability, guarantee.proved_eps) == ("none", None, None)
    assert reason in guarantee.assumptions[0]
    assert guarantee_sentence(certificate).startswith("No theorem")


@pytest.mark.parametrize(
    "fields", [{"eps": 0}, {"eps": 1}, {"eps": "nan"}, {"neighbors": True}, {"n_points": 1}, {"epsilon": 0.1}]
)
def test_a_bad_option_is_refused_by_name(fields):
    with pytest.raises(InvalidOption, match=f"option {next(iter(fields))!r}"):
        CertifyOptions.parse(fields)


def test_sketches_that_cannot_belong_to_the_batch_are_refused():
    rows, projection = normal_rows(4, 6), projector(6, 3)
    sketches = projection.project(rows)
    for wrong in (sketches[:3], sketches.astype(float), sketches * np.nan):
        with pytest.raises(InvalidBatch, match="sketches"):
            certify(projection, rows, wrong)


@pytest.mark.parametrize("options", [{"neighbors": 4}, {"all_pairs_limit": 50, "sample_pairs": 3000}])
@pytest.mark.parametrize("kind", ["dense", "sparse", "bits"])
def test_a_stream_gives_the_certificate_of_the_whole(kind, options, tmp_path):
    batch = as_batch(sparse_rows(1100, 5, 2**32)[0]) if kind == "sparse" else normal_rows(1100, 9)
    projection = projector(batch.shape[1], 12, output_type="bits" if kind == "bits" else "float32")
    with StreamCertifier(projection, CertifyOptions(eps=0.9, **options), tmp_path) as stream:
        for start, stop in [(0, 0), (0, 1), (1, 700), (700, 700), (700, 1100)]:
            stream.add(batch[start:stop], projection.project(batch[start:stop]))
        assert not list(tmp_path.iterdir())
        streamed = stream.finish()
    whole = certified(projection, batch, eps=0.9, **options)
    assert streamed.model_dump(exclude={"id", "issued_at"}) == whole.model_dump(exclude={"id", "issued_at"})


def test_an_empty_stream_has_nothing_to_check():
    with StreamCertifier(projector(3, 2), CertifyOptions(eps=0.1)) as stream:
        assert stream.finish().verdict == "nothing_to_check"


@pytest.mark.parametrize("family", ["gaussian", "orthogonal", "hadamard", "rademacher", "cauchy"])
def test_the_theoretical_density_lies_over_the_histogram(family):
    # Pairs must be nearly independent for one draw of the matrix to show the law over all draws.
    rows = np.eye(150, 400) if family == "cauchy" else normal_rows(150, 400)
    certificate = certified(projector(400, 201, family), rows)
    edges, counts = np.array(certificate.measured.histogram.edges), certificate.measured.histogram.counts
    density = ratio_density(certificate, (edges[1:] + edges[:-1]) / 2)
    expected = np.cumsum(density.values * np.diff(edges))
    assert np.abs(expected - np.cumsum(counts) / sum(counts)).max() < 0.08
    assert expected[-1] == pytest.approx(1, abs=0.02)


def test_a_stored_matrix_has_no_theoretical_density():
    assert ratio_density(certified(stored(np.eye(3)), np.eye(3)), [1.0]) is None


@pytest.mark.parametrize("fields", [{"metric": "cosine"}, {"output_type": "bits"}])
def test_exact_multiples_of_a_row_tie_as_its_neighbours_where_only_directions_count(fields):
    rows = np.repeat(np.rint(100 * normal_rows(10, 64)), 20, axis=0) * np.arange(1, 201)[:, None]
    projection = projector(64, 48, **fields)
    assert certified(projection, rows, neighbors=5).measured.neighbors.recall == 1
    # Rounded multiples differ in direction. A search finds 5 of a row's 19, in no useful order.
    rows = np.repeat(normal_rows(10, 64), 20, axis=0) * np.linspace(1, 2, 200)[:, None]
    rounded = certified(projection, rows, neighbors=5, format=2).measured
    assert (rounded.close_pairs, rounded.neighbors.recall < 0.5) == ("judged", True)


@pytest.mark.parametrize("kept", [2, 6])
@pytest.mark.parametrize("chained", [False, True])
def test_a_whitening_that_drops_directions_says_that_they_were_not_measured(kept, chained):
    whitener = stored(np.eye(6)[:kept], method="whiten")
    projection = chain(whitener, projector(kept, 2)) if chained else whitener
    warnings = certified(projection, normal_rows(20, 6), eps=0.01).warnings
    assert any("keeps 2 of 6 directions" in warning for warning in warnings) == (kept == 2)


@pytest.mark.parametrize("options", [{}, {"eps": 0.01}])
def test_a_batch_past_the_proved_eps_gets_a_warning_whatever_eps_was_asked(options):
    projection = projector(64, 56, "orthogonal")
    defied = certified(projection, null_space(projection.matrix()).T, **options)
    assert defied.measured.max_distortion > defied.guarantee.proved_eps
    assert any("may depend on the seed" in warning for warning in defied.warnings)
    assert not certified(projection, normal_rows(8, 64), **options).warnings


@pytest.mark.parametrize(("delta", "shown"), [(0.01, "99%"), (1e-6, "99.9999%"), (1e-40, "99.9999999999%")])
def test_a_sample_never_claims_certainty(delta, shown):
    options = {"eps": 0.9, "delta": delta, "all_pairs_limit": 2, "sample_pairs": 1000}
    certificate = certified(projector(64, 60, "orthogonal"), normal_rows(100, 64), **options)
    assert certificate.measured.sample.confidence < 1
    assert f"With {shown} confidence" in verdict_sentence(certificate)


def test_sentences_round_towards_what_stays_true():
    stretching = stored([[1.14017592]])  # a ratio of 1.3000011
    assert "more than 30%. The worst changed by 30.01%." in verdict_sentence(
        certified(stretching, [[0], [1]], eps=0.3)
    )
    held = verdict_sentence(certified(stretching, [[0], [1]], eps=0.300004))
    assert "within 30.0004%. The worst changed by 30%." in held
    certificate = certified(projector(768, 256, "orthogonal"), np.empty((0, 768)), n_points=3000)
    shown = re.search(r"within ([\d.]+)%", guarantee_sentence(certificate))[1]
    assert 0 <= float(shown) / 100 - certificate.guarantee.proved_eps < 1e-4
