"""Issuing a certificate for a batch, storing it, and reading it again as JSON or as a report."""

import logging
from functools import partial
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Depends, Path, Query
from pydantic import ValidationError
from starlette.responses import HTMLResponse, Response

from isosketch.api import batches, openapi
from isosketch.api.context import Anyone, RequestContext, Use
from isosketch.api.limits import costs
from isosketch.api.openapi import BATCH_BODY, BODY_ERRORS, COMMON_ERRORS, LOOKUP_ERRORS, REF_ERRORS
from isosketch.api.pages import rendering, report
from isosketch.api.schemas import BatchOptions, PageOptions, Ref, RequestModel, ResponseModel, json_response
from isosketch.batch import Batch
from isosketch.certificates.issue import certify, certify_cost
from isosketch.certificates.signature import FORMATS, SigningKey, sign
from isosketch.errors import DamagedRecord, NotFound, QuotaExceeded
from isosketch.models import resources
from isosketch.models.certificate import Certificate
from isosketch.models.certificate_2 import AnyCertificate, CertifyRequest
from isosketch.sketch.projector import Projector

log = logging.getLogger(__name__)
router = APIRouter(prefix="/v1", tags=["certificates"], responses=COMMON_ERRORS)


# The quota counts certificates, not bytes. It takes about 2,000 shards of a corpus to make one this large.
_MAX_STORED_JWS_BYTES = 2**18
_SIGNED_BYTE_WORK = 200

CERTIFICATE_HEADERS = {
    "Isosketch-Certificate": "The path of the certificate, if one was issued and stored.",
    "Isosketch-Stored": "`false` if a certificate was issued and not stored. The response has the only copy.",
}
CERTIFICATE_RESPONSE: dict[int | str, Any] = {
    200: {"headers": {name: openapi.header(text) for name, text in CERTIFICATE_HEADERS.items()}}
}


class StoreOption(RequestModel):
    store: bool = True
    """Store the certificate, if the team's quota has room. It is signed and returned in either case."""


class CertifyQuery(BatchOptions, CertifyRequest, StoreOption):
    """The options for reading the batch and measuring it."""


class StoredCertificate(resources.StoredCertificate, ResponseModel):
    """The main facts of a certificate that the service holds."""


class Certificates(ResponseModel):
    certificates: list[StoredCertificate]
    next_cursor: str | None


class Issued(NamedTuple):
    """A signed certificate as JSON, and the headers that say where it is stored."""

    fields: dict[str, Any]
    headers: dict[str, str]


async def store_certificate(
    context: RequestContext, certificate: Certificate, key: SigningKey, store: bool
) -> Issued:
    """Store a signed certificate if that is wanted. One that cannot be stored gains a warning."""
    if store:
        reason = "it is too large"
        try:
            if len(certificate.jws or "") <= _MAX_STORED_JWS_BYTES:
                await context.registry.certificates.put(context.team, fields := certificate.to_dict())
                return Issued(fields, {"isosketch-certificate": f"/v1/certificates/{certificate.id}"})
        except QuotaExceeded:
            reason = "the team's quota of certificates is full"
        warning = f"this certificate is not stored in the service, because {reason}. Save it to keep it"
        work = costs.SIGNING_WORK + _SIGNED_BYTE_WORK * len(certificate.jws or "")
        certificate = await context.budget.run(partial(_with_warning, certificate, warning, key), work)
    return Issued(certificate.to_dict(), {"isosketch-stored": "false"})


def _with_warning(certificate: Certificate, warning: str, key: SigningKey) -> Certificate:
    changed = certificate.model_copy(update={"warnings": [*certificate.warnings, warning]})
    return sign(changed.model_copy(update={"id": changed.content_id()}), key)


async def project_and_certify(
    context: RequestContext, projector: Projector, batch: Batch, query: CertifyQuery
) -> batches.Result:
    """Project a batch, and sign and store its certificate. The result's fields are the certificate."""
    options = query.only(CertifyRequest)
    work, nbytes = certify_cost(projector, batch, options)
    context.state.admission.check(work, nbytes)
    # Read the key first. If Redis is down, the request then fails before the work is done.
    key = await context.state.signing_key()
    sketches = await batches.project_batch(context, projector, batch)
    issue = partial(certify, projector, batch, sketches, options, key)
    certificate = await context.budget.run(issue, work + costs.SIGNING_WORK, nbytes)
    return batches.Result(sketches, *await store_certificate(context, certificate, key, query.store))


@router.post(
    "/projections/{ref}/certify",
    openapi_extra=BATCH_BODY,
    response_model=AnyCertificate,
    response_description="The certificate. The status is 200 for every verdict.",
    responses=REF_ERRORS | BODY_ERRORS | CERTIFICATE_RESPONSE,
)
async def certify_batch(context: Use, ref: Ref, options: Annotated[CertifyQuery, Query()]) -> Response:
    """Measure how the projection changes the distances in a batch. The result is signed and stored."""

    async def run(projector: Projector, batch: Batch) -> batches.Result:
        return await project_and_certify(context, projector, batch, options)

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


@router.get("/certificates")
async def list_certificates(context: Use, options: Annotated[PageOptions, Query()]) -> Certificates:
    """List the certificates that are stored for your team, newest first."""
    page = await context.registry.certificates.list(context.team, options.cursor, options.limit)
    listed = []
    for certificate_id, expires_at in page.items:
        try:
            stored = await context.registry.certificates.get(context.team, certificate_id)
            listed.append(StoredCertificate.model_validate(stored | {"expires_at": expires_at}))
        except NotFound:
            continue  # It has just expired.
        except (DamagedRecord, ValidationError):
            log.error("the damaged certificate %s was left out of a list", certificate_id)
    return Certificates(certificates=listed, next_cursor=page.next_cursor)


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
