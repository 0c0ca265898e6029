"""A run's context for an agent's threads: one of them at a time, and only while the agent is being asked."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from functools import partial, wraps
from inspect import isawaitable, isfunction
from typing import Any
from weakref import ref

from backtape.adapters.model.gateway.server import Endpoint
from backtape.engine.context import Context
from backtape.engine.failures import DecisionError

_TIMELESS = ("symbols", "random")


class SharedContext:
    """It passes for a `Context`, since frameworks check the types of what they are handed."""

    def __init__(self, ctx: Context, gateway: Endpoint) -> None:
        self.gateway = gateway
        self._shared = ctx
        self._run_loop = ref(asyncio.get_running_loop())  # weakly, since its tasks lead to the future
        self._lock = threading.RLock()
        self._is_open = False

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return Context

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_shared":
            raise AttributeError(name)
        if name in _TIMELESS:
            return getattr(self._shared, name)
        if isfunction(getattr(type(self._shared), name, None)):
            method = getattr(self._shared, name)
            return wraps(method)(lambda *args, **kwargs: self._locked(method, *args, **kwargs))
        return self._locked(getattr, self._shared, name)

    def __deepcopy__(self, _memo: object) -> "SharedContext":
        return self

    async def model(self, *args: Any, **kwargs: Any) -> Any:
        return await _on(self._run_loop(), self._locked(self._shared.model, *args, **kwargs))

    async def record(self, name: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """The function runs where it was asked for: on the run's loop it could block the gateway."""
        own_loop = asyncio.get_running_loop()

        def sent_back(*args: Any, **kwargs: Any) -> Any:
            return _on(own_loop, _finished(partial(function, *args, **kwargs)))

        recording = self._locked(
            self._shared.record, name, sent_back if callable(function) else function, *args, **kwargs
        )
        return await _on(self._run_loop(), recording)

    def _set_open(self, is_open: bool) -> None:
        with self._lock:
            self._is_open = is_open

    def _locked(self, use: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            if not self._is_open:
                raise DecisionError("ctx was used outside a decision. Let each thread finish before decide returns.")
            return use(*args, **kwargs)


async def _on(loop: asyncio.AbstractEventLoop | None, work: Coroutine[Any, Any, Any]) -> Any:
    assert loop is not None
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))


async def _finished(function: Callable[[], Any]) -> Any:
    result = function()
    return await result if isawaitable(result) else result
