"""Certificates that release 1.0.0 signed still verify, with a note where a statement has been corrected."""

import json

import numpy as np
import pytest

from isosketch.certificates.corrections import corrections
from isosketch.certificates.issue import StreamCertifier
from isosketch.certificates.recompute import verify_vectors
from isosketch.certificates.signature import read_certificate, verify_signature
from isosketch.errors import VerificationFailed
from isosketch.models.certificate import CertifyOptions
from isosketch.sketch.projector import Projector
from tests.analysis.cases import certified, normal_rows, stored
from tests.certificates.record_1_0_0 import CASES, ONE_COORDINATE, RECORDED
from tests.certificates.test_format_2 import with_id
from tests.certificates.test_true_statements import mirrored_whitening, unseen_rows

ISSUED = json.loads(RECORDED.read_text())
PARTS = stored(ONE_COORDINATE).parts
CLAMPED = "is clamped"
NOTES = {
    "collapsed": ["set aside 79,401 of 79,800 pairs", CLAMPED],
    "sampled": ["nobody changed the batch to steer them", CLAMPED],
    "whitening": ["those that the stored matrix defines"],
    "l1": ["depends on the width"],
    "clamped": [CLAMPED],
}


def issued(name):
    return verify_signature(ISSUED["signed"][name], ISSUED["keys"])


@pytest.mark.parametrize("name", CASES)
def test_it_verifies_against_its_vectors_with_a_note_only_if_it_needs_one(name):
    certificate = issued(name)
    later_verdict = verify_vectors(certificate, [CASES[name][1]], PARTS)
    for note, phrase in zip(corrections(certificate), NOTES.get(name, []), strict=True):
        assert phrase in note
    assert ["is violated" in note for note in later_verdict] == ([True] if name == "collapsed" else [])


@pytest.mark.parametrize("name", CASES)
def test_format_1_keeps_the_figures_that_were_true_and_needs_no_note(name):
    old, (_, rows, options) = issued(name), CASES[name]
    new = certified(Projector(old.spec, PARTS), rows, **options)
    assert (new.format, corrections(new)) == (1, [])
    assert (new.verdict == old.verdict) == (name != "collapsed")
    same_bounds = new.guarantee.model_copy(update={"assumptions": old.guarantee.assumptions}) == old.guarantee
    assert same_bounds == (CLAMPED not in NOTES.get(name, []))
    verify_vectors(new, [rows], PARTS)


@pytest.mark.parametrize("name", ["collapsed", "l1", "clamped", "cosine"])
@pytest.mark.parametrize("field", ["verdict", "failure_probability", "proved_eps"])
def test_an_unsigned_copy_with_a_forged_verdict_or_guarantee_fails(name, field):
    fields = issued(name).to_dict()
    if field == "verdict":
        fields["verdict"] = "holds_on_sample"
    else:
        fields["guarantee"][field] = (fields["guarantee"][field] or 1) / 2
    with pytest.raises(VerificationFailed, match=f"{field} differs"):
        verify_vectors(read_certificate(with_id(fields)), [CASES[name][1]])


def test_rows_that_a_whitening_maps_to_zero_verify_by_the_old_rules_with_a_note():
    rows, projection = np.vstack([unseen_rows(2), normal_rows(60, 64)]), mirrored_whitening()
    with StreamCertifier(projection, CertifyOptions(eps=0.01)) as stream:
        stream.add(rows, projection.project(rows))
        old = stream.finish(as_1_0_0=True)
    old = old.model_copy(update={"guarantee": old.guarantee.model_copy(update={"assumptions": []})})
    assert (old.verdict, old.measured.worst_pair) == ("violated", (0, 1))
    [note] = verify_vectors(old, [rows], projection.parts)
    assert note.endswith("the verdict is holds.")
