"""The fields of a spec, each checked by itself. ``sketch/spec.py`` checks them against one another."""

import base64
import re
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

MAX_INPUT_DIM = 2**32
MAX_OUTPUT_DIM = 2**20
SEED_BITS = 256
MAX_CENTER_VALUES = 8192
BITS_PER_DIM = (0.5, 1, 2, 3, 4)
PROJECTION_ID = "prj_[0-9a-f]{32}"
MATRIX_ADDRESS = "mat_[0-9a-f]{32}"


def _seed_text(value: object) -> str:
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,78}", value):
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int) or not 0 <= value < 2**SEED_BITS:
        raise ValueError(
            f"expected a whole number from 0 to 2^{SEED_BITS} - 1, or its decimal digits as a string"
        )
    return str(value)


def _format_number(value: object) -> object:
    if type(value) is not int or value != 1:
        raise ValueError("this release knows sketch format 1 only")
    return value


def _rate(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or value not in BITS_PER_DIM:
        raise ValueError("expected 0.5, 1, 2, 3 or 4")
    return BITS_PER_DIM[BITS_PER_DIM.index(value)]


def center_values(center: str) -> NDArray[np.float32]:
    """The vector that a spec's ``center`` stands for."""
    data = base64.b64decode(center, validate=True)
    if len(center) != 4 * -(-len(data) // 3):
        raise ValueError("the base64 has surplus padding")
    return np.frombuffer(data, "<f4")


def _center_text(value: Any) -> str:
    """A centre, given as numbers or as base64, in its canonical form."""
    try:
        values = center_values(value) if isinstance(value, str) else np.asarray(value)
    except ValueError:
        values = np.asarray(None)
    has_booleans = isinstance(value, list | tuple) and any(isinstance(item, bool) for item in value)
    if values.ndim != 1 or values.dtype.kind not in "fiu" or has_booleans:
        raise ValueError("expected one list of numbers, or base64 of little-endian float32 values")
    if not 1 <= len(values) <= MAX_CENTER_VALUES:
        raise ValueError(f"expected 1 to {MAX_CENTER_VALUES} values, and it has {len(values)}")
    with np.errstate(all="ignore"):
        # Adding zero turns -0 into 0, so that one centre has one id.
        rounded = values.astype(np.float64).astype("<f4") + np.float32(0)
    if not (finite := np.isfinite(rounded)).all():
        place = int(finite.argmin())
        raise ValueError(f"value {place} is {values[place]}, and each must be finite in float32")
    return base64.b64encode(rounded.astype("<f4").tobytes()).decode()


FamilyName = Literal[
    "gaussian",
    "orthogonal",
    "sphere",
    "rademacher",
    "achlioptas",
    "sparse",
    "hadamard",
    "cauchy",
    "matrix",
    "chain",
]
Metric = Literal["euclidean", "cosine", "l1"]
OutputType = Literal["float32", "float16", "int8", "bits", "trellis"]
Method = Literal["import", "pca", "whiten"]
Format = Annotated[Literal[1], BeforeValidator(_format_number)]
InputDim = Annotated[int, Field(strict=True, ge=1, le=MAX_INPUT_DIM)]
OutputDim = Annotated[int, Field(strict=True, ge=1, le=MAX_OUTPUT_DIM)]
Density = Annotated[float, Field(strict=True, ge=2.0**-31, le=1, allow_inf_nan=False)]
Int8Range = Annotated[float, Field(strict=True, ge=1e-30, le=1e30, allow_inf_nan=False)]
ProjectionId = Annotated[str, Field(strict=True, pattern=f"^{PROJECTION_ID}$")]
MatrixAddress = Annotated[str, Field(strict=True, pattern=f"^{MATRIX_ADDRESS}$")]
Stages = Annotated[tuple[ProjectionId, ...], Field(min_length=2, max_length=8)]
BitsPerDim = Annotated[
    int | float, BeforeValidator(_rate), WithJsonSchema({"type": "number", "enum": list(BITS_PER_DIM)})
]
Center = Annotated[
    str,
    BeforeValidator(_center_text),
    WithJsonSchema(
        {"anyOf": [{"type": "array", "items": {"type": "number"}}, {"type": "string"}]}, mode="validation"
    ),
]
Seed = Annotated[
    str,
    BeforeValidator(_seed_text),
    WithJsonSchema(
        {"anyOf": [{"type": "integer", "minimum": 0}, {"type": "string", "pattern": "^[0-9]{1,78}$"}]},
        mode="validation",
    ),
]


class SpecFields(BaseModel):
    """A spec as a user writes it: whatever is left out gets its default."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    format: Format | None = Field(None, description="The sketch format.")
    family: FamilyName | None = Field(
        None, description="Default: `orthogonal` when output_dim ≤ input_dim ≤ 4096, else `gaussian`."
    )
    input_dim: InputDim | None = Field(None, description="The width of the vectors.")
    output_dim: OutputDim | None = Field(
        None, description="The width of the sketches. Default for `trellis`: input_dim."
    )
    seed: Seed | None = Field(None, description="Default: 128 random bits. Send a large seed as a string.")
    density: Density | Literal["auto"] | None = Field(
        None, description="`achlioptas`: the share of non-zero entries. Default 1/3; `auto` is 1/√input_dim."
    )
    nonzeros: OutputDim | None = Field(None, description="`sparse`: non-zero entries a column. Default 8.")
    matrix: MatrixAddress | None = Field(None, description="`matrix`: the stored matrix.")
    method: Method | None = Field(None, description="`matrix`: how the matrix was made.")
    stages: Stages | None = Field(None, description="`chain`: projection ids, the first applied first.")
    metric: Metric | None = Field(
        None, description="`cosine` makes vectors and sketches unit length. `l1` is for `cauchy` alone."
    )
    output_type: OutputType | None = Field(None, description="The type of a sketch's values.")
    int8_range: Int8Range | None = Field(None, description="`int8`: the value that becomes 127.")
    bits_per_dim: BitsPerDim | None = Field(None, description="`trellis`: bits a dimension. Default 4.")
    center: Center | None = Field(
        None,
        description="`trellis`: a vector to subtract first, such as a sample's mean. Under `cosine`, "
        "take the mean of unit rows. Numbers, or base64 of little-endian float32 values.",
    )
