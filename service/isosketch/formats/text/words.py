"""Word vectors, as word2vec, GloVe and fastText write them: a word, then numbers, with single spaces between.

A word may hold any white space, and quotes are plain text. So a line is split from its right end.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from isosketch.formats.reading import ParsedRow, ReadState, wrong_width
from isosketch.formats.schema import Schema
from isosketch.formats.text.cells import INTEGER, NUMBER, optional_numbers

_COUNTS = re.compile(r"([0-9]{1,12}) ([1-9][0-9]{0,8})\s*")
# The first cell of a table may hold white space, or the start of its vector. Most words do not.
_NOT_A_WORD = re.compile(r"[ \t]|[,;|:=\[][-+]?[0-9]|^[-+]?[.0-9]")
_SAMPLE_LINES = 16


class WordLayout(NamedTuple):
    width: int
    stated_rows: int | None
    """The number of rows that a first line such as ``12 32`` states."""


def _cells(line: str) -> list[str]:
    return line.rstrip("\r\n").rstrip(" ").split(" ")


def _is_fraction(cell: str) -> bool:
    return bool(NUMBER["point"].fullmatch(cell)) and not INTEGER.fullmatch(cell)


def detect_words(head: Sequence[str], state: ReadState) -> WordLayout | None:
    """The layout, if the first lines are word vectors and no option asks for a table."""
    options = state.options
    as_table = options.header or options.quotes or options.id_columns or options.vector_column
    if not head or as_table or options.decimal == "comma" or options.delimiter_character() not in (None, " "):
        return None
    counts = _COUNTS.fullmatch(head[0])
    rows = [_cells(line) for line in head[bool(counts) :][:_SAMPLE_LINES] if line.strip()]
    if not rows:
        return WordLayout(int(counts[2]), 0) if counts and counts[1] == "0" and counts[2] != "1" else None
    width = Counter(map(len, rows)).most_common(1)[0][0] - 1
    if counts and 1 < int(counts[2]) == width:
        return WordLayout(width, int(counts[1]))
    if counts or width < 2 or any(len(row) <= width for row in rows):
        return None
    words, values = [" ".join(row[:-width]) for row in rows], [row[-width:] for row in rows]
    if not all(NUMBER["point"].fullmatch(cell) for row in values for cell in row[:64]):
        return None
    # Integers in the first row or column may be a header or an id, and R and pandas put names in quotes.
    has_integers = not any(map(_is_fraction, values[0])) or any(
        not any(_is_fraction(row[end]) for row in values) for end in (0, -1)
    )
    quoted = [word for word in words if len(word) > 2 and word[0] == word[-1] == '"']
    is_quoted = len(quoted) == len(words) or any(" " in word for word in quoted)
    are_words = 2 * sum(bool(word and not _NOT_A_WORD.search(word)) for word in words) > len(words)
    return WordLayout(width, None) if are_words and not has_integers and not is_quoted else None


def read_words(lines: Iterator[str], layout: WordLayout, state: ReadState) -> Iterator[ParsedRow]:
    width, n_rows = layout.width, 0
    state.schema, state.input_dim = Schema.of_text(["id"]), state.input_dim or width
    if layout.stated_rows is not None:
        next(lines)
        state.line += 1
    for line in lines:
        state.line += 1
        if not line.strip():
            continue
        cells = _cells(line)
        word, values = cells[:-width], cells[-width:]
        if cells[0] == "#" and not any(map(_is_fraction, cells)):
            continue  # This is a footer from NumPy's savetxt.
        if not word or (len(word) > 1 and _is_fraction(word[-1])):
            raise wrong_width(len(cells) - 1, width)
        yield optional_numbers(values, "point", state), {"id": " ".join(word)}, len(line)
        n_rows += 1
    if layout.stated_rows not in (None, n_rows):
        state.notes["count"] = f"The first line states {layout.stated_rows} words, but {n_rows} follow it."
