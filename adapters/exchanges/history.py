"""An exchange's closed bars and settled funding, a page at a time."""

from collections.abc import AsyncIterator
from contextlib import suppress
from decimal import Decimal
from functools import partial
from itertools import count
from math import nan
from typing import Any

from backtape.adapters.exchanges.client import Exchange, ExchangeError
from backtape.adapters.exchanges.markets import Market
from backtape.events.errors import InputError
from backtape.events.ticks import Bar, FundingRate
from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS

SETTLE_MS = SECOND_MS  # a bar's last trades reach the exchange's candles a moment after its close
_USUAL_PAGE = 200
_LONG_SILENCE_PAGES = 20

Rates = dict[int, float]  # by the second of their payment


async def bar_pages(
    exchange: Exchange, market: Market, symbol: str, interval_ms: int, since: int, until: int, *, mark: bool = False
) -> AsyncIterator[list[Bar]]:
    """The bars that open at or after `since`, close by `until`, and had closed when they were asked for."""
    limit = page_size(exchange, market, interval_ms, mark=mark)
    since, empty_pages = max(since, market.listed_at - interval_ms, _oldest_served(exchange, interval_ms)), 0
    while since + interval_ms <= until:
        by_open = await _rows(exchange, market, interval_ms, since, mark=mark)
        until = min(until, exchange.answered_as_of - SETTLE_MS)
        opens = sorted(by_open)
        if closed := [at for at in opens if at + interval_ms <= until]:
            yield [_bar(exchange, market, symbol, at, interval_ms, by_open[at]) for at in closed]
        if not opens:
            # Some venues answer for one window only, so an empty page may be a gap and not the end.
            since, empty_pages = since + (limit - 1) * interval_ms, empty_pages + 1
            if empty_pages % _LONG_SILENCE_PAGES == 0 and interval_ms < DAY_MS and since < until:
                since = max(since, await _next_traded_day(exchange, market, since, until) - DAY_MS)
        elif opens[-1] + 2 * interval_ms > until:
            return
        else:
            since, empty_pages = opens[-1] + 1, 0


async def _rows(
    exchange: Exchange, market: Market, interval_ms: int, since: int, *, mark: bool
) -> dict[int, list[Any]]:
    fetch = exchange.client.fetch_mark_ohlcv if mark else exchange.client.fetch_ohlcv
    # A window that starts on a bar ends on one too. It then holds a bar too many, and would lose its first.
    start = since - 1 if exchange.quirks.longest_window_ms and since % MINUTE_MS == 0 else since
    limit = page_size(exchange, market, interval_ms, mark=mark)
    rows = await exchange.ask(partial(fetch, market.name, exchange.timeframe(interval_ms), start, limit))
    return {int(row[0]): row for row in rows if row[0] is not None and row[0] >= since}


async def _next_traded_day(exchange: Exchange, market: Market, since: int, until: int) -> int:
    """Daily bars cross in a few requests the years before a listing whose date the exchange does not state."""
    with suppress(InputError, ExchangeError):  # without them, the search goes on a page at a time
        step_ms = (page_size(exchange, market, DAY_MS) - 1) * DAY_MS
        for start in range(max(since - DAY_MS, 1), until, step_ms):
            if days := await _rows(exchange, market, DAY_MS, start, mark=False):
                return min(*days, until)
        return until
    return since


def _oldest_served(exchange: Exchange, interval_ms: int) -> int:
    quirks = exchange.quirks
    if not (quirks.refuses_older_bars and quirks.kept_bars):
        return 1
    # The limit moves on while a request is paced and retried.
    return max(exchange.answered_as_of - (quirks.kept_bars - 1) * interval_ms + 2 * MINUTE_MS, 1)


def page_size(exchange: Exchange, market: Market, interval_ms: int, *, mark: bool = False) -> int:
    features = exchange.client.features or {}
    own = (features.get("swap") or {}).get("linear") if market.kind == "perp" else features.get("spot")
    limits = (own or {}).get("fetchOHLCV") or {}
    limit = int((mark and limits.get("mark")) or limits.get("limit") or _USUAL_PAGE)
    return max(min(limit, (exchange.quirks.longest_window_ms or limit * interval_ms) // interval_ms), 2)


def has_marks(exchange: Exchange, market: Market) -> bool:
    return market.kind == "perp" and bool(exchange.client.has.get("fetchMarkOHLCV"))


def in_contracts(exchange: Exchange, market: Market) -> bool:
    return market.kind == "perp" and exchange.quirks.volume_in_contracts


def coins_in(contracts: float, price: float, market: Market) -> float:
    """A linear contract is an amount of the coin, and an inverse one an amount of dollars."""
    amount = float(Decimal(repr(contracts)) * Decimal(repr(market.contract_size)))
    return amount / price if market.is_inverse and price > 0 else amount


def _bar(exchange: Exchange, market: Market, symbol: str, open_at: int, interval_ms: int, row: list[Any]) -> Bar:
    first, high, low, last = map(_number, row[1:5])
    volume = float(row[5] or 0)
    if in_contracts(exchange, market):
        volume = coins_in(volume, last, market)
    return Bar(symbol, open_at, open_at + interval_ms, first, high, low, last, volume)


def has_funding(exchange: Exchange, market: Market) -> bool:
    return market.kind == "perp" and bool(exchange.client.has.get("fetchFundingRateHistory"))


async def funding_pages(
    exchange: Exchange, market: Market, symbol: str, since: int, until: int
) -> AsyncIterator[list[FundingRate]]:
    """The payments from `since` through `until`. Stamps run a little late, so they are floored to the second."""
    since = -(-max(since, 1) // SECOND_MS) * SECOND_MS  # else a payment's late stamp would bring it a second time
    quirks = exchange.quirks
    pages = _numbered if quirks.funding_page_key else _by_range if quirks.funding_newest_first else _onward
    if since <= until:
        async for rates in pages(exchange, market, since, until):
            until = min(until, exchange.answered_as_of)  # some venues list the coming payment too
            if settled := [FundingRate(symbol, at, rates[at]) for at in sorted(rates) if since <= at <= until]:
                yield settled


async def _rates(exchange: Exchange, market: Market, since: int | None, **params: int) -> Rates:
    fetch, limit = exchange.client.fetch_funding_rate_history, exchange.quirks.funding_page_rows
    rows = await exchange.ask(lambda: fetch(market.name, since, limit, dict(params)))
    stamped = (row for row in rows if (row["timestamp"] or 0) >= (since or 1))
    return {row["timestamp"] // SECOND_MS * SECOND_MS: _number(row["fundingRate"]) for row in stamped}


async def _onward(exchange: Exchange, market: Market, since: int, until: int) -> AsyncIterator[Rates]:
    while since <= until and (rates := await _rates(exchange, market, since)):
        yield rates
        since, until = max(rates) + SECOND_MS, min(until, exchange.answered_as_of)


async def _by_range(exchange: Exchange, market: Market, since: int, until: int) -> AsyncIterator[Rates]:
    """Asks again for what lies on each side of a page, so it does not matter which end of the range that is from."""
    found: Rates = {}
    ranges = [(since, until)]
    while ranges:
        first, last = ranges.pop()
        rates = await _rates(exchange, market, first, until=last + SECOND_MS - 1)
        if rates := {at: rate for at, rate in rates.items() if at <= last}:
            found |= rates
            sides = (first, min(rates) - SECOND_MS), (max(rates) + SECOND_MS, last)
            ranges += [(start, end) for start, end in sides if end // HOUR_MS * HOUR_MS >= start]  # paid on the hour
    yield found


async def _numbered(exchange: Exchange, market: Market, since: int, until: int) -> AsyncIterator[Rates]:
    found: Rates = {}
    for page in count(1):
        rates = await _rates(exchange, market, None, **{str(exchange.quirks.funding_page_key): page})
        if rates.keys() <= found.keys():
            break
        found |= rates
        if min(rates) <= since:
            break
    yield found


def _number(value: float | None) -> float:
    return nan if value is None else float(value)
