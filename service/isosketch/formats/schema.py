"""The names and types of the other columns, for one input or for all the shards of a folder."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

# An object with more distinct keys than this is a lookup table, not a record with fixed fields.
_MAX_MEMBERS = 256


@dataclass
class ColumnType:
    """What is known about the type of one column.

    Attributes:
        stated: The distinct NumPy dtypes or Arrow fields that inputs have stated for the column.
        seen: The Python types of the column's values, in inputs that state no type.
        low: The smallest integer seen, or 0.
        high: The largest integer seen, or 0.
        item: The type of the items of the lists that were seen.
        members: The types of the members of the objects that were seen.
        optional: Whether some input lacks the column.
        counts_rows: Whether the column is an unnamed pandas index. An input without it counts from 0.
    """

    stated: list[Any] = field(default_factory=list)
    seen: set[type] = field(default_factory=set)
    low: int = 0
    high: int = 0
    item: "ColumnType | None" = None
    members: dict[str, "ColumnType"] = field(default_factory=dict)
    optional: bool = False
    counts_rows: bool = False

    def state(self, stated: Any) -> None:
        if not any(type(known) is type(stated) and known == stated for known in self.stated):
            self.stated.append(stated)

    def add(self, values: Sequence[Any]) -> None:
        """Widen the type, so that it also holds these JSON values."""
        types = set(map(type, values))
        self.seen |= types - {type(None)}
        if int in types:
            integers = [value for value in values if type(value) is int]
            self.low, self.high = min(self.low, *integers), max(self.high, *integers)
        if list in types:
            self.item = self.item or ColumnType()
            self.item.add([item for value in values if type(value) is list for item in value])
        if dict in types:
            objects = [value for value in values if type(value) is dict]
            for name in dict.fromkeys(itertools.chain.from_iterable(objects)):
                if len(self.members) <= _MAX_MEMBERS:
                    self.members.setdefault(name, ColumnType()).add([value.get(name) for value in objects])

    @property
    def kind(self) -> str:
        """The type that holds the values seen without loss.

        It is null, bool, int64, uint64, float64, str, list or object. It is "mixed" if there is none.
        """
        if self.seen == {int} and self.low >= -(2**63) and self.high < 2**63:
            return "int64"
        if self.seen == {int}:
            return "uint64" if self.low >= 0 and self.high < 2**64 else "mixed"
        if self.seen in ({float}, {int, float}):
            return "float64" if max(-self.low, self.high) <= 2**53 else "mixed"
        if self.seen == {list} and self.item is not None:
            return "mixed" if self.item.kind == "mixed" else "list"
        if self.seen == {dict} and 0 < len(self.members) <= _MAX_MEMBERS:
            return "mixed" if any(member.kind == "mixed" for member in self.members.values()) else "object"
        if self.seen in ({bool}, {str}):
            return "bool" if bool in self.seen else "str"
        return "mixed" if self.seen else "null"

    def __str__(self) -> str:
        inner = {"list": f"<{self.item}>", "object": f"<{_listed(self.members)}>"}.get(self.kind, "")
        return " | ".join([*map(str, self.stated), self.kind + inner])


def _listed(types: Mapping[str, ColumnType]) -> str:
    return ", ".join(f"{name!r}: {column_type}" for name, column_type in types.items())


@dataclass
class Schema:
    """The other columns of an output. ``str(schema)`` changes only if a name or a type does.

    Attributes:
        metadata: The schema metadata of the first Parquet or Arrow input.
        from_arrow_stream: Whether the input is in Arrow's stream format.
    """

    columns: dict[str, ColumnType] = field(default_factory=dict)
    metadata: dict[bytes, bytes] = field(default_factory=dict)
    from_arrow_stream: bool = False

    @classmethod
    def of_text(cls, names: Iterable[str]) -> Self:
        return cls({name: ColumnType(seen={str}) for name in names})

    def add(self, columns: Mapping[str, Any]) -> None:
        """Widen the schema, so that it also holds the columns of this chunk."""
        for name, values in columns.items():
            column_type = self.columns.setdefault(name, ColumnType())
            if isinstance(values, list):
                column_type.add(values)
            elif isinstance(values, np.ndarray):
                column_type.state(values.dtype)
            else:
                import pyarrow as pa  # pyarrow is optional, and only its formats give such arrays.

                column_type.state(pa.field(name, values.type))

    def merge(self, other: "Schema") -> None:
        """Widen the schema, so that it also holds the columns that another input states."""
        lacking = self.columns.keys() ^ other.columns.keys() if self.columns else set()
        for name, theirs in other.columns.items():
            ours = self.columns.setdefault(name, ColumnType())
            for stated in theirs.stated:
                ours.state(stated)
            ours.seen |= theirs.seen
            ours.counts_rows |= theirs.counts_rows
        for name in lacking:
            self.columns[name].optional = True
        self.metadata = other.metadata | self.metadata
        self.from_arrow_stream |= other.from_arrow_stream

    def __str__(self) -> str:
        return _listed(self.columns)
