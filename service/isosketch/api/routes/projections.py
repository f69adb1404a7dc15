"""Creating, reading, sharing and retiring projections."""

from typing import Annotated

from fastapi import APIRouter, Path, Query
from starlette.responses import Response

from isosketch.analysis import fits
from isosketch.analysis.theory.targets import spec_for_target
from isosketch.api.context import Admin, Manage, Use
from isosketch.api.limits import costs
from isosketch.api.openapi import BATCH_BODY, binary, json_body
from isosketch.api.schemas import Answer, BatchOptions, Options, PageOptions, Projection, Ref, Sharing
from isosketch.errors import InvalidSpec, NotFound, quote
from isosketch.formats import bodies
from isosketch.models import operations
from isosketch.models.dimension import Target
from isosketch.registry import Role
from isosketch.sketch.spec import Spec, SpecFields

router = APIRouter(prefix="/v1/projections", tags=["projections"])


class NewProjection(SpecFields):
    """A spec, in which `target` may stand for `output_dim`. Without a `seed`, one is drawn."""

    target: Target | None = None


class Projections(Answer):
    projections: list[Projection]
    next_cursor: str | None


class RetireOptions(Options):
    force: bool = False
    """Retire it although a name points at it. Needs the admin role."""


@router.post(
    "",
    status_code=201,
    response_model=Projection,
    response_description="It is new, or was retired and is back.",
    responses={200: {"model": Projection, "description": "It already exists."}},
    openapi_extra=json_body(
        NewProjection,
        by_dimension={"input_dim": 4, "output_dim": 2, "seed": "42"},
        by_target={"input_dim": 1536, "target": {"n_points": 100_000, "eps": 0.2}},
    ),
)
async def create_projection(call: Manage) -> Response:
    """Store a spec. Its id follows from its content, so the same spec always gives the same projection."""
    asked = await call.document(NewProjection, InvalidSpec)
    fields = asked.model_dump(exclude={"target"}, exclude_none=True)
    addresses = [*(asked.stages or ()), *([asked.matrix] if asked.matrix else ())]
    parts = await call.registry.projections.parts_for(call.team, addresses, reserve=call.reserve)
    if (target := asked.target) is None:
        spec = Spec.parse(fields, parts)
    elif asked.output_dim is None:
        spec = await call.run(lambda: spec_for_target(fields, target), costs.PLANNING_WORK)
    else:
        raise InvalidSpec("give either output_dim or target, which chooses it")
    return await call.create(spec, parts, parts_are_stored=True)


@router.get("")
async def list_projections(call: Use, options: Annotated[PageOptions, Query()]) -> Projections:
    """The team's projections and those shared with it, in order of id. Retired ones are left out."""
    page = await call.registry.projections.list(call.team, options.cursor, options.limit)
    return Projections(projections=[Projection.of(item) for item in page.items], next_cursor=page.next_cursor)


@router.get("/{ref}")
async def read_projection(call: Use, ref: Ref) -> Projection:
    """A projection's spec, which is all that is needed to run it anywhere else."""
    return Projection.of(await call.service.access.projection(call.team, ref, fresh=True))


@router.delete("/{ref}", status_code=204)
async def retire_projection(call: Manage, ref: Ref, options: Annotated[RetireOptions, Query()]) -> None:
    """Stop serving it. Its spec is kept, and posting that again brings it back."""
    if options.force:
        call.require(Role.ADMIN)
    retired = await call.registry.projections.retire(call.team, ref, options.force)
    call.log_fields["projection_id"] = retired.id
    call.service.access.invalidate_cache()


@router.put("/{ref}/sharing", openapi_extra=json_body(Sharing))
async def share_projection(call: Admin, ref: Ref) -> Projection:
    """Let other teams use a projection by its id. They cannot change or retire it."""
    sharing = await call.document(Sharing)
    shared = await call.registry.projections.share(call.team, ref, sharing.teams)
    call.service.access.invalidate_cache()
    return Projection.of(shared)


@router.get(
    "/{ref}/parts/{address}",
    responses={
        200: {
            "description": "A stage's spec, or a stored matrix.",
            "content": {
                bodies.JSON: {"schema": {"type": "object"}},
                bodies.RAW: binary("A stored matrix, laid out as `docs/format.md` says."),
            },
        }
    },
)
async def read_part(
    call: Use, ref: Ref, address: Annotated[str, Path(description="A stage's id or a matrix's address.")]
) -> Response:
    """What a spec names but does not hold, for running a chain or a stored matrix elsewhere."""
    projector = await call.built(await call.projection(ref))
    part = projector.parts.get(address)
    if part is None:
        raise NotFound(f"{quote(address)} is not a part of {projector.id}")
    return call.json(part.to_dict()) if isinstance(part, Spec) else Response(part, media_type=bodies.RAW)


class FitQuery(BatchOptions, operations.FitOptions):
    pass


@router.post(
    "/v1/fits",
    status_code=201,
    response_model=Projection,
    response_description="Created.",
    responses={200: {"model": Projection, "description": "The team already had this very matrix."}},
    openapi_extra=BATCH_BODY,
)
async def fit(call: Manage, options: Annotated[FitQuery, Query()]) -> Response:
    """Store a matrix under the hash of its content, and create the `matrix` projection that applies it."""
    batch = await call.batch(options, None)
    asked = options.only(operations.FitOptions)
    spec, parts = await call.run(lambda: fits.fit(batch, asked), *fits.fit_cost(batch, asked))
    # The matrix, and its copy on the way to Redis.
    call.reserve(2 * sum(map(len, parts.values())))
    return await call.create(spec, parts)
