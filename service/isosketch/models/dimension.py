"""Questions to the planner, and its answers."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from isosketch.models.base import (
    DEFAULT_DELTA,
    NUMBER,
    Delta,
    Dimension,
    Eps,
    Options,
    PointCount,
    Record,
)
from isosketch.models.calibration import CalibrateOptions as CalibrateOptions
from isosketch.models.calibration import Calibration as Calibration

Positive = Annotated[float, Field(ge=1e-300, le=1e300), NUMBER]
Distances = Literal["squared", "plain"]


class Target(Options):
    """Keep all pairs of ``n_points`` vectors within 1 ± eps, but for a chance of ``delta``."""

    n_points: PointCount
    eps: Eps
    delta: Delta = DEFAULT_DELTA


class Subspace(Options):
    """Every vector of one subspace."""

    kind: Literal["subspace"]
    dim: Dimension


class Union(Options):
    """Every distance within a union of ``count`` subspaces."""

    kind: Literal["union"]
    dim: Dimension
    count: PointCount


class SparseVectors(Options):
    """The length of every vector with this many non-zeros. For distances between them, double it."""

    kind: Literal["sparse"]
    nonzeros: Dimension


class Manifold(Options):
    """Every straight-line distance on a compact manifold."""

    kind: Literal["manifold"]
    dim: Dimension
    volume: Positive
    reach: Positive


class Width(Options):
    """Every distance in a set whose unit secants have this Gaussian width."""

    kind: Literal["width"]
    width: Annotated[float, Field(ge=0, le=2**16), NUMBER]


InfiniteSet = Annotated[Subspace | Union | SparseVectors | Manifold | Width, Field(discriminator="kind")]


class Budget(Options):
    """Either eps, to learn the dimension that it needs, or a dimension, to learn the eps that it buys."""

    eps: Eps | None = None
    output_dim: Dimension | None = None
    delta: Delta = DEFAULT_DELTA
    """Allowed failure probability."""
    distances: Distances = "squared"
    """What eps bounds, in the question and in the answer. Under l1 it is always the distance itself."""


class PlanRequest(Budget):
    """What must be kept (`n_points` or `set`), and how well (`eps`) or how small (`output_dim`)."""

    n_points: PointCount | None = None
    set: InfiniteSet | None = None
    input_dim: Dimension | None = None
    family: Annotated[str, Field(max_length=40)] | None = None
    """Plan for this family alone."""
    metric: Literal["euclidean", "cosine", "l1"] = "euclidean"
    stages: (
        Annotated[list[Annotated[str, Field(max_length=40)]], Field(min_length=2, max_length=2)] | None
    ) = None
    """Two families: split eps over a chain of them. `output_dim` may then fix the final dimension."""

    @model_validator(mode="after")
    def _is_one_question(self) -> Self:
        if (self.n_points is None) == (self.set is None):
            raise ValueError("give either n_points or set")
        if self.stages is not None:
            if self.eps is None or self.n_points is None or self.input_dim is None:
                raise ValueError("stages needs n_points, eps and input_dim")
            if self.family is not None or self.metric != "euclidean":
                raise ValueError("stages names its own families and plans for the euclidean metric only")
        elif (self.eps is None) == (self.output_dim is None):
            raise ValueError("give either eps or output_dim")
        if self.set is not None and self.metric != "euclidean":
            raise ValueError("set plans for the euclidean metric only")
        return self


class Stage(Record):
    """One stage of a planned chain, with its share of eps on squared distances."""

    family: str
    input_dim: int
    output_dim: int
    eps: float


class Plan(Record):
    """One family's answer. The `output_dim` or `eps` asked for is null where nothing is proved."""

    family: str
    output_dim: int | None
    eps: float | None
    reduces: bool | None
    """Whether it is proved and `output_dim` is below `input_dim`; null without `input_dim`."""
    basis: str
    failure_probability: float | None = None
    stages: list[Stage] | None = None
    multiply_adds: int | None = None
    """For one dense vector; given when planning a chain."""
    note: str | None = None


class Rule(Record):
    """A textbook rule, for comparison only."""

    name: str
    formula: str
    output_dim: int | None
    eps: float | None
    note: str


class PlanResult(Record):
    """Each family's plan, side by side."""

    plans: list[Plan]
    textbook: list[Rule]
    delta: float
    distances: Distances
    width: float | None = None
    """An upper confidence bound on the Gaussian width, when it was estimated from a batch."""
    notes: list[str]


class WidthOptions(Budget):
    """The question to ask of a batch's width."""

    @model_validator(mode="after")
    def _is_one_question(self) -> Self:
        if (self.eps is None) == (self.output_dim is None):
            raise ValueError("give either eps or output_dim")
        return self
