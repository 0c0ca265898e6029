"""What changes the account besides trades: splits, dividends, funding and interest."""

from decimal import Decimal
from typing import NamedTuple

from backtape.engine.broker.execution import Execution
from backtape.engine.broker.orders import after_split
from backtape.engine.broker.tape import Tape
from backtape.engine.money import ZERO, decimal_of, tidy, to_cash, to_float_digits
from backtape.events.run import Dividend, Funding, Interest, Split
from backtape.events.ticks import CorporateAction, FundingRate

_DAYS_A_YEAR = 360  # as brokers count them
_RATIO_NOISE = Decimal("1e-12")  # three shares of a 1-for-3 split make one, though 1/3 has only so many digits


class DayEnd(NamedTuple):
    """What interest accrues on until the next."""

    at: int
    day: int
    balance: Decimal
    shorts: dict[str, Decimal]  # their values


def take_split(execution: Execution, action: CorporateAction, tape: Tape) -> None:
    symbol, ratio, book = action.symbol, decimal_of(action.split), execution.book
    terms = execution.terms.of(symbol)
    keeps_lots = execution.rules.split_pays_odd_lot and terms.lot is not None

    def in_lots(qty: Decimal) -> Decimal:
        return terms.rounded_down(qty * (1 + _RATIO_NOISE)) if keeps_lots else qty

    held = to_float_digits(execution.ledger.qty(symbol) * ratio)
    if odd_lot := tidy(held - in_lots(held)):
        price = to_float_digits(decimal_of(tape.view.close_before(symbol)))  # which is in new shares by now
        execution.record(Split(at=execution.at, symbol=symbol, ratio=ratio, odd_lot=odd_lot, price=price))
    else:
        execution.record(Split(at=execution.at, symbol=symbol, ratio=ratio))
    is_paid_out = bool(held) and not execution.ledger.qty(symbol)
    for order in book.of(symbol):
        order = book.put(after_split(order, ratio))
        if order.kind == "target":
            continue
        if not (qty := in_lots(order.qty)) and not order.whole_position:
            execution.cancel(order, "split")
        elif is_paid_out and order.reduce_only:
            execution.cancel(order, "position_closed")
        elif qty and qty != order.qty:
            execution.change(order, "resized", qty, order.price)


def pay_dividend(execution: Execution, action: CorporateAction) -> None:
    if action.dividend and (qty := execution.ledger.qty(action.symbol)):
        per_share = decimal_of(action.dividend)
        amount = to_cash(qty * per_share)
        execution.record(Dividend(at=execution.at, symbol=action.symbol, per_share=per_share, amount=amount))


def settle_funding(execution: Execution, rate: FundingRate, qty: Decimal, mark: float) -> None:
    if qty:
        price = decimal_of(mark)
        execution.record(
            Funding(
                at=execution.at,
                symbol=rate.symbol,
                rate=rate.rate,
                qty=tidy(qty),
                price=price,
                amount=to_cash(-qty * price * decimal_of(rate.rate)),
                settled_at=rate.at,
            )
        )


def settle_interest(execution: Execution, before: DayEnd | None, day: int, tape: Tape) -> DayEnd:
    """Pays for the days since the close before, and returns what the next payment will rest on."""
    ledger, terms = execution.ledger, execution.terms
    if before is not None:
        days = day - before.day
        fees = {
            symbol: to_cash(value * terms.of(symbol).borrow_rate * days / _DAYS_A_YEAR)
            for symbol, value in before.shorts.items()
            if terms.of(symbol).borrow_rate
        }
        rate = terms.cash_rate if before.balance > 0 else terms.debit_rate
        amount = tidy(to_cash(before.balance * rate * days / _DAYS_A_YEAR) - sum(fees.values(), ZERO))
        if amount or fees:
            execution.record(
                Interest(
                    at=execution.at, since=before.at, days=days, balance=before.balance, borrow_fees=fees, amount=amount
                )
            )
    execution.cover_shortfall()  # a debt that is written off bears no more interest
    shorts = {
        symbol: -holding.qty * decimal_of(tape.close(symbol))
        for symbol, holding in ledger.holdings.items()
        if holding.qty < 0
    }
    # The lender of the shares holds what their sale brought in, so that neither earns interest nor pays off a debt.
    return DayEnd(execution.at, day, to_cash(ledger.cash - sum(shorts.values(), ZERO)), shorts)
