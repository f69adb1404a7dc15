"""The service's settings. Each is an ``ISOSKETCH_*`` environment variable, listed in docs/api.md."""

import difflib
import os
from typing import Annotated, Literal

from pydantic import ByteSize, Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from isosketch.registry import StorageSettings

MIB = 2**20
Size = Annotated[ByteSize, Field(gt=0)]


class Settings(StorageSettings):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    workers: PositiveInt = 1
    threads: PositiveInt | None = None

    no_auth: bool = False
    auth_grace_seconds: NonNegativeFloat = 300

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

    @property
    def threads_per_lane(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return self.threads or max(1, cores // self.workers)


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
