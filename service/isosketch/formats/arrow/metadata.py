"""The schema metadata in which pandas, Hugging Face datasets and Spark describe the columns.

Each library trusts its description more than the schema. So the output's must not name the vector's column.
"""

import contextlib
import json
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pyarrow as pa

from isosketch.formats.schema import Schema

PROJECTION_ID = b"isosketch.projection_id"

_SPARK = b"org.apache.spark.sql.parquet.row.metadata"
_SPARK_TYPES = {pa.float32(): "float", pa.int8(): "byte", pa.uint8(): "short"}
# These describe the input's columns, and readers do without them.
_STALE = (b"ARROW:schema", b"parquet.avro.schema", b"avro.schema", b"iceberg.schema")
# Metadata comes from the input, so it may be anything.
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)


def range_index(metadata: Mapping[bytes, bytes], taken: Collection[str]) -> tuple[str, range, bool] | None:
    """A pandas RangeIndex, which is stored in the metadata: a name for its column, its values, and whether
    it is unnamed. Returns None if it is unnamed and only counts the rows from 0.
    """
    try:
        (index,) = json.loads(metadata[b"pandas"])["index_columns"]
        values, unnamed = range(index["start"], index["stop"], index["step"]), index["name"] is None
        if max(abs(values.start), abs(values.stop)) >= 2**63 or (unnamed and values == range(len(values))):
            return None
    except _DAMAGE:
        return None
    name = "index" if unnamed else str(index["name"])
    while name in taken:
        name += "_0"
    return name, values, unnamed


def with_index_column(metadata: Mapping[bytes, bytes], name: str) -> dict[bytes, bytes]:
    """The metadata after a RangeIndex has become the column ``name``."""
    pandas = json.loads(metadata[b"pandas"])
    entry = _index_entry(pandas["index_columns"][0]["name"], name)
    columns = pandas.get("columns")
    pandas |= {"index_columns": [name], "columns": [*(columns if isinstance(columns, list) else []), entry]}
    return {**metadata, b"pandas": json.dumps(pandas).encode()}


def _index_entry(name: str | None, column: str) -> dict[str, Any]:
    return {
        "name": name,
        "field_name": column,
        "pandas_type": "int64",
        "numpy_type": "int64",
        "metadata": None,
    }


def pandas_categoricals(metadata: Mapping[bytes, bytes]) -> set[str]:
    try:
        columns = json.loads(metadata[b"pandas"])["columns"]
        return {column["name"] for column in columns if column["pandas_type"] == "categorical"}
    except _DAMAGE:
        return set()


def for_output(schema: Schema, fields: list[Any], sketch: Any) -> dict[bytes, bytes]:
    """The metadata of an output that has the other columns ``fields``, and then the field ``sketch``."""
    metadata = {key: value for key, value in schema.metadata.items() if key not in _STALE}
    # The first shard's description does not fit a column whose type has been widened for another shard.
    described = {f.name: f.type for f in fields if len(schema.columns[f.name].stated) == 1}
    counters = [name for name, column_type in schema.columns.items() if column_type.counts_rows]
    edits: dict[bytes, Callable[[Any], Any]] = {
        b"pandas": lambda value: _pandas(value, schema.columns, described, counters),
        b"huggingface": lambda value: {
            "info": value["info"] | {"features": _features(value["info"]["features"], described)}
        },
        _SPARK: lambda value: _spark(value, described, len(fields), sketch),
    }
    for key, edit in edits.items():
        with contextlib.suppress(
            *_DAMAGE
        ):  # A description that is damaged or cannot be completed is dropped.
            metadata[key] = json.dumps(edit(json.loads(metadata.pop(key)))).encode()
    return metadata


def _members(kind: Any) -> dict[str, Any]:
    return {member.name: member.type for member in kind}


def _pandas(value: Any, names: Collection[str], described: Collection[str], counters: list[str]) -> Any:
    index = [name for name in value["index_columns"] if isinstance(name, str) and name in names]
    columns = [c for c in value["columns"] if c.get("field_name", c["name"]) in (*described, *index)]
    if counters and not index:
        index, columns = counters, [*columns, _index_entry(None, counters[0])]
    # pandas converts the columns' names back to their type, which fails for "sketch" among numbers.
    levels = value.get("column_indexes", [])
    are_text = len(levels) == 1 and levels[0]["pandas_type"] in ("unicode", "mixed-integer")
    return value | {"index_columns": index, "columns": columns, "column_indexes": levels if are_text else []}


def _features(features: Any, types: Mapping[str, Any]) -> Any:
    return {
        name: _features(feature, _members(types[name]))
        if pa.types.is_struct(types[name]) and "_type" not in feature
        else feature
        for name, feature in features.items()
        if name in types
    }


def _spark(value: Any, types: Mapping[str, Any], n_columns: int, sketch: Any) -> Any:
    fields = _spark_fields(value, types)["fields"]
    if len(fields) != n_columns:
        raise LookupError("Spark would not read the columns that its description lacks")
    array = {"type": "array", "elementType": _SPARK_TYPES[sketch.type.value_type], "containsNull": True}
    return value | {
        "fields": [*fields, {"name": sketch.name, "type": array, "nullable": True, "metadata": {}}]
    }


def _spark_fields(struct: Any, types: Mapping[str, Any]) -> Any:
    fields = [field for field in struct["fields"] if field["name"] in types]
    for field in fields:
        if isinstance(field["type"], dict) and field["type"]["type"] == "struct":
            field["type"] = _spark_fields(field["type"], _members(types[field["name"]]))
    return struct | {"fields": fields}
