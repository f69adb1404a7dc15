"""A command's input, which is a file, a folder of shards or standard input, as one sequence of rows."""

import bisect
import dataclasses
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from isosketch.cli import terminal
from isosketch.cli.options import ReadFlags
from isosketch.errors import InvalidOption, IsosketchError
from isosketch.formats.candidates import listing
from isosketch.formats.files import Source, format_of, open_sketches, shared_schema
from isosketch.formats.options import ReadOptions
from isosketch.formats.reading import Chunk, counted
from isosketch.formats.schema import Schema
from isosketch.sketch.outputs import Codec

# Only this many shards get their own notes.
_MAX_NOTED_SHARDS = 10
# Hugging Face datasets describe a saved folder in these files.
_DESCRIPTIONS = {"dataset_dict.json", "dataset_info.json", "state.json"}


class Shard(NamedTuple):
    """One file of an input."""

    path: Path
    name: str
    """The path within the folder, with ``/`` between its parts. For a single file, the file's name."""

    @property
    def extension(self) -> str:
        """The end of the name that gives the format, such as ``.csv`` or ``.csv.gz``."""
        suffixes = self.path.suffixes
        return "".join(suffixes[-2:] if self.path.suffix.lower() == ".gz" else suffixes[-1:])

    @property
    def format_name(self) -> str | None:
        return format_of(self.extension)

    @property
    def stem(self) -> str:
        """The name without the extension of its format. A shard and its sketches have the same stem."""
        return self.name.removesuffix(self.extension) if self.format_name else self.name


def is_hidden(name: str) -> bool:
    """Whether readers of a dataset skip this name. As in Spark, ``_day=1`` is a partition and is read."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def visible_files(folder: Path) -> list[Shard]:
    """The files in and below ``folder`` that are not hidden, sorted by the bytes of their names."""

    def walk(parent: Path, above: set[Path]) -> Iterator[Path]:
        if (real := parent.resolve()) in above:
            raise InvalidOption(f"{parent} is a link to a folder that holds it")
        for path in parent.iterdir():
            if not is_hidden(path.name):
                yield from walk(path, above | {real}) if path.is_dir() else [path]

    files = [Shard(path, path.relative_to(folder).as_posix()) for path in walk(folder, set())]
    return sorted(files, key=lambda file: os.fsencode(file.name))


def is_stream(path: Path) -> bool:
    """Whether ``path`` stands for standard input or output."""
    return str(path) == "-"


def is_folder(path: Path) -> bool:
    return not is_stream(path) and path.is_dir()


def _data_files(folder: Path) -> list[Shard]:
    return [file for file in visible_files(folder) if file.path.name not in _DESCRIPTIONS]


def needs_format(path: Path) -> bool:
    """Whether the names of an input's files give no format, or several."""
    files = _data_files(path) if is_folder(path) else [Shard(path, path.name)]
    return len({file.format_name for file in files} - {None}) != 1


def _find_shards(folder: Path, given_format: str | None) -> list[Shard]:
    files = _data_files(folder)
    if given_format:
        shards = [file for file in files if file.format_name == format_of(given_format)] or files
    else:
        shards = [file for file in files if file.format_name]
        if len(examples := {shard.format_name: shard.name for shard in reversed(shards)}) > 1:
            raise InvalidOption(
                f"{folder} holds files of several formats, such as {listing(sorted(examples.values()))}; "
                "choose the format of the shards with --input-format"
            )
    names = {shard.name for shard in shards}
    others = [file.name for file in files if file.name not in names]
    if not shards:
        advice = f"; if {listing(others)} hold vectors, give --input-format" if others else ""
        raise InvalidOption(f"found no shards in the folder {folder}{advice}")
    for shard in shards:
        if not shard.path.is_file():
            raise InvalidOption(f"{shard.path} is not a regular file; it may be a pipe or a broken link")
    if others:
        terminal.note(f"Skipped in {folder}, by their extension: {listing(others)}.")
    if (folder / "_delta_log").is_dir():
        terminal.note(f"Warning: the log of the Delta table {folder} is not read. Deleted rows are included.")
    return shards


class Dataset:
    """An input whose rows are numbered from 0 through all of its shards.

    Attributes:
        name: The input's name in a message.
        shards: The files, in the order of their rows.
        input_dim: The width of the rows, or None if no shard has a row or states a width.
        n_rows: The number of rows, or None unless the input is one file that states it. Rows without a
            vector do not count.
        skipped: The names of the other columns that could not be read.
    """

    def __init__(
        self,
        path: Path,
        reading: ReadFlags,
        input_dim: int | None,
        carry: bool,
        codec: Codec | None,
        stack: ExitStack,
    ) -> None:
        self.path, self.reading, self.input_dim = path, reading, input_dim
        self._carry, self._codec = carry, codec
        self.name = "standard input" if is_stream(path) else str(path)
        self.is_folder = is_folder(path)
        self.can_reread = self.is_folder or (not is_stream(path) and path.is_file())
        self.shards = _find_shards(path, reading.input_format) if self.is_folder else [Shard(path, path.name)]
        self.n_rows: int | None = None
        self.skipped: list[str] = []
        self._first_rows: list[int] = []
        self._unread: Source | None = None
        self._missing_in_noted: dict[Shard, int] = {}
        if self.is_folder:
            self.input_dim = input_dim or self._find_width()
        else:
            # A pipe can be opened only once, so the first pass goes on from here.
            self._unread = stack.enter_context(self.open(self.shards[0], carry))
            self.input_dim = self._unread.input_dim
            if reading.on_missing in (None, "error"):
                self.n_rows = self._unread.n_rows

    def _find_width(self) -> int | None:
        """The width of the first shard that has rows. What an empty shard states is a last resort."""
        stated = None
        for shard in self.shards:
            with self.open(shard, carry=False) as source:
                if source.input_dim is not None and source.n_rows != 0:
                    return source.input_dim
                stated = stated or source.input_dim
        return stated

    def open(self, shard: Shard, carry: bool) -> AbstractContextManager[Source]:
        if self._codec is None:
            return self.reading.open(shard.path, self.input_dim, carry)
        options = ReadOptions(vector_column=self.reading.vector_column)
        return open_sketches(shard.path, self._codec, options, self.reading.input_format, carry=carry)

    def schema(self) -> Schema | None:
        """The other columns of all shards together. It is None for one file that does not state them."""

        def sources() -> Iterator[Source]:
            for shard, _ in self.by_shard("Reading the columns"):
                with self.open(shard, carry=True) as source:
                    yield source

        return shared_schema(sources()) if self._unread is None else self._unread.schema

    def chunks(self, label: str, carry: bool | None = None) -> Iterator[Chunk]:
        """One pass over the chunks that hold a vector, with a progress bar."""
        for _, chunks in self.by_shard(label, carry):
            yield from (chunk for chunk in chunks if chunk.vectors.shape[0])

    def by_shard(
        self, label: str | None, carry: bool | None = None
    ) -> Iterator[tuple[Shard, Iterator[Chunk]]]:
        """One pass over the shards, with one progress bar. A shard is opened only if its chunks are read.

        A chunk's ``first_row`` and ``progress`` count from the start of the dataset.
        """
        sizes = [shard.path.stat().st_size + 1 for shard in self.shards] if self.is_folder else [1]
        total, done, n_rows = sum(sizes), 0, 0

        def read(shard: Shard, size: int, advance: Callable[[float, int], None]) -> Iterator[Chunk]:
            nonlocal n_rows
            first_row = n_rows
            with ExitStack() as stack:
                source, self._unread = self._unread, None
                source = source or stack.enter_context(
                    self.open(shard, self._carry if carry is None else carry)
                )
                for chunk in source:
                    progress = (done + size * chunk.progress) / total
                    yield dataclasses.replace(chunk, first_row=first_row + chunk.first_row, progress=progress)
                    n_rows = first_row + chunk.first_row + chunk.n_rows
                    advance(progress, n_rows)
                self._take_notes(shard, source)

        self._first_rows = []
        with terminal.progress(label) as advance:
            for shard, size in zip(self.shards, sizes, strict=True):
                self._first_rows.append(n_rows)
                yield shard, read(shard, size, advance)
                done += size
                advance(done / total, n_rows)

    def _take_notes(self, shard: Shard, source: Source) -> None:
        self.skipped += [name for name in source.skipped if name not in self.skipped]
        if source.notes and shard not in self._missing_in_noted:
            self._missing_in_noted[shard] = source.n_missing
            if len(self._missing_in_noted) <= _MAX_NOTED_SHARDS:
                for note in source.notes:
                    terminal.note(f"{self._name_of(shard)}: {note}")

    def sum_up_notes(self) -> None:
        if (more := len(self._missing_in_noted) - _MAX_NOTED_SHARDS) > 0:
            n_missing = sum(self._missing_in_noted.values())
            total = f" In all, {n_missing:,} rows have no vector." if n_missing else ""
            terminal.note(f"The notes on {counted(more, 'more shard')} are not shown.{total}")

    def _name_of(self, shard: Shard) -> str:
        return str(shard.path) if self.is_folder else self.name

    def find(self, row: int) -> tuple[Shard, int]:
        """The shard that holds a row of the latest pass, and the row's number within it."""
        position = bisect.bisect_right(self._first_rows, row) - 1
        return self.shards[position], row - self._first_rows[position]

    def locate(self, error: IsosketchError) -> IsosketchError:
        """An error about a row of the dataset, as an error about a row of one file."""
        row = error.context.get("row")
        if not isinstance(row, int):
            return error.at(file=self.name)
        shard, row = self.find(row)
        return error.at(file=self._name_of(shard), row=row)


@contextmanager
def open_dataset(
    path: Path,
    reading: ReadFlags,
    input_dim: int | None = None,
    carry: bool = False,
    codec: Codec | None = None,
) -> Iterator[Dataset]:
    """Open a file, a folder or ``-``.

    With ``carry``, the chunks include the other columns. With ``codec``, the rows are its stored sketches.
    """
    with ExitStack() as stack:
        dataset = Dataset(path, reading, input_dim, carry, codec, stack)
        yield dataset
        dataset.sum_up_notes()
