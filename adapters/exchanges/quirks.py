"""Where an exchange's history differs from what ccxt's common calls promise."""

from dataclasses import dataclass

from backtape.events.times import DAY_MS


@dataclass(frozen=True, slots=True)
class Quirks:
    kept_bars: int | None = None  # of each length, counting back from now
    refuses_older_bars: bool = False  # with an error, where others answer with those that they have
    longest_window_ms: int | None = None  # of one request for bars, which is then answered from its end
    volume_in_contracts: bool = False  # for perpetuals
    funding_page_rows: int | None = None  # the most that it gives, where it gives fewer unless asked
    funding_newest_first: bool = False  # a page holds the last rows of the range that is asked for
    funding_page_key: str | None = None  # it takes no range, and its pages are numbered from the newest


_USUAL = Quirks()
_GATE = Quirks(
    kept_bars=10_000,
    refuses_older_bars=True,
    volume_in_contracts=True,
    funding_page_rows=1_000,
    funding_newest_first=True,
)
_HTX = Quirks(funding_page_rows=100, funding_newest_first=True)
_QUIRKS = {
    "bitget": Quirks(longest_window_ms=90 * DAY_MS, funding_page_rows=100, funding_page_key="pageNo"),
    "bybit": Quirks(funding_page_rows=200, funding_newest_first=True),
    "gate": _GATE,
    "gateio": _GATE,
    "htx": _HTX,
    "huobi": _HTX,
    "hyperliquid": Quirks(kept_bars=5_000),
    "kraken": Quirks(kept_bars=720),
    "mexc": Quirks(volume_in_contracts=True, funding_page_rows=100, funding_page_key="page_num"),
    "okx": Quirks(funding_page_rows=100, funding_newest_first=True),
}


def quirks_of(exchange: str) -> Quirks:
    return _QUIRKS.get(exchange, _USUAL)
