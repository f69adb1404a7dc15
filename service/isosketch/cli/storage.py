"""What the commands that work on storage itself, and not through a service, have in common."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from isosketch.cli import terminal
from isosketch.errors import InvalidOption, Unavailable

if TYPE_CHECKING:
    from isosketch.registry import Registry, StorageSettings

T = TypeVar("T")
S = TypeVar("S", bound="StorageSettings")

DataDir = Annotated[
    Path | None,
    typer.Option(
        help="The service's data directory, running or not. Default: ISOSKETCH_DATA_DIR, or ./isosketch-data."
    ),
]
RedisUrl = Annotated[
    str | None,
    typer.Option(help="The service's external Redis, if it has one. Default: ISOSKETCH_REDIS_URL."),
]


def read_settings(kind: type[S], **options: Any) -> S:
    """The options that were given, over the environment: ``--data-dir`` always means the embedded Redis."""
    from pydantic import ValidationError

    given = {name: value for name, value in options.items() if value is not None}
    if "data_dir" in given:
        if "redis_url" in given:
            raise InvalidOption("give --data-dir or --redis-url, not both")
        given |= {"redis_url": None, "redis_min_replicas": 0}
    try:
        return kind(**given)
    except ValidationError as error:
        # Not pydantic's own text, which quotes the value: a Redis URL may hold a password.
        failure = error.errors()[0]
        name = str(failure["loc"][0])
        source = f"--{name.replace('_', '-')}" if name in given else f"ISOSKETCH_{name.upper()}"
        raise InvalidOption(f"{source}: {failure['msg'].removeprefix('Value error, ')}") from None


def with_registry(
    data_dir: Path | None,
    redis_url: str | None,
    action: "Callable[[Registry], Awaitable[T]]",
    may_be_new: bool = False,
) -> T:
    """Run ``action`` on the registry that the options, or else the environment, name."""
    from isosketch.registry import StorageSettings, open_registry
    from isosketch.registry.connection.embedded import server_directory

    settings = read_settings(StorageSettings, data_dir=data_dir, redis_url=redis_url)
    # In the wrong directory, a backup would be empty and a new key would lock nothing.
    if settings.redis_url is None and not server_directory(settings.data_dir).exists():
        if not may_be_new:
            raise InvalidOption(
                f"{settings.data_dir} holds no isosketch data; give --data-dir or --redis-url"
            )
        terminal.note(f"Starting a new data directory: {settings.data_dir.absolute()}")

    async def run() -> T:
        async with open_registry(settings) as registry:
            try:
                return await action(registry)
            except Unavailable as error:
                raise Unavailable(f"{error} ({registry.location})") from error

    return asyncio.run(run())
