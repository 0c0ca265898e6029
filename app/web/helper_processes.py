"""Helper processes, for all that would hold up the event loop: parsing files, projecting logs, running agents' code.

Threads would not do: they share the interpreter's lock, and one that is stuck in an agent cannot be ended.
"""

import asyncio
import copy
import os
import signal
import threading
import traceback
from collections.abc import Callable, Coroutine
from concurrent.futures import wait
from contextlib import AsyncExitStack
from contextvars import ContextVar
from functools import cache
from typing import Any, Concatenate, ParamSpec, TypeVar

import anyio
import anyio.to_process
import psutil
from starlette.requests import ClientDisconnect, Request

from backtape.events.errors import BacktapeError
from backtape.service.session import Session, open_session
from backtape.web.problems import RefusalError

P = ParamSpec("P")
T = TypeVar("T")
Work = Callable[Concatenate[Session, P], Coroutine[Any, Any, T]]

_MAX_WAITING = 200
_asker: ContextVar[tuple[object, Request] | None] = ContextVar("asker", default=None)


def drop_work_once_gone(request: Request) -> None:
    """Clients that give up and ask again would otherwise leave a backlog that outlasts the overload."""
    _asker.set((asyncio.current_task(), request))


async def _check_is_still_wanted() -> None:
    """Only on the request's own task: one that it has started may be working for other requests too."""
    if (asker := _asker.get()) and asker[0] is asyncio.current_task() and await asker[1].is_disconnected():
        raise ClientDisconnect


class Lane:
    """Runs a module's `async def work(session, ...)` in a helper. What goes in and what comes out is pickled."""

    def __init__(self, width: int, limit_s: float) -> None:
        self._limiter = anyio.CapacityLimiter(width)
        self._unlimited = anyio.CapacityLimiter(width)  # anyio's own, which never fills, as ours is taken first
        self._limit_s = limit_s

    async def __call__(self, work: Work[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        if self._limiter.statistics().tasks_waiting >= _MAX_WAITING:
            raise RefusalError(429, "busy", "The server has too much work waiting. Try again shortly.")
        try:
            async with self._limiter:
                await _check_is_still_wanted()
                with anyio.fail_after(self._limit_s):
                    result: T = await anyio.to_process.run_sync(
                        _in_helper, os.getpid(), work, args, kwargs, cancellable=True, limiter=self._unlimited
                    )
                    return result
        except TimeoutError:
            detail = f"This took more than {self._limit_s:g} s and was ended. Use the command line for it."
            raise RefusalError(422, "too_slow", detail) from None
        except anyio.BrokenWorkerProcess:
            detail = "The process doing this ended suddenly: an agent's code exited, or memory ran out."
            raise RefusalError(422, "crashed", detail) from None


class _Helper:
    """Its loop runs between calls too, so that the connection to the bus stays alive."""

    def __init__(self) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the server's, which then ends its helpers
        self.loop = asyncio.new_event_loop()
        self._resources = AsyncExitStack()
        self._session: Session | None = None
        threading.Thread(target=self.loop.run_forever, daemon=True).start()

    async def do(self, work: Work[..., T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> T:
        try:
            self._session = self._session or await self._resources.enter_async_context(open_session())
            return await work(self._session, *args, **kwargs)
        except BacktapeError as error:
            raise _picklable(error) from None
        except BaseException:
            # A traceback cannot be pickled, and an exit would stop the loop.
            raise RuntimeError(traceback.format_exc()) from None


def _picklable(error: BacktapeError) -> BacktapeError:
    """One that takes more than a message would fail as it is unpickled. Its base class says enough."""
    try:
        return copy.copy(error)  # rebuilds it as unpickling would
    except TypeError:
        base: type[BacktapeError] = next(
            kind for kind in type(error).__mro__ if kind.__module__ == BacktapeError.__module__
        )
        return base(str(error))


_helper = cache(_Helper)


def _in_helper(server_pid: int, work: Work[..., T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> T:
    helper = _helper()
    future = asyncio.run_coroutine_threadsafe(helper.do(work, args, kwargs), helper.loop)
    while not wait([future], timeout=1).done:
        if not psutil.pid_exists(server_pid):
            os._exit(1)
    return future.result()
