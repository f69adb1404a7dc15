"""A pass over a file of vectors with one projection, as ``project`` and ``certify`` make."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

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

# About two minutes of backoff: a service's restart should not cost an hour of work.
_PATIENT_RETRIES = 14

# As many as a calibration or an estimate of the width makes use of.
SAMPLE_ROWS = 4096


@dataclass(frozen=True)
class Remote:
    """A service's projection, resolved once."""

    client: Client
    projection: Projection

    @cached_property
    def local(self) -> Projector:
        return self.client.local(self.projection)


@dataclass(frozen=True)
class Job:
    path: Path
    source: Source
    origin: Projector | Remote

    @property
    def projector(self) -> Projector:
        return self.origin.local if isinstance(self.origin, Remote) else self.origin

    @cached_property
    def spec(self) -> Spec:
        return (
            Spec.parse(self.origin.projection.spec) if isinstance(self.origin, Remote) else self.origin.spec
        )

    def sketches(self, doing: str, here: bool) -> Iterator[tuple[Chunk, NDArray[Any]]]:
        """Each chunk with its sketches, under a progress bar. ``here`` keeps the vectors from a service."""
        project: Callable[[Batch], NDArray[Any]]
        if isinstance(self.origin, Remote) and not here:
            project = partial(self.origin.client.project, self.origin.projection)
        else:
            project = self.projector.project
        for chunk in chunks(self.source, doing):
            try:
                sketches = project(chunk.vectors)
            except InvalidBatch as error:
                raise error.shifted(chunk.first_row).at(file=str(self.path)) from None
            yield chunk, sketches


def chunks(source: Source, doing: str) -> Iterator[Chunk]:
    n_rows = 0
    with terminal.progress(doing) as advance:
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
    """The input and the projection that the options choose. Until it ends, SIGTERM unwinds like Ctrl-C."""
    _check_choice(choice)
    with ExitStack() as stack:
        stack.enter_context(_unwinding_on_signals())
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
                raise InvalidOption(f"{path} has no rows to tell their width; give --input-dim")
            origin = Projector(choice.given() | {"input_dim": source.input_dim})
        yield Job(path, source, origin)


def _check_choice(choice: ProjectionFlags) -> None:
    given = choice.given()
    for whole in ("projection", "spec"):
        if whole in given:
            if others := [name for name in given if name != whole]:
                raise InvalidOption(f"--{whole} already fixes the projection; leave out {flags(others)}")
            return
    if choice.output_dim is None:
        raise InvalidOption("choose a projection: --projection REF, --spec FILE, or --output-dim with --seed")
    if choice.seed is None:
        raise InvalidOption("--output-dim needs --seed: later vectors must be projected with the same one")


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    # A signal that is ignored, as SIGHUP is under nohup, stays ignored.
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
    """``signed`` insists on a signature or on none. Rows measured here are spooled to disk in ``folder``."""

    def __init__(self, job: Job, options: CertifyOptions, signed: bool | None, folder: Path | None) -> None:
        if signed and not isinstance(job.origin, Remote):
            raise InvalidOption("only a service signs certificates; --signed needs --projection")
        if options.n_points is not None and options.n_points < (job.source.n_rows or 0):
            raise InvalidOption(
                f"--n-points is {options.n_points}, but {job.path} has {job.source.n_rows} rows"
            )
        self._job, self._options, self._signed = job, options, signed
        self._signer = job.origin if isinstance(job.origin, Remote) and signed is not False else None
        self._limits = self._signer.client.info().limits if self._signer else None
        self._stream = StreamCertifier(job.projector, options, folder)
        self._held: list[Chunk] = []
        self._nbytes = 0

    def add(self, chunk: Chunk, sketches: NDArray[Any]) -> None:
        if self._signer is None or self._limits is None:
            self._stream.add(chunk.vectors, sketches)
            return
        self._held.append(Chunk(chunk.vectors))
        self._nbytes += body_nbytes(chunk.vectors)
        n_rows, limits = chunk.first_row + chunk.vectors.shape[0], self._limits
        # A file that is plainly too large is not held in memory until the limit proves it.
        least_nbytes: float = self._nbytes
        if self._job.source.n_rows and isinstance(chunk.vectors, np.ndarray):
            least_nbytes = self._job.source.n_rows * 4 * self._job.spec.input_dim
        elif chunk.progress and not self._signed:
            least_nbytes /= min(1, 2 * chunk.progress)
        if (
            max(n_rows, self._job.source.n_rows or 0) > limits.max_rows
            or least_nbytes > limits.max_body_bytes
        ):
            self._measure_here(
                f"it signs at most {limits.max_rows:,} rows and {limits.max_body_bytes:,} bytes, "
                f"and {self._job.path} has more"
            )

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

    def _measure_here(self, why: str) -> None:
        if self._signed:
            raise LimitExceeded(f"the service cannot sign this: {why}. Without --signed it is measured here")
        terminal.note(f"The certificate is measured here and unsigned. The service cannot sign it: {why}.")
        self._signer = None
        while self._held:
            vectors = self._held.pop(0).vectors
            self._stream.add(vectors, self._job.projector.project(vectors))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.__exit__()


@dataclass(frozen=True)
class Sample:
    rows: Batch
    numbers: NDArray[np.int64]
    """Where each row stands in the file."""


@contextmanager
def sample_of(path: Path, reading: ReadFlags) -> Iterator[Sample]:
    """The same rows on every run, in the file's order. Errors name a row as the file does."""
    random = np.random.default_rng(0)
    parts: list[Chunk] = []
    keys, numbers, n_rows, cutoff = np.empty(0), np.empty(0, np.int64), 0, 1.0
    with reading.open(path) as source:
        # The rows with the smallest random keys are a uniform sample.
        for chunk in chunks(source, "ReadFlags"):
            drawn = random.random(int(chunk.vectors.shape[0]))
            entering = np.flatnonzero(drawn <= cutoff)
            parts.append(Chunk(chunk.vectors[entering]))
            keys, numbers = np.r_[keys, drawn[entering]], np.r_[numbers, n_rows + entering]
            n_rows += len(drawn)
            if len(keys) > 2 * SAMPLE_ROWS:
                kept = _smallest(keys)
                parts, keys, numbers = [Chunk(gather(parts, None)[kept])], keys[kept], numbers[kept]
                cutoff = keys.max()
    kept = _smallest(keys)
    sample = Sample(gather(parts, source.input_dim)[kept], numbers[kept])
    if n_rows > SAMPLE_ROWS:
        terminal.note(f"Using {SAMPLE_ROWS:,} rows drawn at random from the {n_rows:,} in {path}.")
    try:
        yield sample
    except InvalidBatch as error:
        row = error.context.get("row")
        placed = error.shifted(int(sample.numbers[row]) - row) if isinstance(row, int) else error
        raise InvalidBatch(f"{path}: {placed.detail}", **placed.context) from None


def _smallest(keys: NDArray[np.float64]) -> NDArray[np.intp]:
    return np.sort(np.argsort(keys)[:SAMPLE_ROWS])
