"""What a certificate's guarantee says in each format, and the statements of 1.0.0 that were corrected."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from isosketch.analysis.theory.statements import format_1_guarantee, guarantee_for
from isosketch.certificates.corrections import corrections
from isosketch.certificates.issue import certify
from isosketch.certificates.recompute import verify_vectors
from isosketch.certificates.summary import guarantee_sentence
from isosketch.errors import VerificationFailed
from isosketch.models.certificate_2 import CertifyRequest
from tests.analysis.cases import normal_rows, projector

OLD_ASSUMPTION = (
    "Rounding the matrix is allowed for. Rounding to 24 bits while projecting is not: it matters only for "
    "rows that are very close for their length, or below 1e-38."
)


def certified(projection, rows, **options):
    return certify(projection, rows, projection.project(rows), CertifyRequest(**options))


def as_released(certificate, projection, assumptions=(OLD_ASSUMPTION,)):
    found = certificate.guarantee
    old = format_1_guarantee(
        projection.spec, [], found.n_points, certificate.eps, found.delta, corrected=False
    )
    old = old.model_copy(update={"assumptions": list(assumptions)})
    return certificate.model_copy(update={"guarantee": old})


def stated_movement(guarantee):
    return float(re.search(r"move a row by (\S+) times", " ".join(guarantee.assumptions))[1])


@pytest.mark.parametrize("format_", [1, 2])
@pytest.mark.parametrize(("family", "order"), [("cauchy", 1), ("gaussian", 2)])
def test_wide_rows_that_get_equal_sketches_lie_within_the_stated_rounding(family, order, format_):
    rows = np.zeros((2, 2**18), np.float32)
    rows[1], rows[:, 0] = 2.0**-25, 1
    projection = projector(2**18, 3, family)
    certificate = certified(projection, rows, eps=0.5, format=format_)
    assert np.array_equal(*projection.project(rows))
    distance = np.linalg.norm(rows[0] - rows[1].astype(np.float64), order)
    assert 2 * distance < stated_movement(certificate.guarantee) < 2.1 * distance
    assert corrections(certificate) == []


def test_an_l1_certificate_with_the_old_rounding_claim_verifies_with_a_note():
    projection, rows = projector(40, 21, "cauchy"), normal_rows(5, 40)
    old = as_released(certified(projection, rows, eps=0.9), projection)
    verify_vectors(old, [rows])
    assert ["depends on the width" in note for note in corrections(old)] == [True]


@pytest.mark.parametrize("guarantee", [guarantee_for, format_1_guarantee])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_no_orthogonal_probability_is_below_that_of_a_clamped_entry(guarantee, metric):
    clamped = 4096 * 1024 * stats.beta(0.5, 4095 / 2).sf(64 / 4096)
    found = guarantee(projector(4096, 1024, "orthogonal", metric=metric).spec, [], 2, 0.9, 1e-9)
    assert 4e-9 < clamped < found.failure_probability < 1.1 * clamped
    assert found.proved_eps is None


def test_an_old_figure_without_the_clamping_term_verifies_with_a_note_and_only_then():
    projection, rows = projector(400, 300, "orthogonal"), normal_rows(5, 400)
    certificate = certified(projection, rows, eps=0.6)
    old = as_released(certificate, projection)
    assert old.guarantee.failure_probability < 1e-30 < 1e-12 < certificate.guarantee.failure_probability
    verify_vectors(old, [rows])
    assert ["is clamped. Add 1.58e-10" in note for note in corrections(old)] == [True]
    with pytest.raises(VerificationFailed, match="failure_probability"):
        verify_vectors(as_released(certificate, projection, certificate.guarantee.assumptions), [rows])


@pytest.mark.parametrize(
    ("fields", "eps", "figures"),
    [
        ({"family": "orthogonal"}, 0.15, (0.198653, 4.01452e-05, 0.173852)),
        ({"family": "orthogonal", "metric": "cosine"}, 0.3, (1.0, 0.00177145, 0.445071)),
        ({"family": "gaussian", "metric": "cosine"}, 0.5, (0.160342, 5.36382e-05, 0.593567)),
        ({"family": "sparse"}, 0.5, (1.0, 0.00781251, None)),
    ],
)
def test_format_1_keeps_the_figures_of_the_first_release_where_they_were_true(fields, eps, figures):
    found = format_1_guarantee(projector(3072, 1024, **fields).spec, [], 100, eps, 0.01)
    assert (found.failure_probability, found.pair_failure_probability, found.proved_eps) == figures


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("output_type", ["float16", "int8"])
def test_stored_distances_keep_the_additive_guarantee_where_no_ratio_holds(output_type, metric):
    rows = normal_rows(20, 300) / np.float32(300**0.5)
    rows = np.vstack([rows, rows + 1e-5 * rows[::-1], rows + 1e-2 * rows[::-1]])
    projection = projector(300, 256, "orthogonal", metric=metric, output_type=output_type)
    certificate = certified(projection, rows, eps=0.3, format=2)
    guarantee, error = certificate.guarantee, certificate.measured.rounding_error
    assert (certificate.verdict, guarantee.basis) == ("violated", "beta")
    assert not any("the theorem gave" in warning for warning in certificate.warnings)
    assert "before the sketches are rounded" in guarantee_sentence(certificate)

    exact = rows.astype(np.float64)
    true = pdist(exact / np.linalg.norm(exact, axis=1, keepdims=True) if metric == "cosine" else exact)
    stored = pdist(projection.spec.codec.decode(projection.project(rows)))
    low, high = np.sqrt(1 - guarantee.proved_eps) * true, np.sqrt(1 + guarantee.proved_eps) * true
    assert 0 < np.maximum(low - stored, stored - high).max() <= 2 * error
    assert certified(projection, rows, eps=0.3).guarantee.basis == "none"


def test_bits_get_a_bound_on_angles_and_none_on_ratios():
    projection, rows = projector(30, 1024, output_type="bits"), normal_rows(50, 30)
    certificate = certified(projection, rows, eps=0.5, n_points=1000, format=2)
    guarantee = certificate.guarantee
    assert (guarantee.failure_probability, guarantee.proved_eps) == (None, None)
    assert certificate.measured.angle_error.max_abs < guarantee.angle_error == 0.301017
    assert "within 0.301017 radians" in guarantee_sentence(certificate)
    verify_vectors(certificate, [rows])


@pytest.mark.parametrize(("family", "has_law"), [("orthogonal", True), ("sparse", False)])
def test_trellis_codes_get_no_bound_for_all_pairs(family, has_law):
    guarantee = guarantee_for(projector(64, 64, family, output_type="trellis").spec, [], 10, 0.5, 0.01)
    assert (guarantee.basis, guarantee.failure_probability, guarantee.proved_eps) == ("none", None, None)
    assert ("it is simulated" in guarantee.assumptions[0]) == has_law
