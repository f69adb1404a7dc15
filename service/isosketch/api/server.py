"""Runs the service: the socket and its connections, the embedded Redis, the workers and the signals."""

import asyncio
import errno
import logging
import multiprocessing
import os
import secrets
import signal
import socket
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from functools import partial
from http import HTTPStatus

import httptools
import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.supervisors import Multiprocess

from isosketch.api import middleware, problems, telemetry
from isosketch.api.app import create_app
from isosketch.api.limits.admission import THREAD_PREFIX
from isosketch.api.settings import Settings, unknown_variables
from isosketch.errors import InvalidOption, IsosketchError, MalformedBody, Unavailable
from isosketch.registry import embedded_server, open_registry

log = logging.getLogger(__name__)

# In each turn of the event loop, libuv accepts one connection for each copy of the socket. Turns are long
# under overload. With one copy, new connections and probes would wait in the kernel and never get a 503.
_ACCEPTS_PER_TURN = 32

_NO_IPV6 = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT, errno.EADDRNOTAVAIL, socket.EAI_FAMILY)

MAX_HEADER_BYTES = 64 * 1024
_CHECKS_PER_KEEP_ALIVE = 4
_THREAD_EXIT_SECONDS = 0.2


class Connection(HttpToolsProtocol):
    """Limits the size of the headers, and how long a connection may have no request in progress.

    The time limit covers headers that arrive slowly, a rejected body that never ends, and a response that
    is never read. Uvicorn's keep-alive timer misses these, because it stops at the first byte received.
    """

    _header_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        # Headers and body are two writes, and Nagle's algorithm would hold the second for 40 ms.
        with suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # /readyz reads this, because it must fail while the server drains.
        self.app_state["server"] = self.server_state
        self._watch(None, 0)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watchdog.cancel()
        super().connection_lost(exc)

    def _watch(self, last_cycle: object, idle_checks: int) -> None:
        cycle = self.cycle
        busy = cycle is not None and not cycle.response_complete and not self.transport.is_closing()
        idle_checks = 0 if busy or cycle is not last_cycle else idle_checks + 1
        self._watchdog = self.loop.call_later(
            self.timeout_keep_alive / _CHECKS_PER_KEEP_ALIVE, self._watch, cycle, idle_checks
        )
        if idle_checks > _CHECKS_PER_KEEP_ALIVE + 1:
            self.transport.abort()

    def data_received(self, data: bytes) -> None:
        cycle = self.cycle
        self._header_bytes += len(data)
        # This stops uvicorn's keep-alive timer. The data is parsed below, where we see the parser's errors.
        super().data_received(b"")
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            if self._offers_upgrade():
                self._decline_upgrade(data[offer.args[0] :])
        except httptools.HttpParserError:
            self._send_error(MalformedBody("the request is not valid HTTP/1.1"))
        if self.cycle is not cycle:
            self._header_bytes = 0
        elif self._header_bytes > MAX_HEADER_BYTES and not self.transport.is_closing():
            self._send_error(
                problems.HeadersTooLarge(f"the headers are longer than {MAX_HEADER_BYTES:,} bytes")
            )

    def on_body(self, body: bytes) -> None:
        self._header_bytes = 0
        super().on_body(body)

    def on_headers_complete(self) -> None:
        if not self._offers_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self._offers_upgrade():
            super().on_message_complete()

    def _offers_upgrade(self) -> bool:
        """Such a message starts no request, because ``_decline_upgrade`` parses it again."""
        return self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers)

    def _decline_upgrade(self, rest: bytes) -> None:
        """Parse the request again without ``Upgrade``, which Java sends. The parser would drop the body."""
        version = self.parser.get_http_version().encode()
        lines = [b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version)]
        lines += [name + b": " + value for name, value in self.headers if name != b"upgrade"]
        self.parser = httptools.HttpRequestParser(self)
        self.data_received(b"\r\n".join([*lines, b"", rest]))

    def _send_error(self, error: IsosketchError) -> None:
        response = problems.response(error, secrets.token_hex(8))
        status = HTTPStatus(response.status_code)
        lines = [f"HTTP/1.1 {status.value} {status.phrase}".encode(), b"connection: close"]
        lines += [name + b": " + value for name, value in response.raw_headers]
        self.transport.write(b"\r\n".join([*lines, b"", response.body]))
        self.transport.close()


def _bind(host: str, port: int) -> socket.socket:
    """Bind without listening. A taken port is then reported at once, and no client connects too early."""
    name = host.removeprefix("[").removesuffix("]")
    try:
        found = socket.getaddrinfo(name, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        family, kind, protocol, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:
            # Then "::" takes IPv4 connections too, whatever the system's default is.
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        listener.bind(address)
    except OSError as error:
        if name == "::" and error.errno in _NO_IPV6:
            return _bind("0.0.0.0", port)
        raise OSError(
            f"cannot listen on {host}:{port}: {error.strerror}; choose another --host or --port"
        ) from None
    return listener


def _announce(listener: socket.socket) -> None:
    host, port = listener.getsockname()[:2]
    print(f"isosketch is ready on http://{f'[{host}]' if ':' in host else host}:{port}", flush=True)


class _Server(uvicorn.Server):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if sockets and not self.should_exit:
            _announce(sockets[0])


class _Supervisor(Multiprocess):
    """Replaces a worker that dies while serving, and gives up on one that cannot start."""

    told_to_stop = False

    def handle_term(self) -> None:
        self.told_to_stop = True
        self.should_exit.set()

    handle_int = handle_term

    def init_processes(self) -> None:
        super().init_processes()
        for worker in self.processes:
            while not worker.wait_until_ready(0.5):
                if any(other.exitcode is not None for other in self.processes):
                    self.should_exit.set()
                if self.signal_queue or self.should_exit.is_set():
                    return
        _announce(self.sockets[0])

    def keep_subprocess_alive(self) -> None:
        before = {worker.pid for worker in self.processes if worker.pid}
        super().keep_subprocess_alive()
        for pid in before - {worker.pid for worker in self.processes}:
            telemetry.forget_worker(pid)

    def terminate_all(self) -> None:
        # Close the parent's sockets first, or the kernel would accept connections that no worker serves.
        for listener in self.sockets:
            listener.close()
        super().terminate_all()


def _worker_app(settings: Settings, keys_required: bool) -> FastAPI:
    def exit_with(parent: multiprocessing.process.BaseProcess) -> None:
        # If a worker outlived its killed parent, it would hold the port and block the next start.
        parent.join()
        os._exit(1)

    if parent := multiprocessing.parent_process():
        threading.Thread(target=exit_with, args=[parent], daemon=True).start()
    return create_app(settings, keys_required)


def _configuration(settings: Settings, keys_required: bool) -> uvicorn.Config:
    return uvicorn.Config(
        partial(_worker_app, settings, keys_required),
        factory=True,
        http=Connection,
        ws="none",
        lifespan="on",
        workers=settings.workers,
        log_config=telemetry.log_configuration(settings.log_level),
        log_level="warning",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=settings.keep_alive_seconds,
        timeout_lame_duck=settings.lame_duck_seconds,
        timeout_graceful_shutdown=settings.drain_seconds,
        timeout_worker_healthcheck=60,
    )


async def _check_storage(settings: Settings, keys_required: bool) -> None:
    """Wait for Redis, and report errors in the storage or the keys before any worker starts."""
    deadline = time.monotonic() + settings.startup_seconds
    async with open_registry(settings) as registry:
        while True:
            try:
                keys_exist = await registry.keys.enabled()
                break
            except Unavailable as error:
                if time.monotonic() >= deadline:
                    raise Unavailable(f"cannot use Redis at {registry.location}: {error}") from None
                log.warning("waiting for Redis at %s: %s", registry.location, error)
                await asyncio.sleep(1)
        if settings.require_keys and not keys_exist:
            log.warning("no API key exists, so requests get 401; create one with `isosketch keys create`")
        elif keys_required and not keys_exist:
            raise InvalidOption(
                f"listening on {settings.host} would let anyone who can reach it use this service; "
                "create a key first with `isosketch keys create`, or pass --no-auth"
            )
        keys = "on" if keys_exist or settings.require_keys else "off"
        log.info("storing in %s; API keys are %s", registry.location, keys)
        # A Redis that is full or read-only can still serve projections.
        with suppress(Unavailable):
            for warning in await registry.warnings():
                log.warning("%s", warning)
            await registry.signing_keys.load()


def _stop(_signal: int, _frame: object) -> None:
    """Uvicorn raises the signal again after draining. Exit by exception, so the embedded Redis stops too."""
    raise SystemExit(0)


def _exit_if_threads_linger() -> None:
    """Python would wait for every thread, and one that is compiling a kernel cannot be cancelled."""
    deadline = time.monotonic() + _THREAD_EXIT_SECONDS
    for thread in threading.enumerate():
        if thread.name.startswith(THREAD_PREFIX) and not thread.daemon:
            thread.join(max(0, deadline - time.monotonic()))
            if thread.is_alive():
                os._exit(0)


def serve(settings: Settings) -> None:
    """Serve until SIGINT or SIGTERM, then give the requests in flight ``DRAIN_SECONDS`` to finish."""
    signal.signal(signal.SIGINT, _stop)
    signal.signal(signal.SIGTERM, _stop)
    try:
        _serve(settings)
    except SystemExit as stop:
        if not stop.code:
            _exit_if_threads_linger()
        raise


def _serve(settings: Settings) -> None:
    with ExitStack() as stack:
        listener = stack.enter_context(_bind(settings.host, settings.port))
        listeners = [stack.enter_context(listener.dup()) for _ in range(_ACCEPTS_PER_TURN - 1)] + [listener]
        keys_required = not settings.no_auth and not middleware.is_loopback(listener.getsockname()[0])
        configuration = _configuration(settings, keys_required)
        for warning in unknown_variables():
            log.warning("%s", warning)
        if settings.redis_url is None:
            stack.enter_context(embedded_server(settings.data_dir))
        asyncio.run(_check_storage(settings, keys_required))
        if settings.workers == 1:
            _Server(configuration).run(listeners)
            return
        os.environ[telemetry.SHARED_DIRECTORY] = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="isosketch-metrics-")
        )
        supervisor = _Supervisor(configuration, listeners)
        supervisor.run()
        if not supervisor.told_to_stop:
            raise IsosketchError("a worker could not start; the log above says why")
