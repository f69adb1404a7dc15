"""Issuing a certificate for a batch, and reading it again as JSON or as a report."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Query
from starlette.responses import HTMLResponse, Response

from isosketch.api import batches, openapi
from isosketch.api.context import Anyone, RequestContext, Use
from isosketch.api.limits import costs
from isosketch.api.openapi import BATCH_BODY, BODY_ERRORS, COMMON_ERRORS, LOOKUP_ERRORS, REF_ERRORS
from isosketch.api.pages import rendering, report
from isosketch.api.schemas import BatchOptions, Ref, json_response
from isosketch.batch import Batch
from isosketch.certificates.issue import certify, certify_cost
from isosketch.certificates.signature import FORMATS
from isosketch.errors import DamagedRecord
from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import AnyCertificate, CertifyRequest
from isosketch.sketch.projector import Projector

router = APIRouter(prefix="/v1", tags=["certificates"], responses=COMMON_ERRORS)


class CertifyQuery(BatchOptions, CertifyRequest):
    """The options for reading the batch and measuring it."""


async def project_and_certify(
    context: RequestContext, projector: Projector, batch: Batch, options: CertifyRequest
) -> batches.Result:
    """Project a batch, and sign and store its certificate. The result's fields are the certificate."""
    work, nbytes = certify_cost(projector, batch, options)
    context.state.admission.check(work, nbytes)
    # Read the key first. If Redis is down, the request then fails before the work is done.
    key = (await context.state.signing_keys()).private
    sketches = await batches.project_batch(context, projector, batch)

    def issue() -> dict[str, Any]:
        return certify(projector, batch, sketches, options, key).to_dict()

    certificate = await context.budget.run(issue, work + costs.SIGNING_WORK, nbytes)
    await context.registry.certificates.put(context.team, certificate)
    path = f"/v1/certificates/{certificate['id']}"
    return batches.Result(sketches, certificate, {"isosketch-certificate": path})


@router.post(
    "/projections/{ref}/certify",
    openapi_extra=BATCH_BODY,
    response_model=AnyCertificate,
    response_description="The certificate. The status is 200 for every verdict.",
    responses=REF_ERRORS
    | BODY_ERRORS
    | {200: {"headers": {"Isosketch-Certificate": openapi.header("The path of the stored certificate.")}}},
)
async def certify_batch(context: Use, ref: Ref, options: Annotated[CertifyQuery, Query()]) -> Response:
    """Measure how the projection changes the distances in a batch. The result is signed and stored."""

    async def run(projector: Projector, batch: Batch) -> batches.Result:
        return await project_and_certify(context, projector, batch, options.only(CertifyRequest))

    return await batches.run_with_projection(context, ref, options, batches.sketch_shape, run)


async def _load(context: RequestContext, certificate_id: str) -> Certificate:
    stored = await context.registry.certificates.get(context.team, certificate_id)
    try:
        certificate = FORMATS[stored["format"]].model_validate(stored)
        if certificate.content_id() == certificate.id == certificate_id:
            return certificate
    except (KeyError, TypeError, ValueError):
        pass
    raise DamagedRecord(f"the stored certificate {certificate_id} does not match its id")


@router.get("/certificates/{id}", response_model=AnyCertificate, responses=LOOKUP_ERRORS)
async def read_certificate(context: Use, id: Annotated[str, Path()]) -> Response:
    """Get one of your team's certificates. The stored copy expires, but a saved copy stays verifiable."""
    return json_response(await _load(context, id))


async def _show_errors_as_pages(context: Anyone) -> None:
    """People open a report from a link. Their browser gets an error as a page, which can ask for a key."""
    # Browsers accept this type when they navigate. fetch() and programs do not.
    if b"application/xhtml+xml" in context.headers.get(b"accept", b""):
        context.error_response = rendering.error_response


@router.get(
    "/certificates/{id}/report",
    response_class=HTMLResponse,
    responses=LOOKUP_ERRORS,
    dependencies=[Depends(_show_errors_as_pages)],
)
async def read_report(context: Use, id: Annotated[str, Path()]) -> Response:
    """Get a certificate as a self-contained HTML page with plots. In a browser, the page asks for the key."""
    certificate = await _load(context, id)
    return rendering.response(await context.budget.run(lambda: report.render(certificate), costs.PAGE_WORK))
