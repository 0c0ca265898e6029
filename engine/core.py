"""The engine: ticks in, events out. Backtests, replays, forks, workers and paper trading all run this."""

from bisect import bisect_right
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from inspect import isawaitable
from math import inf
from operator import attrgetter
from typing import NamedTuple
from weakref import ref as weak_ref

from msgspec.structs import replace

from backtape.engine.broker.ledger import opening_part, signed
from backtape.engine.broker.paper import PaperBroker
from backtape.engine.broker.tape import Closes
from backtape.engine.context import Context
from backtape.engine.desk import Desk
from backtape.engine.failures import failure_event
from backtape.engine.fast_forward import FastForward
from backtape.engine.features.source import Features
from backtape.engine.features.wakes import NEVER, Wakes
from backtape.engine.journal import Journal
from backtape.engine.market.intake import Intake
from backtape.engine.market.periods import every_of
from backtape.engine.market.schedule import Schedule
from backtape.engine.market.segment import Segment
from backtape.engine.market.view import MarketView
from backtape.engine.money import exact, tidy, to_cash
from backtape.engine.portfolio import Portfolio
from backtape.engine.ports import Agent, Band
from backtape.engine.recording import Recorder
from backtape.engine.rehearsal import Cast, is_same_agent, supplied
from backtape.engine.risk.gate import RiskGate
from backtape.engine.risk.halts import Halts, has_loss_limit
from backtape.engine.signals import SignalBook
from backtape.events.base import Event
from backtape.events.config import RunConfig
from backtape.events.control import SegmentRef
from backtape.events.run import (
    DecisionFailed,
    RunCompleted,
    RunExtended,
    RunForked,
    RunStarted,
    TicksReplayed,
    Turn,
)
from backtape.events.ticks import Tick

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
        self.ticks = self.failures_in_a_row = 0
        self.last_failure: BaseException | None = None
        self.last_failure_at = 0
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
        self._features_through = -1  # until the agent's first tick
        self._wakes: Wakes | None = None
        self._stretch: tuple[Sequence[Tick], int, int] = ((), 0, 0)  # being played: from which index, after what time
        self._fast_forward = fast_forward
        self._bands: dict[str, Band] = {}
        self._alarm_at = self.broker.alarm_at
        self._last_failed_decision = -1
        self._schedule = Schedule(self.view.clock, every_of(config.agent), config.market.start_at)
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
        is_failing = self._last_failed_decision == self.decisions
        return is_failing and 0 < self.decisions - self.decisions_before_agent <= self.failures_in_a_row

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
        if next_at > self._features_through:
            self._begin_features(next_at)
        limit = min(
            self.turns[0].at if self.turns else NEVER, NEVER if until is None else until, self._features_through
        )
        self._stretch = ticks, index, self.at
        first, stop = index, segment.index_after(limit)
        skipper = FastForward(segment, self.view, self.signals, self._portfolio) if self._fast_forward else None
        retry_at = index if skipper else stop
        while index < stop and not self.stopped:
            index = await self._step(segment, index, stop, retry_at)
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

    async def _step(self, segment: Segment, start: int, stop: int, skip_from: int) -> int:
        """The hot loop. A quiet tick costs no await, no Decimal and no event."""
        view, desk, series_of, signals = self.view, self._desk, self.view.series, self.signals.active
        decide, ctx = self._cast.current()
        extras = segment.extras
        symbols, watches_losses = len(series_of), self._watches_losses
        is_due = self._schedule.is_due if self._schedule.period else None
        stopping, sleeper, portfolio = self.stopping, self._wakes, self._portfolio
        for index, tick in enumerate(segment.between(start, stop), start):
            view.tick = tick
            wakes = tick.at >= self._alarm_at
            for bar in tick.bars:
                series = series_of[bar.symbol]
                series.recent.append(bar)
                if bar.low <= series.floor or bar.high >= series.ceiling:
                    wakes = True
            if index in extras or tick.at >= view.alarm_at:
                wakes = view.absorb_extras(tick) or wakes
            if signals:
                self._meet_with_signals(tick, wakes)
            elif wakes:
                self._meet(tick)
            if watches_losses and (halts := self._halts.observe(tick.at, self._portfolio.equity())):
                self._emit(halts)
            if (
                (is_due and not is_due(tick))
                or (sleeper and (tick.at < sleeper.next_at or tick.at < sleeper.first_from(tick.at)))
                or stopping
                or (signals and len(signals) == symbols)
            ):
                if index >= skip_from or self.pause or (stopping and not signals):
                    return index + 1
                continue
            portfolio.decisions += 1
            if sleeper:
                sleeper.answer(tick.at)
            try:
                result = decide(ctx)
                if result is not None and isawaitable(result):
                    await self.recorder.attend(result)
            except BaseException as error:
                self._fail(error)
            if desk.busy:
                self._keep_decision()
            if self.pause:
                return index + 1
        return stop

    def _skip(self, skipper: FastForward, index: int, stop: int) -> tuple[int, int]:
        can_ask = not self.stopping and len(self.signals.active) < len(self.view.series)
        has_every = self._schedule.period is not None
        due_at = self._schedule.due_at if has_every else None
        if self._wakes:
            due_at = self._wakes.first_from(max(due_at or 0, self.view.at + 1))
        if can_ask and due_at is None:
            return index, index
        halts = self._halts if self._watches_losses else None
        appointment = min(due_at if can_ask and due_at is not None else NEVER, self._alarm_at)
        index, retry_at = skipper.skip(index, stop, appointment, halts, has_every)
        self._schedule.is_due(self.view.tick)  # the times that passed meanwhile are not made up for
        return index, retry_at

    def _context(self, agent: Agent, config: RunConfig) -> Context:
        ctx, own = Context(self._desk, self._portfolio, self.recorder, config.agent.seed), supplied(agent)
        ctx._supply(weak_ref(own.features) if isinstance(own.features, Features) else None, own.files)
        ctx._frame_of = own.frame_of
        return ctx

    def _begin_features(self, at: int) -> None:
        """Logs when the agent wakes, since a replay has no agent to ask."""
        features = self._cast.lead.features
        computed = features.begin(at, self._features_through < 0) if features and not self.stopping else None
        self._features_through = computed.through if computed else NEVER
        if computed:
            self.journal.emit(computed)
        unanswered_at = self._wakes.next_at if self._wakes else NEVER
        self._wakes = None if computed is None or computed.wakes is None else Wakes(computed.wakes, unanswered_at)
        self._follow_schedule()

    def _follow_schedule(self) -> None:
        has_every = self._schedule.period is not None
        if self._wakes:
            self._wakes.wait_for_schedule(has_every, self.view.at)
        # An event for each hold would cost too much only where the agent is asked at every tick.
        self._cast.ctx._jottings.logs_holds = has_every or self._wakes is not None

    def _meet_with_signals(self, tick: Tick, wakes: bool) -> None:
        if self.signals.may_be_waiting and (lapsed := self.signals.lapse(tick)):
            self._emit(lapsed)
        if wakes:
            self._meet(tick)
        if reviewed := self.signals.review(tick):
            self._emit(reviewed)

    def _meet(self, tick: Tick) -> None:
        events = self.broker.meet(tick)
        if events:
            if self.signals.active:
                events += self.signals.follow(events)
            self._portfolio.follow(events)
        self._emit(events)

    def _emit(self, events: Iterable[Event]) -> None:
        """Logs the events, and asks the broker which prices can matter after them."""
        for event in events:
            self.journal.emit(event)
        series, bands = self.view.series, self.broker.quiet_bands()
        for symbol in self._bands.keys() - bands.keys():
            series[symbol].floor, series[symbol].ceiling = -inf, inf
        for symbol, band in bands.items():
            each = series[symbol]
            each.floor, each.ceiling = band
        self._bands, self._alarm_at = bands, self.broker.alarm_at

    def _keep_decision(self) -> None:
        if self.recorder.fatal:
            raise self.recorder.fatal
        jottings, at = self._cast.ctx._jottings, self.view.at
        if plotted := jottings.plotted(at):
            self.journal.emit(plotted)
        if events := jottings.added_to(self._desk.keep(), at):
            self._emit(self.recorder.in_recorded_order(events))

    def _fail(self, error: BaseException) -> None:
        self._desk.drop()
        if self.recorder.fatal:
            raise self.recorder.fatal from None
        if not isinstance(error, Exception | SystemExit):
            raise error
        in_a_row = self._last_failed_decision == self.decisions - 1
        self.failures_in_a_row = self.failures_in_a_row + 1 if in_a_row else 1
        self._last_failed_decision, self.last_failure, self.pause = self.decisions, error, True
        self.last_failure_at = self.view.at
        failure, frames_of = failure_event(self.view.at, error), self._cast.lead.frames_of
        if frames_of and self.config.rules.failures_name_their_lines:
            # Frames are taken from the log where it has them: another version of a library may call back differently.
            recorded = self.journal.upcoming()
            failure = replace(
                failure, frames=recorded.frames if isinstance(recorded, DecisionFailed) else frames_of(error)
            )
        self.journal.emit(replace(failure, features=self._cast.ctx._jottings.features(self.view.at)))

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
                self._stop_entering(turn.at)

    def _reconfigure(self, config: RunConfig) -> None:
        if not is_same_agent(self.config.agent, config.agent):
            self._features_through, self._wakes, self.decisions_before_agent = -1, None, self.decisions
        self.config = config
        self.broker.configure(config.broker)
        self._halts.configure(config.risk)
        self._desk.gate.risk, self.signals.spec = config.risk, config.signals
        self._schedule = Schedule(self.view.clock, every_of(config.agent), config.market.start_at, self.view.tick)
        self._cast.hand_over()
        self._follow_schedule()
        self._emit([])

    @exact
    def _stop_entering(self, at: int) -> None:
        self.stopping = True
        cancelled = [
            self.broker.cancel(order.order_id, at, "run_stopping")
            for order in list(self.broker.orders.values())
            if not order.reduce_only
            and opening_part(self.broker.ledger.qty(order.symbol), signed(order.side, order.qty))
        ]
        self._emit([*cancelled, *self.signals.follow(cancelled)])

    @exact
    def _emit_completion(self) -> None:
        ledger = self.broker.ledger
        equity = to_cash(ledger.equity(Closes(self.view)))
        self.journal.emit(
            RunCompleted(at=self.at, ticks=self.ticks, decisions=self.decisions, cash=tidy(ledger.cash), equity=equity)
        )
