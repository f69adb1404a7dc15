"""Names: a stable word for whichever projection a team uses now, with the history of its moves."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Path, Query
from pydantic import Field

from isosketch import registry
from isosketch.api.context import Admin, Manage, RequestContext, Use
from isosketch.api.openapi import json_body
from isosketch.api.schemas import Answer, Options, PageOptions, Sharing
from isosketch.registry import identifiers

router = APIRouter(prefix="/v1/names", tags=["names"])

NameInPath = Annotated[
    str, Path(description="`name`, or `team:name` for a shared one.", examples=["search-embeddings"])
]


class Move(Options):
    projection_id: str = Field(pattern=f"^{identifiers.PROJECTION_ID}$")
    expected_version: int | None = Field(default=None, ge=0, lt=2**53)
    """Move it only from this version; 0 if it must not exist yet. Otherwise the answer is 409."""


class Version(Answer):
    version: int
    projection_id: str
    created_at: datetime


class Name(Answer):
    name: str
    team: str
    version: int
    projection_id: str
    updated_at: datetime
    shared_with: list[str]


class NameWithHistory(Name):
    history: list[Version]
    """Oldest first."""


class Names(Answer):
    names: list[Name]
    next_cursor: str | None


async def _with_history(call: RequestContext, name: registry.Name) -> NameWithHistory:
    versions = await call.registry.names.history(call.team, name.ref_for(call.team))
    # The name may have moved again since it was read.
    history = [Version.model_validate(entry, from_attributes=True) for entry in versions[: name.version]]
    return NameWithHistory(**dict(Name.model_validate(name, from_attributes=True)), history=history)


@router.get("")
async def list_names(call: Use, options: Annotated[PageOptions, Query()]) -> Names:
    """The team's names, and those shared with it."""
    page = await call.registry.names.list(call.team, options.cursor, options.limit)
    names = [Name.model_validate(name, from_attributes=True) for name in page.items]
    return Names(names=names, next_cursor=page.next_cursor)


@router.put("/{name}", openapi_extra=json_body(Move))
async def move_name(call: Manage, name: NameInPath) -> NameWithHistory:
    """Point a name at a projection. That adds a version, unless it already points there."""
    move = await call.document(Move)
    moved, _ = await call.registry.names.put(call.team, name, move.projection_id, move.expected_version)
    return await _with_history(call, moved)


@router.get("/{name}")
async def read_name(call: Use, name: NameInPath) -> NameWithHistory:
    """Where a name points, and everywhere that it has pointed."""
    return await _with_history(call, await call.registry.names.get(call.team, name))


@router.put("/{name}/sharing", openapi_extra=json_body(Sharing))
async def share_name(call: Admin, name: NameInPath) -> Name:
    """Let other teams use every version of a name, as `team:name`. They cannot move it."""
    sharing = await call.document(Sharing)
    shared = await call.registry.names.share(call.team, name, sharing.teams)
    call.service.access.invalidate_cache()
    return Name.model_validate(shared, from_attributes=True)
