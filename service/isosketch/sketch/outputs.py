"""Output types: from float32 sketches to what is returned, and back to the values that it stands for."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Dense
from isosketch.errors import InvalidBatch
from isosketch.sketch.norms import unit_rows
from isosketch.sketch.spec import Spec

_DTYPES = {"float32": np.float32, "float16": np.float16, "int8": np.int8, "bits": np.uint8}
# The least magnitude that rounds to infinity in float16.
_FLOAT16_OVERFLOW = 65520.0


def sketch_dtype(spec: Spec) -> np.dtype[Any]:
    return np.dtype(_DTYPES[spec.output_type])


def sketch_width(spec: Spec) -> int:
    """The length of a returned row, in which bits are packed eight to a value."""
    return (spec.output_dim + 7) // 8 if spec.output_type == "bits" else spec.output_dim


def row_nbytes(spec: Spec) -> int:
    return sketch_width(spec) * sketch_dtype(spec).itemsize


def finish(spec: Spec, sketches: Dense) -> NDArray[Any]:
    """What is returned for finite float32 sketches: unit length for ``cosine``, then the ``output_type``."""
    return encode(spec, _unit_sketches(sketches) if spec.metric == "cosine" else sketches)


def encode(spec: Spec, sketches: Dense) -> NDArray[Any]:
    """Float32 sketches as the spec's ``output_type``."""
    if spec.output_type == "bits":
        return np.packbits(sketches > 0, axis=1)
    if spec.output_type == "float16":
        _refuse(sketches, np.abs(sketches) >= _FLOAT16_OVERFLOW, "float16 stops at 65504; use float32")
        with np.errstate(under="ignore"):
            return sketches.astype(np.float16) + np.float16(0)
    if spec.int8_range is not None:
        levels = sketches.astype(np.float64)
        levels *= 127 / spec.int8_range
        if spec.metric != "cosine":
            # Clipping a rare tail is part of int8. Clipping this far means that the range is wrong.
            advice = f'int8_range is {spec.int8_range:.4g}; use a larger one, or metric "cosine"'
            _refuse(sketches, np.abs(levels) > 254, advice)
        return np.clip(np.rint(levels, out=levels), -127, 127, out=levels).astype(np.int8)
    return sketches


def _unit_sketches(sketches: Dense) -> Dense:
    try:
        return np.asarray(unit_rows(sketches))
    except InvalidBatch as error:
        row = error.context["row"]
        detail = f'row {row} is projected to zero, which metric "cosine" cannot scale to unit length'
        raise InvalidBatch(detail, row=row) from None


def _refuse(sketches: Dense, too_large: NDArray[np.bool_], advice: str) -> None:
    if too_large.any():
        row, column = divmod(int(too_large.argmax()), too_large.shape[1])
        raise InvalidBatch(f"row {row}: its sketch holds {sketches[row, column]:.6g}, but {advice}", row=row)


def decode(spec: Spec, sketches: NDArray[Any]) -> NDArray[np.float64]:
    """The values that returned sketches stand for: int8 rescaled, bits as ±1."""
    if spec.output_type == "bits":
        return np.unpackbits(sketches, axis=-1, count=spec.output_dim) * 2.0 - 1.0
    values = sketches.astype(np.float64)
    if spec.int8_range is not None:
        values *= spec.int8_range / 127
    return values
