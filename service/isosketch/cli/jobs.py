"""Passes over a file of vectors: to project it, to certify it, or to draw a sample from it."""

import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch
from isosketch.certificates.issue import StreamCertifier
from isosketch.cli import terminal
from isosketch.cli.documents import read_projector
from isosketch.cli.options import ProjectionFlags, ReadFlags, ServiceFlags, flags
from isosketch.client import Client, Projection
from isosketch.client.batches import body_nbytes
from isosketch.errors import InvalidBatch, InvalidOption, LimitExceeded
from isosketch.formats.files import Source
from isosketch.formats.reading import Chunk, gather
from isosketch.models.certificate import Certificate, CertifyOptions
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

# These retries take about two minutes, so that a long job survives a restart of the service.
_PATIENT_RETRIES = 14

# Neither a calibration nor an estimate of the Gaussian width uses more rows than this.
SAMPLE_ROWS = 4096


@dataclass(frozen=True)
class Remote:
    """A projection in a service. Its name was resolved once, when the job started."""

    client: Client
    projection: Projection


@dataclass(frozen=True)
class Job:
    """An open input file, and the projection to apply to it."""

    path: Path
    source: Source
    origin: Projector | Remote

    @cached_property
    def projector(self) -> Projector:
        origin = self.origin
        return origin.client.local(origin.projection) if isinstance(origin, Remote) else origin

    @cached_property
    def spec(self) -> Spec:
        origin = self.origin
        return Spec.parse(origin.projection.spec) if isinstance(origin, Remote) else origin.spec

    def sketches(self, label: str, local: bool) -> Iterator[tuple[Chunk, NDArray[Any]]]:
        """Yield each chunk with its sketches. With ``local``, no vector is sent to a service."""
        for chunk in chunks(self.source, label):
            try:
                if isinstance(self.origin, Remote) and not local:
                    sketches = self.origin.client.project(self.origin.projection, chunk.vectors)
                else:
                    sketches = self.projector.project(chunk.vectors)
            except InvalidBatch as error:
                raise error.shifted(chunk.first_row).at(file=str(self.path)) from None
            yield chunk, sketches


def chunks(source: Source, label: str) -> Iterator[Chunk]:
    n_rows = 0
    with terminal.progress(label) as advance:
        for chunk in source:
            yield chunk
            n_rows += chunk.vectors.shape[0]
            advance(chunk.progress, n_rows)
    if not n_rows:
        terminal.note("Warning: the input has no rows.")


@contextmanager
def open_job(
    path: Path, choice: ProjectionFlags, service: ServiceFlags, reading: ReadFlags, carry: bool
) -> Iterator[Job]:
    """Open the input and find the projection. Within the block, SIGTERM cleans up as Ctrl-C does."""
    _check_choice(choice)
    with ExitStack() as stack:
        stack.enter_context(exit_on_signals())
        origin: Projector | Remote | None = None
        input_dim = None
        if choice.projection is not None:
            client = stack.enter_context(service.connect())
            origin = Remote(client, client.get(choice.projection))
            input_dim, client.retries = origin.projection.spec["input_dim"], _PATIENT_RETRIES
        elif choice.spec is not None:
            origin = read_projector(choice.spec)
            input_dim = origin.spec.input_dim
        source = stack.enter_context(reading.open(path, input_dim, carry))
        if origin is None:
            if source.input_dim is None:
                raise InvalidOption(f"{path} has no rows, so their width is unknown; give --input-dim")
            origin = Projector(choice.given() | {"input_dim": source.input_dim})
        yield Job(path, source, origin)


def _check_choice(choice: ProjectionFlags) -> None:
    if choice.projection is not None or choice.spec is not None:
        whole = "spec" if choice.projection is None else "projection"
        if others := [name for name in choice.given() if name != whole]:
            raise InvalidOption(f"--{whole} already fixes the projection; leave out {flags(others)}")
    elif not choice.has_output_dim:
        raise InvalidOption("choose a projection: --projection REF, --spec FILE, or --output-dim with --seed")
    elif choice.seed is None:
        flag = "--output-type" if choice.output_dim is None else "--output-dim"
        raise InvalidOption(f"{flag} needs --seed, because later vectors must use the same seed")


@contextmanager
def exit_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into SystemExit, so that cleanup runs. Under nohup, SIGHUP stays ignored."""
    stops = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    stops = [number for number in stops if signal.getsignal(number) == signal.SIG_DFL]
    for number in stops:
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        yield
    finally:
        for number in stops:
            signal.signal(number, signal.SIG_DFL)


class FileCertifier:
    """Certifies a whole file: in the service if the file fits in one request, and otherwise in this process.

    ``signed`` is True to require a signature, False for none, and None to sign if possible. Rows that are
    measured in this process are spooled to disk in ``folder``.
    """

    def __init__(self, job: Job, options: CertifyOptions, signed: bool | None, folder: Path | None) -> None:
        if signed and not isinstance(job.origin, Remote):
            raise InvalidOption("only a service signs certificates; --signed needs --projection")
        n_rows = job.source.n_rows or 0
        if options.n_points is not None and options.n_points < n_rows:
            raise InvalidOption(f"--n-points is {options.n_points}, but {job.path} has {n_rows} rows")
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
        n_rows = max(chunk.first_row + chunk.vectors.shape[0], self._job.source.n_rows or 0)
        max_rows, max_nbytes = self._limits.max_rows, self._limits.max_body_bytes
        if n_rows > max_rows or self._expected_nbytes(chunk) > max_nbytes:
            limits = f"{max_rows:,} rows and {max_nbytes:,} bytes"
            self._measure_here(f"it signs at most {limits}, and {self._job.path} has more")

    def _expected_nbytes(self, latest: Chunk) -> float:
        """A low estimate of the whole request, so that a file that is far too large is not held in memory."""
        if self._job.source.n_rows and isinstance(latest.vectors, np.ndarray):
            return self._job.source.n_rows * 4 * self._job.spec.input_dim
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
                    asked = self._options.model_dump(exclude_unset=True)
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


class Sample(NamedTuple):
    rows: Batch
    numbers: NDArray[np.int64]
    """Each row's number in the file."""


@contextmanager
def sample_of(path: Path, reading: ReadFlags) -> Iterator[Sample]:
    """Draw the same rows on every run, in the file's order. An error names its row by the file's number."""
    random = np.random.default_rng(0)
    held: list[Chunk] = []
    keys, numbers, n_rows, cutoff = np.empty(0), np.empty(0, np.int64), 0, 1.0
    with reading.open(path) as source:
        # Each row gets a random key. The rows with the smallest keys are a uniform sample.
        for chunk in chunks(source, "Reading"):
            drawn = random.random(int(chunk.vectors.shape[0]))
            entering = np.flatnonzero(drawn <= cutoff)
            held.append(Chunk(chunk.vectors[entering]))
            keys, numbers = np.r_[keys, drawn[entering]], np.r_[numbers, n_rows + entering]
            n_rows += len(drawn)
            if len(keys) > 2 * SAMPLE_ROWS:
                kept = _smallest(keys)
                held, keys, numbers = [Chunk(gather(held, None)[kept])], keys[kept], numbers[kept]
                cutoff = keys.max()
    kept = _smallest(keys)
    sample = Sample(gather(held, source.input_dim)[kept], numbers[kept])
    if n_rows > SAMPLE_ROWS:
        terminal.note(f"Using {SAMPLE_ROWS:,} rows drawn at random from the {n_rows:,} in {path}.")
    try:
        yield sample
    except InvalidBatch as error:
        row = error.context.get("row")
        file_row = int(sample.numbers[row]) if isinstance(row, int) else None
        raise error.at(file=str(path), row=file_row) from None


def _smallest(keys: NDArray[np.float64]) -> NDArray[np.intp]:
    return np.sort(np.argsort(keys)[:SAMPLE_ROWS])
