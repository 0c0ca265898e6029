"""When failed decisions end a run, and what its error then says."""

from backtape.adapters.agent_code.frames import local_frames
from backtape.engine.core import Engine
from backtape.engine.failures import failure_event, place_of, traceback_lines
from backtape.events.errors import BacktapeError
from backtape.events.times import to_iso


class AgentFailedError(BacktapeError):
    """Failed decisions ended the run. Its cause is what the agent raised last."""


def why_give_up(engine: Engine, default_limit: int | None) -> str | None:
    """After a new failure. A resumed run gets as many tries again, since the cause may have been an outage."""
    agent, count = engine.config.agent, engine.failures_in_a_row
    limit = agent.max_failures_in_a_row or default_limit
    if agent.on_failure == "fail":
        return _told(engine, 'A decision failed, and agent.on_failure is "fail". It was')
    if limit and count % limit == 0:
        return _told(engine, f"{count:,} decisions failed in a row. The last," if count > 1 else "A decision failed")
    return None


def why_not_complete(engine: Engine) -> str | None:
    """The figures of an agent that never managed to decide would pass for those of one that chose not to trade."""
    if engine.config.rules.failing_throughout_is_an_error and engine.has_only_failed:
        return _told(engine, f"Every decision failed ({engine.decisions - engine.decisions_before_agent:,}). The last,")
    return None


def _told(engine: Engine, opening: str) -> str:
    assert engine.last_failure is not None
    failure = failure_event(engine.outcomes.last_failure_at, engine.last_failure)
    frames = failure.frames or local_frames(engine.last_failure)
    place = f" in {place_of(frames[-1])}" if frames else ""
    return "\n  ".join([f"{opening} at {to_iso(failure.at)}{place}: {failure.error}", *traceback_lines(frames)])
