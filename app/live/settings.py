"""The `[live]` section, checked, and completed from the spec's files."""

from contextlib import suppress

from msgspec.structs import replace

from backtape.adapters.data.bars.lengths import most_common
from backtape.engine.market.columns import MarketData
from backtape.events.config import ROUND_THE_CLOCK
from backtape.events.errors import InputError, did_you_mean
from backtape.events.live import LiveSpec
from backtape.events.names import checked_name, checked_symbol
from backtape.events.spec import MarketSpec, Spec
from backtape.events.times import DAY_MS, SECOND_MS, WEEK_MS, duration_ms, duration_text

_SHORTEST_POLL_MS = 10


def checked_live(spec: Spec) -> LiveSpec:
    live = spec.live
    if live is None or (live.exchange is None) == (live.feed is None):
        raise InputError(
            'Paper trading needs one source of bars. Under [live], set either exchange = "hyperliquid" to poll an '
            'exchange, or feed = "NAME" to read the bars that you publish on backtape.feed.NAME.'
        )
    if live.feed is not None:
        checked_name(live.feed, "live.feed")
        if live.url is not None:
            raise InputError(
                "live.url is an exchange's address, and a feed is on the bus. Set BACKTAPE_NATS_URL instead."
            )
    elif spec.market.calendar != ROUND_THE_CLOCK:
        raise InputError(
            "live.exchange trades round the clock. Remove market.calendar, or publish bars to a live.feed."
        )
    duration_ms(live.grace, "live.grace")
    if duration_ms(live.poll, "live.poll") < _SHORTEST_POLL_MS:
        raise InputError(f'live.poll is {live.poll!r}, which leaves no pause. Write it like "2s".')
    if spec.market.mark is not None:
        raise InputError(
            "market.mark: a live source brings no mark prices, so a paper run uses traded ones. Remove it."
        )
    if spec.market.on_data_end != "hold":
        raise InputError("market.on_data_end: a paper run cannot know that a symbol's bars have ended. Remove it.")
    if spec.market.bars is None:
        for key in ("funding", "news", "actions"):
            if getattr(spec.market, key) is not None:
                raise InputError(f"market.{key} is read along with market.bars. Add those, or remove it.")
    return live


def completed(live: LiveSpec, market: MarketSpec, data: MarketData | None) -> LiveSpec:
    symbols = {checked_symbol(symbol, "live.symbols") for symbol in live.symbols} or set(data.bars if data else ())
    if not symbols:
        raise InputError('live.symbols is missing. List what to trade, like symbols = ["BTC"].')
    lengths = {symbol: _length_ms(data, symbol, market) for symbol in sorted(symbols) if data and symbol in data.bars}
    if data and not lengths:
        raise InputError(f"None of live.symbols is in market.bars. {did_you_mean(min(symbols), data.bars)}")
    interval_ms = _interval_ms(live, market, min(lengths.values(), default=None))
    for symbol, length_ms in lengths.items():
        if length_ms != interval_ms:
            raise InputError(
                f"market.bars has {duration_text(length_ms)} bars of {symbol}, and the live ones last "
                f"{duration_text(interval_ms)}. Give files with bars of that length, or change live.interval."
            )
    funding = live.funding and market.kind == "perp"
    return replace(live, symbols=tuple(sorted(symbols)), interval=duration_text(interval_ms), funding=funding)


def _interval_ms(live: LiveSpec, market: MarketSpec, of_files: int | None) -> int:
    interval_ms = of_files
    if live.interval is not None:
        interval_ms = duration_ms(live.interval, "live.interval")
    elif interval_ms is None:
        with suppress(InputError):
            interval_ms = duration_ms(market.interval or "")
    if interval_ms is None:
        raise InputError('live.interval is missing. Give the length of a bar, like interval = "5m".')
    longest_ms = WEEK_MS if market.calendar == ROUND_THE_CLOCK else DAY_MS
    if not SECOND_MS <= interval_ms <= longest_ms:
        raise InputError(
            f"live.interval is {duration_text(interval_ms)}. Choose a length from 1s to {duration_text(longest_ms)}."
        )
    return interval_ms


def _length_ms(data: MarketData, symbol: str, market: MarketSpec) -> int:
    table = data.bars[symbol]
    spans_sessions = market.calendar != ROUND_THE_CLOCK and data.reopenings and len(table) > 1
    if spans_sessions and all(close_at in data.reopenings for close_at in table.close_at[-5:-1].tolist()):
        return DAY_MS * max(round(most_common(table.close_at[1:] - table.close_at[:-1]) / DAY_MS), 1)
    return most_common(table.close_at - table.open_at)
