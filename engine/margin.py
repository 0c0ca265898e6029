"""Cross margin: the whole account stands behind every position."""

from collections.abc import Callable
from decimal import Decimal
from math import fsum

from backtape.engine.ledger import Ledger, Marks
from backtape.engine.money import ZERO


def cushion(ledger: Ledger, marks: Marks, maintenance_rate: Decimal) -> Decimal:
    """Equity above maintenance margin. The account is liquidated where this reaches zero."""
    return ledger.equity(marks) - maintenance_rate * ledger.gross_notional(marks)


def breach_fraction(ledger: Ledger, start: Marks, end: Marks, maintenance_rate: Decimal) -> Decimal | None:
    """How far along a straight move of all prices the account is liquidated, if it is."""
    if ledger.is_spot or not ledger.holdings:
        return None
    before = cushion(ledger, start, maintenance_rate)
    if before <= 0:
        return ZERO
    after = cushion(ledger, end, maintenance_rate)
    return before / (before - after) if after <= 0 else None


def safe_move(ledger: Ledger, close: Callable[[str], float], maintenance_rate: float) -> float:
    """A share of their price by which all positions can lose at once with no liquidation. It errs on the small side."""
    values = [float(holding.qty) * close(symbol) for symbol, holding in ledger.holdings.items()]
    gross = fsum(map(abs, values))
    equity = float(ledger.cash) + fsum(values) - fsum([float(holding.cost) for holding in ledger.holdings.values()])
    return (equity - maintenance_rate * gross) / (gross * (1 + maintenance_rate)) * 0.999 - 1e-9
