"""Delimited tables, such as CSV and TSV. A sample of the first rows decides the layout."""

import dataclasses
import itertools
import operator
import re
import sys
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, IsosketchError, MalformedBody
from isosketch.formats.candidates import Candidate, is_base64, listing
from isosketch.formats.columns import Column, Layout, choose_layout, names_beside_vectors
from isosketch.formats.options import flag
from isosketch.formats.reading import Columns, ParsedRow, ReadState, SparseRow, counted, locate, row_error
from isosketch.formats.schema import Schema
from isosketch.formats.text.cells import (
    INTEGER,
    MISSING,
    NUMBER,
    is_number,
    is_vector_cell,
    optional_numbers,
    optional_vector_cell,
    vector_cell,
)
from isosketch.formats.text.decoding import Buffer, decode, lines
from isosketch.formats.text.number_run import MIN_NUMBERS, NumberRun
from isosketch.formats.text.quoting import Quoted
from isosketch.formats.text.sniffing import Dialect, Record, detect_decimal, detect_dialect, find_header
from isosketch.formats.text.words import detect_words, read_words
from isosketch.formats.writing import Mask, Writer, as_text
from isosketch.wire import json_numbers

_TOTAL = re.compile(r"\s*(?:grand )?(?:totals?|sum|summe|gesamt)\W*$", re.IGNORECASE)
_SAMPLE_ROWS = 64
_LISTED_LINES = 10
_SAMPLE_NBYTES = 2**18
_EXCEL_SEPARATOR = re.compile(r'"?sep=([^\w"\r\n.+-])"?[\s,;]*')
_ENDS_IN_FRACTION = re.compile(r"[\s,;|:=][-+]?[0-9]++\.[0-9]++(?:[eE][-+]?[0-9]++)?$")

# A spreadsheet runs text that starts with one of these signs, also in their full-width forms.
_FORMULA = re.compile(r"\s*+[-+=@－＋＝＠]")
_HARMLESS = re.compile(r"[-+@][\w.-]*+")


class _EmptyRows:
    """Rows of empty cells, such as ``,,,``. They are rows without a vector if those are allowed."""

    def __init__(self, state: ReadState) -> None:
        self._state = state
        self._runs: deque[range] = deque()
        self._lines: list[int] = []
        self._count = 0

    def add(self, line: int) -> None:
        start = self._runs.pop().start if self._runs and self._runs[-1].stop == line else line
        self._runs.append(range(start, line + 1))

    def forget_above(self, line: int) -> None:
        while self._runs and self._runs[0].start < line:
            self._runs.popleft()

    def among(self, rows: Iterator[ParsedRow]) -> Iterator[ParsedRow]:
        """``rows``, with the empty rows in their places, or else with a note on them."""
        for row in rows:
            if self._runs:
                yield from self._above(self._state.line)
            yield row
        yield from self._above(sys.maxsize)

    def _above(self, line: int) -> Iterator[ParsedRow]:
        while self._runs and self._runs[0].start < line:
            run = self._runs.popleft()
            if self._state.allows_missing:
                yield from itertools.repeat((None, None, 0), len(run))
                continue
            self._count += len(run)
            self._lines += run[: _LISTED_LINES - len(self._lines)]
            where = ", ".join(map(str, self._lines)) + (" and others" if self._count > _LISTED_LINES else "")
            self._state.notes["empty rows"] = (
                f"Skipped {counted(self._count, 'row')} of empty cells, "
                f"on {'lines' if self._count > 1 else 'line'} {where}. Later rows move up."
            )


def max_columns(input_dim: int | None) -> int:
    """The most columns that a table may have. Each column takes time to examine, even an empty one."""
    return (input_dim or 2**16) + 2**12


def _sample(records: Iterator[Record], state: ReadState) -> list[Record]:
    """The first rows, from which the header and the layout are found. Long rows make the sample shorter."""
    sample: list[Record] = []
    try:
        for record in records:
            if len(record.cells) > max_columns(state.input_dim):
                expected = state.input_dim or f"at most {max_columns(None)}"
                raise row_error(f"found {len(record.cells)} cells, expected {expected}")
            sample.append(record)
            nbytes = sum(record.nbytes for record in sample)
            if len(sample) == _SAMPLE_ROWS or (nbytes > _SAMPLE_NBYTES and len(sample) > 5):
                break
            if nbytes > state.max_row_nbytes and len(sample) > 1:
                break
    except IsosketchError as error:
        # Rows have no numbers yet, because the header has not been found.
        raise locate(error, line=state.line) from None
    return sample


def read_table(buffers: Iterator[Buffer], state: ReadState, is_copy: bool = False) -> Iterator[ParsedRow]:
    text = map(decode, lines(buffers, state))
    head, delimiter = _head(text, state)
    if words := detect_words(head, state):
        return read_words(itertools.chain(head, text), words, state)
    empty = _EmptyRows(state)
    table = _read_rows(
        itertools.chain(head, text), detect_dialect(head, delimiter, state), empty, state, is_copy
    )
    return empty.among(table)


def _read_rows(
    text: Iterator[str], dialect: Dialect, empty: _EmptyRows, state: ReadState, is_copy: bool
) -> Iterator[ParsedRow]:
    records = _records(text, dialect, empty, state)
    sample = _sample(records, state)
    header, start = find_header(
        [record.cells for record in sample], [record.line for record in sample], state
    )
    empty.forget_above(sample[start - 1].line if start else 0)
    sample = sample[start:]
    if not sample:
        state.schema = Schema.of_text(names_beside_vectors(header or [], state))
        return
    rows = [[cell.strip() for cell in record.cells] for record in sample]
    n_columns = len(header) if header else Counter(map(len, rows)).most_common(1)[0][0]
    by_column = itertools.zip_longest(*(row[:n_columns] for row in rows), [""] * n_columns, fillvalue="")
    columns = [_describe(header[i] if header else None, i, cells) for i, cells in enumerate(by_column)]
    if is_copy and columns[-1].kind == "blank":
        columns[-1] = dataclasses.replace(columns[-1], kind="text")  # No line of COPY ends with a delimiter.
    if not header and n_columns != state.input_dim:
        _mark_whole_numbers(columns, [row for row in rows if len(row) == n_columns])
    fewest_cells = n_columns - 1 if columns[-1].kind == "blank" else n_columns
    if len(rows[0]) < fewest_cells or any(rows[0][n_columns:]):
        state.line = sample[0].line
        above = next((record.line - 1 for record in sample[1:] if len(record.cells) == n_columns), "N")
        raise _ragged(
            len(rows[0]), n_columns, f"; skip lines above the table with {flag('skip_lines', above)}"
        )
    layout = choose_layout(columns, state)
    state.schema = Schema.of_text(layout.others)
    decimal: str = state.options.decimal or "point"
    if not state.options.decimal and not layout.vector:
        decimal = detect_decimal([row[i] for row in rows for i in layout.data[:256] if i < len(row)])
    # Joined files repeat their header, and the repeats are skipped, unless they could be rows of integers.
    could_be_data = header and all(is_number(header[i]) and columns[i].integers for i in layout.data)
    repeated = None if could_be_data else header
    if decimal == "point":
        dialect.number_run = _number_run(dialect, layout, n_columns, repeated)
    yield from _rows(itertools.chain(sample, records), layout, decimal, n_columns, repeated, state)


def _is_adjacent(layout: Layout) -> bool:
    return layout.data == list(range(layout.data[0], layout.data[-1] + 1))


def _number_run(
    dialect: Dialect, layout: Layout, n_columns: int, header: list[str] | None
) -> NumberRun | None:
    if len(layout.data) < MIN_NUMBERS or not _is_adjacent(layout) or dialect.delimiter not in ",;|\t":
        return None
    return NumberRun(dialect.delimiter, dialect.quotes, layout.data[0], layout.data[-1], n_columns, header)


def _head(text: Iterator[str], state: ReadState) -> tuple[list[str], str | None]:
    """The first lines, from which the dialect is detected, and the delimiter if it is stated."""
    delimiter = state.options.delimiter_character()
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
    return head, delimiter


def _records(text: Iterator[str], dialect: Dialect, empty: _EmptyRows, state: ReadState) -> Iterator[Record]:
    """Each record that has a value. Rows of empty cells are added to ``empty``."""
    n_cells = 0
    for record in dialect.records(text, state):
        if any(map(str.strip, record.cells)):
            n_cells = len(record.cells)
            yield record
        elif len(record.cells) > 1 or n_cells == 1:  # In a table of one column, a blank line is an empty row.
            empty.add(state.line)


def _describe(name: str | None, position: int, cells: Sequence[str]) -> Column:
    path = (name or str(position),)
    filled = [cell for cell in cells if cell and cell.lower() not in MISSING]
    if not filled:
        if any(cell and cell != "\\N" for cell in cells) and not Candidate(path, "unknown").is_named:
            return Column(name, "number")
        return Column(name, "text" if any(cells) else "blank", candidates=[Candidate(path, "unknown")])
    found = [cell for cell in filled if is_number(cell)]
    # A vocabulary may contain a few integers. Several fractions mark a column of numbers.
    if 2 * len(found) >= len(filled) or 8 * sum(not INTEGER.fullmatch(cell) for cell in found) > len(filled):
        return Column(name, "number", list(map(int, filled)) if all(map(INTEGER.fullmatch, filled)) else None)
    vectors = [cell for cell in filled if is_vector_cell(cell)]
    if 2 * len(vectors) < len(filled):
        text = Candidate(path, "encoded" if all(map(is_base64, filled)) else "unknown")
        return Column(
            name, "text", candidates=[text], ends_in_number=all(map(_ENDS_IN_FRACTION.search, filled))
        )
    try:
        row = vector_cell(vectors[0], ReadState(None))
    except InvalidBatch:
        return Column(name, "text", candidates=[Candidate(path, "floats")])
    if isinstance(row, SparseRow):
        return Column(name, "text", candidates=[Candidate(path, "sparse", row.width)])
    return Column(
        name, "text", candidates=[Candidate(path, "floats" if "." in vectors[0] else "integers", len(row))]
    )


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
    table: Iterator[Record],
    layout: Layout,
    decimal: str,
    n_columns: int,
    header: list[str] | None,
    state: ReadState,
) -> Iterator[ParsedRow]:
    first, last = layout.data[0], layout.data[-1]
    adjacent = _is_adjacent(layout)
    pick = operator.itemgetter(slice(first, last + 1)) if adjacent else operator.itemgetter(*layout.data)
    needed = max([*layout.data, *layout.others.values()]) + 1
    sums, n_rows = np.zeros(len(layout.data)), 0
    for cells, nbytes, line, parsed in table:
        state.line = line
        if len(cells) != n_columns and (len(cells) < needed or any(map(str.strip, cells[n_columns:]))):
            if _is_comment(cells):
                continue
            raise _ragged(len(cells), n_columns)
        if needed < n_columns <= len(cells) and cells[needed].strip():
            raise _ragged(len(cells), needed)
        if header and cells[last].strip() == header[last] and [cell.strip() for cell in cells] == header:
            continue
        fields = _other_cells(cells, layout, state) if state.carry else None
        if layout.vector:
            yield optional_vector_cell(cells[first], state), fields, nbytes
            continue
        try:
            row = optional_numbers(pick(cells), decimal, state) if parsed is None else parsed
        except InvalidBatch as error:
            raise _with_advice(error, cells, layout) from None
        if row is None:
            yield None, fields, nbytes
            continue
        if n_rows > 1 and not state.stored and any(_TOTAL.match(cells[i]) for i in layout.others.values()):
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


def _other_cells(cells: list[str], layout: Layout, state: ReadState) -> dict[str, str | None]:
    # If a space follows every delimiter, also before the numbers, it is padding and not text.
    padded = layout.data[-1] > 0 and all(cell.startswith(" ") for cell in itertools.islice(cells, 1, None))
    # As in PostgreSQL and Spark, an empty cell is null and "" is an empty text, if there are quotes at all.
    nulls = ("\\N",) if state.options.quotes is False else ("\\N", "")
    texts = {name: cells[i].strip(" ") if padded else cells[i] for name, i in layout.others.items()}
    return {
        name: None if text in nulls and not isinstance(text, Quoted) else str(text)
        for name, text in texts.items()
    }


def _check_not_totals(row: NDArray[np.float64], sums: NDArray[np.float64]) -> None:
    """Raise if most values are within 1% of their column's sum. The word "total" may also be a real id."""
    if 2 * np.count_nonzero(np.abs(row - sums) < np.abs(sums) / 100) > np.count_nonzero(sums):
        raise row_error("found the totals of the rows above, expected a vector; remove this row")


def read_sketch_table(buffers: Iterator[Buffer], state: ReadState) -> Iterator[ParsedRow]:
    """Read what ``CsvWriter`` or ``TsvWriter`` wrote. The sketch is in the last columns."""
    text = map(decode, lines(buffers, state))
    head = list(itertools.islice(text, 1))
    # A name that holds a comma or a tab is quoted, so the last unquoted one is the delimiter.
    marks = re.findall("[,\t]", re.sub('"[^"]*"?', "", "".join(head)))
    empty = _EmptyRows(state)
    dialect = Dialect(marks[-1] if marks else ",", True)
    records = _records(itertools.chain(head, text), dialect, empty, state)
    header, width = next(records, Record([], 0, 1)).cells, state.input_dim or 0
    start = len(header) - width
    stem = header[-1].rpartition("_")[0] if header else ""
    if start < 0 or header[start:] != [f"{stem}_{i}" for i in range(width)]:
        raise InvalidBatch(
            f"the header ends in {listing(header[-1:])}, expected sketch_0 to sketch_{width - 1}"
        )
    layout = Layout(list(range(start, len(header))), None, {name: i for i, name in enumerate(header[:start])})
    state.schema = Schema.of_text(layout.others)
    dialect.number_run = _number_run(dialect, layout, len(header), None)
    yield from empty.among(_rows(records, layout, "point", len(header), None, state))


class CsvWriter(Writer):
    """Writes a header. Each row has the other columns, then one column for each value of the sketch."""

    delimiter: ClassVar[str] = ","
    # Without quotes, an empty text and \N would be read as null.
    _needs_quotes = re.compile(r'[",;\t\r\n]|^\s|\s$|^(?:\\N)?$')

    def clashes(self, name: str, sketch_name: str) -> bool:
        stem, _, number = name.rpartition("_")
        return stem == sketch_name and number.isdigit()

    def cell(self, name: str, value: Any) -> str:
        if value is None:
            return ""
        text = as_text(value)
        if self.options.escape_formulas and isinstance(value, str) and _is_formula(text):
            text = f"'{text}"
            self.note(
                name,
                "has text that a spreadsheet would run as a formula, so an apostrophe is put before it. "
                "To keep the text as it is, give --no-escape-formulas",
            )
        return '"' + text.replace('"', '""') + '"' if self._needs_quotes.search(text) else text

    def write_header(self) -> None:
        stem = self.sketch_name()
        names = [*self.names, *(f"{stem}_{i}" for i in range(self.codec.width))]
        self.file.write(self.delimiter.join(self.cell(name, name) for name in names).encode() + b"\n")

    def append(self, sketches: NDArray[Any], columns: Columns, missing: Mask) -> None:
        if not self.n_written:
            self.write_header()
        delimiter = self.delimiter
        rows = zip(sketches, self.cells(columns, len(sketches), self.cell), missing, strict=True)
        for sketch, cells, is_missing in rows:
            values = b"," * (len(sketch) - 1) if is_missing else json_numbers(sketch)[1:-1]
            self.file.write(
                b"%b%b\n" % (delimiter.join([*cells, ""]).encode(), values.replace(b",", delimiter.encode()))
            )

    def finish(self) -> None:
        if not self.n_written:
            self.write_header()


class TsvWriter(CsvWriter):
    delimiter = "\t"


def _is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not (_HARMLESS.fullmatch(text) or is_number(text.strip()))
