"""One certificate for all the rows of a job."""

from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from isosketch.certificates.issue import StreamCertifier
from isosketch.cli import terminal
from isosketch.cli.jobs import Job, Remote
from isosketch.client.batches import body_nbytes
from isosketch.errors import InvalidOption, LimitExceeded
from isosketch.formats.reading import Chunk, gather
from isosketch.models.certificate import Certificate, CertifyOptions


class FileCertifier:
    """Certifies a whole file: in the service if the file fits in one request, and otherwise in this process.

    ``signed`` is True to require a signature, False for none, and None to sign if possible. Rows that are
    measured in this process are spooled to disk in ``folder``.
    """

    def __init__(self, job: Job, options: CertifyOptions, signed: bool | None, folder: Path | None) -> None:
        if signed and not isinstance(job.origin, Remote):
            raise InvalidOption("only a service signs certificates; --signed needs --projection")
        n_rows = job.dataset.n_rows or 0
        if options.n_points is not None and options.n_points < n_rows:
            raise InvalidOption(f"--n-points is {options.n_points}, but {job.dataset.path} has {n_rows} rows")
        self._job, self._options, self._must_sign = job, options, signed
        self._signer = job.origin if isinstance(job.origin, Remote) and signed is not False else None
        self._limits = self._signer.client.info().limits if self._signer else None
        self._stream = StreamCertifier(job.projector, options, folder)
        self._held: list[Chunk] = []
        self._held_nbytes = 0

    def add(self, chunk: Chunk, sketches: NDArray[Any]) -> None:
        if self._signer is None or self._limits is None:
            self._stream.add(chunk.vectors, sketches)
            return
        self._held.append(Chunk(chunk.vectors))
        self._held_nbytes += body_nbytes(chunk.vectors)
        n_rows = max(chunk.first_row + chunk.vectors.shape[0], self._job.dataset.n_rows or 0)
        max_rows, max_nbytes = self._limits.max_rows, self._limits.max_body_bytes
        if n_rows > max_rows or self._expected_nbytes(chunk) > max_nbytes:
            limits = f"{max_rows:,} rows and {max_nbytes:,} bytes"
            self._measure_here(f"it signs at most {limits}, and {self._job.dataset.path} has more")

    def end_shard(self) -> None:
        """Mark the end of one file of the input."""

    def _expected_nbytes(self, latest: Chunk) -> float:
        """A low estimate of the whole request, so that a file that is far too large is not held in memory."""
        if self._job.dataset.n_rows and isinstance(latest.vectors, np.ndarray):
            return self._job.dataset.n_rows * 4 * self._job.spec.input_dim
        if latest.progress and not self._must_sign:
            # Rows differ in size, so take only half of what the share read so far suggests.
            return self._held_nbytes / min(1, 2 * latest.progress)
        return self._held_nbytes

    def finish(self) -> Certificate:
        with terminal.progress("Measuring"):
            if self._signer is not None:
                batch = gather(self._held, self._job.spec.input_dim)
                self._held = [Chunk(batch)]
                try:
                    asked = self._options.model_dump(exclude_unset=True, exclude={"format"})
                    return self._signer.client.certify(self._signer.projection, batch, **asked)
                except LimitExceeded as error:
                    self._measure_here(error.detail)
            return self._stream.finish()

    def _measure_here(self, reason: str) -> None:
        if self._must_sign:
            raise LimitExceeded(f"the service cannot sign this: {reason}. Omit --signed to measure it here")
        terminal.note(f"The certificate is measured here and unsigned. The service cannot sign it: {reason}.")
        self._signer = None
        while self._held:
            vectors = self._held.pop(0).vectors
            self._stream.add(vectors, self._job.projector.project(vectors))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.__exit__()
