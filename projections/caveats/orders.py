"""Orders that did what they were not placed to do."""

from collections.abc import Iterable, Iterator

from backtape.events.base import Event
from backtape.events.run import Fill, OrderCancelled, OrderPlaced, Split
from backtape.projections.caveats.wording import instance_of, warning
from backtape.projections.figures import amount, counted
from backtape.projections.tally import Seen, see

_DUST = 1e-9  # of a position
_PLAIN_KINDS = ("market", "limit", "stop", "stop_limit")


class OrderWatch:
    def __init__(self) -> None:
        self.waiting: dict[int, OrderPlaced] = {}
        self.first_orders: dict[str, OrderPlaced] = {}  # by symbol
        self._held: dict[str, float] = {}
        self._coming: dict[
            str, dict[int, float]
        ] = {}  # by symbol, what each waiting market order or target will change
        self._exits: set[int] = set()  # the waiting orders that only reduced a position when they were placed
        self._seen: dict[str, Seen[tuple[Fill, float]]] = {}

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if type(event) is OrderPlaced:
                self._place(event)
            elif type(event) is Fill:
                self._fill(event)
            elif type(event) is OrderCancelled:
                self._end(event.order_id, event.symbol)
            elif type(event) is Split and event.symbol in self._held:
                self._held[event.symbol] = self._held[event.symbol] * float(event.ratio) - float(event.odd_lot or 0)

    def caveats(self) -> Iterator[str]:
        if seen := self._seen.get("exit_opened"):
            fill, position = seen.first
            yield warning(
                f"{counted(seen.count, 'order')} placed as an exit opened a position instead",
                fill.at,
                f"{instance_of(fill)}, which left {amount(abs(position))} {'long' if position > 0 else 'short'}",
                "Set exits with ctx.protect, or give them reduce_only=True.",
            )

    def _place(self, order: OrderPlaced) -> None:
        self.waiting[order.order_id] = order
        self.first_orders.setdefault(order.symbol, order)
        if order.kind not in _PLAIN_KINDS and order.kind != "target":
            return
        coming = self._coming.setdefault(order.symbol, {})
        expected = self._held.get(order.symbol, 0.0) + sum(coming.values())
        change = float(order.qty) if order.side == "buy" else -float(order.qty)
        only_reduces = expected * change < 0 and abs(change) <= abs(expected) * (1 + _DUST)
        if only_reduces and not order.reduce_only and order.kind != "target":  # a target may reverse on purpose
            self._exits.add(order.order_id)
        if order.kind in ("market", "target"):
            coming[order.order_id] = change

    def _fill(self, fill: Fill) -> None:
        change = float(fill.qty) if fill.side == "buy" else -float(fill.qty)
        held = self._held.get(fill.symbol, 0.0) + change
        self._held[fill.symbol] = held = held if abs(held) > abs(change) * _DUST else 0.0
        if fill.order_id in self._exits and held * change > 0:
            see(self._seen, "exit_opened", (fill, held))
            self._exits.discard(fill.order_id)
        if not fill.remaining:
            self._end(fill.order_id, fill.symbol)
        elif fill.order_id in self._coming.get(fill.symbol, ()):
            self._coming[fill.symbol][fill.order_id] -= change

    def _end(self, order_id: int, symbol: str) -> None:
        self.waiting.pop(order_id, None)
        self._coming.get(symbol, {}).pop(order_id, None)
        self._exits.discard(order_id)
