"""An agent's features over a run's ticks: computed, and checked before the run is stored."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from backtape.adapters.agent_code.building import live_agent_maker, stored_agent_maker
from backtape.adapters.bus import Bus
from backtape.engine.features.history import History
from backtape.engine.features.look_ahead import LookAheadError
from backtape.engine.features.source import Features
from backtape.engine.features.table import FeatureError, Method
from backtape.engine.market.replayer import Replayer
from backtape.events.config import AgentConfig, MarketConfig
from backtape.events.control import SegmentRef
from backtape.events.rules import require_later_format
from backtape.service.store.segments import load_segments

_of_replayer: WeakKeyDictionary[Replayer, History] = WeakKeyDictionary()
# The latest only: a worker plays a sweep's variants one after another, on the same ticks.
_latest_stored: dict[tuple[object, ...], History] = {}
_MOST_KEPT_TICKS = 1_000_000


@dataclass(frozen=True)
class FeatureCode:
    """All that an agent with features methods is built from."""

    source: bytes | None
    live: object | None  # the class or object, if it was passed from Python
    files: Mapping[str, bytes]
    folder: str | None

    def features(self, config: AgentConfig, market: MarketConfig, history: History, is_live: bool = False) -> Features:
        require_later_format(market.format, "@backtape.features")
        return Features(self._loader(config, self.source), history, is_live)

    def checked(self, config: AgentConfig, market: MarketConfig, history: History, since: int) -> Features:
        """Raises if the features fail or look ahead."""
        features = self.features(config, market, history)
        try:
            features.compute(since, history.end_at, checks=True)
        except (FeatureError, LookAheadError):
            if self.source is not None and self.live is not None:
                # Fails again, this time with the lines of the user's script and not those of its stored copy.
                Features(self._loader(config, None), history).compute(since, history.end_at, checks=True)
            raise
        return features

    def _loader(self, config: AgentConfig, source: bytes | None) -> Callable[[], Sequence[Method]]:
        from backtape.adapters.agent_code.feature_methods import feature_methods  # pandas is slow to import

        def load() -> Sequence[Method]:
            if source is None:
                return feature_methods(live_agent_maker(self.live, config.params), self.files, None)
            return feature_methods(stored_agent_maker(source, config.params, self.folder), self.files, self.folder)

        return load


def history_of(replayer: Replayer, market: MarketConfig) -> History:
    """A sweep's variants share it."""
    if replayer not in _of_replayer:
        history = History(market)
        for index in range(len(replayer)):
            history.add(replayer.segment(index))
        _of_replayer[replayer] = history
    return _of_replayer[replayer]


async def stored_history(bus: Bus, market: MarketConfig, refs: Sequence[SegmentRef], grows: bool = False) -> History:
    """One that `grows`, as a paper run's does, is shared with no other run."""
    key = (market.symbols, market.funded, *(ref.name for ref in refs))
    if not grows and (known := _latest_stored.get(key)):
        return known
    history = History(market)
    async with aclosing(load_segments(bus, refs)) as segments:
        async for _, segment in segments:
            history.add(segment)
    if not grows and sum(ref.ticks for ref in refs) * len(market.symbols) <= _MOST_KEPT_TICKS:
        history.take_in()  # from here on it is only read, so threads can share it
        _latest_stored.clear()
        _latest_stored[key] = history
    return history
