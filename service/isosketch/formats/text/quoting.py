"""What Python's csv module cannot tell about quoted cells: Spark's backslash escapes, and quoted nulls."""

import functools
import re

_STANDARD = r'(?:[^"]++|"")*+'
_BACKSLASHED = r'(?:[^"\\]++|\\.)*+'
_ESCAPE = re.compile(r'\\([\\"])')


class Quoted(str):
    """A cell that was in quotes, and so is text although it looks like a null."""


@functools.lru_cache(maxsize=16)
def _cell_pattern(delimiter: str, inside: str) -> re.Pattern[str]:
    """A cell with the delimiter after it. The groups are a quoted cell's text and its closing quote."""
    mark = re.escape(delimiter)
    return re.compile(rf'(?: *+"({inside})("|\Z)|(?! *+")[^{mark}]*+)(?:{mark}|\s*+\Z)', re.DOTALL)


def _cells(text: str, delimiter: str, inside: str) -> list[re.Match[str]] | None:
    cells, position = [], 0
    while position < len(text):
        if not (cell := _cell_pattern(delimiter, inside).match(text, position)):
            return None
        cells.append(cell)
        position = cell.end()
    return cells


def has_backslash_escapes(line: str, delimiter: str) -> bool:
    r"""Whether a line makes more sense if ``\"`` is a quote within a cell, as Spark writes it."""

    def sense(inside: str) -> int:
        cells = _cells(line, delimiter, inside)
        return 0 if not cells else 1 if cells[-1][2] == "" else 2  # Invalid, left open, or complete.

    return '\\"' in line and sense(_BACKSLASHED) > sense(_STANDARD)


def with_doubled_quotes(line: str, delimiter: str) -> str:
    """A line with backslash escapes, as standard CSV. Spark escapes nothing outside quotes."""
    cells = _cells(line, delimiter, _BACKSLASHED) if "\\" in line else None
    if cells is None:
        return line
    return "".join(
        cell[0] if cell[1] is None else _ESCAPE.sub(lambda found: found[1].replace('"', '""'), cell[0])
        for cell in cells
    )


def mark_quoted(cells: list[str], text: str, delimiter: str) -> None:
    r"""Turn the cells that ``text`` has as ``""`` or ``"\N"`` into ``Quoted``."""
    if ("" in cells and '""' in text) or '"\\N"' in text:
        for i, cell in enumerate((_cells(text, delimiter, _STANDARD) or [])[: len(cells)]):
            if cell[1] in ("", "\\N") and cell[1] == cells[i]:
                cells[i] = Quoted(cells[i])
