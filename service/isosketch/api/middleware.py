"""The middleware that creates each request's context, sends its errors, and logs and counts it."""

import asyncio
import ipaddress
import logging
import time
from functools import lru_cache
from urllib.parse import urlsplit

from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from isosketch.api import problems, telemetry
from isosketch.api.context import RequestContext
from isosketch.api.limits.budget import ClientGone
from isosketch.api.routes import embeddings, vectors
from isosketch.api.settings import Settings
from isosketch.api.upstream import UpstreamError
from isosketch.errors import Forbidden, IsosketchError, Overloaded, Unavailable, quote

log = logging.getLogger(__name__)

_METHODS = frozenset(["GET", "POST", "PUT", "DELETE"])
_PROBES = frozenset(["/healthz", "/readyz", "/metrics"])
# The status that nginx logs for a client that disconnected before its response.
_CLIENT_GONE = 499
_INTERNAL_ERROR = "the service failed; its log has the cause under this request id"


class RequestMiddleware:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started = time.perf_counter()
        context = RequestContext(scope["state"]["app_state"], scope, receive, send)
        # Some proxies remove the prefix from the path, and others pass it on.
        if (root := context.settings.root_path) and (scope["path"] + "/").startswith(root + "/"):
            scope["path"] = scope["path"].removeprefix(root)
        scope["state"]["context"] = context
        try:
            await self._respond(context, receive)
        except ClientGone as error:
            context.status = _CLIENT_GONE
            _clear_tracebacks(error)
        except asyncio.CancelledError:
            # Only the server cancels a request. It does so when DRAIN_SECONDS have passed.
            await self._send_error(context, receive, Unavailable("this replica has shut down", retry_after=1))
        except Exception as error:
            await self._send_error(context, receive, error)
        finally:
            del scope["state"]["context"]
            context.budget.close()
            _record(context, time.perf_counter() - started)
        return None

    async def _respond(self, context: RequestContext, receive: Receive) -> None:
        scope = context.scope
        if not context.state.access.keys_required:
            _check_origin(context.headers, context.settings)
        if scope["path"] == "":
            # The playground's links are relative, so its address must end with a slash.
            await RedirectResponse("/")(scope, receive, context.send)
            return
        # FastAPI's routing and dependencies cost more than projecting a row, so this route skips them.
        if scope["method"] == "POST" and (match := vectors.PROJECT.path_regex.match(scope["path"])):
            scope["route"] = vectors.PROJECT
            response = await vectors.project_directly(context, match["ref"])
            await response(scope, receive, context.send)
            return
        if scope["method"] == "HEAD":
            # FastAPI does not route HEAD. The server keeps the original scope, so it omits the body.
            context.scope = {**scope, "method": "GET"}
        await self._app(context.scope, receive, context.send)

    async def _send_error(self, context: RequestContext, receive: Receive, error: Exception) -> None:
        """Send the error as a problem document, and count it."""
        if isinstance(error, MemoryError):
            known: IsosketchError = Overloaded("this replica has run out of memory", retry_after=5)
        else:
            known = error if isinstance(error, IsosketchError) else problems.InternalError(_INTERNAL_ERROR)
        if problems.status_of(type(known)) == 500 and not isinstance(known, UpstreamError):
            log.error("request failed", exc_info=error, extra={"request_id": context.request_id})
        context.log_fields["problem"] = known.code
        telemetry.problems.labels(known.code).inc()
        if embeddings.PATH.fullmatch(context.scope["path"]):
            context.error_response = embeddings.error_response
        response = context.error_response(known, context.request_id)
        _clear_tracebacks(error)
        if not context.status:
            await response(context.scope, receive, context.send)


def _clear_tracebacks(error: BaseException | None) -> None:
    """A traceback refers to the batch in a cycle, which would keep it in memory after the request."""
    while error is not None:
        error.__traceback__ = None
        error = error.__context__


def _record(context: RequestContext, seconds: float) -> None:
    method = context.scope["method"] if context.scope["method"] in _METHODS else "other"
    route = getattr(context.scope.get("route"), "path", "other")
    status = context.status or _CLIENT_GONE
    telemetry.observe(method, route, status, seconds)
    level = context.settings.log_level
    if level == "debug" or (level == "info" and ("problem" in context.log_fields or route not in _PROBES)):
        fields = {
            "request_id": context.request_id,
            "method": method,
            "route": route,
            "status": status,
            "seconds": round(seconds, 6),
            "body_bytes": context.body_bytes,
            **context.log_fields,
        }
        telemetry.write_log("info", "request", fields)


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@lru_cache(maxsize=16)
def _is_loopback_header(host_header: bytes) -> bool:
    try:
        parts = urlsplit("//" + host_header.decode())
    except ValueError:
        return False
    return parts.username is None and is_loopback(parts.hostname or "")


def _check_origin(headers: dict[bytes, bytes], settings: Settings) -> None:
    """Block DNS rebinding, which sends a foreign ``Host``, and other sites' scripts, by their ``Origin``."""
    host = headers.get(b"host", b"localhost")
    if not settings.no_auth and not _is_loopback_header(host):
        raise Forbidden(
            f"without API keys, only localhost is served, but Host is {quote(host.decode('latin-1'))}; "
            "create a key with `isosketch keys create`, or serve with --no-auth"
        )
    if (origin := headers.get(b"origin")) is None or origin.partition(b"://")[2].lower() == host.lower():
        return
    if (site := origin.decode("latin-1")) not in settings.cors_origins:
        raise Forbidden(
            f"without API keys, other sites are refused, but Origin is {quote(site)}; list it in "
            "ISOSKETCH_CORS_ORIGINS, or if it is your proxy, make the proxy pass the Host header on"
        )
