"""Notes on statements that release 1.0.0 signed, and that have since been corrected.

A certificate does not name its release. One with a corrected statement is known by a sentence that it lacks,
so the sentences in this module must not be reworded.
"""

from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import is_rare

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


def is_whitened(certificate: Certificate) -> bool:
    """Whether the original distances were measured after a stored matrix that is called a whitening."""
    return (certificate.stages or [certificate.spec])[0].get("method") == "whiten"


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
    if is_whitened(certificate) and MATRIX_DEFINES_DISTANCE not in certificate.guarantee.assumptions:
        notes.append(f"{MATRIX_DEFINES_DISTANCE} The matrix may also drop directions without a warning.")
    return notes
