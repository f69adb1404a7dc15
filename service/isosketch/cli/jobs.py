"""Passes over the vectors of a command: to project them, or to draw a sample from them."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch
from isosketch.cli import terminal
from isosketch.cli.datasets import Dataset, open_dataset
from isosketch.cli.documents import read_projector
from isosketch.cli.options import ProjectionFlags, ReadFlags, ServiceFlags, flags
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.formats.reading import Chunk, gather
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

if TYPE_CHECKING:
    from isosketch.client import Client, Projection

# These retries take about two minutes, so that a long job survives a restart of the service.
_PATIENT_RETRIES = 14

# Neither a calibration nor an estimate of the Gaussian width uses more rows than this.
SAMPLE_ROWS = 4096


@dataclass(frozen=True)
class Remote:
    """A projection in a service. Its name was resolved once, when the job started."""

    client: "Client"
    projection: "Projection"


@dataclass(frozen=True)
class Job:
    """An open input, and the projection to apply to it."""

    dataset: Dataset
    origin: Projector | Remote

    @cached_property
    def projector(self) -> Projector:
        origin = self.origin
        return origin.client.local(origin.projection) if isinstance(origin, Remote) else origin

    @cached_property
    def spec(self) -> Spec:
        origin = self.origin
        return Spec.parse(origin.projection.spec) if isinstance(origin, Remote) else origin.spec

    def project(self, chunk: Chunk, local: bool) -> NDArray[Any]:
        """The sketches of a chunk of the dataset. With ``local``, no vector is sent to a service."""
        if not chunk.vectors.shape[0]:
            return np.empty((0, self.spec.codec.width), self.spec.codec.dtype)
        try:
            if isinstance(self.origin, Remote) and not local:
                return self.origin.client.project(self.origin.projection, chunk.vectors)
            return self.projector.project(chunk.vectors)
        except InvalidBatch as error:
            raise self.dataset.locate(chunk.locate(error)) from None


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
        dataset = stack.enter_context(open_dataset(path, reading, input_dim, carry))
        if origin is None:
            if dataset.input_dim is None:
                raise InvalidOption(
                    f"{dataset.name} has no rows, so their width is unknown; give --input-dim"
                )
            origin = Projector(choice.given() | {"input_dim": dataset.input_dim})
        yield Job(dataset, origin)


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


class Sample(NamedTuple):
    rows: Batch
    numbers: NDArray[np.int64]
    """Each row's number in the input."""


@contextmanager
def sample_of(
    path: Path, reading: ReadFlags, size_for_width: Callable[[int], int] = lambda _: SAMPLE_ROWS
) -> Iterator[Sample]:
    """Draw the same rows on every run, in the input's order. An error names its file and its row there."""
    random = np.random.default_rng(0)
    held: list[Chunk] = []
    keys, numbers, n_rows, cutoff = np.empty(0), np.empty(0, np.int64), 0, 1.0
    with open_dataset(path, reading) as dataset:
        size = size_for_width(dataset.input_dim or 1)
        # Each row gets a random key. The rows with the smallest keys are a uniform sample.
        for chunk in dataset.chunks("Reading"):
            drawn = random.random(int(chunk.vectors.shape[0]))
            entering = np.flatnonzero(drawn <= cutoff)
            held.append(Chunk(chunk.vectors[entering]))
            keys, numbers = np.r_[keys, drawn[entering]], np.r_[numbers, chunk.row_numbers[entering]]
            n_rows += len(drawn)
            if len(keys) > 2 * size:
                kept = _smallest(keys, size)
                held, keys, numbers = [Chunk(gather(held, None)[kept])], keys[kept], numbers[kept]
                cutoff = keys.max()
    kept = _smallest(keys, size)
    sample = Sample(gather(held, dataset.input_dim)[kept], numbers[kept])
    if n_rows > size:
        terminal.note(f"Using {size:,} rows drawn at random from the {n_rows:,} in {dataset.name}.")
    try:
        yield sample
    except InvalidBatch as error:
        row = error.context.get("row")
        raise dataset.locate(
            error.at(row=int(sample.numbers[row]) if isinstance(row, int) else None)
        ) from None


def _smallest(keys: NDArray[np.float64], count: int) -> NDArray[np.intp]:
    return np.sort(np.argsort(keys)[:count])
