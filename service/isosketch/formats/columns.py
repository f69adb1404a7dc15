"""Choosing the columns of a table that hold the vectors, which this module calls the data.

An id must never be read as a dimension. If a column could be either, the error names the option to give.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from isosketch.errors import InvalidBatch, InvalidOption, MalformedBody, quote
from isosketch.formats.candidates import Candidate, likeliest, listing
from isosketch.formats.options import flag
from isosketch.formats.reading import ReadState

# With this many columns or more, integers in a pattern beside fractions are unlikely to be data.
TELLING_WIDTH = 8

_LABEL_NAMES = {"label", "labels", "class", "target"}
_ID_NAME = re.compile(
    r"(?i:(?:.*[ _.-])?(?:id|idx|index|key|uuid)|id[ _.-].*|row|rowid|docid|pk|no\.?|nr\.?|#"
    r"|unnamed: [0-9]+(?:\.[0-9]+)?|__index_level_[0-9]+__|level_0)|.*[a-z](?:Id|ID)|"
)
_COUNTER = re.compile(r"[0-9]+")


@dataclass(frozen=True, slots=True)
class Column:
    """What a sample shows of one column.

    Attributes:
        name: The column's name, or None if the table has no header.
        integers: The sampled values, if all of them are integers.
        kind: A column of whole vectors is "text", and has candidates.
        candidates: The column itself, or the fields nested in it, if they may hold whole vectors.
        ends_in_number: Whether every sampled text ends in a fraction, which suggests a wrong delimiter.
    """

    name: str | None
    kind: Literal["number", "text", "blank"]
    integers: Sequence[int] | None = None
    candidates: Sequence[Candidate] = ()
    ends_in_number: bool = False

    @property
    def named_as_id(self) -> bool:
        """Whether the name marks an id or a label. An empty name marks an index, unless above fractions."""
        if self.kind == "number" and (self.name or "").lower() in _LABEL_NAMES:
            return True
        fractions = self.kind == "number" and self.integers is None
        return self.name is not None and is_id_name(self.name) and bool(self.name or not fractions)

    @property
    def distinct(self) -> bool:
        return self.integers is not None and 1 < len(self.integers) == len(set(self.integers))

    @property
    def counts_rows(self) -> bool:
        values = list(self.integers or [])
        return len(values) > 2 and values == list(range(values[0], values[0] + len(values)))


@dataclass(frozen=True)
class Layout:
    """Where a table's vectors are.

    Attributes:
        data: The positions of the columns that hold the vectors, in the order of the dimensions.
        vector: If ``data`` is one column with a whole vector in each cell, the field that holds it.
        others: The positions of the other columns, by their names in the output.
    """

    data: list[int]
    vector: Candidate | None
    others: dict[str, int]


def is_id_name(name: str) -> bool:
    return len(name) < 200 and bool(_ID_NAME.fullmatch(name))


def choose_layout(columns: Sequence[Column], state: ReadState) -> Layout:
    options = state.options
    if options.id_columns == "none":
        ids = set()
    else:
        ids = {i for i, column in enumerate(columns) if column.named_as_id or (i == 0 and column.name == "")}
        given = options.id_columns.split(",") if options.id_columns else []
        ids |= {_position(columns, "id_columns", name) for name in given}
    if found := _vector_column(columns, ids, state):
        position, vector = found
        # The rest of a record stays in the output when a field nested in it holds the vector.
        return Layout(
            [position], vector, _other_columns(columns, [position] if len(vector.path) == 1 else [])
        )
    data = _number_columns(columns, ids, state)
    if len(data) > 1 and _numbered_run(columns, data) == data:
        # Some tools sort names as text (x1, x10, x2). The number in a name gives the real order.
        data = sorted(data, key=lambda i: [(len(n), n) for n in _COUNTER.findall(columns[i].name or "")])
    return Layout(data, None, _other_columns(columns, data))


def names_beside_vectors(header: Sequence[str], state: ReadState) -> list[str]:
    """The other columns of a table that has no rows, as far as the names alone show them."""
    columns = [Column(name, "text") for name in header]
    named = state.options.vector_column
    data = [
        i
        for i, name in enumerate(header)
        if name == named or (not named and Candidate((name,), "unknown").is_named)
    ]
    data = data or _numbered_run(columns, list(range(len(header))))
    return list(_other_columns(columns, data or [i for i, name in enumerate(header) if not is_id_name(name)]))


def _other_columns(columns: Sequence[Column], data: list[int]) -> dict[str, int]:
    """The positions of the columns that are not data, each under a unique name."""
    others: dict[str, int] = {}
    taken = {column.name for column in columns}
    for i in sorted(set(range(len(columns))) - set(data)):
        if columns[i].kind == "blank" and not columns[i].name and i == len(columns) - 1:
            continue  # Every line ends with a delimiter.
        first_name = "id" if columns[i].name is None else "index"
        name = columns[i].name or (first_name if i == 0 else f"column_{i}")
        while name in others or (name in taken and name != columns[i].name):
            name += f"_{i}"
        others[name] = i
    return others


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


def _vector_column(
    columns: Sequence[Column], ids: set[int], state: ReadState
) -> tuple[int, Candidate] | None:
    """The position of the column that holds whole vectors, and the field within it."""
    pairs = [(i, candidate) for i, column in enumerate(columns) for candidate in column.candidates]
    if (named := state.options.vector_column) is not None:
        nested = [pair for pair in pairs if pair[1].name == named]
        if nested and all(column.name != named for column in columns):
            return nested[0]
        position = _position(columns, "vector_column", named)
        inside = likeliest(columns[position].candidates, state.input_dim)
        return position, inside[0] if len(inside) == 1 else Candidate((named,), "unknown")
    if state.stored and (lists := [pair for pair in pairs if pair[1].form in ("floats", "integers")]):
        return lists[-1]  # Every writer puts the sketch after the other columns.
    if state.options.id_columns:
        pairs = [pair for pair in pairs if pair[0] not in ids]
    best = set(likeliest((candidate for _, candidate in pairs), state.input_dim))
    found = [pair for pair in pairs if pair[1] in best]
    if len(found) > 1:
        raise MalformedBody(
            f"the columns {listing(candidate.name for _, candidate in found)} could each hold the vectors; "
            f"choose one with {flag('vector_column', 'NAME')}"
        )
    numbers = [i for i, column in enumerate(columns) if column.kind == "number" and i not in ids]
    if not found:
        names = [candidate.name for _, candidate in pairs if candidate.width]
        if names and len(numbers) <= 2 and len(numbers) != state.input_dim:
            raise MalformedBody(
                f"the lists in {listing(names)} are not named like vectors; "
                f"if they are vectors, choose a column with {flag('vector_column', 'NAME')}"
            )
        return None
    width = found[0][1].width
    if width is not None and width != state.input_dim and len(numbers) > max(width, 2):
        if len(numbers) == state.input_dim:
            return None
        raise MalformedBody(
            f"the data could be the vectors in column {quote(found[0][1].name)} or the {len(numbers)} "
            f"columns of numbers; name that column in {flag('vector_column', 'NAME')} "
            f"or in {flag('id_columns', 'NAME')}"
        )
    return found[0]


def _numbered_run(columns: Sequence[Column], positions: list[int]) -> list[int]:
    """The largest group of columns whose names differ only in a number, such as x0, x1, … or 0, 1, …"""
    stems = {i: _COUNTER.sub("0", name) for i in positions if _COUNTER.search(name := columns[i].name or "")}
    stem, count = Counter(stems.values()).most_common(1)[0] if stems else ("", 0)
    return [i for i in stems if stems[i] == stem] if count > 1 else []


def _number_columns(columns: Sequence[Column], ids: set[int], state: ReadState) -> list[int]:
    """The data columns of a table that has one column for each dimension."""
    width, ids_given = state.input_dim, state.options.id_columns is not None
    free = [i for i in range(len(columns)) if i not in ids]
    run = _numbered_run(columns, free)
    numbers = [i for i in free if columns[i].kind == "number"]
    if not numbers:
        raise InvalidBatch(
            f"found no column of numbers or of vectors among {_label(columns, range(len(columns)))}; "
            f"name the vectors with {flag('vector_column', 'NAME')}, or in a text file, "
            f"check {flag('delimiter', 'CHARACTER')} and {flag('skip_lines', 'N')}"
        )
    # A column of text or gaps among the numbers counts as data, so that its cells are reported as errors.
    if columns[0].name is None:
        data = [i for i in free if numbers[0] <= i <= numbers[-1]]
        if ids_given and len(numbers) == width:
            data = numbers
    else:
        run = run if set(run) & set(numbers) else []
        data = sorted({*numbers, *run})
    if width is not None and len(data) < width == len(free):
        return free
    if ids_given:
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
        data = _without_id_at_edge(columns, data, width)
    return _of_width(columns, data, width)


def _without_id_at_edge(columns: Sequence[Column], data: list[int], width: int | None) -> list[int]:
    """Drop a first column that is clearly an id. Raise if the first or the last column might be one."""
    first, last = columns[data[0]], columns[data[-1]]
    only_first_is_integer = first.integers is not None and all(columns[i].integers is None for i in data[1:])
    only_last_is_integer = last.integers is not None and all(columns[i].integers is None for i in data[:-1])
    if width is None:
        if only_first_is_integer or first.counts_rows:
            raise _perhaps_ids(columns, data[:1], "holds only integers")
        if only_last_is_integer:
            raise _perhaps_ids(columns, data[-1:], "holds only integers")
    elif only_first_is_integer and first.distinct:
        if len(data) == width + 1:
            return data[1:]
        if len(data) == width and (first.counts_rows or width >= TELLING_WIDTH):
            raise _perhaps_ids(columns, data[:1], "holds a different integer in each row")
    return data


def _of_width(columns: Sequence[Column], data: list[int], width: int | None) -> list[int]:
    if width is None or len(data) == width or any(columns[i].kind != "number" for i in data):
        return data
    if len(data) > width:
        advice = f"name the columns that are not data with {flag('id_columns', 'NAMES')}"
    elif rest := sorted(set(range(len(columns))) - set(data)):
        advice = f"{_label(columns, rest)} is text or an id, and {flag('id_columns', 'none')} makes ids data"
    else:
        advice = "check the delimiter and the projection"
    raise InvalidBatch(f"found {len(data)} values, expected {width}; {advice}", row=0)


def _perhaps_ids(columns: Sequence[Column], positions: list[int], reason: str) -> MalformedBody:
    name = columns[positions[0]].name or ""
    example = name if re.fullmatch(r"\w{1,40}", name, re.ASCII) else positions[0]
    return MalformedBody(
        f"column {_label(columns, positions)} {reason}, so it may be an id or a label; if it is, give "
        f"{flag('id_columns', example)}, and if it is data, {flag('id_columns', 'none')}"
    )
