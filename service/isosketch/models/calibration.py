"""The options and results of calibration."""

from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from isosketch.models.base import NUMBER, WHOLE, Eps, JsonModel, NeighborCount, Options
from isosketch.models.certificate import Measured
from isosketch.models.spec_fields import BITS_PER_DIM, Metric, OutputType, Seed, SpecFields


class CalibrateOptions(Options):
    """What to calibrate for: `recall` or `eps`, `max_bytes`, and any spec fields that you want to fix."""

    recall: Annotated[float, Field(gt=0, le=1), NUMBER] | None = None
    """The mean share of each row's nearest neighbours that a search of the sketches must find."""
    eps: Eps | None = None
    """The largest relative change that any squared distance may have."""
    max_bytes: Annotated[int, Field(ge=1, le=2**32), WHOLE] | None = None
    """The most bytes that a sketch may take. With no other target, this finds the best recall that fits."""
    neighbors: NeighborCount = 10
    """How many nearest neighbours of each row the recall counts."""
    family: Annotated[str, Field(max_length=40)] | None = None
    seed: Seed | None = None
    metric: Metric | None = None
    output_type: Literal[OutputType, "auto"] | None = None
    """`auto` compares all output types by bytes. The default is `auto` with `max_bytes`, else `float32`."""
    bits_per_dim: Annotated[float, NUMBER] | None = None
    """Try `trellis` at this rate only: 0.5, 1, 2, 3 or 4."""
    int8_range: Annotated[float, Field(ge=1e-30, le=1e30), NUMBER] | None = None
    compare: Annotated[str, Field(max_length=120)] | None = None
    """Other families, or `pca`, to measure on the same rows. Separate the names with commas."""

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if self.recall and self.eps:
            raise ValueError("give either recall or eps, not both")
        if not (self.recall or self.eps or self.max_bytes):
            raise ValueError("give either recall or eps, or max_bytes")
        if self.bits_per_dim not in (None, *BITS_PER_DIM):
            raise ValueError(f"bits_per_dim must be 0.5, 1, 2, 3 or 4; found {self.bits_per_dim:g}")
        return self

    def spec_fields(self) -> dict[str, Any]:
        """The options that are fields of a spec."""
        return self.model_dump(include=set(SpecFields.model_fields), exclude_none=True)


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


class BytePoint(CurvePoint):
    """The figures for one spec, measured on the held-out rows."""

    row_bytes: int
    """The bytes that one sketch takes."""
    spec: dict[str, Any]
    """The spec, ready to post."""


class ByteCurve(JsonModel):
    """The figures for one output type, from its smallest size to its largest."""

    output_type: OutputType
    query: Literal["original", "sketch"]
    """What the stored rows were searched with: an original vector, or its sketch."""
    points: list[BytePoint]


class Calibration(JsonModel):
    """The smallest spec that meets the target. Its figures come from rows that were not used to choose it."""

    model_config = ConfigDict(json_schema_serialization_defaults_required=False)

    spec: dict[str, Any] | None
    """The chosen spec, ready to post. Without `max_bytes`, it is null if no spec meets the target."""
    met: bool
    """Whether the spec also meets the target on the held-out rows."""
    measured: Measured | None
    """What the spec did to the held-out rows. Row numbers refer to the batch that was sent."""
    family: str
    curve: list[CurvePoint]
    """The figures for the chosen spec at other values of `output_dim`."""
    comparisons: list[Alternative]
    choice_rows: int
    """The number of rows that were used to choose the dimension."""
    held_out_rows: int
    notes: list[str]
    row_bytes: int | None = None
    """The bytes that one sketch of `spec` takes. It is present where `output_types` and a `spec` are."""
    output_types: list[ByteCurve] | None = None
    """A curve for each output type that was tried. It is present with `max_bytes`, `auto` or `trellis`."""

    # The light client allows a pydantic without `exclude_if`. A return annotation would replace the schema.
    @model_serializer(mode="wrap")
    def _without_absent_fields(self, dump: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        absent = {name for name in ("row_bytes", "output_types") if getattr(self, name) is None}
        return {name: value for name, value in dump(self).items() if name not in absent}
