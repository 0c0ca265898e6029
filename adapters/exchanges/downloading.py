"""Bars and funding from an exchange into CSV files."""

import re
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar

from backtape.adapters.exchanges.client import Exchange, ExchangeError
from backtape.adapters.exchanges.coverage import missing_bars, missing_funding
from backtape.adapters.exchanges.downloads import Download, DownloadedFile
from backtape.adapters.exchanges.files import Pages, Row, RowFile, writing
from backtape.adapters.exchanges.history import SETTLE_MS, bar_pages, funding_pages, has_funding
from backtape.adapters.exchanges.markets import DOLLARS, Market
from backtape.adapters.soundness import flaw_in
from backtape.events.ticks import Bar, FundingRate
from backtape.events.times import duration_text, to_iso

Item = TypeVar("Item", Bar, FundingRate)

_COLUMNS = {
    "bars": ("open_time", "close_time", "symbol", "open", "high", "low", "close", "volume"),
    "funding": ("time", "symbol", "funding_rate_fraction"),
}


@dataclass(frozen=True)
class Request:
    interval_ms: int
    since: int
    until: int
    folder: Path
    funding: bool


class Downloader:
    def __init__(self, exchange: Exchange, request: Request, on_progress: Callable[[int, int], None] | None) -> None:
        self._exchange = exchange
        self._request = request
        self._on_progress = on_progress
        self._files: list[DownloadedFile] = []
        self._missing: list[str] = []
        self._warnings: list[str] = []
        self._flaws: list[str] = []
        self._bars_each = (request.until - request.since) // request.interval_ms
        self._done = self._total = 0

    async def download(self, markets: Sequence[Market]) -> Download:
        self._total = self._bars_each * len(markets)
        try:
            for number, market in enumerate(markets):
                self._done = number * self._bars_each
                self._report(0)
                await self._download_bars(market)
                if self._request.funding and market.kind == "perp":
                    await self._download_funding(market)
                self._report(self._bars_each)
        except ExchangeError as error:
            raise ExchangeError(f"{error} What was fetched is saved, and the same command continues from it.") from None
        files, missing, warnings = tuple(self._files), tuple(self._missing), tuple(self._warnings)
        return Download(exchange=self._exchange.name, files=files, missing=missing, warnings=warnings)

    async def _download_bars(self, market: Market) -> None:
        since, interval_ms = self._request.since, self._request.interval_ms
        last_open = self._request.until - interval_ms
        opens = await self._fill(market, "bars", last_open, partial(self._bar_rows, market))
        until = min(self._request.until, self._exchange.answered_as_of - SETTLE_MS)
        self._warn(market, *missing_bars(self._exchange.name, opens, interval_ms, since, until))
        if not opens:
            self._missing.append(symbol_of(market))

    async def _download_funding(self, market: Market) -> None:
        name, request = self._exchange.name, self._request
        if not has_funding(self._exchange, market):
            self._warn(market, f"ccxt cannot fetch {name}'s past funding rates. Get them from another source.")
            return
        times = await self._fill(market, "funding", request.until, partial(self._funding_rows, market))
        until = min(request.until, self._exchange.answered_as_of)
        self._warn(market, *missing_funding(name, times, request.since, until))

    async def _fill(self, market: Market, kind: Literal["bars", "funding"], until: int, pages: Pages) -> list[int]:
        """Returns the times of the file's rows that lie within the range."""
        ending = duration_text(self._request.interval_ms) if kind == "bars" else kind
        words = (self._exchange.name, market.base, market.quote, market.kind, ending)
        file = RowFile(self._request.folder / f"{'-'.join(map(_tame, words))}.csv", _COLUMNS[kind])
        with writing(file.path):
            rows_before = len(file.times())
            await file.fill(self._request.since, until, pages)
            times = file.times()
        if self._flaws:
            self._warn(market, f"{len(self._flaws):,} unsound rows were left out. First: {self._flaws[0]}.")
            self._flaws = []
        if times:
            self._files.append(
                DownloadedFile(
                    path=str(file.path),
                    kind=kind,
                    symbol=symbol_of(market),
                    market=market.name,
                    rows=len(times),
                    new_rows=len(times) - rows_before,
                    first=to_iso(times[0]),
                    last=to_iso(times[-1]),
                )
            )
        return [at for at in times if self._request.since <= at <= until]

    async def _bar_rows(self, market: Market, since: int, last_open: int) -> AsyncIterator[list[Row]]:
        interval_ms, symbol = self._request.interval_ms, symbol_of(market)
        async for bars in bar_pages(self._exchange, market, symbol, interval_ms, since, last_open + interval_ms):
            yield [
                (to_iso(bar.open_at), to_iso(bar.close_at), symbol, bar.open, bar.high, bar.low, bar.close, bar.volume)
                for bar in self._sound(bars)
            ]
            self._report((bars[-1].close_at - self._request.since) // interval_ms)

    async def _funding_rows(self, market: Market, since: int, until: int) -> AsyncIterator[list[Row]]:
        async for rates in funding_pages(self._exchange, market, symbol_of(market), since, until):
            yield [(to_iso(rate.at), rate.symbol, rate.rate) for rate in self._sound(rates)]

    def _sound(self, items: Sequence[Item]) -> list[Item]:
        kept = []
        for item in items:
            if flaw := flaw_in(item):
                self._flaws.append(f"at {to_iso(item.open_at if isinstance(item, Bar) else item.at)}, {flaw}")
            else:
                kept.append(item)
        return kept

    def _warn(self, market: Market, *warnings: str) -> None:
        self._warnings += [f"{symbol_of(market)}: {warning}" for warning in warnings]

    def _report(self, bars: int) -> None:
        if self._on_progress:
            self._on_progress(self._done + min(max(bars, 0), self._bars_each), self._total)


def symbol_of(market: Market) -> str:
    """The same however the market was asked for, so that a later download adds to the same series."""
    return _tame(market.base) if market.quote in DOLLARS else f"{_tame(market.base)}/{_tame(market.quote)}"


def _tame(word: str) -> str:
    """The exchange chooses these names, and they go into a path and a spreadsheet's cell."""
    return re.sub(r"^-|[^\w-]", "_", word)
