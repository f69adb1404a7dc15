import json
import os
import platform
import subprocess
import sys

import jwt
import numpy as np
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from isosketch.certificates.recompute import verify_vectors
from isosketch.certificates.signature import (
    generate_key,
    jwks,
    load_key,
    read_certificate,
    sign,
    verify_signature,
)
from isosketch.errors import InvalidInput, VerificationFailed
from isosketch.models.certificate import Certificate
from tests.analysis.cases import certified, chain, normal_rows, projector, sparse_rows, stored

ROWS = normal_rows(9, 20)
KEY = load_key(generate_key())
TRUSTED = jwks([KEY.public_jwk])


@pytest.fixture(scope="module")
def signed():
    return sign(certified(projector(20, 10), ROWS, eps=0.5, neighbors=2), KEY)


def changes(value, path=()):
    """Every way to alter one leaf of a JSON value, as (path, altered copy)."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(2, len(value))):
            for place, inner in changes(value[key], (*path, key)):
                copy = value.copy()
                copy[key] = inner
                yield place, copy
    elif isinstance(value, str):
        yield path, {"violated": "holds", "all_pairs": "sampled"}.get(value, value + "0")
    elif value is not None:
        yield path, value + 1 if isinstance(value, int) else value * (1 + 1e-4) + 1e-6


def test_another_jose_library_verifies_the_signature(signed):
    key = jwt.PyJWKSet.from_dict(TRUSTED)[jwt.get_unverified_header(signed.jws)["kid"]]
    assert jwt.decode(signed.jws, key, algorithms=["EdDSA"]) | {"jws": signed.jws} == signed.to_dict()


def test_replicas_with_one_key_sign_alike_and_publish_no_secret(signed):
    pem = generate_key()
    assert sign(signed, load_key(pem)).jws == sign(signed, load_key(pem.encode())).jws
    assert set(load_key(pem).public_jwk) == {"kty", "crv", "x", "kid", "alg", "use"}


def test_an_old_certificate_verifies_while_its_key_is_published(signed):
    newer = load_key(generate_key()).public_jwk
    assert verify_signature(signed, jwks([newer, KEY.public_jwk, newer])) == signed
    with pytest.raises(VerificationFailed, match="not among the trusted keys"):
        verify_signature(signed, jwks([newer | {"kid": KEY.kid}]))


def test_a_certificate_is_read_however_it_was_saved(signed):
    pretty = json.dumps(signed.to_dict(), indent=2, sort_keys=True)
    response = {"projection_id": signed.projection_id, "certificate": signed.to_dict()}
    through_javascript = json.loads(signed.payload()) | {"jws": signed.jws}
    for document in (
        pretty,
        pretty.encode("utf-16"),
        pretty.encode("utf-8-sig"),
        response,
        through_javascript,
    ):
        assert verify_signature(document, TRUSTED) == signed
    assert verify_signature(signed.jws + "\n", TRUSTED) == signed


def test_any_changed_removed_or_added_field_is_caught(signed):
    fields = signed.to_dict()
    altered = [copy for _, copy in changes(fields)]
    altered += [{name: value for name, value in fields.items() if name != gone} for gone in fields]
    altered += [fields | {"approved": True}, fields | {"n_vectors": "9"}, fields | {"format": True}]
    altered += ['{"verdict": "holds", ' + json.dumps(fields)[1:]]
    assert len(altered) > 100
    for document in altered:
        with pytest.raises(VerificationFailed):
            verify_signature(document, TRUSTED)


def test_a_forgery_that_agrees_with_itself_fails_on_the_signature(signed):
    forged = signed.model_copy(update={"verdict": "holds"})
    forged = sign(forged.model_copy(update={"id": forged.content_id()}), load_key(generate_key()))
    header, _, signature = signed.jws.split(".")
    claims = json.loads(forged.payload())
    for token, message in [
        (f"{header}.{forged.jws.split('.')[1]}.{signature}", "does not match its payload"),
        (jwt.encode(claims, None, "none", {"kid": KEY.kid}), "algorithm must be EdDSA"),
        (jwt.encode(claims, KEY.public_jwk["x"], "HS256", {"kid": KEY.kid}), "algorithm must be EdDSA"),
        (None, "not signed"),
    ]:
        with pytest.raises(VerificationFailed, match=message):
            verify_signature(forged.model_copy(update={"jws": token}), TRUSTED)


@pytest.mark.parametrize(
    "document",
    [b"", b"[1]", b"\xff\xfe\x00", "eyJ.x", "eyJ9.e30.", "[" * 100_000, '{"format": 1}'],
)
def test_what_is_no_certificate_is_refused(document):
    with pytest.raises(VerificationFailed):
        read_certificate(document)


@pytest.mark.parametrize("number", [3, "1", None, [1], {}])
def test_an_unknown_format_is_named(signed, number):
    with pytest.raises(VerificationFailed, match="reads certificate format 1 or 2, not"):
        read_certificate(signed.to_dict() | {"format": number})


@pytest.mark.parametrize("trusted", [{}, {"keys": 3}, {"keys": [{"crv": "Ed25519", "x": "AA"}]}, []])
def test_unusable_trusted_keys_are_the_callers_error(signed, trusted):
    with pytest.raises(InvalidInput, match="trusted"):
        verify_signature(signed, trusted)


def test_only_an_ed25519_private_key_loads():
    other = ec.generate_private_key(ec.SECP256R1()).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    for pem in ("", "not a key", other):
        with pytest.raises(InvalidInput, match="Ed25519"):
            load_key(pem)


def test_other_vectors_are_caught(signed):
    verify_vectors(signed, [ROWS[:4], ROWS[4:]])
    nudged = ROWS.copy()
    nudged[3, 3] = np.nextafter(nudged[3, 3], np.float32(9))
    for rows, message in [
        (nudged, "input_sha256"),
        (ROWS[::-1], "input_sha256"),
        (ROWS[1:], "these are 8"),
        (ROWS[:, 1:], "19 values"),
    ]:
        with pytest.raises(VerificationFailed, match=message):
            verify_vectors(signed, [rows])


def test_a_false_figure_is_caught_by_the_vectors_even_if_it_was_signed(signed):
    checked = 0
    for path, fields in changes(signed.to_dict()):
        recomputed = path[0] in ("measured", "guarantee", "verdict", "output_sha256", "projection_id", "spec")
        if recomputed and not {"assumptions", "distance"} & set(path):
            with pytest.raises(VerificationFailed):
                verify_vectors(Certificate.model_validate(fields), [ROWS])
            checked += 1
    assert checked > 60


def test_sparse_and_dense_copies_of_the_vectors_both_verify():
    rows = sparse_rows(30, 3, 20_000, vocabulary=9)[0].sign()
    for made, checked in [(rows, rows.toarray()), (rows.toarray(), rows)]:
        certificate = certified(projector(20_000, 8, "rademacher"), made, eps=0.5, neighbors=3)
        verify_vectors(certificate, [checked])
        with pytest.raises(VerificationFailed, match="input_sha256"):
            verify_vectors(certificate, [2 * checked])


def test_a_chain_verifies_from_its_certificate_and_its_stored_matrix():
    matrix = stored(normal_rows(20, 20), method="whiten")
    certificate = certified(chain(matrix, projector(20, 5)), ROWS, all_pairs_limit=5, sample_pairs=100)
    verify_vectors(certificate, [ROWS], matrix.parts)
    with pytest.raises(InvalidInput, match=matrix.spec.matrix):
        verify_vectors(certificate, [ROWS])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 BLAS kernel")
def test_a_certificate_verifies_under_another_blas_kernel(tmp_path):
    rows = np.vstack([normal_rows(1500, 70) + 30] * 2)
    np.save(tmp_path / "rows.npy", rows)
    certificate = certified(projector(70, 40), rows, eps=0.5, neighbors=5)
    (tmp_path / "certificate.json").write_text(certificate.model_dump_json())
    script = (
        "import numpy; from isosketch.certificates.signature import *;"
        "from isosketch.certificates.recompute import *;"
        "verify_vectors(read_certificate(open('certificate.json').read()), [numpy.load('rows.npy')])"
    )
    environment = os.environ | {"OPENBLAS_CORETYPE": "Nehalem"}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
