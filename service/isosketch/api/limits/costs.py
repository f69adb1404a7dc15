"""Estimates for admission: work in rough nanoseconds of one core, memory in bytes and on the high side."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch
from isosketch.formats import bodies
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.projector import Projector

PLANNING_WORK = 20_000_000
CHAIN_PLANNING_WORK = 2_000_000_000
SIGNING_WORK = 10_000_000
# How many times an answer is in memory while it is written. Raw bytes are a view of the sketches.
ANSWER_COPIES = {bodies.RAW: 0, bodies.NPY: 1, bodies.JSON: 2}

_SMALL_BODY_BYTES = 2**18
_MAX_BLOCK_BYTES = 64 * 2**20


def batch_nbytes(batch: Batch) -> int:
    if isinstance(batch, np.ndarray):
        return batch.nbytes
    return batch.data.nbytes + batch.indices.nbytes + batch.indptr.nbytes


def read_work(nbytes: int, media_type: str) -> int:
    # An .npy of float32 is only viewed, but any other is converted, and only its header tells which.
    return nbytes // 4 if media_type == bodies.NPY else bodies.parse_work(nbytes, media_type)


def likely_work(projector: Projector, nbytes: int, media_type: str) -> int:
    """Of projecting a body that has not been read. Only a binary one's length tells its rows."""
    if nbytes < _SMALL_BODY_BYTES or media_type not in (bodies.RAW, bodies.NPY):
        return 0
    width = projector.spec.input_dim
    return projector.work(np.broadcast_to(np.float32(0), (nbytes // (4 * width), width)))


def write_work(rows: NDArray[Any], media_type: str) -> int:
    return 30 * rows.size if media_type == bodies.JSON else ANSWER_COPIES[media_type] * rows.nbytes // 4


def projection_nbytes(projector: Projector, batch: Batch) -> int:
    """What projecting needs beyond the batch, the matrix and the sketches that are returned."""
    spec, rows = projector.spec, batch.shape[0]
    inputs, floats = batch_nbytes(batch), 4 * rows * spec.output_dim
    between = 4 * rows * sum(stage.spec.output_dim for stage in projector.stages)
    nbytes = min(2 * (inputs + between + floats), _MAX_BLOCK_BYTES)
    if not isinstance(batch, np.ndarray):
        nbytes += 60 * batch.nnz
    if not FAMILIES[spec.family].by_column:
        nbytes += min(200 * spec.input_dim, 4 * _MAX_BLOCK_BYTES)
    if spec.metric == "cosine":
        nbytes += inputs + floats
    return nbytes if spec.codec.lossless else nbytes + 3 * floats
