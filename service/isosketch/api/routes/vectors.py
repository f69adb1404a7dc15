"""The routes that take rows and return rows: project, project with noise, and reconstruct."""

from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from fastapi import APIRouter, Query
from fastapi.routing import APIRoute
from pydantic import model_validator
from starlette.responses import Response

from isosketch import wire
from isosketch.analysis import privacy, reconstruction
from isosketch.api import openapi
from isosketch.api.batches import Result, RowShape, project_batch, run_with_projection, sketch_shape
from isosketch.api.context import RequestContext, Use
from isosketch.api.openapi import BATCH_BODY, BODY_ERRORS, COMMON_ERRORS, REF_ERRORS
from isosketch.api.routes.certificates import CERTIFICATE_HEADERS, CertifyQuery, project_and_certify
from isosketch.api.schemas import Ref, RowsOptions, parse_query
from isosketch.batch import Batch
from isosketch.errors import InvalidOption, QuotaExceeded
from isosketch.models.certificate_2 import CertifyRequest
from isosketch.models.operations import Privacy, PrivacyOptions, RecoveryMethod
from isosketch.registry import Role
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

router = APIRouter(
    prefix="/v1/projections/{ref}",
    tags=["projections"],
    responses=COMMON_ERRORS | REF_ERRORS | BODY_ERRORS | openapi.statuses(406),
)


_NEEDS_JSON = (
    "the certificate must travel in the response, and a binary one has no room for it; "
    "send Accept: application/json, with encoding=base64 for compact rows"
)


class ProjectQuery(RowsOptions, CertifyQuery):
    certify: bool = False
    """Also issue a certificate. The options of the certify route then apply. A binary response only names
    the stored certificate, so it gets 403 when the team's quota of certificates is full. JSON does not."""

    @model_validator(mode="after")
    def _reject_unused_options(self) -> Self:
        if not self.certify and (unused := self.model_fields_set & {*CertifyRequest.model_fields, "store"}):
            raise ValueError(f"{min(unused)} is an option of the certificate; add certify=true")
        return self


@router.post(
    "/project",
    openapi_extra=BATCH_BODY,
    responses=openapi.rows_body({}, CERTIFICATE_HEADERS),
)
async def project(context: Use, ref: Ref, options: Annotated[ProjectQuery, Query()]) -> Response:
    """Return the sketch of each row. The same projection id and the same row always give the same bytes."""

    async def run(projector: Projector, batch: Batch) -> Result:
        if not options.certify:
            return Result(await project_batch(context, projector, batch))
        is_binary = wire.negotiate(context.header(b"accept")) != wire.JSON
        if is_binary and not options.store:
            raise InvalidOption(f"with store=false, {_NEEDS_JSON}")
        result = await project_and_certify(context, projector, batch, options)
        if is_binary and "isosketch-certificate" not in result.headers:
            quota = context.settings.quota_certificates
            raise QuotaExceeded(
                f"the team's quota of {quota:,} certificates is full, so {_NEEDS_JSON}", limit=quota
            )
        return result._replace(fields={"certificate": result.fields})

    return await run_with_projection(context, ref, options, sketch_shape, run, reject_early=True)


PROJECT = next(route for route in router.routes if isinstance(route, APIRoute) and route.endpoint is project)


@lru_cache(maxsize=64)
def _project_query(query: bytes) -> ProjectQuery:
    return parse_query(query, ProjectQuery)


async def project_directly(context: RequestContext, ref: str) -> Response:
    """Call ``project`` without FastAPI. The middleware does this for every request to that route.

    A FastAPI dependency that is added to ``project`` does not run. Add it here as well.
    """
    await context.authorize(Role.USE)
    return await project(context, ref, _project_query(context.scope["query_string"]))


class PrivateQuery(RowsOptions, PrivacyOptions):
    """The options for reading the batch, adding noise and writing the rows."""


@router.post(
    "/private",
    openapi_extra=BATCH_BODY,
    responses=openapi.rows_body(
        {"privacy": Privacy.model_json_schema(mode="serialization")},
        {"Isosketch-Noise-Scale": "The standard deviation of the noise on each value."},
    ),
)
async def project_private(context: Use, ref: Ref, options: Annotated[PrivateQuery, Query()]) -> Response:
    """Clip each row, project it and add new noise. Every request spends the privacy budget again.

    The service sees the original rows. To avoid that, use `isosketch.privacy` in your own process.
    This route needs the `privacy` extra.
    """

    def shape_of(spec: Spec) -> RowShape:
        privacy.check_releasable(spec)
        return RowShape(spec.input_dim, spec.output_dim)

    async def run(projector: Projector, batch: Batch) -> Result:
        asked = options.only(PrivacyOptions)
        release = await context.budget.run(
            lambda: privacy.release(projector, batch, asked), *privacy.release_cost(projector, batch.shape[0])
        )
        headers = {"isosketch-noise-scale": str(release.privacy.noise_scale)}
        return Result(release.vectors, {"privacy": release.privacy.to_dict()}, headers)

    return await run_with_projection(context, ref, options, shape_of, run)


class ReconstructQuery(RowsOptions):
    method: RecoveryMethod = "least_norm"
    """`adjoint` multiplies by the transposed matrix. `least_norm` gives the shortest vector that has this
    sketch. `sparse` gives the one with the smallest ℓ1 norm, which is the original if the original has few
    non-zero values."""


_RESIDUALS = openapi.array({"type": "number"}, description="For each row, ‖M·x + offset − y‖ ÷ ‖y − offset‖.")
_CONVERGED = openapi.array({"type": "boolean"}, description="False where `sparse` reached its step limit.")


@router.post(
    "/reconstruct",
    openapi_extra=BATCH_BODY,
    responses=openapi.rows_body(
        {"residuals": _RESIDUALS, "converged": _CONVERGED},
        {
            "Isosketch-Max-Residual": "The largest residual of any row.",
            "Isosketch-Unconverged-Rows": "The number of rows that did not converge.",
        },
    ),
)
async def reconstruct(context: Use, ref: Ref, options: Annotated[ReconstructQuery, Query()]) -> Response:
    """Estimate the original vector of each sketch in the batch."""

    def shape_of(spec: Spec) -> RowShape:
        reconstruction.check_reconstructable(spec, options.method)
        return RowShape(spec.codec.width, spec.input_dim)

    async def run(projector: Projector, batch: Batch) -> Result:
        vectors, residuals, converged = await context.budget.run(
            lambda: reconstruction.reconstruct(projector, batch, options.method),
            *reconstruction.reconstruct_cost(projector, batch.shape[0], options.method),
        )
        headers = {
            "isosketch-max-residual": str(residuals.max(initial=0)),
            "isosketch-unconverged-rows": str(np.count_nonzero(~converged)),
        }
        return Result(vectors, {"residuals": residuals.tolist(), "converged": converged.tolist()}, headers)

    return await run_with_projection(context, ref, options, shape_of, run)
