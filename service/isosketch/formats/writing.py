"""What all writers share: counting rows, and turning the other columns into text or typed values."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, InvalidOption, MalformedBody, quote
from isosketch.formats.options import WriteOptions, flag
from isosketch.formats.reading import Columns, without_missing
from isosketch.formats.schema import Schema
from isosketch.formats.spool import Spool
from isosketch.sketch.outputs import Codec
from isosketch.wire import little_endian

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class OutputFile:
    """The file to write. A writer puts its scratch files in ``folder``, and ``stack`` closes them."""

    file: IO[bytes]
    folder: Path | None
    stack: ExitStack
    is_pipe: bool


class Writer(ABC):
    """Writes sketches and their other columns, one chunk at a time. Each format has a subclass.

    Attributes:
        holds_columns: Which other columns the format can hold: "none", "any" set in each row, a "fixed"
            set, or a fixed set whose types it must know too ("typed"). Without a schema, the first chunk
            gives the fixed set, and rows of a typed format wait in a scratch file until the types are known.
        holds_null: Whether the format has a null for a missing sketch. If not, the row is filled with NaN.
        names: The other columns that are written.
        dropped: The other columns that are left out, because the format cannot hold them.
        notes: Each way in which the output differs from the input.
        n_rows: The number of sketches so far.
        n_written: The number of rows in the file so far, with those that have no sketch.
    """

    holds_columns: ClassVar[Literal["none", "any", "fixed", "typed"]] = "fixed"
    holds_null: ClassVar[bool] = True

    def __init__(
        self, output: OutputFile, codec: Codec, schema: Schema | None, options: WriteOptions
    ) -> None:
        self.output, self.file, self.codec, self.options = output, output.file, codec, options
        self.schema = schema or Schema()
        self.dtype = codec.dtype.newbyteorder("<")
        self.n_rows = self.n_written = self._n_given = 0
        self.names: list[str] = []
        self.dropped: list[str] = []
        self.notes: list[str] = []
        self._is_fixed = False
        self._waiting: Spool | None = None
        if options.column is not None and (not options.column or self.holds_columns == "none"):
            raise InvalidOption("--output-column needs a name, and an output format that has columns")
        if options.keep_missing and not self.holds_null and self.dtype.kind != "f":
            raise InvalidOption(
                f"this format has no null, and {codec.name} sketches have no NaN, so --on-missing keep "
                "cannot mark a row; write Parquet, CSV or JSON Lines, or give --on-missing skip"
            )
        if schema is None and self.holds_columns == "typed":
            self._waiting = output.stack.enter_context(closing(Spool(output.folder)))
            return
        self._accept(self.schema.columns)
        self._is_fixed = schema is not None and self.holds_columns != "any"
        self.start()

    def write(
        self, sketches: NDArray[Any], columns: Columns | None = None, missing: Mask | None = None
    ) -> None:
        """Write a chunk. ``columns`` and ``missing`` are as in ``Chunk``, with a sketch for each vector."""
        sketches, columns = little_endian(sketches), columns or {}
        if sketches.shape[1:] != (self.codec.width,) or sketches.dtype != self.dtype:
            raise ValueError(
                f"expected rows of {self.codec.width} {self.dtype}, got {sketches.shape} {sketches.dtype}"
            )
        count = len(sketches) if missing is None else len(missing)
        if any(len(values) != count for values in columns.values()):
            raise ValueError("a column and the sketches differ in length")
        self.n_rows += len(sketches)
        if self._waiting is not None:
            self.schema.add(columns)
            self._waiting.append((sketches, columns, missing))
        elif count:
            self._write(sketches, columns, missing)

    def close(self) -> None:
        if self._waiting is not None:
            self._accept(self.schema.columns)
            self.start()
            for sketches, columns, missing in self._waiting:
                self._write(sketches, columns, missing)
        self.finish()

    def _accept(self, names: Iterable[str]) -> None:
        known = {*self.names, *self.dropped}
        for name in names:
            if name in known:
                continue
            if self.holds_columns == "none":
                self.dropped.append(name)
                continue
            if self._is_fixed:
                raise InvalidBatch(
                    f"the field {quote(name)} first appears after row {self._n_given - 1}, when this "
                    "format's columns are already fixed; write .jsonl or .parquet instead"
                )
            check_text(name, "a column's name")
            if (chosen := self.options.column) and self.clashes(name, chosen):
                raise InvalidOption(
                    f"the input already has a column {quote(name)}; choose another --output-column"
                )
            self.names.append(name)

    def _write(self, sketches: NDArray[Any], given: Columns, missing: Mask | None) -> None:
        self._accept(given)
        self._is_fixed = self.holds_columns != "any"
        count = len(sketches) if missing is None else len(missing)
        columns: Columns = {
            name: given[name] if name in given else self._filler(name, count) for name in self.names
        }
        self._n_given += count
        if missing is None or not self.options.keep_missing:
            columns, missing = without_missing(columns, missing), np.zeros(len(sketches), bool)
        else:
            rows = np.full((count, self.codec.width), 0 if self.holds_null else np.nan, self.dtype)
            rows[~missing] = sketches
            sketches = rows
            if not self.holds_null:
                self.note(None, "This format has no null, so a row without a vector is filled with NaN")
        if len(sketches):
            self.append(sketches, columns, missing)
            self.n_written += len(sketches)

    def _filler(self, name: str, count: int) -> list[Any]:
        """The values of a column that a chunk lacks."""
        if name in self.schema.columns and self.schema.columns[name].counts_rows:
            return list(range(self._n_given, self._n_given + count))
        return [None] * count

    def start(self) -> None:  # noqa: B027
        """Write what precedes the rows."""

    @abstractmethod
    def append(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> None:
        """Write rows. Where ``missing`` is True, the row of ``sketches`` only holds the place."""

    def finish(self) -> None:  # noqa: B027
        """Write what follows the rows."""

    def note(self, name: str | None, text: str) -> None:
        """Tell the user once about a change. With a ``name``, that column is the subject of ``text``."""
        sentence = f"{text}." if name is None else f"The column {quote(name)} {text}."
        if sentence not in self.notes:
            self.notes.append(sentence)

    def clashes(self, name: str, sketch_name: str) -> bool:
        """Whether the sketch's column would take the name of another column."""
        return name == sketch_name

    def sketch_name(self) -> str:
        """The name of the sketch's column. By default, ``new_`` is put before a name that is taken."""
        if self.options.column:
            return self.options.column
        name = "sketch"
        while name in self.names or f"{name}_0" in self.names:
            name = f"new_{name}"
        return name

    def values(self, name: str, column: Any) -> list[Any]:
        """A column as plain Python values. Raises ``MalformedBody`` if it holds text that is not Unicode."""
        values = plain_values(name, column)
        # Arrow's text is always valid.
        for row, value in enumerate(values if isinstance(column, list | np.ndarray) else (), self.n_written):
            if isinstance(value, str | list | dict) and not (text := as_text(value)).isascii():
                check_text(text, f"the column {quote(name)}", row)
        return values

    def unpack_signs(self, sketches: NDArray[Any]) -> NDArray[Any]:
        """Sign bits as one 0 or 1 for each dimension. Rows of any other output type are unchanged."""
        if not self.codec.signs_only:
            return sketches
        return np.unpackbits(sketches, axis=1, count=self.codec.spec.output_dim)

    def note_changes(self, name: str, values: list[Any]) -> None:
        """Note the values that a text format cannot hold as they are."""
        if bytes in set(map(type, values)):
            self.note(name, "holds bytes, which are written as \\x and hexadecimal digits")

    def cells(self, columns: Columns, count: int, encode: Callable[[str, Any], str]) -> Iterator[list[str]]:
        """The other columns of each of ``count`` rows, as the text of ``encode(name, value)``."""
        values = {name: self.values(name, column) for name, column in columns.items()}
        for name, column in values.items():
            self.note_changes(name, column)
        return ([encode(name, column[row]) for name, column in values.items()] for row in range(count))


def check_text(text: str, where: str, row: int | None = None) -> None:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        found = ord(text[error.start])
        problem = f"{where} holds U+{found:04X}, which is half of a character"
        if 0xDC80 <= found <= 0xDCFF:
            problem = (
                f"{where} holds the byte {found & 0xFF:#x}, which is not UTF-8; "
                f"give the input's encoding, such as {flag('charset', 'cp1252')}"
            )
        raise MalformedBody(problem).at(row=row) from None


def as_json(value: Any) -> str:
    """A value as JSON. NaN and infinity become null, as in pandas, because JSON cannot hold them."""
    try:
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"), allow_nan=False, default=as_text)
    except ValueError:
        return as_json(json.loads(json.dumps(value, default=as_text), parse_constant=lambda _: None))


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return "\\x" + value.hex()  # PostgreSQL's form
    return as_json(value) if isinstance(value, bool | list | tuple | dict) else str(value)


def plain_values(name: str, column: Any) -> list[Any]:
    """A column of a chunk as a list of Python values."""
    if isinstance(column, list):
        return column
    if isinstance(column, np.ndarray):
        return _numpy_values(column)
    from isosketch.formats.arrow.types import python_values  # pyarrow is optional.

    return python_values(name, column)


def _numpy_values(column: NDArray[Any]) -> list[Any]:
    if column.dtype.kind == "S":
        return [text.decode("utf-8", "surrogateescape") for text in column.tolist()]
    if column.dtype.kind in "Mm":
        return [None if np.isnat(value) else str(value) for value in column]
    return list(column.tolist())
