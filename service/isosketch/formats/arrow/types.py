"""Arrow's types, and converting columns between Arrow, NumPy and Python."""

from typing import Any

import numpy as np
import pyarrow as pa

from isosketch.errors import InvalidBatch, quote
from isosketch.formats.schema import ColumnType

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)
STRINGS = (pa.string(), pa.large_string(), pa.string_view())
_BINARIES = (pa.binary(), pa.large_binary(), pa.binary_view())


def storage_type(kind: Any) -> Any:
    """The type of the values themselves, without an extension type or a dictionary around them."""
    kind = getattr(kind, "storage_type", kind)
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def storage(values: Any) -> Any:
    values = getattr(values, "storage", values)
    if not pa.types.is_dictionary(values.type):
        return values
    # pyarrow cannot decode a dictionary of string views, which polars writes.
    return pa.array(values.to_pylist(), values.type.value_type)


def is_number(kind: Any) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind))


def is_list(kind: Any) -> bool:
    return isinstance(storage_type(kind), _LISTS) and not pa.types.is_map(kind)


def is_bytes(kind: Any) -> bool:
    return bool(kind in _BINARIES or pa.types.is_fixed_size_binary(kind))


def numpy_dtype(kind: Any) -> np.dtype[Any] | None:
    """The dtype that holds the values of an Arrow type exactly, if there is one."""
    if pa.types.is_timestamp(kind) and kind.tz is None:
        return np.dtype(f"datetime64[{kind.unit}]")
    if pa.types.is_duration(kind):
        return np.dtype(f"timedelta64[{kind.unit}]")
    if pa.types.is_date32(kind):
        return np.dtype("datetime64[D]")
    is_plain = pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)
    return np.dtype(kind.to_pandas_dtype()) if is_plain else None


def python_values(name: str, column: Any) -> list[Any]:
    """An Arrow array as Python values. Times become text, because Python's types drop nanoseconds."""
    try:
        if pa.types.is_duration(column.type):
            unit = column.type.unit
            return [None if n is None else _seconds(n, unit) for n in column.cast(pa.int64()).to_pylist()]
        if pa.types.is_temporal(column.type) and not pa.types.is_interval(column.type):
            column = column.cast(pa.string())
        return list(column.to_pylist())
    except (pa.ArrowException, ValueError, OverflowError) as error:
        problem = f"the column {quote(name)} cannot be written as text ({error}); write .parquet instead"
        raise InvalidBatch(problem) from None


def _seconds(count: int, unit: str) -> str:
    """A duration in a form that pandas, DuckDB and PostgreSQL all read."""
    digits = 3 * ("s", "ms", "us", "ns").index(unit)
    whole, fraction = divmod(abs(count), 10**digits)
    decimals = f".{fraction:0{digits}}" if fraction else ""
    return f"{'-' if count < 0 else ''}{whole}{decimals} seconds"


def output_field(name: str, column_type: ColumnType) -> Any:
    """The field that holds every type that inputs have stated or shown for a column."""
    fields = [
        pa.field(name, _from_numpy(stated)) if isinstance(stated, np.dtype) else stated.with_name(name)
        for stated in column_type.stated
    ]
    if column_type.seen or not fields:
        fields.append(pa.field(name, _from_values(column_type)))
    try:
        field = pa.unify_schemas([pa.schema([f]) for f in fields], promote_options="permissive").field(0)
    except pa.ArrowException:
        types = " and ".join(dict.fromkeys(str(field.type) for field in fields))
        raise InvalidBatch(
            f"the column {quote(name)} has the types {types} in different inputs, and no type holds both; "
            "give it one type, or write .jsonl"
        ) from None
    return field.with_nullable(True) if column_type.optional else field


def _from_numpy(dtype: np.dtype[Any]) -> Any:
    if dtype.kind in "Mm" and np.datetime_data(dtype)[0] not in ("s", "ms", "us", "ns"):
        return pa.date32() if dtype == "datetime64[D]" else pa.string()
    return pa.string() if dtype.kind in "SU" else pa.from_numpy_dtype(dtype)


def _from_values(column_type: ColumnType) -> Any:
    if column_type.kind == "list" and column_type.item is not None:
        return pa.list_(_from_values(column_type.item))
    if column_type.kind == "object":
        return pa.struct({name: _from_values(member) for name, member in column_type.members.items()})
    return pa.type_for_alias("string" if column_type.kind in ("str", "mixed") else column_type.kind)
