"""Asking the service for a table of distances, in as many requests as its limits need."""

import binascii
from collections.abc import Iterator
from functools import partial
from typing import Any

import httpx
import numpy as np
import orjson
from numpy.typing import NDArray

from isosketch import wire
from isosketch.batch import Batch
from isosketch.client.batches import SPLIT_NBYTES, batch_of
from isosketch.client.session import Session, projection_path, unexpected
from isosketch.client.steps import Steps, compute
from isosketch.errors import InvalidBatch
from isosketch.models.operations import DistanceEstimates
from isosketch.models.resources import Limits, Projection, Ref

_MAX_QUERIES = 256


def distances(
    session: Session, ref: Ref, queries: Any, sketches: Any, confidence: float
) -> Steps[DistanceEstimates]:
    """Send a block of queries with a block of sketches in each request, and join the tables."""
    projection = ref if isinstance(ref, Projection) else (yield from session.projection(ref))
    try:
        batch = yield from batch_of(queries, projection.spec["input_dim"])
    except InvalidBatch as error:
        raise error.at(file="queries") from None
    query_rows = yield from compute(partial(_query_rows, batch))
    sketch_rows = yield from compute(partial(_sketch_rows, sketches))
    path, tables = f"{projection_path(projection)}/distances", list[NDArray[np.float64]]()
    for asked, stored in _tiles(query_rows, sketch_rows, (yield from session.limits())):
        texts = b",".join(query_rows[asked]), b",".join(sketch_rows[stored])
        body = wire.JSON, b'{"queries":[%b],"sketches":[%b]}' % texts
        try:
            response = yield from session.send("POST", path, {"confidence": confidence}, body=body)
        except InvalidBatch as error:
            raise error.shifted((asked if error.context.get("file") == "queries" else stored).start) from None
        shape = len(query_rows[asked]), len(sketch_rows[stored])
        found = yield from compute(partial(_read_tables, response, shape), len(response.content))
        tables = tables or [np.empty((len(query_rows), len(sketch_rows))) for _ in found]
        for table, values in zip(tables, found, strict=True):
            table[asked, stored] = values
    return DistanceEstimates(*tables) if len(tables) == 3 else DistanceEstimates(tables[0], None, None)


def _base64(data: Any) -> bytes:
    return b'"%b"' % binascii.b2a_base64(data, newline=False)


def _query_rows(batch: Batch) -> list[bytes]:
    if isinstance(batch, np.ndarray):
        return [_base64(row.data) for row in wire.little_endian(batch)]
    return list(wire.sparse_rows(batch))


def _sketch_rows(sketches: Any) -> list[bytes]:
    """Bytes travel as base64. Other values travel as numbers, so the service can check their type."""
    as_bytes = bytes | bytearray | memoryview
    try:
        rows = [sketches] if isinstance(sketches, as_bytes) else list(sketches)
        if rows and isinstance(rows[0], int | float | np.number):
            rows = [sketches]
        return [_base64(row) if isinstance(row, as_bytes) else _sketch_row(np.asarray(row)) for row in rows]
    except (TypeError, ValueError):
        raise InvalidBatch("expected rows of numbers, or the bytes of each row", file="sketches") from None


def _sketch_row(row: NDArray[Any]) -> bytes:
    if row.dtype == np.uint8 and row.ndim == 1:
        return _base64(row.tobytes())
    return wire.json_numbers(row.astype(row.dtype.newbyteorder("="), copy=False))


def _tiles(queries: list[bytes], sketches: list[bytes], limits: Limits) -> Iterator[tuple[slice, slice]]:
    """Blocks of queries and of sketches that fit in one request. There is at least one."""
    side_nbytes = (min(SPLIT_NBYTES, limits.max_body_bytes) - wire.ENVELOPE_NBYTES) // 2
    answer_nbytes = min(SPLIT_NBYTES, limits.max_answer_bytes)

    def step(rows: list[bytes], most: int) -> int:
        longest = max(map(len, rows), default=0)
        return max(1, min(len(rows), most, limits.max_rows, side_nbytes // (longest + 1)))

    n_queries = step(queries, min(_MAX_QUERIES, answer_nbytes // wire.distances_nbytes(1, 1)))
    n_sketches = step(sketches, answer_nbytes // wire.distances_nbytes(n_queries, 1))
    for query in range(0, len(queries) or 1, n_queries):
        for sketch in range(0, len(sketches) or 1, n_sketches):
            yield slice(query, query + n_queries), slice(sketch, sketch + n_sketches)


def _read_tables(response: httpx.Response, shape: tuple[int, int]) -> list[NDArray[np.float64]]:
    try:
        document = orjson.loads(response.content)
        names = ["estimate"] if document["low"] is None else DistanceEstimates._fields
        return [np.array(document[name], np.float64).reshape(shape) for name in names]
    except (ValueError, KeyError, TypeError):
        raise unexpected(response, f"it does not hold tables of shape {shape}") from None
