"""Where a run's time goes, by part. It samples the stack, which slows no part more than another."""

import signal
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType

_EVERY_S = 0.001
# A sample goes to the innermost frame whose module begins like one of these.
_PARTS = {
    "job": "the agent's decisions",
    "backtape.engine.indicators": "the agent's decisions",
    "backtape.engine.context": "the agent's decisions",
    "backtape.adapters.data": "reading and checking the bars",
    "backtape.engine.features": "features, and their check",
    "backtape.adapters.agent_code": "storing and loading the agent's code",
    "backtape.engine.market": "stepping and skipping ticks",
    "backtape.engine.fast_forward": "stepping and skipping ticks",
    "backtape.engine.journal": "encoding events",
    "backtape.engine.core": "stepping and skipping ticks",
    "backtape.engine": "the gate, the broker and the portfolio",
    "backtape.projections": "projections",
    "backtape.service.store.reports": "saving the projections",
    "backtape.adapters.cache": "saving the projections",
    "backtape.adapters.bus": "talking to the bus",
    "asyncio": "talking to the bus",
}
# All that these call is theirs.
_WHOLE = {
    "_find_and_load": "imports on first use",
    "store_segments": "encoding or verifying the stored ticks",
    "Features.compute": "features, and their check",
    "Projector.add": "projections",
    "Projector.report": "projections",
}


@contextmanager
def sampled() -> Iterator[Counter[str]]:
    """Gives the seconds of each part once the block ends. Time off the processor counts as waiting."""
    seconds: Counter[str] = Counter()
    began, last = time.perf_counter(), time.thread_time()

    def charge(part: str) -> None:
        nonlocal last
        now = time.thread_time()
        seconds[part] += now - last
        last = now

    signal.signal(signal.SIGALRM, lambda _, frame: charge(_part_of(frame)))
    signal.setitimer(signal.ITIMER_REAL, _EVERY_S, _EVERY_S)
    try:
        yield seconds
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        seconds["waiting for the bus and the disk"] = time.perf_counter() - began - seconds.total()


def _part_of(innermost: FrameType | None) -> str:
    frames = [frame for frame, _ in walk_stack(innermost)] if innermost else []
    for frame in frames:
        if frame.f_code.co_qualname in _WHOLE:
            return _WHOLE[frame.f_code.co_qualname]
    for frame in frames:
        module = frame.f_globals.get("__name__", "")
        if part := next((part for start, part in _PARTS.items() if module.startswith(start)), None):
            return part
    return "the rest"
