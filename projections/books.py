"""The account after every event, and the trades that it made."""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

from msgspec import Struct

from backtape.engine.broker.ledger import Ledger, opening_part, signed
from backtape.engine.money import ZERO, exact
from backtape.events.base import Event
from backtape.events.config import RunConfig
from backtape.events.run import Dividend, Fill, Funding, Shortfall, Split


class Trade(Struct, frozen=True, kw_only=True, gc=False):
    """From flat to flat or to a reversal. While open, `closed_at` is None and `pnl_usd` is what it has realised."""

    symbol: str
    side: str
    opened_at: int
    closed_at: int | None
    qty: float  # all that was entered
    entry_price: float
    exit_price: float | None
    pnl_usd: float  # net of fees and funding, with dividends
    return_pct: float  # of the entry notional
    fees_usd: float
    funding_usd: float  # positive when paid
    exit_kind: str | None
    entry_order_id: int
    exit_order_id: int | None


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

    def trade(self) -> Trade:
        pnl = self.gains - self.fees - self.funding_paid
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
            exit_kind=self.exit.kind if self.exit else None,
            entry_order_id=self.entry.order_id,
            exit_order_id=self.exit.order_id if self.exit else None,
        )


class Books:
    def __init__(self, config: RunConfig) -> None:
        self.ledger = Ledger.opened(config.market.kind, config.broker.cash)
        self.starting_cash = float(self.ledger.cash)
        self.cash_steps: list[tuple[int, float]] = []  # from this tick on, this cash
        self.position_steps: dict[str, list[tuple[int, float, float]]] = {}  # likewise the quantity and its basis
        self._trades: list[_Running] = []
        self._by_symbol: dict[str, list[_Running]] = {}

    @exact
    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, Fill):
                self._fill(event)
            elif isinstance(event, (Funding, Dividend, Split, Shortfall)):
                self.ledger.apply(event)
                self._attribute(event)
            else:
                continue
            self.cash_steps.append((event.at, float(self.ledger.cash)))

    @exact
    def trades(self) -> list[Trade]:
        return [running.trade() for running in self._trades]

    def _fill(self, fill: Fill) -> None:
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
            if closing == abs(held):
                running.exit = fill
        if opening:
            if not trades or trades[-1].exit:
                trades.append(_Running(fill))
                self._trades.append(trades[-1])
            running = trades[-1]
            running.entered_qty += opening
            running.entered_value += opening * fill.price
            running.fees += opening_fee
        self._step(fill.at, fill.symbol)

    def _attribute(self, event: Funding | Dividend | Split | Shortfall) -> None:
        if isinstance(event, Funding):
            # A payment from inside a bar is logged after the bar's fills, which may have ended the trade that owed it.
            owing = (each for each in reversed(self._by_symbol[event.symbol]) if _was_open(each, event))
            next(owing, self._by_symbol[event.symbol][-1]).funding_paid -= event.amount
        elif isinstance(event, Dividend):
            self._by_symbol[event.symbol][-1].gains += event.amount
        elif isinstance(event, Split) and self.ledger.qty(event.symbol):
            running = self._by_symbol[event.symbol][-1]
            running.entered_qty *= event.ratio
            running.exited_qty *= event.ratio
            self._step(event.at, event.symbol)

    def _step(self, at: int, symbol: str) -> None:
        holding = self.ledger.holdings.get(symbol)
        basis = float(holding.entry_price) if holding and not self.ledger.is_spot else 0.0
        self.position_steps.setdefault(symbol, []).append((at, float(holding.qty) if holding else 0.0, basis))


def _was_open(running: _Running, payment: Funding) -> bool:
    return running.entry.filled_at <= payment.settled_at
