"""How small can a sketch be: by theorem from a few numbers, or by measurement on a sample."""

from typing import Annotated

from fastapi import APIRouter, Query
from starlette.responses import Response

from isosketch.analysis import calibration, width
from isosketch.analysis.theory import planner
from isosketch.api.context import Use
from isosketch.api.limits import costs
from isosketch.api.openapi import BATCH_BODY, json_body
from isosketch.api.schemas import BatchOptions
from isosketch.models import dimension

router = APIRouter(prefix="/v1", tags=["choosing a dimension"])


class WidthQuery(BatchOptions, dimension.WidthOptions):
    pass


class CalibrateQuery(BatchOptions, dimension.CalibrateOptions):
    pass


@router.post(
    "/plan",
    response_model=dimension.PlanResult,
    openapi_extra=json_body(
        dimension.PlanRequest,
        points={"n_points": 100_000, "eps": 0.2, "input_dim": 1536},
        subspace={"set": {"kind": "subspace", "dim": 10}, "eps": 0.2},
    ),
)
async def plan(call: Use) -> Response:
    """For each family, the smallest proved `output_dim`, or the `eps` that an `output_dim` buys."""
    request = await call.document(dimension.PlanRequest)
    work = costs.CHAIN_PLANNING_WORK if request.stages else costs.PLANNING_WORK
    return call.json(await call.run(lambda: planner.plan(request), work))


@router.post("/plan/width", response_model=dimension.PlanResult, openapi_extra=BATCH_BODY)
async def plan_from_width(call: Use, options: Annotated[WidthQuery, Query()]) -> Response:
    """Plan from the Gaussian width of a sample's secants."""
    batch = await call.batch(options, None)
    asked = options.only(dimension.WidthOptions)
    cost = width.width_cost(batch)
    return call.json(await call.run(lambda: width.plan_from_batch(batch, asked), *cost))


@router.post("/calibrate", response_model=dimension.Calibration, openapi_extra=BATCH_BODY)
async def calibrate(call: Use, options: Annotated[CalibrateQuery, Query()]) -> Response:
    """The smallest `output_dim` that meets a recall or a measured `eps`, judged on held-out rows."""
    batch = await call.batch(options, None)
    asked = options.only(dimension.CalibrateOptions)
    cost = calibration.calibrate_cost(batch, asked)
    return call.json(await call.run(lambda: calibration.calibrate(batch, asked), *cost))
