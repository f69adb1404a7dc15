"""Certificate format 2, and the request that chooses a format.

Format 2 has every field of format 1, and can gain more. Its id and signature cover the fields that a document
holds, so these models keep unknown fields and never write a field that they were not given. A new field must
have a default, so that older certificates can still be read.
"""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from isosketch.models.base import NUMBER, WHOLE, JsonModel
from isosketch.models.certificate import Certificate, CertifyOptions, Errors, Guarantee, Measured, Recall
from isosketch.models.dimension import Distances

RARE = 1000
"""Unresolved pairs are set aside only while at most one pair in this many is unresolved."""

TargetRecall = Annotated[float, Field(gt=0, le=1), NUMBER]


def is_rare(unresolved: int, resolved: int) -> bool:
    """Whether so few pairs are unresolved that they may be set aside. Duplicates do not count."""
    return unresolved * RARE <= unresolved + resolved


class Extensible(JsonModel):
    """A part of a format 2 certificate. It is written with exactly the fields that it was given."""

    model_config = ConfigDict(extra="allow", json_schema_serialization_defaults_required=False)

    # A return annotation would replace the model's JSON schema.
    @model_serializer(mode="wrap")
    def _only_given_fields(self, dump: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        return {name: value for name, value in dump(self).items() if name in self.model_fields_set}


class _MeasureOptions(CertifyOptions):
    recall: TargetRecall | None = None
    """Check that a search of the sketches finds at least this share of the true nearest neighbours."""
    distances: Distances | None = None
    """Whether `eps` and the ratios are about squared or plain distances. The default is `squared`."""


class CertifyRequest(_MeasureOptions):
    """What a certificate measures, and its format. Over HTTP, these options are query parameters."""

    format: Annotated[int, Field(ge=1, le=2), WHOLE] | None = None
    """The certificate's format. The default is 1 if that can hold the result, and otherwise 2."""

    @property
    def needs_format_2(self) -> bool:
        return self.recall is not None or self.distances is not None

    @model_validator(mode="after")
    def _check_format(self) -> Self:
        if self.format == 1 and self.needs_format_2:
            raise ValueError("format 1 cannot hold the options recall and distances; use format 2")
        return self


class CertifyOptions2(_MeasureOptions, Extensible):
    """The options that a certificate was measured with, with their defaults filled in."""

    model_config = Extensible.model_config


class Recall2(Recall, Extensible):
    """The mean share of a query's true nearest neighbours that a search of the sketches finds."""

    model_config = Extensible.model_config

    search: Literal["float_queries", "sketched_queries"]
    """What was compared with every stored sketch: the query's original vector, or its stored sketch."""
    bound: float | None = None
    """With probability 1 − `delta`, the recall over all rows is at least this. Only for sampled queries."""


class Intervals(Extensible):
    """How often the intervals of `Projector.distances` held the true distance."""

    confidence: float
    pairs: int
    held: int
    coverage: float
    """`held` divided by `pairs`."""


class Measured2(Measured, Extensible):
    """What the projection did to this batch.

    A ratio is a pair's projected distance over its original one. The option `distances` says whether both
    are squared. For `trellis`, a pair is a query and a stored row, so two rows make two pairs.
    """

    model_config = Extensible.model_config

    neighbors: Recall2 | None = None
    close_pairs: Literal["set_aside", "judged"] = "set_aside"
    """Pairs that only rounding separates are set aside while they are rare. Otherwise they are judged."""
    rounding_error: float | None = None
    """For `float16` and `int8`, the largest distance between a row's stored sketch and its float32 one."""
    distance_error: Errors | None = None
    """For `trellis`, the errors of the estimated squared distances, or of the estimated cosine distances."""
    intervals: Intervals | None = None
    """Present for `trellis`, if the family has intervals."""


class Guarantee2(Guarantee, Extensible):
    """What a theorem gives for any `n_points` vectors. Its probabilities are over the choice of the seed.

    For `float16` and `int8`, the figures are those of the float32 sketches. A plain distance between stored
    sketches can be further off by twice `measured.rounding_error`.
    """

    model_config = Extensible.model_config

    angle_error: float | None = None
    """For `bits`: with probability at least 1 − `delta`, π times the share of differing bits is within this
    many radians of every pair's angle. It is null if nothing below π is proved."""


class Draws(Extensible):
    """What seeded the random choice of the sampled pairs and queries."""

    seeded_by: Literal["signature", "data"]
    """Only the service can compute its `signature`. Anyone who has the `data` can predict those draws."""
    jws: str | None = None
    """The service's signature on the projection's id and the input's digest, or on a corpus's commitment."""


class Shard(JsonModel):
    """Consecutive rows of a corpus, such as one file."""

    n_vectors: Annotated[int, Field(ge=1), WHOLE]
    root: Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
    """The root of the Merkle tree (RFC 9162) whose leaves are the rows with their sketches."""


class SpotCheck(Extensible):
    """The corpus that the caller committed to, and what the rows drawn from it show about all of it."""

    shards: list[Shard]
    sample_rows: int
    """The number of draws. They are with replacement."""
    checked_rows: int
    """The number of different rows that were drawn. Each was in the commitment, with the right sketch."""
    independent_pairs: int
    """The number of pairs behind `measured.sample`. Each draw is in at most one of them."""
    independent_failures: int | None
    """How many of those pairs are outside 1 ± eps, or are unresolved. It is null without eps."""
    confidence: float
    max_wrong_sketch_fraction: float
    """With that confidence, at most this share of all rows has a wrong sketch or does not exist."""
    assumptions: list[str]


class Certificate2(Certificate, Extensible):
    """A certificate in format 2: what a projection did to a batch, and what a theorem gives for any batch.

    It includes the spec, so it can be verified without the service. A later release may add fields.
    """

    model_config = Extensible.model_config

    format: Literal[2]  # type: ignore[assignment]
    measured: Measured2
    guarantee: Guarantee2
    options: CertifyOptions2
    recall: float | None = None
    """The recall that was asked for. The verdict covers both `eps` and `recall`."""
    draws: Draws | None = None
    """Present when pairs or queries were sampled."""
    corpus: SpotCheck | None = None
    """Present when the service saw only a sample of the rows."""
    input_sha256: str | None  # type: ignore[assignment]
    """It is null in a spot check, where the roots of `corpus.shards` identify the rows."""
    output_sha256: str | None  # type: ignore[assignment]


AnyCertificate = Annotated[Certificate | Certificate2, Field(discriminator="format")]
"""A certificate in any format."""
