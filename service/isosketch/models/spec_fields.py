"""The fields of a spec, each checked by itself. ``sketch/spec.py`` checks them against one another."""

import re
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

MAX_INPUT_DIM = 2**32
MAX_OUTPUT_DIM = 2**20
SEED_BITS = 256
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
OutputType = Literal["float32", "float16", "int8", "bits"]
Method = Literal["import", "pca", "whiten"]
Format = Annotated[Literal[1], BeforeValidator(_format_number)]
InputDim = Annotated[int, Field(strict=True, ge=1, le=MAX_INPUT_DIM)]
OutputDim = Annotated[int, Field(strict=True, ge=1, le=MAX_OUTPUT_DIM)]
Density = Annotated[float, Field(strict=True, ge=2.0**-31, le=1, allow_inf_nan=False)]
Int8Range = Annotated[float, Field(strict=True, ge=1e-30, le=1e30, allow_inf_nan=False)]
ProjectionId = Annotated[str, Field(strict=True, pattern=f"^{PROJECTION_ID}$")]
MatrixAddress = Annotated[str, Field(strict=True, pattern=f"^{MATRIX_ADDRESS}$")]
Stages = Annotated[tuple[ProjectionId, ...], Field(min_length=2, max_length=8)]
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
    output_dim: OutputDim | None = Field(None, description="The width of the sketches.")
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
