"""Splitting a table's lines into cells, and detecting its delimiter, decimal mark and header."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, IsosketchError, MalformedBody, quote
from isosketch.formats.candidates import VECTOR_NAMES, is_base64
from isosketch.formats.columns import TELLING_WIDTH, is_id_name
from isosketch.formats.options import DELIMITERS, flag
from isosketch.formats.reading import MAX_ROW_NBYTES, ReadState, row_error
from isosketch.formats.text.cells import INTEGER, MISSING, NUMBER, is_number, is_vector_cell
from isosketch.formats.text.decoding import check_row_nbytes
from isosketch.formats.text.number_run import NumberRun
from isosketch.formats.text.quoting import has_backslash_escapes, mark_quoted, with_doubled_quotes

# The csv module's limit is global, and too low for a whole vector in one cell. We limit rows ourselves.
csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_NBYTES))

_OPEN_LIST = re.compile(r'\s*+"?\[\s*+[-+.0-9][^\]]*+')
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_GLUED = re.compile(r"(?:\t\[?[-+]?[0-9]++\.?|[,;|](?: *+\[)?[-+]?[0-9]++\.)[0-9]*+(?:[eE][-+]?[0-9]++)?$")
# Lines around a table that are never rows: psql's rule and row count, and Markdown's code fence.
_FRAME = re.compile(r"(?:-{3,}+(?:\+-{3,}+)*+|\([0-9]++ rows?\)|```[a-z]*+)\s*+")
_UNSPACED = re.compile(r"[^ \t\r\n]+")
_SCORED_CELLS = 64

_LONG_FRACTION = re.compile(r"[.,][0-9]{6}")
_USUAL_NAMES = {"name", "label", "text", "word", "title", "class", "target"}
_WORD = re.compile(r"[^\W\d_]{3}")


class Record(NamedTuple):
    cells: list[str]
    nbytes: int
    line: int
    """The number of its first line."""
    numbers: NDArray[np.float64] | None = None
    """The values of the dialect's ``number_run``, if they are already parsed. Their cells then hold "0"."""


@dataclass
class Dialect:
    delimiter: str
    quotes: bool
    backslashes: bool = False
    """Whether a backslash escapes a quote from the start. Otherwise, the first line that shows it does."""
    number_run: NumberRun | None = None
    """It can be set while ``records`` runs, once the first records have shown the layout."""

    def records(self, lines: Iterator[str], state: ReadState) -> Iterator[Record]:
        """Each record. Sets ``state.line`` to its first line."""
        line_number, backslashes = state.line, self.backslashes
        pieces: list[str] = []

        def continued(first: str) -> Iterator[str]:
            nonlocal backslashes
            nbytes = 0
            for line in _starting_with(first, lines):
                opening = '"' if pieces else ""  # A later line of a record starts within a quoted cell.
                backslashes = backslashes or has_backslash_escapes(opening + line, self.delimiter)
                if backslashes:
                    line = with_doubled_quotes(opening + line, self.delimiter)[len(opening) :]
                pieces.append(line)
                check_row_nbytes(nbytes := nbytes + len(line), state)
                yield line

        for whole in lines:
            state.line = line_number = line_number + 1
            if _FRAME.fullmatch(whole):
                continue
            line, numbers = self.number_run.cut(whole) if self.number_run else (whole, None)
            nbytes = len(line)
            if self.quotes and '"' in line:
                pieces.clear()
                cells = self._quoted(continued(line), pieces)
                line_number += len(pieces) - 1
                nbytes = sum(map(len, pieces))
                mark_quoted(cells, "".join(pieces), self.delimiter)
            elif self.delimiter == " ":
                cells = _UNSPACED.findall(line)
            else:
                cells = line.rstrip("\r\n").split(self.delimiter)
            if self.delimiter == "," and "[" in line:
                cells = _join_lists(cells)
            if self.number_run and numbers is not None:
                self.number_run.restore_positions(cells)
            yield Record(cells, nbytes + len(whole) - len(line), state.line, numbers)

    def _quoted(self, lines: Iterator[str], pieces: list[str]) -> list[str]:
        try:
            cells = next(csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            # Spaces after a closing quote are forgiven, because that mistake cannot hide a row.
            padded = re.sub(f'" +(?={re.escape(self.delimiter)}|[\r\n]|$)', '"', pieces[0])
            if len(pieces) == 1 and padded != pieces[0]:
                pieces[0] = padded
                return self._quoted(iter([padded]), pieces)
            problem = (
                "a quote is never closed" if "end of data" in str(error) else "text follows a closing quote"
            )
        else:
            # In a word list, two words that contain a quote would swallow the rows between them.
            if self.delimiter == " " and len(pieces) > 1 and _is_whole_row(pieces[0], len(cells)):
                raise _quote_error("a quoted cell spans lines that are each a whole row")
            # In unquoted TSV, a text that starts with a quote would swallow the rows up to the next quote.
            if self.delimiter != "\t" or not any("\n" in cell and "\t" in cell for cell in cells):
                return cells
            problem = "a quoted cell spans lines and holds tabs, so it may be several rows"
            if pieces[0].count("\t") != len(cells) - 1 or len(cells) > 1 + pieces[-1].count("\t"):
                return cells
        raise _quote_error(problem)


def _quote_error(problem: str) -> IsosketchError:
    advice = f"if quotes are plain text here, give {flag('quotes', False)}"
    return row_error(f"{problem}; {advice}", kind=MalformedBody)


def _is_whole_row(line: str, n_cells: int) -> bool:
    words = line.split()
    return len(words) >= n_cells - 1 > 1 and "[" not in line and all(map(is_number, words[2 - n_cells :]))


def _starting_with(first: str, lines: Iterator[str]) -> Iterator[str]:
    yield first
    # Not `yield from`, which would close `lines` when this generator is dropped.
    for line in lines:  # noqa: UP028
        yield line


def _join_lists(cells: list[str]) -> list[str]:
    """Join the cells of a list such as ``[1,2,3]`` that has no quotes, or whose quotes were not obeyed."""
    joined: list[str] = []
    start = None
    for cell in cells:
        if start is None and _OPEN_LIST.fullmatch(cell) and is_number(cell.lstrip(' "[').strip()):
            start = len(joined)
        joined.append(cell)
        if start is not None and cell.rstrip().endswith(("]", ']"')):
            joined[start:] = [",".join(joined[start:]).strip('"')]
            start = None
    if start is not None:
        joined[start:] = [",".join(joined[start:])]
    return joined


def detect_dialect(head: Sequence[str], delimiter: str | None, state: ReadState) -> Dialect:
    """The dialect that reads most of the text as numbers or vectors. In a near tie, the commoner one wins."""
    quotes = state.options.quotes is not False
    delimiter = delimiter or _detect_delimiter(head, quotes, state)
    # Only a line before any cell with a line break is sure to start outside quotes.
    whole = itertools.takewhile(lambda line: line.replace('\\"', "").count('"') % 2 == 0, head)
    return Dialect(
        delimiter, quotes, quotes and any(has_backslash_escapes(line, delimiter) for line in whole)
    )


def _detect_delimiter(head: Sequence[str], quotes: bool, state: ReadState) -> str:
    present = [d for d in DELIMITERS.values() if d == "\t" or any(d in line for line in head)]
    best, best_score = None, 0.0
    for candidate in present:
        score = _score(Dialect(candidate, quotes), head, state)
        if score > 1.05 * best_score:
            best, best_score = candidate, score
    return best or max(",\t;|", key="".join(head[-1:]).count)


def _score(dialect: Dialect, head: Sequence[str], state: ReadState) -> float:
    """The fraction of the text that ``dialect`` reads as numbers or vectors.

    Only the lower rows count, because the upper ones may be titles. Only a row's first cells count.
    """
    rows: list[list[str]] = []
    scratch = ReadState(None, max_row_nbytes=state.max_row_nbytes)
    try:
        for cells, *_ in dialect.records(iter(head), scratch):
            if any(map(str.strip, cells)):
                rows.append(cells[:_SCORED_CELLS])
    except IsosketchError:
        # If this is the right delimiter, the error is raised again when the rows are read.
        if dialect.quotes:
            return 0.9 * _score(Dialect(dialect.delimiter, quotes=False), head, state)
    rows = rows[max(len(rows) // 2, len(rows) - 8) :]
    # Under the wrong delimiter, an id and the first number after it share a cell.
    plausible = [row for row in rows if is_vector_cell(row[0].strip()) or not _GLUED.search(row[0])]
    covered = sum((len(cell) + 1) * _weight(cell.strip()) for row in plausible for cell in row)
    return covered / max(1, sum(len(cell) + 1 for row in rows for cell in row))


def _weight(cell: str) -> float:
    if is_number(cell):
        return 1.0
    if not is_vector_cell(cell):
        return 0.0
    # Without brackets, a list in one cell is more likely several cells under another delimiter.
    return 1.0 if cell[-1] in "]})" or "/" in cell else 0.8


def detect_decimal(cells: Sequence[str]) -> str:
    """The decimal mark of these cells. ``1,234`` is ambiguous, because its comma may separate thousands."""
    commas = [cell for cell in cells if "," in cell and NUMBER["comma"].fullmatch(cell)]
    if len(commas) <= sum("." in cell for cell in cells):
        return "point"
    if all(map(_GROUPED.fullmatch, commas)):
        raise MalformedBody(
            f"the comma in {quote(commas[0])} may be a decimal mark or a thousands separator; if it is a "
            f"decimal mark, give {flag('decimal', 'comma')}, and otherwise save the numbers without it"
        )
    return "comma"


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_vector_cell(cell) or (len(cell) > 64 and is_base64(cell))


def find_header(sample: list[list[str]], lines: list[int], state: ReadState) -> tuple[list[str] | None, int]:
    """The column names, if there are any, and the position in ``sample`` of the first row of data."""
    if not sample:
        return None, 0
    rows = [[cell.strip() for cell in cells] for cells in sample]
    # The lower rows give the table's shape, because the upper ones may be titles.
    lower = [row for row in rows if any(map(_is_value, row))] or rows[-1:]
    width = Counter(map(len, reversed(lower))).most_common(1)[0][0]
    lower = [row for row in lower if len(row) == width][-8:]
    valued = [i for i in range(width) if any(_is_value(row[i]) for row in lower)]
    for start, row in enumerate(rows):
        row = _as_names(row, lower, rows[start + 1 : start + 2])
        if row and not _is_title(row, width, valued):
            break
    else:
        return None, 0
    has_header = state.options.header
    if has_header is None:
        below = [cells for cells in rows[start + 1 :] if len(cells) == width]
        has_header = _is_header(row, below, lines[start], state)
    if has_header:
        return row, start + 1
    # If no header follows, a title that is shaped like a row may be a row that has lost its numbers.
    for above, line in zip(rows[:start], lines, strict=False):
        if len(above) == width and above[0] and valued and valued[0] > 0 and not above[0].startswith("# "):
            raise MalformedBody(
                f"found {quote(above[0])} and no numbers, so the line is a title or an empty row; "
                f"if it is a title, give {flag('skip_lines', line)}",
                line=line,
            )
    return None, start


def _as_names(row: list[str], lower: list[list[str]], following: list[list[str]]) -> list[str]:
    """The row's cells, lined up with the columns as a header's would be. A comment gives an empty list."""
    width = len(lower[0])
    ids = [cells[0] for cells in lower]
    # NumPy's savetxt writes its header as a comment. "#" alone may also name a column of row numbers.
    if row[0].startswith("# ") or (row[0] == "#" and not all(map(INTEGER.fullmatch, ids))):
        row = row[1:] if row[0] == "#" else [row[0][2:], *row[1:]]
        return row if len(row) == width else []
    if len(row) != width - 1 or not all(row) or any(map(_is_value, row)):
        return row
    if not any(cells[-1] for cells in lower):
        return [*row, ""] if width > 2 else row  # The rows end with a delimiter, and the header does not.
    # R leaves out the name of the column of row names, which are text or count up.
    counts = all(map(INTEGER.fullmatch, ids)) and len({int(n) - i for i, n in enumerate(ids)}) == 1 < len(ids)
    data_follows = following and any(map(_is_value, following[0]))
    if width > 2 and data_follows and (counts or not _is_value(ids[0])):
        return ["", *row]
    return row


def _is_title(row: list[str], width: int, valued: list[int]) -> bool:
    filled = [cell for cell in row if cell]
    if any(_is_value(cell) or cell.lower() in MISSING for cell in filled):
        return False
    if len(row) != width and len(filled) != width and filled and _WORD.search(filled[0]):
        return True
    # Spreadsheets pad a title with delimiters. A header names every column of data but an index.
    return any(i >= len(row) or not row[i] for i in valued if i > 0) and len(filled) <= max(1, width // 2)


def _is_header(row: list[str], below: list[list[str]], line: int, state: ReadState) -> bool:
    values = [cell for cell in row if _is_value(cell) or cell.lower() in MISSING]
    if not values:
        if below or len(row) >= (state.input_dim or 2) or VECTOR_NAMES & {name.lower() for name in row}:
            return True
        raise InvalidBatch(f"found {quote(' '.join(row))}, expected rows of numbers", line=line)
    if not all(map(INTEGER.fullmatch, values)):
        return False
    # All the row's numbers are integers, as in the header that pandas gives to unnamed columns.
    numbered = [i for i, cell in enumerate(row) if INTEGER.fullmatch(cell)][:64]
    under = [cells[i] for cells in below for i in numbered if i < len(cells) and cells[i]]
    if under and all(map(is_vector_cell, under)):
        return True
    several, wide = len(values) > 1, len(values) >= TELLING_WIDTH
    rising = all(int(a) < int(b) for a, b in itertools.pairwise(values))
    from_zero = values == [str(i) for i in range(len(values))]
    # R, MATLAB and spreadsheets number their columns from 1.
    from_one = several and values == [str(i + 1) for i in range(len(values))]
    # pandas writes every float with a point, so a row of its data would not be bare integers.
    above_fractions = 2 * sum(is_number(cell) and not INTEGER.fullmatch(cell) for cell in under) > len(under)
    names = [cell for i, cell in enumerate(row) if not INTEGER.fullmatch(cell) and (cell or i == 0)]
    id_names = [name for name in names if is_id_name(name)]  # An index has an empty name.
    has_usual_name = any(name.lower() in _USUAL_NAMES for name in names)

    if rising and id_names and (from_zero or above_fractions):
        return True
    if (from_zero or from_one) and above_fractions and (wide or has_usual_name):
        return True
    if from_zero and several and _computed(under):
        return True
    may_be_numbering = from_zero and (several or above_fractions)
    may_be_some_columns = rising and (any(id_names) or (above_fractions and (wide or from_one)))
    if may_be_numbering or may_be_some_columns:
        raise MalformedBody(
            f"found {quote(','.join(row))}, which may be a header of column numbers or a row of data; "
            f"give {flag('header', True)} or {flag('header', False)}",
            line=line,
        )
    return False


def _computed(cells: list[str]) -> bool:
    """Whether a program wrote these numbers: none is a bare integer, and most have many digits."""
    long = sum(bool(is_number(cell) and _LONG_FRACTION.search(cell)) for cell in cells)
    return 2 * long > len(cells) and not any(map(INTEGER.fullmatch, cells))
