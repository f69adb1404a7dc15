"""One request's claim on the replica: its body, its memory, its threads and its answer, all bounded."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from typing import TypeVar

from starlette.types import Message, Receive, Scope, Send

from isosketch.api.limits.admission import (
    FOR_RESULTS,
    FOR_RUNNING,
    FOR_UPLOADS,
    INLINE_WORK,
    SMALL_BYTES,
    Admission,
)
from isosketch.api.settings import Settings
from isosketch.errors import LimitExceeded, UploadTimeout
from isosketch.registry import DEFAULT_TEAM
from isosketch.work import cancellable

T = TypeVar("T")

_SEND_BYTES = 2**20
_PACE_SECONDS = 1


class Abandoned(Exception):
    """The client has gone, or has stopped reading, so there is nobody to answer."""


def _request_id(offered: bytes) -> str:
    """The caller's or the proxy's own id is kept, if it is safe to put in a header and a log."""
    if 0 < len(offered) <= 64 and offered.translate(None, b"-_.").isalnum():
        return offered.decode()
    return secrets.token_hex(8)


class RequestBudget:
    def __init__(
        self, settings: Settings, admission: Admission, scope: Scope, receive: Receive, send: Send
    ) -> None:
        self.settings = settings
        self.scope = scope
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.request_id = _request_id(self.headers.get(b"x-request-id", b""))
        self.declared_bytes = int(self.headers.get(b"content-length", 0))
        self.team = DEFAULT_TEAM
        self.status = 0
        self.body_bytes = 0
        self._admission = admission
        self._receive = receive
        self._send = send
        self._reserved = 0
        self._room = 0
        self._pacer: asyncio.TimerHandle | None = None
        self._admitted_rank = -1
        self._body_read = False
        self._abandoned = False
        self._queued: asyncio.Timeout | None = None
        self._departure: asyncio.Task[None] | None = None

    def header(self, name: bytes) -> str:
        return self.headers.get(name, b"").decode("latin-1")

    def reserve(self, nbytes: int, share: float = FOR_RESULTS) -> None:
        """Hold memory until the answer has been sent; raises if the replica has none to spare."""
        self._admission.reserve(nbytes, self._reserved, share)
        self._reserved += nbytes

    def release(self, nbytes: int) -> None:
        self._admission.release(nbytes)
        self._reserved -= nbytes

    def close(self) -> None:
        self.release(self._reserved)
        if self._departure is not None:
            self._departure.cancel()

    async def body(self, limit: int) -> bytes | bytearray:
        """The whole body. Its memory is reserved before it is read, and its arrival is timed."""
        if not self._body_is_unread():
            return b""
        self._make_room(self.declared_bytes, limit)
        loop = asyncio.get_running_loop()
        started = loop.time()
        patience, min_rate = self.settings.transfer_timeout_seconds, self.settings.min_transfer_rate
        if self._room > SMALL_BYTES:
            self._pacer = loop.call_later(_PACE_SECONDS, self._keep_pace, started)
        body = bytearray()
        try:
            async with asyncio.timeout(patience) as timeout:
                while True:
                    message = await self._receive()
                    if message["type"] == "http.disconnect":
                        raise Abandoned
                    chunk: bytes = message["body"]
                    self.body_bytes += len(chunk)
                    self._make_room(self.body_bytes, limit)
                    if not message["more_body"]:
                        break
                    body += chunk
                    timeout.reschedule(min(loop.time(), started + self.body_bytes / min_rate) + patience)
        except TimeoutError:
            raise UploadTimeout(
                f"{self.body_bytes:,} bytes of the body arrived in {loop.time() - started:.1f} s; it may not "
                f"pause for {patience:g} s or fall behind {min_rate:,} bytes a second"
            ) from None
        finally:
            if self._pacer is not None:
                self._pacer.cancel()
        self._body_read = True
        if not body:
            return chunk
        body += chunk
        return body

    def _make_room(self, size: int, limit: int) -> None:
        if size > limit:
            raise LimitExceeded(
                f"the body has at least {size:,} bytes, and the limit is {limit:,}", limit=limit
            )
        if size > self._room:
            self.reserve(size - self._room, FOR_UPLOADS)
            self._room = size

    def _keep_pace(self, started: float) -> None:
        """Give back the room that this upload will not fill soon; it takes it again as its bytes arrive.

        Otherwise a few large bodies on slow links would keep all others out for an hour, with empty memory.
        """
        loop = asyncio.get_running_loop()
        soon = self.body_bytes / (loop.time() - started) * self.settings.transfer_timeout_seconds
        spare = max(0, self._room - self.body_bytes - max(SMALL_BYTES, int(soon)))
        self.release(spare)
        self._room -= spare
        self._pacer = loop.call_later(_PACE_SECONDS, self._keep_pace, started)

    def checkpoint(self) -> None:
        """For long jobs to call between blocks, from their thread: raises once the client has gone."""
        if self._abandoned:
            raise Abandoned

    def reject_if_busy(self, work: float) -> None:
        """Refuse now if a job of about this size would be: an upload that is then refused is all waste."""
        if work > INLINE_WORK and self.declared_bytes <= self.settings.max_body_bytes:
            self._admission.lane(work).admit(work, self.team)

    async def run(self, job: Callable[[], T], work: float, nbytes: int = 0) -> T:
        """Run ``job`` off the event loop, or refuse at once if the replica is full.

        ``work`` is roughly its nanoseconds. ``nbytes`` is the memory that it needs only while it runs;
        what it returns is the caller's to ``reserve``.
        """
        if work <= INLINE_WORK:
            self.reserve(nbytes, FOR_RUNNING)
            self.release(nbytes)
            return job()
        self._admission.check(work, self._reserved + nbytes)
        lane = self._admission.lane(work)
        # Refusing a request's later, no larger step would only waste the earlier ones.
        if lane.rank > self._admitted_rank:
            lane.admit(work, self.team)
            self._admitted_rank = lane.rank
        with lane.holding(work, self.team) as turn:
            await self.wait_for(turn)
            try:
                self.reserve(nbytes, FOR_RUNNING)
                result = await lane.execute(cancellable(self.checkpoint)(job))
            except asyncio.CancelledError:
                self._abandoned = True
                raise
        self.release(nbytes)
        return result

    async def wait_for(self, turn: Callable[[], Awaitable[T]]) -> T:
        """Wait, but only while the client does. Its leaving cannot be seen until the body has been read."""
        self.checkpoint()
        if self._departure is None and not self._body_is_unread():
            self._departure = asyncio.create_task(self._watch_for_departure())
        try:
            async with asyncio.timeout(None) as self._queued:
                return await turn()
        except TimeoutError:
            raise Abandoned from None
        finally:
            self._queued = None

    async def _watch_for_departure(self) -> None:
        while (await self._receive())["type"] != "http.disconnect":
            pass
        self._abandoned = True
        if self._queued is not None:
            self._queued.reschedule(0)

    async def send(self, message: Message) -> None:
        """The ASGI ``send``, with the request id added and large bodies paced by the reader."""
        if message["type"] == "http.response.start":
            self.status = message["status"]
            message["headers"] = [
                *message["headers"],
                (b"x-request-id", self.request_id.encode()),
                (b"x-content-type-options", b"nosniff"),
            ]
        elif len(message["body"]) > _SEND_BYTES:
            return await self._send_in_pieces(memoryview(message["body"]), message.get("more_body", False))
        elif self.status >= 400 and self._closes_with_body_unread():
            return await self._send_then_linger(message)
        return await self._send(message)

    async def _send_in_pieces(self, body: memoryview, more_body: bool) -> None:
        # The transport takes a piece only when the last has left, so the reservation lasts as the bytes do.
        patience = self.settings.transfer_timeout_seconds + _SEND_BYTES / self.settings.min_transfer_rate
        try:
            for start in range(0, len(body), _SEND_BYTES):
                # A copy, so that a stalled transport keeps one piece alive and not the whole answer.
                piece = bytes(body[start : start + _SEND_BYTES])
                more = more_body or start + _SEND_BYTES < len(body)
                async with asyncio.timeout(patience):
                    await self._send({"type": "http.response.body", "body": piece, "more_body": more})
        except TimeoutError:
            raise Abandoned from None

    def _body_is_unread(self) -> bool:
        has_body = b"transfer-encoding" in self.headers or self.declared_bytes > 0
        return has_body and not self._body_read

    def _closes_with_body_unread(self) -> bool:
        asked = self.headers.get(b"connection", b"").lower() == b"close"
        # After a 408 there is no point in waiting for the rest.
        return (
            (asked or self.scope["http_version"] == "1.0") and self._body_is_unread() and self.status != 408
        )

    async def _send_then_linger(self, message: Message) -> None:
        """Closing on a client that is still sending resets the connection, and it never sees the refusal."""
        self.release(self._reserved)
        await self._send({**message, "more_body": True})
        try:
            async with asyncio.timeout(self.settings.transfer_timeout_seconds):
                while (await self._receive()).get("more_body"):
                    pass
        except TimeoutError:
            pass
        await self._send({"type": "http.response.body", "body": b""})
