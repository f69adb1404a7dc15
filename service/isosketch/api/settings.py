"""The service's settings. Each is an ``ISOSKETCH_*`` environment variable, listed in docs/api.md."""

import difflib
import os
import re
from typing import Annotated, Literal

import httpx
from pydantic import (
    ByteSize,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    field_validator,
)
from pydantic_settings import NoDecode

from isosketch.errors import quote
from isosketch.registry import StorageSettings
from isosketch.threads import granted_cores

MIB = 2**20
Size = Annotated[ByteSize, Field(gt=0)]

PATH_PREFIX = re.compile(r"(/(?!\.+(/|$))[A-Za-z0-9._~-]+)+")
_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://([a-z0-9._-]+|\[[0-9a-f:.]+\])(:[0-9]{1,5})?")


class Settings(StorageSettings):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    workers: PositiveInt = 1
    threads: PositiveInt | None = None

    no_auth: bool = False
    require_keys: bool = False
    auth_grace_seconds: NonNegativeFloat = 300

    root_path: str = ""
    cors_origins: Annotated[tuple[str, ...], NoDecode] = ()

    # The URL may hold a password too.
    embeddings_url: SecretStr | None = None
    embeddings_api_key: SecretStr | None = None
    embeddings_timeout_seconds: PositiveFloat = 60

    max_body_bytes: Size = ByteSize(256 * MIB)
    max_rows: PositiveInt = 250_000
    max_answer_bytes: Size = ByteSize(512 * MIB)
    max_work_seconds: PositiveFloat = 120
    max_bytes_in_flight: Size = ByteSize(3072 * MIB)
    max_queue_seconds: NonNegativeFloat = 2
    cache_bytes: Size = ByteSize(512 * MIB)

    transfer_timeout_seconds: PositiveFloat = 20
    min_transfer_rate: Size = ByteSize(64 * 1024)
    # Longer than the idle timeout of common load balancers, so that the balancer closes first.
    keep_alive_seconds: PositiveInt = 75
    startup_seconds: NonNegativeFloat = 60
    lame_duck_seconds: NonNegativeInt = 0
    drain_seconds: PositiveInt = 30

    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("root_path")
    @classmethod
    def _check_root_path(cls, text: str) -> str:
        path = ("/" + text.removeprefix("/")).rstrip("/")
        if path and not PATH_PREFIX.fullmatch(path):
            raise ValueError("expected a path such as /isosketch")
        if path in ("/v1", "/docs", "/playground"):
            raise ValueError("the service's own routes start with this path; choose another one")
        return path

    @field_validator("cors_origins", mode="before")
    @classmethod
    def _read_origins(cls, value: str | tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(_origin, value.replace(",", " ").split() if isinstance(value, str) else value))

    @field_validator("embeddings_url")
    @classmethod
    def _check_embeddings_url(cls, secret: SecretStr | None) -> SecretStr | None:
        if secret is None:
            return None
        try:
            url = httpx.URL(secret.get_secret_value())
        except httpx.InvalidURL:
            url = httpx.URL()
        if url.scheme not in ("http", "https") or not url.host or (url.port or 0) > 65535:
            raise ValueError("expected a base URL such as https://api.openai.com/v1")
        if url.path.rstrip("/").endswith("/embeddings"):
            raise ValueError("expected a base URL, without /embeddings at its end")
        return secret

    @field_validator("embeddings_api_key")
    @classmethod
    def _check_embeddings_api_key(cls, secret: SecretStr | None) -> SecretStr | None:
        # A key that is read from a file often ends with a line break.
        key = secret.get_secret_value().strip() if secret else ""
        if not (key.isascii() and key.isprintable()):
            raise ValueError("the key has characters that an HTTP header cannot hold")
        return SecretStr(key) if key else None

    @property
    def threads_per_lane(self) -> int:
        return self.threads or max(1, granted_cores() // self.workers)


def _origin(text: str) -> str:
    """Return an origin as browsers send it: in lower case, with no final slash and no default port."""
    origin = text.lower().removesuffix("/")
    if origin != "*" and not _ORIGIN.fullmatch(origin):
        raise ValueError(f"{quote(text)} is not an origin; expected one such as https://app.example.com")
    default_port = {"http": ":80", "https": ":443"}.get(origin.partition(":")[0], "")
    return origin.removesuffix(default_port)


def unknown_variables() -> list[str]:
    """Return a warning for each misspelt setting.

    A typo can do harm. With ``REDIS_URI`` for ``REDIS_URL``, each replica would store its own specs.
    """
    prefix = Settings.model_config["env_prefix"]
    # URL and API_KEY are settings of the client.
    known = [*map(str.upper, Settings.model_fields), "URL", "API_KEY"]
    warnings = []
    for variable in sorted(os.environ):
        if variable.startswith(prefix) and (name := variable.removeprefix(prefix).upper()) not in known:
            hint = "".join(
                f"; did you mean {prefix}{near}?" for near in difflib.get_close_matches(name, known, 1)
            )
            warnings.append(f"{variable} is not a setting, and is ignored{hint}")
    return warnings
