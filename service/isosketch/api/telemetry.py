"""Logs and Prometheus metrics.

The log is JSON Lines on standard error. It never holds anything from a body, a query or a credential.
"""

import contextlib
import logging
import os
import sys
import traceback
from datetime import UTC, datetime
from functools import cache
from typing import Any, Literal

import orjson
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    disable_created_metrics,
    generate_latest,
    multiprocess,
)

_OPTIONS = orjson.OPT_UTC_Z | orjson.OPT_APPEND_NEWLINE

# With several workers, this variable names a directory where each worker keeps a file of its metrics.
SHARED_DIRECTORY = "PROMETHEUS_MULTIPROC_DIR"

# The `_created` series do not work with several workers. Turn them off for one worker too, to match.
disable_created_metrics()  # type: ignore[no-untyped-call]
_registry = CollectorRegistry()


def write_log(level: str, message: str, fields: dict[str, object]) -> None:
    """Write one log line. This skips ``logging``, which takes about as long as projecting one row."""
    line = orjson.dumps(
        {"time": datetime.now(UTC), "level": level, "message": message, **fields}, str, _OPTIONS
    )
    # A full disk or a closed pipe must not fail the request.
    with contextlib.suppress(OSError):
        sys.stderr.buffer.write(line)
        sys.stderr.buffer.flush()


class JsonHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        fields: dict[str, object] = {"logger": record.name}
        if request_id := getattr(record, "request_id", None):
            fields["request_id"] = request_id
        if record.exc_info and (error := record.exc_info[1]):
            # The exception's own text is left out: it may quote the caller's values.
            fields["exception"] = type(error).__qualname__
            fields["traceback"] = "".join(traceback.format_tb(error.__traceback__))
        message = record.getMessage().encode(errors="backslashreplace").decode()
        write_log(record.levelname.lower(), message, fields)


def log_configuration(level: str) -> dict[str, Any]:
    """Return the ``logging.config.dictConfig`` settings for the parent and for every worker."""
    logging.captureWarnings(True)
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "handlers": {"json": {"class": f"{__name__}.JsonHandler"}},
        "root": {"handlers": ["json"], "level": "WARNING"},
        "loggers": {"isosketch": {"level": level.upper()}},
    }


def _gauge(name: str, text: str, *labels: str, mode: Literal["livesum", "livemin"] = "livesum") -> Gauge:
    return Gauge(f"isosketch_{name}", text, labels, registry=_registry, multiprocess_mode=mode)


def _counter(name: str, text: str, *labels: str) -> Counter:
    return Counter(f"isosketch_{name}", text, labels, registry=_registry)


_requests = _counter("requests", "Requests served.", "method", "route", "status")
_seconds = Histogram(
    "isosketch_request_seconds",
    "Time from a request's headers to the end of its response.",
    ["route"],
    buckets=[0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60],
    registry=_registry,
)
problems = _counter("problems", "Requests that ended in an error.", "code")
rows_projected = _counter("rows_projected", "Rows projected.")
matrices_built = _counter("matrices_built", "Projectors built because the cache did not hold them.")
store_rollbacks = _counter(
    "store_rollbacks", "Times that a worker found Redis in an older state than before."
)
bytes_in_flight = _gauge("bytes_in_flight", "Memory reserved by the requests in flight.")
jobs_in_flight = _gauge("jobs_in_flight", "Jobs running or waiting for a thread.", "lane")
cache_bytes = _gauge("cache_bytes", "Memory held by cached projectors.")
redis_up = _gauge("redis_up", "1 while every worker reaches Redis.", mode="livemin")


@cache
def _series(method: str, route: str, status: int) -> tuple[Counter, Histogram]:
    return _requests.labels(method, route, status), _seconds.labels(route)


def observe(method: str, route: str, status: int, seconds: float) -> None:
    count, duration = _series(method, route, status)
    count.inc()
    duration.observe(seconds)


def exposition() -> bytes:
    """Return the metrics of all the replica's workers, in Prometheus's text format."""
    if SHARED_DIRECTORY not in os.environ:
        return generate_latest(_registry)
    merged = CollectorRegistry()
    multiprocess.MultiProcessCollector(merged)  # type: ignore[no-untyped-call]
    return generate_latest(merged)


def forget_worker(pid: int) -> None:
    multiprocess.mark_process_dead(pid)  # type: ignore[no-untyped-call]
