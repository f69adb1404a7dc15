"""Rows with which to compare a local projector with the service."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.analysis.reconstruction import least_norm
from isosketch.batch import Batch, as_batch, sparse_batch
from isosketch.errors import InvalidBatch
from isosketch.sketch.projector import Projector

_ROWS = 8
_WIDEST_DENSE = 2**12
_NONZEROS = 1024


def probe(projector: Projector) -> tuple[Batch, NDArray[Any]]:
    """Random rows that ``projector`` accepts, and its sketches of them.

    Narrow output types refuse large sketches, and round small ones to zeros that would prove nothing. So the
    rows start large and shrink until they fit.
    """
    spec, random = projector.spec, np.random.default_rng()
    centre = None
    if spec.output_type in ("int8", "float16") and spec.metric != "cosine" and projector.offset().any():
        centre = least_norm(projector, np.zeros((1, spec.output_dim), np.float32))
    dense = spec.input_dim <= _WIDEST_DENSE or centre is not None
    values = random.uniform(-1, 1, (_ROWS, spec.input_dim if dense else _NONZEROS))
    values *= 2**12 * (spec.int8_range or 2**-12)
    while True:
        if dense:
            rows = as_batch(values if centre is None else values + centre)
        else:
            columns = [random.choice(spec.input_dim, _NONZEROS, replace=False) for _ in range(_ROWS)]
            starts = np.arange(_ROWS + 1) * _NONZEROS
            rows = sparse_batch(starts, np.concatenate(columns), values.reshape(-1), spec.input_dim)
        try:
            return rows, projector.project(rows)
        except InvalidBatch:
            values /= 4
            if np.abs(values).max() < 1e-36:
                raise
