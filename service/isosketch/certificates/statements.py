"""Turn what was measured into a certificate: its verdict, its guarantee and its warnings."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from scipy.linalg import lapack

from isosketch.analysis.measuring.distances import leading_whitener
from isosketch.analysis.measuring.measurement import with_defaults
from isosketch.analysis.measuring.tally import rounded
from isosketch.analysis.theory.statements import format_1_guarantee, guarantee_for
from isosketch.certificates.corrections import CLOSE_PAIRS_JUDGED, DATA_SEEDED_DRAWS, MATRIX_DEFINES_DISTANCE
from isosketch.errors import InvalidOption
from isosketch.models.certificate import Certificate, CertifyOptions, Guarantee, Measured, Verdict
from isosketch.models.certificate_2 import (
    Certificate2,
    CertifyOptions2,
    CertifyRequest,
    Draws,
    Measured2,
)
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

_WORST_FIRST: tuple[Verdict, ...] = ("violated", "nothing_to_check", "holds_on_sample", "holds")

_ONE_SEED_A_BATCH = (
    "the service's signature seeded the draws, so the caller could not predict them. A caller who sends T "
    "versions of the batch, and keeps the best certificate, multiplies delta by up to T"
)


def choose_format(spec: Spec, options: CertifyOptions) -> int:
    """Format 1, unless the options ask for format 2 or format 1 cannot hold the result."""
    if isinstance(options, CertifyOptions2):
        return 2
    request = options if isinstance(options, CertifyRequest) else CertifyRequest()
    if request.format == 1 and spec.codec.needs_float_queries:
        raise InvalidOption(f"format 1 cannot hold the figures of {spec.output_type} codes; use format 2")
    return request.format or (2 if request.needs_format_2 or spec.codec.needs_float_queries else 1)


def assemble(
    projector: Projector,
    measured: Measured2,
    options: CertifyOptions,
    *,
    n_vectors: int,
    draws: Draws | None,
    warnings: Sequence[str] = (),
    **fields: Any,
) -> Certificate:
    """An unsigned certificate in the format that ``options`` choose.

    ``fields`` are its other fields, such as the digests. ``warnings`` are added to the usual ones.
    """
    spec, number = projector.spec, choose_format(projector.spec, options)
    options = with_defaults(spec, options)
    eps, power = options.eps, 0.5 if options.distances == "squared" else 1
    guarantee = _guarantee(projector, measured, options, n_vectors, number)
    fields |= {
        "id": "",
        "format": number,
        "projection_id": spec.id,
        "spec": spec.to_dict(),
        "stages": [stage.spec.to_dict() for stage in projector.stages],
        "n_vectors": n_vectors,
        "eps": eps,
        "plain_range": None if eps is None else (rounded((1 - eps) ** power), rounded((1 + eps) ** power)),
        "verdict": _verdict(measured, options, n_vectors),
        "guarantee": guarantee,
        "issued_at": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "warnings": [*spec.warnings, *_warnings(projector, measured, guarantee, draws), *warnings],
        "jws": None,
    }
    if number == 1:
        certificate = Certificate(
            measured=Measured.model_validate(measured.model_dump(), extra="ignore"),
            options=CertifyOptions.model_validate(options.model_dump(), extra="ignore"),
            **fields,
        )
    else:
        fields |= {"recall": options.recall, "draws": draws}
        certificate = Certificate2(measured=measured, options=options, **fields)
    return certificate.model_copy(update={"id": certificate.content_id()})


def _verdict(measured: Measured2, options: CertifyOptions2, n_vectors: int) -> Verdict | None:
    """The worse of the verdicts on ``eps`` and on ``recall``. It is None if neither was asked for."""
    verdicts = set()
    if options.eps is not None:
        verdicts.add(_judge(measured.pairs > 0, not measured.violations, measured.method == "sampled"))
    if options.recall is not None and (found := measured.neighbors):
        # A search that returns every other row cannot miss a neighbour.
        can_miss = found.neighbors < n_vectors - 1
        verdicts.add(_judge(can_miss, found.recall >= options.recall, found.queries < n_vectors))
    elif options.recall is not None:
        verdicts.add("nothing_to_check")
    return min(verdicts, key=_WORST_FIRST.index, default=None)


def _judge(checked: bool, met: bool, sampled: bool) -> Verdict:
    if not checked:
        return "nothing_to_check"
    if not met:
        return "violated"
    return "holds_on_sample" if sampled else "holds"


def _guarantee(
    projector: Projector, measured: Measured2, options: CertifyOptions2, n_vectors: int, number: int
) -> Guarantee:
    spec, stages = projector.spec, [stage.spec for stage in projector.stages]
    asked = spec, stages, options.n_points or max(n_vectors, 2), options.eps, options.delta
    distances = options.distances or "squared"
    guarantee = format_1_guarantee(*asked) if number == 1 else guarantee_for(*asked, distances)
    assumptions = list(guarantee.assumptions)
    if leading_whitener(projector):
        assumptions.append(MATRIX_DEFINES_DISTANCE)
    if measured.intervals:
        assumptions.append("The intervals need vectors, and any center, that were chosen without the seed.")
    return guarantee.model_copy(update={"assumptions": assumptions})


def _warnings(
    projector: Projector, measured: Measured2, guarantee: Guarantee, draws: Draws | None
) -> list[str]:
    warnings = []
    if (whitener := leading_whitener(projector)) and (rank := _rank(whitener)) < whitener.spec.input_dim:
        warnings.append(
            f"the whitening keeps {rank:,} of {whitener.spec.input_dim:,} directions, "
            "and distances were measured within those alone: what it drops has no part in any figure"
        )
    if measured.close_pairs == "judged":
        warnings.append(CLOSE_PAIRS_JUDGED)
    if measured.unresolved_pairs:
        cause = "their rows are closer than 2^-20 of the longer one's length, so rounding decides their ratio"
        if measured.close_pairs == "judged":
            cause = "they hold a zero row, which has no angle"
        elif measured.distance == "angle":
            cause += ", or they hold a zero row, which has no angle"
        count = measured.unresolved_pairs
        warnings.append(f"{count:,} unresolved pair(s) have no ratio and no part in the verdict: {cause}")
    if measured.method == "sampled":
        warnings.append("pairs were sampled: a pair that was not drawn may be worse than any shown here")
    if draws:
        warnings.append(DATA_SEEDED_DRAWS if draws.seeded_by == "data" else _ONE_SEED_A_BATCH)
    if projector.spec.codec.lossless and _contradicts_guarantee(measured, guarantee):
        warnings.append(
            "the theorem gave a distortion this large a chance of at most 1%: the vectors may depend on the "
            "seed, or be so close or so small that rounding matters"
        )
    return warnings


def _contradicts_guarantee(measured: Measured, guarantee: Guarantee) -> bool:
    """Whether the batch exceeds ``eps`` or ``proved_eps`` although the theorem gave that at most 1%."""
    claims = [(bool(measured.violations), guarantee.failure_probability)]
    if guarantee.proved_eps is not None:
        claims.append(((measured.max_distortion or 0) > guarantee.proved_eps, guarantee.delta))
    return any(exceeded and chance is not None and chance <= 0.01 for exceeded, chance in claims)


def _rank(projector: Projector) -> int:
    """The rank of a stored matrix, without the directions that are no larger than its rounding.

    The rows of a true whitening differ greatly in length, so each is scaled to length 1. A row that is
    2²⁴ times shorter than the longest counts as zero.
    """
    matrix = projector.matrix()
    lengths = np.sqrt(np.vecdot(matrix, matrix))
    kept = lengths > 2.0**-24 * lengths.max()
    if not kept.any():
        return 0
    rows = matrix[kept] / lengths[kept, None]
    gram = rows @ rows.T if rows.shape[0] <= rows.shape[1] else rows.T @ rows
    # A pivot of Cholesky's method is the squared distance of a row from the span of the earlier ones.
    return int(lapack.dpstrf(gram, tol=2.0**-40 * max(rows.shape), overwrite_a=True)[2])


def rank_cost(spec: Spec) -> Cost:
    """The cost of finding the rank of a whitening."""
    entries, side = spec.input_dim * spec.output_dim, min(spec.input_dim, spec.output_dim)
    return Cost(30 * entries + entries * side // 20, 24 * entries + 16 * side * side)
