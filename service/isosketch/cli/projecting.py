"""Writing the sketches of a dataset: to one file, to standard output, or to a folder of shards."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from isosketch.cli.datasets import Shard
from isosketch.cli.jobs import Job
from isosketch.cli.output_folder import OutputFolder, file_digest
from isosketch.errors import IsosketchError
from isosketch.formats import FORMATS
from isosketch.formats.files import open_output
from isosketch.formats.options import WriteOptions
from isosketch.formats.reading import Chunk
from isosketch.formats.schema import Schema
from isosketch.formats.writing import Writer
from isosketch.threads import read_ahead, write_behind

if TYPE_CHECKING:
    from isosketch.cli.certifier import FileCertifier


@dataclass
class Written:
    """What a job has written. Each dict is an ordered set, with the meaning that it has in ``Writer``."""

    n_rows: int = 0
    n_resumed_shards: int = 0
    names: dict[str, None] = field(default_factory=dict)
    dropped: dict[str, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)


@dataclass(frozen=True)
class Projecting:
    """A job's output settings. ``inputs`` are the files that no output may replace."""

    job: Job
    local: bool
    file_format: str | None
    options: WriteOptions
    inputs: list[Path]
    written: Written = field(default_factory=Written)

    @contextmanager
    def to_file(self, target: Path, certifier: FileCertifier | None) -> Iterator[None]:
        """Write all rows to one file or to ``-``. The file appears when the block ends without an error."""
        with self._open(target, self.job.dataset.schema()) as output:
            for _, chunks in self.job.dataset.by_shard("Projecting"):
                self._project(chunks, output, certifier)
            yield

    def to_folder(
        self, folder: OutputFolder, names: Mapping[Shard, str], certifier: FileCertifier | None
    ) -> None:
        """Write each shard that is not finished. The certifier gets the rows of the finished ones too."""
        entry = FORMATS[self.file_format or ""]
        schema = None if entry.load(entry.writer).holds_columns == "none" else self.job.dataset.schema()
        self.written.names |= dict.fromkeys(schema.columns if schema else ())
        for shard, chunks in self.job.dataset.by_shard("Projecting"):
            # The digest is taken first. If the input changes while it is read, the next run redoes it.
            name, origin = names[shard], (file_digest(shard.path), str(schema))
            if (n_rows := folder.finished_rows(name, origin)) is not None:
                self.written.n_rows += n_rows
                self.written.n_resumed_shards += 1
                if certifier:
                    self._project(chunks, None, certifier)
                continue
            target = folder.path / name
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                with self._open(target, schema, shard.path) as output:
                    self._project(chunks, output, certifier)
            except IsosketchError as error:
                raise error if "file" in error.context else error.at(file=str(shard.path)) from None
            folder.mark_finished(name, origin, output.n_rows)

    def _project(
        self, chunks: Iterator[Chunk], output: Writer | None, certifier: FileCertifier | None
    ) -> None:
        with ExitStack() as stack:
            # A pipe stays on this thread. It can block for ever, and a signal stops only this thread.
            if self.job.dataset.can_reread:
                chunks = stack.enter_context(closing(read_ahead(chunks)))
            write = output and output.write
            if output and not output.output.is_pipe:
                write = stack.enter_context(write_behind(output.write))
            for chunk in chunks:
                sketches = self.job.project(chunk, local=self.local or output is None)
                if write:
                    write(sketches, chunk.columns, chunk.missing)
                if certifier and len(sketches):
                    certifier.add(chunk, sketches)
        if certifier:
            certifier.end_shard()

    @contextmanager
    def _open(self, target: Path, schema: Schema | None, *more_inputs: Path) -> Iterator[Writer]:
        codec, inputs = self.job.spec.codec, [*self.inputs, *more_inputs]
        with open_output(
            target, codec, inputs=inputs, file_format=self.file_format, schema=schema, options=self.options
        ) as output:
            yield output
        self.written.n_rows += output.n_rows
        self.written.names |= dict.fromkeys(output.names)
        self.written.dropped |= dict.fromkeys(output.dropped)
        self.written.notes |= dict.fromkeys(output.notes)
