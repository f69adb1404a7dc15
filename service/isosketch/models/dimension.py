"""The requests and results of the planner, which finds a proved ``output_dim`` or eps."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from isosketch.models.base import (
    DEFAULT_DELTA,
    NUMBER,
    Delta,
    Dimension,
    Eps,
    JsonModel,
    Options,
    PointCount,
)
from isosketch.models.spec_fields import OutputType

Positive = Annotated[float, Field(ge=1e-300, le=1e300), NUMBER]
Distances = Literal["squared", "plain"]
_FamilyText = Annotated[str, Field(max_length=40)]


class Target(Options):
    """Keep the distances between `n_points` vectors within 1 ± `eps`, with probability 1 − `delta`.

    For `float16` and `int8`, this holds before the sketches are rounded. Rounding adds an absolute error.
    For `bits`, `eps` is the largest error of an angle, in radians.
    """

    n_points: PointCount
    eps: Eps
    delta: Delta = DEFAULT_DELTA
    distances: Distances = "squared"
    """Whether `eps` bounds squared or plain distances. Under metric `l1` it always bounds plain distances."""


class Subspace(Options):
    """Keep the length of every vector in a subspace of dimension `dim` that passes through the origin."""

    kind: Literal["subspace"]
    dim: Dimension


class Union(Options):
    """Keep every distance within a union of `count` subspaces of dimension `dim`, all through the origin."""

    kind: Literal["union"]
    dim: Dimension
    count: PointCount


class SparseVectors(Options):
    """Keep the length of every vector with `nonzeros` non-zeros. To keep distances, double `nonzeros`."""

    kind: Literal["sparse"]
    nonzeros: Dimension


class Manifold(Options):
    """Keep every straight-line distance on a compact, connected, smooth manifold with no boundary."""

    kind: Literal["manifold"]
    dim: Dimension
    volume: Positive
    reach: Positive


class Width(Options):
    """Keep every distance in a set. `width` is the Gaussian width of the directions between its points."""

    kind: Literal["width"]
    width: Annotated[float, Field(ge=0, le=2**16), NUMBER]


InfiniteSet = Annotated[Subspace | Union | SparseVectors | Manifold | Width, Field(discriminator="kind")]


class Budget(Options):
    """Give `eps` to find the dimension that it needs, or `output_dim` to find the eps that it proves."""

    eps: Eps | None = None
    """The largest relative error to allow in a distance. Give either this or `output_dim`."""
    output_dim: Dimension | None = None
    """The dimension for which to find the smallest proved `eps`."""
    delta: Delta = DEFAULT_DELTA
    """The largest allowed probability that the guarantee fails."""
    distances: Distances = "squared"
    """Whether `eps` bounds squared or plain distances, in the request and in the result. Under metric `l1`
    it always bounds plain distances."""

    def _check_one_unknown(self) -> None:
        if (self.eps is None) == (self.output_dim is None):
            raise ValueError("give either eps or output_dim")


class PlanRequest(Budget):
    """Say what to keep with `n_points` or `set`. Then give either `eps` or `output_dim`."""

    n_points: PointCount | None = None
    """The number of vectors whose pairwise distances must be kept."""
    set: InfiniteSet | None = None
    """An infinite set to keep, in place of `n_points`. Only family `gaussian` has a plan for it."""
    input_dim: Dimension | None = None
    """The dimension of the vectors. Some families have no plan without it."""
    family: _FamilyText | None = None
    """Plan only for this family. By default, every family gets a plan."""
    metric: Literal["euclidean", "cosine", "l1"] = "euclidean"
    output_type: OutputType = "float32"
    """For `float16` and `int8`, rounding adds an absolute error, which the notes describe. For `bits`, `eps`
    is the largest error of an angle, in radians. `trellis` has no plan."""
    stages: Annotated[list[_FamilyText], Field(min_length=2, max_length=2)] | None = None
    """Plan a chain of these two families, which share `eps`. `output_dim` may fix its final dimension."""

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if (self.n_points is None) == (self.set is None):
            raise ValueError("give either n_points or set")
        if self.stages is not None:
            if self.eps is None or self.n_points is None or self.input_dim is None:
                raise ValueError("stages needs n_points, eps and input_dim")
            if self.family is not None or self.metric != "euclidean":
                raise ValueError("stages needs metric euclidean, and cannot be combined with family")
        else:
            self._check_one_unknown()
        if self.set is not None and self.metric != "euclidean":
            raise ValueError("set needs metric euclidean")
        return self


class Stage(JsonModel):
    """One stage of a planned chain. `eps` is the stage's own bound on squared distances."""

    family: str
    input_dim: int
    output_dim: int
    eps: float


class Plan(JsonModel):
    """The plan for one family. If nothing is proved, the `output_dim` or `eps` that was sought is null."""

    family: str
    output_dim: int | None
    eps: float | None
    reduces: bool | None
    """Whether the plan is proved and its `output_dim` is below `input_dim`. Null without `input_dim`. Bits
    reduce if they take fewer bytes than the float32 vector."""
    basis: str
    """The name of the theorem that the plan uses."""
    failure_probability: float | None = None
    """An upper bound on the probability that any distance is outside `eps`."""
    nonzeros: int | None = None
    """For the family `sparse`, the `nonzeros` that the spec must have."""
    stages: list[Stage] | None = None
    multiply_adds: int | None = None
    """The operations needed to project one dense vector. Given only for a request with `stages`."""
    note: str | None = None


class Rule(JsonModel):
    """The result of a textbook formula. It is shown only for comparison."""

    name: str
    formula: str
    output_dim: int | None
    eps: float | None
    note: str


class PlanResult(JsonModel):
    """The plan for each family, and the textbook rules for comparison."""

    plans: list[Plan]
    textbook: list[Rule]
    delta: float
    distances: Distances
    width: float | None = None
    """An upper confidence bound on the Gaussian width, when it was estimated from a batch."""
    notes: list[str]


class WidthOptions(Budget):
    """The options of a plan from a batch. Give either `eps` or `output_dim`."""

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        self._check_one_unknown()
        return self
