"""Plays a log's decisions into an account whose orders may fare otherwise, and so have other ids."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from backtape.engine.context import Context
from backtape.engine.journal import Journal
from backtape.engine.recorded_agent import RecordedAgent
from backtape.events.actions import Action, CancelOrders, OpenSignal
from backtape.events.base import Event
from backtape.events.calls import ToolCall
from backtape.events.run import Decision, DecisionFailed, FeaturesComputed, OrderPlaced, Plotted

_NO_ORDER = 0  # ids count from 1, so the gate refuses to cancel this one


class OrderKey(NamedTuple):
    """What an order is in any run of the same decisions. An exit has the `at` and `action` of its entry."""

    at: int
    action: int | None
    symbol: str
    kinds: tuple[str, ...]  # the entry's, and then the exit's
    occurrence: int = 0  # an entry that fills in parts may bring several exits of a kind


class OrderKeys:
    def __init__(self) -> None:
        self.by_id: dict[int, OrderKey] = {}
        self.ids: dict[OrderKey, int] = {}
        self._counts = Counter[OrderKey]()

    def add(self, events: Iterable[Event]) -> None:
        for order in events:
            if isinstance(order, OrderPlaced) and order.order_id not in self.by_id:
                entry = self.by_id.get(order.parent_id or _NO_ORDER) if order.action is None else None
                if entry:
                    first = OrderKey(entry.at, entry.action, order.symbol, (*entry.kinds, order.kind))
                else:
                    first = OrderKey(order.at, order.action, order.symbol, (order.kind,))
                key = first._replace(occurrence=self._counts[first])
                self._counts[first] += 1
                self.by_id[order.order_id], self.ids[key] = key, order.order_id


class RecostAgent(RecordedAgent):
    """`journal` is the new run's, and keeps all of its events pending."""

    def __init__(self, log: Sequence[Event], journal: Journal) -> None:
        super().__init__(list(_played_again(log)))
        self._log = log
        self._journal = journal
        self._seen = 0
        self._old_keys, self._new_keys = OrderKeys(), OrderKeys()

    def propose(self, ctx: Context, action: Action) -> None:
        if isinstance(action, CancelOrders) and action.order_id is not None:
            action = replace(action, order_id=self._counterpart(ctx, action.order_id))
        super().propose(ctx, action)

    def _counterpart(self, ctx: Context, order_id: int) -> int:
        """The id that the same order has here. A cancel must never reach another order that has come by its id."""
        open_orders, at = ctx._desk.broker.orders, ctx._view.at
        if not self._seen:
            self._old_keys.add(self._log)
        self._new_keys.add(entry.event for entry in self._journal.pending[self._seen :])
        self._seen = len(self._journal.pending)
        key = self._old_keys.by_id.get(order_id)
        if key is None or key.at > at:
            return _NO_ORDER if order_id in open_orders else order_id
        if key.at == at:  # this decision's orders are not in the journal yet
            self._new_keys.add(order for order in open_orders.values() if order.at == at)
        return self._new_keys.ids.get(key, _NO_ORDER)


def _played_again(log: Sequence[Event]) -> Iterator[Event]:
    """Without the model's calls, which tell of another account. Outside calls stay, for the warning that they bring."""
    decided = [event for event in log if isinstance(event, Decision | DecisionFailed)]
    has_signals = any(isinstance(action, OpenSignal) for each in decided for action in getattr(each, "actions", ()))
    for event in log:
        if isinstance(event, FeaturesComputed):
            if has_signals and event.wakes is not None:
                # A wake waits while a signal is open. If that ends sooner here, the wake is spent before its decision.
                times = {each.at for each in decided if event.at <= each.at <= event.through}
                yield replace(event, wakes=tuple(sorted({*event.wakes, *times})))
            else:
                yield event
        elif isinstance(event, Decision | DecisionFailed | Plotted) or (isinstance(event, ToolCall) and event.outside):
            yield event
