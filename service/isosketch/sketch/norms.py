"""Compiled passes over a batch: the check for NaN and infinity, and scaling to unit length."""

import numpy as np
import scipy
from numpy.typing import NDArray

from isosketch.batch import Batch, bad_value, row_of
from isosketch.errors import InvalidBatch
from isosketch.sketch.kernels import lengths
from isosketch.sketch.kernels.compile import frozen


def check_finite(batch: Batch) -> None:
    """Raise for the first NaN or infinity, naming its place."""
    values = batch.reshape(-1) if isinstance(batch, np.ndarray) else batch.data
    entry = lengths.first_not_finite(frozen(values))
    if entry < 0:
        return
    if isinstance(batch, np.ndarray):
        raise bad_value(entry // batch.shape[1], entry % batch.shape[1], values[entry])
    raise bad_value(row_of(batch.indptr, entry), int(batch.indices[entry]), values[entry])


def directions(batch: Batch) -> tuple[Batch, NDArray[np.float64]]:
    """Each row divided by its length, in the format's order of operations, and the lengths. 0 stays 0."""
    if isinstance(batch, np.ndarray):
        values, starts = batch.reshape(-1), np.arange(len(batch) + 1) * batch.shape[1]
    else:
        values, starts = batch.data, batch.indptr.astype(np.int64)
    scaled, found = np.empty(values.size, dtype=np.float32), np.empty(batch.shape[0])
    if lengths.normalize(frozen(values), frozen(starts), scaled, found) >= 0:
        check_finite(batch)
    if isinstance(batch, np.ndarray):
        return scaled.reshape(batch.shape), found
    return scipy.sparse.csr_array((scaled, batch.indices, batch.indptr), shape=batch.shape), found


def unit_rows(batch: Batch) -> Batch:
    """Each row divided by its length. A zero row is an error."""
    units, found = directions(batch)
    if not found.all():
        problem = 'the vector is all zeros, so it has no direction, and metric "cosine" needs one'
        raise InvalidBatch(problem, row=int(found.argmin()))
    return units
