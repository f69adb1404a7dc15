"""How one implementation of each operation serves both the blocking and the asyncio client.

An operation is a generator that does no I/O. It yields a step: a request to send, a pause, or a function to
call. A driver carries the step out, and resumes the generator with the result or the exception.
"""

import asyncio
import functools
import time
from collections.abc import Callable, Coroutine, Generator
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeAlias, TypeVar, cast, overload

import httpx

P = ParamSpec("P")
T = TypeVar("T")

# Work on fewer bytes takes less time than handing it to a thread.
_THREAD_FROM_NBYTES = 2**18


class Pause(NamedTuple):
    seconds: float


Step: TypeAlias = httpx.Request | Pause | Callable[[], Any]
Steps: TypeAlias = Generator[Step, Any, T]


def compute(work: Callable[[], T], nbytes: int = _THREAD_FROM_NBYTES) -> Steps[T]:
    """Call ``work``, which handles about ``nbytes`` of data, without blocking an event loop for long."""
    return work() if nbytes < _THREAD_FROM_NBYTES else (yield work)


class BlockingDriver:
    """Carries out steps on the calling thread."""

    _http: httpx.Client

    def _take(self, step: Step) -> object:
        if isinstance(step, httpx.Request):
            return self._http.send(step)
        if isinstance(step, Pause):
            time.sleep(step.seconds)
            return None
        return step()

    def _run(self, steps: Steps[T]) -> T:
        try:
            step = next(steps)
            while True:
                try:
                    result = self._take(step)
                except Exception as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(result)
        except StopIteration as finished:
            return cast(T, finished.value)


class AsyncDriver:
    """Carries out steps on an event loop, and computes in a thread."""

    _http: httpx.AsyncClient

    async def _take(self, step: Step) -> object:
        if isinstance(step, httpx.Request):
            return await self._http.send(step)
        return await (asyncio.sleep(step.seconds) if isinstance(step, Pause) else asyncio.to_thread(step))

    async def _run(self, steps: Steps[T]) -> T:
        try:
            step = next(steps)
            while True:
                try:
                    result = await self._take(step)
                except Exception as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(result)
        except StopIteration as finished:
            return cast(T, finished.value)


class operation(Generic[P, T]):
    """Turns a generator method into a plain method of ``Client`` and a coroutine of ``AsyncClient``."""

    def __init__(self, steps: Callable[Concatenate[Any, P], Steps[T]]) -> None:
        @functools.wraps(steps)
        def blocking(client: BlockingDriver, /, *args: P.args, **kwargs: P.kwargs) -> T:
            return client._run(steps(client, *args, **kwargs))

        @functools.wraps(steps)
        async def awaitable(client: AsyncDriver, /, *args: P.args, **kwargs: P.kwargs) -> T:
            return await client._run(steps(client, *args, **kwargs))

        self._blocking, self._awaitable = blocking, awaitable
        # Documentation tools and doctest read these from the class.
        self.__doc__, self.__module__ = steps.__doc__, steps.__module__

    @overload
    def __get__(self, client: BlockingDriver, owner: type) -> Callable[P, T]: ...
    @overload
    def __get__(self, client: AsyncDriver, owner: type) -> Callable[P, Coroutine[Any, Any, T]]: ...
    @overload
    def __get__(self, client: None, owner: type) -> Callable[..., Any]: ...
    def __get__(self, client: object, owner: type) -> Any:
        method: Any = self._awaitable if issubclass(owner, AsyncDriver) else self._blocking
        return method.__get__(client, owner)
