"""Make a certificate from a batch and its sketches, all at once or chunk by chunk."""

import math
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from isosketch.analysis.measuring.distances import compare, leading_whitener
from isosketch.analysis.measuring.measurement import is_sampled, measure, measure_cost
from isosketch.analysis.measuring.rounding import has_rounding_error, rounding_error
from isosketch.analysis.measuring.rows import DenseSpool, MemoryRows, Rows, SparseSpool, row_width
from isosketch.batch import Batch, as_batch
from isosketch.certificates import signature
from isosketch.certificates.digests import Digests, input_form
from isosketch.certificates.statements import assemble, choose_format, rank_cost
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.certificate import Certificate, CertifyOptions, Form
from isosketch.models.certificate_2 import Draws
from isosketch.sketch.norms import check_finite
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

# Nanoseconds to hash one dense value or one non-zero. To refit them, time `Digests.add` on a large batch.
_HASH_VALUE_NS, _HASH_NONZERO_NS = 4, 40


def certify(
    projector: Projector,
    batch: Batch,
    sketches: NDArray[Any],
    options: CertifyOptions | None = None,
    key: signature.SigningKey | None = None,
) -> Certificate:
    """Measure what a projection did to a batch, and return a certificate.

    Args:
        projector: The projection that made the sketches.
        batch: The original vectors, dense or sparse, of shape (n, input_dim).
        sketches: What ``projector.project(batch)`` returned, of shape (n, ``spec.codec.width``).
        options: What to measure. Without ``eps`` or ``recall``, the certificate has no verdict. Pass a
            ``CertifyRequest`` to choose the format, or to use the options that only format 2 has.
        key: The key that signs the certificate. In format 2 it also seeds the draws of a sample.

    Returns:
        The certificate. Its ``jws`` is None without a ``key``.

    Raises:
        InvalidBatch: A value is not finite, or the sketches have the wrong shape or dtype.
        InvalidOption: ``n_points`` is less than the number of rows, or an option does not suit the spec.

    Example:
        >>> projector = Projector({"family": "orthogonal", "input_dim": 64, "output_dim": 48, "seed": 1})
        >>> rows = np.eye(10, 64, dtype=np.float32)
        >>> certificate = certify(projector, rows, projector.project(rows), CertifyOptions(eps=0.5))
        >>> certificate.verdict, certificate.measured.pairs
        ('holds', 45)
    """
    options = options or CertifyOptions()
    batch, sketches = _checked(projector.spec, batch, sketches, options)
    digests = Digests(input_form(batch))
    digests.add(batch, sketches)
    draws_jws = None
    if key is not None:
        statement = signature.draws_statement(projector.id, digests.input.hexdigest())
        draws_jws = signature.sign_token(signature.DRAWS_TYPE, statement, key)
    certificate = _issue(projector, MemoryRows(batch), MemoryRows(sketches), digests, options, draws_jws)
    return certificate if key is None else signature.sign(certificate, key)


def certify_cost(projector: Projector, batch: Batch, options: CertifyOptions | None = None) -> Cost:
    """The cost of :func:`certify`, without the cost of projecting the batch."""
    spec, rows, options = projector.spec, MemoryRows(batch), options or CertifyOptions()
    n_rows, whitener = rows.shape[0], leading_whitener(projector)
    multiply_work = projector.work(batch) - spec.codec.work(n_rows)
    whitened_width = whitener.spec.output_dim if whitener else 0
    work, nbytes = measure_cost(spec, rows, options, whitened_width, multiply_work / max(n_rows, 1))
    if whitener:
        rank = rank_cost(whitener.spec)
        work, nbytes = work + rank.work, max(nbytes, rank.nbytes)
    if choose_format(spec, options) == 2 and has_rounding_error(spec):
        work += projector.work(batch)
    dense = input_form(batch) == "dense"
    hash_ns = _HASH_VALUE_NS * spec.input_dim if dense else _HASH_NONZERO_NS * row_width(rows)
    return Cost(work + n_rows * (hash_ns + _HASH_VALUE_NS * spec.output_dim), nbytes)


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
            self.digests = Digests(self._form or input_form(batch))
            if isinstance(batch, np.ndarray):
                self._inputs = DenseSpool(batch.dtype, batch.shape[1], self._directory)
            else:
                self._inputs = SparseSpool(batch.shape[1], self._directory)
        self.digests.add(batch, sketches)
        self._inputs.append(batch)
        self._sketches.append(sketches)

    def finish(self, draws_jws: str | None = None, as_1_0_0: bool = False) -> Certificate:
        """Measure all the rows that were added, and return their unsigned certificate.

        The arguments let a verifier repeat an earlier measurement. ``draws_jws`` is the signature that
        seeded its draws, and ``as_1_0_0`` measures close pairs by the rules of that release.
        """
        inputs = self._inputs or MemoryRows(csr_array((0, self._projector.spec.input_dim)))
        rows = inputs, self._sketches
        return _issue(self._projector, *rows, self.digests, self._options, draws_jws, as_1_0_0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._sketches.file.close()
        if self._inputs is not None:
            self._inputs.file.close()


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
    projector: Projector,
    inputs: Rows,
    sketches: Rows,
    digests: Digests,
    options: CertifyOptions,
    draws_jws: str | None = None,
    as_1_0_0: bool = False,
) -> Certificate:
    """The unsigned certificate of rows that are checked and hashed. They may be in memory or on disk."""
    spec, n_vectors, input_sha256 = projector.spec, inputs.shape[0], digests.input.hexdigest()
    # A verifier can repeat the random draws from either seed.
    seed, draws, in_format_2 = f"{spec.id} {input_sha256}", None, choose_format(spec, options) == 2
    if is_sampled(spec, n_vectors, options):
        draws = Draws(seeded_by="data", jws=None)
        if draws_jws and in_format_2:
            seed, draws = signature.token_seed(draws_jws), Draws(seeded_by="signature", jws=draws_jws)
    comparison = compare(projector, inputs, sketches, as_1_0_0)
    measured = measure(
        spec, comparison, options, seed, always_set_aside=as_1_0_0, rare_pairs_tie=not in_format_2
    )
    if in_format_2:
        measured = measured.model_copy(update={"rounding_error": rounding_error(projector, inputs, sketches)})
    return assemble(
        projector,
        measured,
        options,
        n_vectors=n_vectors,
        draws=draws,
        input_form=digests.form,
        input_sha256=input_sha256,
        output_sha256=digests.output.hexdigest(),
    )
