"""Delimited tables: CSV, TSV and PostgreSQL's COPY text. A sample of the first rows decides the layout."""

import dataclasses
import itertools
import operator
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, IsosketchError, MalformedBody, quote
from isosketch.formats.columns import Column, Layout, choose_layout
from isosketch.formats.options import flag
from isosketch.formats.reading import Columns, ParsedRow, ReadState, counted, locate, row_error
from isosketch.formats.text.cells import (
    INTEGER,
    MISSING,
    NUMBER,
    is_number,
    is_vector_cell,
    numbers,
    vector_cell,
)
from isosketch.formats.text.decoding import Buffer, decode, lines
from isosketch.formats.text.sniffing import detect_decimal, detect_dialect, find_header
from isosketch.formats.writing import Writer, as_text
from isosketch.wire import json_numbers

_TOTAL = re.compile(r"\s*(?:grand )?(?:totals?|sum|summe|gesamt)\W*$", re.IGNORECASE)
_SAMPLE_ROWS = 64
_SAMPLE_NBYTES = 2**18
_EXCEL_SEPARATOR = re.compile(r'"?sep=([^\w"\r\n.+-])"?[\s,;]*')
_ENDS_IN_FRACTION = re.compile(r"[\s,;|:=][-+]?[0-9]++\.[0-9]++(?:[eE][-+]?[0-9]++)?$")

_ESCAPE = re.compile(r"\\([\\bfnrtv])")
_MEANINGS = {"\\": "\\", "b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v"}


class _Line(NamedTuple):
    cells: list[str]
    nbytes: int
    number: int


def max_columns(input_dim: int | None) -> int:
    """The most columns that a table may have. Each column takes time to examine, even an empty one."""
    return (input_dim or 2**16) + 2**12


def _sample(records: Iterator[_Line], state: ReadState) -> list[_Line]:
    """The first rows, from which the header and the layout are found. Long rows make the sample shorter."""
    sample: list[_Line] = []
    try:
        for line in records:
            if len(line.cells) > max_columns(state.input_dim):
                expected = state.input_dim or f"at most {max_columns(None)}"
                raise row_error(f"found {len(line.cells)} cells, expected {expected}")
            sample.append(line)
            nbytes = sum(line.nbytes for line in sample)
            if len(sample) == _SAMPLE_ROWS or (nbytes > _SAMPLE_NBYTES and len(sample) > 5):
                break
            if nbytes > state.max_row_nbytes and len(sample) > 1:
                break
    except IsosketchError as error:
        # Rows have no numbers yet, because the header has not been found.
        raise locate(error, line=state.line) from None
    return sample


def read_table(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    records = _records(buffers, state)
    sample = _sample(records, state)
    header, start = find_header([line.cells for line in sample], [line.number for line in sample], state)
    sample = sample[start:]
    if not sample:
        return
    rows = [[cell.strip() for cell in line.cells] for line in sample]
    n_columns = len(header) if header else Counter(map(len, rows)).most_common(1)[0][0]
    by_column = itertools.zip_longest(*(row[:n_columns] for row in rows), [""] * n_columns, fillvalue="")
    columns = [_describe(header[i] if header else None, cells) for i, cells in enumerate(by_column)]
    if not header and n_columns != state.input_dim:
        _mark_whole_numbers(columns, [row for row in rows if len(row) == n_columns])
    fewest_cells = n_columns - 1 if columns[-1].kind == "blank" else n_columns
    if len(rows[0]) < fewest_cells or any(rows[0][n_columns:]):
        state.line = sample[0].number
        above = next((line.number - 1 for line in sample[1:] if len(line.cells) == n_columns), "N")
        raise _ragged(
            len(rows[0]), n_columns, f"; skip lines above the table with {flag('skip_lines', above)}"
        )
    layout = choose_layout(columns, state)
    decimal: str = state.options.decimal or "point"
    if not state.options.decimal and not layout.whole_vectors:
        decimal = detect_decimal([row[i] for row in rows for i in layout.data[:256] if i < len(row)])
    # Joined files repeat their header, and the repeats are skipped, unless they could be rows of integers.
    could_be_data = header and all(is_number(header[i]) and columns[i].integers for i in layout.data)
    repeated = None if could_be_data else header
    yield from _rows(itertools.chain(sample, records), layout, decimal, n_columns, repeated, state)


def _records(buffers: Iterator[Buffer], state: ReadState) -> Iterator[_Line]:
    """Detect the dialect from the first lines, then split every record into cells."""
    delimiter = state.options.delimiter_character()
    text = map(decode, lines(buffers, state))
    head: list[str] = []
    nbytes = n_quotes = 0
    for line in text:
        if not head and 8 * line.count("\0") > len(line):
            raise MalformedBody(
                f"expected text, found NUL bytes; for UTF-16, give {flag('charset', 'utf-16-le')}"
            )
        if not head and (state.line < (state.options.skip_lines or 0) or not line.strip()):
            state.line += 1
        elif not head and (match := _EXCEL_SEPARATOR.fullmatch(line)):
            state.line += 1
            delimiter = delimiter or match[1]
        else:
            head.append(line)
            nbytes += len(line)
            n_quotes += line.count('"')
            enough = len(head) >= 256 or (nbytes > 2**15 and len(head) > 5)
            if (enough and n_quotes % 2 == 0) or len(head) == 2**14 or nbytes > state.max_row_nbytes:
                break
    dialect = detect_dialect(head, delimiter, state)
    for cells, nbytes in dialect.records(itertools.chain(head, text), state):
        yield _Line(cells, nbytes, state.line)


def _describe(name: str | None, cells: Sequence[str]) -> Column:
    filled = [cell for cell in cells if cell and cell.lower() not in MISSING]
    if not filled:
        return Column(name, "number" if any(cell and cell != "\\N" for cell in cells) else "blank")
    found = [cell for cell in filled if is_number(cell)]
    # A vocabulary may contain a few integers. Several fractions mark a column of numbers.
    if 2 * len(found) >= len(filled) or 8 * sum(not INTEGER.fullmatch(cell) for cell in found) > len(filled):
        return Column(name, "number", list(map(int, filled)) if all(map(INTEGER.fullmatch, filled)) else None)
    vectors = [cell for cell in filled if is_vector_cell(cell)]
    if 2 * len(vectors) < len(filled):
        return Column(name, "text", ends_in_number=all(map(_ENDS_IN_FRACTION.search, filled)))
    try:
        row = vector_cell(vectors[0], None)
    except InvalidBatch:
        return Column(name, "vector")
    return Column(name, "vector", width=row.width if isinstance(row, tuple) else len(row))


def _mark_whole_numbers(columns: list[Column], rows: list[list[str]]) -> None:
    """Mark a first or last column of whole numbers as integers, if the columns between hold fractions.

    NumPy's savetxt writes ids and labels in the same way as the data, as ``1.000e+00``.
    """

    def whole(position: int) -> list[int]:
        cells = [row[position].replace(",", ".").replace("−", "-") for row in rows]
        values = [float(cell) if NUMBER["point"].fullmatch(cell) else 0.5 for cell in cells]
        return list(map(int, values)) if all(map(float.is_integer, values)) else []

    if len(columns) > 2 and len(rows) > 2 and not any(map(whole, range(1, len(columns) - 1)[:64])):
        for end in (0, -1):
            if columns[end].integers is None and len(set(integers := whole(end))) > 1:
                columns[end] = dataclasses.replace(columns[end], integers=integers)


def _ragged(found: int, expected: int, note: str = "") -> IsosketchError:
    return row_error(f"found {counted(found, 'cell')}, expected {expected} as in the rest of the table{note}")


def _rows(
    table: Iterator[_Line],
    layout: Layout,
    decimal: str,
    n_columns: int,
    header: list[str] | None,
    state: ReadState,
) -> Iterator[ParsedRow]:
    first, last = layout.data[0], layout.data[-1]
    adjacent = layout.data == list(range(first, last + 1))
    pick = operator.itemgetter(slice(first, last + 1)) if adjacent else operator.itemgetter(*layout.data)
    needed = max([*layout.data, *layout.others.values()]) + 1
    sums, n_rows = np.zeros(len(layout.data)), 0
    for cells, nbytes, line in table:
        state.line = line
        if len(cells) != n_columns and (len(cells) < needed or any(map(str.strip, cells[n_columns:]))):
            if _is_comment(cells):
                continue
            raise _ragged(len(cells), n_columns)
        if needed < n_columns <= len(cells) and cells[needed].strip():
            raise _ragged(len(cells), needed)
        if header and cells[last].strip() == header[last] and [cell.strip() for cell in cells] == header:
            continue
        fields = _other_cells(cells, layout) if state.carry else None
        if layout.whole_vectors:
            yield vector_cell(cells[first], state.input_dim), fields, nbytes
            continue
        try:
            row = numbers(pick(cells), decimal)
        except InvalidBatch as error:
            raise _with_advice(error, cells, layout) from None
        if n_rows > 1 and any(_TOTAL.match(cells[i]) for i in layout.others.values()):
            _check_not_totals(row, sums)
        yield row, fields, nbytes
        # The consumer has checked that the row fits float32, so the sums cannot overflow.
        sums += row
        n_rows += 1


def _with_advice(error: InvalidBatch, cells: list[str], layout: Layout) -> InvalidBatch:
    """If the bad cell holds a word, add the options that would explain it as an id or a header."""
    position = layout.data[error.context["column"]]  # type: ignore[call-overload]
    cell = cells[position].strip()
    if not cell or is_number(cell) or cell.lower() in MISSING:
        return error
    return InvalidBatch(
        f"{error.problem}; if the column is not data, give {flag('id_columns', position)}, "
        f"and if the row is a header, give {flag('header', True)}",
        **error.context,
    )


def _is_comment(cells: list[str]) -> bool:
    """Whether this is a footer from NumPy's savetxt. With numbers, it may be the vector of the word "#"."""
    marked = cells[0] == "#" or cells[0].startswith("# ")
    return marked and not any(is_number(cell.strip()) or is_vector_cell(cell.strip()) for cell in cells)


def _other_cells(cells: list[str], layout: Layout) -> dict[str, str | None]:
    # If a space follows every delimiter, also before the numbers, it is padding and not text.
    padded = layout.data[-1] > 0 and all(cell.startswith(" ") for cell in cells[1:])
    texts = {name: cells[i].strip(" ") if padded else cells[i] for name, i in layout.others.items()}
    return {name: None if text == "\\N" else text for name, text in texts.items()}


def _check_not_totals(row: NDArray[np.float64], sums: NDArray[np.float64]) -> None:
    """Raise if most values are within 1% of their column's sum. The word "total" may also be a real id."""
    if 2 * np.count_nonzero(np.abs(row - sums) < np.abs(sums) / 100) > np.count_nonzero(sums):
        raise row_error("found the totals of the rows above, expected a vector; remove this row")


def read_copy_text(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    delimiter = state.options.delimiter or "tab"
    state.options = state.options.model_copy(update={"delimiter": delimiter, "quotes": False})
    for row, fields, nbytes in read_table(buffers, state):
        yield row, fields and {name: text and _unescape(text) for name, text in fields.items()}, nbytes


def _unescape(text: str) -> str:
    return _ESCAPE.sub(lambda match: _MEANINGS[match[1]], text)


class CsvWriter(Writer):
    """Writes a header. Each row has the other columns, then one column for each value of the sketch."""

    delimiter: ClassVar[str] = ","
    _needs_quotes = re.compile(r'[",;\t\r\n]|^\s|\s$')

    def cell(self, value: Any) -> str:
        text = "" if value is None else as_text(value)
        return '"' + text.replace('"', '""') + '"' if self._needs_quotes.search(text) else text

    def write_header(self) -> None:
        stem = self.sketch_name()
        names = [*map(self.cell, self.names), *(f"{stem}_{i}" for i in range(self.codec.width))]
        self.file.write(self.delimiter.join(names).encode() + b"\n")

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        if not self.n_rows:
            self.write_header()
        delimiter = self.delimiter
        for sketch, cells in zip(sketches, self.cells(columns, len(sketches), self.cell), strict=True):
            numbers = json_numbers(sketch)[1:-1].replace(b",", delimiter.encode())
            self.file.write(b"%b%b\n" % (delimiter.join([*cells, ""]).encode(), numbers))

    def finish(self) -> None:
        if not self.n_rows:
            self.write_header()


class TsvWriter(CsvWriter):
    delimiter = "\t"


class PgvectorWriter(Writer):
    """Writes the text format of PostgreSQL's COPY. Each row has the other columns, then the sketch."""

    _escapes: ClassVar = str.maketrans({"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"})

    def cell(self, value: Any) -> str:
        return "\\N" if value is None else as_text(value).translate(self._escapes)

    def literal(self, sketch: NDArray[Any]) -> bytes:
        """A row as a value of the type ``bit`` for signs, ``bytea`` for other packed rows, or ``vector``."""
        if self.codec.signs_only:
            return bytes(sketch + ord("0"))
        return self.cell(sketch.tobytes()).encode() if self.codec.packed else json_numbers(sketch)

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        rows = zip(self.unpack_signs(sketches), self.cells(columns, len(sketches), self.cell), strict=True)
        for row, (sketch, cells) in enumerate(rows, self.n_rows):
            for name, cell in zip(columns, cells, strict=True):
                if "\0" in cell:
                    problem = f"the column {quote(name)} holds NUL, which PostgreSQL cannot store"
                    raise InvalidBatch(problem, row=row)
            self.file.write(b"%b%b\n" % ("\t".join([*cells, ""]).encode(), self.literal(sketch)))
