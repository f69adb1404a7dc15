"""What anyone may ask of a replica: its limits, its health, its metrics and its public keys."""

from functools import cache
from importlib.resources import files
from typing import Literal

import orjson
from fastapi import APIRouter, FastAPI, Request
from fastapi.openapi.docs import get_swagger_ui_html
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import PlainTextResponse, Response

from isosketch.api import schemas, telemetry
from isosketch.api.context import Anyone
from isosketch.api.openapi import describe
from isosketch.api.schemas import Answer, Options
from isosketch.errors import NotFound, Unavailable, quote
from isosketch.sketch.families import FAMILIES
from isosketch.sketch.spec import Spec

router = APIRouter(tags=["service"])

_ASSETS = {
    "swagger-ui-bundle.js": "text/javascript",
    "swagger-ui.css": "text/css",
    "favicon-32x32.png": "image/png",
}


class Limits(Answer):
    """Memory is counted per worker."""

    max_body_bytes: int
    max_rows: int
    max_answer_bytes: int
    """Of the answer as it is written, at its longest."""
    max_work_seconds: float
    """Of estimated computing, for each step of a request."""
    max_bytes_in_flight: int
    """Memory for all requests together; one may have seven eighths of it."""
    cache_bytes: int
    """Memory for matrices, and so the largest one."""
    rate_limit: str | None
    """For each key that has no limit of its own."""


class Info(Answer):
    version: str
    sketch_format: int
    families: list[str]
    auth_required: bool
    limits: Limits


class Health(Answer):
    status: Literal["ok"] = "ok"
    redis: Literal["up", "down"]


class PublicKey(Answer):
    kty: Literal["OKP"]
    crv: Literal["Ed25519"]
    x: str
    kid: str


class KeySet(Answer):
    keys: list[PublicKey]


@router.get("/v1/info")
async def read_info(call: Anyone, request: Request) -> Info:
    """The version and the limits."""
    schemas.read_query(call.scope["query_string"], Options)
    return Info(
        version=request.app.version,
        sketch_format=Spec.model_fields["format"].default,
        families=list(FAMILIES),
        auth_required=call.service.access.keys_required,
        limits=Limits.model_validate(call.settings, from_attributes=True),
    )


@router.get("/healthz")
async def check_health(call: Anyone) -> Health:
    """Answers while the process serves."""
    return Health(redis="up" if call.service.access.redis_up else "down")


@router.get("/readyz", responses={503: {}})
async def check_readiness(call: Anyone) -> Health:
    """Ready once the kernels have passed their known-answer tests and Redis has been reached.

    It stays ready when Redis goes away: loaded projections still work, and every replica would leave at once.
    """
    if not call.service.access.has_reached_redis:
        raise Unavailable("this replica has not reached Redis yet", retry_after=1)
    if (server := call.scope["state"].get("server")) and server.lame_duck:
        raise Unavailable("this replica is shutting down", retry_after=1)
    return await check_health(call)


@router.get("/metrics", response_class=PlainTextResponse)
async def read_metrics(call: Anyone) -> Response:
    """Prometheus metrics of all workers together."""
    call.service.publish_gauges()
    return Response(telemetry.exposition(), media_type=CONTENT_TYPE_LATEST)


@router.get("/.well-known/jwks.json", response_model=KeySet, responses={503: {}})
async def read_public_keys(call: Anyone) -> Response:
    """The keys that verify certificates: the current one and every earlier one."""
    return call.json(await call.service.public_keys())


@cache
def _document(app: FastAPI) -> bytes:
    return orjson.dumps(describe(app))


@cache
def _asset(name: str) -> bytes:
    return (files("fastapi_swagger.resources") / name).read_bytes()


@router.get("/openapi.json")
def openapi_document(request: Request) -> Response:
    return Response(_document(request.app), media_type="application/json")


@router.get("/docs")
async def docs() -> Response:
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="isosketch API",
        swagger_js_url="docs/swagger-ui-bundle.js",
        swagger_css_url="docs/swagger-ui.css",
        swagger_favicon_url="docs/favicon-32x32.png",
        swagger_ui_parameters={"validatorUrl": None},
    )


@router.get("/docs/{name}")
async def docs_asset(name: str) -> Response:
    if name not in _ASSETS:
        raise NotFound(f"the documentation has no file {quote(name)}")
    return Response(_asset(name), headers={"cache-control": "max-age=3600"}, media_type=_ASSETS[name])
