"""The routes that need no key: limits, health, metrics, public keys and the API's description."""

from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import Literal

from fastapi import APIRouter, Request
from fastapi.openapi.docs import get_swagger_ui_html
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import ConfigDict
from starlette.responses import PlainTextResponse, Response

from isosketch.api import telemetry
from isosketch.api.context import Anyone
from isosketch.api.openapi import openapi_document, statuses
from isosketch.api.schemas import RequestModel, ResponseModel, json_response, parse_query
from isosketch.errors import NotFound, Unavailable, quote
from isosketch.models import resources
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.spec import Spec

# A service with no keys responds with 403 to a foreign Host or Origin, on every route.
router = APIRouter(tags=["service"], responses=statuses(403))

_SWAGGER_FILES = {
    "swagger-ui-bundle.js": "text/javascript",
    "swagger-ui.css": "text/css",
    "favicon-32x32.png": "image/png",
}
# The API has no links, and their empty column makes the page wider than a phone's screen.
_HIDE_LINKS = b"\n.swagger-ui .response-col_links { display: none; }\n"


class Limits(resources.Limits, ResponseModel):
    """The limits of the service. Each worker has its own memory limits."""

    max_work_seconds: float
    """The longest estimated computing time for one step of a request."""
    max_bytes_in_flight: int
    """The memory for all requests together. One request may use seven eighths of it."""
    cache_bytes: int
    """The memory for matrices. No matrix can be larger than this."""
    rate_limit: str | None
    """The rate limit of each key that has no limit of its own."""


class Info(resources.Info, ResponseModel):
    limits: Limits


class Health(ResponseModel):
    status: Literal["ok"] = "ok"
    redis: Literal["up", "down"]


class PublicKey(ResponseModel):
    kty: Literal["OKP"]
    crv: Literal["Ed25519"]
    x: str
    kid: str


class WithdrawnKey(ResponseModel):
    kid: str
    withdrawn_at: datetime


class KeySet(ResponseModel):
    model_config = ConfigDict(json_schema_serialization_defaults_required=False)

    keys: list[PublicKey]
    withdrawn: list[WithdrawnKey] = []  # noqa: RUF012
    """The keys that have leaked. Trust nothing that they signed. The member is absent if there are none."""


@router.get("/v1/info", responses=statuses(422))
async def read_info(context: Anyone, request: Request) -> Info:
    """Get the service's version, families and limits, and whether it needs an API key."""
    parse_query(context.scope["query_string"], RequestModel)
    return Info(
        version=request.app.version,
        sketch_format=Spec.model_fields["format"].default,
        families=list(FAMILIES),
        auth_required=context.state.access.keys_required,
        limits=Limits.model_validate(context.settings),
    )


@router.get("/healthz")
async def check_health(context: Anyone) -> Health:
    """Respond with 200 for as long as the process is serving."""
    return Health(redis="up" if context.state.access.redis_up else "down")


@router.get("/readyz", responses=statuses(503))
async def check_readiness(context: Anyone) -> Health:
    """Respond with 200 after the kernels have passed their self-test and Redis has been reached once.

    The replica stays ready when Redis goes down. Loaded projections still work, and otherwise all replicas
    would leave the load balancer together. The replica is not ready while it shuts down.
    """
    context.state.access.require_started()
    if (server := context.scope["state"].get("server")) and server.lame_duck:
        raise Unavailable("this replica is shutting down", retry_after=1)
    return await check_health(context)


@router.get("/metrics", response_class=PlainTextResponse)
async def read_metrics(context: Anyone) -> Response:
    """Get the Prometheus metrics, summed over all workers."""
    context.state.publish_gauges()
    return Response(telemetry.exposition(), media_type=CONTENT_TYPE_LATEST)


@router.get("/.well-known/jwks.json", response_model=KeySet, responses=statuses(503))
async def read_public_keys(context: Anyone) -> Response:
    """Get the public keys that verify certificates: the current key, and earlier ones unless withdrawn."""
    return json_response(await context.state.public_keys())


_document = cache(openapi_document)


@router.get("/openapi.json", include_in_schema=False)
def read_openapi(context: Anyone, request: Request) -> Response:
    servers = {"servers": [{"url": context.prefix}]} if context.prefix else {}
    return json_response(_document(request.app) | servers)


@router.get("/docs/openapi.json", include_in_schema=False)
def read_openapi_for_docs(request: Request) -> Response:
    """The server's URL is relative to this file, so "Try it out" works under any prefix."""
    servers = [{"url": "..", "description": "This service"}]
    return json_response(_document(request.app, binary_responses=True) | {"servers": servers})


@router.get("/docs", include_in_schema=False)
async def docs() -> Response:
    return get_swagger_ui_html(
        openapi_url="docs/openapi.json",
        title="isosketch API",
        swagger_js_url="docs/swagger-ui-bundle.js",
        swagger_css_url="docs/swagger-ui.css",
        swagger_favicon_url="docs/favicon-32x32.png",
        swagger_ui_parameters={"validatorUrl": None},
    )


@cache
def _swagger_file(name: str) -> bytes:
    content = (files("fastapi_swagger.resources") / name).read_bytes()
    return content + _HIDE_LINKS if name.endswith(".css") else content


@router.get("/docs/{name}", include_in_schema=False)
async def docs_file(name: str) -> Response:
    if name not in _SWAGGER_FILES:
        raise NotFound(f"the documentation has no file {quote(name)}")
    return Response(_swagger_file(name), 200, {"cache-control": "max-age=3600"}, _SWAGGER_FILES[name])
