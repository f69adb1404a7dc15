"""Sending rows within the service's limits: split over several requests, or all in one."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import httpx
import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, as_batch, bad_value, row_of
from isosketch.client.session import Session, known_id, projection_path, unexpected
from isosketch.client.steps import Steps, compute
from isosketch.errors import InvalidBatch, LimitExceeded, quote
from isosketch.models.resources import Ref
from isosketch.wire import ENVELOPE_NBYTES, JSON, NPY, decode_sketches, encode_batch, encoded_row_nbytes

SPLIT_NBYTES = 2**24
"""The size of a split request: large enough to be efficient, and small enough to retry and to share a
service with other callers."""

# The size of a response's rows is unknown until the first one arrives.
_FIRST_REQUEST_ROWS = 1024


def batch_of(vectors: Any, input_dim: int | None = None) -> Steps[Batch]:
    """Convert a caller's vectors to a batch that can be sent."""
    if isinstance(vectors, np.ndarray):
        return compute(partial(as_batch, vectors, input_dim), vectors.nbytes)
    return compute(partial(_sendable_batch, vectors, input_dim))


def batch_for(session: Session, ref: Ref, vectors: Any) -> Steps[Batch]:
    """Like ``batch_of``. For sparse rows that do not state their width, the projection is asked for it."""
    try:
        return (yield from batch_of(vectors))
    except InvalidBatch as error:
        if error.context.get("needs") != "input_dim":
            raise
    return (yield from batch_of(vectors, (yield from session.projection(ref)).spec["input_dim"]))


def _sendable_batch(vectors: Any, input_dim: int | None) -> Batch:
    batch = as_batch(vectors, input_dim)
    # Sparse rows travel as JSON, which cannot hold a NaN. So the service could not report one.
    if not isinstance(batch, np.ndarray) and not (finite := np.isfinite(batch.data)).all():
        entry = int(finite.argmin())
        raise bad_value(row_of(batch.indptr, entry), int(batch.indices[entry]), batch.data[entry])
    return batch


def body_nbytes(batch: Batch) -> int:
    """An upper bound on the size of a request that holds ``batch``."""
    return int(encoded_row_nbytes(batch).sum()) + ENVELOPE_NBYTES


def send_whole(
    session: Session, path: str, query: Mapping[str, Any], batch: Batch, advice: str
) -> Steps[httpx.Response]:
    """Send all rows in one request. If they do not fit, raise LimitExceeded and add ``advice``."""
    limits, n_rows = (yield from session.limits()), batch.shape[0]
    if n_rows > limits.max_rows:
        raise LimitExceeded(
            f"found {n_rows:,} rows, but one request takes at most {limits.max_rows:,}. {advice}",
            limit=limits.max_rows,
        )
    # A value takes at least four bytes, so a batch that is far too large is never encoded.
    nbytes = 4 * batch.size
    if nbytes <= limits.max_body_bytes:
        body = yield from compute(partial(encode_batch, batch), nbytes)
        nbytes = len(body[1])
    if nbytes > limits.max_body_bytes:
        raise LimitExceeded(
            f"the rows need {nbytes:,} bytes or more, but one request takes at most "
            f"{limits.max_body_bytes:,}. {advice}",
            limit=limits.max_body_bytes,
        )
    return (yield from session.send("POST", path, _with_width(query, batch), body=body))


def send_split(
    session: Session,
    ref: Ref,
    route: str,
    query: Mapping[str, Any],
    batch: Batch,
    decode: Callable[[httpx.Response], list[NDArray[Any]]],
    *,
    accept: str = JSON,
    response_nbytes: int = SPLIT_NBYTES,
    repeatable: bool = True,
) -> Steps[list[NDArray[Any]]]:
    """Send the rows to a projection's ``route`` in as many requests as they need, and in at least one.

    ``decode`` turns a response into arrays that have one entry for each row sent. The result is those arrays
    for the whole batch. Only the first request uses ``ref``. The others use the id that it resolved to, so
    all rows get the same projection even if a name moves.
    """
    limits, n_rows = (yield from session.limits()), batch.shape[0]
    request_room = min(SPLIT_NBYTES, limits.max_body_bytes) - ENVELOPE_NBYTES
    response_room = min(response_nbytes, limits.max_answer_bytes)
    offsets = np.concatenate([[0], np.cumsum(encoded_row_nbytes(batch))])
    query, pinned_id = _with_width(query, batch), known_id(ref)
    start, fit_response, max_rows = 0, _FIRST_REQUEST_ROWS, limits.max_rows
    results: list[NDArray[Any]] = []
    while True:
        fit_request = int(np.searchsorted(offsets, offsets[start] + request_room, side="right")) - 1 - start
        count = min(max(1, min(fit_request, fit_response, max_rows)), n_rows - start)
        rows = slice(start, start + count)
        body = yield from compute(partial(encode_batch, batch[rows]), offsets[rows.stop] - offsets[start])
        path = f"{projection_path(pinned_id or ref)}/{route}"
        try:
            response = yield from session.send(
                "POST", path, query, body=body, accept=accept, repeatable=repeatable
            )
        except InvalidBatch as error:
            raise error.shifted(start) from None
        except LimitExceeded:
            # A limit on work or memory, or a proxy's limit, is unknown until a request meets it.
            if count <= 1:
                raise
            max_rows = count // 2
            continue
        found = response.headers.get("isosketch-projection-id")
        if found is None or pinned_id not in (None, found):
            raise unexpected(
                response, f"it is for projection {quote(found)}; expected {pinned_id or 'an id'}"
            )
        yield from compute(partial(_collect, results, n_rows, rows, decode, response), len(response.content))
        fit_response = response_room * count // (len(response.content) + ENVELOPE_NBYTES)
        start, pinned_id = rows.stop, found
        if start == n_rows:
            return results


def project(session: Session, ref: Ref, batch: Batch) -> Steps[NDArray[Any]]:
    """The service's sketches of a batch of any size."""
    [sketches] = yield from send_split(
        session, ref, "project", {}, batch, lambda response: [decode_sketches(response.content)], accept=NPY
    )
    return sketches


def _collect(
    results: list[NDArray[Any]],
    n_rows: int,
    rows: slice,
    decode: Callable[[httpx.Response], list[NDArray[Any]]],
    response: httpx.Response,
) -> None:
    """Put a response's arrays at ``rows`` of ``results``. The first response creates the results."""
    count = rows.stop - rows.start
    try:
        arrays = decode(response)
    except ValueError as error:
        raise unexpected(response, str(error)) from None
    if wrong := [len(array) for array in arrays if len(array) != count]:
        raise unexpected(response, f"it has {wrong[0]} rows; expected {count}")
    if count == n_rows:
        results += arrays
        return
    if not results:
        results += [np.empty((n_rows, *array.shape[1:]), array.dtype) for array in arrays]
    for result, array in zip(results, arrays, strict=True):
        result[rows] = array


def _with_width(query: Mapping[str, Any], batch: Batch) -> Mapping[str, Any]:
    """Sparse rows do not state their width. The service needs it to refuse a wrong one."""
    return query if isinstance(batch, np.ndarray) else {**query, "input_dim": batch.shape[1]}
