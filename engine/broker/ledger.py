"""The account's books: a fold of fills and payments. Callers run it in `money.exact`."""

from collections.abc import Mapping
from decimal import Decimal
from functools import cached_property

from msgspec import Struct

from backtape.engine.money import ONE, ZERO, decimal_of, to_cash, to_float_digits
from backtape.events.actions import Side
from backtape.events.base import Event
from backtape.events.run import Dividend, Fill, Funding, Shortfall, Split
from backtape.events.spec import MarketKind

Marks = Mapping[str, Decimal]
_COST_STEP = Decimal("1e-24")


class Holding(Struct, frozen=True, dict=True):
    qty: Decimal  # negative when short
    cost: Decimal  # quantity times average entry price, with the same sign
    margin: Decimal  # initial margin: entry notional over leverage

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


class Ledger:
    """On a perpetual, cash moves by realised profit. On spot, it moves by the whole notional."""

    __slots__ = ("cash", "holdings", "is_spot")

    def __init__(self, is_spot: bool, cash: Decimal, holdings: Mapping[str, Holding] | None = None) -> None:
        self.is_spot = is_spot
        self.cash = cash
        self.holdings = dict(holdings) if holdings else {}

    @classmethod
    def opened(cls, kind: MarketKind, cash: float) -> "Ledger":
        return cls(kind == "spot", to_cash(decimal_of(cash)))

    def copy(self) -> "Ledger":
        return Ledger(self.is_spot, self.cash, self.holdings)

    def qty(self, symbol: str) -> Decimal:
        return self.holdings.get(symbol, _FLAT).qty

    def equity(self, marks: Marks) -> Decimal:
        equity = self.cash
        for symbol, holding in self.holdings.items():
            equity += holding.qty * marks[symbol] - (ZERO if self.is_spot else holding.cost)
        return equity

    def free_funds(self, marks: Marks) -> Decimal:
        """What is left to open positions with. Negative when the account is overdrawn."""
        if self.is_spot:
            return self.cash
        free = self.cash
        for symbol, holding in self.holdings.items():
            free += holding.qty * marks[symbol] - holding.cost - holding.margin
        return to_cash(free)

    def apply(self, event: Event) -> None:
        if isinstance(event, Fill):
            self.trade(event.symbol, signed(event.side, event.qty), event.price, event.fee, event.leverage)
        elif isinstance(event, Funding | Dividend | Shortfall):
            self.cash += event.amount
        elif isinstance(event, Split) and (held := self.holdings.get(event.symbol)):
            self.holdings[event.symbol] = Holding(to_float_digits(held.qty * event.ratio), held.cost, held.margin)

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
        self.cash += (-to_cash(change * price) if self.is_spot else realised) - fee
        if qty:
            self.holdings[symbol] = Holding(qty, cost, margin)
        else:
            self.holdings.pop(symbol, None)
        return realised
