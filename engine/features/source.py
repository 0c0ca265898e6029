"""A run's features: computed from the agent's methods, or in a replay only their wake times, from the log."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

from backtape.engine.features import look_ahead
from backtape.engine.features.history import Bars, History
from backtape.engine.features.table import Block, Method, Table, joined
from backtape.events.base import Event
from backtape.events.run import FeaturesComputed, RunExtended

Load = Callable[[], Sequence[Method]]  # imports the agent's code afresh


class RecordedFeatures:
    def __init__(self, log: Iterable[Event]) -> None:
        self._by_tick = {event.at: event for event in log if isinstance(event, FeaturesComputed)}

    def begin(self, at: int, catches_up: bool) -> FeaturesComputed | None:
        return self._by_tick.get(at)


class Features:
    """Holds the future, so an agent's context refers to it only weakly, and asks it only for the present.

    A computation's last digits can depend on the length of its input. So each stretch of a run keeps the history that
    it was first computed from, and resuming or extending the run changes no value that the agent has read.
    """

    def __init__(self, load: Load, history: History, is_live: bool = False) -> None:
        self.history = history
        self._load = load
        self._is_live = is_live
        self._logged: dict[int, int] = {}
        self._joins: list[int] = []
        self._table: Table | None = None
        self._checked_through = 0

    def follow(self, events: Iterable[Event]) -> None:
        """Takes the run's log and turns, which say where its stretches end."""
        for event in events:
            if isinstance(event, FeaturesComputed):
                self._logged[event.at] = event.through
            elif isinstance(event, RunExtended):
                self._joins.append(event.at)

    def begin(self, at: int, catches_up: bool) -> FeaturesComputed:
        """The stretch from this tick on. With `catches_up`, an earlier `wake` asks at this tick."""
        through = self._through(at)
        is_unchecked = through > max(at, self._checked_through) and at not in self._logged
        if is_unchecked or self._table is None or self._table.through != through:
            self.compute(at, through, is_unchecked)
        times = self.table_at(at).wake_times()
        if times is None:
            return FeaturesComputed(at=at, through=through)
        wakes = times[times >= at].tolist()
        if catches_up and len(wakes) < len(times) and wakes[:1] != [at]:
            wakes.insert(0, at)
        return FeaturesComputed(at=at, through=through, wakes=tuple(wakes))

    def table_at(self, at: int) -> Table:
        """An agent that is catching up with a fork's history reads before its first stretch has begun."""
        if self._table is None or at > self._table.through:
            return self.compute(at, self._through(at), checks=False)
        return self._table

    def compute(self, since: int, through: int, checks: bool) -> Table:
        """The rows before a split come from the history before it, and the later ones from the restated history."""
        blocks = []
        calls = list(self._calls(self._methods))
        for number, (method, symbols) in enumerate(calls):
            ends = [at - 1 for at in self.history.split_times(symbols) if since < at <= through]
            parts = [(bars, method(bars)) for end in (*ends, through) if _any(bars := self.history.as_of(end, symbols))]
            if parts:
                blocks.append((method, joined([block for _, block in parts])))
                if checks:
                    sharing = sum(other is method for other, _ in calls)
                    look_ahead.check(self._calls_on_cuts[number][0], *parts[-1], sharing)
        self._table = Table(blocks, through)
        if checks:
            self._checked_through = through
        return self._table

    def prover(self) -> Callable[[int, int], None]:
        """What compares a tick's features, in a stretch that ends at a given time, with those of its past alone."""
        wholes: dict[int, tuple[int, Block]] = {}

        def prove(at: int, through: int) -> None:
            for number, (method, symbols) in enumerate(self._calls(self._methods)):
                splits = self.history.split_times(symbols)
                end = min([through, *(split - 1 for split in splits[bisect_left(splits, at + 1) :])])
                if at < end and _any(past := self.history.as_of(at, symbols)):
                    if number not in wholes or wholes[number][0] != end:
                        wholes[number] = end, method(self.history.as_of(end, symbols))
                    look_ahead.compare(method, wholes[number][1], self._calls_on_cuts[number][0](past, quietly=True))

        return prove

    @cached_property
    def _methods(self) -> Sequence[Method]:
        return self._load()

    @cached_property
    def _calls_on_cuts(self) -> list[tuple[Method, tuple[str, ...]]]:
        """From a second import, so that nothing which a module kept of the whole history can hide a leak."""
        return list(self._calls(self._load()))

    def _calls(self, methods: Sequence[Method]) -> Iterator[tuple[Method, tuple[str, ...]]]:
        symbols = self.history.symbols
        for method in methods:
            yield from [(method, symbols)] if method.is_panel else ((method, (symbol,)) for symbol in symbols)

    def _through(self, at: int) -> int:
        if at in self._logged:
            return self._logged[at]
        return at if self._is_live else min([self.history.end_at, *(join for join in self._joins if join >= at)])


def _any(bars: dict[str, Bars]) -> bool:
    return any(len(each.close_at) for each in bars.values())
