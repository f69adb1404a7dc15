"""Parses the Redis URL of every topology. No error quotes the URL, which may contain a password."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal
from urllib.parse import parse_qsl, unquote

from isosketch.errors import InvalidOption

Topology = Literal["standalone", "unix", "sentinel", "cluster"]

_SCHEMES: dict[str, Topology] = {
    "redis": "standalone",
    "rediss": "standalone",
    "unix": "unix",
    "redis+sentinel": "sentinel",
    "rediss+sentinel": "sentinel",
    "redis+cluster": "cluster",
    "rediss+cluster": "cluster",
}
_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_URL = re.compile(r"([a-z+]+)://(?:([^/?#]*)@)?([^/?#@]*)(/[^?#]*)?(?:\?([^#]*))?")
_NODE = re.compile(
    r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_-]{1,63}(?:\.[A-Za-z0-9_-]{1,63})*\.?))(?::([0-9]{1,5}))?"
)


def _invalid(reason: str) -> InvalidOption:
    return InvalidOption(f"the Redis URL {reason}")


@dataclass(frozen=True)
class RedisUrl:
    """A parsed Redis URL. ``str()`` returns it without the credentials."""

    scheme: str
    nodes: tuple[tuple[str, int], ...]
    path: str  # The path of the Unix socket, or Sentinel's name for the primary.
    db: int
    login: dict[str, Any] = field(repr=False)
    sentinel_login: dict[str, Any] = field(repr=False)
    tls_options: dict[str, Any]

    @property
    def topology(self) -> Topology:
        return _SCHEMES[self.scheme]

    @property
    def tls(self) -> bool:
        return self.scheme.startswith("rediss")

    def __str__(self) -> str:
        nodes = ",".join(f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in self.nodes)
        service = "/" if self.topology == "sentinel" else ""
        return f"{self.scheme}://{nodes}{service}{self.path}" + (f"/{self.db}" if self.db and nodes else "")

    @classmethod
    def parse(cls, url: str) -> "RedisUrl":
        match = _URL.fullmatch(url.strip())
        if match is None or match[1] not in _SCHEMES:
            schemes = ", ".join(f"{scheme}://" for scheme in _SCHEMES)
            raise _invalid(f"must start with one of {schemes}, and have its password percent-encoded")
        scheme, userinfo, hosts, path, query = (part or "" for part in match.groups())
        topology = _SCHEMES[scheme]
        options = dict(parse_qsl(query.replace("+", "%2B"), keep_blank_values=True))

        nodes: tuple[tuple[str, int], ...] = ()
        if topology == "unix":
            if hosts or not path:
                raise _invalid("of a socket must be unix:///absolute/path")
            path, db = unquote(path), ""
        else:
            nodes = _parse_nodes(hosts, topology)
            path, db = _parse_path(path, topology)
        db = options.pop("db", db) or "0"
        if not re.fullmatch(r"[0-9]{1,5}", db) or (topology == "cluster" and int(db)):
            raise _invalid("must give the database as a number, and Cluster has only database 0")

        login = _take_login(options, "", userinfo)
        sentinel_login = _take_login(options, "sentinel_") if topology == "sentinel" else {}
        tls_options = _take_tls_options(options) if scheme.startswith("rediss") else {}
        if options:
            raise _invalid(
                "has an option that its scheme does not take. All schemes take db, username and password. "
                f"TLS adds {', '.join(_TLS_FILES)} and ssl_check_hostname. "
                "Sentinel adds sentinel_username and sentinel_password"
            )
        return cls(scheme, nodes, path, int(db), login, sentinel_login, tls_options)


def _take_login(options: dict[str, str], prefix: str, userinfo: str = "") -> dict[str, Any]:
    """Remove the user name and the password from ``options``. They default to those in ``userinfo``."""
    username, _, password = userinfo.partition(":")
    defaults = {"username": unquote(username), "password": unquote(password)}
    return {name: options.pop(prefix + name, default) or None for name, default in defaults.items()}


def _parse_nodes(hosts: str, topology: Topology) -> tuple[tuple[str, int], ...]:
    nodes = []
    for host in hosts.split(","):
        match = _NODE.fullmatch(host)
        if match is None or not 0 < int(match[3] or 1) < 2**16:
            raise _invalid(
                "must name its servers as host or host:port, and have its password percent-encoded"
            )
        nodes.append((match[1] or match[2], int(match[3] or (26379 if topology == "sentinel" else 6379))))
    if len(nodes) > 1 and topology == "standalone":
        raise _invalid("names several servers, which needs redis+sentinel:// or redis+cluster://")
    return tuple(nodes)


def _parse_path(path: str, topology: Topology) -> tuple[str, str]:
    """Return Sentinel's name for the primary, and the database number. Either may be empty."""
    if topology != "sentinel":
        return "", path.strip("/")
    service, _, db = path.strip("/").partition("/")
    if not service:
        raise _invalid("must end in the name of Sentinel's primary: redis+sentinel://host:26379/mymaster")
    return unquote(service), db


def _take_tls_options(options: dict[str, str]) -> dict[str, Any]:
    taken: dict[str, Any] = {name: options.pop(name) for name in _TLS_FILES if name in options}
    for name, file in taken.items():
        if not Path(file).is_file():
            raise _invalid(f"gives {name}, but there is no such file")
    check_hostname = options.pop("ssl_check_hostname", "true").lower()
    if check_hostname not in ("true", "false"):
        raise _invalid("must give ssl_check_hostname as true or false")
    return {**taken, "ssl_check_hostname": check_hostname == "true"}
