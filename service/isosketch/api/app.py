"""Assembles the FastAPI app from the routes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NoReturn

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.routing import iter_route_contexts
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.routing import compile_path

from isosketch import __version__
from isosketch.api import problems, state
from isosketch.api.middleware import RequestMiddleware
from isosketch.api.routes import (
    caller,
    certificates,
    corpus,
    dimension,
    distances,
    embeddings,
    names,
    playground,
    projections,
    status,
    vectors,
)
from isosketch.api.settings import Settings
from isosketch.errors import InvalidInput, NotFound, quote
from isosketch.models.base import invalid

# The response headers that another site's script may read. The wildcard covers those of single routes.
_EXPOSED_HEADERS = [
    "Isosketch-Projection-Id",
    "Isosketch-Certificate",
    "Isosketch-Stored",
    "Isosketch-Warning",
    "Location",
    "Retry-After",
    "X-Request-Id",
    "*",
]


async def _raise_own_error(request: Request, error: Exception) -> NoReturn:
    """Raise an error of FastAPI or Starlette again as one of ours, for the middleware to send."""
    path = request.scope["path"]
    if isinstance(error, RequestValidationError):
        raise invalid([{**item, "loc": item["loc"][1:]} for item in error.errors()], "option")
    assert isinstance(error, HTTPException)
    if error.status_code == 405:
        # Starlette lists only the methods of the first route at this path.
        allow = sorted(
            method
            for route in iter_route_contexts(request.app.routes)
            if route.path and compile_path(route.path)[0].match(path)
            for method in route.methods or ()
        )
        raise problems.MethodNotAllowed(
            f"{quote(path)} takes {', '.join(allow) or 'GET'}, not {request.method}",
            allow=allow or ["GET"],
        )
    if error.status_code == 404:
        raise NotFound(
            f"there is nothing at {quote(path)}; {request.state.context.prefix}/docs lists the routes"
        )
    raise InvalidInput(error.detail)


def create_app(settings: Settings, keys_required: bool = False) -> FastAPI:
    """Create the app. With ``keys_required``, requests need a key even if Redis holds none."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, state.AppState]]:
        async with state.running(settings, keys_required) as running:
            yield {"app_state": running}

    app = FastAPI(
        title="isosketch",
        version=__version__,
        lifespan=lifespan,
        exception_handlers={HTTPException: _raise_own_error, RequestValidationError: _raise_own_error},
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
        # routes/status.py serves the document and the docs page, without a CDN.
        openapi_url=None,
        # FastAPI's telemetry would record exception messages, which may quote a caller's values.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    for module in (
        projections,
        vectors,
        embeddings,
        distances,
        certificates,
        corpus,
        dimension,
        names,
        caller,
        status,
        playground,
    ):
        app.include_router(module.router)
    app.add_middleware(RequestMiddleware)
    if settings.cors_origins:
        # This is added last, so it runs first. Errors then get the CORS headers too.
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.cors_origins,
            allow_methods=["GET", "HEAD", "POST", "PUT", "DELETE"],
            allow_headers=["*"],
            allow_private_network=True,
            expose_headers=_EXPOSED_HEADERS,
        )
    return app
