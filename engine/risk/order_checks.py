"""The gate's first two rules, `shape` and `symbol`: from a proposal to a well-formed order."""

from decimal import Decimal

from backtape.engine.broker.costs import Terms
from backtape.engine.broker.ledger import Ledger, signed
from backtape.engine.broker.orders import Order
from backtape.engine.market.view import MarketView
from backtape.engine.money import ONE, decimal_of, tidy
from backtape.events.actions import ORDER_NUMBERS, PERCENT_EXITS, PlaceOrder
from backtape.events.errors import InputError, did_you_mean
from backtape.events.run import OrderKind
from backtape.events.times import duration_ms

_SMALLEST = Decimal("1e-18")
LARGEST = Decimal("1e18")
LARGEST_NOTIONAL = Decimal("1e14")
_FLOAT_NOISE = Decimal("1e-13")
_LONGEST_TAG = 200


class RefusalError(Exception):
    """The gate's verdict on one action. The agent is handed it as a `Verdict`; it is never raised at them."""

    def __init__(self, rule: str, reason: str) -> None:
        self.rule = rule
        self.reason = reason


def check_number(name: str, number: Decimal | None) -> None:
    if number is not None and not (number.is_finite() and _SMALLEST <= number <= LARGEST):
        raise RefusalError("shape", f"{name} must be a positive number below 1e18, not {number}")


def check_percent(name: str, number: Decimal | None, may_exceed_100: bool = False) -> None:
    check_number(name, number)
    if number is not None and number >= 100 and not may_exceed_100:
        raise RefusalError("shape", f"{name} is a percentage of the price, and must be below 100, not {number:f}")


def check_tag(tag: str | None) -> None:
    if tag is not None and len(tag) > _LONGEST_TAG:
        raise RefusalError(
            "shape", f"a tag may have {_LONGEST_TAG} characters, not {len(tag):,}; put the rest in a note"
        )


def check_known(view: MarketView, symbol: str) -> None:
    if symbol not in view.series:
        raise RefusalError("symbol", f"{symbol!r} is not in this run's data. {did_you_mean(symbol, view.series)}")


def last_close(view: MarketView, symbol: str, may_have_ended: bool = True) -> Decimal:
    check_known(view, symbol)
    if not view.series[symbol].recent:
        raise RefusalError("symbol", f"{symbol} has had no bar yet")
    if not may_have_ended and view.market.on_data_end == "close" and symbol in view.ended:
        raise RefusalError("symbol", f"{symbol}'s data has ended")
    return decimal_of(view.close(symbol))


def shape_order(action: PlaceOrder, index: int, view: MarketView, ledger: Ledger, terms: Terms) -> Order:
    for name in ORDER_NUMBERS:
        if (number := getattr(action, name)) is not None:
            check_number(name, number)
    if (action.qty is None) == (action.notional is None):
        raise RefusalError("shape", "give either qty or notional")
    is_stop_limit = action.limit is not None and action.stop is not None
    if is_stop_limit and not view.market.rules.takes_new_orders:
        raise RefusalError("shape", "give either limit or stop; stop-limit orders are not simulated")
    leverage = action.leverage or terms.leverage
    _check_leverage(leverage, ledger, terms)
    close = last_close(view, action.symbol, may_have_ended=False)
    level = action.stop or action.limit
    entry = level or close
    if action.limit and action.stop:
        entry = (min if action.side == "buy" else max)(action.limit, action.stop)
    _check_exits(action, entry)
    check_tag(action.tag)
    qty = _quantity(action, entry, ledger.qty(action.symbol), terms)
    if qty * max(level or close, close) > LARGEST_NOTIONAL:
        raise RefusalError("shape", f"qty {qty:f} at {max(level or close, close):f} is beyond any market's size")
    kind: OrderKind = (
        "stop_limit" if is_stop_limit else "limit" if action.limit else "stop" if action.stop else "market"
    )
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
        reduce_only=action.reduce_only,
        action=index,
        limit=action.limit if is_stop_limit else None,
        take_profit_pct=action.take_profit_pct,
        stop_loss_pct=action.stop_loss_pct,
        trail_pct=action.trail_pct,
        expires_at=None if action.expires is None else view.at + _lifetime_ms(action.expires),
        tag=action.tag,
    )


def _lifetime_ms(expires: str) -> int:
    try:
        if length_ms := duration_ms(expires, "expires"):
            return length_ms
    except InputError as error:
        raise RefusalError("shape", str(error)) from None
    raise RefusalError("shape", f"expires must be longer than {expires!r}")


def _check_leverage(leverage: Decimal, ledger: Ledger, terms: Terms) -> None:
    if leverage < 1 or (ledger.is_spot and leverage != 1):
        raise RefusalError(
            "shape", f"leverage must be {'1 on spot' if ledger.is_spot else '1 or more'}, not {leverage}"
        )
    if not ledger.is_spot and leverage * terms.maintenance_rate >= 1:
        raise RefusalError("shape", f"leverage {leverage} leaves less than the maintenance margin")


def _check_exits(action: PlaceOrder, entry: Decimal) -> None:
    if action.take_profit_pct is not None or action.stop_loss_pct is not None or action.trail_pct is not None:
        _check_percent_exits(action)
    if action.reduce_only and any(getattr(action, name) for name in ("take_profit", "stop_loss", *PERCENT_EXITS)):
        raise RefusalError("shape", "a reduce_only order opens nothing, so it takes no exits; use protect")
    gain, loss = ("above", "below") if action.side == "buy" else ("below", "above")
    if action.take_profit is not None and signed(action.side, action.take_profit - entry) <= 0:
        raise RefusalError("shape", f"take_profit {action.take_profit:f} must be {gain} the entry at {entry:f}")
    if action.stop_loss is not None and signed(action.side, action.stop_loss - entry) >= 0:
        raise RefusalError("shape", f"stop_loss {action.stop_loss:f} must be {loss} the entry at {entry:f}")


def _check_percent_exits(action: PlaceOrder) -> None:
    check_percent("take_profit_pct", action.take_profit_pct, may_exceed_100=action.side == "buy")
    check_percent("stop_loss_pct", action.stop_loss_pct, may_exceed_100=action.side == "sell")
    check_percent("trail_pct", action.trail_pct)
    for name in ("take_profit", "stop_loss"):
        if getattr(action, name) and getattr(action, f"{name}_pct"):
            raise RefusalError("shape", f"give either {name} or {name}_pct")


def _quantity(action: PlaceOrder, price: Decimal, held: Decimal, terms: Terms) -> Decimal:
    lot = terms.lot
    if action.notional is not None:
        if not (qty := terms.rounded_down(action.notional / price)):
            raise RefusalError("shape", f"notional {action.notional:f} is less than one lot of {lot:f} at {price:f}")
    else:
        assert action.qty is not None
        qty = action.qty
    # A position read as a float and sent back must close it, not leave dust that keeps the trade open.
    if signed(action.side, held) < 0 and abs(qty - abs(held)) <= abs(held) * _FLOAT_NOISE:
        return tidy(abs(held))
    if lot is not None and qty % lot:
        raise RefusalError("shape", f"qty {qty:f} is not a whole number of lots of {lot:f}")
    return qty
