"""Ending a run early, from a signal, another thread or another process."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType
from typing import Literal

from backtape.engine.core import Engine
from backtape.engine.recording import Abandoned
from backtape.events.errors import BacktapeError

# "queued" hands the run back to the pool. "fenced" leaves its state alone, since it is someone else's now.
HaltReason = Literal["cancelled", "queued", "fenced"]
_PROD = getattr(signal, "SIGURG", None)  # ignored by default, so a late one does no harm


class HaltedError(BacktapeError):
    """A decision was cut short, because the run had been told to halt."""


class Halt:
    """A request to end a run. Safe to make from any thread or signal handler."""

    def __init__(self) -> None:
        self.reason: HaltReason | None = None

    def request(self, reason: HaltReason) -> None:
        self.reason = reason if reason == "fenced" else self.reason or reason


@contextmanager
def halting_on(number: signal.Signals, halt: Halt, reason: HaltReason) -> Iterator[None]:
    """The first such signal asks for a clean halt, and the second does not wait for it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(_number: int, _frame: FrameType | None) -> None:
        if halt.reason is not None:
            raise KeyboardInterrupt
        halt.request(reason)

    previous = signal.signal(number, handle)
    try:
        yield
    finally:
        signal.signal(number, previous)


def allow_prodding() -> bool:
    """Lets `prod` unwind an agent that is stuck in one decision. Python runs handlers in the main thread only."""
    if _PROD is None or threading.current_thread() is not threading.main_thread():
        return False
    signal.signal(_PROD, _unwind_doomed_agent)
    return True


def prod() -> None:
    if _PROD is not None and (main := threading.main_thread().ident) is not None:
        signal.pthread_kill(main, _PROD)


def _unwind_doomed_agent(_number: int, interrupted: FrameType | None) -> None:
    for frame, _ in walk_stack(interrupted):
        if frame.f_code is Engine.advance.__code__ and isinstance(frame.f_locals["self"].recorder.fatal, HaltedError):
            raise Abandoned
