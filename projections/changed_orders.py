"""The orders that fared differently in two runs of the same decisions. Another price, fee or target's size does not."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from msgspec import Struct

from backtape.engine.recost import OrderKey, OrderKeys
from backtape.events.base import Event
from backtape.events.run import ActionRejected, Decision, Fill, Liquidation, OrderCancelled, OrderPlaced
from backtape.events.times import to_iso
from backtape.projections.decisions import action_text
from backtape.projections.figures import amount

_NOT_PLACED = "not placed"


class ChangedOrder(Struct, frozen=True, kw_only=True):
    at: int  # of the decision behind it, if there is one
    time: str
    symbol: str | None
    order: str
    was: str
    now: str
    was_order_id: int | None = None
    order_id: int | None = None


class _Fate(NamedTuple):
    """Two orders fared alike if they have the same `outcome`."""

    outcome: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.outcome}: {self.detail}" if self.detail else self.outcome


class _Fates:
    def __init__(self, log: Sequence[Event]) -> None:
        self.keys = OrderKeys()
        self.keys.add(log)
        self.decisions: dict[int, Decision] = {}
        self.refusals: dict[tuple[int, int | None], ActionRejected] = {}
        self.liquidations: dict[tuple[int, str], Liquidation] = {}
        self._placed: dict[int, OrderPlaced] = {}
        self._fills: dict[int, Fill] = {}  # the last of each order
        self._cancels: dict[int, OrderCancelled] = {}
        for event in log:
            if isinstance(event, Fill):
                self._fills[event.order_id] = event
            elif isinstance(event, OrderPlaced):
                self._placed[event.order_id] = event
            elif isinstance(event, Decision):
                self.decisions[event.at] = event
            elif isinstance(event, OrderCancelled):
                self._cancels[event.order_id] = event
            elif isinstance(event, ActionRejected):
                self.refusals[event.at, event.action] = event
            elif isinstance(event, Liquidation):
                self.liquidations[event.at, event.symbol] = event

    def ending(self, order_id: int | None) -> tuple[object, ...] | None:
        """Quicker to compare than a fate, and equal only where the fates are."""
        if order_id is None:
            return None
        fill, cancel = self._fills.get(order_id), self._cancels.get(order_id)
        return fill and (fill.at, fill.remaining is None), cancel and (cancel.at, cancel.reason)

    def of_action(self, at: int, index: int | None, otherwise: str) -> _Fate:
        if refusal := self.refusals.get((at, index)):
            return _Fate(f"refused by {refusal.rule}", refusal.reason)
        if index is not None and at not in self.decisions:
            return _Fate("not played", "no agent is asked while every symbol is in a signal")
        return _Fate(otherwise)

    def of_order(self, key: OrderKey) -> _Fate:
        if (order_id := self.keys.ids.get(key)) is None:
            return self.of_action(key.at, key.action, _NOT_PLACED) if len(key.kinds) == 1 else _Fate(_NOT_PLACED)
        fill, cancel = self._fills.get(order_id), self._cancels.get(order_id)
        filled = fill and f"filled {'in part ' if cancel or fill.remaining else ''}at {to_iso(fill.at)}"
        if cancel:
            cancelled = f"cancelled at {to_iso(cancel.at)} ({cancel.reason})"
            return _Fate(f"{filled}, and {cancelled}" if filled else cancelled, cancel.detail)
        return _Fate(filled or "still open")

    def text(self, key: OrderKey) -> str:
        order = self._placed[self.keys.ids[key]]
        if key.action is None:
            return f"The {order.kind.replace('_', '-')} order to {order.side} {amount(order.qty)} {order.symbol}"
        action = self.decisions[key.at].actions[key.action]
        if len(key.kinds) > 1 or order.whole_position:
            return f"The {order.kind.replace('_', '-')} of: {action_text(action)}"
        return action_text(action) if hasattr(action, "symbol") else f"{key.symbol} in: {action_text(action)}"


def changed_orders(before: Sequence[Event], after: Sequence[Event]) -> list[ChangedOrder]:
    if all(one == other for one, other in zip_longest(_course(before), _course(after))):
        return []
    was, now = _Fates(before), _Fates(after)
    changes = [*_orders(was, now), *_other_actions(was, now), *_liquidations(was, now)]
    return sorted(changes, key=lambda change: change.at)


def _course(log: Sequence[Event]) -> Iterator[tuple[object, ...]]:
    """If this is equal, as it mostly is, no order has to be matched with its counterpart."""
    for event in log:
        if isinstance(event, Fill):
            yield event.at, event.order_id, event.symbol, event.kind, event.remaining is None
        elif isinstance(event, OrderPlaced):
            yield event.at, event.order_id, event.symbol, event.kind, event.action, event.parent_id
        elif isinstance(event, OrderCancelled):
            yield event.at, event.order_id, event.reason
        elif isinstance(event, ActionRejected):
            yield event.at, event.action, event.rule, None
        elif isinstance(event, Decision) and event.actions:
            yield (event.at,)


def _orders(was: _Fates, now: _Fates) -> Iterator[ChangedOrder]:
    listed = set[OrderKey]()
    for key in was.keys.ids | now.keys.ids:
        old_id, new_id = was.keys.ids.get(key), now.keys.ids.get(key)
        if was.ending(old_id) == now.ending(new_id):
            continue
        if None in (old_id, new_id) and key._replace(kinds=key.kinds[:-1], occurrence=0) in listed:
            continue  # its entry tells the story
        listed.add(key)
        order = (now if old_id is None else was).text(key)
        yield _change(key.at, key.symbol, order, was.of_order(key), now.of_order(key), old_id, new_id)


def _other_actions(was: _Fates, now: _Fates) -> Iterator[ChangedOrder]:
    """Those that placed no order in either run, as a cancel never does."""
    skipped = [(at, index) for at in was.decisions.keys() - now.decisions.keys() for index in _indices(was, at)]
    if not (doubtful := {*was.refusals, *now.refusals, *skipped}):
        return
    for at, index in sorted(doubtful - {(key.at, key.action) for key in was.keys.ids | now.keys.ids}):
        old, new = was.of_action(at, index, "accepted"), now.of_action(at, index, "accepted")
        if old.outcome != new.outcome and index is not None:
            action = was.decisions[at].actions[index]
            yield _change(at, getattr(action, "symbol", None), action_text(action), old, new)


def _indices(fates: _Fates, at: int) -> range:
    return range(len(fates.decisions[at].actions))


def _liquidations(was: _Fates, now: _Fates) -> Iterator[ChangedOrder]:
    for at, symbol in sorted(was.liquidations.keys() ^ now.liquidations.keys()):
        old, new = was.liquidations.get((at, symbol)), now.liquidations.get((at, symbol))
        fates = [_Fate(f"{amount(each.qty)} at {amount(each.price)}" if each else "none") for each in (old, new)]
        old_id, new_id = (each.order_id if each else None for each in (old, new))
        yield _change(at, symbol, f"Liquidation of {symbol}", fates[0], fates[1], old_id, new_id)


def _change(
    at: int,
    symbol: str | None,
    order: str,
    was: _Fate,
    now: _Fate,
    old_id: int | None = None,
    new_id: int | None = None,
) -> ChangedOrder:
    return ChangedOrder(
        at=at,
        time=to_iso(at),
        symbol=symbol,
        order=order,
        was=str(was),
        now=str(now),
        was_order_id=old_id,
        order_id=new_id,
    )
