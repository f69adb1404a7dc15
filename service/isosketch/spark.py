"""Projecting and certifying on Apache Spark. Executors make the matrix, and never call the service."""

import pickle
from collections.abc import Iterator, Mapping
from functools import partial, reduce
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

import numpy as np
from numpy.typing import NDArray

try:
    import pyarrow as pa
    from pyspark import TaskContext
    from pyspark.errors import AnalysisException
    from pyspark.sql import DataFrame, functions, types
except ImportError as error:
    raise ImportError("isosketch.spark needs pyspark and pyarrow: install the spark extra") from error

from isosketch.batch import Batch
from isosketch.certificates.commitment import (
    CommittedCorpus,
    RowSizes,
    encode_rows,
    leaf_hashes,
    positions_in,
    rows_by_shard,
    shard_of,
)
from isosketch.certificates.merkle import Tree
from isosketch.client import Client
from isosketch.errors import InvalidBatch, InvalidOption, IsosketchError
from isosketch.formats.arrow.tables import column_batch
from isosketch.formats.reading import ReadState
from isosketch.models.certificate import Form
from isosketch.models.certificate_2 import Certificate2, Shard
from isosketch.models.resources import Ref
from isosketch.sketch.outputs import Codec
from isosketch.sketch.projector import Projector, as_projector
from isosketch.sketch.spec import Spec

__all__ = ["certify", "project"]

# A Spark ML vector may be dense or sparse. Above this width, a column of them is hashed as sparse.
_WIDEST_DENSE_VECTOR = 4096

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


def certify(
    frame: DataFrame,
    client: Client,
    ref: Ref,
    input_col: str = "embedding",
    sketch_col: str | None = None,
    **options: Any,
) -> Certificate2:
    """Get one signed certificate for all rows of a frame, by a spot check.

    The executors build the Merkle trees, and only the drawn rows reach the driver and the service. The frame
    is computed twice, and must give the same rows in the same order both times.

    Args:
        frame: A Spark data frame. If it is read from files, its rows are numbered in the order of the files'
            names, as ``isosketch verify`` numbers them. Otherwise they are numbered by partition.
        client: A blocking client of the service.
        ref: The projection.
        input_col: The column of vectors, as in ``project``.
        sketch_col: The column of their stored sketches. Without it, the executors project the vectors.
        **options: The keywords of ``Client.certify_corpus``, such as ``eps``.

    Raises:
        InvalidOption: A column is missing, or an option is out of range.
        InvalidBatch: The frame is empty or changed between the passes, or a drawn row has a wrong sketch.
    """
    projection = client.get(ref)
    projector, fields = client.local(projection), frame.schema.fields
    is_array = isinstance(fields[_position(fields, input_col)].dataType, types.ArrayType)
    form: Form = "dense" if is_array or projector.spec.input_dim <= _WIDEST_DENSE_VECTOR else "sparse"
    if sketch_col is not None:
        _find(fields, "sketch_col", sketch_col)
    rows = _with_origin(frame, [input_col] if sketch_col is None else [input_col, sketch_col])

    def build(wanted: Mapping[_Place, list[int]] | None) -> list[_BuiltShard]:
        task = partial(_build_partition, projector, form, input_col, wanted)
        return sorted(pickle.loads(row.shard) for row in rows.mapInArrow(task, "shard binary").collect())

    built = build(None)
    shards = [entry.shard for entry in built]

    def prove(drawn: list[int]) -> list[bytes]:
        drawn_from = [pair for pair in zip(built, rows_by_shard(shards, drawn), strict=True) if pair[1]]
        again = build({entry.place: leaves for entry, leaves in drawn_from})
        if [entry.shard for entry in again] != [entry.shard for entry, _ in drawn_from]:
            raise InvalidBatch(
                "the frame gave other rows, or another order, when it was computed again; "
                "write it to files and certify those"
            )
        return [entry.proofs for entry in again]

    sizes = reduce(RowSizes.merged, (entry.sizes for entry in built), RowSizes())
    return client.certify_corpus(projection, CommittedCorpus(shards, form, sizes, prove), **options)


def _find(fields: list[types.StructField], option: str, name: str) -> int:
    found = [position for position, field in enumerate(fields) if field.name == name]
    if len(found) != 1:
        names = ", ".join(repr(field.name) for field in fields)
        raise InvalidOption(f"{option} must name one column; found {name!r}, and the frame has {names}")
    return found[0]


def _position(fields: list[types.StructField], name: str) -> int:
    position = _find(fields, "input_col", name)
    kind = fields[position].dataType
    numbers = isinstance(kind, types.ArrayType) and isinstance(kind.elementType, types.NumericType)
    if not numbers and kind.simpleString() != "vector":
        raise InvalidBatch(
            f"column {name!r} is {kind.simpleString()}; expected an array of numbers or a Spark ML vector"
        )
    return position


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
            sketches = projector.project(vectors, threads=_cores())
        except IsosketchError as error:
            raise _placed(error, batch.schema.names[source], first_row) from None
        yield batch.select(kept).append_column(output_col, _column(sketches, projector.spec.codec.packed))
        first_row += batch.num_rows


def _partition() -> int:
    task = TaskContext.get()
    return task.partitionId() if task else 0


def _cores() -> int:
    """The cores that Spark gave this task. Other tasks use the machine's other cores."""
    task = TaskContext.get()
    return task.cpus() if task else 1


def _placed(error: IsosketchError, column: str, first_row: int) -> IsosketchError:
    return error.shifted(first_row).at(file=f"column {column!r}, partition {_partition()}")


def _column(sketches: NDArray[Any], packed: bool) -> Any:
    n_rows, width = sketches.shape
    offsets = pa.array(np.arange(n_rows + 1) * width, pa.int32())
    if packed:
        buffers = [None, offsets.buffers()[1], pa.py_buffer(sketches)]
        return pa.Array.from_buffers(pa.binary(), n_rows, buffers)
    # Spark has no float16, but float32 holds every such value exactly.
    values = sketches.astype(np.float32, copy=False) if sketches.dtype.kind == "f" else sketches
    return pa.ListArray.from_arrays(offsets, values.reshape(-1))


def _stored_sketches(column: Any, codec: Codec) -> NDArray[Any]:
    """The reverse of ``_column``."""
    if codec.packed:
        return codec.as_rows(column.to_pylist())
    values = np.asarray(column_batch(column, ReadState(codec.width), 0))
    with np.errstate(all="ignore"):
        sketches = values.astype(codec.dtype)
    if (wrong := np.flatnonzero((sketches != values).any(axis=1))).size:
        raise InvalidBatch(f"its sketch has a value that {codec.name} cannot hold", row=int(wrong[0]))
    return sketches


class _Place(NamedTuple):
    """Where a shard comes from. A shard is the rows that a partition reads from one block of a file."""

    file: bytes
    offset: int
    partition: int
    first_row: int


class _Chunk(NamedTuple):
    place: _Place
    rows: Any


class _BuiltShard(NamedTuple):
    place: _Place
    shard: Shard
    sizes: RowSizes
    proofs: bytes


def _with_origin(frame: DataFrame, names: list[str]) -> DataFrame:
    """The file and the block that each row is from, and then the named columns."""
    columns = [functions.col("`" + name.replace("`", "``") + "`") for name in names]
    try:
        rows = frame.select(functions.input_file_name(), functions.input_file_block_start(), *columns)
    except AnalysisException:  # A join of several sources has no single file.
        rows = frame.select(functions.lit(""), functions.lit(0), *columns)
    return rows.toDF(*["file", "offset", "vector", "sketch"][: len(rows.columns)])


def _chunks(batches: Iterator[Any]) -> Iterator[_Chunk]:
    """Split a partition's batches wherever the file or the block changes."""
    place, first_row = None, 0
    for batch in batches:
        start = 0
        for (file, offset), run in groupby(
            zip(batch["file"].to_pylist(), batch["offset"].to_pylist(), strict=True)
        ):
            count, origin = sum(1 for _ in run), (unquote_to_bytes(file), offset)
            if place is None or place[:2] != origin:
                place = _Place(*origin, _partition(), first_row + start)
            yield _Chunk(place, batch.slice(start, count))
            start += count
        first_row += batch.num_rows


def _build_partition(
    shipped: Projector,
    form: Form,
    input_col: str,
    wanted: Mapping[_Place, list[int]] | None,
    batches: Iterator[Any],
) -> Iterator[Any]:
    """Build the tree of each shard of a partition. With ``wanted``, build only those, and their proofs."""
    projector = _reuse(shipped)
    for place, chunks in groupby(_chunks(batches), attrgetter("place")):
        if wanted is not None and place not in wanted:
            continue
        leaves = wanted[place] if wanted else []
        tree, sizes, picked = Tree(leaves), RowSizes(), list[bytes]()
        for _, rows in chunks:
            try:
                vectors, sketches = _vectors_and_sketches(rows, projector)
            except IsosketchError as error:
                raise _placed(error, input_col, place.first_row + tree.size) from None
            picked += encode_rows(vectors[positions_in(vectors, tree.size, leaves)], form)
            hashes, chunk_sizes = leaf_hashes(vectors, sketches, form)
            tree.extend(hashes)
            sizes = sizes.merged(chunk_sizes)
        proofs = b"".join(row + tree.path(leaf) for row, leaf in zip(picked, leaves, strict=False))
        built = pickle.dumps(_BuiltShard(place, shard_of(tree), sizes, proofs))
        yield pa.record_batch({"shard": pa.array([built], pa.binary())})


def _vectors_and_sketches(rows: Any, projector: Projector) -> tuple[Batch, NDArray[Any]]:
    vectors = column_batch(rows["vector"], ReadState(projector.spec.input_dim), 0)
    if "sketch" in rows.schema.names:
        return vectors, _stored_sketches(rows["sketch"], projector.spec.codec)
    return vectors, projector.project(vectors, threads=_cores())
