"""Measure how far storing a sketch as ``float16`` or ``int8`` moves it."""

from decimal import ROUND_CEILING, Context

import numpy as np

from isosketch.analysis.measuring.rows import Rows, densify, row_width
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import blocks


def has_rounding_error(spec: Spec) -> bool:
    """Whether a stored row is the float32 sketch with each value rounded."""
    return not spec.codec.lossless and not spec.codec.packed


def rounding_error(projector: Projector, inputs: Rows, sketches: Rows) -> float | None:
    """The largest distance from a stored sketch to the float32 one, rounded up. None for other types."""
    spec, n_rows = projector.spec, inputs.shape[0]
    if not has_rounding_error(spec) or not n_rows:
        return None
    largest = 0.0
    for block in blocks(n_rows, row_width(inputs) + spec.output_dim, 1 << 18):
        exact = spec.codec.float_sketches(inputs.take(block), projector._apply)
        errors = spec.codec.decode(densify(sketches.take(block))) - exact
        largest = max(largest, float(np.square(errors).sum(axis=1).max()))
    return float(Context(prec=8, rounding=ROUND_CEILING).create_decimal(largest**0.5))
