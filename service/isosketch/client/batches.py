"""Sending rows within the service's limits: in parts where rows are independent, else whole or not at all."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import httpx
import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, as_batch
from isosketch.client.session import Session, known_id, projection_path, unexpected
from isosketch.client.steps import Steps, compute
from isosketch.errors import InvalidBatch, IsosketchError, LimitExceeded
from isosketch.models.resources import Limits, Ref
from isosketch.sketch.norms import check_finite
from isosketch.wire import ENVELOPE_NBYTES, JSON, encode_batch, encoded_row_nbytes

T = TypeVar("T")

PART_NBYTES = 2**24
"""Large enough to spread a request's fixed cost, small enough to send again and to leave room for others."""

# The first answer tells how wide the others will be.
_FIRST_PART_ROWS = 1024
_PROJECTION_HEADER = "isosketch-projection-id"


def batch_of(vectors: Any) -> Steps[Batch]:
    if isinstance(vectors, np.ndarray):
        return compute(partial(as_batch, vectors), vectors.nbytes)
    return compute(partial(_checked, vectors))


def _checked(vectors: Any) -> Batch:
    batch = as_batch(vectors)
    if not isinstance(batch, np.ndarray):
        check_finite(batch)  # JSON, which carries sparse rows, has no NaN for the service to find
    return batch


def body_nbytes(batch: Batch) -> int:
    """An upper bound on the size of a request that holds ``batch``."""
    return int(encoded_row_nbytes(batch).sum()) + ENVELOPE_NBYTES


class Batches(Session):
    def _limits(self) -> Steps[Limits]:
        return (self._known_info or (yield from self._info())).limits

    def _send_whole(
        self, path: str, query: Mapping[str, Any], batch: Batch, advice: str
    ) -> Steps[httpx.Response]:
        """One request with every row. A result that speaks of all rows is never made from some of them."""
        limits, n_rows = (yield from self._limits()), batch.shape[0]
        if n_rows > limits.max_rows:
            raise LimitExceeded(
                f"one request takes {limits.max_rows:,} rows, and these are {n_rows:,}. {advice}",
                limit=limits.max_rows,
            )
        # No form of a value is shorter than four bytes, so this refuses before the copy is made.
        nbytes = 4 * batch.size
        if nbytes <= limits.max_body_bytes:
            body = yield from compute(partial(encode_batch, batch), nbytes)
            nbytes = len(body[1])
        if nbytes > limits.max_body_bytes:
            raise LimitExceeded(
                f"one request takes {limits.max_body_bytes:,} bytes, "
                f"and these rows are at least {nbytes:,}. {advice}",
                limit=limits.max_body_bytes,
            )
        return (yield from self._send("POST", path, {**query, **_width(batch)}, body=body))

    def _send_in_parts(
        self,
        ref: Ref,
        route: str,
        query: Mapping[str, Any],
        batch: Batch,
        take: Callable[[httpx.Response, slice], None],
        *,
        accept: str = JSON,
        answer_nbytes: int = PART_NBYTES,
        repeatable: bool = True,
    ) -> Steps[None]:
        """Call ``take`` with the answer for each run of rows, in order; once even if there are no rows.

        Only the first request goes by ``ref``. The others go by the id that it resolved to, so a name that
        moves meanwhile changes nothing.
        """
        limits, n_rows = (yield from self._limits()), batch.shape[0]
        room = min(PART_NBYTES, limits.max_body_bytes) - ENVELOPE_NBYTES
        offsets = np.concatenate([[0], np.cumsum(encoded_row_nbytes(batch))])
        start, most, allowed, pinned = 0, _FIRST_PART_ROWS, limits.max_rows, known_id(ref)
        while True:
            fitting = int(np.searchsorted(offsets, offsets[start] + room, side="right")) - 1 - start
            count = min(max(1, min(fitting, most, allowed)), n_rows - start)
            rows = slice(start, start + count)
            body = yield from compute(partial(encode_batch, batch[rows]), offsets[rows.stop] - offsets[start])
            path = f"{projection_path(pinned or ref)}/{route}"
            try:
                answer = yield from self._send(
                    "POST", path, {**query, **_width(batch)}, body=body, accept=accept, repeatable=repeatable
                )
            except IsosketchError as error:
                # A limit on work or memory, or a proxy's, shows only when it is met.
                if isinstance(error, LimitExceeded) and count > 1:
                    allowed = count // 2
                    continue
                if isinstance(error, InvalidBatch):
                    raise error.shifted(start) from None
                raise
            found = answer.headers.get(_PROJECTION_HEADER)
            if found is None or found != (pinned or found):
                raise unexpected(answer, f"it is of projection {found!r:.60}; expected {pinned or 'an id'}")
            yield from compute(partial(take, answer, rows), len(answer.content))
            most = (
                min(answer_nbytes, limits.max_answer_bytes) * count // (len(answer.content) + ENVELOPE_NBYTES)
            )
            start, pinned = rows.stop, found
            if start == n_rows:
                return


def _width(batch: Batch) -> dict[str, int]:
    """Sparse rows do not state their width, and without it the service could not refuse a wrong one."""
    return {} if isinstance(batch, np.ndarray) else {"input_dim": batch.shape[1]}


class Gathered:
    """One array of ``n_rows`` rows, filled from the answers as they come."""

    rows: NDArray[Any]

    def __init__(self, n_rows: int) -> None:
        self._n_rows = n_rows

    def put(self, answer: httpx.Response, where: slice, part: NDArray[Any]) -> None:
        if len(part) != where.stop - where.start:
            raise unexpected(answer, f"it has {len(part)} rows for {where.stop - where.start}")
        if len(part) == self._n_rows:
            self.rows = part
            return
        if where.start == 0:
            self.rows = np.empty((self._n_rows, *part.shape[1:]), part.dtype)
        self.rows[where] = part
