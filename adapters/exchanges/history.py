"""An exchange's closed bars and settled funding, a page at a time."""

from collections.abc import AsyncIterator
from functools import partial
from math import nan
from typing import Any

from backtape.adapters.exchanges.client import Exchange
from backtape.adapters.exchanges.markets import Market
from backtape.events.ticks import Bar, FundingRate
from backtape.events.times import SECOND_MS

SETTLE_MS = SECOND_MS  # a bar's last trades reach the exchange's candles a moment after its close
_USUAL_PAGE = 200
_MAX_EMPTY_PAGES = 20


async def bar_pages(
    exchange: Exchange, market: Market, symbol: str, interval_ms: int, since: int, until: int
) -> AsyncIterator[list[Bar]]:
    """The bars that open at or after `since`, close by `until`, and had closed when they were asked for."""
    timeframe, limit = exchange.timeframe(interval_ms), _page_size(exchange, market)
    since, empty_pages = max(since, market.listed_at - interval_ms, 1), 0
    while since + interval_ms <= until and empty_pages < _MAX_EMPTY_PAGES:
        rows = await exchange.ask(partial(exchange.client.fetch_ohlcv, market.name, timeframe, since, limit))
        until = min(until, exchange.answered_as_of - SETTLE_MS)
        by_open = {int(row[0]): row for row in rows if row[0] is not None and row[0] >= since}
        opens = sorted(by_open)
        if closed := [_bar(symbol, at, interval_ms, by_open[at]) for at in opens if at + interval_ms <= until]:
            yield closed
        if not opens:
            # Some venues answer for one window only, so an empty page may be a gap and not the end.
            since, empty_pages = since + (limit - 1) * interval_ms, empty_pages + 1
        elif opens[-1] + 2 * interval_ms > until:
            return
        else:
            since, empty_pages = opens[-1] + 1, 0


def has_funding(exchange: Exchange, market: Market) -> bool:
    return market.kind == "perp" and bool(exchange.client.has.get("fetchFundingRateHistory"))


async def funding_pages(
    exchange: Exchange, market: Market, symbol: str, since: int, until: int
) -> AsyncIterator[list[FundingRate]]:
    """The payments from `since` through `until`. Stamps run a little late, so they are floored to the second."""
    since = -(-max(since, 1) // SECOND_MS) * SECOND_MS  # else a payment's late stamp would bring it a second time
    while since <= until:
        rows = await exchange.ask(partial(exchange.client.fetch_funding_rate_history, market.name, since))
        rates = {
            row["timestamp"] // SECOND_MS * SECOND_MS: _number(row["fundingRate"])
            for row in rows
            if (row["timestamp"] or 0) >= since
        }
        if not rates:
            return
        until = min(until, exchange.answered_as_of)  # some venues list the coming payment too
        if settled := [FundingRate(symbol, at, rate) for at, rate in sorted(rates.items()) if at <= until]:
            yield settled
        since = max(rates) + SECOND_MS


def _page_size(exchange: Exchange, market: Market) -> int:
    features = exchange.client.features or {}
    own = (features.get("swap") or {}).get("linear") if market.kind == "perp" else features.get("spot")
    return max(int(((own or {}).get("fetchOHLCV") or {}).get("limit") or _USUAL_PAGE), 2)


def _bar(symbol: str, open_at: int, interval_ms: int, row: list[Any]) -> Bar:
    first, high, low, last = map(_number, row[1:5])
    return Bar(symbol, open_at, open_at + interval_ms, first, high, low, last, float(row[5] or 0))


def _number(value: float | None) -> float:
    return nan if value is None else float(value)
