"""Projection on Apache Spark. Executors get the spec, make the matrix and never call the service."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

try:
    import pyarrow as pa
    from pyspark import TaskContext
    from pyspark.sql import DataFrame, types
except ImportError as error:
    raise ImportError("isosketch.spark needs pyspark and pyarrow: install the spark extra") from error

from isosketch.errors import InvalidBatch, InvalidOption, IsosketchError
from isosketch.formats.parquet import column_batch
from isosketch.formats.reading import ReadState
from isosketch.sketch.projector import Projector, as_projector
from isosketch.sketch.spec import Spec

__all__ = ["project"]

# By the name of a sketch's dtype. Spark has no float16, but float32 holds each such value exactly.
_COLUMN_TYPES = {
    "float32": types.ArrayType(types.FloatType()),
    "float16": types.ArrayType(types.FloatType()),
    "int8": types.ArrayType(types.ByteType()),
    "uint8": types.BinaryType(),
}
_LAST_USED: dict[str, Projector] = {}


def project(
    frame: DataFrame,
    projection: Projector | Spec | Mapping[str, Any],
    input_col: str = "embedding",
    output_col: str = "sketch",
    *,
    keep_input: bool = False,
) -> DataFrame:
    """``frame`` with a column of sketches in place of its vectors, the same bytes under any partitioning.

    ``input_col`` holds arrays of numbers, or Spark ML vectors, dense or sparse. ``projection`` is a complete
    spec, or ``client.local(ref)``. The new column's metadata holds the ``projection_id``.
    """
    projector = as_projector(projection)
    fields = frame.schema.fields
    source = _position(fields, input_col)
    kept = [position for position in range(len(fields)) if keep_input or position != source]
    if any(fields[position].name.lower() == output_col.lower() for position in kept):
        raise InvalidOption(f"the frame already has a column {output_col!r}; choose another output_col")
    column_type = _COLUMN_TYPES[projector.spec.codec.dtype.name]
    added = types.StructField(output_col, column_type, False, {"projection_id": projector.id})
    schema = types.StructType([*(fields[position] for position in kept), added])
    return frame.mapInArrow(partial(_project_partition, projector, source, kept, output_col), schema)


def _position(fields: list[types.StructField], name: str) -> int:
    found = [position for position, field in enumerate(fields) if field.name == name]
    if len(found) != 1:
        names = ", ".join(repr(field.name) for field in fields)
        raise InvalidOption(f"input_col must name one column; found {name!r}, and the frame has {names}")
    kind = fields[found[0]].dataType
    numbers = isinstance(kind, types.ArrayType) and isinstance(kind.elementType, types.NumericType)
    if not numbers and kind.simpleString() != "vector":
        raise InvalidBatch(
            f"column {name!r} is {kind.simpleString()}; expected an array of numbers or a Spark ML vector"
        )
    return found[0]


def _resident(projector: Projector) -> Projector:
    """Spark reuses its Python workers, so each makes the matrix once and not once for every task."""
    if projector.id not in _LAST_USED:
        _LAST_USED.clear()
    return _LAST_USED.setdefault(projector.id, projector)


def _project_partition(
    shipped: Projector, source: int, kept: list[int], output_col: str, batches: Iterator[Any]
) -> Iterator[Any]:
    projector, first_row = _resident(shipped), 0
    for batch in batches:
        if not batch.num_rows:
            continue
        try:
            vectors = column_batch(batch.column(source), ReadState(projector.spec.input_dim), 0)
            sketches = projector.project(vectors)
        except IsosketchError as error:
            raise _located(error, batch, source, first_row) from None
        yield batch.select(kept).append_column(output_col, _column(sketches))
        first_row += batch.num_rows


def _located(error: IsosketchError, batch: Any, source: int, first_row: int) -> IsosketchError:
    task = TaskContext.get()
    partition = f"column {batch.schema.names[source]!r}, partition {task.partitionId() if task else 0}"
    return error.shifted(first_row).at(file=partition)


def _column(sketches: NDArray[Any]) -> Any:
    n_rows, width = sketches.shape
    offsets = pa.array(np.arange(n_rows + 1) * width, pa.int32())
    if sketches.dtype == np.uint8:
        return pa.Array.from_buffers(
            pa.binary(), n_rows, [None, offsets.buffers()[1], pa.py_buffer(sketches)]
        )
    values = sketches.astype(np.float32) if sketches.dtype == np.float16 else sketches
    return pa.ListArray.from_arrays(offsets, values.reshape(-1))
