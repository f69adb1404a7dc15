"""The messages of a spot check, which gives one certificate for a corpus of any size."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from isosketch.errors import InvalidOption
from isosketch.models.base import WHOLE, JsonModel, Options
from isosketch.models.certificate import Form
from isosketch.models.certificate_2 import CertifyRequest, Shard

MAX_SAMPLE_ROWS = 20_000
MAX_SHARDS = 100_000
MAX_CORPUS_ROWS = 10**12
"""Up to this count, a 64-bit word modulo the count favours no row by more than 1e-7 of its chance."""


class Commitment(Options):
    """What a caller fixes before it learns which rows are drawn."""

    shards: Annotated[list[Shard], Field(min_length=1, max_length=MAX_SHARDS)]
    input_form: Form = "dense"
    """The layout of a row's bytes, in the leaves and in the answer."""
    sample_rows: Annotated[int, Field(ge=2, le=MAX_SAMPLE_ROWS), WHOLE] = MAX_SAMPLE_ROWS
    """How many rows to draw, with replacement. The service lowers it if the answer could not fit."""
    options: CertifyRequest = CertifyRequest()

    @property
    def n_vectors(self) -> int:
        return sum(shard.n_vectors for shard in self.shards)

    @model_validator(mode="after")
    def _check_row_count(self) -> Self:
        if (n_vectors := self.n_vectors) > MAX_CORPUS_ROWS:
            raise ValueError(f"the shards have {n_vectors:,} rows, and the limit is {MAX_CORPUS_ROWS:,}")
        if (self.options.n_points or n_vectors) < n_vectors:
            raise ValueError(f"n_points is {self.options.n_points:,}, but the corpus has {n_vectors:,} rows")
        check_corpus_options(self.options)
        return self


class SignedCommitment(Commitment):
    """The first line of an answer: the commitment, with the `sample_rows` and the `jws` of its challenge."""

    jws: str


class Challenge(JsonModel):
    """The rows that the caller must send."""

    jws: str
    """The service's signature on the commitment. It seeds the draws."""
    sample_rows: int
    rows: list[int]
    """The numbers of the drawn rows, counted from 0 through all shards. They rise, and none is repeated."""


def check_corpus_options(options: CertifyRequest) -> None:
    """Raise ``InvalidOption`` for an option that a spot check cannot honour."""
    if options.recall is not None:
        raise InvalidOption(
            "a spot check cannot judge recall, because a sample lacks the neighbours of its rows; "
            "leave out recall, or get an unsigned certificate"
        )
    if options.format == 1:
        raise InvalidOption("format 1 cannot hold a spot check; use format 2")
