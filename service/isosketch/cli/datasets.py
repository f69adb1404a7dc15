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
from isosketch.formats import FORMATS
from isosketch.formats.candidates import listing
from isosketch.formats.files import Source
from isosketch.formats.reading import Chunk

_FORMAT_OF_EXTENSION = {
    f".{extension}": name
    for name, entry in FORMATS.items()
    for extension in (name, *entry.extensions, *entry.read_only_extensions)
}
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
        return _FORMAT_OF_EXTENSION.get(self.extension.lower().removesuffix(".gz"))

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


def _find_shards(folder: Path, given_format: str | None) -> list[Shard]:
    files = [file for file in visible_files(folder) if file.path.name not in _DESCRIPTIONS]
    if given_format:
        wanted = _FORMAT_OF_EXTENSION.get(f".{given_format.lower().lstrip('.')}")
        shards = [file for file in files if file.format_name == wanted] or files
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
    if others:
        terminal.note(f"Skipped in {folder}, by their extension: {listing(others)}.")
    if (folder / "_delta_log").is_dir():
        terminal.note(f"Warning: the log of the Delta table {folder} is not read. Deleted rows are included.")
    return shards


class Dataset:
    """An input whose rows are numbered from 0 through all of its shards.

    Attributes:
        shards: The files, in the order of their rows.
        input_dim: The width of the rows, or None if no shard has a row or states a width.
        n_rows: The number of rows, or None unless the input is one file that states it.
        skipped: The names of the other columns that could not be read.
    """

    def __init__(
        self, path: Path, reading: ReadFlags, input_dim: int | None, carry: bool, stack: ExitStack
    ) -> None:
        self.path, self.reading, self.input_dim, self.carry = path, reading, input_dim, carry
        self.is_folder = str(path) != "-" and path.is_dir()
        self.can_reread = self.is_folder or (str(path) != "-" and path.is_file())
        self.shards = _find_shards(path, reading.input_format) if self.is_folder else [Shard(path, path.name)]
        self.n_rows: int | None = None
        self.skipped: list[str] = []
        self._first_rows: list[int] = []
        self._unread: Source | None = None
        if self.is_folder:
            for shard in self.shards:
                if self.input_dim is None:
                    with self.open(shard, carry=False) as source:
                        self.input_dim = source.input_dim
        else:
            # A pipe can be opened only once, so the first pass goes on from here.
            self._unread = stack.enter_context(self.open(self.shards[0], carry))
            self.input_dim, self.n_rows = self._unread.input_dim, self._unread.n_rows

    def open(self, shard: Shard, carry: bool) -> AbstractContextManager[Source]:
        return self.reading.open(shard.path, self.input_dim, carry)

    def chunks(self, label: str, carry: bool | None = None) -> Iterator[Chunk]:
        """One pass over all rows, with a progress bar."""
        for _, chunks in self.by_shard(label, carry):
            yield from chunks

    def by_shard(self, label: str, carry: bool | None = None) -> Iterator[tuple[Shard, Iterator[Chunk]]]:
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
                    self.open(shard, self.carry if carry is None else carry)
                )
                for chunk in source:
                    progress = (done + size * chunk.progress) / total
                    yield dataclasses.replace(chunk, first_row=first_row + chunk.first_row, progress=progress)
                    n_rows = first_row + chunk.first_row + chunk.vectors.shape[0]
                    advance(progress, n_rows)
                self.skipped += [name for name in source.skipped if name not in self.skipped]

        self._first_rows = []
        with terminal.progress(label) as advance:
            for shard, size in zip(self.shards, sizes, strict=True):
                self._first_rows.append(n_rows)
                yield shard, read(shard, size, advance)
                done += size
                advance(done / total, n_rows)

    def find(self, row: int) -> tuple[Shard, int]:
        """The shard that holds a row of the latest pass, and the row's number within it."""
        position = bisect.bisect_right(self._first_rows, row) - 1
        return self.shards[position], row - self._first_rows[position]

    def locate(self, error: IsosketchError) -> IsosketchError:
        """An error about a row of the dataset, as an error about a row of one file."""
        row = error.context.get("row")
        if not isinstance(row, int):
            return error.at(file=str(self.path))
        shard, row = self.find(row)
        return error.at(file=str(shard.path), row=row)


@contextmanager
def open_dataset(
    path: Path, reading: ReadFlags, input_dim: int | None = None, carry: bool = False
) -> Iterator[Dataset]:
    """Open a file, a folder or ``-``. With ``carry``, the chunks include the other columns."""
    with ExitStack() as stack:
        yield Dataset(path, reading, input_dim, carry, stack)
