"""What each symbol earned, and when the account held anything."""

from collections.abc import Mapping, Sequence
from math import fsum

import numpy as np
from msgspec import Struct

from backtape.engine.market.columns import Times
from backtape.events.run import Fill
from backtape.projections.books import Books, Trade
from backtape.projections.curve import LastPrice
from backtape.projections.days import dust_of


class SymbolResult(Struct, frozen=True, kw_only=True):
    symbol: str
    pnl_usd: float  # realised and not, net of fees and funding, with dividends
    realized_pnl_usd: float
    unrealized_pnl_usd: float
    total_trades: int  # closed
    win_rate: float | None
    fees_usd: float
    funding_usd: float
    traded_usd: float
    qty: float  # held at the end; negative when short
    buy_and_hold_return_pct: float


def closed_pnls(trades: Sequence[Trade]) -> list[float]:
    """A trade that broke even but for rounding has neither won nor lost."""
    return [
        trade.pnl_usd if abs(trade.pnl_usd) > dust_of(trade.qty * trade.entry_price) else 0.0
        for trade in trades
        if trade.closed_at is not None
    ]


def results_by_symbol(
    books: Books, trades: Sequence[Trade], fills: Sequence[Fill], prices: Mapping[str, LastPrice]
) -> list[SymbolResult]:
    own_trades: dict[str, list[Trade]] = {}
    traded: dict[str, float] = {}
    for trade in trades:
        own_trades.setdefault(trade.symbol, []).append(trade)
    for fill in fills:
        traded[fill.symbol] = traded.get(fill.symbol, 0.0) + float(fill.qty) * float(fill.price)
    return [
        _result(symbol, books, own_trades.get(symbol, ()), traded.get(symbol, 0.0), prices[symbol])
        for symbol in sorted(prices)
    ]


def _result(symbol: str, books: Books, trades: Sequence[Trade], traded: float, price: LastPrice) -> SymbolResult:
    holding, pnls = books.ledger.holdings.get(symbol), closed_pnls(trades)
    qty, cost = (float(holding.qty), float(holding.cost)) if holding else (0.0, 0.0)
    realized, unrealized = fsum(trade.pnl_usd for trade in trades), round(qty * price.close - cost, 8) + 0.0
    return SymbolResult(
        symbol=symbol,
        pnl_usd=round(realized + unrealized, 8),
        realized_pnl_usd=round(realized, 8),
        unrealized_pnl_usd=unrealized,
        total_trades=len(pnls),
        win_rate=sum(pnl > 0 for pnl in pnls) / len(pnls) if pnls else None,
        fees_usd=fsum(trade.fees_usd for trade in trades),
        funding_usd=fsum(trade.funding_usd for trade in trades),
        traded_usd=traded,
        qty=qty,
        buy_and_hold_return_pct=(price.growth - 1) * 100,
    )


def ticks_in_market(at: Times, books: Books, fills: Sequence[Fill]) -> int:
    """Those whose bar ended with a position, or had a fill after its open."""
    opened = np.zeros(len(at) + 1, np.int32)
    for steps in books.position_steps.values():
        since, qty, _ = np.array(steps).T
        np.add.at(opened, at.searchsorted(since.astype(np.int64)), np.diff((qty != 0).astype(np.int32), prepend=0))
    held = opened.cumsum() > 0
    held[at.searchsorted([fill.at for fill in fills if fill.filled_at >= fill.at])] = True
    return int(held[:-1].sum())
