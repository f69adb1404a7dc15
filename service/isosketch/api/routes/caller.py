"""What the service knows about the caller: their key, their team and its use of quotas."""

from collections.abc import Mapping

from fastapi import APIRouter, Request

from isosketch.api.context import Use
from isosketch.api.openapi import COMMON_ERRORS
from isosketch.api.schemas import RequestModel, ResponseModel, parse_query
from isosketch.errors import Unavailable
from isosketch.models import resources
from isosketch.registry import Role

router = APIRouter(tags=["service"], responses=COMMON_ERRORS)


class QuotaUse(resources.QuotaUse, ResponseModel):
    """How much of one quota a team has used."""


class Status(resources.Status, ResponseModel):
    """The state of the service, and the caller's place in it."""

    quotas: Mapping[str, QuotaUse] | None
    """The team's use of each quota. It is null while Redis is down."""


@router.get("/v1/status")
async def read_status(context: Use, request: Request) -> Status:
    """Get the service's version, the state of Redis, your key's team and role, and the use of quotas."""
    parse_query(context.scope["query_string"], RequestModel)
    try:
        usage = await context.registry.usage(context.team)
    except Unavailable:
        quotas = None
    else:
        limits = context.registry.quotas
        quotas = {name: QuotaUse(used=used, limit=limits[name].limit) for name, used in usage.items()}
    return Status(
        version=request.app.version,
        redis="down" if quotas is None else "up",
        key_id=context.key.id if context.key else None,
        team=context.team,
        role=(context.key.role if context.key else Role.ADMIN).value,
        quotas=quotas,
    )
