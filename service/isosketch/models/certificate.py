"""Certificate format 1. It holds row numbers and distances, but never a vector.

The fields of every model in this module are frozen for good. A certificate's id and signature cover all of
its fields, nulls included, so adding, removing or renaming one would invalidate every certificate that has
been issued. A new field needs a new format: a model in its own module, listed in
``certificates.signature.FORMATS``. Descriptions are not hashed, and may change.
"""

import hashlib
from typing import Annotated, Any, Literal, Self

import numpy as np
import rfc8785
from numpy.typing import NDArray
from pydantic import Field

from isosketch.models.base import (
    DEFAULT_DELTA,
    WHOLE,
    Delta,
    Eps,
    JsonModel,
    NeighborCount,
    Options,
    PointCount,
)

Distance = Literal["euclidean", "cosine", "mahalanobis", "angle", "l1"]
Verdict = Literal["holds", "violated", "holds_on_sample", "nothing_to_check"]
Form = Literal["dense", "sparse"]


class CertifyOptions(Options):
    """What a certificate measures. Over HTTP, these options are query parameters."""

    eps: Eps | None = None
    """Check that every ratio of squared distances lies within 1 ± eps. Without eps there is no verdict."""
    n_points: PointCount | None = None
    """State the guarantee for a corpus of this many vectors. The default is the size of the batch."""
    delta: Delta = DEFAULT_DELTA
    """The failure probability allowed in `proved_eps` and in the bound from sampled pairs."""
    neighbors: NeighborCount | None = None
    """Also measure the recall of this many nearest neighbours, and errors in inner products and cosines."""
    all_pairs_limit: Annotated[int, Field(ge=2, le=1_000_000), WHOLE] | None = None
    """In a batch with more rows than this, pairs are sampled. The default is 20,000, and lower for l1."""
    sample_pairs: Annotated[int, Field(ge=100, le=1_000_000), WHOLE] | None = None
    """How many pairs to draw when sampling. The default is 250,000, and lower for l1."""


class Pair(JsonModel):
    """One pair of rows, and what the projection did to their distance."""

    rows: tuple[int, int]
    """The two row numbers, counted from 0."""
    original: float
    """The plain (not squared) distance between the original vectors."""
    projected: float
    """The plain distance between their sketches."""
    ratio: float
    """The projected squared distance divided by the original one. Under l1, nothing is squared."""


class Histogram(JsonModel):
    """`counts[i]` ratios lie in `[edges[i], edges[i + 1])`. The bins differ slightly in width."""

    edges: list[float]
    counts: list[int]


class Scatter(JsonModel):
    """The original and projected plain distances of up to 400 random pairs."""

    original: list[float]
    projected: list[float]


class SampleBound(JsonModel):
    """What a sample of pairs shows about all pairs. It does not bound the worst pair."""

    confidence: float
    max_violating_fraction: float
    """With that confidence, at most this share of all pairs lies outside 1 ± eps."""


class Recall(JsonModel):
    """The mean share of a query's true nearest neighbours that a search of the sketches finds."""

    neighbors: int
    queries: int
    recall: float
    standard_error: float


class Errors(JsonModel):
    """Statistics of the projected value minus the original one, over the measured pairs of non-zero rows."""

    mean: float
    rms: float
    max_abs: float


class Measured(JsonModel):
    """What the projection did to this batch.

    A ratio is a pair's projected squared distance over its original one. Under l1, nothing is squared.
    """

    method: Literal["all_pairs", "sampled"]
    distance: Distance
    """The distance between the original vectors that the sketches were compared with."""
    pairs: int
    """The number of measured pairs that have a ratio."""
    duplicate_pairs: int
    """The number of pairs of identical rows. They have no ratio."""
    unresolved_pairs: int
    """The number of pairs of distinct rows so close that float32 rounding would decide their ratio."""
    violations: int | None = None
    """The number of ratios outside 1 ± eps. It is null without eps."""
    min_ratio: float | None = None
    max_ratio: float | None = None
    mean_ratio: float | None = None
    std_ratio: float | None = None
    max_distortion: float | None = None
    """The largest |ratio − 1|. This is the smallest eps that holds on the measured pairs."""
    plain_range: tuple[float, float] | None = None
    """The smallest and largest ratio of plain, unsquared distances."""
    worst_pair: tuple[int, int] | None = None
    worst_pairs: list[Pair] = []  # noqa: RUF012
    quantiles: dict[str, float] = {}  # noqa: RUF012
    """Quantiles of the ratios, by level from "0.001" to "0.999"."""
    histogram: Histogram | None = None
    scatter: Scatter | None = None
    sample: SampleBound | None = None
    """Present when pairs were sampled and eps was given."""
    neighbors: Recall | None = None
    inner_product_error: Errors | None = None
    """The errors of inner products, each divided by the product of the two original lengths."""
    cosine_error: Errors | None = None
    angle_error: Errors | None = None
    """The errors of angles, in radians. Present only for the output type `bits`."""

    def renumbered(self, numbers: NDArray[np.int64]) -> Self:
        """A copy in which each row number ``i`` is replaced by ``numbers[i]``."""
        worst = [
            pair.model_copy(update={"rows": tuple(numbers[list(pair.rows)].tolist())})
            for pair in self.worst_pairs
        ]
        return self.model_copy(update={"worst_pairs": worst, "worst_pair": worst[0].rows if worst else None})


class Guarantee(JsonModel):
    """What a theorem gives for any `n_points` vectors. Its probabilities are over the choice of the seed."""

    basis: str
    """The name of the theorem, or "none" if no theorem applies."""
    n_points: int
    failure_probability: float | None = None
    """An upper bound on the probability that any pair lies outside 1 ± eps.

    A value of 1 promises nothing. It is null without eps or without a theorem.
    """
    pair_failure_probability: float | None = None
    """The same bound for a single pair. It also bounds the expected share of pairs outside 1 ± eps."""
    delta: float
    proved_eps: float | None = None
    """The smallest eps that holds for all pairs with probability at least 1 − `delta`.

    It is null if no eps below 1 is proved.
    """
    assumptions: list[str]


class Certificate(JsonModel):
    """A certificate in format 1: what a projection did to a batch, and what a theorem gives for any batch.

    It includes the spec, so it can be verified without the service.
    """

    format: Literal[1] = 1
    id: str
    projection_id: str
    spec: dict[str, Any]
    stages: list[dict[str, Any]]
    """The specs of a chain's stages, in order."""
    n_vectors: int
    eps: float | None
    plain_range: tuple[float, float] | None
    """The range that eps allows for a ratio of plain, unsquared distances."""
    verdict: Verdict | None
    """Whether the measured pairs stayed within eps. It is null without eps."""
    measured: Measured
    guarantee: Guarantee
    options: CertifyOptions
    input_form: Form
    """The layout of the bytes that `input_sha256` hashes."""
    input_sha256: str
    output_sha256: str
    issued_at: str
    """The time in UTC, such as 2026-01-31T12:00:00Z."""
    warnings: list[str]
    jws: str | None = None
    """A compact EdDSA JWS whose payload is every other field. It is null in an unsigned certificate."""

    def payload(self) -> bytes:
        """The bytes that are signed: the canonical JSON of everything but ``jws``."""
        return rfc8785.dumps(self.model_dump(mode="json", exclude={"jws"}))

    def content_id(self) -> str:
        """The id computed from the content. It equals ``id`` unless the certificate was changed."""
        content = rfc8785.dumps(self.model_dump(mode="json", exclude={"id", "jws"}))
        return "crt_" + hashlib.sha256(content).hexdigest()[:32]
