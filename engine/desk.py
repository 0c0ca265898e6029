"""One decision in progress. Each action meets the gate at once, and none counts until the agent returns."""

from collections.abc import Callable
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from backtape.engine.market.view import MarketView
from backtape.engine.money import exact
from backtape.engine.ports import Broker
from backtape.engine.risk.gate import RiskGate
from backtape.engine.risk.order_checks import RefusalError, last_close, shape_order
from backtape.engine.risk.signal_checks import check_bounds, entry_of
from backtape.engine.signals import SignalBook, close_position
from backtape.events.actions import Action, CancelOrders, ClosePosition, OpenSignal, PlaceOrder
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


class Desk:
    def __init__(self, view: MarketView, broker: Broker, gate: RiskGate, signals: SignalBook) -> None:
        self.view = view
        self.broker = broker
        self.gate = gate
        self.signals = signals
        self.busy = False  # whether this decision has done anything that has to be logged or undone
        self._actions: list[Action] = []
        self._notes: list[str] = []
        self._note_fields: dict[int, dict[str, Any]] = {}  # by the note's index
        self._outcomes: list[Event] = []
        self._undo: list[Callable[[], None]] = []

    def note(self, text: str, fields: dict[str, Any] | None = None) -> None:
        self._make_room(self._notes, "notes")
        if fields:
            self._note_fields[len(self._notes)] = fields
        self._notes.append(text)

    @exact
    def propose(self, action: Action) -> Verdict:
        self._make_room(self._actions, "actions")
        if not self._undo:
            self._undo = [self.broker.savepoint(), self.signals.savepoint()]
        index = len(self._actions)
        self._actions.append(action)
        try:
            outcomes = self._carry_out(action, index)
        except RefusalError as refusal:
            self._outcomes.append(
                ActionRejected(at=self.view.at, action=index, rule=refusal.rule, reason=refusal.reason)
            )
            return Verdict(False, rule=refusal.rule, reason=refusal.reason)
        self._outcomes += outcomes
        return Verdict(True, outcomes[-1].order_id if outcomes and isinstance(outcomes[-1], OrderPlaced) else None)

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

    def _carry_out(self, action: Action, index: int) -> list[Event]:
        if isinstance(action, PlaceOrder):
            return [self.broker.place(self.gate.admit(self._shape(action, index)))]
        if isinstance(action, ClosePosition):
            last_close(self.view, action.symbol)
            if not self.broker.ledger.qty(action.symbol):
                raise RefusalError("shape", f"there is no {action.symbol} position to close")
            return [close_position(self.broker, action.symbol, self.view.at, index)]
        if isinstance(action, CancelOrders):
            return self._cancel(action, index)
        return self._signal(action, index)

    def _shape(self, action: PlaceOrder, index: int) -> OrderPlaced:
        order = shape_order(action, self.view, self.broker.ledger, self.broker.terms)
        if order.symbol in self.signals.active:
            raise RefusalError("signal_busy", f"{order.symbol} has a signal already; wait for it to end, or close it")
        return replace(order, action=index)

    def _cancel(self, action: CancelOrders, index: int) -> list[Event]:
        if action.symbol is not None:
            last_close(self.view, action.symbol)
        chosen = [
            order
            for order in self.broker.orders.values()
            if action.order_id in (None, order.order_id)
            and action.symbol in (None, order.symbol)
            and not (order.reduce_only and order.symbol in self.signals.active)
        ]
        if action.order_id is not None and not chosen:
            problem = "is a signal's exit" if action.order_id in self.broker.orders else "is not open"
            raise RefusalError("shape", f"order {action.order_id} {problem}")
        free = [order for order in chosen if not self._may_have_filled(order)]
        if chosen and not free:
            raise RefusalError(
                "shape", f"{chosen[0].symbol}'s bar is under way and may have filled it; wait for its close"
            )
        cancelled = [self.broker.cancel(order.order_id, self.view.at, "agent", index) for order in free]
        return [*cancelled, *self.signals.follow(cancelled)]

    def _may_have_filled(self, order: OrderPlaced) -> bool:
        """Beside faster symbols, an agent could otherwise watch them move and then take back a fill."""
        bar = self.view.series[order.symbol].recent[-1]
        return order.at <= bar.close_at < self.view.at < 2 * bar.close_at - bar.open_at

    def _signal(self, action: OpenSignal, index: int) -> list[Event]:
        entry = self._shape(entry_of(action, self.view), index)
        symbol = entry.symbol
        if self.broker.ledger.qty(symbol) or any(order.symbol == symbol for order in self.broker.orders.values()):
            raise RefusalError("signal_busy", f"{symbol} has a position or an open order; a signal starts from flat")
        check_bounds(action, entry.price or last_close(self.view, symbol), self.signals.spec)
        assert action.minutes is not None
        return self.signals.schedule(self.gate.admit(entry), action.minutes)
