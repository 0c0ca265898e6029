"""Running scenarios from Python, and the parts of that which the command shares."""

import asyncio
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from msgspec.structs import replace

from backtape.adapters.logs import get_logger
from backtape.api.event_loop import blocking
from backtape.events.errors import BacktapeError
from backtape.projections.stress import StressRun
from backtape.stress.plan import Plan, Source, make_plan
from backtape.stress.runner import Runner
from backtape.stress.spec import Recipe

T = TypeVar("T")

_LEFTOVER_GRACE_S = 1.0


def run(source: Source, recipe: str | Recipe | None = None, *, store: bool = True) -> StressRun:
    """Runs a stress file, or scenarios. Works in a notebook; Ctrl-C ends it early with what was measured."""
    runner = _runner(source, recipe)
    return run_to_end(_run(runner, store), runner.stop)


async def run_async(source: Source, recipe: str | Recipe | None = None, *, store: bool = True) -> StressRun:
    """`run` on the caller's event loop, for targets that use connections opened there."""
    return await _run(_runner(source, recipe), store)


def _runner(source: Source, recipe: str | Recipe | None) -> Runner:
    plan = make_plan(source, recipe)
    for warning in plan.warnings():
        get_logger().warning(warning)
    return Runner(plan)


async def _run(runner: Runner, store: bool) -> StressRun:
    result = await runner.run()
    return await try_to_store(result, runner.plan, get_logger().warning) if store else result


async def try_to_store(result: StressRun, plan: Plan, warn: Callable[[str], object]) -> StressRun:
    """A verdict is worth having even when the bus is down."""
    from backtape.service.session import open_session
    from backtape.stress.history import read_stress_run, store_stress_run

    try:
        async with open_session() as session:
            await store_stress_run(session, result, [scenario for scenario, _ in plan.scenarios])
            result = replace(result, stored=True)
            await read_stress_run(session, result.summary.id)
    except (BacktapeError, OSError) as error:
        warn(f"The results were {'stored, but not cached' if result.stored else 'not stored'}. {error}")
    return result


def run_to_end(work: Coroutine[Any, Any, T], stop: threading.Event) -> T:
    with _signals_set(stop):
        return blocking(work, _on_a_new_loop)


def _on_a_new_loop(work: Coroutine[Any, Any, T]) -> T:
    """Unlike `asyncio.run`, does not wait for ever on a target that ignores cancellation."""
    loop = asyncio.new_event_loop()
    try:
        return loop.run_until_complete(work)
    finally:
        if leftovers := asyncio.all_tasks(loop):
            for task in leftovers:
                task.cancel()
            loop.run_until_complete(asyncio.wait(leftovers, timeout=_LEFTOVER_GRACE_S))
        loop.close()


@contextmanager
def _signals_set(stop: threading.Event) -> Iterator[None]:
    """The first SIGINT or SIGTERM sets `stop`. A second one has its usual effect."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if on_main_thread}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def interrupt(*_: object) -> None:
        restore()
        stop.set()

    for number in previous:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        restore()
