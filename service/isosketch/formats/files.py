"""Files: any input as a stream of chunks, and any output written whole or not at all."""

import contextlib
import dataclasses
import functools
import importlib.util
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import IO

from isosketch.batch import Batch
from isosketch.errors import InvalidOption, IsosketchError, UnsupportedFormat, quote
from isosketch.formats.arrays import FvecsWriter, NpyWriter, RawWriter, read_fvecs, read_npy, read_raw
from isosketch.formats.atomic import StrPath, atomic_file, check_output
from isosketch.formats.npz import NpzWriter, read_npz
from isosketch.formats.options import NO_OPTIONS, ReadOptions
from isosketch.formats.reading import Chunk, ParsedRow, ReadState, assemble, gather
from isosketch.formats.text.decoding import BLOCK_NBYTES, Block, gunzip, utf8_blocks
from isosketch.formats.text.delimited import CsvWriter, PgvectorWriter, TsvWriter, read_copy_text, read_table
from isosketch.formats.text.json_documents import JsonLinesWriter, JsonWriter, read_json_file, read_json_lines
from isosketch.formats.writing import OutputFile, Writer

__all__ = [
    "INPUT_FORMATS",
    "OUTPUT_FORMATS",
    "Chunk",
    "ReadOptions",
    "Source",
    "Writer",
    "atomic_file",
    "check_output",
    "open_batches",
    "open_output",
    "read_file",
]


def _read_text(
    records: Callable[[Iterator[Block], ReadState], Iterator[ParsedRow]], file: IO[bytes], reading: ReadState
) -> Iterator[Chunk]:
    gzipped = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    blocks = gunzip(file) if gzipped else iter(lambda: file.read(BLOCK_NBYTES), b"")
    if gzipped:
        reading.nbytes = 2**62
    return assemble(records(utf8_blocks(blocks, reading.options.charset), reading), reading)


def _need_pyarrow() -> None:
    if importlib.util.find_spec("pyarrow") is None:
        raise UnsupportedFormat(
            "Parquet needs pyarrow: install isosketch's parquet extra, or pip install pyarrow"
        )


def _read_parquet(file: IO[bytes], reading: ReadState) -> Iterator[Chunk]:
    _need_pyarrow()
    from isosketch.formats.parquet import read_parquet

    return read_parquet(file, reading)


def _parquet_writer(target: OutputFile) -> Writer:
    _need_pyarrow()
    from isosketch.formats.parquet import ParquetWriter

    return ParquetWriter(target)


_READERS: dict[str, Callable[[IO[bytes], ReadState], Iterator[Chunk]]] = {
    "npy": read_npy,
    "npz": read_npz,
    "fvecs": read_fvecs,
    "raw": read_raw,
    "parquet": _read_parquet,
    "csv": functools.partial(_read_text, read_table),
    "tsv": functools.partial(_read_text, read_table),
    "json": functools.partial(_read_text, read_json_file),
    "jsonl": functools.partial(_read_text, read_json_lines),
    "pgvector": functools.partial(_read_text, read_copy_text),
}
_WRITERS: dict[str, Callable[[OutputFile], Writer]] = {
    "npy": NpyWriter,
    "npz": NpzWriter,
    "fvecs": FvecsWriter,
    "raw": RawWriter,
    "parquet": _parquet_writer,
    "csv": CsvWriter,
    "tsv": TsvWriter,
    "json": JsonWriter,
    "jsonl": JsonLinesWriter,
    "pgvector": PgvectorWriter,
}
INPUT_FORMATS = tuple(_READERS)
OUTPUT_FORMATS = tuple(_WRITERS)
_EXTENSIONS = {"ndjson": "jsonl", "pq": "parquet", "f32": "raw", "tab": "tsv", "copy": "pgvector"}
_TEXT_FORMATS = ("csv", "tsv", "json", "jsonl", "pgvector")


def _format(path: Path, given: str | None, known: tuple[str, ...], option: str) -> str:
    name = (given or path.suffix).lower().lstrip(".")
    if known is INPUT_FORMATS:
        inner = _EXTENSIONS.get(inner := Path(path.stem).suffix.lower()[1:], inner)
        name = inner if name == "gz" and inner in (*_TEXT_FORMATS, "txt") else name
        name = "csv" if name == "txt" else name
    if (name := _EXTENSIONS.get(name, name)) not in known:
        problem = (
            f"{option} is {quote(given)}" if given else f"the name {path.name!r} does not tell its format"
        )
        raise UnsupportedFormat(f"{problem}; expected an extension or {option} among {', '.join(known)}")
    return name


class Source:
    """An open input, to be iterated once. ``n_rows`` is None where only reading to the end would tell."""

    def __init__(self, file: IO[bytes], name: str, file_format: str, reading: ReadState) -> None:
        self._file, self._name, self._reading = file, name, reading
        self._nbytes = reading.nbytes
        chunks = self._read(file_format)
        first = list(itertools.islice(chunks, 1))
        self._chunks = itertools.chain(first, chunks)
        self.close = chunks.close
        self.input_dim, self.n_rows, self.skipped = reading.input_dim, reading.n_rows, reading.skipped

    def __iter__(self) -> Iterator[Chunk]:
        return self._chunks

    def _read(self, file_format: str) -> Generator[Chunk, None, None]:
        try:
            for chunk in _READERS[file_format](self._file, self._reading):
                if n_rows := self._reading.n_rows:
                    progress = (chunk.first_row + chunk.vectors.shape[0]) / n_rows
                else:
                    progress = self._file.tell() / self._nbytes
                yield dataclasses.replace(chunk, progress=min(progress, 1.0))
        except IsosketchError as error:
            raise type(error)(f"{self._name}: {error.detail}", **error.context) from None


@contextlib.contextmanager
def open_batches(
    path: StrPath,
    input_dim: int | None = None,
    options: ReadOptions = NO_OPTIONS,
    file_format: str | None = None,
    *,
    carry: bool = True,
) -> Iterator[Source]:
    """A file as finite float32 chunks of bounded size. With no ``input_dim``, the first row sets it."""
    path = Path(path)
    if path.is_dir():
        raise InvalidOption(f"{path} is a folder; give its files one at a time")
    if not path.is_file():
        if path.exists() or str(path) == "-":
            raise InvalidOption(f"{path} is not a file; a pipe cannot be read, so save its data first")
        raise InvalidOption(f"there is no file {path}")
    file_format = _format(path, file_format, INPUT_FORMATS, "--input-format")
    with path.open("rb") as file:
        reading = ReadState(
            options.width(input_dim), options, nbytes=os.fstat(file.fileno()).st_size, carry=carry
        )
        with contextlib.closing(Source(file, str(path), file_format, reading)) as source:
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
    """A whole file's vectors as float32 rows, dense or SciPy sparse. The options are those of the command."""
    return read_file(path, options=ReadOptions.from_keywords(options))


@contextlib.contextmanager
def open_output(
    path: StrPath,
    *,
    output_dim: int,
    output_type: str = "float32",
    projection_id: str | None = None,
    inputs: Iterable[StrPath] = (),
    file_format: str | None = None,
) -> Iterator[Writer]:
    """A writer whose file appears when the block ends without an error. It refuses to replace an input."""
    inputs = list(inputs)
    folder = check_output(path, inputs).parent
    make_writer = _WRITERS[_format(Path(path), file_format, OUTPUT_FORMATS, "--output-format")]
    with atomic_file(path, inputs) as file, contextlib.ExitStack() as stack:
        writer = make_writer(OutputFile(file, folder, stack, output_dim, output_type, projection_id))
        yield writer
        writer.finish()
