"""What a caller may say about an input, and how much of it may be read."""

import codecs
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from isosketch.errors import InvalidOption, LimitExceeded, quote
from isosketch.models.base import invalid

DELIMITERS = {"comma": ",", "tab": "\t", "semicolon": ";", "pipe": "|", "space": " "}


class ReadOptions(BaseModel):
    """Settles what an input leaves open. Each field is a query option and a command-line flag."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    input_dim: int | None = Field(
        None, ge=1, le=2**32, description="Width of raw or sparse rows, where no projection gives it."
    )
    header: bool | None = Field(None, description="Whether a table's first row names its columns.")
    id_columns: str | None = Field(
        None,
        description="Columns that are not data: names or 0-based positions, separated by commas, or `none`.",
    )
    vector_column: str | None = Field(
        None, description="The column, field or array that holds whole vectors: a name or a 0-based position."
    )
    delimiter: str | None = Field(
        None,
        description="Between a table's cells: `comma`, `tab`, `semicolon`, `pipe`, `space` or a character.",
    )
    decimal: Literal["point", "comma"] | None = Field(None, description="A table's decimal mark.")
    quotes: bool | None = Field(None, description="Whether double quotes enclose a table's cells.")
    skip_lines: int | None = Field(None, ge=0, description="Lines to pass over at the top of a table.")
    charset: str | None = Field(
        None, description="Encoding of text that has no byte-order mark, such as `cp1252`."
    )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, object]) -> Self:
        """Options as Python spells them: columns may be positions, and several may be a list."""
        options = dict(keywords)
        for name, value in keywords.items():
            if name not in cls.model_fields:
                raise InvalidOption(f"option {name}: expected one of {', '.join(cls.model_fields)}")
            # To pandas, header=0 means that there is a header.
            if name == "header" and not isinstance(value, bool | None):
                raise InvalidOption(f"option header: expected True or False, found {value!r:.40}")
            if name == "id_columns" and isinstance(value, list | tuple):
                options[name] = ",".join(map(str, value)) or "none"
            elif name in ("id_columns", "vector_column") and isinstance(value, Integral):
                options[name] = str(value)
        try:
            return cls.model_validate(options)
        except ValidationError as error:
            raise invalid(error.errors(), "option") from None

    def width(self, input_dim: int | None) -> int | None:
        """The width that rows must have, from the projection or from the option."""
        if input_dim is not None and self.input_dim not in (None, input_dim):
            raise InvalidOption(
                f"input_dim is given as {self.input_dim}, but the projection takes {input_dim}"
            )
        return self.input_dim if input_dim is None else input_dim

    def delimiter_character(self) -> str | None:
        if self.delimiter is None:
            return None
        character = {**DELIMITERS, "\\t": "\t"}.get(self.delimiter, self.delimiter)
        if len(character) != 1 or character.isalnum() or character in '"\r\n\0.+-':
            raise InvalidOption(
                f"delimiter is {quote(self.delimiter)}; expected {', '.join(DELIMITERS)} "
                "or one character that cannot be part of a number"
            )
        return character


@dataclass(frozen=True)
class ReadLimits:
    """``max_values`` counts stored numbers: rows × width when dense, non-zeros when sparse."""

    max_rows: int = sys.maxsize
    max_values: int = sys.maxsize

    def check(self, rows: int, values: int) -> None:
        if rows > self.max_rows:
            raise LimitExceeded(
                f"the batch has at least {rows} rows; the limit is {self.max_rows}. Send it in parts",
                limit=self.max_rows,
            )
        if values > self.max_values:
            raise LimitExceeded(
                f"the batch has at least {values} values; the limit is {self.max_values}. Send it in parts",
                limit=self.max_values,
            )


NO_OPTIONS = ReadOptions()
NO_LIMITS = ReadLimits()


def codec_name(charset: str) -> str:
    """Python's name for a character encoding. Its other codecs (zlib, punycode, escapes) are refused."""
    try:
        name = codecs.lookup(charset).name
        "".encode(name)
    except (LookupError, ValueError):
        name = None
    if name is None or name in {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "utf-7"}:
        raise InvalidOption(f"charset is {quote(charset)}; expected an encoding such as utf-8 or cp1252")
    return name


def flag(option: str, value: object) -> str:
    """An option as it is written over HTTP and on the command line, for messages."""
    dashed = option.replace("_", "-")
    if isinstance(value, bool):
        return f"?{option}={str(value).lower()} (--{'' if value else 'no-'}{dashed})"
    return f"?{option}={value} (--{dashed} {value})"
