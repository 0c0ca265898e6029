"""Fills gathered into trades. The agent and the reports read the same fold."""

from dataclasses import dataclass
from decimal import Decimal

from msgspec import Struct

from backtape.engine.broker.ledger import Ledger, odd_lot_sale, opening_part, signed
from backtape.engine.money import ZERO
from backtape.events.base import Event
from backtape.events.run import Dividend, Fill, Funding, Interest, Shortfall, SignalClosed, Split

ACCOUNT_EVENTS = (Fill, Funding, Dividend, Split, Shortfall, Interest)
_WHY_A_SIGNAL_ENDS = ("take_profit", "stop_loss", "time_expired")


class Trade(Struct, frozen=True, kw_only=True, gc=False):
    """From flat to flat or to a reversal. While open, `closed_at` is None and `pnl_usd` is what it has realised."""

    symbol: str
    side: str
    opened_at: int
    closed_at: int | None
    qty: float  # all that was entered
    entry_price: float
    exit_price: float | None
    pnl_usd: float  # net of fees, funding and borrowing fees, with dividends
    return_pct: float  # of the entry notional
    fees_usd: float
    funding_usd: float  # positive when paid
    exit_kind: str | None
    entry_order_id: int
    exit_order_id: int | None
    tag: str | None = None  # its entry's
    exit_tag: str | None = None
    borrow_fees_usd: float = 0.0
    ambiguous: bool = False  # whether any of its fills was


@dataclass(slots=True)
class _Running:
    entry: Fill
    exit: Fill | None = None
    entered_qty: Decimal = ZERO
    entered_value: Decimal = ZERO
    exited_qty: Decimal = ZERO
    exited_value: Decimal = ZERO
    gains: Decimal = ZERO
    fees: Decimal = ZERO
    funding_paid: Decimal = ZERO
    borrow_fees: Decimal = ZERO
    exit_kind: str | None = None
    ambiguous: bool = False

    def trade(self) -> Trade:
        pnl = self.gains - self.fees - self.funding_paid - self.borrow_fees
        return Trade(
            symbol=self.entry.symbol,
            side="long" if self.entry.side == "buy" else "short",
            opened_at=self.entry.filled_at,
            closed_at=self.exit.filled_at if self.exit else None,
            qty=float(self.entered_qty),
            entry_price=float(self.entered_value / self.entered_qty),
            exit_price=float(self.exited_value / self.exited_qty) if self.exited_qty else None,
            pnl_usd=float(pnl),
            return_pct=float(pnl * 100 / self.entered_value),
            fees_usd=float(self.fees),
            funding_usd=float(self.funding_paid),
            exit_kind=self.exit_kind,
            entry_order_id=self.entry.order_id,
            exit_order_id=(self.exit and self.exit.order_id) or None,
            tag=self.entry.tag,
            exit_tag=self.exit.tag if self.exit else None,
            borrow_fees_usd=float(self.borrow_fees),
            ambiguous=self.ambiguous,
        )


class TradeBook:
    """Takes a run's events in order, and books them in its ledger. Callers run it in `money.exact`."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self._opened: list[_Running] = []
        self._closed: list[_Running] = []
        self._by_symbol: dict[str, list[_Running]] = {}

    def trades(self) -> list[Trade]:
        """In the order in which they were opened."""
        return [running.trade() for running in self._opened]

    def closed(self, after: int = 0) -> list[Trade]:
        """In the order in which they were closed, but for the first so many."""
        return [running.trade() for running in self._closed[after:]]

    def add(self, event: Event) -> None:
        if isinstance(event, Fill):
            self._fill(event, event.kind)
        elif isinstance(event, Split):
            self._split(event)
        elif isinstance(event, SignalClosed):
            # The signal's exit was a market order, which says nothing of why it was placed.
            if event.reason in _WHY_A_SIGNAL_ENDS:
                self._by_symbol[event.symbol][-1].exit_kind = event.reason
        else:
            self.ledger.apply(event)
            self._attribute(event)

    def _fill(self, fill: Fill, kind: str) -> None:
        change = signed(fill.side, fill.qty)
        held = self.ledger.qty(fill.symbol)
        opening = abs(opening_part(held, change))
        realised = self.ledger.trade(fill.symbol, change, fill.price, fill.fee, fill.leverage)
        trades = self._by_symbol.setdefault(fill.symbol, [])
        opening_fee = fill.fee * opening / fill.qty
        if closing := fill.qty - opening:
            running = trades[-1]
            running.exited_qty += closing
            running.exited_value += closing * fill.price
            running.gains += realised
            running.fees += fill.fee - opening_fee
            running.ambiguous |= fill.ambiguous
            if closing == abs(held):
                running.exit, running.exit_kind = fill, kind
                self._closed.append(running)
        if opening:
            if not trades or trades[-1].exit:
                trades.append(_Running(fill))
                self._opened.append(trades[-1])
            running = trades[-1]
            running.entered_qty += opening
            running.entered_value += opening * fill.price
            running.fees += opening_fee
            running.ambiguous |= fill.ambiguous

    def _split(self, split: Split) -> None:
        if self.ledger.qty(split.symbol):
            self.ledger.restate(split)
            running = self._by_symbol[split.symbol][-1]
            running.entered_qty *= split.ratio
            running.exited_qty *= split.ratio
            if sale := odd_lot_sale(split):
                self._fill(sale, "split")

    def _attribute(self, event: Event) -> None:
        if isinstance(event, Funding):
            self._open_at(event.symbol, event.settled_at).funding_paid -= event.amount
        elif isinstance(event, Interest):
            for symbol, fee in event.borrow_fees.items():
                self._open_at(symbol, event.since, may_open_then=False).borrow_fees += fee
        elif isinstance(event, Dividend):
            self._by_symbol[event.symbol][-1].gains += event.amount

    def _open_at(self, symbol: str, at: int, may_open_then: bool = True) -> _Running:
        """A payment is logged after its bar's fills, which may have ended the trade that owed it."""
        trades = self._by_symbol[symbol]
        since = (each for each in reversed(trades) if (each.entry.filled_at if may_open_then else each.entry.at) <= at)
        return next(since, trades[-1])
