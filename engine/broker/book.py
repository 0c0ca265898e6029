"""The open orders."""

from collections.abc import Callable

from msgspec.structs import replace

from backtape.engine.broker.orders import Order
from backtape.events.run import OrderCancelled


class OrderBook:
    def __init__(self) -> None:
        self.orders: dict[int, Order] = {}
        self.arriving: set[int] = set()  # orders that have not met an open yet; only ever tested for membership
        self._last_id = 0

    def next_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def add(self, order: Order) -> Order:
        order = replace(order, order_id=self.next_id())
        self.orders[order.order_id] = order
        self.arriving.add(order.order_id)
        return order

    def remove(self, order_id: int) -> Order:
        self.arriving.discard(order_id)
        return self.orders.pop(order_id)

    def cancel(
        self, order_id: int, at: int, reason: str, detail: str = "", action: int | None = None
    ) -> OrderCancelled:
        symbol = self.remove(order_id).symbol
        return OrderCancelled(at=at, order_id=order_id, symbol=symbol, reason=reason, detail=detail, action=action)

    def of(self, symbol: str) -> list[Order]:
        return [order for order in self.orders.values() if order.symbol == symbol]

    def savepoint(self) -> Callable[[], None]:
        saved = dict(self.orders), set(self.arriving), self._last_id

        def roll_back() -> None:
            self.orders, self.arriving, self._last_id = saved

        return roll_back
