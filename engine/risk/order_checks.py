"""The gate's first two rules, `shape` and `symbol`: from a proposal to a well-formed order."""

from decimal import ROUND_DOWN, Decimal

from backtape.engine.broker.costs import Terms
from backtape.engine.broker.ledger import Ledger, signed
from backtape.engine.broker.orders import Order
from backtape.engine.market.view import MarketView
from backtape.engine.money import ONE, decimal_of, tidy
from backtape.events.actions import ORDER_NUMBERS, PlaceOrder
from backtape.events.errors import did_you_mean
from backtape.events.run import OrderKind

_SMALLEST = Decimal("1e-18")
_LARGEST = Decimal("1e18")
_LARGEST_NOTIONAL = Decimal("1e14")
_FLOAT_NOISE = Decimal("1e-13")
_SIZED_DIGITS = 12


class RefusalError(Exception):
    """The gate's verdict on one action. The agent is handed it as a `Verdict`; it is never raised at them."""

    def __init__(self, rule: str, reason: str) -> None:
        self.rule = rule
        self.reason = reason


def check_number(name: str, number: Decimal | None) -> None:
    if number is not None and not (number.is_finite() and _SMALLEST <= number <= _LARGEST):
        raise RefusalError("shape", f"{name} must be a positive number below 1e18, not {number}")


def last_close(view: MarketView, symbol: str) -> Decimal:
    if symbol not in view.series:
        raise RefusalError("symbol", f"{symbol!r} is not in this run's data. {did_you_mean(symbol, view.series)}")
    if not view.series[symbol].recent:
        raise RefusalError("symbol", f"{symbol} has had no bar yet")
    return decimal_of(view.close(symbol))


def shape_order(action: PlaceOrder, view: MarketView, ledger: Ledger, terms: Terms) -> Order:
    for name in ORDER_NUMBERS:
        if (number := getattr(action, name)) is not None:
            check_number(name, number)
    if (action.qty is None) == (action.notional is None):
        raise RefusalError("shape", "give either qty or notional")
    if action.limit is not None and action.stop is not None:
        raise RefusalError("shape", "give either limit or stop; stop-limit orders are not simulated")
    leverage = action.leverage or terms.leverage
    _check_leverage(leverage, ledger, terms)
    close = last_close(view, action.symbol)
    level = action.limit or action.stop
    _check_exits(action, level or close)
    qty = _quantity(action, level or close, ledger.qty(action.symbol), terms.lot)
    if qty * max(level or close, close) > _LARGEST_NOTIONAL:
        raise RefusalError("shape", f"qty {qty:f} at {max(level or close, close):f} is beyond any market's size")
    kind: OrderKind = "limit" if action.limit else "stop" if action.stop else "market"
    return Order(
        at=view.at,
        order_id=0,
        symbol=action.symbol,
        side=action.side,
        kind=kind,
        qty=qty,
        price=level,
        take_profit=action.take_profit,
        stop_loss=action.stop_loss,
        leverage=None if leverage == ONE else leverage,
    )


def _check_leverage(leverage: Decimal, ledger: Ledger, terms: Terms) -> None:
    if leverage < 1 or (ledger.is_spot and leverage != 1):
        raise RefusalError(
            "shape", f"leverage must be {'1 on spot' if ledger.is_spot else '1 or more'}, not {leverage}"
        )
    if not ledger.is_spot and leverage * terms.maintenance_rate >= 1:
        raise RefusalError("shape", f"leverage {leverage} leaves less than the maintenance margin")


def _check_exits(action: PlaceOrder, entry: Decimal) -> None:
    gain, loss = ("above", "below") if action.side == "buy" else ("below", "above")
    if action.take_profit is not None and signed(action.side, action.take_profit - entry) <= 0:
        raise RefusalError("shape", f"take_profit {action.take_profit:f} must be {gain} the entry at {entry:f}")
    if action.stop_loss is not None and signed(action.side, action.stop_loss - entry) >= 0:
        raise RefusalError("shape", f"stop_loss {action.stop_loss:f} must be {loss} the entry at {entry:f}")


def _quantity(action: PlaceOrder, price: Decimal, held: Decimal, lot: Decimal | None) -> Decimal:
    if action.notional is not None:
        wanted = action.notional / price
        step = lot or ONE.scaleb(wanted.adjusted() + 1 - _SIZED_DIGITS)
        qty = tidy((wanted / step).to_integral_value(ROUND_DOWN) * step)
        if not qty:
            raise RefusalError("shape", f"notional {action.notional:f} is less than one lot of {step:f} at {price:f}")
    else:
        assert action.qty is not None
        qty = action.qty
    # A position read as a float and sent back must close it, not leave dust that keeps the trade open.
    if signed(action.side, held) < 0 and abs(qty - abs(held)) <= abs(held) * _FLOAT_NOISE:
        return tidy(abs(held))
    if lot is not None and qty % lot:
        raise RefusalError("shape", f"qty {qty:f} is not a whole number of lots of {lot:f}")
    return qty
