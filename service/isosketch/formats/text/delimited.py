"""CSV, TSV and their kin as a stream of rows; the first lines tell title, header and data apart."""

import dataclasses
import itertools
import operator
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import MalformedBody, quote
from isosketch.formats.columns import Column, Layout, choose_layout
from isosketch.formats.options import flag
from isosketch.formats.reading import Columns, ParsedRow, ReadState, RowFault
from isosketch.formats.text.cells import (
    INTEGER,
    MISSING,
    NUMBER,
    is_number,
    is_vector_cell,
    numbers,
    vector_cell,
)
from isosketch.formats.text.decoding import Block, decode, lines
from isosketch.formats.text.sniffing import detect_decimal, detect_dialect, find_header
from isosketch.formats.writing import TextWriter, as_text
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
    """Each column is examined on its own, at a cost that a line of nothing but commas must not multiply."""
    return (input_dim or 2**16) + 2**12


def read_table(blocks: Iterator[Block], reading: ReadState) -> Iterator[ParsedRow]:
    records = _records(blocks, reading)
    sample: list[_Line] = []
    try:
        for line in records:
            if len(line.cells) > max_columns(reading.input_dim):
                expected = reading.input_dim or f"at most {max_columns(None)}"
                raise RowFault(f"found {len(line.cells)} cells, expected {expected}")
            sample.append(line)
            nbytes = sum(line.nbytes for line in sample)
            if len(sample) == _SAMPLE_ROWS or (nbytes > _SAMPLE_NBYTES and len(sample) > 5):
                break
            if nbytes > reading.max_row_nbytes and len(sample) > 1:
                break
    except RowFault as fault:
        raise fault.kind(f"line {reading.line}: {fault.problem}", line=reading.line) from None
    header, start = find_header([line.cells for line in sample], [line.number for line in sample], reading)
    sample = sample[start:]
    if not sample:
        return
    rows = [[cell.strip() for cell in line.cells] for line in sample]
    n_columns = len(header) if header else Counter(map(len, rows)).most_common(1)[0][0]
    by_column = itertools.zip_longest(*(row[:n_columns] for row in rows), [""] * n_columns, fillvalue="")
    columns = [_describe(header[i] if header else None, cells) for i, cells in enumerate(by_column)]
    if not header and n_columns != reading.input_dim:
        _mark_whole_numbers(columns, [row for row in rows if len(row) == n_columns])
    if len(rows[0]) < n_columns - (columns[-1].kind == "blank") or any(rows[0][n_columns:]):
        reading.line = sample[0].number
        ragged = _ragged(len(rows[0]), n_columns)
        above = next((line.number - 1 for line in sample[1:] if len(line.cells) == n_columns), "N")
        ragged.problem += f"; lines above the table are passed over with {flag('skip_lines', above)}"
        raise ragged
    layout = choose_layout(columns, reading)
    decimal: str = reading.options.decimal or "point"
    if not reading.options.decimal and not layout.whole_vectors:
        decimal = detect_decimal([row[i] for row in rows for i in layout.data[:256] if i < len(row)])
    # Joined files repeat their header. One made of numbers could also be a row of integers.
    could_be_data = header and all(is_number(header[i]) and columns[i].integers for i in layout.data)
    repeated = None if could_be_data else header
    yield from _rows(itertools.chain(sample, records), layout, decimal, n_columns, repeated, reading)


def _records(blocks: Iterator[Block], reading: ReadState) -> Iterator[_Line]:
    delimiter = reading.options.delimiter_character()
    text = map(decode, lines(blocks, reading))
    head: list[str] = []
    nbytes = n_quotes = 0
    for line in text:
        if not head and 8 * line.count("\0") > len(line):
            raise MalformedBody(
                f"expected text, found NUL bytes; for UTF-16, give {flag('charset', 'utf-16-le')}"
            )
        if not head and (reading.line < (reading.options.skip_lines or 0) or not line.strip()):
            reading.line += 1
        elif not head and (match := _EXCEL_SEPARATOR.fullmatch(line)):
            reading.line += 1
            delimiter = delimiter or match[1]
        else:
            head.append(line)
            nbytes += len(line)
            n_quotes += line.count('"')
            enough = len(head) >= 256 or (nbytes > 2**15 and len(head) > 5)
            if (enough and n_quotes % 2 == 0) or len(head) == 2**14 or nbytes > reading.max_row_nbytes:
                break
    dialect = detect_dialect(head, delimiter, reading)
    for cells, nbytes in dialect.records(itertools.chain(head, text), reading):
        yield _Line(cells, nbytes, reading.line)


def _describe(name: str | None, cells: Sequence[str]) -> Column:
    filled = [cell for cell in cells if cell and cell.lower() not in MISSING]
    if not filled:
        return Column(name, "number" if any(cell and cell != "\\N" for cell in cells) else "blank")
    found = [cell for cell in filled if is_number(cell)]
    # A few words of a vocabulary are integers; several fractions mean numbers, however the rest is spelled.
    if 2 * len(found) >= len(filled) or 8 * sum(not INTEGER.fullmatch(cell) for cell in found) > len(filled):
        return Column(name, "number", list(map(int, filled)) if all(map(INTEGER.fullmatch, filled)) else None)
    vectors = [cell for cell in filled if is_vector_cell(cell)]
    if 2 * len(vectors) < len(filled):
        return Column(name, "text", ends_in_number=all(map(_ENDS_IN_FRACTION.search, filled)))
    try:
        row = vector_cell(vectors[0], None)
    except RowFault:
        return Column(name, "vector")
    return Column(name, "vector", width=row.width if isinstance(row, tuple) else len(row))


def _mark_whole_numbers(columns: list[Column], rows: list[list[str]]) -> None:
    """NumPy's savetxt writes ids and labels like the data, as ``1.000e+00``. Beside fractions, they show."""

    def whole(position: int) -> list[int]:
        cells = [row[position].replace(",", ".").replace("−", "-") for row in rows]
        values = [float(cell) if NUMBER["point"].fullmatch(cell) else 0.5 for cell in cells]
        return list(map(int, values)) if all(map(float.is_integer, values)) else []

    if len(columns) > 2 and len(rows) > 2 and not any(map(whole, range(1, len(columns) - 1)[:64])):
        for end in (0, -1):
            if columns[end].integers is None and len(set(integers := whole(end))) > 1:
                columns[end] = dataclasses.replace(columns[end], integers=integers)


def _ragged(found: int, expected: int) -> RowFault:
    return RowFault(
        f"found {found} cell{'s' * (found != 1)}, expected {expected} as in the rest of the table"
    )


def _rows(
    table: Iterator[_Line],
    layout: Layout,
    decimal: str,
    n_columns: int,
    header: list[str] | None,
    reading: ReadState,
) -> Iterator[ParsedRow]:
    first, last = layout.data[0], layout.data[-1]
    adjacent = layout.data == list(range(first, last + 1))
    pick = operator.itemgetter(slice(first, last + 1)) if adjacent else operator.itemgetter(*layout.data)
    needed = max([*layout.data, *layout.carried.values()]) + 1
    sums, n_rows = np.zeros(len(layout.data)), 0
    for cells, nbytes, reading.line in table:
        if len(cells) != n_columns and (len(cells) < needed or any(map(str.strip, cells[n_columns:]))):
            if _is_comment(cells):
                continue
            raise _ragged(len(cells), n_columns)
        if needed < n_columns <= len(cells) and cells[needed].strip():
            raise _ragged(len(cells), needed)
        if header and cells[last].strip() == header[last] and [cell.strip() for cell in cells] == header:
            continue
        fields = _carried(cells, layout) if reading.carry else None
        if layout.whole_vectors:
            yield vector_cell(cells[first], reading.input_dim), fields, nbytes
            continue
        try:
            row = numbers(pick(cells), decimal)
        except RowFault as fault:
            cell = cells[position := layout.data[fault.column or 0]].strip()
            if cell and not is_number(cell) and cell.lower() not in MISSING:
                fault.problem += (
                    f"; a column that is not data goes in {flag('id_columns', position)}, "
                    f"and a header is declared with {flag('header', True)}"
                )
            raise
        if n_rows > 1 and any(_TOTAL.match(cells[i]) for i in layout.carried.values()):
            _refuse_totals(row, sums)
        yield row, fields, nbytes
        # Only now is the row known to be within float32's range, so that the sums cannot overflow.
        sums += row
        n_rows += 1


def _is_comment(cells: list[str]) -> bool:
    """NumPy's savetxt writes its footer so. With numbers in it, the line may be the row of the word "#"."""
    marked = cells[0] == "#" or cells[0].startswith("# ")
    return marked and not any(is_number(cell.strip()) or is_vector_cell(cell.strip()) for cell in cells)


def _carried(cells: list[str], layout: Layout) -> dict[str, str | None]:
    # Where a space follows every delimiter, also before the numbers, it is no part of a text.
    padded = layout.data[-1] > 0 and all(cell.startswith(" ") for cell in cells[1:])
    texts = {name: cells[i].strip(" ") if padded else cells[i] for name, i in layout.carried.items()}
    return {name: None if text == "\\N" else text for name, text in texts.items()}


def _refuse_totals(row: NDArray[np.float64], sums: NDArray[np.float64]) -> None:
    """The word "total" has an embedding too, so the numbers must bear the label out."""
    if 2 * np.count_nonzero(np.abs(row - sums) < np.abs(sums) / 100) > np.count_nonzero(sums):
        raise RowFault("found the totals of the rows above, expected a vector; remove this row")


def read_copy_text(blocks: Iterator[Block], reading: ReadState) -> Iterator[ParsedRow]:
    delimiter = reading.options.delimiter or "tab"
    reading.options = reading.options.model_copy(update={"delimiter": delimiter, "quotes": False})
    for row, fields, nbytes in read_table(blocks, reading):
        yield row, fields and {name: text and _unescape(text) for name, text in fields.items()}, nbytes


def _unescape(text: str) -> str:
    return _ESCAPE.sub(lambda match: _MEANINGS[match[1]], text)


class CsvWriter(TextWriter):
    """A header, the carried columns, then one column for each value of the sketch."""

    delimiter: ClassVar[str] = ","
    _needs_quotes = re.compile(r'[",;\t\r\n]|^\s|\s$')

    def cell(self, value: Any) -> str:
        text = "" if value is None else as_text(value)
        return '"' + text.replace('"', '""') + '"' if self._needs_quotes.search(text) else text

    def write_header(self) -> None:
        stem = self.sketch_name()
        names = [*map(self.cell, self.names), *(f"{stem}_{i}" for i in range(self.width))]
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


class PgvectorWriter(TextWriter):
    """COPY's text format: the carried columns, then ``[1,2,3]`` for a vector or ``101`` for bits."""

    _escapes: ClassVar = str.maketrans({"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"})

    def cell(self, value: Any) -> str:
        return "\\N" if value is None else as_text(value).translate(self._escapes)

    def append(self, sketches: NDArray[Any], columns: Columns) -> None:
        rows = zip(self.dimensions(sketches), self.cells(columns, len(sketches), self.cell), strict=True)
        for row, (sketch, cells) in enumerate(rows, self.n_rows):
            for name, cell in zip(columns, cells, strict=True):
                if "\0" in cell:
                    raise RowFault(f"the column {quote(name)} holds NUL, which PostgreSQL cannot store").at(
                        row
                    )
            vector = (sketch + ord("0")).tobytes() if self.bits else json_numbers(sketch)
            self.file.write(b"%b%b\n" % ("\t".join([*cells, ""]).encode(), vector))
