"""An agent that calls the gateway. It decides on a thread of its own, since the run's loop has to answer it."""

import asyncio
import contextvars
import queue
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from inspect import isawaitable
from typing import Any

from backtape.adapters.agent_code.frames import local_frames
from backtape.adapters.model.gateway.server import Server
from backtape.adapters.model.gateway.shared_context import SharedContext
from backtape.engine.context import Context, recorder_of
from backtape.engine.failures import describe, place_of
from backtape.engine.model.gateway import GatewayCalls
from backtape.events.errors import InputError

Outcome = Future[BaseException | None]


class HostedAgent:
    def __init__(self, agent: Any, model: str) -> None:
        self._agent = agent
        self._model = model
        self._thread = _AgentThread()
        self._server: Server | None = None

    async def set_up(self, ctx: Context) -> None:
        self._calls = GatewayCalls(recorder_of(ctx))
        self._server = Server(self._calls)
        self._shared = SharedContext(ctx, await self._server.start(self._model))
        self._thread.start()
        if (setup := getattr(self._agent, "setup", None)) is None:
            return
        try:
            await self._run(setup)
        except (Exception, SystemExit) as error:
            where = "".join(f" at {place_of(frame)}" for frame in local_frames(error)[-1:])
            raise InputError(f"The agent's setup(self, ctx) failed{where}: {describe(error)}") from error
        if ctx._desk.busy:
            raise InputError("The agent's setup traded or wrote a note, before any bar. Do that in decide.")

    async def decide(self, _ctx: Context) -> None:
        assert self._server is not None
        self._server.is_open = self._calls.begin()
        try:
            await self._run(self._agent.decide)
        finally:
            self._server.is_open = False

    async def close(self) -> None:
        self._thread.stop()
        if self._server:
            await self._server.close()

    async def _run(self, method: Callable[[SharedContext], object]) -> None:
        self._shared._set_open(True)
        try:
            failure = await asyncio.wrap_future(self._thread.submit(lambda: method(self._shared)))
        finally:
            self._shared._set_open(False)
        if isinstance(failure, asyncio.CancelledError | StopIteration):
            raise RuntimeError(f"the agent raised {type(failure).__name__}")  # the run's own task must not
        if failure is not None:
            raise failure


class _AgentThread(threading.Thread):
    """It keeps one event loop for the whole run, which is running only while an async method is.

    A daemon, since an agent that is stuck cannot be stopped, and must not keep the process from ending.
    """

    def __init__(self) -> None:
        super().__init__(name="backtape-agent", daemon=True)
        self._work: queue.SimpleQueue[tuple[Callable[[], object], Outcome] | None] = queue.SimpleQueue()
        self._variables = contextvars.copy_context()  # one for all calls, so that what setup sets stays set
        self._task: asyncio.Task[None] | None = None

    def submit(self, work: Callable[[], object]) -> Outcome:
        outcome = Outcome()
        self._work.put((work, outcome))
        return outcome

    def stop(self) -> None:
        self._work.put(None)
        if (task := self._task) and not task.done():
            with suppress(RuntimeError):  # it ended meanwhile
                task.get_loop().call_soon_threadsafe(task.cancel)

    def run(self) -> None:
        with asyncio.Runner() as runner:
            while job := self._work.get():
                work, outcome = job
                if outcome.set_running_or_notify_cancel():
                    outcome.set_result(self._attempt(runner.get_loop(), work))

    def _attempt(self, loop: asyncio.AbstractEventLoop, work: Callable[[], object]) -> BaseException | None:
        asyncio.set_event_loop(loop)  # again, since `asyncio.run` in a blocking agent unsets it
        try:
            if isawaitable(result := self._variables.run(work)):
                self._task = loop.create_task(_awaited(result), context=self._variables)
                loop.run_until_complete(self._task)
        except BaseException as error:
            return error
        return None


async def _awaited(result: Awaitable[object]) -> None:
    await result
