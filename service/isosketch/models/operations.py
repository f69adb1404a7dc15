"""The options and results of fits, private sketches and reconstruction."""

from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from isosketch.batch import Dense
from isosketch.models.base import JsonModel, Options
from isosketch.models.spec_fields import MAX_OUTPUT_DIM, Method, OutputType

RecoveryMethod = Literal["adjoint", "least_norm", "sparse"]


class FitOptions(Options):
    """How to make a stored matrix from a batch."""

    method: Method
    """`import` stores the rows as the matrix. `pca` fits the principal components of the rows. `whiten`
    fits a matrix that turns Mahalanobis distance into Euclidean distance."""
    output_dim: int | None = Field(None, ge=1, le=MAX_OUTPUT_DIM)
    """The number of directions to keep, those of most variance first. `pca` requires it."""
    centered: bool = True
    """For `pca`: subtract the sample's mean. That changes angles, so use `false` to search by cosine."""
    given: Literal["sample", "covariance"] | None = None
    """For `whiten`: whether the rows are a sample (the default) or a covariance matrix."""
    shrinkage: float | None = Field(None, ge=0, le=1)
    """For `whiten`: replace the covariance Σ by (1 − shrinkage)·Σ + shrinkage·(mean variance)·I."""
    with_mean: bool = False
    """For `import` or a given covariance: the last row is a mean to subtract from every vector."""
    metric: Literal["euclidean", "cosine"] | None = None
    """The projection's metric. With `cosine`, the sample's rows are scaled to unit length before the fit."""
    output_type: OutputType | None = None
    """The projection's output type."""
    int8_range: float | None = None
    """For output type `int8`: the value that is stored as 127."""

    @property
    def from_sample(self) -> bool:
        return self.method != "import" and self.given != "covariance"

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.method == "pca" and self.output_dim is None:
            raise ValueError("method pca needs output_dim")
        if self.method != "whiten" and (self.given, self.shrinkage) != (None, None):
            raise ValueError(f"given and shrinkage belong to method whiten; found method {self.method}")
        if self.method != "pca" and not self.centered:
            raise ValueError(f"centered=false belongs to method pca; found method {self.method}")
        if self.with_mean and self.from_sample:
            raise ValueError("with_mean is for method import and given=covariance; a sample has its own mean")
        return self


class PrivacyOptions(Options):
    """The privacy budget of each row, and the change to a row that it protects."""

    privacy_epsilon: float = Field(ge=1e-3, le=100)
    """The ε of (ε, δ)-differential privacy, spent on each row. It is unrelated to `eps`."""
    privacy_delta: float = Field(ge=1e-30, le=0.1)
    """The δ of (ε, δ)-differential privacy. Choose it well below 1 divided by the number of people."""
    clip_norm: float = Field(ge=1e-15, le=1e15)
    """Longer rows are scaled down to this length. Choose it without looking at the private rows."""
    max_change: float | None = Field(None, ge=1e-15, le=1e15)
    """Protect only a change of one value by at most this much. That needs less noise than protecting the
    whole row. Each value is then clipped to ±`clip_norm`."""


class Privacy(JsonModel):
    """The privacy terms of a release. They do not depend on the rows."""

    privacy_epsilon: float
    privacy_delta: float
    rho: float
    """The same budget in zero-concentrated differential privacy. Add it up over the releases of a row."""
    clip_norm: float
    max_change: float | None
    sensitivity: float
    """The furthest that a protected change can move a sketch, including rounding error."""
    noise_scale: float
    """The standard deviation of the noise on each value."""


class Release(NamedTuple):
    """Differentially private sketches.

    Attributes:
        vectors: The noisy float32 sketches, of shape (n, output_dim).
        privacy: The budget that was spent, and the scale of the noise.
    """

    vectors: Dense
    privacy: Privacy


class Reconstruction(NamedTuple):
    """The vector x that was recovered from each sketch y, where the projection is x → M·x + offset.

    Attributes:
        vectors: The float32 vectors, of shape (n, input_dim).
        residuals: ‖M·x + offset − y‖ ÷ ‖y − offset‖, of shape (n,). A residual says how well x explains
            the sketch. It does not say how near x is to the original vector.
        converged: Booleans of shape (n,). False means that the solver of method ``sparse`` ran out of
            steps. The other methods always give True.
    """

    vectors: Dense
    residuals: NDArray[np.float64]
    converged: NDArray[np.bool_]


class DistanceEstimates(NamedTuple):
    """Distances from original vectors to stored sketches. Each array has the shape (queries, sketches).

    Attributes:
        estimate: The squared Euclidean distance, 1 − cosine, or the ℓ1 distance. It is unbiased, so it can
            be slightly negative for rows that are almost equal.
        low: The lower limit of the true distance, or None where the family has no known law.
        high: The upper limit, or None.
    """

    estimate: NDArray[np.float64]
    low: NDArray[np.float64] | None
    high: NDArray[np.float64] | None
