"""One decision in progress. Each action meets the gate at once, and none counts until the agent returns."""

from collections.abc import Callable
from typing import Any, Protocol

from msgspec import Struct

from backtape.engine.broker.paper import PaperBroker
from backtape.engine.market.view import MarketView
from backtape.engine.money import exact
from backtape.engine.risk.clerk import Clerk
from backtape.engine.risk.gate import RiskGate
from backtape.engine.risk.order_checks import RefusalError
from backtape.engine.signals import SignalBook
from backtape.events.actions import Action, Protect, Rebalance
from backtape.events.base import Event
from backtape.events.errors import InputError
from backtape.events.run import ActionRejected, Decision, OrderPlaced

MAX_ACTIONS = 10_000


class Verdict(Struct, frozen=True, gc=False):
    """The gate's answer. True when accepted; otherwise it names the rule and the reason."""

    accepted: bool
    order_id: int | None = None
    rule: str | None = None
    reason: str | None = None

    def __bool__(self) -> bool:
        return self.accepted

    @property
    def reduce_only(self) -> bool:
        """Whether the gate let the order through only to reduce the position. `reason` says why."""
        return self.accepted and self.reason is not None


class Supervisor(Protocol):
    """Stands between an agent and the gate, in a decision whose calls and threads may overlap."""

    def check(self) -> None:
        """Raises if the agent may not act from where it is."""

    def propose(self, action: Action) -> Verdict: ...


class Desk:
    def __init__(self, view: MarketView, broker: PaperBroker, gate: RiskGate, signals: SignalBook) -> None:
        self.view = view
        self.broker = broker
        self.gate = gate
        self.signals = signals
        self._clerk = Clerk(view, broker, gate, signals)
        self.busy = False  # whether this decision has done anything that has to be logged or undone
        self.supervisor: Supervisor | None = None
        self._actions: list[Action] = []
        self._notes: list[str] = []
        self._note_fields: dict[int, dict[str, Any]] = {}  # by the note's index
        self._outcomes: list[Event] = []
        self._undo: list[Callable[[], None]] = []

    def note(self, text: str, fields: dict[str, Any] | None = None) -> None:
        if self.supervisor:
            self.supervisor.check()
        self._make_room(self._notes, "notes")
        if fields:
            self._note_fields[len(self._notes)] = fields
        self._notes.append(text)

    @property
    def actions(self) -> list[Action]:
        return self._actions

    def propose(self, action: Action) -> Verdict:
        return self.supervisor.propose(action) if self.supervisor else self.judge(action)

    @exact
    def judge(self, action: Action) -> Verdict:
        self._make_room(self._actions, "actions")
        if not self._undo:
            self._undo = [self.broker.savepoint(), self.signals.savepoint()]
        index = len(self._actions)
        self._actions.append(action)
        try:
            outcomes = self._clerk.carry_out(action, index)
        except RefusalError as refusal:
            self._outcomes.append(
                ActionRejected(at=self.view.at, action=index, rule=refusal.rule, reason=refusal.reason)
            )
            return Verdict(False, rule=refusal.rule, reason=refusal.reason)
        self._outcomes += outcomes
        order_id = outcomes[-1].order_id if outcomes and isinstance(outcomes[-1], OrderPlaced) else None
        if (overruled := self._clerk.overruled) and self.broker.rules.verdict_tells_of_reduce_only:
            return Verdict(True, order_id, reason=f"placed as reduce-only, because as an entry {overruled.reason}")
        return Verdict(True, None if isinstance(action, Rebalance | Protect) else order_id)

    def keep(self) -> list[Event]:
        """Ends the decision and returns its events. A silent hold has none."""
        events: list[Event] = []
        if self._actions or self._notes:
            fields = (
                [self._note_fields.get(index, {}) for index in range(len(self._notes))] if self._note_fields else ()
            )
            events = [
                Decision(
                    at=self.view.at, actions=tuple(self._actions), notes=tuple(self._notes), note_fields=tuple(fields)
                ),
                *self._outcomes,
            ]
        self._clear()
        return events

    def drop(self) -> None:
        for undo in self._undo:
            undo()
        self._clear()

    def _clear(self) -> None:
        self.busy, self._actions, self._notes, self._outcomes, self._undo = False, [], [], [], []
        self._note_fields = {}

    def _make_room(self, entries: list[Action] | list[str], what: str) -> None:
        if len(entries) >= MAX_ACTIONS:
            raise InputError(f"One decision may hold {MAX_ACTIONS:,} {what}. Look for a loop that does not end.")
        self.busy = True
