"""Direct access to a service's storage, for ``serve``, ``keys``, ``export`` and ``import``."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from isosketch.cli import terminal
from isosketch.cli.options import FlagGroup, flags, given, invalid_flags, option
from isosketch.errors import InvalidOption, Unavailable

if TYPE_CHECKING:
    from isosketch.registry import Registry, StorageSettings

T = TypeVar("T")
S = TypeVar("S", bound="StorageSettings")

_DATA_DIR_HELP = "The folder of the embedded Redis. Default: ISOSKETCH_DATA_DIR, or else ./isosketch-data."
_REDIS_URL_HELP = "An external Redis to use in place of the embedded one. Default: ISOSKETCH_REDIS_URL."


@dataclass(frozen=True)
class StorageFlags(FlagGroup):
    data_dir: Annotated[Path | None, option(_DATA_DIR_HELP)] = None
    redis_url: Annotated[str | None, option(_REDIS_URL_HELP)] = None

    def settings(self, kind: type[S], **other_flags: Any) -> S:
        """Read the settings. Flags override the environment, so ``--data-dir`` means the embedded Redis."""
        from pydantic import ValidationError

        values = self.given() | given(**other_flags)
        if self.data_dir is not None:
            if self.redis_url is not None:
                raise InvalidOption("give --data-dir or --redis-url, not both")
            values |= {"redis_url": None, "redis_min_replicas": 0}

        def source(name: str) -> str:
            return flags([name]) if name in values else f"ISOSKETCH_{name.upper()}"

        try:
            return kind(**values)
        except ValidationError as error:
            raise invalid_flags(error, source) from None

    def run(self, action: "Callable[[Registry], Awaitable[T]]", may_be_new: bool = False) -> T:
        """Run ``action`` on the registry. The service may be running or stopped."""
        import asyncio

        from isosketch.registry import StorageSettings, open_registry
        from isosketch.registry.connection.embedded import server_directory

        settings = self.settings(StorageSettings)
        folder = settings.data_dir
        # In the wrong folder, a backup would be empty and a new key would protect nothing.
        if settings.redis_url is None and not server_directory(folder).exists():
            if not may_be_new:
                raise InvalidOption(f"{folder} holds no isosketch data; give --data-dir or --redis-url")
            terminal.note(f"Starting a new data directory: {folder.absolute()}")

        async def run_action() -> T:
            async with open_registry(settings) as registry:
                try:
                    return await action(registry)
                except Unavailable as error:
                    raise Unavailable(f"{error} ({registry.location})") from error

        return asyncio.run(run_action())
