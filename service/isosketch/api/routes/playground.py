"""The report of a certificate, and the playground. Only the report is part of the API."""

from collections.abc import Callable, Coroutine
from functools import cache
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request
from fastapi.routing import APIRoute
from starlette.responses import HTMLResponse, Response

from isosketch import sample
from isosketch.analysis.calibration import calibrate_cost
from isosketch.api import problems
from isosketch.api.context import Anyone, Use
from isosketch.api.pages import playground, rendering, report
from isosketch.api.pages.playground import ExperimentOptions, experiment_cost
from isosketch.api.routes.dimension import CalibrateQuery
from isosketch.errors import IsosketchError, LimitExceeded, NotFound, quote
from isosketch.formats.bodies import NPY
from isosketch.models.calibration import CalibrateOptions

router = APIRouter()

_MAX_EXPERIMENT_SECONDS = 10
_FILES = {
    "sample.npy": (sample.PATH, NPY),
    **{script.name: (script, "text/javascript") for script in rendering.STATIC.glob("*.js")},
}


class _LinkedRoute(APIRoute):
    """A route that people reach by a link. A browser that is refused gets a page, which can ask for a key."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_or_explain(request: Request) -> Response:
            try:
                return await handle(request)
            except IsosketchError as error:
                # Browsers list this type when they navigate; fetch() and programs do not.
                if "application/xhtml+xml" not in request.headers.get("accept", ""):
                    raise
                request_id = request.state.call.request_id
                request.state.call.log_fields["problem"] = error.code
                refusal = problems.response(error, request_id)
                headers = {name: value for name, value in refusal.headers.items() if "content" not in name}
                html = rendering.render("refusal.html", problem=problems.document(error, request_id))
                return rendering.response(html, rendering.CSP_OWN_SCRIPTS, refusal.status_code, headers)

        return handle_or_explain


async def read_report(call: Use, id: Annotated[str, Path()]) -> Response:
    """A stored certificate as one self-contained page, with plots. A browser is asked for its key."""
    certificate = await call.certificate(id)
    return rendering.response(await call.run(lambda: report.render(certificate), report.WORK))


router.add_api_route(
    "/v1/certificates/{id}/report",
    read_report,
    tags=["certificates"],
    response_class=HTMLResponse,
    route_class_override=_LinkedRoute,
)


@router.get("/", include_in_schema=False)
async def playground_page(call: Anyone) -> Response:
    html = playground.page(call.service.access.keys_required, call.settings.max_body_bytes)
    return rendering.response(html, rendering.CSP_OWN_SCRIPTS)


@cache
def _content(name: str) -> bytes:
    return _FILES[name][0].read_bytes()


@router.get("/playground/{name}", include_in_schema=False)
async def playground_file(name: str) -> Response:
    if name not in _FILES:
        raise NotFound(f"the playground has no file {quote(name)}")
    return Response(_content(name), headers={"cache-control": "no-cache"}, media_type=_FILES[name][1])


@router.post("/playground/calibration", include_in_schema=False)
async def playground_calibration(call: Use, options: Annotated[CalibrateQuery, Query()]) -> Response:
    batch = await call.batch(options, None)
    asked = options.only(CalibrateOptions)
    work, nbytes = calibrate_cost(batch, asked)
    work += playground.DRAWING_WORK
    html = await call.run(lambda: playground.calibration(batch, asked), work, nbytes)
    return rendering.response(html)


@router.post("/playground/experiment", include_in_schema=False)
async def playground_experiment(call: Use, options: Annotated[ExperimentOptions, Query()]) -> Response:
    work, nbytes = experiment_cost(options)
    if work > _MAX_EXPERIMENT_SECONDS * 1e9:
        raise LimitExceeded(
            f"this experiment would take about {work / 1e9:,.0f} s, and the limit is "
            f"{_MAX_EXPERIMENT_SECONDS}; use fewer seeds or smaller dimensions",
            limit=_MAX_EXPERIMENT_SECONDS,
        )
    work += playground.DRAWING_WORK
    html = await call.run(lambda: playground.experiment(options), work, nbytes)
    return rendering.response(html)
