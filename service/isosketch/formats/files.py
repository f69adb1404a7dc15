"""Reading a file of any format in chunks, and writing a file of any format atomically."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import IO

from isosketch.batch import Batch
from isosketch.errors import InvalidOption, IsosketchError, UnsupportedFormat, quote
from isosketch.formats import FORMATS, Format
from isosketch.formats.atomic import StrPath, atomic_file, check_output
from isosketch.formats.options import NO_OPTIONS, ReadOptions
from isosketch.formats.reading import Chunk, ReadState, assemble, gather
from isosketch.formats.text.decoding import file_buffers
from isosketch.formats.writing import OutputFile, Writer
from isosketch.sketch.outputs import Codec

_WRITTEN = {extension: entry for name, entry in FORMATS.items() for extension in (name, *entry.extensions)}
_READ = _WRITTEN | {name: entry for entry in FORMATS.values() for name in entry.read_only_extensions}


def _choose_format(path: Path, given: str | None, known: dict[str, Format], option: str) -> Format:
    """The format that ``given`` names, or else the one that the extension of ``path`` stands for."""
    name = (given or path.suffix).lower().lstrip(".")
    if name not in known:
        problem = f"{option} is {quote(given)}" if given else f"the format of {path.name!r} is unknown"
        raise UnsupportedFormat(f"{problem}; expected an extension or {option} among {', '.join(FORMATS)}")
    return known[name]


def _input_format(path: Path, given: str | None) -> Format:
    inner = _READ.get(Path(path.stem).suffix.lower()[1:])
    gzipped_text = {"gz": inner} if inner and inner.is_text else {}
    return _choose_format(path, given, _READ | gzipped_text, "--input-format")


class Source:
    """An open input file. Iterate over it once to get its chunks.

    Attributes:
        input_dim: The width of the rows, or None if the file is empty and states no width.
        n_rows: The number of rows, or None if the format does not state it.
        skipped: The names of the other columns that could not be read.
    """

    def __init__(self, file: IO[bytes], name: str, file_format: Format, state: ReadState) -> None:
        chunks = _read(file, name, file_format, state)
        # A reader finds out the width while it reads the first chunk.
        first = list(itertools.islice(chunks, 1))
        self._chunks = itertools.chain(first, chunks)
        self.close = chunks.close
        self.input_dim, self.n_rows, self.skipped = state.input_dim, state.n_rows, state.skipped

    def __iter__(self) -> Iterator[Chunk]:
        return self._chunks


def _read(file: IO[bytes], name: str, file_format: Format, state: ReadState) -> Generator[Chunk, None, None]:
    file_nbytes = state.nbytes
    try:
        read = file_format.load(file_format.reader)
        if file_format.is_text:
            chunks = assemble(read(file_buffers(file, state), state), state)
        else:
            chunks = read(file, state)
        for chunk in chunks:
            rows_read = chunk.first_row + chunk.vectors.shape[0]
            progress = rows_read / state.n_rows if state.n_rows else file.tell() / file_nbytes
            yield dataclasses.replace(chunk, progress=min(progress, 1.0))
    except IsosketchError as error:
        raise error.at(file=name) from None


@contextlib.contextmanager
def open_batches(
    path: StrPath,
    input_dim: int | None = None,
    options: ReadOptions = NO_OPTIONS,
    file_format: str | None = None,
    *,
    carry: bool = True,
) -> Iterator[Source]:
    """Open a file, to read it in chunks of finite float32 rows.

    If ``input_dim`` is None, the first row sets the width. With ``carry``, chunks include the other columns.
    """
    path = Path(path)
    if path.is_dir():
        raise InvalidOption(f"{path} is a folder; give its files one at a time")
    if not path.is_file():
        if path.exists() or str(path) == "-":
            raise InvalidOption(f"{path} is not a file; a pipe cannot be read, so save its data first")
        raise InvalidOption(f"there is no file {path}")
    entry = _input_format(path, file_format)
    with path.open("rb") as file:
        nbytes = os.fstat(file.fileno()).st_size
        state = ReadState(options.width(input_dim), options, nbytes=nbytes, carry=carry)
        with contextlib.closing(Source(file, str(path), entry, state)) as source:
            yield source


def read_file(
    path: StrPath,
    input_dim: int | None = None,
    options: ReadOptions = NO_OPTIONS,
    file_format: str | None = None,
) -> Batch:
    with open_batches(path, input_dim, options, file_format, carry=False) as source:
        return gather(source, source.input_dim)


def read_vectors(path: StrPath, **options: object) -> Batch:
    r"""Read all the vectors of a file into memory. Ids and other columns are left out.

    Args:
        path: The file. Its extension gives the format, such as ``.npy``, ``.parquet``, ``.csv`` or
            ``.jsonl``. ``docs/inputs.md`` lists the formats.
        **options: Facts that the file leaves open: ``header``, ``id_columns``, ``vector_column``,
            ``delimiter``, ``decimal``, ``quotes``, ``skip_lines``, ``charset`` and ``input_dim``.
            A column is given by its name or its position, and ``id_columns`` may be a list.

    Returns:
        A float32 array of shape (n, input_dim). If any row is sparse, it is a SciPy CSR array.

    Raises:
        InvalidOption: The file does not exist, or an option is unknown or invalid.
        UnsupportedFormat: isosketch does not read this kind of file, or Parquet is read without pyarrow.
        MalformedBody: The file is damaged, or it could be read in two ways. In the second case, the
            message names the option to give.
        InvalidBatch: A row has the wrong width, or a value is not a finite number.
        LimitExceeded: A row is too long, or a compressed file expands too much.

    Example:
        >>> from pathlib import Path
        >>> from isosketch import read_vectors
        >>> _ = Path("vectors.csv").write_text("year,a,b\n2020,0.5,1.5\n2021,2.5,3.5\n")
        >>> read_vectors("vectors.csv", id_columns=["year"]).tolist()
        [[0.5, 1.5], [2.5, 3.5]]
    """
    return read_file(path, options=ReadOptions.from_keywords(options))


@contextlib.contextmanager
def open_output(
    path: StrPath, codec: Codec, *, inputs: Iterable[StrPath] = (), file_format: str | None = None
) -> Iterator[Writer]:
    """Open a writer for rows of ``codec``. The file appears only if the block ends without an error.

    ``path`` must not be the same file as any of ``inputs``.
    """
    inputs = list(inputs)
    folder = check_output(path, inputs).parent
    entry = _choose_format(Path(path), file_format, _WRITTEN, "--output-format")
    with atomic_file(path, inputs) as file, contextlib.ExitStack() as stack:
        writer = entry.load(entry.writer)(OutputFile(file, folder, stack), codec)
        yield writer
        writer.finish()
