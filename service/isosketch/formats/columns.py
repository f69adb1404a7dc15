"""Which columns of a table are data. An id is never data; where that is in doubt, the caller is asked."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Literal

from isosketch.errors import InvalidBatch, InvalidOption, MalformedBody, quote
from isosketch.formats.options import flag
from isosketch.formats.reading import ReadState

VECTOR_NAMES = {"vector", "vectors", "embedding", "embeddings", "sketch"}

_LABEL_NAMES = {"label", "labels", "class", "target"}
_ID_NAME = re.compile(
    r"(?i:(?:.*[ _.-])?(?:id|idx|index|key|uuid)|id[ _.-].*|row|rowid|docid|pk|no\.?|nr\.?|#"
    r"|unnamed: [0-9]+(?:\.[0-9]+)?|__index_level_[0-9]+__|level_0)|.*[a-z](?:Id|ID)|"
)
_COUNTER = re.compile(r"[0-9]+")


@dataclass(frozen=True, slots=True)
class Column:
    """What a sample shows of one column.

    ``integers`` are its values if all are written as integers; ``width`` is the length of its first vector.
    """

    name: str | None
    kind: Literal["number", "vector", "text", "blank"]
    integers: Sequence[int] | None = None
    width: int | None = None
    ends_in_number: bool = False

    @property
    def named_as_id(self) -> bool:
        """An index has no name, but neither may a column of fractions that has lost its own."""
        if self.kind == "number" and (self.name or "").lower() in _LABEL_NAMES:
            return True
        fractions = self.kind == "number" and self.integers is None
        return self.name is not None and is_id_name(self.name) and bool(self.name or not fractions)

    @property
    def holds_vectors(self) -> bool:
        return self.kind == "vector" or (self.kind != "number" and (self.name or "").lower() in VECTOR_NAMES)

    @property
    def distinct(self) -> bool:
        return self.integers is not None and 1 < len(self.integers) == len(set(self.integers))

    @property
    def counts_rows(self) -> bool:
        values = list(self.integers or [])
        return len(values) > 2 and values == list(range(values[0], values[0] + len(values)))


@dataclass(frozen=True)
class Layout:
    """Positions of the data (one column of whole vectors, or many of numbers), and of the rest by name."""

    data: list[int]
    whole_vectors: bool
    carried: dict[str, int]


def is_id_name(name: str) -> bool:
    return len(name) < 200 and bool(_ID_NAME.fullmatch(name))


def listing(names: Iterable[str]) -> str:
    first = [quote(name) for name in islice(names, 7)]
    return ", ".join(first[:6]) + ", …" * (len(first) > 6) or "none"


def choose_layout(columns: Sequence[Column], reading: ReadState) -> Layout:
    options = reading.options
    if options.id_columns == "none":
        ids = set()
    else:
        ids = {i for i, column in enumerate(columns) if column.named_as_id or (i == 0 and column.name == "")}
        given = options.id_columns.split(",") if options.id_columns else []
        ids |= {_position(columns, "id_columns", name) for name in given}
    vector = _vector_column(columns, ids, reading)
    data = _number_columns(columns, ids, reading) if vector is None else [vector]
    if len(data) > 1 and _numbered_run(columns, data) == data:
        # Tools sort names as text (x1, x10, x2); the numbers say which dimension each column is.
        data = sorted(data, key=lambda i: [(len(n), n) for n in _COUNTER.findall(columns[i].name or "")])
    carried: dict[str, int] = {}
    taken = {column.name for column in columns}
    for i in sorted(set(range(len(columns))) - set(data)):
        if columns[i].kind == "blank" and not columns[i].name and i == len(columns) - 1:
            continue  # a delimiter at the end of every line
        name = columns[i].name or ("id" if i == 0 and columns[i].name is None else "index" if i == 0 else "")
        name = name or f"column_{i}"
        while name in carried or (name in taken and name != columns[i].name):
            name += f"_{i}"
        carried[name] = i
    return Layout(data, vector is not None, carried)


def _label(columns: Sequence[Column], positions: Iterable[int]) -> str:
    return listing(columns[i].name or str(i) for i in positions)


def _position(columns: Sequence[Column], option: str, name: str) -> int:
    name = name.strip()
    for i, column in enumerate(columns):
        if column.name == name:
            return i
    if re.fullmatch("[0-9]{1,9}", name) and int(name) < len(columns):
        return int(name)
    raise InvalidOption(
        f"{option} names {quote(name)}; the columns are {_label(columns, range(len(columns)))}"
    )


def _vector_column(columns: Sequence[Column], ids: set[int], reading: ReadState) -> int | None:
    if reading.options.vector_column is not None:
        return _position(columns, "vector_column", reading.options.vector_column)
    found = [i for i, column in enumerate(columns) if column.holds_vectors]
    if reading.options.id_columns:
        found = [i for i in found if i not in ids]
    if reading.input_dim is not None and len(found) > 1:
        found = [i for i in found if columns[i].width in (None, reading.input_dim)] or found
    if len(found) > 1:
        raise MalformedBody(
            f"the columns {_label(columns, found)} could each hold the vectors; "
            f"choose one with {flag('vector_column', 'NAME')}"
        )
    if not found:
        return None
    numbers = [i for i, column in enumerate(columns) if column.kind == "number" and i not in ids]
    width = columns[found[0]].width
    if width is not None and width != reading.input_dim and len(numbers) > max(width, 2):
        if len(numbers) == reading.input_dim:
            return None
        raise MalformedBody(
            f"the data could be the vectors in column {_label(columns, found)} or the {len(numbers)} columns "
            f"of numbers; name that column in {flag('vector_column', 'NAME')} "
            f"or in {flag('id_columns', 'NAME')}"
        )
    return found[0]


def _numbered_run(columns: Sequence[Column], positions: list[int]) -> list[int]:
    """The largest group of names that differ only in a counter: x0, x1, … or 0, 1, …"""
    stems = {i: _COUNTER.sub("0", name) for i in positions if _COUNTER.search(name := columns[i].name or "")}
    stem, count = Counter(stems.values()).most_common(1)[0] if stems else ("", 0)
    return [i for i in stems if stems[i] == stem] if count > 1 else []


def _number_columns(columns: Sequence[Column], ids: set[int], reading: ReadState) -> list[int]:
    width, settled = reading.input_dim, reading.options.id_columns is not None
    free = [i for i in range(len(columns)) if i not in ids]
    run = _numbered_run(columns, free)
    numbers = [i for i in free if columns[i].kind == "number"]
    if not numbers:
        raise InvalidBatch(
            f"found no column of numbers or of vectors among {_label(columns, range(len(columns)))}; "
            f"check {flag('delimiter', 'CHARACTER')} and {flag('skip_lines', 'N')}"
        )
    # Text or a gap where a number belongs makes a bad value, not a column to pass over.
    if columns[0].name is None:
        data = [i for i in free if numbers[0] <= i <= numbers[-1]]
        data = numbers if len(numbers) == width and len(numbers) < len(data) and settled else data
    else:
        run = run if set(run) & set(numbers) else []
        data = sorted({*numbers, *run})
    if width is not None and len(data) < width == len(free):
        return free
    if settled:
        return _of_width(columns, data, width)

    if width is None and data[0] and columns[data[0] - 1].ends_in_number and columns[0].name is None:
        raise MalformedBody(
            f"each text in column {data[0] - 1} ends in a number, which may be the first dimension; check "
            f"{flag('delimiter', 'CHARACTER')}, or if it is an id, give {flag('id_columns', data[0] - 1)}"
        )
    if run and len(run) < len(data):
        if len(run) == width:
            return run
        others = sorted(set(data) - set(run))
        if width is None or (len(data) == width and any(columns[i].integers is not None for i in others)):
            raise _perhaps_ids(columns, others, "is not named like the other columns of numbers")
    if len(data) > 1 and not run:
        first, last = columns[data[0]], columns[data[-1]]
        after = all(columns[i].integers is None for i in data[1:])
        before = all(columns[i].integers is None for i in data[:-1])
        if width == len(data) - 1 and first.distinct and after:
            return data[1:]
        if width == len(data) and after and (first.counts_rows or (first.distinct and width > 7)):
            raise _perhaps_ids(columns, data[:1], "holds a different integer in each row")
        if width is None and ((first.integers is not None and after) or first.counts_rows):
            raise _perhaps_ids(columns, data[:1], "holds only integers")
        if width is None and last.integers is not None and before:
            raise _perhaps_ids(columns, data[-1:], "holds only integers")
    return _of_width(columns, data, width)


def _of_width(columns: Sequence[Column], data: list[int], width: int | None) -> list[int]:
    if width is None or len(data) == width or any(columns[i].kind != "number" for i in data):
        return data
    if len(data) > width:
        advice = f"name the columns that are not data with {flag('id_columns', 'NAMES')}"
    elif rest := sorted(set(range(len(columns))) - set(data)):
        advice = f"{_label(columns, rest)} is text or an id, and {flag('id_columns', 'none')} makes ids data"
    else:
        advice = "check the delimiter and the projection"
    raise InvalidBatch(f"row 0: found {len(data)} values, expected {width}; {advice}", row=0)


def _perhaps_ids(columns: Sequence[Column], positions: list[int], reason: str) -> MalformedBody:
    name = columns[positions[0]].name or ""
    example = name if re.fullmatch(r"\w{1,40}", name, re.ASCII) else positions[0]
    return MalformedBody(
        f"column {_label(columns, positions)} {reason}, so it may be an id or a label; if it is, give "
        f"{flag('id_columns', example)}, and if it is data, {flag('id_columns', 'none')}"
    )
