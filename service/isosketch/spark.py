"""Projection on Apache Spark. Each executor makes the matrix from the spec, and never calls the service."""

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
from isosketch.formats.arrow.tables import column_batch
from isosketch.formats.reading import ReadState
from isosketch.sketch.projector import Projector, as_projector
from isosketch.sketch.spec import Spec

__all__ = ["project"]

_LAST_USED: dict[str, Projector] = {}


def project(
    frame: DataFrame,
    projection: Projector | Spec | Mapping[str, Any],
    input_col: str = "embedding",
    output_col: str = "sketch",
    *,
    keep_input: bool = False,
) -> DataFrame:
    """Replace a column of vectors with their sketches. Every partitioning gives the same bytes.

    Args:
        frame: A Spark data frame.
        projection: A spec that includes its seed, or a ``Projector`` such as ``client.local(ref)``.
        input_col: The column of vectors. It holds arrays of ``input_dim`` numbers, or Spark ML vectors.
        output_col: The name of the new column.
        keep_input: Keep ``input_col`` too.

    Returns:
        A frame with the other columns and then the sketches. The new column is binary for "bits" and
        "trellis", and otherwise an array of ``output_dim`` numbers. Its metadata holds the ``projection_id``.

    Raises:
        InvalidSpec: ``projection`` is not valid or has no seed.
        InvalidOption: ``input_col`` is not exactly one column, or ``output_col`` exists already.
        InvalidBatch: ``input_col`` does not hold vectors. A bad row fails the Spark job when it runs.
    """
    projector = as_projector(projection)
    fields = frame.schema.fields
    source = _position(fields, input_col)
    kept = [position for position in range(len(fields)) if keep_input or position != source]
    if any(fields[position].name.lower() == output_col.lower() for position in kept):
        raise InvalidOption(f"the frame already has a column {output_col!r}; choose another output_col")
    codec = projector.spec.codec
    element_type = types.FloatType() if codec.dtype.kind == "f" else types.ByteType()
    column_type = types.BinaryType() if codec.packed else types.ArrayType(element_type)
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


def _reuse(projector: Projector) -> Projector:
    """Spark reuses its Python workers. Keeping the last projector lets each make the matrix only once."""
    if projector.id not in _LAST_USED:
        _LAST_USED.clear()
    return _LAST_USED.setdefault(projector.id, projector)


def _project_partition(
    shipped: Projector, source: int, kept: list[int], output_col: str, batches: Iterator[Any]
) -> Iterator[Any]:
    projector, first_row = _reuse(shipped), 0
    for batch in batches:
        if not batch.num_rows:
            continue
        try:
            vectors = column_batch(batch.column(source), ReadState(projector.spec.input_dim), 0)
            sketches = projector.project(vectors)
        except IsosketchError as error:
            task = TaskContext.get()
            place = f"column {batch.schema.names[source]!r}, partition {task.partitionId() if task else 0}"
            raise error.shifted(first_row).at(file=place) from None
        yield batch.select(kept).append_column(output_col, _column(sketches, projector.spec.codec.packed))
        first_row += batch.num_rows


def _column(sketches: NDArray[Any], packed: bool) -> Any:
    n_rows, width = sketches.shape
    offsets = pa.array(np.arange(n_rows + 1) * width, pa.int32())
    if packed:
        buffers = [None, offsets.buffers()[1], pa.py_buffer(sketches)]
        return pa.Array.from_buffers(pa.binary(), n_rows, buffers)
    # Spark has no float16, but float32 holds every such value exactly.
    values = sketches.astype(np.float32, copy=False) if sketches.dtype.kind == "f" else sketches
    return pa.ListArray.from_arrays(offsets, values.reshape(-1))
