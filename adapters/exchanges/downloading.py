"""Bars, funding and mark prices from an exchange into CSV files."""

import json
import math
import re
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from backtape.adapters.exchanges.client import Exchange, ExchangeError
from backtape.adapters.exchanges.coverage import (
    bar_gaps,
    bars_to_refetch,
    funding_to_refetch,
    missing_bars,
    missing_funding,
)
from backtape.adapters.exchanges.downloads import Download, DownloadedFile, FileKind
from backtape.adapters.exchanges.files import Pages, Row, RowFile, writing
from backtape.adapters.exchanges.history import (
    SETTLE_MS,
    bar_pages,
    coins_in,
    funding_pages,
    has_funding,
    has_marks,
    in_contracts,
    page_size,
)
from backtape.adapters.exchanges.markets import DOLLARS, Market
from backtape.adapters.soundness import flaw_in
from backtape.events.ticks import Bar, FundingRate
from backtape.events.times import duration_text, to_iso, to_ms

Item = TypeVar("Item", Bar, FundingRate)

_COLUMNS: dict[FileKind, tuple[str, ...]] = {
    "bars": ("open_time", "close_time", "symbol", "open", "high", "low", "close", "volume"),
    "funding": ("time", "symbol", "funding_rate_fraction"),
    "mark": ("open_time", "close_time", "symbol", "open", "high", "low", "close"),
}


@dataclass(frozen=True)
class Request:
    interval_ms: int
    since: int
    until: int
    folder: Path
    funding: bool
    mark: bool | None = None  # None takes mark prices where the exchange has them


class Downloader:
    def __init__(self, exchange: Exchange, request: Request, on_progress: Callable[[int, int], None] | None) -> None:
        self._exchange = exchange
        self._request = request
        self._on_progress = on_progress
        self._files: list[DownloadedFile] = []
        self._missing: list[str] = []
        self._warnings: list[str] = []
        self._flaws: list[str] = []
        self._partial_marks: set[str] = set()  # by ccxt's name of the market
        self._bars_each = (request.until - request.since) // request.interval_ms
        self._done = self._total = 0

    async def download(self, markets: Sequence[Market]) -> Download:
        self._total = self._bars_each * len(markets)
        try:
            for number, market in enumerate(markets):
                self._done = number * self._bars_each
                self._report(0)
                opens = await self._download_bars(market)
                if self._request.funding and market.kind == "perp":
                    await self._download_funding(market)
                if self._request.mark is not False and market.kind == "perp" and opens:
                    await self._download_marks(market, opens)
                self._report(self._bars_each)
        except ExchangeError as error:
            raise ExchangeError(f"{error} What was fetched is saved, and the same command continues from it.") from None
        files, missing, warnings = tuple(self._files), tuple(self._missing), tuple(self._warnings)
        usable = [file for file in files if file.kind != "mark" or file.market not in self._partial_marks]
        spec = _suggested_spec(usable, is_spot=all(market.kind == "spot" for market in markets))
        return Download(exchange=self._exchange.name, files=files, missing=missing, warnings=warnings, spec=spec)

    async def _download_bars(self, market: Market) -> list[int]:
        """Returns the opens of the bars within the range."""
        since, interval_ms = self._request.since, self._request.interval_ms
        last_open = self._request.until - interval_ms
        all_opens = await self._fill(market, "bars", since, last_open)
        opens = [at for at in all_opens if since <= at <= last_open]
        until = min(self._request.until, self._exchange.answered_as_of - SETTLE_MS)
        self._warn(market, *missing_bars(self._exchange.name, opens, interval_ms, since, until))
        if others := [gap for gap in bar_gaps(all_opens, interval_ms) if gap[0] < since or gap[1] > until]:
            start, end = map(to_iso, others[0])
            self._warn(
                market, f"the file also has gaps outside the range: {len(others):,}, first from {start} to {end}."
            )
        if not opens:
            self._missing.append(symbol_of(market))
        return opens

    async def _download_funding(self, market: Market) -> None:
        name, request = self._exchange.name, self._request
        if not has_funding(self._exchange, market):
            self._warn(market, f"ccxt cannot fetch {name}'s past funding rates. Get them from another source.")
            return
        times = await self._fill(market, "funding", request.since, request.until)
        until = min(request.until, self._exchange.answered_as_of)
        within = [at for at in times if request.since <= at <= request.until]
        self._warn(market, *missing_funding(name, within, request.since, until))

    async def _download_marks(self, market: Market, traded: list[int]) -> None:
        """For the bars that there are. They are of use without marks, so a failure here is only a warning."""
        name, interval_ms, first, last = self._exchange.name, self._request.interval_ms, traded[0], traded[-1]
        if not has_marks(self._exchange, market):
            if self._request.mark:
                self._warn(market, f"ccxt cannot fetch {name}'s past mark prices. Get them from another source.")
            return
        try:
            opens = [at for at in await self._fill(market, "mark", first, last) if first <= at <= last]
        except ExchangeError as error:
            self._warn(market, f"the mark prices are incomplete. {error} The same command continues them.")
            return
        if not set(opens) >= set(traded):
            self._warn(market, *missing_bars(name, opens, interval_ms, first, last + interval_ms, "mark"))
            self._partial_marks.add(market.name)

    async def _fill(self, market: Market, kind: FileKind, since: int, until: int) -> list[int]:
        """Returns the times of all the file's rows."""
        interval_ms = self._request.interval_ms
        length = duration_text(interval_ms)
        ending = {"bars": length, "funding": "funding", "mark": f"{length}-mark"}[kind]
        words = (self._exchange.name, market.base, market.quote, market.kind, ending)
        file = RowFile(self._request.folder / f"{'-'.join(map(_tame, words))}.csv", _COLUMNS[kind])
        pages: Pages = (
            partial(self._funding_rows, market) if kind == "funding" else partial(self._bar_rows, market, kind)
        )
        with writing(file.path):
            before = file.times()
            if before and kind == "bars" and in_contracts(self._exchange, market):
                await self._restate_contracts(file, market)
            page_bars = page_size(self._exchange, market, interval_ms, mark=kind == "mark")
            gaps = funding_to_refetch(before) if kind == "funding" else bars_to_refetch(before, interval_ms, page_bars)
            await file.mend(gaps, pages)
            await file.fill(since, until, pages)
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
                    new_rows=len(times) - len(before),
                    first=to_iso(times[0]),
                    last=to_iso(times[-1]),
                )
            )
        return times

    async def _restate_contracts(self, file: RowFile, market: Market) -> None:
        """The first release saved these volumes in contracts. Its last bar, fetched again, shows if a file is such."""
        rows = file.rows()
        last = next((row for row in reversed(rows) if row[-1] not in ("0", "0.0")), None)
        if last is None:
            return
        at = to_ms(last[0])
        again = [row async for page in self._bar_rows(market, "bars", at, at) for row in page]
        with suppress(ValueError, IndexError):  # the bar is no longer served, or someone has edited the file
            saved, fetched = float(last[-1]), float(str(again[0][-1]))
            if saved != fetched and math.isclose(coins_in(saved, float(last[-2]), market), fetched, rel_tol=0.01):
                file.rewrite([[*row[:-1], coins_in(float(row[-1]), float(row[-2]), market)] for row in rows])
                self._warn(market, f"{file.path.name} counted volume in contracts, and now counts it in {market.base}.")

    async def _bar_rows(self, market: Market, kind: FileKind, since: int, last_open: int) -> AsyncIterator[list[Row]]:
        interval_ms, symbol, width = self._request.interval_ms, symbol_of(market), len(_COLUMNS[kind])
        until = last_open + interval_ms
        async for bars in bar_pages(self._exchange, market, symbol, interval_ms, since, until, mark=kind == "mark"):
            rows = (
                (to_iso(bar.open_at), to_iso(bar.close_at), symbol, bar.open, bar.high, bar.low, bar.close, bar.volume)
                for bar in self._sound(bars)
            )
            yield [row[:width] for row in rows]
            if kind == "bars":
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


def _suggested_spec(files: Sequence[DownloadedFile], *, is_spot: bool) -> str:
    """Funding and marks are named only for symbols that have bars, since a run would refuse the rest."""
    traded = {file.market for file in files if file.kind == "bars"}
    lines = ["[market]", f'kind = "{"spot" if is_spot else "perp"}"']
    for kind in _COLUMNS:
        if paths := [file.path for file in files if file.kind == kind and file.market in traded]:
            lines.append(f"{kind} = {json.dumps(paths if len(paths) > 1 else paths[0], ensure_ascii=False)}")
    return "\n".join(lines) if traded else ""


def symbol_of(market: Market) -> str:
    """The same however the market was asked for, so that a later download adds to the same series."""
    return _tame(market.base) if market.quote in DOLLARS else f"{_tame(market.base)}/{_tame(market.quote)}"


def _tame(word: str) -> str:
    """The exchange chooses these names, and they go into a path and a spreadsheet's cell."""
    return re.sub(r"^-|[^\w-]", "_", word)
