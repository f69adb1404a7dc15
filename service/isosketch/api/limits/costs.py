"""Cost estimates for admission. Work is in nanoseconds on one core, and memory is in bytes.

Work only selects a lane and bounds a queue, so the right order of magnitude is enough. To refit a constant,
time that step on one core. Memory estimates must be on the high side: compare them with peak memory.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch import wire
from isosketch.batch import Batch
from isosketch.formats import bodies
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.projector import Projector
from isosketch.work import BLOCK_ENTRIES, Cost

PLANNING_WORK = 100_000_000
CHAIN_PLANNING_WORK = 2_000_000_000
SIGNING_WORK = 10_000_000
PAGE_WORK = 20_000_000
# The copies of a response that are in memory while it is written. Raw bytes are a view of the sketches.
RESPONSE_COPIES = {wire.RAW: 0, wire.NPY: 1, wire.JSON: 2}

_SMALL_BODY_BYTES = 2**18
_MAX_BLOCK_BYTES = 64 * 2**20
_COPIED_BYTES_PER_NS = 4
_JSON_WORK_PER_VALUE = 30
_SCRATCH_BYTES_PER_NONZERO = 60
_SCRATCH_BYTES_PER_INPUT = 200
_ENCODER_BYTES = 8 * 2**20
_PAIR_WORK, _DECODE_WORK_PER_VALUE, _MEDIAN_WORK_PER_VALUE, _PRODUCTS_PER_NS = 200, 10, 20, 10
_QUERIES_AT_ONCE, _SCRATCH_BYTES_PER_ENTRY = 256, 48


def batch_nbytes(batch: Batch) -> int:
    if isinstance(batch, np.ndarray):
        return batch.nbytes
    return batch.data.nbytes + batch.indices.nbytes + batch.indptr.nbytes


def read_work(nbytes: int, media_type: str) -> int:
    # Only the header says whether an .npy body needs converting to float32, so assume that it does.
    return nbytes // _COPIED_BYTES_PER_NS if media_type == wire.NPY else bodies.parse_work(nbytes, media_type)


def likely_work(projector: Projector, nbytes: int, media_type: str) -> int:
    """Estimate the work of projecting an unread body. This is 0 for text, whose row count is unknown."""
    if nbytes < _SMALL_BODY_BYTES or media_type not in (wire.RAW, wire.NPY):
        return 0
    width = projector.spec.input_dim
    return projector.work(np.broadcast_to(np.float32(0), (nbytes // (4 * width), width)))


def write_work(rows: NDArray[Any], media_type: str) -> int:
    if media_type == wire.JSON:
        return _JSON_WORK_PER_VALUE * rows.size
    return RESPONSE_COPIES[media_type] * rows.nbytes // _COPIED_BYTES_PER_NS


def projection_nbytes(projector: Projector, batch: Batch) -> int:
    """Estimate the memory that projecting needs besides the batch, the matrix and the sketches."""
    spec, rows = projector.spec, batch.shape[0]
    inputs, floats = batch_nbytes(batch), 4 * rows * spec.output_dim
    between = 4 * rows * sum(stage.spec.output_dim for stage in projector.stages)
    nbytes = min(2 * (inputs + between + floats), _MAX_BLOCK_BYTES)
    if not isinstance(batch, np.ndarray):
        nbytes += _SCRATCH_BYTES_PER_NONZERO * batch.nnz
    if not FAMILIES[spec.family].by_column:
        nbytes += min(_SCRATCH_BYTES_PER_INPUT * spec.input_dim, 4 * _MAX_BLOCK_BYTES)
    if spec.codec.needs_float_queries:
        # Such codes are made a block at a time, so the floats of the whole batch never exist.
        return nbytes + _ENCODER_BYTES + 32 * spec.output_dim
    if spec.metric == "cosine":
        nbytes += inputs + floats
    return nbytes if spec.codec.lossless else nbytes + 3 * floats


def distances_cost(projector: Projector, queries: Batch, n_sketches: int) -> Cost:
    """Estimate the cost of ``projector.distances``, with its three tables and writing them as JSON."""
    n_queries, width = queries.shape[0], projector.spec.output_dim
    pairs, passes = n_queries * n_sketches, -(-n_queries // _QUERIES_AT_ONCE)
    value_work = _MEDIAN_WORK_PER_VALUE if projector.spec.metric == "l1" else 1 / _PRODUCTS_PER_NS
    work = pairs * (_PAIR_WORK + value_work * width) + passes * n_sketches * width * _DECODE_WORK_PER_VALUE
    entries = min(n_queries, _QUERIES_AT_ONCE) * width
    entries += min((pairs + n_sketches) * (width + 4), max(BLOCK_ENTRIES, width))
    nbytes = 24 * pairs + _SCRATCH_BYTES_PER_ENTRY * entries + projection_nbytes(projector, queries)
    if projector.spec.center:
        nbytes += 12 * min(n_queries, _QUERIES_AT_ONCE) * projector.spec.input_dim
    return Cost(projector.work(queries) + int(work), nbytes)
