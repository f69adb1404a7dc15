"""The parts of a certificate. They hold row numbers and distances, never a vector."""

import hashlib
from typing import Annotated, Any, Literal, Self

import numpy as np
import rfc8785
from numpy.typing import NDArray
from pydantic import Field

from isosketch.models.base import DEFAULT_DELTA, WHOLE, Delta, Eps, NeighborCount, Options, PointCount, Record

Distance = Literal["euclidean", "cosine", "mahalanobis", "angle", "l1"]

Verdict = Literal["holds", "violated", "holds_on_sample", "nothing_to_check"]

Form = Literal["dense", "sparse"]


class CertifyOptions(Options):
    """What to measure. Every field is a scalar, so each can ride in a query string."""

    eps: Eps | None = None
    """Allowed distortion: every ratio of squared distances within 1 ± eps. Without it there is no verdict."""
    n_points: PointCount | None = None
    """Give the guarantee for a corpus of this many vectors instead of this batch."""
    delta: Delta = DEFAULT_DELTA
    """Allowed failure probability, for `proved_eps` and for the bound from sampled pairs."""
    neighbors: NeighborCount | None = None
    """Also measure recall of this many nearest neighbours, and the error of inner products and cosines."""
    all_pairs_limit: Annotated[int, Field(ge=2, le=1_000_000), WHOLE] | None = None
    """Sample pairs in a batch of more rows than this. The default is 20,000, and lower for l1."""
    sample_pairs: Annotated[int, Field(ge=100, le=1_000_000), WHOLE] | None = None
    """How many pairs to draw when sampling. The default is 250,000, and lower for l1."""


class Pair(Record):
    """Two rows (0-based), their plain distance before and after, and their ratio."""

    rows: tuple[int, int]
    original: float
    projected: float
    ratio: float


class Histogram(Record):
    """``counts[i]`` ratios lie in ``[edges[i], edges[i + 1])``. Bins are only nearly equally wide."""

    edges: list[float]
    counts: list[int]


class Scatter(Record):
    """Plain distances of a few hundred pairs drawn at random, before and after."""

    original: list[float]
    projected: list[float]


class SampleBound(Record):
    """What a sample of pairs says about all of them. It never bounds the worst pair."""

    confidence: float
    max_violating_fraction: float


class Recall(Record):
    """The share of each query's nearest rows that a search among the sketches finds."""

    neighbors: int
    queries: int
    recall: float
    standard_error: float


class Errors(Record):
    """Projected minus original, over the measured pairs of non-zero rows."""

    mean: float
    rms: float
    max_abs: float


class Measured(Record):
    """What happened to this batch. A ratio is of squared distances, except under ``l1``."""

    method: Literal["all_pairs", "sampled"]
    distance: Distance
    """What the sketches were compared with."""
    pairs: int
    """Pairs that have a ratio."""
    duplicate_pairs: int
    """Pairs of identical rows."""
    unresolved_pairs: int
    """Distinct rows so close that float32 rounding decides their ratio."""
    violations: int | None = None
    """Ratios outside 1 ± eps; null without eps."""
    min_ratio: float | None = None
    max_ratio: float | None = None
    mean_ratio: float | None = None
    std_ratio: float | None = None
    max_distortion: float | None = None
    """The largest |ratio − 1|: the smallest eps that holds on the measured pairs."""
    plain_range: tuple[float, float] | None = None
    """The smallest and largest ratio of plain, unsquared distances."""
    worst_pair: tuple[int, int] | None = None
    worst_pairs: list[Pair] = []  # noqa: RUF012
    quantiles: dict[str, float] = {}  # noqa: RUF012
    """Ratios by level, from "0.001" to "0.999"."""
    histogram: Histogram | None = None
    scatter: Scatter | None = None
    sample: SampleBound | None = None
    """Present when pairs were sampled and eps was given."""
    neighbors: Recall | None = None
    inner_product_error: Errors | None = None
    """As a share of the product of the two original lengths."""
    cosine_error: Errors | None = None
    angle_error: Errors | None = None
    """In radians; for bits only."""

    def renumbered(self, numbers: NDArray[np.int64]) -> Self:
        """The same figures, of rows that the caller knows by these ``numbers``."""
        worst = [
            pair.model_copy(update={"rows": tuple(numbers[list(pair.rows)].tolist())})
            for pair in self.worst_pairs
        ]
        return self.model_copy(update={"worst_pairs": worst, "worst_pair": worst[0].rows if worst else None})


class Guarantee(Record):
    """What a theorem gives, over the draw of the seed, for any ``n_points`` vectors."""

    basis: str
    """The theorem, or "none"."""
    n_points: int
    failure_probability: float | None = None
    """At most this chance that any pair leaves 1 ± eps; 1 says nothing. Null without eps or a basis."""
    pair_failure_probability: float | None = None
    """The same for one pair, which also bounds the expected share of violations."""
    delta: float
    proved_eps: float | None = None
    """The smallest eps proved for all pairs but for a chance of ``delta``; null if none below 1 is."""
    assumptions: list[str]


class Certificate(Record):
    """Certificate format 1. It holds the spec, so it can be checked with no service."""

    format: Literal[1] = 1
    id: str
    projection_id: str
    spec: dict[str, Any]
    stages: list[dict[str, Any]]
    """The specs of a chain's stages, in order."""
    n_vectors: int
    eps: float | None
    plain_range: tuple[float, float] | None
    """What eps allows of plain, unsquared distances."""
    verdict: Verdict | None
    measured: Measured
    guarantee: Guarantee
    options: CertifyOptions
    input_form: Form
    """The layout of the bytes under ``input_sha256``."""
    input_sha256: str
    output_sha256: str
    issued_at: str
    """UTC, as in 2026-01-31T12:00:00Z."""
    warnings: list[str]
    jws: str | None = None
    """A compact EdDSA JWS whose payload is every other field; null when made without a key."""

    def payload(self) -> bytes:
        """The bytes that are signed: the canonical JSON of everything but ``jws``."""
        return rfc8785.dumps(self.model_dump(mode="json", exclude={"jws"}))

    def content_id(self) -> str:
        """The id that this content must have."""
        content = rfc8785.dumps(self.model_dump(mode="json", exclude={"id", "jws"}))
        return "crt_" + hashlib.sha256(content).hexdigest()[:32]
