"""`download_data`: bars and funding from an exchange."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path

from backtape.adapters.exchanges.downloads import Download
from backtape.adapters.processes import now_ms
from backtape.api.event_loop import blocking
from backtape.events.errors import InputError
from backtape.events.names import checked_symbol
from backtape.events.spec import MarketKind
from backtape.events.times import DAY_MS, Moment, duration_ms, to_iso, to_ms

_DEFAULT_BARS = 1_000


def download_data(
    exchange: str,
    symbols: str | Sequence[str],
    *,
    interval: str = "1h",
    start: Moment | None = None,
    end: Moment | None = None,
    out: str | os.PathLike[str] = ".",
    kind: MarketKind | None = None,
    funding: bool = True,
    mark: bool | None = None,
    url: str | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Download:
    """Fetches closed bars, and a perpetual's funding and mark prices, into CSV files in `out`, or adds to them.

    With no `start` it takes the 1,000 bars before `end`, which is now when absent. A bare date as `end` includes that
    day. With no `mark`, mark prices are fetched where the exchange has them. `on_progress` gets the bars done and in
    all. Read the result's `warnings`: an exchange may have less history.
    """
    from backtape.adapters.exchanges.client import open_exchange
    from backtape.adapters.exchanges.downloading import Downloader, Request

    names = [checked_symbol(symbol, "symbols") for symbol in ([symbols] if isinstance(symbols, str) else symbols)]
    if not names:
        raise InputError("No symbol was given. Name at least one, such as BTC.")
    if kind not in (None, "perp", "spot"):
        raise InputError(f"{kind!r} is not a kind of market. Choose from: perp, spot.")
    interval_ms = duration_ms(interval, "interval")
    request = Request(interval_ms, *_range(start, end, interval_ms), Path(out).expanduser(), funding, mark)

    async def download() -> Download:
        async with open_exchange(exchange, url) as opened:
            opened.timeframe(interval_ms)
            markets = await opened.markets(names, kind)
            return await Downloader(opened, request, on_progress).download(list(dict.fromkeys(markets.values())))

    return blocking(download())


def _range(start: Moment | None, end: Moment | None, interval_ms: int) -> tuple[int, int]:
    until = now_ms()
    if end is not None:
        until = min(until, to_ms(end, "end") + DAY_MS * _is_bare_date(end))
    if start is None:
        return max(until - until % max(interval_ms, 1) - _DEFAULT_BARS * interval_ms, 0), until
    since = max(to_ms(start, "start"), 0)
    if since + interval_ms > until:
        raise InputError(f"No bar that opens at the start or later is closed by {to_iso(until)}. Start earlier.")
    return since, until


def _is_bare_date(moment: Moment) -> bool:
    if isinstance(moment, str):
        with suppress(ValueError):
            moment = date.fromisoformat(moment.strip())
    return isinstance(moment, date) and not isinstance(moment, datetime)
