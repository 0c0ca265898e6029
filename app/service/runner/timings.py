"""The time that each tick and each signal took, for a listener."""

from collections.abc import Callable
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from backtape.engine.core import Engine
from backtape.engine.market.segment import Segment
from backtape.events.control import SegmentRef
from backtape.service.runner.profile import Profile

_MOST_TICKS_AT_ONCE = 256


class Timing(Struct, frozen=True, kw_only=True):
    """A signal's time is that of the ticks from its decision to its end, shared with the signals beside it."""

    kind: Literal["tick", "signal"]
    at: int  # the tick; for a signal, its last
    agent_s: float
    engine_s: float
    total_s: float  # with the commits that the tick had to wait for
    ticks: int = 1
    signal_id: int | None = None
    symbol: str | None = None


OnProfile = Callable[[Timing], None]


class TickTimer:
    """Plays one tick at a time, so nothing is fast-forwarded."""

    def __init__(self, profile: Profile, listener: OnProfile) -> None:
        self._profile = profile
        self._listener = listener
        self._signals: dict[int, Timing] = {}

    async def advance(self, engine: Engine, ref: SegmentRef, segment: Segment, index: int, until: int | None) -> int:
        """As `Engine.advance`."""
        for _ in range(min(_MOST_TICKS_AT_ONCE, ref.ticks - index)):
            at = segment.ticks[index].at
            if until is not None and at > until:
                break
            before = self._profile.so_far()
            if (following := await engine.advance(ref, segment, index, at)) == index:
                break
            spent = {part: seconds - before[part] for part, seconds in self._profile.so_far().items()}
            tick = Timing(
                kind="tick", at=at, agent_s=spent["agent"], engine_s=spent["engine"], total_s=sum(spent.values())
            )
            with self._profile.timing(None):
                self._listener(tick)
                self._charge_signals(tick, engine)
            index = following
            if engine.pause:
                break
        return index

    def finish(self) -> None:
        """Reports the signals that are open when the run ends."""
        for timing in self._signals.values():
            self._listener(timing)
        self._signals.clear()

    def _charge_signals(self, tick: Timing, engine: Engine) -> None:
        active = {signal.signal_id: symbol for symbol, signal in engine.signals.active.items()}
        for signal_id, symbol in active.items():
            if signal_id not in self._signals:
                fresh = replace(tick, agent_s=0.0, engine_s=0.0, total_s=0.0, ticks=0)
                self._signals[signal_id] = replace(fresh, kind="signal", signal_id=signal_id, symbol=symbol)
        share = 1 / (len(self._signals) or 1)
        for signal_id, so_far in self._signals.items():
            self._signals[signal_id] = replace(
                so_far,
                at=tick.at,
                agent_s=so_far.agent_s + tick.agent_s * share,
                engine_s=so_far.engine_s + tick.engine_s * share,
                total_s=so_far.total_s + tick.total_s * share,
                ticks=so_far.ticks + 1,
            )
        for signal_id in [each for each in self._signals if each not in active]:
            self._listener(self._signals.pop(signal_id))
