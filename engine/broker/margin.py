"""Cross margin: the whole account stands behind every position."""

from collections.abc import Callable, Container, Mapping
from decimal import Decimal

from backtape.engine.broker.ledger import Ledger, Marks
from backtape.engine.money import ZERO, decimal_of
from backtape.events.ticks import Bar

FEW_HOLDINGS = 4  # up to here, exact arithmetic over all of them is as quick as an estimate


def cushion(ledger: Ledger, marks: Marks, maintenance_rate: Decimal) -> Decimal:
    """Equity above maintenance margin. The account is liquidated where this reaches zero."""
    above = ledger.cash
    for symbol, holding in ledger.holdings.items():
        value = holding.qty * marks[symbol]
        above += value - holding.cost - maintenance_rate * abs(value)
    return above


def is_breached(ledger: Ledger, marks: Marks, maintenance_rate: Decimal) -> bool:
    return bool(ledger.holdings) and not ledger.is_spot and cushion(ledger, marks, maintenance_rate) <= 0


def breach_fraction(ledger: Ledger, start: Marks, end: Marks, maintenance_rate: Decimal) -> Decimal | None:
    """How far along a straight move of all prices the account is liquidated, if it is."""
    if ledger.is_spot or not ledger.holdings:
        return None
    before = cushion(ledger, start, maintenance_rate)
    if before <= 0:
        return ZERO
    after = cushion(ledger, end, maintenance_rate)
    return before / (before - after) if after <= 0 else None


def has_many_margined(ledger: Ledger) -> bool:
    return len(ledger.holdings) > FEW_HOLDINGS and not ledger.is_spot


def narrowed(
    ledger: Ledger,
    kept: Container[str],
    bars: Mapping[str, Bar],
    close: Callable[[str], float],
    maintenance_rate: float,
) -> Ledger:
    """The account with only the kept positions, and the others turned into the least cash that they can be worth.

    What this account can pay for or survive within the bars, the real one can too.
    """
    holdings, worth, size = {}, 0.0, 1.0
    for symbol, holding in ledger.holdings.items():
        if symbol in kept:
            holdings[symbol] = holding
            continue
        qty, cost, margin = holding.floats
        bar = bars.get(symbol)
        value = qty * (close(symbol) if bar is None else bar.low if qty > 0 else bar.high)
        maintenance = maintenance_rate * abs(value)
        worth += value - cost - (margin if margin > maintenance else maintenance)
        size += abs(value + cost)
    return Ledger(False, ledger.cash + decimal_of(worth - size * 1e-8), holdings)


def safe_move(ledger: Ledger, close: Callable[[str], float], maintenance_rate: float) -> float:
    """A share of their price by which all positions can lose at once with no liquidation. It errs on the small side."""
    equity, gross = float(ledger.cash), 0.0
    for symbol, holding in ledger.holdings.items():
        qty, cost, _ = holding.floats
        value = qty * close(symbol)
        equity += value - cost
        gross += abs(value)
    return (equity - maintenance_rate * gross) / (gross * (1 + maintenance_rate)) * 0.999 - 1e-9
