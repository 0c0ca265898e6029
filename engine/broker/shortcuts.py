"""Two restatements of the broker's rules that spare it work: quiet bands, and the narrowed ledger.

Both err toward asking the broker, so a log is the same without them.
"""

from collections.abc import Container, Mapping
from math import inf

from backtape.engine.broker.book import OrderBook
from backtape.engine.broker.costs import Terms
from backtape.engine.broker.ledger import Holding, Ledger
from backtape.engine.broker.orders import Order
from backtape.engine.broker.tape import Tape
from backtape.engine.broker.trails import price_that_moves
from backtape.engine.money import decimal_of
from backtape.engine.ports import Band
from backtape.events.ticks import Bar

FEW_HOLDINGS = 4  # up to here, exact arithmetic over all of them is as quick as an estimate
MOST_COST = 4.0  # of a notional: its margin, with the largest slippage and fee that a spec allows
_ANY_PRICE: Band = (-inf, inf)
_NO_PRICE: Band = (inf, -inf)


def bands_clear_of_orders(book: OrderBook, clear_of_liquidation: Mapping[str, Band]) -> dict[str, Band]:
    bands = dict(clear_of_liquidation)
    for symbol, own in book.by_symbol.items():
        if own.urgent:
            bands[symbol] = _NO_PRICE
            continue
        floor, ceiling = bands.get(symbol, _ANY_PRICE)
        if own.falls:
            floor = max(floor, float(own.falls[-1][0]))
        if own.rises:
            ceiling = min(ceiling, float(own.rises[0][0]))
        for trail in map(book.orders.__getitem__, own.trails):
            if trail.side == "sell":
                ceiling = min(ceiling, price_that_moves(trail))
            else:
                floor = max(floor, price_that_moves(trail))
        bands[symbol] = floor, ceiling
    return bands


def bands_clear_of_liquidation(ledger: Ledger, terms: Terms, tape: Tape) -> dict[str, Band]:
    """Around each symbol's mark, which the engine tests against the same band as the traded price."""
    if ledger.is_spot or not ledger.holdings:
        return {}
    if not ledger.is_isolated:
        return _safe_bands(float(ledger.cash), ledger.holdings, ledger, terms, tape)
    bands: dict[str, Band] = {}
    for symbol, holding in ledger.holdings.items():
        bands |= _safe_bands(float(holding.margin), {symbol: holding}, ledger, terms.of(symbol), tape)
    return bands


def lie_inside(bands: Mapping[str, Band], bars: Mapping[str, Bar], tape: Tape) -> bool:
    for symbol, (floor, ceiling) in bands.items():
        if floor > ceiling:
            return False
        if (bar := bars.get(symbol)) is not None:
            mark = tape.mark_bar(bar)
            if mark.low <= floor or mark.high >= ceiling:
                return False
    return True


def _safe_bands(
    funds: float, holdings: Mapping[str, Holding], ledger: Ledger, terms: Terms, tape: Tape
) -> dict[str, Band]:
    """Within a share of their prices by which all of the positions can lose at once with no liquidation."""
    mark_of, owes_cost = tape.mark_close if tape.has_marks else tape.close, not ledger.pays_in_full
    equity, gross, marks = funds, 0.0, []
    for symbol, holding in holdings.items():
        qty, cost, _ = holding.floats
        mark = mark_of(symbol)
        equity += qty * mark - cost * owes_cost
        gross += abs(qty) * mark
        marks.append((symbol, mark, qty > 0))
    rate = terms.top_maintenance_rate
    move = (equity - rate * gross) / (gross * (1 + rate)) * 0.999 - 1e-9
    if move <= 0:
        return dict.fromkeys(holdings, _NO_PRICE)
    down, up = 1 - move, 1 + move
    return {symbol: (mark * down, inf) if is_long else (-inf, mark * up) for symbol, mark, is_long in marks}


def can_narrow(ledger: Ledger) -> bool:
    return len(ledger.holdings) > FEW_HOLDINGS and not (ledger.is_spot or ledger.is_isolated)


def narrowed(ledger: Ledger, kept: Container[str], bars: Mapping[str, Bar], terms: Terms, tape: Tape) -> Ledger:
    """The account with only the kept positions, and the others turned into the least cash that they can be worth.

    What this account can pay for or survive within the bars, the real one can too. It cannot size a target.
    """
    holdings = {symbol: holding for symbol, holding in ledger.holdings.items() if symbol in kept}
    return ledger.holding(ledger.cash + decimal_of(_least_worth(ledger, kept, bars, terms, tape)), holdings)


def is_roomy(ledger: Ledger, order: Order, terms: Terms, tape: Tape) -> bool:
    """Whether the account, narrowed to cash, pays for a market order even at the worst fee and slippage."""
    if ledger.is_spot or ledger.is_isolated:
        return False
    own, qty = terms.of(order.symbol), float(order.qty)
    cost = qty * (tape.close(order.symbol) * MOST_COST + float(own.fee_per_unit)) + float(own.min_fee)
    return float(ledger.cash) + _least_worth(ledger, (), {}, terms, tape) > cost


def _least_worth(ledger: Ledger, kept: Container[str], bars: Mapping[str, Bar], terms: Terms, tape: Tape) -> float:
    worth, size, close = 0.0, 1.0, tape.close
    rate, follows_price, owes_cost = terms.top_maintenance_rate, ledger.margin_follows_price, not ledger.pays_in_full
    for symbol, holding in ledger.holdings.items():
        if symbol in kept:
            continue
        qty, cost, margin = holding.floats
        bar = bars.get(symbol)
        value = qty * (close(symbol) if bar is None else bar.low if qty > 0 else bar.high)
        if follows_price:
            margin *= value / cost
        maintenance = rate * abs(value)
        worth += value - cost * owes_cost - (margin if margin > maintenance else maintenance)
        size += abs(value + cost)
    return worth - size * 1e-8
