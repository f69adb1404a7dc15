"""Which format a request gets, and how format 2 can gain fields."""

import hashlib
import json

import pytest
import rfc8785

from isosketch.certificates.recompute import verify_vectors
from isosketch.certificates.signature import (
    MEDIA_TYPE,
    generate_key,
    load_key,
    read_certificate,
    sign_token,
    verify_signature,
)
from isosketch.errors import InvalidOption, VerificationFailed
from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import CertifyRequest
from tests.analysis.cases import certified, normal_rows, projector
from tests.certificates.test_verification import changes

KEY, ROWS = load_key(generate_key()), normal_rows(6, 20)


def with_id(fields):
    content = {name: value for name, value in fields.items() if name not in ("id", "jws")}
    return content | {"id": "crt_" + hashlib.sha256(rfc8785.dumps(content)).hexdigest()[:32]}


def signed_again(fields):
    return with_id(fields) | {"jws": sign_token(MEDIA_TYPE, rfc8785.dumps(with_id(fields)), KEY)}


@pytest.fixture
def fields():
    return certified(projector(20, 16), ROWS, KEY, eps=0.9, recall=0.1, neighbors=2).to_dict()


@pytest.mark.parametrize(
    ("output_type", "options", "number"),
    [
        ("float32", {"eps": 0.5, "neighbors": 3}, 1),
        ("bits", {}, 1),
        ("float32", {"format": 2}, 2),
        ("float32", {"recall": 0.5}, 2),
        ("float32", {"distances": "squared"}, 2),
        ("trellis", {}, 2),
    ],
)
def test_only_a_request_that_uses_something_new_gets_format_2(output_type, options, number):
    assert certified(projector(20, 16, output_type=output_type), ROWS, **options).format == number


def test_format_1_is_refused_where_it_cannot_hold_the_result():
    with pytest.raises(InvalidOption, match="use format 2"):
        CertifyRequest.parse({"format": 1, "recall": 0.9})
    with pytest.raises(InvalidOption, match="use format 2"):
        certified(projector(20, 16, output_type="trellis"), ROWS, format=1)


@pytest.mark.parametrize("option", [{"format": 3}, {"recall": 0}, {"recall": 1.1}, {"distances": "cubed"}])
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises(InvalidOption, match=f"option {next(iter(option))!r}"):
        CertifyRequest.parse(option)


def test_format_2_has_every_field_of_format_1_with_the_same_measurements():
    old, new = (certified(projector(20, 16), ROWS, eps=0.5, format=number).to_dict() for number in (1, 2))
    assert old["measured"].items() <= new["measured"].items()
    assert old["options"].items() <= new["options"].items()
    assert old["guarantee"].keys() <= new["guarantee"].keys()
    assert Certificate.model_fields.keys() <= new.keys()


@pytest.mark.parametrize("path", [(), ("measured",), ("measured", "neighbors"), ("guarantee",), ("options",)])
def test_a_field_of_a_later_release_is_kept_signed_and_named_as_unchecked(fields, path):
    part = fields
    for name in path:
        part = part[name]
    part["later"] = {"figure": 0.5}
    with pytest.raises(VerificationFailed):
        verify_signature(fields, KEY.public_jwk)
    later = signed_again(fields)
    certificate = verify_signature(later, KEY.public_jwk)
    assert json.loads(certificate.model_dump_json()) == later
    (note,) = verify_vectors(certificate, [ROWS])
    assert ".".join([*path, "later"]) in note


def test_a_field_that_a_certificate_lacks_is_not_filled_in(fields):
    del fields["measured"]["intervals"]
    earlier = signed_again(fields)
    assert verify_signature(earlier, KEY.public_jwk).to_dict() == earlier


def test_every_changed_field_is_caught_by_the_signature(fields):
    for _, changed in changes(fields):
        with pytest.raises(VerificationFailed):
            verify_signature(changed, KEY.public_jwk)


@pytest.mark.parametrize(
    "forge",
    [
        lambda fields: fields.update(verdict="holds_on_sample"),
        lambda fields: fields.update(recall=0.99),
        lambda fields: fields["guarantee"].update(failure_probability=1e-9),
        lambda fields: fields["measured"]["neighbors"].update(search="float_queries"),
        lambda fields: fields["measured"].pop("violations"),
        lambda fields: fields["options"].update(distances="plain"),
        lambda fields: fields["options"].pop("eps"),
    ],
)
def test_a_forged_unsigned_certificate_fails_against_its_vectors(fields, forge):
    forge(fields)
    with pytest.raises(VerificationFailed, match="differs"):
        verify_vectors(read_certificate(with_id(fields)), [ROWS])
