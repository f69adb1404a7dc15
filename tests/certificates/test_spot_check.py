"""The bounds of a spot check, by simulation, and its verification."""

from pathlib import Path

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist
from scipy.stats import binom

from isosketch import Projector, verify_certificate
from isosketch.analysis.measuring.measurement import sample_bound
from isosketch.batch import as_batch
from isosketch.certificates import signature, spot_check
from isosketch.certificates.commitment import Committer, RowSizes, leaf_hashes, sample_rows_that_fit
from isosketch.errors import VerificationFailed
from isosketch.models.certificate_2 import Shard
from isosketch.models.corpus import Commitment, SignedCommitment

KEY = signature.SigningKey(Ed25519PrivateKey.from_private_bytes(bytes(32)))
KEYS = signature.jwks([KEY.public_jwk])
SPEC = {"input_dim": 48, "output_dim": 40, "seed": 1}
ROWS = np.random.default_rng(0).standard_normal((400, 48), np.float32)


def signed(projector, shards, **fields):
    commitment = Commitment(shards=shards, **fields)
    return SignedCommitment(
        **dict(commitment), jws=spot_check.sign_commitment(projector.spec, commitment, KEY)
    )


def certified(projector, vectors, sketches=None, **options):
    vectors = as_batch(vectors)
    sketches = projector.project(vectors) if sketches is None else sketches
    with Committer() as committer:
        for shard in slice(0, 150), slice(150, None):
            committer.add(vectors[shard], sketches[shard])
            committer.end_shard()
        corpus = committer.finish(list)
    commitment = signed(projector, corpus.shards, input_form=corpus.form, sample_rows=60, options=options)
    drawn = vectors[spot_check.wanted_rows(commitment.jws, commitment)]
    return signature.sign(
        spot_check.certify_sample(projector, commitment, drawn, projector.project(drawn)), KEY
    )


def tries(projector, count, n_vectors, **fields):
    for attempt in range(count):
        yield signed(projector, [Shard(n_vectors=n_vectors, root=f"{attempt:064x}")], **fields)


def test_the_bound_on_pairs_is_wrong_no_more_often_than_delta_but_one_from_all_pairs_would_be():
    # A few long rows lie in the projection's null space, so every pair with one of them fails.
    projector, vectors = Projector(SPEC), ROWS.copy()
    vectors[:6] += 100 * np.linalg.svd(projector.matrix())[2][-6:].astype(np.float32)
    sketches = projector.project(vectors)
    share = np.mean(np.abs(pdist(sketches, "sqeuclidean") / pdist(vectors, "sqeuclidean") - 1) > 0.7)
    wrong = wrong_from_all_pairs = 0
    for commitment in tries(projector, 150, 400, sample_rows=110, options={"eps": 0.7, "delta": 0.2}):
        drawn = spot_check.wanted_rows(commitment.jws, commitment)
        measured = spot_check.certify_sample(projector, commitment, vectors[drawn], sketches[drawn]).measured
        wrong += measured.sample.max_violating_fraction < share
        wrong_from_all_pairs += (
            sample_bound(measured.violations, measured.pairs, 0.2).max_violating_fraction < share
        )
    assert 10 < wrong <= binom.isf(0.001, 150, 0.2) < wrong_from_all_pairs


@pytest.mark.parametrize("first_wrong", [0, 10**9 // 2, None])
def test_wrong_sketches_at_the_stated_share_pass_with_chance_delta(first_wrong):
    projector = Projector(SPEC)
    count = int(certified(projector, ROWS, delta=0.1).corpus.max_wrong_sketch_fraction * 10**9)
    start, passed = 10**9 - count if first_wrong is None else first_wrong, 0
    for commitment in tries(projector, 600, 10**9, sample_rows=60):
        drawn = spot_check.draw(commitment.jws, commitment)
        passed += not np.any((start <= drawn) & (drawn < start + count))
    assert binom.ppf(0.001, 600, 0.1) <= passed <= binom.isf(0.001, 600, 0.1)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"output_type": "float16"},
        {"output_type": "int8", "metric": "cosine"},
        {"output_type": "bits"},
        {"output_type": "trellis"},
        {"family": "cauchy", "metric": "l1"},
    ],
    ids=str,
)
@pytest.mark.parametrize("all_pairs_limit", [None, 2])
def test_each_kind_of_sketch_verifies_and_claims_nothing_that_a_sample_cannot_show(fields, all_pairs_limit):
    options = {"eps": 0.9, "neighbors": 5, "all_pairs_limit": all_pairs_limit, "sample_pairs": 100}
    certificate = certified(Projector(SPEC | fields), ROWS, **options)
    assert verify_certificate(certificate.model_dump_json(), KEYS, ROWS) == (certificate, [])
    measured = certificate.measured
    assert (measured.method, measured.neighbors, measured.rounding_error) == ("sampled", None, None)
    assert certificate.corpus.independent_failures <= measured.violations
    assert certificate.guarantee.n_points == 400


def test_a_corpus_verifies_in_any_layout_and_any_chunks():
    vectors = np.where(ROWS > 1, ROWS, 0)
    for committed in vectors, csr_array(vectors):
        certificate = certified(Projector(SPEC), committed)
        for given in csr_array(vectors), iter(np.array_split(vectors, 7)):
            verify_certificate(certificate, KEYS, given)


@pytest.mark.parametrize(("row", "shard"), [(0, 0), (149, 0), (150, 1), (399, 1)])
def test_any_changed_value_fails_and_names_its_shard(row, shard):
    changed = ROWS.copy()
    changed[row, 47] = np.nextafter(changed[row, 47], np.inf)
    with pytest.raises(VerificationFailed, match=f"shard {shard}"):
        verify_certificate(certified(Projector(SPEC), ROWS), KEYS, changed)


@pytest.mark.parametrize(
    "vectors", [ROWS[:0], ROWS[:150], ROWS[:-1], np.r_[ROWS, ROWS[:1]], ROWS[::-1], ROWS[:, 1:]]
)
def test_another_corpus_fails(vectors):
    with pytest.raises(VerificationFailed):
        verify_certificate(certified(Projector(SPEC), ROWS), KEYS, vectors)


def test_verifying_finds_a_wrong_sketch_that_was_not_drawn():
    projector = Projector(SPEC)
    sketches = projector.project(ROWS)
    sketches[7] = 0
    with pytest.raises(VerificationFailed, match="shard 0"):
        verify_certificate(certified(projector, ROWS, sketches), KEYS, ROWS)


def test_a_false_figure_or_a_borrowed_challenge_fails_even_with_a_good_signature():
    certificate, other = (certified(Projector(SPEC), ROWS, eps=eps) for eps in (0.9, 0.8))
    tighter = certificate.corpus.model_copy(update={"max_wrong_sketch_fraction": 1e-9})
    for change, message in ({"corpus": tighter}, "max_wrong"), ({"draws": other.draws}, "seeded the draws"):
        false = certificate.model_copy(update=change)
        false = signature.sign(false.model_copy(update={"id": false.content_id()}), KEY)
        with pytest.raises(VerificationFailed, match=message):
            verify_certificate(false, KEYS, ROWS)


def test_the_manuals_leaf_hash_is_right():
    hashed, _ = leaf_hashes(np.float32([[1, 2]]), np.float32([[0.5]]), "dense")
    assert hashed.hex() in (Path(__file__).parents[2] / "docs/corpus.md").read_text()


def test_one_huge_sparse_row_does_not_shrink_the_sample():
    shards = [Shard(n_vectors=10**6, root="0" * 64)]
    assert sample_rows_that_fit(shards, RowSizes(400 * 10**6, 10**6), 250_000, 2**28) == 20_000
