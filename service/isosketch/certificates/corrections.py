"""Notes on statements that release 1.0.0 signed, and that have since been corrected.

A certificate does not name its release. One with a corrected statement is known by a sentence that it lacks,
or by one that only it has, so the sentences in this module must not be reworded.
"""

from typing import Any

from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import is_rare
from isosketch.models.spec_fields import MAX_OUTPUT_DIM

CLOSE_PAIRS_JUDGED = (
    "more than one pair in 1,000 was unresolved, so close pairs were judged like any other. Their rows are "
    "closer than 2^-20 of the longer one's length. If the data lies far from the origin, centre it"
)
DATA_SEEDED_DRAWS = (
    "the data alone seeded the draws. The sampled figures assume that nobody changed the batch to steer "
    "them, which anyone who has the batch can do. A service's signature seeds the draws of format 2"
)
MATRIX_DEFINES_DISTANCE = (
    "Distances are those that the stored matrix defines. Nothing shows that it whitens these vectors."
)
_OLD_ROUNDING_CLAIM = "very close for their length"
# The probability that one entry of an orthogonal matrix is clamped is below this, and is 0 at small widths.
_CLAMPED_ENTRY, _NARROWEST_CLAMPED = 1.3e-15, 64


def has_uncorrected_bounds(certificate: Certificate) -> bool:
    """Whether the guarantee is one of release 1.0.0, which had no term for clamped entries."""
    assumptions = certificate.guarantee.assumptions
    return certificate.format == 1 and any(_OLD_ROUNDING_CLAIM in sentence for sentence in assumptions)


def is_whitened(certificate: Certificate) -> bool:
    """Whether the original distances were measured after a stored matrix that is called a whitening."""
    return (certificate.stages or [certificate.spec])[0].get("method") == "whiten"


def has_uncorrected_whitening(certificate: Certificate) -> bool:
    """Whether release 1.0.0 measured the distances after a whitening."""
    is_corrected = MATRIX_DEFINES_DISTANCE in certificate.guarantee.assumptions
    return certificate.format == 1 and is_whitened(certificate) and not is_corrected


def set_many_pairs_aside(certificate: Certificate) -> bool:
    """Whether the certificate set unresolved pairs aside although they were not rare."""
    measured = certificate.measured
    rare = is_rare(measured.unresolved_pairs, measured.pairs)
    return certificate.format == 1 and not rare and CLOSE_PAIRS_JUDGED not in certificate.warnings


def corrections(certificate: Certificate) -> list[str]:
    """One note for each statement of the certificate that has been corrected since it was issued."""
    if certificate.format != 1:
        return []
    measured, notes = certificate.measured, []
    if set_many_pairs_aside(certificate):
        total = measured.pairs + measured.unresolved_pairs
        notes.append(
            f"This certificate set aside {measured.unresolved_pairs:,} of {total:,} pairs as unresolved, and "
            "its verdict says nothing of them. That is allowed only for one pair in 1,000. Certify again."
        )
    some_queries = measured.neighbors and measured.neighbors.queries < certificate.n_vectors
    if (measured.method == "sampled" or some_queries) and DATA_SEEDED_DRAWS not in certificate.warnings:
        notes.append(
            "The data alone seeded this certificate's draws. Its sampled figures assume that nobody changed "
            "the batch to steer them."
        )
    if has_uncorrected_whitening(certificate):
        notes.append(f"{MATRIX_DEFINES_DISTANCE} The matrix may also drop directions without a warning.")
    return notes + (_bound_corrections(certificate) if has_uncorrected_bounds(certificate) else [])


def _entries_that_can_be_clamped(spec: dict[str, Any]) -> int:
    # The spec has not been checked yet, so its fields may be missing or of any type.
    match spec:
        case {"family": "orthogonal", "input_dim": int(input_dim), "output_dim": int(output_dim)}:
            return min(input_dim * output_dim, MAX_OUTPUT_DIM**2) if input_dim >= _NARROWEST_CLAMPED else 0
    return 0


def _bound_corrections(certificate: Certificate) -> list[str]:
    notes, guarantee = [], certificate.guarantee
    if certificate.measured.distance == "l1":
        notes.append(
            "This certificate says that rounding matters only for very close rows. Under ℓ1 that depends on "
            "the width: rounding can move a row by input_dim × 2^-24 times its largest magnitude. The "
            "guarantee covers only pairs that are much farther apart than that."
        )
    specs = certificate.stages or [certificate.spec]
    clamped = _CLAMPED_ENTRY * sum(map(_entries_that_can_be_clamped, specs))
    # The bound on a larger probability has enough room for the term.
    if min(guarantee.pair_failure_probability or 1, guarantee.delta) < 1000 * clamped:
        notes.append(
            "This certificate's probabilities leave out the chance that an entry of the orthogonal matrix "
            f"is clamped. Add {1.01 * clamped:.3g} to each of them."
        )
    return notes
