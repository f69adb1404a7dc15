"""What every output format shares: counting rows, and the columns that ride along."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, MalformedBody, quote
from isosketch.formats.options import flag
from isosketch.formats.reading import Columns, RowFault
from isosketch.wire import little_endian

_DTYPES = {"float32": "<f4", "float16": "<f2", "int8": "i1", "bits": "u1"}


@dataclass(frozen=True)
class OutputFile:
    """Where sketches go and what they are. Scratch files belong in ``folder``; ``stack`` closes them."""

    file: IO[bytes]
    folder: Path
    stack: ExitStack
    output_dim: int
    output_type: str
    projection_id: str | None


class Writer(ABC):
    """Takes sketches chunk by chunk. ``dropped`` names the columns that the format has no place for."""

    # "none", "fixed" by the first chunk, or "any" from row to row.
    holds_columns: ClassVar[str] = "fixed"

    def __init__(self, target: OutputFile) -> None:
        self.target, self.file = target, target.file
        self.bits = target.output_type == "bits"
        self.dtype = np.dtype(_DTYPES[target.output_type])
        self.width = math.ceil(target.output_dim / 8) if self.bits else target.output_dim
        self.n_rows = 0
        self.dropped: list[str] = []
        self.names: list[str] = []
        self.start()

    def write(self, sketches: NDArray[Any], columns: Columns | None = None) -> None:
        sketches, columns = little_endian(sketches), columns or {}
        if sketches.shape[1:] != (self.width,) or sketches.dtype != self.dtype:
            raise ValueError(
                f"expected rows of {self.width} {self.dtype}, got {sketches.shape} {sketches.dtype}"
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
        """The name ``sketch``, unless a carried column has taken it."""
        name = "sketch"
        while name in self.names or f"{name}_0" in self.names:
            name = f"new_{name}"
        return name

    def values(self, name: str, column: Any) -> list[Any]:
        """A column as plain Python values, all of whose text is Unicode."""
        if not isinstance(column, list):
            from isosketch.formats.writing import plain_values

            return plain_values(column)
        for row, value in enumerate(column, self.n_rows):
            if isinstance(value, str | list | dict) and not (text := as_text(value)).isascii():
                check_text(text, f"the column {quote(name)}", row)
        return column

    def dimensions(self, sketches: NDArray[Any]) -> NDArray[Any]:
        """One value for each dimension: bits unpacked to 0 and 1, other types as they are."""
        return np.unpackbits(sketches, axis=1, count=self.target.output_dim) if self.bits else sketches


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
        raise (
            MalformedBody(problem) if row is None else RowFault(problem, kind=MalformedBody).at(row)
        ) from None


def as_json(value: Any) -> str:
    """JSON has no NaN or infinity, so those become null, as pandas writes them."""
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
    """The one type, for formats with typed columns, that holds all these values without loss."""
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


def plain_values(column: Any) -> list[Any]:
    """An Arrow array as Python values. Times become text here, since Python's own would drop nanoseconds."""
    if pa.types.is_temporal(column.type) and not pa.types.is_interval(column.type):
        column = column.cast(pa.string())
    return list(column.to_pylist())


class TextWriter(Writer):
    def cells(self, columns: Columns, count: int, encode: Callable[[Any], str]) -> Iterator[list[str]]:
        values = [self.values(name, column) for name, column in columns.items()]
        return ([encode(column[row]) for column in values] for row in range(count))
