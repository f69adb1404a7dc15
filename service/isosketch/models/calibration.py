"""The options and results of calibration."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from isosketch.models.base import NUMBER, Eps, JsonModel, NeighborCount, Options
from isosketch.models.certificate import Measured
from isosketch.models.spec_fields import Metric, OutputType, Seed


class CalibrateOptions(Options):
    """What to calibrate for. Give one target, `recall` or `eps`, and any spec fields that you want to fix."""

    recall: Annotated[float, Field(gt=0, le=1), NUMBER] | None = None
    """The mean share of each row's nearest neighbours that a search of the sketches must find."""
    eps: Eps | None = None
    """The largest relative change that any squared distance may have."""
    neighbors: NeighborCount = 10
    """How many nearest neighbours of each row the recall counts."""
    family: Annotated[str, Field(max_length=40)] | None = None
    seed: Seed | None = None
    metric: Metric | None = None
    output_type: OutputType | None = None
    int8_range: Annotated[float, Field(ge=1e-30, le=1e30), NUMBER] | None = None
    compare: Annotated[str, Field(max_length=120)] | None = None
    """Other families, or `pca`, to measure on the same rows. Separate the names with commas."""

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if (self.recall is None) == (self.eps is None):
            raise ValueError("give either recall or eps")
        return self


class CurvePoint(JsonModel):
    """The figures for one `output_dim`, measured on the held-out rows."""

    output_dim: int
    recall: float
    max_distortion: float
    std_ratio: float


class Alternative(JsonModel):
    """The result for another family, or for PCA, on the same rows."""

    family: str
    output_dim: int | None
    """The smallest dimension that meets the target. It is null if no dimension does."""
    curve: list[CurvePoint]


class Calibration(JsonModel):
    """The smallest spec that meets the target. Its figures come from rows that were not used to choose it."""

    spec: dict[str, Any] | None
    """The chosen spec, ready to post. It is null if no dimension meets the target."""
    met: bool
    """Whether the spec also meets the target on the held-out rows."""
    measured: Measured | None
    """What the spec did to the held-out rows. Row numbers refer to the batch that was sent."""
    family: str
    curve: list[CurvePoint]
    comparisons: list[Alternative]
    choice_rows: int
    """The number of rows that were used to choose the dimension."""
    held_out_rows: int
    notes: list[str]
