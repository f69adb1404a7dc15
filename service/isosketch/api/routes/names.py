"""Names. A name points to the projection that a team uses, and keeps a history of versions."""

from typing import Annotated

from fastapi import APIRouter, Path, Query
from pydantic import Field

from isosketch import registry
from isosketch.api.context import Admin, Manage, RequestContext, Use
from isosketch.api.openapi import BODY_ERRORS, COMMON_ERRORS, LOOKUP_ERRORS, json_body, statuses
from isosketch.api.schemas import PageOptions, RequestModel, ResponseModel, Sharing
from isosketch.models import resources
from isosketch.models.spec_fields import PROJECTION_ID

router = APIRouter(prefix="/v1/names", tags=["names"], responses=COMMON_ERRORS)

_CHANGE_ERRORS = LOOKUP_ERRORS | BODY_ERRORS | statuses(409)

NameInPath = Annotated[
    str, Path(description="A `name`, or another team's shared `team:name`.", examples=["search-embeddings"])
]


class Move(RequestModel):
    projection_id: str = Field(pattern=f"^{PROJECTION_ID}$")
    expected_version: int | None = Field(default=None, ge=0, lt=2**53)
    """Respond with 409 unless the name is at this version. Use 0 if the name must not exist yet."""


class Version(resources.NameVersion, ResponseModel):
    """One entry in the history of a name."""


class Name(resources.NameSummary, ResponseModel):
    """A name and the projection that it points to."""


class NameWithHistory(Name):
    history: list[Version]
    """Every version, oldest first."""


class Names(ResponseModel):
    names: list[Name]
    next_cursor: str | None


async def _with_history(context: RequestContext, name: registry.Name) -> NameWithHistory:
    versions = await context.registry.names.history(context.team, name.ref_for(context.team))
    # Leave out versions that were added after the name was read.
    history = [Version.model_validate(entry) for entry in versions[: name.version]]
    return NameWithHistory(**dict(Name.model_validate(name)), history=history)


@router.get("")
async def list_names(context: Use, options: Annotated[PageOptions, Query()]) -> Names:
    """List your team's names, and the names that other teams share with it."""
    page = await context.registry.names.list(context.team, options.cursor, options.limit)
    return Names(names=[Name.model_validate(name) for name in page.items], next_cursor=page.next_cursor)


@router.put("/{name}", responses=_CHANGE_ERRORS, openapi_extra=json_body(Move))
async def move_name(context: Manage, name: NameInPath) -> NameWithHistory:
    """Point a name to a projection. This adds a version, unless the name already points there."""
    move = await context.read_json(Move)
    moved, _ = await context.registry.names.put(context.team, name, move.projection_id, move.expected_version)
    return await _with_history(context, moved)


@router.get("/{name}", responses=LOOKUP_ERRORS)
async def read_name(context: Use, name: NameInPath) -> NameWithHistory:
    """Get the projection that a name points to, and all earlier versions."""
    return await _with_history(context, await context.registry.names.get(context.team, name))


@router.put("/{name}/sharing", responses=_CHANGE_ERRORS, openapi_extra=json_body(Sharing))
async def share_name(context: Admin, name: NameInPath) -> Name:
    """Let other teams use every version of a name, as `team:name`. They cannot move the name."""
    sharing = await context.read_json(Sharing)
    shared = await context.registry.names.share(context.team, name, sharing.teams)
    context.state.access.invalidate_cache()
    return Name.model_validate(shared)
