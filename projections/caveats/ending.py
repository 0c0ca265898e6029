"""Warnings about how a run's figures stand at its last tick."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import fsum

from backtape.engine.market.columns import Times
from backtape.events.benchmark import Benchmark
from backtape.events.run import OrderPlaced
from backtape.events.times import DAY_MS, to_iso
from backtape.projections.books import Trade
from backtape.projections.caveats.wording import warning
from backtape.projections.curve import LastPrice
from backtape.projections.figures import amount, counted
from backtape.projections.holdings import SymbolResult, closed_pnls

_FEWEST_MISSED_TICKS = 3  # fewer, within a day, is only a ragged end of the files
_MATERIAL = 0.01  # of equity
_LONGEST_BREAK_MS = 5 * DAY_MS  # an exchange's weekend with its holidays


def dead_price_caveats(
    symbols: Sequence[SymbolResult],
    prices: Mapping[str, LastPrice],
    waiting: Iterable[OrderPlaced],
    equity: float,
    last_at: int,
) -> Iterator[str]:
    ended = {symbol: price for symbol, price in prices.items() if _has_ended(price, last_at)}
    held = sorted(
        (each for each in symbols if each.qty and each.symbol in ended), key=lambda each: ended[each.symbol].at
    )
    if held:
        value = fsum(abs(each.qty) * ended[each.symbol].close for each in held)
        share = f"{value * 100 / equity:.0f}% of equity" if value >= equity * _MATERIAL > 0 else f"{value:,.2f}"
        first, price = held[0], ended[held[0].symbol]
        yield warning(
            f"{share} rests on a dead price, in {counted(len(held), 'holding')} whose bars ended before the run did",
            price.at,
            f"the last bar of {first.symbol}, whose close of {amount(price.close)} still values {amount(first.qty)}",
            'Add the missing bars, or for a delisting set market.on_data_end = "close".',
        )
    if stuck := [order for order in waiting if order.symbol in ended and order.parent_id is None]:
        order = stuck[0]
        yield warning(
            f"{counted(len(stuck), 'order')} can never fill, because the symbol has no more bars",
            order.at,
            f"order {order.order_id} in {order.symbol}, whose bars end at {to_iso(ended[order.symbol].at)}",
            "Add the missing bars, or have the agent look at the time of a symbol's last bar.",
        )


def _has_ended(price: LastPrice, last_at: int) -> bool:
    """A symbol that often misses ticks has not ended just because it missed the last few."""
    is_long = price.ticks_since >= _FEWEST_MISSED_TICKS or last_at - price.at >= DAY_MS
    return is_long and price.ticks_since > price.longest_gap


def open_loss_caveats(trades: Sequence[Trade], symbols: Sequence[SymbolResult], equity: float) -> Iterator[str]:
    """Only a loss that would change the story: beyond any that was taken, and half of what the closed trades made."""
    loss, pnls = -fsum(each.unrealized_pnl_usd for each in symbols), closed_pnls(trades)
    if not pnls or loss <= max((equity + loss) * _MATERIAL, -min(pnls), abs(fsum(pnls)) / 2):
        return
    losing = {each.symbol: each for each in symbols if each.unrealized_pnl_usd < 0}
    first = next(trade for trade in trades if trade.closed_at is None and trade.symbol in losing)
    yield warning(
        f"The win rate of {sum(pnl > 0 for pnl in pnls) / len(pnls):.0%} and the other figures of closed trades leave "
        f"out an open loss of {loss:,.2f}, in {counted(len(losing), 'position')}",
        first.opened_at,
        f"the {first.side} in {first.symbol} from {amount(first.entry_price)}",
        "Judge the run by its return, which includes that loss, or close positions before the end.",
    )


def benchmark_caveats(benchmark: Benchmark | None, prices: Mapping[str, LastPrice], at: Times) -> Iterator[str]:
    if benchmark is None or not len(at):
        return
    remedy = "It counts as flat there, which skews alpha and beta. Give market.benchmark bars for the whole run."
    slack_ms = min(_LONGEST_BREAK_MS, max(DAY_MS, int(at[-1] - at[0]) // 10))
    if benchmark.closes:
        first, last = benchmark.closes[0][0], benchmark.closes[-1][0]
        has_ended = at[-1] - last > slack_ms
    elif price := prices.get(benchmark.name):
        first, last, has_ended = price.first_at, price.at, _has_ended(price, int(at[-1]))
    else:
        first, last, has_ended = int(at[0]), int(at[0]), True
    if first - at[0] > slack_ms:
        yield f"The benchmark {benchmark.name} has no bar before {to_iso(first)}. {remedy}"
    if has_ended:
        yield f"The benchmark {benchmark.name} has no bar after {to_iso(last)}. {remedy}"


def unasked_caveats(decisions: int, at: Times) -> Iterator[str]:
    """For a complete run. Its flat equity would read as a strategy that chose to stay out."""
    if len(at) and not decisions:
        yield (
            f"The agent was never asked, in {counted(len(at), 'tick')} from {to_iso(int(at[0]))}. Check that its "
            "`wake` column is ever true, and that agent.every is shorter than the data."
        )
