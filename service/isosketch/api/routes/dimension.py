"""Choosing the output dimension, from a theorem or from measurements on a sample."""

from typing import Annotated

from fastapi import APIRouter, Query
from starlette.responses import Response

from isosketch.analysis import calibration, width
from isosketch.analysis.theory import planner
from isosketch.api.batches import run_on_sample
from isosketch.api.context import Use
from isosketch.api.limits import costs
from isosketch.api.openapi import BATCH_BODY, BODY_ERRORS, COMMON_ERRORS, json_body
from isosketch.api.schemas import BatchOptions, json_response
from isosketch.models.calibration import CalibrateOptions, Calibration
from isosketch.models.dimension import PlanRequest, PlanResult, WidthOptions

router = APIRouter(prefix="/v1", tags=["choosing a dimension"], responses=COMMON_ERRORS | BODY_ERRORS)


class WidthQuery(BatchOptions, WidthOptions):
    """The options for reading the batch and planning."""


class CalibrateQuery(BatchOptions, CalibrateOptions):
    """The options for reading the batch and calibrating."""


@router.post(
    "/plan",
    response_model=PlanResult,
    openapi_extra=json_body(
        PlanRequest,
        points={"n_points": 100_000, "eps": 0.2, "input_dim": 1536},
        subspace={"set": {"kind": "subspace", "dim": 10}, "eps": 0.2},
    ),
)
async def plan(context: Use) -> Response:
    """For each family, find the smallest proved `output_dim` for an `eps`, or `eps` for an `output_dim`."""
    request = await context.read_json(PlanRequest)
    work = costs.CHAIN_PLANNING_WORK if request.stages else costs.PLANNING_WORK
    return json_response(await context.budget.run(lambda: planner.plan(request), work))


@router.post("/plan/width", response_model=PlanResult, openapi_extra=BATCH_BODY)
async def plan_from_width(context: Use, options: Annotated[WidthQuery, Query()]) -> Response:
    """Make a plan from a sample, using the Gaussian width of the directions between its rows."""
    result = await run_on_sample(
        context, options, WidthOptions, width.plan_from_batch, lambda batch, _: width.width_cost(batch)
    )
    return json_response(result)


@router.post("/calibrate", response_model=Calibration, openapi_extra=BATCH_BODY)
async def calibrate(context: Use, options: Annotated[CalibrateQuery, Query()]) -> Response:
    """Find the smallest spec that meets a `recall` or an `eps`, and check it on held-out rows.

    With `output_type=auto`, it compares all output types by their bytes. With `max_bytes`, it finds the best
    recall that fits.
    """
    result = await run_on_sample(
        context, options, CalibrateOptions, calibration.calibrate, calibration.calibrate_cost
    )
    return json_response(result)
