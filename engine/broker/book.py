"""The open orders, indexed so that a tick or a decision costs nothing for those that it does not touch."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Iterator
from decimal import Decimal
from math import inf

from msgspec.structs import replace

from backtape.engine.broker.orders import Order, waits_for_fall
from backtape.engine.money import ONE, ZERO
from backtape.events.run import OrderCancelled

Level = tuple[Decimal, float]  # a price, and the id of the order that waits for it


class Entries:
    """Totals over a symbol's resting orders that may open a position."""

    __slots__ = ("buy_qty", "count", "margin", "notional", "sell_qty")

    def __init__(self) -> None:
        self.count = 0
        self.buy_qty = self.sell_qty = self.notional = self.margin = ZERO

    def add(self, order: Order, price: Decimal, sign: int) -> None:
        qty = order.qty * sign
        self.count += sign
        self.notional += qty * price
        self.margin += qty * price / (order.leverage or ONE)
        if order.side == "buy":
            self.buy_qty += qty
        else:
            self.sell_qty += qty


class SymbolOrders:
    __slots__ = ("entries", "falls", "ids", "reducers", "rises", "trails", "urgent")

    def __init__(self) -> None:
        self.ids: dict[int, None] = {}  # oldest first
        self.urgent: set[int] = set()  # these meet the next open, wherever it lies
        self.falls: list[Level] = []  # both by price
        self.rises: list[Level] = []
        self.reducers: set[int] = set()
        self.trails: set[int] = set()
        self.entries = Entries()

    def reached(self, low: Decimal, high: Decimal) -> Iterator[int]:
        """Those whose level a price between these two is at or beyond."""
        for _, order_id in self.falls[bisect_left(self.falls, (low, -inf)) :]:
            yield int(order_id)
        for _, order_id in self.rises[: bisect_right(self.rises, (high, inf))]:
            yield int(order_id)


class OrderBook:
    """Callers run it in `money.exact`. Sets are sorted before use, so that no log depends on their order."""

    def __init__(self) -> None:
        self.orders: dict[int, Order] = {}  # oldest first
        self.by_symbol: dict[str, SymbolOrders] = {}  # of the symbols that have any
        self.arriving: set[int] = set()  # those that have not met an open yet
        self.immediate: dict[int, Order] = {}  # those that wait for no price, in no order that can be relied on
        self.targets: dict[str, Order] = {}  # each symbol's newest
        self.expiries: list[tuple[int, int]] = []  # by time, with the order's id
        self.doubts: frozenset[str | int] = frozenset()  # a symbol or an order whose next fill is ambiguous
        self.fees_prepaid: dict[int, Decimal] = {}  # by a minimum fee, for a partly filled order; replaced, not changed
        self._exits: dict[int, set[int]] = {}  # by their entry's id
        self._spare: dict[str, SymbolOrders] = {}  # empty ones, to use again
        self._undo: list[tuple[int, Order | None, bool]] = []
        self._last_id = 0

    def next_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def add(self, order: Order) -> Order:
        order = replace(order, order_id=self.next_id())
        self._set(order.order_id, order, True)
        return order

    def put(self, order: Order) -> Order:
        """Replaces the order that has this id."""
        self._set(order.order_id, order, order.order_id in self.arriving)
        return order

    def arrive(self, order: Order) -> None:
        if order.order_id in self.arriving:
            self._undo.append((order.order_id, order, True))
            self.arriving.remove(order.order_id)
            if order.price is not None:
                self.by_symbol[order.symbol].urgent.remove(order.order_id)

    def remove(self, order_id: int) -> Order:
        order = self.orders[order_id]
        self._set(order_id, None, False)
        if order_id in self.fees_prepaid:
            self.fees_prepaid = {key: fee for key, fee in self.fees_prepaid.items() if key != order_id}
        return order

    def cancel(
        self, order_id: int, at: int, reason: str, detail: str = "", action: int | None = None
    ) -> OrderCancelled:
        symbol = self.remove(order_id).symbol
        return OrderCancelled(at=at, order_id=order_id, symbol=symbol, reason=reason, detail=detail, action=action)

    def rests(self, order: Order) -> bool:
        return order.price is not None and order.order_id in self.orders

    def of(self, symbol: str) -> list[Order]:
        return [self.orders[order_id] for order_id in self.by_symbol[symbol].ids] if symbol in self.by_symbol else []

    def at_next_open(self, symbol: str) -> list[Order]:
        """The symbol's orders that wait for no price."""
        urgent = self._listed(self.by_symbol[symbol].urgent) if symbol in self.by_symbol else []
        return [order for order in urgent if order.price is None]

    def reducers(self, symbol: str) -> list[Order]:
        return self._listed(self.by_symbol[symbol].reducers) if symbol in self.by_symbol else []

    def trails(self, symbol: str) -> list[Order]:
        return self._listed(self.by_symbol[symbol].trails) if symbol in self.by_symbol else []

    def reached(self, symbol: str, low: Decimal, high: Decimal) -> list[Order]:
        return self._listed(set(self.by_symbol[symbol].reached(low, high))) if symbol in self.by_symbol else []

    def exits_of(self, entry_id: int) -> list[Order]:
        return self._listed(self._exits[entry_id]) if entry_id in self._exits else []

    def savepoint(self) -> Callable[[], None]:
        """Good until the next `settle`."""
        length, saved = len(self._undo), (self._last_id, self.doubts, self.fees_prepaid)

        def roll_back() -> None:
            restored = set()
            while len(self._undo) > length:
                order_id, order, is_arriving = self._undo.pop()
                if order is not None and order_id not in self.orders:
                    restored.add(order.symbol)
                self._write(order_id, order, is_arriving)
            self._last_id, self.doubts, self.fees_prepaid = saved
            if restored:
                self._put_oldest_first(restored & self.by_symbol.keys())

        return roll_back

    def settle(self) -> None:
        self._undo.clear()

    def _listed(self, ids: set[int]) -> list[Order]:
        return [self.orders[order_id] for order_id in sorted(ids)]

    def _put_oldest_first(self, symbols: set[str]) -> None:
        self.orders = dict(sorted(self.orders.items()))
        for symbol in symbols:
            self.by_symbol[symbol].ids = dict.fromkeys(sorted(self.by_symbol[symbol].ids))

    def _set(self, order_id: int, order: Order | None, is_arriving: bool) -> None:
        self._undo.append((order_id, self.orders.get(order_id), order_id in self.arriving))
        self._write(order_id, order, is_arriving)

    def _write(self, order_id: int, order: Order | None, is_arriving: bool) -> None:
        if (old := self.orders.get(order_id)) is not None:
            own = self.by_symbol[old.symbol]
            self._unlist(old, own)
            if order is None:
                del self.orders[order_id], own.ids[order_id]
                if not own.ids:
                    self._spare[old.symbol] = self.by_symbol.pop(old.symbol)
        if order is not None:
            if order.symbol not in self.by_symbol:
                self.by_symbol[order.symbol] = self._spare.get(order.symbol) or SymbolOrders()
            own = self.by_symbol[order.symbol]
            self.orders[order_id], own.ids[order_id] = order, None
            self._list(order, own, is_arriving)

    def _list(self, order: Order, own: SymbolOrders, is_arriving: bool) -> None:
        order_id = order.order_id
        if is_arriving:
            self.arriving.add(order_id)
        if is_arriving or order.price is None:
            own.urgent.add(order_id)
        if order.price is None:
            self.immediate[order_id] = order
        else:
            insort(own.falls if waits_for_fall(order) else own.rises, (order.price, order_id))
            if not order.reduce_only:
                own.entries.add(order, order.price, 1)
            elif order.kind == "trailing_stop":
                own.trails.add(order_id)
        if order.kind == "target":
            if order_id >= self.targets.get(order.symbol, order).order_id:
                self.targets[order.symbol] = order
        elif order.reduce_only:
            own.reducers.add(order_id)
        if order.parent_id is not None:
            self._exits.setdefault(order.parent_id, set()).add(order_id)
        if order.expires_at is not None:
            insort(self.expiries, (order.expires_at, order_id))

    def _unlist(self, order: Order, own: SymbolOrders) -> None:
        order_id = order.order_id
        self.arriving.discard(order_id)
        own.urgent.discard(order_id)
        if order.price is None:
            del self.immediate[order_id]
        else:
            levels = own.falls if waits_for_fall(order) else own.rises
            del levels[bisect_left(levels, (order.price, order_id))]
            if not order.reduce_only:
                own.entries.add(order, order.price, -1)
            own.trails.discard(order_id)
        if order.kind == "target" and self.targets.get(order.symbol) is order:
            del self.targets[order.symbol]
            # An older one is left only while its bar is under way.
            if older := [each for each in self._listed(own.urgent) if each.kind == "target"]:
                self.targets[order.symbol] = older[-1]
        own.reducers.discard(order_id)
        if order.parent_id is not None:
            self._exits[order.parent_id].remove(order_id)
            if not self._exits[order.parent_id]:
                del self._exits[order.parent_id]
        if order.expires_at is not None:
            del self.expiries[bisect_left(self.expiries, (order.expires_at, order_id))]
