"""Assembles the FastAPI app from the routes."""

import importlib
import pkgutil
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from typing import NoReturn

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.routing import iter_route_contexts
from starlette.exceptions import HTTPException
from starlette.routing import compile_path

from isosketch.api import problems, routes, state
from isosketch.api.middleware import Gateway
from isosketch.api.settings import Settings
from isosketch.errors import InvalidInput, NotFound, quote
from isosketch.models.base import invalid


async def _unrouted(request: Request, error: Exception) -> NoReturn:
    """Starlette's own refusals, raised again as errors that the gateway writes as problems."""
    path = request.scope["path"]
    if isinstance(error, RequestValidationError):
        raise invalid([{**failure, "loc": failure["loc"][1:]} for failure in error.errors()], "option")
    assert isinstance(error, HTTPException)
    if error.status_code == 405:
        # Starlette names the methods of the first route at this path only.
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
        raise NotFound(f"there is nothing at {quote(path)}; /docs lists the routes")
    raise InvalidInput(error.detail)


def create_app(settings: Settings, keys_required: bool = False) -> FastAPI:
    """``keys_required`` keeps the service closed even if Redis holds no key."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, state.AppState]]:
        async with state.running(settings, keys_required) as running:
            yield {"service": running}

    app = FastAPI(
        title="isosketch",
        version=version("isosketch"),
        lifespan=lifespan,
        exception_handlers={HTTPException: _unrouted, RequestValidationError: _unrouted},
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
        # routes/docs.py serves these with no CDN.
        openapi_url=None,
        # FastAPI's telemetry would record exception messages, which may quote a caller's values.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    for module in pkgutil.iter_modules(routes.__path__):
        app.include_router(importlib.import_module(f"{routes.__name__}.{module.name}").router)
    app.add_middleware(Gateway)
    return app
