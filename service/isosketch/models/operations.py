"""Stored matrices from a batch: imported as they are, principal components, or whitening."""

from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from isosketch.batch import Dense
from isosketch.models.base import Options, Record
from isosketch.models.spec_fields import MAX_OUTPUT_DIM, Method, OutputType

RecoveryMethod = Literal["adjoint", "least_norm", "sparse"]


class FitOptions(Options):
    method: Method
    """`import`: the rows are the matrix. `pca`: principal components of the rows. `whiten`: a map after which
    euclidean distance is Mahalanobis distance."""
    output_dim: int | None = Field(None, ge=1, le=MAX_OUTPUT_DIM)
    """Required for `pca`. With `whiten`, only this many directions, those of most variance, are kept."""
    given: Literal["sample", "covariance"] | None = None
    """`whiten`: what the rows are. Default: a sample."""
    shrinkage: float | None = Field(None, ge=0, le=1)
    """`whiten`: the covariance Σ becomes (1 − shrinkage)·Σ + shrinkage·(mean variance)·I."""
    with_mean: bool = False
    """`import`, or a given covariance: one more row, the last, is a mean to subtract from every vector."""
    metric: Literal["euclidean", "cosine"] | None = None
    """As in a spec. With `cosine`, a sample is scaled to unit length first, as vectors will be."""
    output_type: OutputType | None = None
    """As in a spec."""
    int8_range: float | None = None
    """As in a spec."""

    @property
    def from_sample(self) -> bool:
        return self.method != "import" and self.given != "covariance"

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.method == "pca" and self.output_dim is None:
            raise ValueError("method pca needs output_dim")
        if self.method != "whiten" and (self.given, self.shrinkage) != (None, None):
            raise ValueError(f"given and shrinkage belong to method whiten; found method {self.method}")
        if self.with_mean and self.from_sample:
            raise ValueError("with_mean is for method import and given=covariance; a sample has its own mean")
        return self


class PrivacyOptions(Options):
    privacy_epsilon: float = Field(ge=1e-3, le=100)
    """The ε of (ε, δ)-differential privacy, spent on each row. Not `eps`, which bounds distortion."""
    privacy_delta: float = Field(ge=1e-30, le=0.1)
    """The δ of (ε, δ)-differential privacy; choose it well below one over the number of people."""
    clip_norm: float = Field(ge=1e-15, le=1e15)
    """Longer rows are scaled down to this length. Choose it without looking at the private rows."""
    max_change: float | None = Field(None, ge=1e-15, le=1e15)
    """Hide only a change of one value of a row by this much, in place of the whole row, for less noise.
    Each value is then clipped to ±`clip_norm`."""


class Privacy(Record):
    """What a release protects and what it cost. None of it depends on the rows."""

    privacy_epsilon: float
    privacy_delta: float
    rho: float
    """The same budget as zero-concentrated differential privacy. It adds up over releases of a row."""
    clip_norm: float
    max_change: float | None
    sensitivity: float
    """The furthest that a protected change can move a sketch, rounding included."""
    noise_scale: float
    """The standard deviation of the noise on each value."""


class Release(NamedTuple):
    vectors: Dense
    privacy: Privacy


class Reconstruction(NamedTuple):
    """One entry for each sketch y, where the projection is x → M·x + offset."""

    vectors: Dense
    residuals: NDArray[np.float64]
    """‖M·x + offset − y‖ ÷ ‖y − offset‖: how well x explains the sketch, not how near the original it is."""
    converged: NDArray[np.bool_]
    """False where the solver of ``sparse`` ran out of steps. The other methods are direct."""
