"""The two places that live bars come from. Each `poll` hands the assembler what is new, or else waits a little."""

import asyncio
from contextlib import aclosing

from backtape.adapters.bus import Bus
from backtape.adapters.exchanges.client import Exchange
from backtape.adapters.exchanges.history import SETTLE_MS, bar_pages, funding_pages
from backtape.adapters.exchanges.markets import Market
from backtape.adapters.feeds.messages import Item, item_of, records_in
from backtape.adapters.feeds.stream import Published, read_feed
from backtape.adapters.processes import now_ms
from backtape.events.errors import InputError
from backtape.events.live import LivePlan
from backtape.events.ticks import Bar, FundingRate
from backtape.events.times import DAY_MS, HOUR_MS, SECOND_MS, duration_ms, to_iso
from backtape.live.assembler import Assembler, describe

_IDLE_S = 0.1
_CATCH_UP_BARS = 1_000  # of each symbol, before the ticks so far are played
_FINAL_AFTER_MS = HOUR_MS  # what an exchange lacks by then, it will not get


class FeedSource:
    def __init__(self, bus: Bus, plan: LivePlan, assembler: Assembler) -> None:
        self._bus = bus
        self._plan = plan
        self._assembler = assembler
        self._is_at_end = False

    async def poll(self) -> None:
        assembler = self._assembler
        if self._is_at_end:
            await asyncio.sleep(_IDLE_S)
        if assembler.stream != self._bus.identity:
            assembler.stream, assembler.position = self._bus.identity, 0
        self._is_at_end, asked_at = False, now_ms()
        async with aclosing(read_feed(self._bus, self._plan.spec.feed or "", assembler.position)) as pages:
            async for page in pages:
                for message in page:
                    self._read(message, now_ms())
                assembler.release()
                if len(assembler.ready) >= _CATCH_UP_BARS or assembler.is_over:
                    return
        self._is_at_end = True
        assembler.release(asked_at)

    def _read(self, message: Published, arrived_at: int) -> None:
        assembler = self._assembler
        is_history = assembler.troubles.is_muted = self._is_history(message)
        sets_start = is_history and self._plan.start_at is None
        for item in self._items_in(message):
            known_at = item.close_at if isinstance(item, Bar) else item.at if isinstance(item, FundingRate) else 0
            if isinstance(item, Bar | FundingRate) and known_at > message.stored_at:
                assembler.troubles.note("unfinished", f"{describe(item)} came at {to_iso(message.stored_at)}")
                continue
            if sets_start and isinstance(item, Bar) and item.symbol in assembler.market.symbols:
                assembler.start_at = max(assembler.start_at, item.close_at)
            assembler.admit(item, arrived_at)
        assembler.position, assembler.troubles.is_muted = message.position, False

    def _is_history(self, message: Published) -> bool:
        is_same_bus = self._assembler.stream == self._plan.checkpoint.stream
        return is_same_bus and message.position <= self._plan.history and self._assembler.traded_from is None

    def _items_in(self, message: Published) -> list[Item]:
        items, records = [], []
        try:
            records = records_in(message.payload)
        except InputError as error:
            self._refuse(message, error)
        for record in records:
            try:
                items.append(item_of(record, self._assembler.times))
            except InputError as error:
                self._refuse(message, error)
        return [item for item in items if item is not None]

    def _refuse(self, message: Published, error: InputError) -> None:
        self._assembler.troubles.note("malformed", f"message {message.position}: {error}")


class ExchangeSource:
    def __init__(self, exchange: Exchange, plan: LivePlan, assembler: Assembler) -> None:
        self._exchange = exchange
        self._assembler = assembler
        self._interval_ms = assembler.times.interval_ms
        self._poll_ms = duration_ms(plan.spec.poll)
        self._markets: dict[str, Market] = {}
        self._earliest = assembler.start_at - assembler.market.warmup * self._interval_ms
        self._pause_s = 0.0

    async def poll(self) -> None:
        assembler, market = self._assembler, self._assembler.market
        await asyncio.sleep(self._pause_s)
        self._markets = self._markets or await self._exchange.markets(market.symbols, market.kind)
        since, asked_at = max(assembler.through_at, self._earliest), now_ms()
        if (early_ms := since + self._interval_ms + SETTLE_MS - asked_at) > 0:
            self._pause_s = min(early_ms / SECOND_MS, 1.0)  # a long sleep would overrun if the machine slept too
            return
        window_end = since + _CATCH_UP_BARS * self._interval_ms
        bars, until = await self._closed_bars(since, min(window_end, asked_at, assembler.end_at or asked_at))
        rates = await self._rates(since, until) if bars else []
        # Only now that every request has been answered: an outage must not cost a tick one of its symbols.
        exchange_at = self._exchange.answered_as_of
        for rate in rates:
            assembler.admit(rate, now_ms())
        for bar in bars:
            assembler.admit(bar, 0 if exchange_at - bar.close_at > _FINAL_AFTER_MS else now_ms())
        assembler.release(asked_at)
        is_behind = until == window_end and not assembler.is_waiting
        self._pause_s = 0.0 if is_behind else self._poll_ms / SECOND_MS
        if is_behind:
            self._earliest = window_end - self._interval_ms + 1
        elif until == assembler.end_at and exchange_at > until + assembler.grace_ms and not assembler.is_waiting:
            assembler.end()

    async def _closed_bars(self, since: int, until: int) -> tuple[list[Bar], int]:
        """With the time up to which every symbol's are there."""
        bars: list[Bar] = []
        for symbol, market in self._markets.items():
            async for page in bar_pages(self._exchange, market, symbol, self._interval_ms, since, until):
                bars += page
            until = min(until, self._exchange.answered_as_of - SETTLE_MS)
        return [bar for bar in bars if bar.close_at <= until], until

    async def _rates(self, since: int, until: int) -> list[FundingRate]:
        rates: list[FundingRate] = []
        for symbol in self._assembler.market.funded:
            # The day before shows how far apart the payments are.
            after = max(self._assembler.extras.last_settled_at(symbol) + SECOND_MS, since - DAY_MS)
            async for page in funding_pages(self._exchange, self._markets[symbol], symbol, after, until):
                rates += page
        return rates
