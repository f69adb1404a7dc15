"""What all writers share: counting rows, and turning the other columns into text or typed values."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, MalformedBody, quote
from isosketch.formats.options import flag
from isosketch.formats.reading import Columns
from isosketch.sketch.outputs import Codec
from isosketch.wire import little_endian


@dataclass(frozen=True)
class OutputFile:
    """The file to write. A writer puts its scratch files in ``folder``, and ``stack`` closes them."""

    file: IO[bytes]
    folder: Path
    stack: ExitStack


class Writer(ABC):
    """Writes sketches and their other columns, one chunk at a time. Each format has a subclass.

    Attributes:
        holds_columns: Which other columns the format can hold: "none", the "fixed" set that the first
            chunk has, or "any" set in each row.
        names: The other columns that are written.
        dropped: The other columns that are left out, because the format cannot hold them.
    """

    holds_columns: ClassVar[Literal["none", "fixed", "any"]] = "fixed"

    def __init__(self, output: OutputFile, codec: Codec) -> None:
        self.output, self.file, self.codec = output, output.file, codec
        self.dtype = codec.dtype.newbyteorder("<")
        self.n_rows = 0
        self.dropped: list[str] = []
        self.names: list[str] = []
        self.start()

    def write(self, sketches: NDArray[Any], columns: Columns | None = None) -> None:
        sketches, columns = little_endian(sketches), columns or {}
        if sketches.shape[1:] != (self.codec.width,) or sketches.dtype != self.dtype:
            raise ValueError(
                f"expected rows of {self.codec.width} {self.dtype}, got {sketches.shape} {sketches.dtype}"
            )
        if any(len(values) != len(sketches) for values in columns.values()):
            raise ValueError("a column and the sketches differ in length")
        if not len(sketches):
            return
        new = [name for name in columns if name not in self.names and name not in self.dropped]
        if self.holds_columns == "none":
            self.dropped += new
        elif self.holds_columns == "any" or not self.n_rows:
            self.names = list(columns)
        elif new:
            raise InvalidBatch(
                f"the field {quote(new[0])} first appears after row {self.n_rows - 1}, when this format's "
                "columns are already fixed; write .jsonl instead"
            )
        for name in self.names:
            check_text(name, "a column's name")
        self.append(sketches, {name: columns.get(name, [None] * len(sketches)) for name in self.names})
        self.n_rows += len(sketches)

    def start(self) -> None:  # noqa: B027
        """Write what precedes the rows."""

    @abstractmethod
    def append(self, sketches: NDArray[Any], columns: Columns) -> None: ...

    def finish(self) -> None:  # noqa: B027
        """Write what follows the rows."""

    def sketch_name(self) -> str:
        """The name of the sketch's column: ``sketch``, with ``new_`` in front if another column has it."""
        name = "sketch"
        while name in self.names or f"{name}_0" in self.names:
            name = f"new_{name}"
        return name

    def values(self, name: str, column: Any) -> list[Any]:
        """A column as plain Python values. Raises ``MalformedBody`` if it holds text that is not Unicode."""
        if not isinstance(column, list):
            return _arrow_values(column)
        for row, value in enumerate(column, self.n_rows):
            if isinstance(value, str | list | dict) and not (text := as_text(value)).isascii():
                check_text(text, f"the column {quote(name)}", row)
        return column

    def unpack_signs(self, sketches: NDArray[Any]) -> NDArray[Any]:
        """Sign bits as one 0 or 1 for each dimension. Rows of any other output type are unchanged."""
        if not self.codec.signs_only:
            return sketches
        return np.unpackbits(sketches, axis=1, count=self.codec.spec.output_dim)

    def cells(self, columns: Columns, count: int, encode: Callable[[Any], str]) -> Iterator[list[str]]:
        """The other columns of each of ``count`` rows, as the text that ``encode`` makes of each value."""
        values = [self.values(name, column) for name, column in columns.items()]
        return ([encode(column[row]) for column in values] for row in range(count))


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


def scalar_kind(values: Iterable[Any]) -> str:
    """The column type that holds all these values without loss: bool, int64, float64 or str."""
    kinds: set[type] = set()
    largest = 0
    for value in values:
        kinds.add(type(value))
        if type(value) is int:
            largest = max(largest, value, -value - 1)
    if kinds == {bool}:
        return "bool"
    if kinds == {int} and largest < 2**63:
        return "int64"
    return "float64" if kinds in ({float}, {int, float}) and largest <= 2**53 else "str"


def _arrow_values(column: Any) -> list[Any]:
    """An Arrow array as Python values. Times become text, because Python's types drop nanoseconds."""
    import pyarrow as pa  # pyarrow is optional, and only Parquet gives such arrays.

    if pa.types.is_temporal(column.type) and not pa.types.is_interval(column.type):
        column = column.cast(pa.string())
    return list(column.to_pylist())
