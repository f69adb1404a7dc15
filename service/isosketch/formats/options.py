"""The options that tell a reader how to interpret an input."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from isosketch.errors import InvalidOption, quote
from isosketch.models.base import invalid

DELIMITERS = {"comma": ",", "tab": "\t", "semicolon": ";", "pipe": "|", "space": " "}


class ReadOptions(BaseModel):
    """How to read an input. Each field is also a query option and a command-line flag."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    input_dim: int | None = Field(
        None, ge=1, le=2**32, description="The width of raw or sparse rows, if no projection gives it."
    )
    header: bool | None = Field(None, description="Whether a table's first row names its columns.")
    id_columns: str | None = Field(
        None,
        description="The columns that are not part of the vector, as comma-separated names or 0-based "
        "positions. With `none`, every column of numbers is part of the vector.",
    )
    vector_column: str | None = Field(
        None,
        description="The name or 0-based position of the column, field or array that holds whole vectors. "
        "A dotted path such as `_source.embedding` names a field of a nested record.",
    )
    delimiter: str | None = Field(
        None,
        description="A table's delimiter: `comma`, `tab`, `semicolon`, `pipe`, `space` or one character.",
    )
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark of a table.")
    quotes: bool | None = Field(None, description="Whether double quotes enclose a table's cells.")
    skip_lines: int | None = Field(None, ge=0, description="The number of lines to skip above a table.")
    charset: str | None = Field(
        None, description="The encoding of the text, such as `cp1252`. A byte-order mark overrides it."
    )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, object]) -> Self:
        """Options from Python keywords, in which a column may be an integer and ``id_columns`` a list."""
        options = dict(keywords)
        for name, value in keywords.items():
            if name not in cls.model_fields:
                raise InvalidOption(f"option {name}: expected one of {', '.join(cls.model_fields)}")
            # pydantic would read header=0 as False, but in pandas it means that there is a header.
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


NO_OPTIONS = ReadOptions()

OnMissing = Literal["error", "skip", "keep"]


@dataclass(frozen=True)
class WriteOptions:
    """How to write a file of sketches.

    Attributes:
        column: The name of the sketch's column. The default is ``sketch``.
        keep_missing: Whether a row without a vector is written with a null sketch, or is left out.
        escape_formulas: Whether CSV and TSV get an apostrophe before text that a spreadsheet would run.
    """

    column: str | None = None
    keep_missing: bool = False
    escape_formulas: bool = True


DEFAULT_WRITING = WriteOptions()


def encoding_name(charset: str) -> str:
    """Python's name for a character encoding. Codecs of other kinds, such as zlib, are rejected."""
    try:
        name = codecs.lookup(charset).name
        "".encode(name)
    except (LookupError, ValueError):
        name = None
    if name is None or name in {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "utf-7"}:
        raise InvalidOption(f"charset is {quote(charset)}; expected an encoding such as utf-8 or cp1252")
    return name


def flag(option: str, value: object) -> str:
    """An option in both spellings, for use in a message: ``?header=true (--header)``."""
    dashed = option.replace("_", "-")
    if isinstance(value, bool):
        return f"?{option}={str(value).lower()} (--{'' if value else 'no-'}{dashed})"
    return f"?{option}={value} (--{dashed} {value})"
