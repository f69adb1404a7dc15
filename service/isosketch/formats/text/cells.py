"""Parsing the numbers, or the whole vector, in a table's cells or in a JSON string."""

import binascii
import contextlib
import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import InvalidBatch, quote
from isosketch.formats.options import flag
from isosketch.formats.reading import ReadState, Row, SparseRow, not_float32, row_error
from isosketch.formats.text.json_scan import flat_numbers

# The quantifiers are possessive, so that no input causes backtracking. U+2212 is the typographic minus.
_POINT = r"[-+−]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
_COMMA = r"[-+−]?+(?:[0-9]++(?:,[0-9]++)?+|,[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
NUMBER = {"point": re.compile(_POINT), "comma": re.compile(_COMMA)}
INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_NO_VALUE = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n"}
# Words that stand in place of a number.
MISSING = _NO_VALUE - {""} | {"inf", "-inf", "+inf"}
MISSING |= {"infinity", "-infinity", "#div/0!", "#value!", "#num!", "#ref!"}

_PLAIN = re.compile(r"[-+.,0-9eE \t]*+")
_ITEM = rf"(?:{_POINT}|-?nan|-?inf|np\.|\.\.\.)"
_BRACKETED = re.compile(rf"(?:(?:array|tensor)\()?+[\[{{(][\[\s]*+{_ITEM}", re.IGNORECASE)
_BARE = re.compile(rf"{_POINT}(?:(?:,\s*+{_POINT}){{2,}}+|(?:\s++{_POINT}){{2,}}+)")
_CALL = re.compile(r"(?:array|tensor)\((\[[^\]]*+\])[^\[\]]*+")
# A model that embeds one text at a time gives an array of shape (1, width).
_ONE_ROW = re.compile(r"(?:(?:array|tensor)\()?+\[\s*+(\[[^\[\]]*+\])\s*+\][^\[\]]*+")
_NUMPY_SCALAR = re.compile(r"np\.(?:float|int|uint)[0-9]{1,2}\(([^()]*+)\)")
_SPARSEVEC = re.compile(r"\{([^{}]*+)\}/([1-9][0-9]{0,9})")


def is_number(cell: str) -> bool:
    return bool(NUMBER["point"].fullmatch(cell) or NUMBER["comma"].fullmatch(cell))


def is_vector_cell(cell: str) -> bool:
    if cell.startswith("{}/"):
        return True
    if _BRACKETED.match(cell):
        if cell[0] == "(" and "," not in cell:
            return False  # Accountants write a negative number as (1.5).
        return cell[-1] in "]})" or bool(_SPARSEVEC.fullmatch(cell))
    return bool(_BARE.fullmatch(cell))


def numbers(cells: Sequence[str], decimal: str = "point") -> NDArray[np.float64]:
    """The cells as finite numbers. An error's column is the position in ``cells``."""
    text = ",".join(cells) if decimal == "point" else ";".join(cells)
    if "[" not in text and (decimal == "point" or "." not in text):
        if decimal == "comma":
            text = text.replace(",", ".").replace(";", ",")
        row = flat_numbers(f"[{text}]".encode("utf-8", "replace"))
        # The row is too long if a cell contains a separator.
        if row is not None and len(row) == len(cells):
            return row
        # "+1" and "1." are not JSON, but they are common enough to need a path faster than the loop below.
        if _PLAIN.fullmatch(text) and text.count(",") + 1 == len(cells):
            with contextlib.suppress(ValueError):
                if np.isfinite(row := np.array(text.split(","), np.float64)).all():
                    return row
    return np.array([_number(cell.strip(), decimal, column) for column, cell in enumerate(cells)], np.float64)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _NO_VALUE


def optional_numbers(cells: Sequence[str], decimal: str, state: ReadState) -> NDArray[np.float64] | None:
    """Like ``numbers``, but None if no cell has a value and such rows are allowed."""
    try:
        return numbers(cells, decimal)
    except InvalidBatch as error:
        if not all(map(is_missing, cells)):
            raise
        state.allow_missing(error)
        return None


def optional_vector_cell(cell: str, state: ReadState) -> Row | None:
    """Like ``vector_cell``, but None if the cell has no value and such rows are allowed."""
    try:
        return vector_cell(cell, state)
    except InvalidBatch as error:
        if not all(map(is_missing, re.split(r"[,\s]", cell.strip(" []{}")))):
            raise
        state.allow_missing(error)
        return None


def _number(cell: str, decimal: str, column: int) -> float:
    if NUMBER[decimal].fullmatch(cell):
        value = float(cell.replace(",", ".").replace("−", "-"))
        if math.isfinite(value):
            return value
        raise row_error(f"found {quote(cell)}, expected a number within float32's range of ±3.4e38", column)
    if is_number(cell):
        other = "comma" if decimal == "point" else "point"
        raise row_error(
            f"found {quote(cell)}, expected a number with a decimal {decimal} and no thousands separator; "
            f"if the mark is a {other} throughout, give {flag('decimal', other)}",
            column,
        )
    raise row_error(f"found {quote(cell) if cell else 'an empty cell'}, expected a finite number", column)


def vector_cell(cell: str, state: ReadState) -> Row:
    """Parse a vector that is base64, or was printed by JSON, pgvector, PostgreSQL, NumPy or PyTorch."""
    cell = cell.strip()
    if cell.startswith("[") and cell.find("[", 1) < 0:
        row = flat_numbers(cell.encode("utf-8", "replace"))
        if row is not None:
            return row
    if not cell or cell.lower() in MISSING:
        raise row_error(f"found {quote(cell) if cell else 'an empty cell'}, expected a vector")
    if "..." in cell or "…" in cell:
        raise row_error(
            "the vector was printed with '...' in place of values, which are lost; export it again"
        )
    if match := _SPARSEVEC.fullmatch(cell):
        return _sparsevec(match[1], int(match[2]))
    if match := _CALL.fullmatch(cell) or _ONE_ROW.fullmatch(cell):
        cell = match[1]
    if cell[0] + cell[-1] in ("[]", "{}", "()"):
        cell = _NUMPY_SCALAR.sub(r"\1", cell[1:-1])
        if cell.lstrip().startswith("["):
            raise row_error("found a nested list, expected a number; flatten each vector before saving it", 0)
    elif cell[0] in "[{(":
        raise row_error(f"the vector {quote(cell)} has no closing bracket; it may have been cut off")
    elif not re.search(r"[\s,.]", cell) and not is_number(cell):
        return base64_row(cell, state)
    return numbers(cell.split(",") if "," in cell else cell.split())


def _sparsevec(entries: str, width: int) -> SparseRow:
    """Parse pgvector's ``{index:value,…}/width``. Its indices count from 1."""
    pairs = [entry.partition(":") for entry in entries.split(",")] if entries.strip() else []
    for index, _, _ in pairs:
        if not INTEGER.fullmatch(index.strip()) or not 1 <= int(index) <= width:
            raise row_error(f"found the sparsevec index {quote(index)}, expected 1 to {width}")
    indices = np.array([int(index) - 1 for index, _, _ in pairs], np.int64)
    try:
        return SparseRow(indices, numbers([value for _, _, value in pairs]), width)
    except InvalidBatch as error:
        raise error.at(column=int(indices[error.context["column"]])) from None  # type: ignore[call-overload]


def base64_row(text: str, state: ReadState) -> NDArray[np.float32]:
    try:
        data = binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        raise row_error(
            f"found the string {quote(text)}, expected a list of numbers or base64 of little-endian float32"
        ) from None
    return binary_row(data, state, "base64")


def binary_row(data: bytes, state: ReadState, what: str) -> NDArray[np.float32]:
    """Bytes as little-endian float32. ``what`` names their form in a message."""
    input_dim = state.input_dim
    if len(data) % 4 or (input_dim is not None and len(data) != 4 * input_dim):
        expected = "a multiple of 4" if input_dim is None else 4 * input_dim
        guess = {8: "float64", 2: "float16"}.get(len(data) / (input_dim or math.inf))  # type: ignore[call-overload]
        raise row_error(
            f"found {what} of {len(data)} bytes, expected {expected} for little-endian float32"
            + (f"; that is the size of {guess}, so convert it first" if guess else "")
        )
    row = np.frombuffer(data, "<f4")
    if input_dim is None and len(row):
        if not _is_plausible(row):
            raise row_error(
                f"the {len(data)} bytes of {what} give implausible values as {len(row)} float32, so they "
                "may be float16, float64 or int8; convert them to float32, or if they are float32, "
                f"give {flag('input_dim', len(row))}"
            )
        line = state.line or state.first_line
        state.notes["width"] = (
            f"The width {len(row)} comes from reading the {len(data)} bytes of {what} "
            f"{f'on line {line}' if line else 'in the first vector'} as float32. "
            f"If they are of another type, the result is wrong. To check, give {flag('input_dim', 'N')}."
        )
    if not (finite := np.isfinite(row)).all():
        column = int(finite.argmin())
        raise row_error(not_float32(row[column]), column)
    return row


def _is_plausible(row: NDArray[np.float32]) -> bool:
    """Whether these could be a vector's values. Bytes of another type give exponents all over the range."""
    if not len(sizes := np.sort(np.abs(row[row != 0]))):
        return True
    # The upper quartile of normal values is about 4 times the lower one.
    is_spread = len(sizes) >= 8 and sizes[3 * len(sizes) // 4] / 256 > sizes[len(sizes) // 4]
    return bool(1e-9 < sizes[-1] < 1e12) and not is_spread
