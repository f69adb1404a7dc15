"""The two clients. Each joins the shared operations to a driver and an HTTP connection pool."""

from typing import Self

import httpx

from isosketch.client.operations import Operations
from isosketch.client.session import Session, http_settings
from isosketch.client.steps import AsyncDriver, BlockingDriver


class Client(Operations, BlockingDriver):
    """A blocking client of the service. Several threads may share one.

    A ``ref`` argument names a projection. It is an id, ``name``, ``name@3``, another team's ``team:name``,
    or a ``Projection`` that a method returned.

    Methods raise the errors of ``isosketch.errors``. Besides those that a method lists, it can raise
    ``Unauthorized`` or ``Forbidden`` for the API key, ``NotFound`` or ``Retired`` for a ``ref``, and a
    ``TemporaryFailure`` when its retries are used up.

    Args:
        url: The service's address. The default is ``ISOSKETCH_URL``, or else ``http://127.0.0.1:8000``.
        api_key: The default is ``ISOSKETCH_API_KEY``.
        timeout: How many seconds a request may wait with no data arriving.
        retries: How often a request is sent again after a temporary error.
        transport: An httpx transport, for a private certificate authority, a Unix socket or a test.

    Raises:
        InvalidOption: ``url``, ``api_key`` or ``retries`` is not valid.

    Example:
        >>> import isosketch
        >>> with isosketch.Client() as client:
        ...     projection = client.create(input_dim=4, output_dim=2, seed=1)
        ...     client.project(projection, [[1, 2, 3, 4], [5, 6, 7, 8], [0, 0, 0, 1]]).shape
        (3, 2)
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        timeout: float = 300,
        retries: int = 5,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        self._http = httpx.Client(transport=transport, **http_settings(url, timeout))
        super().__init__(Session(self._http, api_key, retries))

    def close(self) -> None:
        """Close the connections. A ``with`` block does this at its end."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(Operations, AsyncDriver):
    """A client for asyncio. It has the arguments, methods and errors of ``Client``.

    Await each method. Heavy work runs in a thread, so it does not block the event loop.

    Example:
        >>> import asyncio, isosketch
        >>> async def sketch(vector):
        ...     async with isosketch.AsyncClient() as client:
        ...         projection = await client.create(input_dim=4, output_dim=2, seed=1)
        ...         return await client.project(projection, vector)
        >>> asyncio.run(sketch([1, 2, 3, 4])).shape
        (2,)
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        timeout: float = 300,
        retries: int = 5,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        self._http = httpx.AsyncClient(transport=transport, **http_settings(url, timeout))
        super().__init__(Session(self._http, api_key, retries))

    async def aclose(self) -> None:
        """Close the connections. An ``async with`` block does this at its end."""
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
