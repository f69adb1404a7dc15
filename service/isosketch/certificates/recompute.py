"""Check a certificate offline: who signed it, and whether it is true of the vectors."""

from collections.abc import Iterable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

from isosketch.batch import Batch, as_batch
from isosketch.certificates.issue import StreamCertifier
from isosketch.certificates.signature import require_same
from isosketch.errors import InvalidSpec, VerificationFailed
from isosketch.models.certificate import Certificate
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import checkpoint

TOLERANCE = 1e-7
"""How far a recomputed figure may be from the stated one. BLAS kernels differ by less."""


def verify_vectors(
    certificate: Certificate,
    batches: Iterable[Batch],
    parts: Mapping[str, Spec | bytes] | None = None,
    directory: Path | str | None = None,
) -> None:
    """Project the vectors again, in any pieces, and check the certificate's digests and figures.

    ``parts`` holds the stored matrices that the projection needs, if any, by address.
    """
    projector = _projector(certificate, parts or {})
    with StreamCertifier(projector, certificate.options, directory, certificate.input_form) as stream:
        for piece in batches:
            checkpoint()
            batch = as_batch(piece)
            if batch.shape[0] and batch.shape[1] != projector.spec.input_dim:
                raise VerificationFailed(
                    f"these are other vectors: they have {batch.shape[1]} values, "
                    f"and the certificate's have {projector.spec.input_dim}"
                )
            if batch.shape[0]:
                stream.add(batch, projector.project(batch))
        if stream.n_vectors != certificate.n_vectors:
            raise VerificationFailed(
                f"the certificate is of {certificate.n_vectors} vectors, but these are {stream.n_vectors}"
            )
        if stream.digests.input_sha256 != certificate.input_sha256:
            raise VerificationFailed("these are other vectors, or in another order: input_sha256 differs")
        if stream.digests.output_sha256 != certificate.output_sha256:
            raise VerificationFailed("the projection gives other sketches: output_sha256 differs")
        again = stream.finish()
    require_same(_claims(certificate), _claims(again), "the certificate says", "the vectors give", TOLERANCE)


def _projector(certificate: Certificate, given: Mapping[str, Spec | bytes]) -> Projector:
    try:
        parts = dict(given) | {stage.id: stage for stage in map(Spec.parse, certificate.stages)}
        spec = Spec.parse(certificate.spec, parts)
    except InvalidSpec as error:
        raise VerificationFailed(f"the certificate's spec is not valid: {error.detail}") from None
    if spec.id != certificate.projection_id:
        raise VerificationFailed(f"the spec is that of {spec.id}, not of {certificate.projection_id:.40}")
    return Projector(spec, parts)


def _claims(certificate: Certificate) -> dict[str, Any]:
    """What the vectors decide. Prose is left to the signature, since a later release may reword it."""
    skipped = {"id": True, "issued_at": True, "jws": True, "warnings": True, "guarantee": {"assumptions"}}
    claims = certificate.model_dump(mode="json", exclude=skipped)  # type: ignore[arg-type]
    if histogram := claims["measured"]["histogram"]:
        # A ratio that another BLAS moves across an edge changes one running total by one.
        histogram["counts"] = [float(total) for total in accumulate(histogram["counts"])]
    return claims
