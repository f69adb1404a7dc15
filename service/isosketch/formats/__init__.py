"""Reading vectors from HTTP bodies (``bodies``) and files (``files``), and writing sketches to files.

A format is a reader, a writer and one entry in ``FORMATS``. The extensions, the media types and the
command's help all come from that table. This module loads no NumPy, so that ``--help`` is quick.
"""

import functools
import importlib.util
import pkgutil
from dataclasses import dataclass
from typing import Any

from isosketch.errors import UnsupportedFormat


@dataclass(frozen=True)
class Format:
    """One file format.

    Attributes:
        module: The module, within this package, that implements the format. It is imported on first use.
            Text formats are those in the package ``text``.
        reader: The function that reads a file. It takes the file and a ``ReadState``, and yields chunks.
            A text format's reader takes UTF-8 buffers in place of the file, and yields one row at a time.
        writer: The ``Writer`` subclass that writes a file.
        sketch_reader: The function that reads what ``writer`` wrote, if ``reader`` cannot.
        extensions: The format's extensions besides its name.
        read_only_extensions: Extensions that stand for this format only in an input's name.
        media_types: The Content-Type values that select the format over HTTP, with the usual one first.
        body_reader: The function that reads an HTTP body. A text format uses ``reader`` by default. A binary
            format's function takes the body and a ``ReadState``, and returns an array.
        parse_ns_per_byte: Roughly how long a byte of an HTTP body takes to parse, in nanoseconds.
        requires: An optional package that the format needs, and the extra of isosketch that installs it.
        reads_pipe: Whether the format can be read from front to back, without seeking.
        writes_pipe: Whether it can be written in that way.
    """

    module: str
    reader: str
    writer: str
    sketch_reader: str | None = None
    extensions: tuple[str, ...] = ()
    read_only_extensions: tuple[str, ...] = ()
    media_types: tuple[str, ...] = ()
    body_reader: str | None = None
    parse_ns_per_byte: int = 0
    requires: tuple[str, str] | None = None
    reads_pipe: bool = True
    writes_pipe: bool = True

    @functools.cached_property
    def is_text(self) -> bool:
        return self.module.startswith("text.")

    def load(self, name: str) -> Any:
        """The function or class ``name`` of the format's module."""
        if self.requires and importlib.util.find_spec(self.requires[0]) is None:
            package, extra = self.requires
            raise UnsupportedFormat(
                f"this format needs {package}; install isosketch's {extra} extra, or pip install {package}"
            )
        return pkgutil.resolve_name(f"{__name__}.{self.module}:{name}")


_PYARROW = ("pyarrow", "parquet")

FORMATS = {
    "json": Format(
        "text.json_documents",
        "read_json_file",
        "JsonWriter",
        # curl and fetch() send the last three when no type is given. They never mean CSV here,
        # because `curl -d` drops the line ends.
        media_types=("application/json", "text/json", "", "application/x-www-form-urlencoded", "text/plain"),
        body_reader="read_json",
        parse_ns_per_byte=2,
    ),
    "jsonl": Format(
        "text.json_documents",
        "read_json_lines",
        "JsonLinesWriter",
        extensions=("ndjson",),
        media_types=tuple(
            f"application/{name}" for name in ("x-ndjson", "ndjson", "jsonl", "jsonlines", "x-jsonlines")
        ),
        parse_ns_per_byte=8,
    ),
    "csv": Format(
        "text.delimited",
        "read_table",
        "CsvWriter",
        "read_sketch_table",
        read_only_extensions=("txt", "vec"),
        media_types=("text/csv", "application/csv"),
        parse_ns_per_byte=12,
    ),
    "tsv": Format(
        "text.delimited",
        "read_table",
        "TsvWriter",
        "read_sketch_table",
        extensions=("tab",),
        media_types=("text/tab-separated-values", "text/tsv"),
        parse_ns_per_byte=12,
    ),
    "pgvector": Format(
        "text.postgres", "read_copy_text", "PgvectorWriter", "read_copy_sketches", extensions=("copy",)
    ),
    "npy": Format(
        "arrays",
        "read_npy",
        "NpyWriter",
        media_types=("application/x-npy", "application/npy"),
        body_reader="view_npy",
        writes_pipe=False,
    ),
    "raw": Format(
        "arrays",
        "read_raw",
        "RawWriter",
        extensions=("f32",),
        media_types=("application/octet-stream",),
        body_reader="view_raw",
    ),
    "npz": Format("npz", "read_npz", "NpzWriter", reads_pipe=False, writes_pipe=False),
    "fvecs": Format("arrays", "read_fvecs", "FvecsWriter"),
    "parquet": Format(
        "arrow.parquet",
        "read_parquet",
        "ParquetWriter",
        extensions=("pq",),
        requires=_PYARROW,
        reads_pipe=False,
    ),
    "arrow": Format("arrow.ipc", "read_ipc", "IpcWriter", requires=_PYARROW),
    "arrows": Format("arrow.ipc", "read_ipc", "IpcStreamWriter", requires=_PYARROW),
    "feather": Format("arrow.ipc", "read_ipc", "IpcFileWriter", extensions=("ipc",), requires=_PYARROW),
}
