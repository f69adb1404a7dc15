"""The playground's page, files and computations. These routes are not part of the public API."""

from functools import cache
from pathlib import Path
from typing import Annotated, cast

from fastapi import APIRouter, Query
from starlette.responses import Response

from isosketch import sample, wire
from isosketch.analysis.calibration import calibrate_cost
from isosketch.api import batches
from isosketch.api.context import Anyone, Use
from isosketch.api.limits.admission import SECOND
from isosketch.api.limits.costs import PAGE_WORK
from isosketch.api.pages import playground, rendering, report
from isosketch.api.pages.playground import ExperimentOptions, experiment_cost
from isosketch.api.routes.certificates import CertifyQuery, project_and_certify
from isosketch.api.routes.dimension import CalibrateQuery
from isosketch.api.schemas import Ref
from isosketch.batch import Batch
from isosketch.certificates.signature import FORMATS
from isosketch.errors import LimitExceeded, NotFound, quote
from isosketch.models.calibration import CalibrateOptions
from isosketch.work import Cost

router = APIRouter(include_in_schema=False)

_MAX_EXPERIMENT_SECONDS = 10
_read_once = cache(Path.read_bytes)
_FILES = {
    "sample.npy": (sample.PATH, wire.NPY),
    **{script.name: (script, "text/javascript") for script in rendering.STATIC.glob("*.js")},
}


@router.get("/")
async def playground_page(context: Anyone) -> Response:
    html = playground.render_page(context.state.access.keys_required, context.settings.max_body_bytes)
    return rendering.response(html, rendering.CSP_OWN_SCRIPTS)


@router.get("/playground/{name}")
async def playground_file(name: str) -> Response:
    if name not in _FILES:
        raise NotFound(f"the playground has no file {quote(name)}")
    path, media_type = _FILES[name]
    return Response(_read_once(path), 200, {"cache-control": "no-cache"}, media_type)


@router.post("/playground/calibration")
async def playground_calibration(context: Use, options: Annotated[CalibrateQuery, Query()]) -> Response:
    def cost(batch: Batch, asked: CalibrateOptions) -> Cost:
        work, nbytes = calibrate_cost(batch, asked)
        return Cost(work + PAGE_WORK, nbytes)

    html = await batches.run_on_sample(
        context, options, CalibrateOptions, playground.render_calibration, cost
    )
    return rendering.response(html)


@router.post("/playground/report/{ref}")
async def playground_report(context: Use, ref: Ref, options: Annotated[CertifyQuery, Query()]) -> Response:
    """Certify a batch and return its report. At a full quota, there is no stored report to fetch later."""
    record = await batches.resolve(context, ref)
    batch = await batches.read_batch(context, options, record.spec.input_dim)
    batches.reserve_response(context, batch.shape[0], batches.sketch_shape(record.spec), None)
    projector = await batches.get_projector(context, record)
    _, fields, headers = await project_and_certify(context, projector, batch, options)
    certificate = FORMATS[cast(int, fields["format"])].model_validate(fields)
    html = await context.budget.run(lambda: report.render(certificate), PAGE_WORK)
    return rendering.response(html, headers=headers)


@router.post("/playground/experiment")
async def playground_experiment(context: Use, options: Annotated[ExperimentOptions, Query()]) -> Response:
    work, nbytes = experiment_cost(options)
    if work > _MAX_EXPERIMENT_SECONDS * SECOND:
        raise LimitExceeded(
            f"this experiment would take about {work / SECOND:,.0f} s, and the limit is "
            f"{_MAX_EXPERIMENT_SECONDS} s; use fewer seeds or smaller dimensions",
            limit=_MAX_EXPERIMENT_SECONDS,
        )
    html = await context.budget.run(lambda: playground.render_experiment(options), work + PAGE_WORK, nbytes)
    return rendering.response(html)
