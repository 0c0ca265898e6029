"""The engine: ticks in, events out. Backtests, replays, forks, workers and paper trading all run this."""

from bisect import bisect_right
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from inspect import isawaitable
from operator import attrgetter
from typing import NamedTuple
from weakref import ref as weak_ref

from backtape.engine.agenda import Agenda
from backtape.engine.broker.paper import PaperBroker
from backtape.engine.broker.tape import Closes
from backtape.engine.context import Context
from backtape.engine.desk import Desk
from backtape.engine.fast_forward import FastForward
from backtape.engine.features.source import Features
from backtape.engine.features.wakes import NEVER
from backtape.engine.journal import Journal
from backtape.engine.market.intake import Intake
from backtape.engine.market.segment import Segment
from backtape.engine.market.view import MarketView
from backtape.engine.money import exact, tidy, to_cash
from backtape.engine.outcomes import Outcomes
from backtape.engine.portfolio import Portfolio
from backtape.engine.ports import Agent
from backtape.engine.recording import Recorder
from backtape.engine.rehearsal import Cast, is_same_agent, supplied
from backtape.engine.risk.gate import RiskGate
from backtape.engine.risk.halts import Halts, has_loss_limit
from backtape.engine.signals import SignalBook
from backtape.engine.venue import Venue
from backtape.events.config import RunConfig
from backtape.events.control import SegmentRef
from backtape.events.run import RunCompleted, RunExtended, RunForked, RunStarted, TicksReplayed, Turn
from backtape.events.ticks import Tick

_SEARCH_AFTER_TICKS = 8  # so that an agent which acts all the time does not pay for a search at each
_tick_time = attrgetter("at")


def configs_of(config: RunConfig, turns: Iterable[Turn]) -> list[RunConfig]:
    """The run's first config, and then one for each fork."""
    return [config, *(turn.config for turn in turns if isinstance(turn, RunForked))]


class Reached(NamedTuple):
    """How far the journal is whole."""

    ticks: int
    decisions: int
    at: int


class Engine:
    """`agents` has one for each of `configs_of(config, turns)`. `commit` is for agents' outside calls."""

    def __init__(
        self,
        config: RunConfig,
        agents: Sequence[Agent],
        journal: Journal,
        turns: Sequence[Turn] = (),
        commit: Callable[[], Awaitable[None]] | None = None,
        fast_forward: bool = True,
    ) -> None:
        self.config = config
        self.journal = journal
        self.turns = deque(turns)
        self.pause = False  # set it, from any thread, to make `advance` return after the present tick
        self.ticks = 0
        self.decisions_before_agent = 0  # those of the agents that forks replaced
        self.stopping = False
        self.view = MarketView(config.market)
        self.broker = PaperBroker(config, self.view)
        self.signals = SignalBook(config.signals, self.broker, self.view)
        self._portfolio = Portfolio(self.broker, self.view)
        self._halts = Halts(config.risk, self._portfolio.cash, config.market.start_at, self.view.clock)
        self._desk = Desk(
            self.view, self.broker, RiskGate(config.risk, self.broker, self.view, self._halts), self.signals
        )
        self.recorder = Recorder(journal, self._desk, commit)
        configs = configs_of(config, turns)
        # A limit that a later fork sets is measured from the peak of the whole history.
        self._watches_losses = any(has_loss_limit(each.risk) for each in configs)
        contexts: dict[int, Context] = {}
        for agent, each in zip(agents, configs, strict=True):
            contexts.setdefault(id(agent), self._context(agent, each))
        self._cast = Cast([(supplied(agent), contexts[id(agent)]) for agent in agents], self._desk, self.recorder)
        self._venue = Venue(self.view, self.broker, self.signals, self._portfolio, journal)
        self._agenda = Agenda(config, self.view, self._cast, journal)
        self.outcomes = Outcomes(self._cast, self._desk, self.recorder, self._venue, journal)
        self._stretch: tuple[Sequence[Tick], int, int] = ((), 0, 0)  # being played: from which index, after what time
        self._fast_forward = fast_forward
        journal.emit(RunStarted(at=config.market.start_at, format=config.format, config=config))

    @property
    def at(self) -> int:
        """The time of the latest tick that was traded, or else the start."""
        return max(self.view.at, self.config.market.start_at)

    @property
    def decisions(self) -> int:
        return self._portfolio.decisions

    @property
    def stopped(self) -> bool:
        """Whether a graceful stop has run its course."""
        return self.stopping and not self.signals.active

    @property
    def has_only_failed(self) -> bool:
        """Whether the present agent was asked, and failed each time."""
        is_failing = self.outcomes.last_failed_decision == self.decisions
        return is_failing and 0 < self.decisions - self.decisions_before_agent <= self.failures_in_a_row

    @property
    def failures_in_a_row(self) -> int:
        return self.outcomes.failures_in_a_row

    @property
    def last_failure(self) -> BaseException | None:
        return self.outcomes.last_failure

    def before_decision(self) -> Reached:
        """For a decision that is under way, or that was cut short."""
        ticks, first, earlier_at = self._stretch
        index = bisect_right(ticks, self.view.at, key=_tick_time) - 1
        return Reached(
            self.ticks + index - first, self.decisions - 1, ticks[index - 1].at if index > first else earlier_at
        )

    async def advance(self, ref: SegmentRef, segment: Segment, index: int = 0, until: int | None = None) -> int:
        """Plays the segment from `index`, to its end or the time `until` or a pause. Returns the next index."""
        await self._cast.set_up()
        ticks, intake = segment.ticks, Intake(self.view, segment)
        next_at = ticks[index].at
        if not ref.warmup:
            if until is not None and until < next_at:
                return index
            self._take_turns(before=next_at)
        if self.stopped:
            return index
        if index == 0:
            self._name(ref)
        if ref.warmup:
            intake.absorb(0, len(ticks))
            intake.pack(len(ticks))
            return len(ticks)
        if next_at > self._agenda.features_through:
            self._agenda.begin_features(next_at, self.stopping)
        turn_at = self.turns[0].at if self.turns else NEVER
        limit = min(turn_at, NEVER if until is None else until, self._agenda.features_through)
        self._stretch = ticks, index, self.at
        first, stop = index, segment.index_after(limit)
        skipper = FastForward(segment, self.view, self.signals, self._portfolio) if self._fast_forward else None
        retry_at = index if skipper else stop
        while index < stop and not self.stopped:
            index = await self._step(segment, index, stop, retry_at, skipper)
            if self.pause:
                break
            if skipper and index < stop and not self.stopped:
                index, retry_at = self._skip(skipper, index, stop)
        self.ticks += index - first
        intake.pack(index)
        return index

    def take_turns(self) -> None:
        """Takes the turns that are due, without waiting for the next tick."""
        self._take_turns(before=self.at + 1)

    def complete(self) -> None:
        self._take_turns(before=NEVER)
        self._emit_completion()

    async def _step(self, segment: Segment, start: int, stop: int, skip_from: int, skipper: FastForward | None) -> int:
        """The hot loop. A quiet tick costs no await, no Decimal and no event."""
        view, desk, venue, portfolio = self.view, self._desk, self._venue, self._portfolio
        series_of, signals, extras = view.series, self.signals.active, segment.extras
        decide, ctx = self._cast.current()
        symbols, watches_losses, stopping = len(series_of), self._watches_losses, self.stopping
        schedule, sleeper = self._agenda.schedule, self._agenda.wakes
        is_due = schedule.is_due if schedule.period else None
        has_conditions = bool(watches_losses or is_due or sleeper or stopping)
        # An agent that is asked at every tick of one symbol is spared the checks, as far as a search clears them.
        searcher = skipper if symbols == 1 and not has_conditions else None
        only_recent, quiet_until, search_at = next(iter(series_of.values())).recent, 0, start + _SEARCH_AFTER_TICKS
        for index, tick in enumerate(segment.between(start, stop), start):
            view.tick = tick
            if index < quiet_until:
                only_recent += tick.bars
            else:
                wakes = tick.at >= venue.alarm_at
                for bar in tick.bars:
                    series = series_of[bar.symbol]
                    series.recent.append(bar)
                    if bar.low <= series.floor or bar.high >= series.ceiling:
                        wakes = True
                if index in extras or tick.at >= view.alarm_at:
                    wakes = view.absorb_extras(tick) or wakes
                if signals:
                    venue.meet_with_signals(tick, wakes)
                elif wakes:
                    venue.meet(tick)
                elif searcher and index >= search_at:
                    quiet_until = searcher.quiet_until(index + 1, stop, venue.alarm_at)
                    search_at = max(quiet_until, index + _SEARCH_AFTER_TICKS)
                if has_conditions or signals:
                    if watches_losses and (halts := self._halts.observe(tick.at, portfolio.equity())):
                        venue.emit(halts)
                    if (
                        (is_due and not is_due(tick))
                        or (sleeper and (tick.at < sleeper.next_at or tick.at < sleeper.first_from(tick.at)))
                        or stopping
                        or (signals and len(signals) == symbols)
                    ):
                        if index >= skip_from or self.pause or (stopping and not signals):
                            return index + 1
                        continue
                    if sleeper:
                        sleeper.answer(tick.at)
            portfolio.decisions += 1
            try:
                result = decide(ctx)
                if result is not None and isawaitable(result):
                    await self.recorder.attend(result)
            except BaseException as error:
                self.outcomes.fail(tick.at, portfolio.decisions, error)
                self.pause = True
            if desk.busy:
                self.outcomes.keep(tick.at)
                quiet_until, search_at = 0, index + _SEARCH_AFTER_TICKS
            if self.pause:
                return index + 1
        return stop

    def _skip(self, skipper: FastForward, index: int, stop: int) -> tuple[int, int]:
        due_at, schedule = self._agenda.due_at(), self._agenda.schedule
        if self.stopping or len(self.signals.active) == len(self.view.series):
            due_at = NEVER
        elif due_at is None:
            return index, index
        halts = self._halts if self._watches_losses else None
        index, retry_at = skipper.skip(index, stop, min(due_at, self._venue.alarm_at), halts, bool(schedule.period))
        schedule.is_due(self.view.tick)  # the times that passed meanwhile are not made up for
        return index, retry_at

    def _context(self, agent: Agent, config: RunConfig) -> Context:
        ctx, own = Context(self._desk, self._portfolio, self.recorder, config.agent.seed), supplied(agent)
        ctx._supply(weak_ref(own.features) if isinstance(own.features, Features) else None, own.files)
        ctx._frame_of = own.frame_of
        return ctx

    def _name(self, ref: SegmentRef) -> None:
        self.journal.emit(
            TicksReplayed(
                at=self.at if ref.warmup else ref.first_at,
                segment=ref.name,
                ticks=ref.ticks,
                first_at=ref.first_at,
                last_at=ref.last_at,
                warmup=ref.warmup,
            )
        )

    def _take_turns(self, before: int) -> None:
        while self.turns and self.turns[0].at < before:
            turn = self.turns.popleft()
            if isinstance(turn, RunExtended):
                self._emit_completion()
            self.journal.emit(turn)
            if isinstance(turn, RunForked):
                self._reconfigure(turn.config)
            elif not isinstance(turn, RunExtended):
                self.stopping = True
                self._venue.cancel_entries(turn.at)

    def _reconfigure(self, config: RunConfig) -> None:
        if has_new_agent := not is_same_agent(self.config.agent, config.agent):
            self.decisions_before_agent = self.decisions
        self.config = config
        self.broker.configure(config.broker)
        self._halts.configure(config.risk)
        self._desk.gate.risk, self.signals.spec = config.risk, config.signals
        self._cast.hand_over()
        self._agenda.reconfigure(config, has_new_agent)
        self._venue.emit([])

    @exact
    def _emit_completion(self) -> None:
        ledger = self.broker.ledger
        equity = to_cash(ledger.equity(Closes(self.view)))
        self.journal.emit(
            RunCompleted(at=self.at, ticks=self.ticks, decisions=self.decisions, cash=tidy(ledger.cash), equity=equity)
        )
