"""The route that estimates distances from original vectors to stored sketches."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import Field
from starlette.responses import Response

from isosketch import wire
from isosketch.api import batches, openapi, schemas
from isosketch.api.context import RequestContext, Use
from isosketch.api.limits import costs
from isosketch.api.openapi import BODY_ERRORS, COMMON_ERRORS, REF_ERRORS
from isosketch.errors import InvalidBatch, LimitExceeded, UnsupportedFormat
from isosketch.formats import distance_request
from isosketch.formats.distance_request import DistanceRequest
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

router = APIRouter(prefix="/v1/projections/{ref}", tags=["projections"])


class DistancesQuery(schemas.RequestModel):
    confidence: float = Field(0.99, gt=0, lt=1)
    """The chance, over the seed, that one true distance is within its `low` and `high`."""


class DistanceTables(schemas.ResponseModel):
    """Each table has a row for each query, and a column for each sketch."""

    projection_id: str
    estimate: list[list[float]]
    """The squared Euclidean distance, 1 − cosine under `cosine` and for `bits`, or the ℓ1 distance."""
    low: list[list[float]] | None
    """The lower limits. They are null unless the family is `orthogonal`, `hadamard` or `gaussian`."""
    high: list[list[float]] | None
    """The upper limits. They are null if `low` is."""


@router.post(
    "/distances",
    response_model=DistanceTables,
    responses=COMMON_ERRORS | REF_ERRORS | BODY_ERRORS,
    openapi_extra=openapi.DISTANCES_BODY,
)
async def distances(context: Use, ref: schemas.Ref, options: Annotated[DistancesQuery, Query()]) -> Response:
    """Estimate the distance from each original query to the vector behind each stored sketch."""
    record = await batches.resolve(context, ref)
    request = await _read(context, record.spec)
    _reserve_tables(context, request)
    projector = await batches.get_projector(context, record)
    body = await context.budget.run(
        lambda: _tables(projector, request, options.confidence),
        *costs.distances_cost(projector, request.queries, len(request.sketches)),
    )
    return Response(body, 200, {batches.PROJECTION_HEADER: record.id}, wire.JSON)


async def _read(context: RequestContext, spec: Spec) -> DistanceRequest:
    if (media_type := context.body_type()) != wire.JSON:
        raise UnsupportedFormat(f"this route reads {wire.JSON}, not {media_type}")
    body = await batches.read_large_body(context, wire.JSON)
    request = await context.budget.run(
        lambda: distance_request.read_request(body, spec, context.settings.max_rows),
        costs.read_work(len(body), wire.JSON),
        distance_request.parse_nbytes(len(body), spec),
    )
    batches.hold_in_place(context, len(body), costs.batch_nbytes(request.queries) + request.sketches.nbytes)
    context.log_fields["rows"] = len(request.sketches)
    return request


def _reserve_tables(context: RequestContext, request: DistanceRequest) -> None:
    n_queries, n_sketches = request.queries.shape[0], len(request.sketches)
    nbytes, limit = wire.distances_nbytes(n_queries, n_sketches), context.settings.max_answer_bytes
    if nbytes > limit:
        raise LimitExceeded(
            f"the distances from {n_queries:,} queries to {n_sketches:,} sketches take up to {nbytes:,} "
            f"bytes, and the limit is {limit:,}; send fewer at a time",
            limit=limit,
        )
    context.budget.reserve(costs.RESPONSE_COPIES[wire.JSON] * nbytes)


def _tables(projector: Projector, request: DistanceRequest, confidence: float) -> bytes:
    try:
        found = projector.distances(*request, confidence)
    except InvalidBatch as error:
        raise error.at(file=str(error.context.get("file", "sketches"))) from None
    return wire.write_distances(projector.id, found._asdict())
