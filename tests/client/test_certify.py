"""The format and the options that ``certify`` asks for."""

import httpx
import pytest

from isosketch import sample
from isosketch.certificates.signature import verify_signature
from isosketch.errors import InvalidOption

ROWS = sample.load()[:60]
UNKNOWN = {"type": "urn:isosketch:problem:invalid-option", "title": "Invalid option", "status": 422}


def as_release_1_0_0(request, send):
    """That release refuses the first option that it does not know. The real service answers all else."""
    for name in request.url.params:
        if name in ("recall", "distances", "format"):
            return httpx.Response(422, json=UNKNOWN | {"detail": f"unknown option {name!r}", "option": name})
    return send()


def test_the_client_asks_for_format_2_and_reads_both_formats_back(client):
    projection = client.create(input_dim=384, output_dim=64, seed=1)
    for keywords, number in ({}, 2), ({"format": 1}, 1):
        certificate = client.certify(projection, ROWS, eps=0.9, **keywords)
        assert certificate.format == number
        assert client.certificate(certificate.id) == certificate
        assert verify_signature(certificate, client.public_keys()) == certificate


def test_codes_get_the_same_verdict_on_recall_signed_or_not(client):
    projection = client.create({"input_dim": 384, "output_type": "trellis", "seed": 1})
    signed, local = (client.certify(projection, ROWS, recall=0.9, signed=flag) for flag in (True, False))
    assert signed.verdict == local.verdict == "holds"
    assert signed.measured.neighbors == local.measured.neighbors


def test_a_service_that_knows_only_format_1_is_asked_for_that(client, tap):
    projection = client.create(input_dim=384, output_dim=64, seed=1)
    tap.meddle = as_release_1_0_0
    assert client.certify(projection, ROWS, eps=0.9).format == 1
    for keywords in {"format": 2}, {"recall": 0.5}:
        with pytest.raises(InvalidOption, match="unknown option"):
            client.certify(projection, ROWS, **keywords)
