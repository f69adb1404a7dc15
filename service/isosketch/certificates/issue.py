"""Make a format 1 certificate from a batch and its sketches, all at once or chunk by chunk."""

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
from isosketch.analysis.measuring.rows import DenseSpool, MemoryRows, Rows, SparseSpool, densify, row_width
from isosketch.analysis.measuring.tally import rounded
from isosketch.analysis.theory.guarantee import guarantee_for
from isosketch.batch import Batch, as_batch
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.certificate import Certificate, CertifyOptions, Form, Guarantee, Measured, Verdict
from isosketch.sketch.norms import check_finite
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost, blocks

WIDEST_DENSE_FORM = 1 << 14
"""A sparse batch with at most this many columns is hashed as if it were dense."""

# Nanoseconds to hash one dense value or one non-zero. To refit them, time `Digests.add` on a large batch.
_HASH_VALUE_NS, _HASH_NONZERO_NS = 4, 40


def certify(
    projector: Projector, batch: Batch, sketches: NDArray[Any], options: CertifyOptions | None = None
) -> Certificate:
    """Measure what a projection did to a batch, and return an unsigned certificate.

    Args:
        projector: The projection that made the sketches.
        batch: The original vectors, dense or sparse, of shape (n, input_dim).
        sketches: What ``projector.project(batch)`` returned, of shape (n, ``spec.codec.width``).
        options: What to measure. Without ``eps``, the certificate has no verdict.

    Returns:
        The certificate. Its ``jws`` is None until it is signed.

    Raises:
        InvalidBatch: A value is not finite, or the sketches have the wrong shape or dtype.
        InvalidOption: ``n_points`` is less than the number of rows.

    Example:
        >>> projector = Projector({"family": "orthogonal", "input_dim": 64, "output_dim": 48, "seed": 1})
        >>> rows = np.eye(10, 64, dtype=np.float32)
        >>> certificate = certify(projector, rows, projector.project(rows), CertifyOptions(eps=0.5))
        >>> certificate.verdict, certificate.measured.pairs
        ('holds', 45)
    """
    options = options or CertifyOptions()
    batch, sketches = _checked(projector.spec, batch, sketches, options)
    digests = Digests(_input_form(batch))
    digests.add(batch, sketches)
    return _issue(projector, MemoryRows(batch), MemoryRows(sketches), digests, options)


def certify_cost(projector: Projector, batch: Batch, options: CertifyOptions | None = None) -> Cost:
    """The cost of :func:`certify`, without the cost of projecting the batch."""
    spec, rows = projector.spec, MemoryRows(batch)
    whitener = leading_whitener(projector)
    whitened_width = whitener.spec.output_dim if whitener else 0
    work, nbytes = measure_cost(spec, rows, options or CertifyOptions(), whitened_width)
    dense = _input_form(batch) == "dense"
    hash_ns = _HASH_VALUE_NS * spec.input_dim if dense else _HASH_NONZERO_NS * row_width(rows)
    return Cost(work + rows.shape[0] * (hash_ns + _HASH_VALUE_NS * spec.output_dim), nbytes)


class StreamCertifier:
    """Takes rows chunk by chunk, and gives the certificate that :func:`certify` gives for all of them.

    The rows and sketches are kept in temporary files, in binary, until the ``with`` block ends.

    Args:
        projector: The projection that makes the sketches.
        options: What to measure.
        directory: Where to put the temporary files. The default is the system's temporary directory.
        form: The layout of the bytes that ``input_sha256`` hashes. By default the first chunk decides it.
    """

    def __init__(
        self,
        projector: Projector,
        options: CertifyOptions | None = None,
        directory: Path | str | None = None,
        form: Form | None = None,
    ) -> None:
        self._projector, self._options = projector, options or CertifyOptions()
        self._directory, self._form = directory, form
        self._sketches = DenseSpool(projector.spec.codec.dtype, projector.spec.codec.width, directory)
        self._inputs: DenseSpool | SparseSpool | None = None
        self.digests = Digests(form or "dense")

    @property
    def n_vectors(self) -> int:
        return self._sketches.shape[0]

    def add(self, batch: Batch, sketches: NDArray[Any]) -> None:
        """Add the next chunk. The arguments and errors are those of :func:`certify`."""
        batch, sketches = _checked(self._projector.spec, batch, sketches, self._options, self.n_vectors)
        if self._inputs is None:
            self.digests = Digests(self._form or _input_form(batch))
            if isinstance(batch, np.ndarray):
                self._inputs = DenseSpool(batch.dtype, batch.shape[1], self._directory)
            else:
                self._inputs = SparseSpool(batch.shape[1], self._directory)
        self.digests.add(batch, sketches)
        self._inputs.append(batch)
        self._sketches.append(sketches)

    def finish(self) -> Certificate:
        """Measure all the rows that were added, and return their unsigned certificate."""
        inputs = self._inputs or MemoryRows(csr_array((0, self._projector.spec.input_dim)))
        return _issue(self._projector, inputs, self._sketches, self.digests, self._options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._sketches.file.close()
        if self._inputs is not None:
            self._inputs.file.close()


class Digests:
    """The running SHA-256 of the input rows and of their sketches, as docs/certificates.md defines them."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.input, self.output = hashlib.sha256(), hashlib.sha256()

    def add(self, batch: Batch, sketches: NDArray[Any]) -> None:
        n_rows, width = batch.shape
        if self.form == "sparse" and not isinstance(batch, np.ndarray):
            width = 1 + batch.nnz // max(n_rows, 1)
        for block in blocks(n_rows, width + sketches.shape[1]):
            if self.form == "dense":
                self.input.update(np.ascontiguousarray(densify(batch[block]), dtype="<f4").data)
            else:
                self.input.update(_sparse_form(csr_array(batch[block])).data)
            self.output.update(np.ascontiguousarray(sketches[block], sketches.dtype.newbyteorder("<")).data)


def _input_form(batch: Batch) -> Form:
    return "dense" if isinstance(batch, np.ndarray) or batch.shape[1] <= WIDEST_DENSE_FORM else "sparse"


def _sparse_form(rows: csr_array) -> NDArray[np.uint32]:
    """For each row, its count of non-zeros, then the index and float32 value of each, as 32-bit words."""
    kept = rows.data != 0
    starts = np.concatenate([[0], np.cumsum(kept)])[rows.indptr]
    entries = np.empty((starts[-1], 2), dtype="<u4")
    entries[:, 0] = rows.indices[kept]
    entries[:, 1] = rows.data[kept].astype("<f4").view("<u4")
    return np.asarray(np.insert(entries.reshape(-1), 2 * starts[:-1], np.diff(starts)))


def _checked(
    spec: Spec, batch: Batch, sketches: NDArray[Any], options: CertifyOptions, earlier_rows: int = 0
) -> tuple[Batch, NDArray[Any]]:
    """Return the batch and its sketches as 2-D arrays. Raise if they cannot be certified together."""
    batch, sketches = as_batch(batch, spec.input_dim), np.atleast_2d(sketches)
    check_finite(batch)
    shape, n_rows = (batch.shape[0], spec.codec.width), earlier_rows + batch.shape[0]
    if sketches.shape != shape or sketches.dtype != spec.codec.dtype:
        raise InvalidBatch(
            f"the sketches of this batch must be {spec.codec.dtype} of shape {shape}, "
            f"but these are {sketches.dtype} of shape {sketches.shape}"
        )
    if sketches.size and not math.isfinite(float(sketches.min()) + float(sketches.max())):
        raise InvalidBatch("the sketches hold NaN or infinity, which no projection returns")
    if options.n_points and options.n_points < n_rows:
        raise InvalidOption(
            f"n_points is the size of the whole corpus, so {options.n_points} is too few "
            f"for a batch of {n_rows} rows"
        )
    return batch, sketches


def _issue(
    projector: Projector, inputs: Rows, sketches: Rows, digests: Digests, options: CertifyOptions
) -> Certificate:
    """The certificate of rows that are already checked and hashed. They may be in memory or on disk."""
    spec, n_vectors, eps = projector.spec, inputs.shape[0], options.eps
    stages = [stage.spec for stage in projector.stages]
    # The digest of the data seeds the random draws, so a verifier can repeat them.
    seed = f"{spec.id} {digests.input.hexdigest()}"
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
        options=with_defaults(spec, options),
        input_form=digests.form,
        input_sha256=digests.input.hexdigest(),
        output_sha256=digests.output.hexdigest(),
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
    """Whether the batch exceeds ``eps`` or ``proved_eps`` although the theorem gave that at most 1%."""
    claims = [(bool(measured.violations), guarantee.failure_probability)]
    if guarantee.proved_eps is not None:
        claims.append(((measured.max_distortion or 0) > guarantee.proved_eps, guarantee.delta))
    return any(exceeded and chance is not None and chance <= 0.01 for exceeded, chance in claims)
