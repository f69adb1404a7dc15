"""The caller's side of a spot check: commit to a corpus, get a challenge, and answer it."""

from collections.abc import Iterator
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from isosketch.certificates.commitment import CommittedCorpus, Committer, sample_rows_that_fit
from isosketch.certificates.shards import chunk_slices, chunks_of, shards_of
from isosketch.client import batches
from isosketch.client.session import Session, projection_path, read
from isosketch.client.steps import Steps, compute
from isosketch.errors import Conflict, InvalidBatch, InvalidOption, LimitExceeded
from isosketch.models.certificate_2 import Certificate2, CertifyRequest
from isosketch.models.corpus import Challenge
from isosketch.models.resources import Ref
from isosketch.wire import RAW

_MAX_CHALLENGES = 5
_END = object()


def commit(
    session: Session, ref: str, committer: Committer, vectors: Any, sketches: Any
) -> Steps[CommittedCorpus]:
    """Read the corpus once and build its trees. Where there are no ``sketches``, the service makes them."""
    if isinstance(vectors, Iterator):
        raise InvalidOption("the vectors are read twice, so pass a function that returns the iterator")
    pairs = zip_longest(shards_of(vectors), () if sketches is None else shards_of(sketches), fillvalue=_END)
    first_row = 0
    while (pair := (yield from compute(partial(next, pairs, None)))) is not None:
        shard, stored = pair
        if shard is _END or (sketches is not None and (stored is _END or len(stored) != shard.shape[0])):
            raise InvalidBatch("sketches must have the same shards as vectors, with one sketch for each row")
        for block in chunk_slices(shard):
            try:
                batch = yield from batches.batch_of(shard[block])
                if sketches is None:
                    rows = yield from batches.project(session, ref, batch)
                else:
                    rows = np.asarray(stored[block])
                    if not first_row:
                        _check_like(rows, (yield from batches.project(session, ref, batch[:1])))
            except InvalidBatch as error:
                raise error.shifted(first_row) from None
            yield from compute(partial(committer.add, batch, rows))
            first_row += batch.shape[0]
        committer.end_shard()
    return committer.finish(partial(chunks_of, vectors))


def spot_check(
    session: Session, ref: Ref, corpus: CommittedCorpus, options: CertifyRequest, store: bool
) -> Steps[Certificate2]:
    """Get a challenge for a committed corpus, and answer it."""
    if not corpus.shards:
        raise InvalidBatch("the corpus has no rows")
    limits, path = (yield from session.limits()), f"{projection_path(ref)}/corpus"
    sample_rows = sample_rows_that_fit(corpus.shards, corpus.sizes, limits.max_rows, limits.max_body_bytes)
    commitment = {
        "shards": [shard.to_dict() for shard in corpus.shards],
        "input_form": corpus.form,
        "options": options.model_dump(exclude_unset=True),
    }
    challenges = 0
    while True:
        challenges += 1
        document = commitment | {"sample_rows": sample_rows}
        challenge = yield from session.call(Challenge, "POST", f"{path}/challenge", document)
        body = RAW, (yield from compute(partial(_answer, commitment, challenge, corpus)))
        try:
            return read(
                Certificate2, (yield from session.send("POST", f"{path}/answer", {"store": store}, body=body))
            )
        except (Conflict, LimitExceeded) as error:
            # The signing key was rotated in between, or the answer met a limit on work, memory or a proxy.
            if challenges == _MAX_CHALLENGES:
                raise
            if isinstance(error, LimitExceeded):
                sample_rows = max(2, len(challenge.rows) // 4)


def _answer(commitment: dict[str, Any], challenge: Challenge, corpus: CommittedCorpus) -> bytes:
    line = orjson.dumps(commitment | {"sample_rows": challenge.sample_rows, "jws": challenge.jws})
    return b"".join([line, b"\n", *corpus.prove(challenge.rows)])


def _check_like(given: NDArray[Any], true: NDArray[Any]) -> None:
    """Refuse sketches of another type or another projection at once, and not after the whole pass."""
    if given.dtype != true.dtype or given.shape[1:] != true.shape[1:]:
        raise InvalidBatch(
            f"expected sketches of {true.shape[1]} {true.dtype} values each; "
            f"found {given.dtype} values of shape {given.shape}"
        )
    if given[0].tobytes() != true.tobytes():
        raise InvalidBatch("the given sketch is not what this projection makes of the vector", row=0)
