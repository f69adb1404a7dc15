"""Reading a file or a pipe of any format in chunks, and writing sketches in any format."""

import contextlib
import dataclasses
import io
import itertools
import os
import sys
import warnings
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch
from isosketch.errors import InvalidBatch, InvalidOption, IsosketchError, UnsupportedFormat, quote
from isosketch.formats import FORMATS, Format
from isosketch.formats.atomic import StrPath, atomic_file, check_output
from isosketch.formats.options import DEFAULT_WRITING, NO_OPTIONS, OnMissing, ReadOptions, WriteOptions
from isosketch.formats.reading import Chunk, ReadState, assemble, counted, gather
from isosketch.formats.schema import Schema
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


def output_format(given: str) -> str:
    """The name in ``FORMATS`` of the format that ``--output-format`` gives."""
    entry = _choose_format(Path(), given, _WRITTEN, "--output-format")
    return next(name for name in FORMATS if FORMATS[name] is entry)


def format_of(extension: str) -> str | None:
    """The name of the format that an input's extension, such as ``.csv.gz``, stands for."""
    entry = _READ.get(extension.lower().lstrip(".").removesuffix(".gz"))
    return next((name for name in FORMATS if FORMATS[name] is entry), None)


class _Pipe(io.RawIOBase):
    """A stream that cannot seek, but counts its bytes. A read is short only at the end of the stream."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._position = stream, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def tell(self) -> int:
        return self._position


class Source:
    """An open input. Iterate over it once to get its chunks.

    Attributes:
        input_dim: The width of the rows, or None if the input has no vector and states no width.
        n_rows: The number of rows, with those that have no vector, or None if the format does not state it.
        schema: The other columns, or None if only reading all rows shows them, as in JSON.
        projection_id: The projection that made the rows, if the input names one.
        skipped: The names of the other columns that could not be read.
        n_missing: The number of rows without a vector so far.
    """

    def __init__(self, file: IO[bytes], name: str, file_format: Format, state: ReadState) -> None:
        self._state, self.n_missing = state, 0
        chunks = self._read(file, name, file_format)
        # A reader finds out the width while it reads the first vector.
        first = []
        for chunk in chunks:
            first.append(chunk)
            if state.input_dim is not None:
                break
        self._chunks = itertools.chain(first, chunks)
        self.close = chunks.close
        self.input_dim, self.n_rows, self.skipped = state.input_dim, state.n_rows, state.skipped
        self.schema, self.projection_id = state.schema, state.projection_id

    def __iter__(self) -> Iterator[Chunk]:
        for chunk in self._chunks:
            if not chunk.vectors.shape[0]:
                dtype = chunk.vectors.dtype
                chunk = dataclasses.replace(chunk, vectors=np.empty((0, self.input_dim or 0), dtype))
            yield chunk

    @property
    def notes(self) -> list[str]:
        """What the user should know about the rows that have been read."""
        notes = list(self._state.notes.values())
        if self.n_missing:
            verb = "Kept" if self._state.on_missing == "keep" else "Skipped"
            notes.append(f"{verb} {counted(self.n_missing, 'row')} without a vector.")
        return notes

    def _read(self, file: IO[bytes], name: str, file_format: Format) -> Generator[Chunk, None, None]:
        state = self._state
        file_nbytes = state.nbytes
        try:
            read = file_format.load((state.stored and file_format.sketch_reader) or file_format.reader)
            if file_format.is_text:
                chunks = assemble(read(file_buffers(file, state), state), state)
            else:
                chunks = read(file, state)
            for chunk in chunks:
                self.n_missing += chunk.n_rows - chunk.vectors.shape[0]
                if state.n_rows:
                    progress = (chunk.first_row + chunk.n_rows) / state.n_rows
                else:
                    progress = file.tell() / file_nbytes if file.seekable() else 0.0
                vectors = _stored_rows(chunk, state) if state.stored else chunk.vectors
                yield dataclasses.replace(chunk, vectors=vectors, progress=min(progress, 1.0))
        except IsosketchError as error:
            raise error.at(file=name) from None


def _stored_rows(chunk: Chunk, state: ReadState) -> NDArray[Any]:
    """The rows in the codec's own type. Readers give float32, which holds every such type exactly."""
    codec, values = state.stored, chunk.vectors
    assert codec is not None
    if state.projection_id not in (None, codec.spec.id):
        raise InvalidBatch(
            f"the sketches are of projection {quote(state.projection_id, 80)}, not {codec.spec.id}"
        )
    if not isinstance(values, np.ndarray):
        raise InvalidBatch(f"found sparse rows, expected {codec.name} sketches")
    with np.errstate(all="ignore"):
        rows = values.astype(codec.dtype, copy=False)
    if (wrong := np.argwhere(rows != values)).size:
        row, column = wrong[0].tolist()
        problem = f"found {values[row, column]}, which is not a value of {codec.name} sketches"
        raise chunk.locate(InvalidBatch(problem, row=row, column=column))
    return rows


@contextlib.contextmanager
def _open(path: StrPath, file_format: str | None, state: ReadState) -> Iterator[Source]:
    is_stdin, path = os.fspath(path) == "-", Path(path)
    name = "standard input" if is_stdin else str(path)
    if not is_stdin and path.is_dir():
        raise InvalidOption(f"{path} is a folder; give its files one at a time")
    if not is_stdin and not path.exists():
        raise InvalidOption(f"there is no file {path}")
    if is_stdin and file_format is None:
        raise InvalidOption(f"standard input needs --input-format, among {_names('reads_pipe')}")
    entry = _input_format(path, file_format)
    is_pipe = is_stdin or not path.is_file()
    if is_pipe and not entry.reads_pipe:
        raise InvalidOption(
            f"{name} is a pipe, but this format keeps its index at the end; "
            f"save the data as a file first, or send one of {_names('reads_pipe')}"
        )
    with contextlib.nullcontext(sys.stdin.buffer) if is_stdin else path.open("rb") as opened:
        file = io.BufferedReader(_Pipe(opened)) if is_pipe else opened
        if not is_pipe:
            state.nbytes = os.fstat(file.fileno()).st_size
        with contextlib.closing(Source(file, name, entry, state)) as source:
            yield source


def _names(ability: str) -> str:
    return ", ".join(name for name, entry in FORMATS.items() if getattr(entry, ability))


def open_batches(
    path: StrPath,
    input_dim: int | None = None,
    options: ReadOptions = NO_OPTIONS,
    file_format: str | None = None,
    *,
    carry: bool = True,
    on_missing: OnMissing | None = None,
) -> contextlib.AbstractContextManager[Source]:
    """Open a file or a pipe, to read it in chunks of finite float32 rows. ``-`` is standard input.

    If ``input_dim`` is None, the first row sets the width. With ``carry``, chunks include the other columns.
    """
    state = ReadState(options.width(input_dim), options, carry=carry, on_missing=on_missing)
    return _open(path, file_format, state)


def open_sketches(
    path: StrPath,
    codec: Codec,
    options: ReadOptions = NO_OPTIONS,
    file_format: str | None = None,
    *,
    carry: bool = True,
) -> contextlib.AbstractContextManager[Source]:
    """Open what ``open_output`` wrote. The chunks' ``vectors`` are stored rows, in the codec's dtype."""
    state = ReadState(codec.width, options, carry=carry, on_missing="skip", stored=codec)
    return _open(path, file_format, state)


def shared_schema(sources: Iterable[Source]) -> Schema:
    """One schema that holds the other columns of all these inputs. One that states none is read through.

    The types of an empty input are often arbitrary, so they count only if all inputs are empty.
    """
    schema, of_empty, has_rows = Schema(), Schema(), False
    for source in sources:
        has_rows |= source.n_rows != 0
        if source.schema is not None:
            (of_empty if source.n_rows == 0 else schema).merge(source.schema)
        else:
            for chunk in source:
                schema.add(chunk.columns)
    return schema if has_rows else of_empty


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

    A ``UserWarning`` says if an empty row was skipped, or if the width was inferred from base64.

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
    with open_batches(path, options=ReadOptions.from_keywords(options), carry=False) as source:
        batch = gather(source, source.input_dim)
    for note in source.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return batch


@contextlib.contextmanager
def open_output(
    path: StrPath,
    codec: Codec,
    *,
    inputs: Iterable[StrPath] = (),
    file_format: str | None = None,
    schema: Schema | None = None,
    options: WriteOptions = DEFAULT_WRITING,
) -> Iterator[Writer]:
    """Open a writer for rows of ``codec``. A file appears only if the block ends without an error.

    ``path`` must not be the same file as any of ``inputs``, and ``-`` is standard output. With a
    ``schema``, the output has exactly its columns, also if there are no rows.
    """
    is_stdout, inputs = os.fspath(path) == "-", list(inputs)
    if is_stdout and file_format is None:
        raise InvalidOption(f"standard output needs --output-format, among {_names('writes_pipe')}")
    folder = None if is_stdout else check_output(path, inputs).parent
    entry = _choose_format(Path(path), file_format, _WRITTEN, "--output-format")
    if is_stdout and not entry.writes_pipe:
        raise InvalidOption(
            f"{file_format} states its number of rows first, so it cannot go to standard output; "
            f"write a file, or choose among {_names('writes_pipe')}"
        )
    opened = contextlib.nullcontext(sys.stdout.buffer) if is_stdout else atomic_file(path, inputs)
    with opened as file:
        with contextlib.ExitStack() as stack:
            writer = entry.load(entry.writer)(
                OutputFile(file, folder, stack, is_stdout), codec, schema, options
            )
            yield writer
            writer.close()
        file.flush()
