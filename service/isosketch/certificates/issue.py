"""The certificate: a record of what a projection did to a batch, beside what is proved of it."""

import hashlib
import math
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from isosketch.analysis.measuring.distances import compare, leading_whitener
from isosketch.analysis.measuring.measurement import measure, measure_cost, with_defaults
from isosketch.analysis.measuring.rows import (
    DenseSpool,
    MemoryRows,
    Rows,
    SparseSpool,
    Values,
    densify,
    row_width,
)
from isosketch.analysis.measuring.tally import rounded
from isosketch.analysis.theory.guarantee import guarantee_for
from isosketch.batch import Batch, as_batch
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.certificate import Certificate, CertifyOptions, Form, Guarantee, Measured, Verdict
from isosketch.sketch.norms import check_finite
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost, checkpoint

WIDEST_DENSE_FORM = 1 << 14
"""Sparse batches up to this wide are hashed as their dense twins are."""

_STEP_VALUES = 1 << 21


class Digests:
    """Feed it consecutive rows with their sketches."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self._input, self._output = hashlib.sha256(), hashlib.sha256()

    @property
    def input_sha256(self) -> str:
        return self._input.hexdigest()

    @property
    def output_sha256(self) -> str:
        return self._output.hexdigest()

    def add(self, batch: Values, sketches: NDArray[Any]) -> None:
        n_rows, width = batch.shape
        if self.form == "sparse" and not isinstance(batch, np.ndarray):
            width = 1 + batch.nnz // max(n_rows, 1)
        step = max(1, _STEP_VALUES // (width + sketches.shape[1]))
        for start in range(0, n_rows, step):
            checkpoint()
            rows = batch[start : start + step]
            if self.form == "dense":
                self._input.update(np.ascontiguousarray(densify(rows), dtype="<f4").data)
            else:
                self._input.update(_sparse_form(csr_array(rows)).data)
            little_endian = sketches.dtype.newbyteorder("<")
            self._output.update(np.ascontiguousarray(sketches[start : start + step], little_endian).data)


def certify(
    projector: Projector,
    batch: Batch,
    sketches: NDArray[Any],
    options: CertifyOptions | None = None,
) -> Certificate:
    """An unsigned certificate of ``batch`` and the ``sketches`` that ``projector`` returned for it."""
    batch, sketches = check_sketches(projector.spec, batch, sketches)
    check_corpus(options, batch.shape[0])
    digests = Digests(form_of(batch))
    digests.add(batch, sketches)
    return issue(projector, MemoryRows(batch), MemoryRows(sketches), digests, options)


def certify_cost(projector: Projector, batch: Batch, options: CertifyOptions | None = None) -> Cost:
    """What :func:`certify` will cost, not counting the projection."""
    spec, rows = projector.spec, MemoryRows(batch)
    whitener = leading_whitener(projector)
    whitened = whitener.spec.output_dim if whitener else 0
    work, nbytes = measure_cost(spec, rows, options or CertifyOptions(), whitened)
    hashed = spec.input_dim if form_of(batch) == "dense" else 10 * row_width(rows)
    return Cost(work + 4 * rows.shape[0] * (hashed + spec.output_dim), nbytes)


def check_sketches(spec: Spec, batch: Batch, sketches: NDArray[Any]) -> tuple[Batch, NDArray[Any]]:
    """Refuse sketches that cannot be what ``spec`` gives for ``batch``. One vector is one row."""
    batch = as_batch(batch, spec.input_dim)
    check_finite(batch)
    sketches = np.atleast_2d(sketches)
    dtype = spec.codec.dtype
    shape = batch.shape[0], spec.codec.width
    if sketches.shape != shape or sketches.dtype != dtype:
        raise InvalidBatch(
            f"the sketches of this batch are {dtype} of shape {shape}, "
            f"but these are {sketches.dtype} of shape {sketches.shape}"
        )
    if sketches.size and not math.isfinite(float(sketches.min()) + float(sketches.max())):
        raise InvalidBatch("the sketches hold NaN or infinity, which no projection returns")
    return batch, sketches


def check_corpus(options: CertifyOptions | None, n_vectors: int) -> None:
    """Refuse a guarantee for fewer points than are measured."""
    if options and options.n_points and options.n_points < n_vectors:
        raise InvalidOption(
            f"n_points is the size of the whole corpus, so {options.n_points} is too few "
            f"for a batch of {n_vectors} rows"
        )


def issue(
    projector: Projector,
    inputs: Rows,
    sketches: Rows,
    digests: Digests,
    options: CertifyOptions | None,
) -> Certificate:
    """The certificate of rows that are already checked and hashed, wherever they are kept."""
    spec, n_vectors = projector.spec, inputs.shape[0]
    stages = [stage.spec for stage in projector.stages]
    options = with_defaults(spec, options or CertifyOptions())
    eps = options.eps
    # Draws depend on the data itself, so they are made after it is fixed and a verifier can repeat them.
    seed = f"{spec.id} {digests.input_sha256}"
    measured = measure(spec, compare(projector, inputs, sketches), options, seed)
    guarantee = guarantee_for(spec, stages, options.n_points or max(n_vectors, 2), eps, options.delta)
    power = 1 if spec.metric == "l1" else 0.5
    certificate = Certificate(
        id="",
        projection_id=spec.id,
        spec=spec.to_dict(),
        stages=[stage.to_dict() for stage in stages],
        n_vectors=n_vectors,
        eps=eps,
        plain_range=None if eps is None else (rounded((1 - eps) ** power), rounded((1 + eps) ** power)),
        verdict=None if eps is None else _verdict(measured),
        measured=measured,
        guarantee=guarantee,
        options=options,
        input_form=digests.form,
        input_sha256=digests.input_sha256,
        output_sha256=digests.output_sha256,
        issued_at=datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        warnings=[*spec.warnings, *_warnings(projector, measured, guarantee)],
    )
    return certificate.model_copy(update={"id": certificate.content_id()})


def _verdict(measured: Measured) -> Verdict:
    if not measured.pairs:
        return "nothing_to_check"
    if measured.violations:
        return "violated"
    return "holds" if measured.method == "all_pairs" else "holds_on_sample"


def _warnings(projector: Projector, measured: Measured, guarantee: Guarantee) -> list[str]:
    warnings = []
    if (whitener := leading_whitener(projector)) and whitener.spec.output_dim < whitener.spec.input_dim:
        warnings.append(
            f"the whitening keeps {whitener.spec.output_dim:,} of {whitener.spec.input_dim:,} directions, "
            "and distances were measured within those alone: what it drops has no part in any figure"
        )
    if measured.unresolved_pairs:
        cause = "so float32 rounding decides their ratio"
        if measured.distance == "angle":
            cause += ", or hold a zero row, which has no angle"
        warnings.append(
            f"{measured.unresolved_pairs:,} unresolved pair(s) have no ratio and no part in the verdict: "
            f"their rows are closer than 2^-20 of the longer one's length, {cause}"
        )
    if measured.method == "sampled":
        warnings.append("pairs were sampled: a pair that was not drawn may be worse than any shown here")
    if _contradicts_guarantee(measured, guarantee):
        warnings.append(
            "the theorem gave a distortion this large a chance of at most 1%: the vectors may depend on the "
            "seed, or be so close or so small that rounding matters"
        )
    return warnings


def _contradicts_guarantee(measured: Measured, guarantee: Guarantee) -> bool:
    """Whether the batch is past either limit, ``eps`` or ``proved_eps``, that was proved at 99% or better."""
    claims = [(bool(measured.violations), guarantee.failure_probability)]
    if guarantee.proved_eps is not None:
        claims.append(((measured.max_distortion or 0) > guarantee.proved_eps, guarantee.delta))
    return any(past and chance is not None and chance <= 0.01 for past, chance in claims)


def form_of(batch: Values) -> Form:
    return "dense" if isinstance(batch, np.ndarray) or batch.shape[1] <= WIDEST_DENSE_FORM else "sparse"


def _sparse_form(rows: csr_array) -> NDArray[np.uint32]:
    """Each row as its count of non-zeros, then each one's index and float32 value, in 32-bit words."""
    kept = rows.data != 0
    starts = np.concatenate([[0], np.cumsum(kept)])[rows.indptr]
    entries = np.empty((starts[-1], 2), dtype="<u4")
    entries[:, 0] = rows.indices[kept]
    entries[:, 1] = rows.data[kept].astype("<f4").view("<u4")
    words: NDArray[np.uint32] = np.insert(entries.reshape(-1), 2 * starts[:-1], np.diff(starts))
    return words


class StreamCertifier:
    """Takes a file's rows in pieces, and gives the certificate that :func:`certify` would for the whole.

    It needs as much free space in ``directory`` (by default the system's temporary one) as the rows and
    sketches take in binary. ``form`` overrides the input digest's layout, which the first piece decides.
    """

    def __init__(
        self,
        projector: Projector,
        options: CertifyOptions | None = None,
        directory: Path | str | None = None,
        form: Form | None = None,
    ) -> None:
        self._projector, self._options, self._directory, self._form = projector, options, directory, form
        dtype = projector.spec.codec.dtype
        self._sketches = DenseSpool(dtype, projector.spec.codec.width, directory)
        self._inputs: DenseSpool | SparseSpool | None = None
        self.digests = Digests(form or "dense")

    @property
    def n_vectors(self) -> int:
        return self._sketches.shape[0]

    def add(self, batch: Batch, sketches: NDArray[Any]) -> None:
        batch, sketches = check_sketches(self._projector.spec, batch, sketches)
        check_corpus(self._options, self.n_vectors + batch.shape[0])
        if self._inputs is None:
            self.digests = Digests(self._form or form_of(batch))
            if isinstance(batch, np.ndarray):
                self._inputs = DenseSpool(batch.dtype, batch.shape[1], self._directory)
            else:
                self._inputs = SparseSpool(batch.shape[1], self._directory)
        self.digests.add(batch, sketches)
        self._inputs.append(batch)
        self._sketches.append(sketches)

    def finish(self) -> Certificate:
        if self._inputs is None:
            self._inputs = SparseSpool(self._projector.spec.input_dim, self._directory)
        return issue(self._projector, self._inputs, self._sketches, self.digests, self._options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for rows in (self._inputs, self._sketches):
            if rows is not None:
                rows.spool.file.close()
