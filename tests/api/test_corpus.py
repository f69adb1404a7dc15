"""The spot check over HTTP, with a caller that is written from docs/corpus.md alone."""

import hashlib
import json

import jwt
import numpy as np
import pytest
import rfc8785
from scipy.spatial.distance import pdist
from scipy.stats import beta

import isosketch
from isosketch.certificates.merkle import path_nbytes
from isosketch.errors import VerificationFailed
from tests.api.helpers import RAW, in_registry, problem, route, rows
from tests.certificates.corpus_reference import Caller, draws

SPEC = {"input_dim": 24, "output_dim": 16, "seed": 3}
ROWS = rows(300, 24)
SKETCHES = isosketch.Projector(SPEC).project(ROWS)
SIZES = [128, 1, 171]


@pytest.fixture(scope="module")
def projection(service):
    return service.create(**SPEC)


@pytest.fixture(scope="module")
def keys(service):
    return lambda: service.http.get("/.well-known/jwks.json").json()


@pytest.fixture(scope="module")
def challenge(service, projection):
    def send(caller):
        response = service.http.post(route(projection, "corpus/challenge"), json=caller.commitment)
        assert response.status_code == 200, response.text
        return response.json()

    return send


@pytest.fixture(scope="module")
def answer(service, projection):
    path = route(projection, "corpus/answer")
    return lambda body, **query: service.http.post(
        path, content=body, headers={"content-type": RAW}, params=query
    )


def honest(eps=0.5, sample_rows=100, **fields):
    return Caller(ROWS, SKETCHES, SIZES, sample_rows=sample_rows, options={"eps": eps}, **fields)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_every_figure_follows_from_the_documented_draw(service, challenge, answer, keys, form):
    caller = honest(form=form)
    asked = challenge(caller)
    response = answer(caller.answer(asked))
    certificate, drawn = response.json(), np.array(draws(asked["jws"], 300, 100))
    corpus, measured = certificate["corpus"], certificate["measured"]
    assert asked == challenge(caller)
    assert asked["rows"] == sorted(set(drawn))
    assert (certificate["n_vectors"], corpus["shards"]) == (300, caller.commitment["shards"])
    assert service.http.get(response.headers["isosketch-certificate"]).json() == certificate

    def outside(numbers):
        return np.abs(pdist(SKETCHES[numbers], "sqeuclidean") / pdist(ROWS[numbers], "sqeuclidean") - 1) > 0.5

    assert (measured["pairs"], measured["violations"]) == (
        len(outside(asked["rows"])),
        outside(asked["rows"]).sum(),
    )
    assert outside(measured["worst_pair"]).all()
    pairs = [outside(pair)[0] for pair in drawn.reshape(-1, 2) if pair[0] != pair[1]]
    assert (corpus["independent_pairs"], corpus["independent_failures"]) == (len(pairs), sum(pairs))
    bound = beta.isf(0.01, sum(pairs) + 1, len(pairs) - sum(pairs))
    assert measured["sample"]["max_violating_fraction"] == pytest.approx(bound)
    assert corpus["max_wrong_sketch_fraction"] == pytest.approx(1 - 0.01 ** (1 / 100))

    committed = {name: certificate[name] for name in ("projection_id", "input_form", "options")}
    committed |= {name: corpus[name] for name in ("shards", "sample_rows")}
    key = jwt.PyJWKSet.from_dict(keys())[jwt.get_unverified_header(asked["jws"])["kid"]]
    signed = jwt.decode(certificate["draws"]["jws"], key, algorithms=["EdDSA"])
    assert signed == {"commitment_sha256": hashlib.sha256(rfc8785.dumps(committed)).hexdigest()}
    isosketch.verify_certificate(certificate, keys(), ROWS)


def test_the_verdict_is_at_best_on_a_sample_even_if_every_row_is_drawn(challenge, answer):
    caller = Caller(ROWS[:5], SKETCHES[:5], [5], options={"eps": 0.99})
    certificate = answer(caller.answer(challenge(caller))).json()
    assert (certificate["verdict"], certificate["corpus"]["checked_rows"]) == ("holds_on_sample", 5)
    assert "near neighbours" in " ".join(certificate["warnings"])


def test_a_wrong_sketch_is_refused_exactly_when_its_row_is_drawn(challenge, answer):
    sketches, outcomes = SKETCHES.copy(), set()
    sketches[200, 3] = np.nextafter(sketches[200, 3], np.inf)
    for attempt in range(40):
        caller = Caller(ROWS, sketches, SIZES, sample_rows=200 + attempt)
        asked = challenge(caller)
        response = answer(caller.answer(asked), store="false")
        if 200 in asked["rows"]:
            assert problem(response, 422, "invalid-batch")["row"] == 200
        else:
            assert response.json()["corpus"]["max_wrong_sketch_fraction"] > 1 / 300
        if len(outcomes := outcomes | {response.status_code}) == 2:
            break
    assert outcomes == {200, 422}


@pytest.mark.parametrize("claimed", [100, 400, 10**9])
def test_a_false_row_count_is_refused(challenge, answer, claimed):
    caller = Caller(ROWS, SKETCHES, [300], sample_rows=500)
    caller.commitment["shards"][0]["n_vectors"] = claimed
    asked = challenge(caller)
    # The best that the caller can do is to give each proof the length that the claimed count asks for.
    proofs = []
    for number in asked["rows"]:
        nbytes = len(caller.rows[0]) + path_nbytes(number, claimed)
        proofs.append(caller.proof(number % 300).ljust(nbytes, b"\0")[:nbytes])
    assert "row count" in problem(answer(caller.answer(asked, proofs)), 422, "invalid-batch")["detail"]


def test_a_committed_row_cannot_stand_in_for_the_drawn_one(challenge, answer):
    caller = honest()
    asked = challenge(caller)
    proofs = [caller.proof(number) for number in asked["rows"]]
    proofs[2] = caller.proof(asked["rows"][2] ^ 1)
    assert problem(answer(caller.answer(asked, proofs)), 422, "invalid-batch")["row"] == asked["rows"][2]


def test_the_answer_to_another_challenge_is_refused(service, challenge, answer):
    caller, other = honest(), honest(eps=0.6)
    asked, other_asked = challenge(caller), challenge(other)
    assert asked["rows"] != other_asked["rows"]
    problem(answer(caller.answer(other_asked)), 409, "conflict")
    problem(answer(caller.answer(asked | {"sample_rows": 50})), 409, "conflict")
    assert answer(caller.answer(asked | {"rows": other_asked["rows"]})).status_code in (400, 422)
    elsewhere = route(service.create(**SPEC | {"seed": 4}), "corpus/answer")
    sent = service.http.post(elsewhere, content=caller.answer(asked), headers={"content-type": RAW})
    problem(sent, 409, "conflict")


def test_another_spelling_of_the_signature_is_refused(challenge, answer):
    caller = honest()
    asked = challenge(caller)
    # The last character of a signature has four bits that base64 ignores.
    respelled = asked["jws"][:-1] + chr(ord(asked["jws"][-1]) + 1)
    problem(answer(caller.answer(asked | {"jws": respelled})), 409, "conflict")


def test_a_challenge_and_a_certificate_cannot_pass_for_each_other(challenge, answer, keys):
    caller = honest()
    asked = challenge(caller)
    certificate = answer(caller.answer(asked)).json()
    types = [jwt.get_unverified_header(token)["typ"] for token in (asked["jws"], certificate["jws"])]
    assert types == ["isosketch-commitment+json", "isosketch-certificate+json"]
    problem(answer(caller.answer(asked | {"jws": certificate["jws"]})), 409, "conflict")
    for forged in asked["jws"], certificate | {"jws": asked["jws"]}:
        with pytest.raises(VerificationFailed):
            isosketch.verify_certificate(forged, keys())


def test_a_challenge_ends_with_its_signing_key(service, challenge, answer):
    caller = honest()
    asked = challenge(caller)
    in_registry(lambda registry: registry.signing_keys.rotate(), data_dir=service.data_dir)
    assert "new challenge" in problem(answer(caller.answer(asked)), 409, "conflict")["detail"]


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_a_damaged_answer_is_refused_and_never_a_server_error(challenge, answer, form):
    caller = honest(sample_rows=6, form=form)
    body = caller.answer(challenge(caller))
    start = body.index(b"\n") + 1
    damaged = [b"", b"\n", b"[]\n", body[: start - 1], body[:start], body[:-1], body + b"\0", b"\xff" + body]
    for at in range(start, len(body), 61):
        damaged.append(body[:at] + b"\xff\xff\xff\xff" + body[at + 4 :])
    assert {answer(each).status_code for each in damaged} == {400, 422}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shards": []}, "shards"),
        ({"shards": [{"n_vectors": 0, "root": "0" * 64}]}, "n_vectors"),
        ({"shards": [{"n_vectors": 1, "root": "0" * 63}]}, "root"),
        ({"shards": [{"n_vectors": 10**12, "root": "0" * 64}] * 2}, "the limit is"),
        ({"sample_rows": 1}, "sample_rows"),
        ({"options": {"n_points": 299}}, "the corpus has 300 rows"),
        ({"options": {"recall": 0.9}}, "cannot judge recall"),
        ({"options": {"format": 1}}, "format 2"),
        ({"options": {"epsilon": 0.1}}, "epsilon"),
    ],
)
def test_an_invalid_commitment_is_refused_with_its_cause(service, projection, change, message):
    response = service.http.post(route(projection, "corpus/challenge"), json=honest().commitment | change)
    assert message in problem(response, 422, "invalid-option")["detail"]


def test_no_more_wide_rows_are_drawn_than_fit_in_a_request(service):
    path = route(service.create(input_dim=2**16, output_dim=8, family="sparse", seed=1), "corpus/challenge")
    asked = service.http.post(path, json={"shards": [{"n_vectors": 1e9, "root": "0" * 64}]}).json()
    assert 0.99 * 2**28 < asked["sample_rows"] * (2**18 + 30 * 32) < 2**28


def test_a_certificate_of_thousands_of_shards_verifies_but_is_too_large_to_store(challenge, answer, keys):
    vectors = rows(3000, 24)
    caller = Caller(vectors, isosketch.Projector(SPEC).project(vectors), [1] * 3000, sample_rows=20)
    response = answer(caller.answer(challenge(caller)))
    assert response.headers["isosketch-stored"] == "false"
    assert (
        "not stored"
        in isosketch.verify_certificate(json.dumps(response.json()), keys(), vectors).certificate.warnings[-1]
    )
