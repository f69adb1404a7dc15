"""``certify_corpus``, on both clients."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import numpy as np
import pytest
from scipy.sparse import csr_array

from isosketch import verify_certificate
from isosketch.errors import InvalidBatch, InvalidOption, LimitExceeded
from tests.api.helpers import in_registry, rows

SPEC, ROWS = {"input_dim": 24, "output_dim": 20, "seed": 1}, rows(230, 24)


@pytest.fixture
def small(connect, small_service):
    return connect(small_service.url)


@pytest.mark.parametrize("output_type", ["float32", "float16", "int8", "bits", "trellis"])
def test_a_corpus_larger_than_a_request_gets_one_signed_certificate(small, output_type):
    projection = small.create(SPEC, output_type=output_type, metric="cosine")
    with pytest.raises(LimitExceeded, match="certify_corpus"):
        small.certify(projection, ROWS)
    certificate = small.certify_corpus(projection, ROWS, eps=0.99)
    assert (certificate.n_vectors, certificate.measured.method) == (230, "sampled")
    assert 2 <= certificate.corpus.sample_rows <= 50
    assert verify_certificate(certificate, small.public_keys(), ROWS).certificate == small.certificate(
        certificate.id
    )


def test_every_way_to_pass_the_same_shards_gets_the_same_draws(small, tmp_path):
    projection, shards = small.create(SPEC), [ROWS[:100], ROWS[:0], ROWS[100:]]
    sketches = [small.project(projection, shard) for shard in shards]
    np.save(tmp_path / "first.npy", ROWS[:100].astype(np.float64))
    mapped = [np.load(tmp_path / "first.npy", mmap_mode="r"), *shards[1:]]
    ways = [
        (shards,),
        (mapped,),
        (lambda: iter(shards),),
        (shards, sketches),
        (shards, lambda: iter(sketches)),
    ]
    certificates = [small.certify_corpus(projection, *way, store=False) for way in ways]
    assert len({certificate.draws.jws for certificate in certificates}) == 1
    assert [shard.n_vectors for shard in certificates[0].corpus.shards] == [100, 130]


def test_wide_sparse_rows_travel_as_sparse_rows(small):
    random = np.random.default_rng(0)
    columns = np.sort(random.choice(2**24, (200, 5), replace=False)).reshape(-1)
    vectors = csr_array((random.normal(size=1000), columns, np.arange(201) * 5), shape=(200, 2**24))
    projection = small.create(input_dim=2**24, output_dim=32, family="sparse", seed=1)
    certificate = small.certify_corpus(projection, vectors)
    assert certificate.input_form == "sparse"
    verify_certificate(certificate, small.public_keys(), vectors)


def test_stored_sketches_that_are_wrong_are_refused(client):
    projection = client.create(SPEC)
    sketches = client.project(projection, ROWS)
    for wrong, message in [
        (sketches.astype(np.float64), "20 float32 values"),
        (sketches[1:], "one sketch for each row"),
        (sketches[::-1], "row 0: the given sketch"),
        (np.where(np.arange(230)[:, None] == 77, -sketches, sketches), "row 77: "),
    ]:
        with pytest.raises(InvalidBatch, match=message):
            client.certify_corpus(projection, ROWS, wrong)


def test_a_corpus_that_cannot_be_certified_is_refused_with_its_cause(client):
    projection, passes = client.create(SPEC), iter([ROWS, ROWS[:200]])
    with pytest.raises(InvalidOption, match="read twice"):
        client.certify_corpus(projection, iter([ROWS]))
    with pytest.raises(InvalidBatch, match="no rows"):
        client.certify_corpus(projection, ROWS[:0])
    with pytest.raises(InvalidBatch, match="row 230, column 0"):
        client.certify_corpus(projection, [ROWS, ROWS * np.nan])
    with pytest.raises(InvalidBatch, match="230 rows, but 200"):
        client.certify_corpus(projection, lambda: [next(passes)])


def test_a_rotated_key_and_a_proxys_limit_lead_to_a_new_challenge(client, service, tap):
    def meddle(request, send):
        if request.url.path.endswith("/answer") and len(request.content) > 30_000:
            return httpx.Response(413)
        if request.url.path.endswith("/answer") and len(tap.sent("/answer")) == 2:
            with ThreadPoolExecutor() as pool:
                rotate = partial(
                    in_registry, lambda registry: registry.signing_keys.rotate(), data_dir=service.data_dir
                )
                pool.submit(rotate).result()
        return send()

    tap.meddle = meddle
    certificate = client.certify_corpus(client.create(SPEC), ROWS)
    assert (len(tap.sent("/challenge")), certificate.corpus.sample_rows) == (3, 57)
    verify_certificate(certificate, client.public_keys(), ROWS)
