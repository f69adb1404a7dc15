"""The steps of every route that reads a batch: resolve, read, reserve, build, run and respond."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from starlette.responses import Response

from isosketch import registry, wire
from isosketch.api import telemetry
from isosketch.api.context import RequestContext
from isosketch.api.limits import costs
from isosketch.api.schemas import BatchOptions, Model, RowsOptions, json_response
from isosketch.batch import Batch
from isosketch.errors import InvalidOption, LimitExceeded
from isosketch.formats import bodies
from isosketch.sketch import selftest
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

T = TypeVar("T")

PROJECTION_HEADER = "isosketch-projection-id"


class RowShape(NamedTuple):
    """The width of the rows that a route reads, and the width and type of the rows that it computes."""

    input_width: int
    output_width: int
    dtype: np.dtype[Any] = np.dtype(np.float32)


class RowFormat(NamedTuple):
    media_type: str
    base64: bool


class Result(NamedTuple):
    """What a route computed. A binary response has only ``rows`` and ``headers``."""

    rows: NDArray[Any]
    fields: Mapping[str, object] = {}
    headers: Mapping[str, str] = {}


def sketch_shape(spec: Spec) -> RowShape:
    codec = spec.codec
    return RowShape(spec.input_dim, codec.width, codec.dtype)


async def run_with_projection(
    context: RequestContext,
    ref: str,
    options: BatchOptions,
    shape_of: Callable[[Spec], RowShape],
    run: Callable[[Projector, Batch], Awaitable[Result]],
    reject_early: bool = False,
) -> Response:
    """Serve a request that applies a projection to a batch.

    The matrix is built after the body is read. So a slow upload holds no matrix, an invalid one builds
    none, and a disconnect is noticed during the build.

    Args:
        context: The request.
        ref: The projection's id or name.
        options: The query. With ``RowsOptions`` the response holds the rows, and otherwise only the fields.
        shape_of: Gives the shape of the rows. It raises if the route cannot use the spec.
        run: Computes the result, with ``context.budget.run``.
        reject_early: Raise ``Overloaded`` before the upload if the queue for projecting it is full.
    """
    form = _negotiate(context, options) if isinstance(options, RowsOptions) else None
    record = await resolve(context, ref)
    shape = shape_of(record.spec)
    if reject_early and (cached := context.state.cache.peek(record.id)):
        _reject_if_busy(context, costs.likely_work(cached, context.declared_bytes, context.body_type()))
    batch = await read_batch(context, options, shape.input_width)
    reserve_response(context, batch.shape[0], shape, form)
    projector = await get_projector(context, record)
    result = await run(projector, batch)
    if form is None:
        return json_response(result.fields, headers={PROJECTION_HEADER: record.id, **result.headers})
    return await rows_response(context, result, form, record.id)


async def run_on_sample(
    context: RequestContext,
    query: BatchOptions,
    model: type[Model],
    compute: Callable[[Batch, Model], T],
    cost: Callable[[Batch, Model], Cost],
) -> T:
    """Read a batch that has no projection, and ``compute`` with the options of ``model`` in ``query``."""
    batch = await read_batch(context, query, None)
    options = query.only(model)

    def run() -> T:
        # A calibration tries many kinds of projection.
        selftest.check_known_answers()
        return compute(batch, options)

    return await context.budget.run(run, *cost(batch, options))


def _negotiate(context: RequestContext, options: RowsOptions) -> RowFormat:
    media_type, base64 = wire.negotiate(context.header(b"accept")), options.encoding == "base64"
    if base64 and media_type != wire.JSON:
        raise InvalidOption(f"encoding=base64 is for JSON responses, but Accept asks for {media_type}")
    return RowFormat(media_type, base64)


async def resolve(context: RequestContext, ref: str) -> registry.Projection:
    """Return the projection that ``ref`` names, if the caller's team may use it."""
    record = await context.state.access.projection(context.team, ref)
    context.log_fields["projection_id"] = record.id
    return record


def _reject_if_busy(context: RequestContext, work: float) -> None:
    # A body over the limit must get 413, however busy the worker is.
    if context.declared_bytes <= context.settings.max_body_bytes:
        context.budget.reject_if_busy(work)


async def read_batch(context: RequestContext, options: BatchOptions, input_dim: int | None) -> Batch:
    """Read and parse the body. A binary body may still hold NaN, which the computation must check."""
    budget, media_type, content_type = context.budget, context.body_type(), context.header(b"content-type")
    max_rows = context.settings.max_rows
    width = options.width(input_dim)
    body = await read_large_body(context, media_type)
    batch = await budget.run(
        lambda: bodies.read_batch(body, content_type, input_dim, options, max_rows, context.warnings),
        costs.read_work(len(body), media_type),
        bodies.parse_nbytes(len(body), content_type, width),
        inline=True,
    )
    hold_in_place(context, len(body), costs.batch_nbytes(batch))
    context.log_fields["rows"] = batch.shape[0]
    return batch


async def read_large_body(context: RequestContext, media_type: str) -> bytes | bytearray:
    """Read a body of rows, unless the queue for parsing it is full."""
    _reject_if_busy(context, costs.read_work(context.declared_bytes, media_type))
    return await context.read_body(context.settings.max_body_bytes)


def hold_in_place(context: RequestContext, body_nbytes: int, parsed_nbytes: int) -> None:
    """From here on, the request holds the parsed rows in place of the body."""
    context.budget.release(max(0, body_nbytes - parsed_nbytes))
    context.budget.reserve(max(0, parsed_nbytes - body_nbytes))


def reserve_response(context: RequestContext, rows: int, shape: RowShape, form: RowFormat | None) -> None:
    """Reserve memory for the computed rows and their encoding. Raise if the response would be too large."""
    _, width, dtype = shape
    nbytes = rows * width * dtype.itemsize
    if form is not None:
        media_type, limit = form.media_type, context.settings.max_answer_bytes
        encoded = wire.response_nbytes(rows, width, dtype, media_type, form.base64)
        if encoded > limit:
            raise LimitExceeded(
                f"a response of {rows:,} rows of {width:,} values takes up to {encoded:,} bytes "
                f"as {media_type}, and the limit is {limit:,}; send fewer rows at a time",
                limit=limit,
            )
        nbytes += costs.RESPONSE_COPIES[media_type] * encoded
    context.budget.reserve(nbytes)


async def get_projector(context: RequestContext, record: registry.Projection) -> Projector:
    async def load(reserve: Callable[[int], None]) -> Projector:
        return Projector(record.spec, await context.registry.projections.parts(record, reserve))

    return await context.budget.get_projector(record.id, load)


async def project_batch(context: RequestContext, projector: Projector, batch: Batch) -> NDArray[Any]:
    """Project a batch. Memory for the sketches must already be reserved."""
    sketches = await context.budget.run(
        lambda: projector.project(batch),
        projector.work(batch),
        costs.projection_nbytes(projector, batch),
        inline=True,
    )
    telemetry.rows_projected.inc(len(sketches))
    return sketches


async def rows_response(
    context: RequestContext, result: Result, form: RowFormat, projection_id: str
) -> Response:
    media_type, base64 = form
    fields = {"projection_id": projection_id, **result.fields}
    if context.warnings:
        fields["warnings"] = context.warnings
    body = await context.budget.run(
        lambda: wire.write_sketches(result.rows, media_type, base64=base64, fields=fields),
        costs.write_work(result.rows, media_type),
        inline=True,
    )
    return Response(body, 200, {PROJECTION_HEADER: projection_id, **result.headers}, media_type)
