"""One certificate for all the rows of a job."""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch
from isosketch.certificates.commitment import Committer
from isosketch.certificates.issue import StreamCertifier
from isosketch.cli import terminal
from isosketch.cli.jobs import Job, Remote
from isosketch.client.batches import body_nbytes
from isosketch.errors import InvalidOption, LimitExceeded
from isosketch.formats.reading import Chunk, gather
from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import CertifyRequest
from isosketch.models.corpus import check_corpus_options


class FileCertifier:
    """Certifies all rows of a job. The service measures them if they fit in one request.

    Otherwise ``signed`` decides: True gets a signed spot check, and None measures in this process with no
    signature. False always measures here. Temporary files go in ``folder``.
    """

    def __init__(self, job: Job, options: CertifyRequest, signed: bool | None, folder: Path | None) -> None:
        if signed and not isinstance(job.origin, Remote):
            raise InvalidOption("only a service signs certificates; --signed needs --projection")
        n_rows = job.dataset.n_rows or 0
        if options.n_points is not None and options.n_points < n_rows:
            raise InvalidOption(f"--n-points is {options.n_points}, but {job.dataset.path} has {n_rows} rows")
        self._job, self._options, self._stack = job, options, ExitStack()
        self._signer = job.origin if isinstance(job.origin, Remote) and signed is not False else None
        self._limits = self._signer.client.info().limits if self._signer else None
        self._asked = options.model_dump(exclude_unset=True, exclude={"format"})
        self._stream = self._stack.enter_context(StreamCertifier(job.projector, options, folder))
        self._spot_check = _SpotCheck(job, folder, self._stack) if signed else None
        self._held: list[Chunk] = []
        self._held_nbytes = 0

    def add(self, chunk: Chunk, sketches: NDArray[Any]) -> None:
        if self._spot_check:
            self._spot_check.add(chunk.vectors, sketches)
        if self._signer is None or self._limits is None:
            if not self._spot_check:
                self._stream.add(chunk.vectors, sketches)
            return
        self._held.append(Chunk(chunk.vectors))
        self._held_nbytes += body_nbytes(chunk.vectors)
        n_rows = max(chunk.first_row + chunk.vectors.shape[0], self._job.dataset.n_rows or 0)
        max_rows, max_nbytes = self._limits.max_rows, self._limits.max_body_bytes
        if n_rows > max_rows or self._expected_nbytes(chunk) > max_nbytes:
            limits = f"{max_rows:,} rows and {max_nbytes:,} bytes"
            self._stop_holding(f"it measures at most {limits}, and {self._job.dataset.path} has more")

    def end_shard(self) -> None:
        """Mark the end of one file of the input."""
        if self._spot_check:
            self._spot_check.committer.end_shard()

    def _expected_nbytes(self, latest: Chunk) -> float:
        """A low estimate of the whole request, so that a file that is far too large is not held in memory."""
        if self._job.dataset.n_rows and isinstance(latest.vectors, np.ndarray):
            return self._job.dataset.n_rows * 4 * self._job.spec.input_dim
        if latest.progress:
            # Rows differ in size, so take only half of what the share read so far suggests.
            return self._held_nbytes / min(1, 2 * latest.progress)
        return self._held_nbytes

    def finish(self) -> Certificate:
        if self._signer is not None:
            self._held = [Chunk(gather(self._held, self._job.spec.input_dim))]
            try:
                with terminal.progress("Measuring"):
                    return self._signer.client.certify(
                        self._signer.projection, self._held[0].vectors, **self._asked
                    )
            except LimitExceeded as error:
                self._stop_holding(error.detail)
        if self._spot_check:
            return self._spot_check.finish(self._asked)
        with terminal.progress("Measuring"):
            return self._stream.finish()

    def _stop_holding(self, reason: str) -> None:
        """Give up on sending all rows in one request."""
        self._signer = None
        if self._spot_check:
            check_corpus_options(self._options)
            self._held.clear()
            return
        terminal.note(
            f"The certificate is measured here and unsigned. The service cannot sign it: {reason}. "
            "With --signed, the service signs after a spot check."
        )
        while self._held:
            vectors = self._held.pop(0).vectors
            self._stream.add(vectors, self._job.projector.project(vectors))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()


class _SpotCheck:
    """Commits to a job's rows as they pass. A pipe cannot be read again, so its rows are kept in a file."""

    def __init__(self, job: Job, folder: Path | None, stack: ExitStack) -> None:
        self._job, self._n_chunks = job, 0
        self.committer = stack.enter_context(Committer(folder))
        self._spool: IO[bytes] | None = None
        if not job.dataset.can_reread:
            self._spool = stack.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115

    def add(self, batch: Batch, sketches: NDArray[Any]) -> None:
        self.committer.add(batch, sketches)
        if self._spool is not None:
            pickle.dump(batch, self._spool, pickle.HIGHEST_PROTOCOL)
            self._n_chunks += 1

    def finish(self, options: dict[str, Any]) -> Certificate:
        remote = self._job.origin
        assert isinstance(remote, Remote)
        return remote.client.certify_corpus(remote.projection, self.committer.finish(self._reread), **options)

    def _reread(self) -> Iterator[Batch]:
        if self._spool is None:
            yield from (chunk.vectors for chunk in self._job.dataset.chunks("Drawing", carry=False))
        else:
            self._spool.seek(0)
            yield from (pickle.load(self._spool) for _ in range(self._n_chunks))
