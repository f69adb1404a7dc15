"""The one middleware: every request gets a Call, a problem if it fails, a log line and a count."""

import asyncio
import ipaddress
import logging
import time
from functools import lru_cache
from urllib.parse import urlsplit

from starlette.types import ASGIApp, Receive, Scope, Send

from isosketch.api import problems, telemetry
from isosketch.api.context import RequestContext
from isosketch.api.limits.budget import Abandoned
from isosketch.api.routes import vectors
from isosketch.errors import Forbidden, IsosketchError, Overloaded, Unavailable, quote

log = logging.getLogger(__name__)

_METHODS = frozenset(["GET", "POST", "PUT", "DELETE"])
_PROBES = frozenset(["/healthz", "/readyz", "/metrics"])
# nginx's status for a client that left before its answer.
_CLIENT_GONE = 499
_FAULT = "the service failed; its log has the cause under this request id"


class Gateway:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started = time.perf_counter()
        call = scope["state"]["call"] = RequestContext(scope["state"]["service"], scope, receive, send)
        problem = None
        try:
            await self._answer(call, receive)
        except Abandoned as error:
            call.status = _CLIENT_GONE
            _clear_tracebacks(error)
        except asyncio.CancelledError:
            # Only the server cancels a request, when the time to drain has run out.
            problem = await self._refuse(call, Unavailable("this replica has shut down", retry_after=1))
        except Exception as error:
            problem = await self._refuse(call, error)
        finally:
            del scope["state"]["call"]
            call.close()
            _record(call, problem, time.perf_counter() - started)
        return None

    async def _answer(self, call: RequestContext, receive: Receive) -> None:
        scope = call.scope
        if not call.service.access.keys_required:
            check_origin(call.headers, any_host=call.settings.no_auth)
        # FastAPI's routing and dependencies cost more than projecting a row, so this route skips them.
        if scope["method"] == "POST" and (match := vectors.PROJECT.path_regex.match(scope["path"])):
            scope["route"] = vectors.PROJECT
            response = await vectors.project_directly(call, match["ref"])
            await response(scope, receive, call.send)
            return
        if scope["method"] == "HEAD":
            # FastAPI does not route HEAD. The server still has the original, and leaves the body out.
            call.scope = {**scope, "method": "GET"}
        await self._app(call.scope, receive, call.send)

    async def _refuse(self, call: RequestContext, error: Exception) -> str:
        if isinstance(error, MemoryError):
            known: IsosketchError = Overloaded("this replica has run out of memory", retry_after=5)
        else:
            known = error if isinstance(error, IsosketchError) else problems.InternalError(_FAULT)
        if problems.status_of(known) == 500:
            log.error("request failed", exc_info=error, extra={"request_id": call.request_id})
        response, code = problems.response(known, call.request_id), known.code
        _clear_tracebacks(error)
        if not call.status:
            await call.send(
                {
                    "type": "http.response.start",
                    "status": response.status_code,
                    "headers": response.raw_headers,
                }
            )
            await call.send({"type": "http.response.body", "body": response.body})
        return code


def _clear_tracebacks(error: BaseException | None) -> None:
    """Tracebacks hold frames, frames hold batches, and their cycles would outlive the reservation."""
    while error is not None:
        error.__traceback__ = None
        error = error.__context__


def _record(call: RequestContext, problem: str | None, seconds: float) -> None:
    method = call.scope["method"] if call.scope["method"] in _METHODS else "other"
    route = getattr(call.scope.get("route"), "path", "other")
    status = call.status or _CLIENT_GONE
    telemetry.observe(method, route, status, seconds)
    if problem:
        telemetry.problems.labels(problem).inc()
    level = call.settings.log_level
    if level == "debug" or (level == "info" and (problem or route not in _PROBES)):
        fields = {
            "request_id": call.request_id,
            "method": method,
            "route": route,
            "status": status,
            "seconds": round(seconds, 6),
            "body_bytes": call.body_bytes,
            **call.log_fields,
        }
        if problem:
            fields["problem"] = problem
        telemetry.write_log("info", "request", fields)


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@lru_cache(maxsize=16)
def _names_loopback(host_header: bytes) -> bool:
    try:
        parts = urlsplit("//" + host_header.decode())
    except ValueError:
        return False
    return parts.username is None and is_loopback(parts.hostname or "")


def check_origin(headers: dict[bytes, bytes], any_host: bool) -> None:
    """A foreign ``Host`` is how DNS rebinding arrives, and a foreign ``Origin`` is another site's script."""
    host = headers.get(b"host", b"localhost")
    if not any_host and not _names_loopback(host):
        raise Forbidden(
            f"with no API keys only localhost is served, and Host is {quote(host.decode('latin-1'))}; "
            "create a key with `isosketch keys create`, or serve with --no-auth"
        )
    origin = headers.get(b"origin")
    if origin is not None and origin.partition(b"://")[2].lower() != host.lower():
        raise Forbidden(
            f"with no API keys other sites are refused, and Origin is {quote(origin.decode('latin-1'))}"
        )
