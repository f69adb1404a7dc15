"""A shortcut for wide tables: parsing a line's adjacent numbers without making a string of each."""

import re

import numpy as np
from numpy.typing import NDArray

from isosketch.formats.text.json_scan import flat_numbers

# With fewer numbers than this, the shortcut saves nothing.
MIN_NUMBERS = 16


class NumberRun:
    """The columns from ``first`` to ``last`` of a table, which all hold numbers with a decimal point.

    Only a plain line takes the shortcut. Any other is split into cells, which also finds its errors.
    """

    def __init__(
        self, delimiter: str, quotes: bool, first: int, last: int, n_columns: int, header: list[str] | None
    ) -> None:
        self._delimiter, self._first = delimiter, first
        self._count, self._n_after = last + 1 - first, n_columns - 1 - last
        self._last_name = header[last] if header else None
        mark = re.escape(delimiter)
        cell = rf'(?:"(?:[^"\\]++|"")*+"|[^"{mark}]*+)' if quotes else rf"[^{mark}]*+"
        self._before = re.compile(f"(?:{cell}{mark}){{{first}}}")
        self._after = re.compile(rf"(?:{mark}{cell}){{{self._n_after}}}[\r\n]*+")

    def cut(self, line: str) -> tuple[str, NDArray[np.float64] | None]:
        """The line with one cell in place of the run, and the run's numbers. Else the line and None."""
        if "[" in line or not (before := self._before.match(line)):
            return line, None
        start, stop = before.end(), len(line) - line.endswith(("\r", "\n")) - line.endswith("\r\n")
        for _ in range(self._n_after):
            stop = line.rfind(self._delimiter, start, max(stop, start))
        if stop < start or not self._after.fullmatch(line, stop):
            return line, None
        text = line[start:stop]
        # Spaces may be padding, and a repeated header may have numbers as its names.
        if " " in text or text[text.rfind(self._delimiter) + 1 :].strip() == self._last_name:
            return line, None
        if self._delimiter != ",":
            if "," in text:
                return line, None
            text = text.replace(self._delimiter, ",")
        numbers = flat_numbers(f"[{text}]".encode("utf-8", "replace"))
        if numbers is None or len(numbers) != self._count:
            return line, None
        return f"{line[:start]}0{line[stop:]}", numbers

    def restore_positions(self, cells: list[str]) -> None:
        """Fill the run's place among the cells of a line that was cut, so that later cells move back."""
        cells[self._first : self._first + 1] = ["0"] * self._count
