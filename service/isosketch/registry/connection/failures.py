"""Names the cause of each failure of Redis, in words that are safe to show to any caller."""

import socket
import ssl

from redis import exceptions

from isosketch.errors import Unavailable

ERRORS = (exceptions.RedisError, OSError)
SILENT = "does not respond"
NO_PRIMARY = "has no primary at the moment"

_TIMEOUTS = (TimeoutError, exceptions.TimeoutError)
_REASONS_BY_TYPE: list[tuple[type[Exception] | tuple[type[Exception], ...], str]] = [
    (_TIMEOUTS, SILENT),
    (exceptions.AuthenticationError, "rejects the user name or password"),
    (exceptions.NoPermissionError, "denies this user a command or key that isosketch needs"),
    (exceptions.BusyLoadingError, "is still loading its data"),
    (exceptions.OutOfMemoryError, "is full"),
    (exceptions.ReadOnlyError, "is read-only"),
    (exceptions.MovedError, "is a Cluster node without the registry's slot (Cluster needs redis+cluster://)"),
    ((exceptions.AskError, exceptions.TryAgainError), "is moving the registry's slot to another node"),
    (exceptions.ClusterDownError, NO_PRIMARY),
]
_REASONS_BY_TEXT = {
    "CERTIFICATE_VERIFY_FAILED": "has a TLS certificate that is not trusted (see ssl_ca_certs)",
    "MISCONF": "cannot write to its disk",
    "NOREPLICAS": "has too few replicas to take writes",
    "now a slave": "is read-only",
    "cluster support disabled": "is not a Cluster (use redis://)",
    "unknown command": "lacks a command that isosketch needs (a Sentinel needs redis+sentinel://)",
    "UNBLOCKED": "became a replica before it had confirmed the write",
    "DB index": "has no database of that number",
}
# The client library wraps all of these system errors in one ConnectionError.
_REASONS_BY_CAUSE = {
    ConnectionRefusedError: "nothing listens at its address",
    FileNotFoundError: "its socket does not exist",
    PermissionError: "this process is not permitted to connect",
    socket.gaierror: "its host name does not resolve",
    ssl.SSLError: "the TLS handshake failed",
}


class PrimaryNotFound(exceptions.RedisError):
    """No Sentinel or Cluster node has named a primary. The text is the reason, and is safe to show."""


def is_silence(error: Exception) -> bool:
    """Whether nothing responded in time. Every other failure is quick."""
    return reason_for(error).endswith(SILENT)


def reason_for(error: Exception) -> str:
    """Say what went wrong, as the end of a sentence that starts with "Redis".

    Redis's own message is never passed on, because it can name hosts and quote arguments.
    """
    if isinstance(error, PrimaryNotFound):
        return str(error)
    for kinds, reason in _REASONS_BY_TYPE:
        if isinstance(error, kinds):
            return reason
    for text, reason in _REASONS_BY_TEXT.items():
        if text in str(error):
            return reason
    if isinstance(error, exceptions.ResponseError):
        return "rejects the command"
    for kind, reason in _REASONS_BY_CAUSE.items():
        if isinstance(error.__cause__ or error.__context__, kind):
            return f"cannot be reached: {reason}"
    return "cannot be reached"


def unavailable(reason: str) -> Unavailable:
    return Unavailable(f"Redis {reason}", retry_after=1)
