"""Creating, fitting, reading, sharing and retiring projections."""

from collections.abc import Mapping
from typing import Annotated, Self

from fastapi import APIRouter, Path, Query
from starlette.responses import Response

from isosketch import registry, wire
from isosketch.analysis import fits
from isosketch.analysis.theory.targets import spec_for_target
from isosketch.api import batches, openapi, schemas
from isosketch.api.context import Admin, Manage, RequestContext, Use
from isosketch.api.limits import costs
from isosketch.api.openapi import BATCH_BODY, BODY_ERRORS, COMMON_ERRORS, LOOKUP_ERRORS, REF_ERRORS
from isosketch.api.schemas import BatchOptions, PageOptions, Ref, Sharing, json_response
from isosketch.errors import InvalidSpec, NotFound, quote
from isosketch.models import resources
from isosketch.models.dimension import Target
from isosketch.models.operations import FitOptions
from isosketch.models.spec_fields import MAX_CENTER_VALUES, SpecFields
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

router = APIRouter(prefix="/v1", tags=["projections"], responses=COMMON_ERRORS)

# The longest centre fits even if each value has 17 digits and an indented line of its own.
_MAX_SPEC_BYTES = 64 * MAX_CENTER_VALUES


class NewProjection(SpecFields):
    """A spec. Give `output_dim` or `target`; `trellis` needs neither. The default `seed` is random."""

    target: Target | None = None


class Projection(resources.Projection, schemas.ResponseModel):
    spec: Spec  # type: ignore[assignment]
    """The complete spec in canonical form. Posting it gives the same id."""

    @classmethod
    def of(cls, record: registry.Projection) -> Self:
        return cls(
            id=record.id,
            spec=record.spec,
            # The family's theorem is about two sketches, and does not cover a query against a code.
            basis="none" if record.spec.codec.needs_float_queries else record.spec.basis,
            warnings=record.spec.warnings,
            team=record.team,
            created_at=record.created_at,
            shared_with=list(record.shared_with),
        )


class Projections(schemas.ResponseModel):
    projections: list[Projection]
    next_cursor: str | None


class FitQuery(BatchOptions, FitOptions):
    """The options for reading the batch and fitting the matrix."""


class RetireOptions(schemas.RequestModel):
    force: bool = False
    """Retire the projection even if a name points to it. This needs the admin role."""


_CREATED = {"model": Projection, "description": "The projection is new, or it is no longer retired."}
_EXISTS = {"model": Projection, "description": "Your team already has this projection."}
_CREATE_RESPONSES = LOOKUP_ERRORS | BODY_ERRORS | {200: _EXISTS, 201: _CREATED}


async def _store(
    context: RequestContext, spec: Spec, parts: Mapping[str, Spec | bytes], new_matrix: bytes | None = None
) -> Response:
    """Store a projection. Raise ``LimitExceeded`` if this replica could never run it."""
    context.state.cache.check(Projector(spec, parts))
    record, created = await context.registry.projections.create(context.team, spec, new_matrix)
    context.log_fields["projection_id"] = record.id
    headers = {"location": f"/v1/projections/{record.id}", batches.PROJECTION_HEADER: record.id}
    return json_response(Projection.of(record), 201 if created else 200, headers)


@router.post(
    "/projections",
    status_code=201,
    responses=_CREATE_RESPONSES,
    openapi_extra=openapi.json_body(
        NewProjection,
        by_dimension={"input_dim": 4, "output_dim": 2, "seed": "42"},
        trellis_codes={"input_dim": 384, "metric": "cosine", "output_type": "trellis", "bits_per_dim": 2},
        by_target={"input_dim": 1536, "target": {"n_points": 100_000, "eps": 0.2}},
    ),
)
async def create_projection(context: Manage) -> Response:
    """Store a spec. The id is derived from the spec, so the same spec always gives the same projection."""
    asked = await context.read_json(NewProjection, InvalidSpec, _MAX_SPEC_BYTES)
    fields = asked.model_dump(exclude={"target"}, exclude_none=True)
    addresses = [*(asked.stages or ()), *([asked.matrix] if asked.matrix else ())]
    parts = await context.registry.projections.parts_for(
        context.team, addresses, reserve=context.budget.reserve
    )
    if (target := asked.target) is None:
        spec = Spec.parse(fields, parts)
    elif asked.output_dim is None:
        spec = await context.budget.run(lambda: spec_for_target(fields, target), costs.PLANNING_WORK)
    else:
        raise InvalidSpec("give either output_dim or target, not both")
    return await _store(context, spec, parts)


@router.get("/projections")
async def list_projections(context: Use, options: Annotated[PageOptions, Query()]) -> Projections:
    """List your team's projections and those shared with it, in order of id. Retired ones are left out."""
    page = await context.registry.projections.list(context.team, options.cursor, options.limit)
    return Projections(projections=[Projection.of(item) for item in page.items], next_cursor=page.next_cursor)


@router.get("/projections/{ref}", responses=REF_ERRORS)
async def read_projection(context: Use, ref: Ref) -> Projection:
    """Get a projection and its spec. With the spec, you can run the projection anywhere else."""
    return Projection.of(await context.state.access.projection(context.team, ref, fresh=True))


@router.delete("/projections/{ref}", status_code=204, responses=REF_ERRORS | openapi.statuses(409))
async def retire_projection(context: Manage, ref: Ref, options: Annotated[RetireOptions, Query()]) -> None:
    """Stop serving a projection. Its spec is kept, and posting the spec again makes it active again."""
    if options.force:
        context.require(registry.Role.ADMIN)
    retired = await context.registry.projections.retire(context.team, ref, options.force)
    context.log_fields["projection_id"] = retired.id
    context.state.access.invalidate_cache()


@router.put(
    "/projections/{ref}/sharing",
    responses=REF_ERRORS | BODY_ERRORS | openapi.statuses(409),
    openapi_extra=openapi.json_body(Sharing),
)
async def share_projection(context: Admin, ref: Ref) -> Projection:
    """Let other teams use a projection by its id. They cannot change or retire it."""
    sharing = await context.read_json(Sharing)
    shared = await context.registry.projections.share(context.team, ref, sharing.teams)
    context.state.access.invalidate_cache()
    return Projection.of(shared)


_PART = {
    "description": "The spec of a stage, or a stored matrix.",
    "content": {
        wire.JSON: {"schema": {"type": "object"}},
        wire.RAW: openapi.binary("A stored matrix, in the layout that `docs/format.md` describes."),
    },
}


@router.get("/projections/{ref}/parts/{address}", responses=REF_ERRORS | {200: _PART})
async def read_part(
    context: Use, ref: Ref, address: Annotated[str, Path(description="A stage's id or a matrix's address.")]
) -> Response:
    """Get a stage or a stored matrix that the spec refers to. You need it to run the projection elsewhere."""
    projector = await batches.get_projector(context, await batches.resolve(context, ref))
    part = projector.parts.get(address)
    if part is None:
        raise NotFound(f"{quote(address)} is not a part of {projector.id}")
    return json_response(part.to_dict()) if isinstance(part, Spec) else Response(part, media_type=wire.RAW)


@router.post("/fits", status_code=201, responses=_CREATE_RESPONSES, openapi_extra=BATCH_BODY)
async def fit(context: Manage, options: Annotated[FitQuery, Query()]) -> Response:
    """Fit or import a matrix, store it under its hash, and create the `matrix` projection that applies it."""
    spec, parts = await batches.run_on_sample(context, options, FitOptions, fits.fit, fits.fit_cost)
    (matrix,) = parts.values()
    # The matrix is in memory twice while it is sent to Redis.
    context.budget.reserve(2 * len(matrix))
    return await _store(context, spec, parts, matrix)
