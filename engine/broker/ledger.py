"""The account's books: a fold of fills and payments. Callers run it in `money.exact`."""

from collections.abc import Mapping
from decimal import Decimal
from functools import cached_property

from msgspec import Struct

from backtape.engine.money import ONE, ZERO, decimal_of, to_cash, to_float_digits
from backtape.events.actions import Side
from backtape.events.base import Event
from backtape.events.config import RunConfig
from backtape.events.run import Dividend, Fill, Funding, Interest, Shortfall, Split
from backtape.events.spec import MarketKind

Marks = Mapping[str, Decimal]
DUST = Decimal("1e-9")  # of a position
_COST_STEP = Decimal("1e-24")


class Holding(Struct, frozen=True, dict=True):
    qty: Decimal  # negative when short
    cost: Decimal  # quantity times average entry price, with the same sign
    margin: Decimal  # entry notional over leverage; if isolated, with the funding since

    @property
    def entry_price(self) -> Decimal:
        return self.cost / self.qty

    @cached_property
    def floats(self) -> tuple[float, float, float]:
        """The fields, for estimates that spare exact arithmetic."""
        return float(self.qty), float(self.cost), float(self.margin)


_FLAT = Holding(ZERO, ZERO, ZERO)


def signed(side: Side, qty: Decimal) -> Decimal:
    return qty if side == "buy" else -qty


def opening_part(held: Decimal, change: Decimal) -> Decimal:
    """The part of a signed change that adds to a position or opens one, rather than closing what is held."""
    if held * change >= 0:
        return change
    return held + change if abs(change) > abs(held) else ZERO


def is_dust_from(held: Decimal, change: Decimal) -> bool:
    """Whether a signed change would close the position, but for a sliver either way."""
    return abs(held + change) < abs(held) * DUST


def odd_lot_sale(split: Split) -> Fill | None:
    """A split's cash settlement, as the fill that it amounts to. The log does not hold it as one."""
    if split.odd_lot is None or split.price is None:
        return None
    return Fill(
        at=split.at,
        order_id=0,
        symbol=split.symbol,
        side="sell" if split.odd_lot > 0 else "buy",
        qty=abs(split.odd_lot),
        price=split.price,
        fee=ZERO,
        slippage=ZERO,
        kind="market",
        liquidity="taker",
        filled_at=split.at,
    )


class Ledger:
    """On a perpetual, cash moves by realised profit. With shares, it moves by the whole notional."""

    __slots__ = ("cash", "holdings", "is_isolated", "is_spot", "kind", "margin_follows_price", "pays_in_full")

    def __init__(
        self, kind: MarketKind, cash: Decimal, is_isolated: bool = False, margin_follows_price: bool = True
    ) -> None:
        self.kind = kind
        self.is_spot = kind == "spot"
        self.pays_in_full = kind != "perp"
        self.is_isolated = is_isolated
        self.margin_follows_price = margin_follows_price
        self.cash = cash
        self.holdings: dict[str, Holding] = {}

    @classmethod
    def opened(cls, kind: MarketKind, cash: float) -> "Ledger":
        """Enough for cash, positions and equity. Margin needs `of`."""
        return cls(kind, to_cash(decimal_of(cash)))

    @classmethod
    def of(cls, config: RunConfig) -> "Ledger":
        cash, is_isolated = to_cash(decimal_of(config.broker.cash)), config.broker.margin == "isolated"
        return cls(config.market.kind, cash, is_isolated, config.rules.margin_follows_price)

    def copy(self) -> "Ledger":
        return self.holding(self.cash, dict(self.holdings))

    def holding(self, cash: Decimal, holdings: dict[str, Holding]) -> "Ledger":
        """An account of the same kind with other contents."""
        other = Ledger(self.kind, cash, self.is_isolated, self.margin_follows_price)
        other.holdings = holdings
        return other

    def qty(self, symbol: str) -> Decimal:
        return self.holdings.get(symbol, _FLAT).qty

    def equity(self, marks: Marks) -> Decimal:
        equity = self.cash
        for symbol, holding in self.holdings.items():
            equity += holding.qty * marks[symbol] - (ZERO if self.pays_in_full else holding.cost)
        return equity

    def free_funds(self, marks: Marks) -> Decimal:
        """What is left to open positions with. Negative when the account is overdrawn."""
        if self.is_spot:
            return self.cash
        if self.is_isolated:
            return to_cash(self.cash - sum(holding.margin for holding in self.holdings.values()))
        free = self.cash
        for symbol, holding in self.holdings.items():
            value = holding.qty * marks[symbol]
            margin = holding.margin * value / holding.cost if self.margin_follows_price else holding.margin
            free += value - (ZERO if self.pays_in_full else holding.cost) - margin
        return to_cash(free)

    def apply(self, event: Event) -> None:
        if isinstance(event, Fill):
            self.trade(event.symbol, signed(event.side, event.qty), event.price, event.fee, event.leverage)
        elif isinstance(event, Funding | Dividend):
            self.cash += event.amount
            if self.is_isolated and (held := self.holdings.get(event.symbol)):
                self.holdings[event.symbol] = Holding(held.qty, held.cost, held.margin + event.amount)
        elif isinstance(event, Shortfall | Interest):
            self.cash += event.amount
        elif isinstance(event, Split):
            self.restate(event)
            if sale := odd_lot_sale(event):
                self.apply(sale)

    def restate(self, split: Split) -> None:
        if held := self.holdings.get(split.symbol):
            self.holdings[split.symbol] = Holding(to_float_digits(held.qty * split.ratio), held.cost, held.margin)

    def trade(self, symbol: str, change: Decimal, price: Decimal, fee: Decimal, leverage: Decimal | None) -> Decimal:
        """Books a signed quantity and returns the profit that it realised, before the fee."""
        held = self.holdings.get(symbol, _FLAT)
        opening = opening_part(held.qty, change)
        qty, cost, margin, realised = held.qty + change, held.cost, held.margin, ZERO
        if closing := change - opening:
            if left := held.qty + closing:
                kept = left / held.qty
                cost, margin = (cost * kept).quantize(_COST_STEP), (margin * kept).quantize(_COST_STEP)
            else:
                cost = margin = ZERO
            realised = to_cash(-closing * price - (held.cost - cost))
        if opening:
            cost += opening * price
            margin += abs(opening) * price / (leverage or ONE)
        self.cash += (-to_cash(change * price) if self.pays_in_full else realised) - fee
        if qty:
            self.holdings[symbol] = Holding(qty, cost, margin)
        else:
            self.holdings.pop(symbol, None)
        return realised
