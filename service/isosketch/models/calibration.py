"""The options and results of calibration."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from isosketch.models.base import NUMBER, Eps, NeighborCount, Options, Record
from isosketch.models.certificate import Measured
from isosketch.models.spec_fields import Metric, OutputType, Seed


class CalibrateOptions(Options):
    """A target, `recall` or `eps`, and the spec's fields other than its dimensions."""

    recall: Annotated[float, Field(gt=0, le=1), NUMBER] | None = None
    """The share of each row's nearest neighbours to keep."""
    eps: Eps | None = None
    """The largest distortion of a squared distance to allow."""
    neighbors: NeighborCount = 10
    family: Annotated[str, Field(max_length=40)] | None = None
    seed: Seed | None = None
    metric: Metric | None = None
    output_type: OutputType | None = None
    int8_range: Annotated[float, Field(ge=1e-30, le=1e30), NUMBER] | None = None
    compare: Annotated[str, Field(max_length=120)] | None = None
    """Other families to show beside it, or `pca`, separated by commas."""

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if (self.recall is None) == (self.eps is None):
            raise ValueError("give either recall or eps")
        return self


class CurvePoint(Record):
    """One dimension's figures."""

    output_dim: int
    recall: float
    max_distortion: float
    std_ratio: float


class Alternative(Record):
    """Another family, or PCA, on the same rows. `output_dim` is null if none will do."""

    family: str
    output_dim: int | None
    curve: list[CurvePoint]


class Calibration(Record):
    """Every figure is of rows that had no part in the choice."""

    spec: dict[str, Any] | None
    """Ready to post; null if no dimension reaches the target."""
    met: bool
    """Whether that spec meets the target on the held-out rows too."""
    measured: Measured | None
    family: str
    curve: list[CurvePoint]
    comparisons: list[Alternative]
    choice_rows: int
    held_out_rows: int
    notes: list[str]
