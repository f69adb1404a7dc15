import hashlib
import json

import jwt
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from isosketch.certificates.signature import generate_key, load_key
from isosketch.sketch.projector import Projector
from tests.api.helpers import in_registry, post_rows, problem, route, rows
from tests.support.service import running_service

JSON = "application/json"


def signed_content(service, certificate):
    """Verified by another JOSE library than the one that signed it."""
    keys = jwt.PyJWKSet.from_dict(service.http.get("/.well-known/jwks.json").json())
    key = keys[jwt.get_unverified_header(certificate["jws"])["kid"]]
    return json.loads(jwt.PyJWS().decode(certificate["jws"], key, algorithms=["EdDSA"]))


def certify(service):
    projection = service.create(input_dim=16, output_dim=8, seed=1)
    return post_rows(service.http, route(projection, "certify"), rows(5, 16), JSON, eps=0.9).json()


def signer(certificate):
    return jwt.get_unverified_header(certificate["jws"])["kid"]


def test_a_certificate_is_of_the_bytes_that_were_returned(service):
    projection = service.create(input_dim=64, output_dim=32, seed=2)
    batch = rows(50, 64)
    response = post_rows(service.http, route(projection), batch, certify="true", eps=0.2)
    certificate = service.http.get(response.headers["isosketch-certificate"]).json()

    sketches = np.frombuffer(response.content, "<f4").reshape(50, 32)
    ratios = pdist(sketches, "sqeuclidean") / pdist(batch, "sqeuclidean")
    assert certificate["output_sha256"] == hashlib.sha256(response.content).hexdigest()
    assert certificate["input_sha256"] == hashlib.sha256(batch.tobytes()).hexdigest()
    assert certificate["measured"]["max_ratio"] == pytest.approx(ratios.max(), rel=1e-6)
    assert certificate["measured"]["violations"] == np.sum(np.abs(ratios - 1) > 0.2)
    assert certificate["verdict"] == "violated"


def test_the_response_the_store_and_the_signature_hold_the_same_certificate(service):
    projection = service.create(input_dim=16, output_dim=8)
    response = post_rows(service.http, route(projection), rows(30, 16), JSON, certify="true", neighbors=3)
    certificate = response.json()["certificate"]
    assert service.http.get(f"/v1/certificates/{certificate['id']}").json() == certificate
    assert signed_content(service, certificate) | {"jws": certificate["jws"]} == certificate
    assert certificate["measured"]["neighbors"]["neighbors"] == 3


@pytest.mark.parametrize("vectors", [[], [[1, 2]], [[1, 2], [1, 2]]])
def test_a_batch_with_no_pair_has_nothing_to_check(service, vectors):
    path = route(service.create(input_dim=2, output_dim=2, seed=1), "certify")
    assert (
        service.http.post(f"{path}?eps=0.1", json={"vectors": vectors}).json()["verdict"]
        == "nothing_to_check"
    )


@pytest.mark.parametrize("name", ["crt_" + "0" * 32, "nonsense", "%00"])
def test_an_unknown_certificate_is_404(service, name):
    problem(service.http.get(f"/v1/certificates/{name}"), 404, "not-found")


def test_after_a_rotation_new_certificates_have_the_new_key_and_old_ones_verify(service):
    old = certify(service)
    in_registry(lambda registry: registry.signing_keys.rotate(), data_dir=service.data_dir)
    new = certify(service)
    assert signer(old) != signer(new)
    assert [signed_content(service, each)["id"] for each in (old, new)] == [old["id"], new["id"]]


def test_a_mounted_key_signs_and_is_rotated_by_replacing_its_file(tmp_path):
    secret = tmp_path / "signing.pem"
    secret.write_text(first := generate_key())
    with running_service(tmp_path / "data", signing_key_file=secret) as service:
        old = certify(service)
        secret.write_text("half a key")
        assert str(tmp_path) not in certify(service)["detail"]
        secret.write_text(second := generate_key())
        assert (signer(old), signer(certify(service))) == (load_key(first).kid, load_key(second).kid)
        assert signed_content(service, old)["id"] == old["id"]


def test_a_calibrated_spec_is_ready_to_post(service):
    sample = rows(300, 6) @ rows(6, 96, seed=1)
    result = post_rows(service.http, "/v1/calibrate", sample, JSON, recall=0.7, seed=1).json()
    assert result["spec"]["output_dim"] < 96
    assert service.create(**result["spec"])["id"] == Projector(result["spec"]).id


def test_a_wider_sample_plans_more_dimensions(service):
    def planned(sample):
        return post_rows(service.http, "/v1/plan/width", sample, JSON, eps=0.5).json()["plans"][0][
            "output_dim"
        ]

    assert planned(rows(100, 2) @ rows(2, 64)) < planned(rows(100, 64))


@pytest.mark.parametrize("path", ["/v1/calibrate?recall=0.5", "/v1/plan/width?eps=0.5"])
def test_an_analysis_refuses_nan_in_a_binary_body(service, path):
    sample = rows(60, 8)
    sample[41, 3] = np.nan
    response = service.http.post(
        f"{path}&input_dim=8", content=sample.tobytes(), headers={"content-type": "application/octet-stream"}
    )
    assert problem(response, 422, "invalid-batch")["row"] == 41


def test_a_plan_needs_one_question(service):
    response = service.http.post("/v1/plan", json={"n_points": 10, "eps": 0.1, "output_dim": 5})
    assert problem(response, 422, "invalid-option")["detail"] == "give either eps or output_dim"
