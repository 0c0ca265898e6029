"""Maintenance margin. Under cross margin the whole account stands behind every position; isolated, each has its own."""

from collections.abc import Iterator, Mapping
from decimal import Decimal

from backtape.engine.broker.costs import Terms
from backtape.engine.broker.ledger import Holding, Ledger, Marks
from backtape.engine.money import ONE, ZERO


class Pool:
    """Positions that are liquidated together, and the money behind them."""

    __slots__ = ("_pays_in_full", "_terms", "funds", "holdings")

    def __init__(self, funds: Decimal, holdings: Mapping[str, Holding], ledger: Ledger, terms: Terms) -> None:
        self.funds = funds
        self.holdings = holdings
        self._pays_in_full = ledger.pays_in_full
        self._terms = terms

    def cushion(self, marks: Marks) -> Decimal:
        """Equity above maintenance margin. The pool is liquidated where this reaches zero."""
        above = self.funds
        for symbol in self.holdings:
            above += self.share(symbol, marks[symbol])
        return above

    def share(self, symbol: str, mark: Decimal, tier_at: Decimal | None = None) -> Decimal:
        """What one position adds to the cushion, in the tier that it has at that mark or else at `tier_at`."""
        holding = self.holdings[symbol]
        value = holding.qty * mark
        rate, deduction = self._terms.of(symbol).tier(abs(value if tier_at is None else holding.qty * tier_at))
        return value - (ZERO if self._pays_in_full else holding.cost) - (rate * abs(value) - deduction)

    def breach_fraction(self, start: Marks, end: Marks) -> Decimal | None:
        """How far along a straight move of all prices the pool is liquidated, if it is."""
        if self.cushion(start) <= 0:
            return ZERO
        if self.cushion(end) > 0:
            return None
        # Within one set of tiers the cushion is a straight line, and any other set overstates it. So going back to
        # where the last point's line crosses zero closes in on the breach, and stops there.
        fraction, point = ONE, end
        for _ in range(1 + sum(len(self._terms.of(symbol).tiers) - 1 for symbol in self.holdings)):
            before, after = (self._cushion_in_tiers_of(point, marks) for marks in (start, end))
            if (nearer := before / (before - after)) >= fraction:
                break
            fraction = nearer
            point = {symbol: start[symbol] + (end[symbol] - start[symbol]) * fraction for symbol in self.holdings}
        return fraction

    def liquidation_price(self, symbol: str, marks: Marks) -> Decimal | None:
        """With the other positions' prices as they are. None if no price would do it."""
        holding = self.holdings[symbol]
        rest = self.cushion(marks) - self.share(symbol, marks[symbol]) - (ZERO if self._pays_in_full else holding.cost)
        tiers = self._terms.of(symbol).tiers
        prices = [(rest + deduction) / (rate * abs(holding.qty) - holding.qty) for rate, deduction in tiers]
        price = max(prices) if holding.qty > 0 else max(min(prices), ZERO)
        return price if price > 0 or holding.qty < 0 else None

    def _cushion_in_tiers_of(self, point: Marks, marks: Marks) -> Decimal:
        above = self.funds
        for symbol in self.holdings:
            above += self.share(symbol, marks[symbol], point[symbol])
        return above


def pools_of(ledger: Ledger, terms: Terms) -> Iterator[Pool]:
    if ledger.is_isolated:
        for symbol, holding in list(ledger.holdings.items()):
            yield Pool(holding.margin, {symbol: holding}, ledger, terms)
    elif ledger.holdings and not ledger.is_spot:
        yield Pool(ledger.cash, ledger.holdings, ledger, terms)
