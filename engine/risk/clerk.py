"""Carries out each kind of action: puts it to the gate, and places or cancels the orders that it means."""

from collections.abc import Iterable

from msgspec.structs import replace

from backtape.engine.broker.orders import EXIT_KINDS
from backtape.engine.broker.paper import PaperBroker
from backtape.engine.market.view import MarketView
from backtape.engine.risk.gate import RiskGate
from backtape.engine.risk.order_checks import RefusalError, check_known, last_close, shape_order
from backtape.engine.risk.protect_checks import exits_of, is_same_exit
from backtape.engine.risk.signal_checks import check_bounds, entry_of
from backtape.engine.risk.target_checks import Claims, Leg, legs_of
from backtape.engine.signals import SignalBook, close_position
from backtape.events.actions import (
    Action,
    CancelOrders,
    ClosePosition,
    OpenSignal,
    PlaceOrder,
    Protect,
    Rebalance,
    SetTarget,
)
from backtape.events.base import Event
from backtape.events.run import OrderPlaced


class Clerk:
    def __init__(self, view: MarketView, broker: PaperBroker, gate: RiskGate, signals: SignalBook) -> None:
        self.view = view
        self.broker = broker
        self.gate = gate
        self.signals = signals
        self.overruled: RefusalError | None = None  # what made the latest action's order reduce-only
        self._claims = Claims()

    def carry_out(self, action: Action, index: int) -> list[Event]:
        """Raises the first rule that refuses it, and then has changed nothing."""
        self.overruled = None
        if isinstance(action, PlaceOrder):
            order, self.overruled = self.gate.admit(self._shape(action, index))
            return [self.broker.place(order)]
        if isinstance(action, ClosePosition):
            return self._close(action.symbol, index)
        if isinstance(action, CancelOrders):
            return self._cancel(action, index)
        if isinstance(action, OpenSignal):
            return self._signal(action, index)
        if isinstance(action, Protect):
            return self._protect(action, index)
        roll_back = self.broker.savepoint()
        try:
            return self._aim(action, index)
        except RefusalError:
            roll_back()
            raise

    def _shape(self, action: PlaceOrder, index: int) -> OrderPlaced:
        order = shape_order(action, index, self.view, self.broker.ledger, self.broker.terms.of(action.symbol))
        self._check_no_signal(order.symbol)
        return order

    def _check_no_signal(self, symbol: str) -> None:
        if symbol in self.signals.active:
            raise RefusalError("signal_busy", f"{symbol} has a signal already; wait for it to end, or close it")

    def _close(self, symbol: str, index: int) -> list[Event]:
        last_close(self.view, symbol)
        if not self.broker.ledger.qty(symbol):
            raise RefusalError("shape", f"there is no {symbol} position to close")
        # What is still to be bought of a target, or of an order that the volume held up, would open it again.
        book = self.broker.book
        unfinished = [
            order
            for order in book.at_next_open(symbol)
            if not order.reduce_only and (order.kind == "target" or order.order_id not in book.arriving)
        ]
        cancelled = [*self._withdraw(unfinished, "replaced", index), *self.signals.stop_entering(symbol)]
        return [*cancelled, close_position(self.broker, symbol, self.view.at, index)]

    def _cancel(self, action: CancelOrders, index: int) -> list[Event]:
        orders = self.broker.orders
        if action.symbol is not None:
            check_known(self.view, action.symbol)
            if action.symbol not in self.broker.book.targets:
                last_close(self.view, action.symbol)
        if action.order_id is not None:
            named = [orders[action.order_id]] if action.order_id in orders else []
        else:
            named = list(orders.values()) if action.symbol is None else self.broker.book.of(action.symbol)
        chosen = [
            order
            for order in named
            if action.symbol in (None, order.symbol) and not (order.reduce_only and order.symbol in self.signals.active)
        ]
        if action.order_id is not None and not chosen:
            problem = "is a signal's exit" if action.order_id in orders else "is not open"
            raise RefusalError("shape", f"order {action.order_id} {problem}")
        cancelled = self._withdraw(chosen, "agent", index)
        if chosen and not cancelled:
            raise _under_way(chosen[0].symbol)
        return [*cancelled, *self.signals.follow(cancelled)]

    def _withdraw(self, orders: Iterable[OrderPlaced], reason: str, index: int) -> list[Event]:
        free = [order for order in orders if not self.broker.may_have_filled(order)]
        return [self.broker.cancel(order.order_id, self.view.at, reason, index) for order in free]

    def _signal(self, action: OpenSignal, index: int) -> list[Event]:
        entry = self._shape(entry_of(action, self.view), index)
        symbol = entry.symbol
        if self.broker.ledger.qty(symbol) or symbol in self.broker.book.by_symbol:
            raise RefusalError("signal_busy", f"{symbol} has a position or an open order; a signal starts from flat")
        check_bounds(action, entry.price or last_close(self.view, symbol), self.signals.spec)
        assert action.minutes is not None
        return self.signals.schedule(self.gate.admit(entry)[0], action.minutes)

    def _protect(self, action: Protect, index: int) -> list[Event]:
        self._check_no_signal(action.symbol)
        exits = exits_of(action, index, self.view, self.gate.outlook().ledger.qty(action.symbol))
        earlier = [order for order in self.broker.book.reducers(action.symbol) if order.kind in EXIT_KINDS]
        outlasts = not any(order.reduce_only for order in self.broker.book.at_next_open(action.symbol))
        new = []
        for order in exits:
            same = next((each for each in earlier if outlasts and is_same_exit(each, order)), None)
            if same and same.whole_position and same.tag == order.tag:
                earlier.remove(same)
            else:
                new.append(replace(order, price=same.price) if same else order)
        if any(map(self.broker.may_have_filled, earlier)):
            raise _under_way(action.symbol)
        return [*self._withdraw(earlier, "replaced", index), *map(self.broker.place, new)]

    def _aim(self, action: SetTarget | Rebalance, index: int) -> list[Event]:
        broker, outlook = self.broker, self.gate.present_outlook()
        legs = legs_of(action, index, broker, outlook)
        replaced = [broker.book.targets[leg.order.symbol] for leg in legs if leg.order.symbol in broker.book.targets]
        events = self._withdraw(replaced, "replaced", index)
        # Other orders may yet change a position that is on its target now.
        legs = [leg for leg in legs if not leg.is_met or broker.book.at_next_open(leg.order.symbol)]
        for leg in legs:
            if leg.order.target_weight or leg.order.target_qty:
                self._check_no_signal(leg.order.symbol)
        unfit = self._unfit(legs, is_alone=isinstance(action, SetTarget))
        fit = [leg for leg in legs if leg.order.symbol not in unfit]
        orders, rising = [leg.order for leg in fit], [leg.order for leg in fit if leg.rises]
        if rising and self.gate.risk.check_funds:
            self._claims.check(orders, isinstance(action, Rebalance) and action.others == "keep", broker, outlook)
        for leg in legs:
            if reason := unfit.get(leg.order.symbol):
                placed = broker.place(leg.order)
                events += [placed, broker.cancel(placed.order_id, self.view.at, reason)]
        return [*events, *map(broker.place, self.gate.admit_targets(orders, rising))] if orders else events

    def _unfit(self, legs: list[Leg], is_alone: bool) -> dict[str, str]:
        """Why some symbols cannot be traded. One such leg does not hold up a rebalance, but is cancelled."""
        unfit: dict[str, str] = {}
        if self.view.market.on_data_end != "close" and self.gate.risk.min_notional_usd is None:
            return unfit
        for order in (leg.order for leg in legs if leg.rises and self.broker.tape.latest(leg.order.symbol)):
            try:
                self.gate.check_notional(order.qty * last_close(self.view, order.symbol, may_have_ended=False))
            except RefusalError as refusal:
                if is_alone:
                    raise
                unfit[order.symbol] = "data_end" if refusal.rule == "symbol" else refusal.rule
        return unfit


def _under_way(symbol: str) -> RefusalError:
    return RefusalError("shape", f"{symbol}'s bar is under way and may have filled it; wait for its close")
