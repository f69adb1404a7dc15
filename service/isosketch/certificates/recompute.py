"""Check that a certificate is true of its vectors, by projecting and measuring them again."""

import math
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import accumulate
from pathlib import Path
from typing import Any

from isosketch.analysis.theory.statements import format_1_guarantee
from isosketch.batch import Batch, as_batch
from isosketch.certificates import spot_check
from isosketch.certificates.corrections import (
    has_uncorrected_bounds,
    has_uncorrected_whitening,
    set_many_pairs_aside,
)
from isosketch.certificates.issue import StreamCertifier
from isosketch.certificates.signature import require_same
from isosketch.errors import InvalidOption, InvalidSpec, VerificationFailed, quote
from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import Certificate2, Extensible
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import NO_PARTS, Parts, Spec
from isosketch.work import checkpoint

TOLERANCE = 1e-7
"""How far a recomputed figure may be from the stated one. BLAS kernels differ by less than this."""

# These figures are differences of ratios or of cosines. They can be near 0, so their tolerance is absolute.
_ABSOLUTE = ("std_ratio", "max_distortion", "mean", "rms", "max_abs", "standard_error")
# Another BLAS may move a ratio across a histogram's edge. A running total above this may differ by one.
_EXACT_TOTALS_UP_TO = 100_000


def verify_vectors(
    certificate: Certificate,
    batches: Iterable[Batch],
    parts: Parts | None = None,
    directory: Path | str | None = None,
) -> list[str]:
    """Project the vectors again, and check the certificate's digests and figures against them.

    Args:
        certificate: The certificate to check. Its signature is not checked here.
        batches: The original vectors in order, in chunks of shape (any number of rows, input_dim).
        parts: The bytes of the stored matrices that the projection needs, by address.
        directory: Where to keep the rows while they are measured. The default is the temporary directory.

    Returns:
        Notes for the reader, such as the names of fields that this release cannot check.

    Raises:
        VerificationFailed: These are other vectors, or a digest or a figure differs.
        InvalidInput: A chunk is not a valid batch, or a stored matrix is missing from ``parts``.
    """
    projector = _projector(certificate, parts or NO_PARTS)
    if isinstance(certificate, Certificate2) and certificate.corpus:
        recomputed = spot_check.recompute(projector, certificate, _checked(batches, projector.spec))
        return require_same_figures(certificate, recomputed)
    with StreamCertifier(projector, certificate.options, directory, certificate.input_form) as stream:
        for batch in _checked(batches, projector.spec):
            stream.add(batch, projector.project(batch))
        if stream.n_vectors != certificate.n_vectors:
            raise VerificationFailed(
                f"the certificate covers {certificate.n_vectors} vectors, but these are {stream.n_vectors}"
            )
        if stream.digests.input.hexdigest() != certificate.input_sha256:
            raise VerificationFailed(
                "input_sha256 differs: these are other vectors than the certificate covers. "
                "A value or the order of the rows has changed"
            )
        if stream.digests.output.hexdigest() != certificate.output_sha256:
            raise VerificationFailed("the projection gives other sketches: output_sha256 differs")
        draws = certificate.draws if isinstance(certificate, Certificate2) else None
        as_1_0_0 = set_many_pairs_aside(certificate) or has_uncorrected_whitening(certificate)
        try:
            recomputed = stream.finish(draws.jws if draws else None, as_1_0_0)
        except InvalidOption as error:
            raise VerificationFailed(f"the certificate's options are not valid: {error.detail}") from None
        if has_uncorrected_bounds(certificate):
            recomputed = _with_uncorrected_bounds(recomputed, projector)
        notes = require_same_figures(certificate, recomputed)
        if as_1_0_0 and (verdict := stream.finish().verdict) != certificate.verdict:
            notes.append(f"By this release's rules for very close pairs, the verdict is {verdict}.")
    return notes


def _with_uncorrected_bounds(certificate: Certificate, projector: Projector) -> Certificate:
    stages, found = [stage.spec for stage in projector.stages], certificate.guarantee
    asked = found.n_points, certificate.eps, found.delta
    guarantee = format_1_guarantee(projector.spec, stages, *asked, corrected=False)
    return certificate.model_copy(update={"guarantee": guarantee})


def _checked(batches: Iterable[Batch], spec: Spec) -> Iterator[Batch]:
    """The chunks that have rows. Rows of another width cannot be the certified ones."""
    for batch in map(as_batch, batches):
        checkpoint()
        if not batch.shape[0]:
            continue
        if batch.shape[1] != spec.input_dim:
            raise VerificationFailed(
                f"these are other vectors: they have {batch.shape[1]} values each, "
                f"but the certified vectors have {spec.input_dim}"
            )
        yield batch


def require_same_figures(certificate: Certificate, recomputed: Certificate) -> list[str]:
    """Raise VerificationFailed if a figure differs. Return a note if some fields could not be checked."""
    stated, unknown = _claims(certificate), list(_unknown_fields(certificate))
    for *parents, name in unknown:
        del reduce(dict.__getitem__, parents, stated)[name]
    require_same(stated, _claims(recomputed), "the vectors give", _is_close)
    names = ", ".join(quote(".".join(path)) for path in unknown)
    return [f"This release does not know these fields, and did not check them: {names}."] if names else []


def _unknown_fields(model: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The paths of the fields that a later release added."""
    if isinstance(model, Extensible):
        yield from ((*path, name) for name in model.model_extra or ())
        for name in type(model).model_fields:
            yield from _unknown_fields(getattr(model, name), (*path, name))


def _projector(certificate: Certificate, given: Parts) -> Projector:
    try:
        parts = dict(given) | {stage.id: stage for stage in map(Spec.parse, certificate.stages)}
        spec = Spec.parse(certificate.spec, parts)
    except InvalidSpec as error:
        raise VerificationFailed(f"the certificate's spec is not valid: {error.detail}") from None
    if spec.id != certificate.projection_id:
        raise VerificationFailed(f"the spec has the id {spec.id}, not {certificate.projection_id:.40}")
    return Projector(spec, parts)


def _claims(certificate: Certificate) -> dict[str, Any]:
    """The fields that the vectors determine. Prose is left out, because a later release may reword it."""
    claims = certificate.model_dump(mode="json", exclude={"id", "issued_at", "jws", "warnings"})
    del claims["guarantee"]["assumptions"]
    if claims.get("corpus"):
        del claims["corpus"]["assumptions"]
    if histogram := claims["measured"].get("histogram"):
        # A ratio that crosses an edge changes two counts, but only one running total.
        histogram["counts"] = [float(total) for total in accumulate(histogram["counts"])]
    return claims


def _is_close(field: str, stated: float, recomputed: float) -> bool:
    slack = TOLERANCE if field.endswith(_ABSOLUTE) else 0
    if ".counts[" in field and recomputed > _EXACT_TOTALS_UP_TO:
        slack = 1
    return math.isclose(stated, recomputed, rel_tol=TOLERANCE, abs_tol=slack)
