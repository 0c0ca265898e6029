"""Calling the async use cases from ordinary code."""

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from backtape.service.session import Session, open_session
from backtape.service.store.survey import survey_if_due

T = TypeVar("T")


def blocking(work: Coroutine[Any, Any, T], run: Callable[[Coroutine[Any, Any, T]], T] = asyncio.run) -> T:
    """A notebook's thread has a loop running already, so there the work gets a thread of its own."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(contextvars.copy_context().run, run, work).result()
    return run(work)


def in_session(use_case: Callable[[Session], Awaitable[T]]) -> T:
    results: list[T] = []  # not the task's result: asyncio would take the repr of all of it on the way out

    async def connected() -> None:
        async with open_session() as session:
            await survey_if_due(session.bus)
            results.append(await use_case(session))

    blocking(connected())
    return results[0]
