"""What the gate asks of a signal, beyond what it asks of its entry order."""

from decimal import Decimal

from backtape.engine.market.view import MarketView
from backtape.engine.money import decimal_of
from backtape.engine.risk.order_checks import RefusalError, check_number, last_close
from backtape.events.actions import OpenSignal, PlaceOrder, Side
from backtape.events.config import SignalConfig


def entry_of(signal: OpenSignal, view: MarketView) -> PlaceOrder:
    """An entry that the price has yet to improve to is a limit; one that it has to break through to is a stop."""
    if signal.side not in ("long", "short"):
        raise RefusalError("shape", f"side must be 'long' or 'short', not {signal.side!r}")
    for name in ("take_profit", "stop_loss", "minutes"):
        if getattr(signal, name) is None:
            raise RefusalError("shape", f"a signal needs {name}")
    for name in ("qty", "notional", "take_profit", "stop_loss", "minutes", "entry", "leverage"):
        check_number(name, getattr(signal, name))
    side: Side = "buy" if signal.side == "long" else "sell"
    close = last_close(view, signal.symbol)
    breaks_out = signal.entry is not None and (signal.entry > close if side == "buy" else signal.entry < close)
    return PlaceOrder(
        symbol=signal.symbol,
        side=side,
        qty=signal.qty,
        notional=signal.notional,
        limit=None if breaks_out else signal.entry,
        stop=signal.entry if breaks_out else None,
        take_profit=signal.take_profit,
        stop_loss=signal.stop_loss,
        leverage=signal.leverage,
    )


def check_bounds(signal: OpenSignal, entry: Decimal, spec: SignalConfig) -> None:
    assert signal.take_profit and signal.stop_loss and signal.minutes
    measures = (
        ("signal_distance", "take_profit_pct", abs(signal.take_profit - entry) * 100 / entry),
        ("signal_distance", "stop_loss_pct", abs(signal.stop_loss - entry) * 100 / entry),
        ("signal_lifetime", "minutes", signal.minutes),
    )
    for rule, name, value in measures:
        least, most = getattr(spec, f"min_{name}"), getattr(spec, f"max_{name}")
        if least is not None and value < decimal_of(least):
            raise RefusalError(rule, f"{name} is {float(value):.6g}, below signals.min_{name} ({least:g})")
        if most is not None and value > decimal_of(most):
            raise RefusalError(rule, f"{name} is {float(value):.6g}, above signals.max_{name} ({most:g})")
