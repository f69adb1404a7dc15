"""Projecting a batch, and certifying what the projection did to it."""

from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from fastapi import APIRouter, Path, Query
from fastapi.routing import APIRoute
from numpy.typing import NDArray
from pydantic import model_validator
from starlette.responses import Response

from isosketch.analysis import privacy, reconstruction
from isosketch.api import schemas
from isosketch.api.context import CERTIFICATE_HEADER, PROJECTION_HEADER, RequestContext, Use
from isosketch.api.limits import costs
from isosketch.api.openapi import BATCH_BODY, header, rows_answer
from isosketch.api.schemas import BatchOptions, Ref, RowsOptions
from isosketch.batch import Batch
from isosketch.certificates import signature
from isosketch.certificates.issue import certify, certify_cost
from isosketch.models import operations
from isosketch.models.certificate import Certificate, CertifyOptions
from isosketch.registry import Role
from isosketch.sketch.projector import Projector

router = APIRouter()

_ADDRESS = "The path of the stored certificate, if one was asked for."

_PRIVACY_HEADERS = {"Isosketch-Noise-Scale": "The standard deviation of the noise on each value."}

_FIELDS = {
    "residuals": {
        "type": "array",
        "items": {"type": "number"},
        "description": "For each row, ‖M·x + offset − y‖ ÷ ‖y − offset‖.",
    },
    "converged": {
        "type": "array",
        "items": {"type": "boolean"},
        "description": "False for a row on which the solver of `sparse` ran out of steps.",
    },
}
_RECONSTRUCT_HEADERS = {
    "Isosketch-Max-Residual": "The largest of the rows' residuals.",
    "Isosketch-Unconverged-Rows": "How many rows did not converge.",
}


class CertifyQuery(BatchOptions, CertifyOptions):
    pass


class ProjectQuery(RowsOptions, CertifyQuery):
    certify: bool = False
    """Also issue a certificate, with the options of the certify route."""

    @model_validator(mode="after")
    def _is_not_ignored(self) -> Self:
        if not self.certify and (unused := self.model_fields_set & set(CertifyOptions.model_fields)):
            raise ValueError(f"{min(unused)} is an option of the certificate; add certify=true")
        return self


@router.post(
    "/v1/projections/{ref}/project",
    tags=["projections"],
    openapi_extra=BATCH_BODY,
    responses=rows_answer({}, {"Isosketch-Certificate": _ADDRESS}),
)
async def project(call: Use, ref: Ref, options: Annotated[ProjectQuery, Query()]) -> Response:
    """Sketch each row. The same id and the same vector give the same bytes, whatever else differs."""
    call.answer_type(options)
    record = await call.projection(ref)
    call.reject_projecting_if_busy(record.id)
    batch = await call.batch(options, record.spec.input_dim)
    dtype = record.spec.codec.dtype
    call.reserve_response(options, batch.shape[0], record.spec.codec.width, dtype)
    projector = await call.built(record)
    if not options.certify:
        return await call.rows(await call.sketches(projector, batch), options, projector.id)
    sketches, certificate = await _certified(call, projector, batch, options.only(CertifyOptions))
    response = await call.rows(sketches, options, projector.id, {"certificate": certificate})
    response.headers[CERTIFICATE_HEADER] = f"/v1/certificates/{certificate['id']}"
    return response


PROJECT = next(route for route in router.routes if isinstance(route, APIRoute) and route.endpoint is project)


@lru_cache(maxsize=64)
def _project_query(query: bytes) -> ProjectQuery:
    return schemas.read_query(query, ProjectQuery)


async def project_directly(call: RequestContext, ref: str) -> Response:
    """``project`` with its parameters filled in by hand, for the gateway."""
    await call.authorize(Role.USE)
    return await project(call, ref, _project_query(call.scope["query_string"]))


@router.post(
    "/v1/projections/{ref}/certify",
    tags=["certificates"],
    openapi_extra=BATCH_BODY,
    response_model=Certificate,
    response_description="The certificate, whatever its verdict.",
    responses={200: {"headers": {"Isosketch-Certificate": header(_ADDRESS)}}},
)
async def certify_batch(call: Use, ref: Ref, options: Annotated[CertifyQuery, Query()]) -> Response:
    """Measure what the projection does to the distances in a batch, and sign and store the result."""
    record = await call.projection(ref)
    batch = await call.batch(options, record.spec.input_dim)
    call.reserve(batch.shape[0] * record.spec.codec.row_nbytes)
    projector = await call.built(record)
    _, certificate = await _certified(call, projector, batch, options.only(CertifyOptions))
    address = f"/v1/certificates/{certificate['id']}"
    return call.json(certificate, headers={PROJECTION_HEADER: projector.id, CERTIFICATE_HEADER: address})


@router.get("/v1/certificates/{id}", tags=["certificates"], response_model=Certificate)
async def read_certificate(call: Use, id: Annotated[str, Path()]) -> Response:
    """A stored certificate of the caller's team. It expires here, but a saved copy stays verifiable."""
    return call.json(await call.certificate(id))


async def _certified(
    call: RequestContext, projector: Projector, batch: Batch, options: CertifyOptions
) -> tuple[NDArray[Any], dict[str, Any]]:
    work, nbytes = certify_cost(projector, batch, options)
    call.service.admission.check(work, nbytes)
    # Read first: with Redis away the result could not be stored, and the caller should hear that at once.
    key = (await call.service.signing_keys()).private
    sketches = await call.sketches(projector, batch)

    def issue() -> dict[str, Any]:
        return signature.sign(certify(projector, batch, sketches, options), key).to_dict()

    certificate = await call.run(issue, work + costs.SIGNING_WORK, nbytes)
    await call.registry.certificates.put(call.team, certificate)
    return sketches, certificate


class PrivateQuery(RowsOptions, operations.PrivacyOptions):
    pass


@router.post(
    "/v1/projections/{ref}/private",
    openapi_extra=BATCH_BODY,
    responses=rows_answer(
        {"privacy": operations.Privacy.model_json_schema(mode="serialization")}, _PRIVACY_HEADERS
    ),
)
async def project_private(call: Use, ref: Ref, options: Annotated[PrivateQuery, Query()]) -> Response:
    """Clip each row, project it and add fresh noise. Every call spends the budget again.

    The service sees the rows; `isosketch.privacy` does the same without it. Needs the `privacy` extra.
    """
    record = await call.projection(ref)
    privacy.check_releasable(record.spec)
    batch = await call.batch(options, record.spec.input_dim)
    call.reserve_response(options, batch.shape[0], record.spec.output_dim, np.float32)
    projector = await call.built(record)
    asked = options.only(operations.PrivacyOptions)
    release = await call.run(
        lambda: privacy.release(projector, batch, asked),
        *privacy.release_cost(projector, batch.shape[0]),
    )
    response = await call.rows(release.vectors, options, projector.id, {"privacy": release.privacy.to_dict()})
    response.headers["isosketch-noise-scale"] = str(release.privacy.noise_scale)
    return response


class ReconstructQuery(RowsOptions):
    method: operations.RecoveryMethod = "least_norm"
    """`adjoint` multiplies by the transposed matrix. Of all vectors with this sketch, `least_norm` gives the
    shortest, and `sparse` the one of least ℓ1 norm, which is the original if that has few non-zeros."""


@router.post(
    "/v1/projections/{ref}/reconstruct",
    openapi_extra=BATCH_BODY,
    responses=rows_answer(_FIELDS, _RECONSTRUCT_HEADERS),
)
async def reconstruct(call: Use, ref: Ref, options: Annotated[ReconstructQuery, Query()]) -> Response:
    """For each sketch in the batch, a vector that explains it."""
    record = await call.projection(ref)
    spec, method = record.spec, options.method
    reconstruction.check_reconstructable(spec, method)
    batch = await call.batch(options, spec.output_dim)
    call.reserve_response(options, batch.shape[0], spec.input_dim, np.float32)
    projector = await call.built(record)
    vectors, residuals, converged = await call.run(
        lambda: reconstruction.reconstruct(projector, batch, method),
        *reconstruction.reconstruct_cost(projector, batch.shape[0], method),
    )
    fields = {"residuals": residuals.tolist(), "converged": converged.tolist()}
    response = await call.rows(vectors, options, projector.id, fields)
    response.headers["isosketch-max-residual"] = str(residuals.max(initial=0))
    response.headers["isosketch-unconverged-rows"] = str(np.count_nonzero(~converged))
    return response
