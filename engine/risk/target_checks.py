"""What the gate asks of targets: from `ctx.target` or `ctx.rebalance` to one order for each symbol."""

from collections.abc import Iterable, Mapping
from decimal import Decimal

from msgspec import Struct
from msgspec.structs import replace

from backtape.engine.broker.orders import Order
from backtape.engine.broker.paper import PaperBroker
from backtape.engine.broker.targets import tradable, wanted_qty
from backtape.engine.money import ONE, ZERO, tidy
from backtape.engine.risk.order_checks import (
    LARGEST,
    LARGEST_NOTIONAL,
    RefusalError,
    check_known,
    check_tag,
    last_close,
)
from backtape.engine.risk.outlook import Outlook
from backtape.events.actions import Rebalance, SetTarget

_SUM_NOISE = Decimal("1e-9")  # seven sevenths, each with 15 digits, come to more than one


class Leg(Struct, frozen=True, gc=False):
    order: Order
    rises: bool  # whether it adds to a position, at the last close
    is_met: bool  # whether it is sure to need no trade


def legs_of(action: SetTarget | Rebalance, index: int, broker: PaperBroker, outlook: Outlook) -> list[Leg]:
    check_tag(action.tag)
    if isinstance(action, SetTarget):
        if (action.weight is None) == (action.qty is None):
            raise RefusalError("shape", "give either weight or qty")
        return [_leg(action.symbol, action.weight, action.qty, None, action.tag, index, broker, outlook)]
    if action.others not in ("close", "keep"):
        raise RefusalError("shape", f'others must be "close" or "keep", not {action.others!r}')
    if action.band is not None and not (action.band.is_finite() and 0 <= action.band < 1):
        raise RefusalError("shape", f"band is a share of equity, from 0 to below 1, not {action.band}")
    others = {*broker.ledger.holdings, *(order.symbol for order in broker.book.immediate.values())}
    closed = sorted(others - action.weights.keys()) if action.others == "close" else []
    return [
        *(_leg(symbol, ZERO, None, None, action.tag, index, broker, outlook) for symbol in closed),
        *(
            _leg(symbol, weight, None, action.band or None, action.tag, index, broker, outlook)
            for symbol, weight in action.weights.items()
        ),
    ]


def _leg(
    symbol: str,
    weight: Decimal | None,
    qty: Decimal | None,
    band: Decimal | None,
    tag: str | None,
    index: int,
    broker: PaperBroker,
    outlook: Outlook,
) -> Leg:
    view, name, size = broker.tape.view, "qty" if weight is None else "weight", weight or qty or ZERO
    check_known(view, symbol)
    if not (size.is_finite() and abs(size) <= LARGEST):
        raise RefusalError("shape", f"the {name} of {symbol} must be a finite number, not {size}")
    if size < 0 and broker.ledger.is_spot:
        raise RefusalError(
            "shape", f'the {name} of {symbol} is {size:f}, but spot is long only; kind = "margin" is not'
        )
    terms, held = broker.terms.of(symbol), broker.ledger.qty(symbol)
    order = Order(
        at=view.at,
        order_id=0,
        symbol=symbol,
        side="buy" if size > 0 else "sell",
        kind="target",
        qty=ZERO,
        leverage=None if terms.leverage == ONE else terms.leverage,
        action=index,
        target_weight=weight,
        target_qty=qty,
        band=band,
        tag=tag,
    )
    if qty is None and broker.tape.latest(symbol) is None:
        return Leg(order, bool(size), not size)  # it waits for the symbol's first bar
    close = outlook.closes[symbol] if qty is None else last_close(view, symbol)
    wanted = tradable(order, wanted_qty(order, close, outlook.equity), terms)
    if abs(wanted) * close > LARGEST_NOTIONAL:
        raise RefusalError("shape", f"the {name} of {symbol}, {size:f}, is beyond any market's size")
    order = replace(order, side="buy" if wanted > held else "sell", qty=tidy(abs(wanted - held)))
    is_met = wanted == held and (qty is not None or not size)
    return Leg(order, wanted * held < 0 or abs(wanted) > abs(held), is_met)


class Claims:
    """How much of the account the waiting targets ask for, summed as a decision adds them."""

    def __init__(self) -> None:
        self._at = 0
        self._counted: list[Order] = []
        self._totals = ZERO, ZERO

    def check(self, orders: list[Order], keeps_others: bool, broker: PaperBroker, outlook: Outlook) -> None:
        """Other positions count only in a rebalance: after a lone target, their sale may still be to come."""
        if outlook.equity <= 0:
            raise RefusalError("funds", "the account has no equity left")
        named = {order.symbol for order in orders}
        waiting = broker.book.targets
        if named & waiting.keys():
            weight, margin = _sum(
                _weights((each for each in waiting.values() if each.symbol not in named), outlook), broker
            )
        else:
            weight, margin = self._of_waiting(broker, outlook)
        weights = _weights(orders, outlook)
        if keeps_others:
            weights |= {
                symbol: abs(holding.qty) * outlook.closes[symbol] / outlook.equity
                for symbol, holding in broker.ledger.holdings.items()
                if symbol not in named and symbol not in waiting
            }
        more_weight, more_margin = _sum(weights, broker)
        weight, margin = weight + more_weight, margin + more_margin
        if margin > ONE + _SUM_NOISE:
            counted = (
                ", with the positions that are kept," if keeps_others else ", with the waiting targets," * bool(waiting)
            )
            remedy = "" if broker.ledger.is_spot else ", or raise broker.leverage"
            raise RefusalError(
                "funds",
                f"the weights{counted} add up to {float(weight):.10g}, and the account can hold "
                f"{float(weight / margin):.10g}; lower them{remedy}",
            )

    def _of_waiting(self, broker: PaperBroker, outlook: Outlook) -> tuple[Decimal, Decimal]:
        waiting = list(broker.book.targets.values())
        if self._at != broker.tape.view.at or self._counted != waiting[: len(self._counted)]:
            self._at, self._counted, self._totals = broker.tape.view.at, [], (ZERO, ZERO)
        weight, margin = _sum(_weights(waiting[len(self._counted) :], outlook), broker)
        self._counted, self._totals = waiting, (self._totals[0] + weight, self._totals[1] + margin)
        return self._totals


def _weights(orders: Iterable[Order], outlook: Outlook) -> dict[str, Decimal]:
    return {
        order.symbol: abs(order.target_qty * outlook.closes[order.symbol] / outlook.equity)
        if order.target_qty
        else abs(order.target_weight or ZERO)
        for order in orders
    }


def _sum(weights: Mapping[str, Decimal], broker: PaperBroker) -> tuple[Decimal, Decimal]:
    """The weights, longs and shorts alike, and the share of equity that they need as margin."""
    margins = (weight / broker.terms.of(symbol).leverage for symbol, weight in weights.items())
    return sum(weights.values(), ZERO), sum(margins, ZERO)
