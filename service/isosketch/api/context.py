"""One HTTP request: its headers, its caller, its body and its response."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cache, partial
from typing import Annotated, get_args, get_type_hints

from fastapi import Depends, Request, Security, params
from fastapi.security import HTTPBearer
from pydantic import BaseModel
from starlette.types import Message, Receive, Scope, Send

from isosketch import errors, wire
from isosketch.api import compression, problems, schemas
from isosketch.api.limits.admission import SMALL_BYTES
from isosketch.api.limits.budget import ClientGone, RequestBudget
from isosketch.api.settings import PATH_PREFIX
from isosketch.api.state import AppState
from isosketch.formats import bodies
from isosketch.registry import ApiKey, Role

_MAX_JSON_BYTES = 64 * 1024
_SEND_BYTES = 2**20
_SHRINK_SECONDS = 1
_PATH_HEADERS = (b"location", b"isosketch-certificate")

_BEARER = HTTPBearer(
    scheme_name="apiKey",
    description="Required after `isosketch keys create` has made the first key.",
    auto_error=False,
)


class RequestContext:
    """What a route knows about its request. Memory and threads come from ``budget``.

    Attributes:
        prefix: The path under which a proxy serves this service, such as ``/isosketch``, or "".
        key: The caller's API key, once it has been checked. It is None if the service needs no key.
        declared_bytes: The Content-Length, or 0 if there is none.
        body_bytes: How many bytes of the body have arrived.
        status: The status of the response, or 0 until the response starts.
        warnings: What the caller should know about how the body was read. Each becomes a response header.
        log_fields: Extra fields for the request's log line.
        error_response: Turns an error into the response. A route that serves pages replaces it.
    """

    def __init__(self, state: AppState, scope: Scope, receive: Receive, send: Send) -> None:
        self.state = state
        self.settings = state.settings
        self.registry = state.registry
        self.budget = RequestBudget(state.admission, state.cache)
        self.scope = scope
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.request_id = _request_id(self.headers.get(b"x-request-id", b""))
        self.prefix = self.settings.root_path or _forwarded_prefix(self.header(b"x-forwarded-prefix"))
        self.declared_bytes = int(self.headers.get(b"content-length", 0))
        self.body_bytes = 0
        self.status = 0
        self.warnings: list[str] = []
        self.log_fields: dict[str, object] = {}
        self.error_response = problems.response
        self.key: ApiKey | None = None
        self._receive = receive
        self._send = send
        self._shrink_timer: asyncio.TimerHandle | None = None
        self._body_is_unread = True
        if not self.declared_bytes and b"transfer-encoding" not in self.headers:
            self._end_body()

    @property
    def team(self) -> str:
        return self.budget.team

    def header(self, name: bytes) -> str | None:
        return self.headers.get(name, b"").decode("latin-1") or None

    async def authorize(self, role: Role) -> None:
        """Check the caller's key, its role and its rate limit."""
        key = self.key = await self.state.access.identify(self.headers.get(b"authorization", b""))
        if key is not None:
            self.budget.team = key.team
            self.log_fields.update(team=key.team, key_id=key.id)
            self.require(role)
            await self.registry.rate_limits.hit(key)

    def require(self, role: Role) -> None:
        if self.key is not None and not self.key.role.covers(role):
            held = self.key.role.value
            raise errors.Forbidden(f"this needs a key with the role {role.value}; yours has {held}")

    def body_type(self) -> str:
        """Return the media type of the body, or raise ``UnsupportedFormat``."""
        return bodies.body_type(self.header(b"content-type"))

    async def read_json(
        self,
        model: type[schemas.Model],
        kind: type[errors.IsosketchError] = errors.InvalidOption,
        max_bytes: int = _MAX_JSON_BYTES,
    ) -> schemas.Model:
        """Read a small JSON body. Raise ``kind`` if it is JSON but does not fit ``model``."""
        return schemas.parse_json(await self.read_json_bytes(max_bytes), model, kind)

    async def read_json_bytes(self, limit: int) -> bytes | bytearray:
        if (media_type := self.body_type()) != wire.JSON:
            raise errors.UnsupportedFormat(f"this route reads {wire.JSON}, not {media_type}")
        return await self.read_body(limit)

    async def read_body(self, limit: int) -> bytes | bytearray:
        """Read the body, and unpack it if it is gzipped. Raise if either form is over ``limit`` bytes."""
        gzipped = compression.is_gzip(self.header(b"content-encoding"))
        received = await self._receive_body(limit)
        if not (gzipped and received):
            return received
        body = await compression.gunzip(received, limit, self.budget)
        self.budget.shrink_upload(0)
        return body

    async def _receive_body(self, limit: int) -> bytes | bytearray:
        """Reserve memory for the body, then read it. Raise if it is over ``limit`` bytes or too slow."""
        if not self._body_is_unread:
            return b""
        self._reserve_body(self.declared_bytes, limit)
        loop = asyncio.get_running_loop()
        started = loop.time()
        max_pause, min_rate = self.settings.transfer_timeout_seconds, self.settings.min_transfer_rate
        if self.declared_bytes > SMALL_BYTES:
            self._shrink_timer = loop.call_later(_SHRINK_SECONDS, self._shrink_slow_upload, started)
        body = bytearray()
        try:
            async with asyncio.timeout(max_pause) as timeout:
                while True:
                    message = await self._receive()
                    if message["type"] == "http.disconnect":
                        raise ClientGone
                    received: bytes = message["body"]
                    self.body_bytes += len(received)
                    self._reserve_body(self.body_bytes, limit)
                    if not message["more_body"]:
                        break
                    body += received
                    timeout.reschedule(min(loop.time(), started + self.body_bytes / min_rate) + max_pause)
        except TimeoutError:
            raise errors.UploadTimeout(
                f"{self.body_bytes:,} bytes of the body arrived in {loop.time() - started:.1f} s; an upload "
                f"must not pause for {max_pause:g} s or be slower than {min_rate:,} bytes a second"
            ) from None
        finally:
            if self._shrink_timer is not None:
                self._shrink_timer.cancel()
        self._end_body()
        if not body:
            return received
        body += received
        return body

    def _end_body(self) -> None:
        self._body_is_unread = False
        self.budget.until_disconnect = partial(_until_disconnect, self._receive)

    def _reserve_body(self, nbytes: int, limit: int) -> None:
        if nbytes > limit:
            detail = f"the body has at least {nbytes:,} bytes, and the limit is {limit:,}"
            raise errors.LimitExceeded(detail, limit=limit)
        self.budget.grow_upload(nbytes)

    def _shrink_slow_upload(self, started: float) -> None:
        """Release the memory that this upload will not fill soon. It is reserved again as bytes arrive.

        Otherwise a few large uploads on slow links would block all others while the memory stays empty.
        """
        loop = asyncio.get_running_loop()
        expected_soon = self.body_bytes / (loop.time() - started) * self.settings.transfer_timeout_seconds
        self.budget.shrink_upload(self.body_bytes + max(SMALL_BYTES, int(expected_soon)))
        self._shrink_timer = loop.call_later(_SHRINK_SECONDS, self._shrink_slow_upload, started)

    async def send(self, message: Message) -> None:
        """The ASGI ``send``. It completes the headers, and sends a large body as fast as the client reads."""
        if message["type"] == "http.response.start":
            self.status = message["status"]
            message["headers"] = [
                *(map(self._with_prefix, message["headers"]) if self.prefix else message["headers"]),
                *((b"isosketch-warning", warning.encode("ascii")) for warning in self.warnings),
                (b"x-request-id", self.request_id.encode()),
                (b"x-content-type-options", b"nosniff"),
            ]
        elif len(message["body"]) > _SEND_BYTES:
            return await self._send_in_blocks(memoryview(message["body"]), message.get("more_body", False))
        elif self.status >= 400 and self._closes_with_body_unread():
            return await self._send_and_discard_body(message)
        return await self._send(message)

    def _with_prefix(self, header: tuple[bytes, bytes]) -> tuple[bytes, bytes]:
        name, value = header
        return (name, self.prefix.encode() + value) if name in _PATH_HEADERS else header

    async def _send_in_blocks(self, body: memoryview, more_body: bool) -> None:
        # The transport accepts a block only after the previous one has left. So the memory stays
        # reserved for as long as the body is in it.
        seconds = self.settings.transfer_timeout_seconds + _SEND_BYTES / self.settings.min_transfer_rate
        try:
            for start in range(0, len(body), _SEND_BYTES):
                # Copy the block, so that a stalled transport does not keep the whole body alive.
                block = bytes(body[start : start + _SEND_BYTES])
                more = more_body or start + _SEND_BYTES < len(body)
                async with asyncio.timeout(seconds):
                    await self._send({"type": "http.response.body", "body": block, "more_body": more})
        except TimeoutError:
            raise ClientGone from None

    def _closes_with_body_unread(self) -> bool:
        asked_to_close = self.headers.get(b"connection", b"").lower() == b"close"
        closes = asked_to_close or self.scope["http_version"] == "1.0"
        # After a 408, the rest of the body is not worth waiting for.
        return closes and self._body_is_unread and self.status != 408

    async def _send_and_discard_body(self, message: Message) -> None:
        """Closing while the client is still sending would reset the connection, and hide the error."""
        self.budget.close()
        await self._send({**message, "more_body": True})
        with suppress(TimeoutError):
            async with asyncio.timeout(self.settings.transfer_timeout_seconds):
                while (await self._receive()).get("more_body"):
                    pass
        await self._send({"type": "http.response.body", "body": b""})


def _request_id(offered: bytes) -> str:
    """Keep the id that the caller or a proxy sent, if it is safe in a header and in a log."""
    if 0 < len(offered) <= 64 and offered.translate(None, b"-_.").isalnum():
        return offered.decode()
    return secrets.token_hex(8)


def _forwarded_prefix(offered: str | None) -> str:
    """Use the prefix that a proxy sent only if it is a plain path, so that it cannot name another host."""
    prefix = (offered or "").rstrip("/")
    return prefix if prefix and PATH_PREFIX.fullmatch(prefix) else ""


async def _until_disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


async def _context(request: Request) -> RequestContext:
    context: RequestContext = request.state.context
    return context


@cache
def _query_model(endpoint: Callable[..., object]) -> type[BaseModel]:
    """Return the model that a route declares as ``Annotated[model, Query()]``, or one with no options."""
    for hint in get_type_hints(endpoint, include_extras=True).values():
        if any(isinstance(marker, params.Query) for marker in get_args(hint)):
            model: type[BaseModel] = get_args(hint)[0]
            return model
    return schemas.RequestModel


def _context_with(role: Role, key_is_optional: bool = False) -> Callable[..., Awaitable[RequestContext]]:
    async def authorized(
        request: Request, _: Annotated[object, Security(_BEARER, scopes=[role.value])]
    ) -> RequestContext:
        context = await _context(request)
        try:
            await context.authorize(role)
        except errors.Unauthorized:
            if context.state.access.keys_required or not key_is_optional:
                raise
        # FastAPI ignores a repeated option, and any option of a route that declares none. Reject both.
        schemas.parse_query(request.scope["query_string"], _query_model(request.scope["endpoint"]))
        return context

    return authorized


# A route annotates its context with one of these to state the role that it needs.
Anyone = Annotated[RequestContext, Depends(_context)]
Use = Annotated[RequestContext, Depends(_context_with(Role.USE))]
# An OpenAI SDK always sends some key. A service that has no keys ignores it.
UseWithSdk = Annotated[RequestContext, Depends(_context_with(Role.USE, key_is_optional=True))]
Manage = Annotated[RequestContext, Depends(_context_with(Role.MANAGE))]
Admin = Annotated[RequestContext, Depends(_context_with(Role.ADMIN))]
