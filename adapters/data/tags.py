"""News tags as the run spells its symbols: BRK.B meets BRK-B, and NASDAQ:AAPL meets AAPL."""

import re
from collections.abc import Sequence

from msgspec.structs import replace

from backtape.adapters.data.reading import Reading, count
from backtape.engine.market.tickers import tags_of
from backtape.events.ticks import Headline

_US = "US O OQ N NASDAQ NYSE AMEX NYSEARCA ARCA BATS"
# What vendors put before or after a ticker to name its market. Another market's T is another company.
_MARKETS = {
    "24/7": f"{_US} CRYPTO X CC FOREX BINANCE COINBASE BYBIT KRAKEN",
    "XNYS": _US, "NYSE": _US, "XNAS": _US, "NASDAQ": _US,
    "XLON": "L LN LSE LON", "XETR": "DE GY XETRA XETR ETR", "XFRA": "F DE FRA", "XPAR": "PA FP EPA",
    "XAMS": "AS AMS", "XSWX": "SW SWX", "XTSE": "TO TSX", "XASX": "AX AU ASX", "XTKS": "T JP TYO TSE",
    "XHKG": "HK HKG HKEX", "XSHG": "SS SH SHG SZ SHE SSE SZSE", "XKRX": "KS KQ KRX", "XTAI": "TW TWSE",
    "XBOM": "NS BO NSE BSE", "BVMF": "SA BVMF",
}  # fmt: skip
_DOLLAR_PAIR = re.compile(r"(\w{2,}?)-?(USDT|USDC|BUSD|USD|PERP)(-(USDT|USDC|USD|PERP|SWAP))?")


def with_run_symbols(news: Sequence[Headline], symbols: Sequence[str], name: str, reading: Reading) -> list[Headline]:
    """A tag stays as it is written, and the symbol that it stands for is added beside it."""
    markets = _MARKETS.get(reading.spec.calendar.strip().upper(), "").split()
    met = {spelling for symbol in symbols for spelling in tags_of(symbol, keeps_share_class=True)}
    owners: dict[str, list[str]] = {}
    for symbol in symbols:
        owners.setdefault(_core(symbol, markets), []).append(symbol)
    tags = {tag for headline in news for tag in headline.symbols}
    meant = {tag: found for tag in tags if tag.upper() not in met and (found := owners.get(_core(tag, markets)))}
    if tags and not meant and not any(tag.upper() in met for tag in tags):
        reading.warn(
            name,
            f"none of its {count(len(tags), 'ticker')}, such as {min(tags)!r}, is a symbol of the run, such as "
            f"{symbols[0]!r}, so news for a symbol is always empty. List the bars under the names that the news uses.",
        )

    def respelled(headline: Headline) -> Headline:
        added = [symbol for tag in headline.symbols for symbol in meant.get(tag, ())]
        written = {tag.upper() for tag in headline.symbols}
        added = [symbol for symbol in dict.fromkeys(added) if written.isdisjoint(tags_of(symbol, True))]
        return replace(headline, symbols=(*headline.symbols, *added)) if added else headline

    return [respelled(headline) for headline in news] if meant else list(news)


def _core(ticker: str, markets: list[str]) -> str:
    """Without its market or dollar quote, and with one separator before a class of shares."""
    text = ticker.upper().lstrip("#$")
    prefix, colon, rest = text.partition(":")
    text = rest if colon and prefix in markets else text
    rest, dot, suffix = text.rpartition(".")
    text = re.sub(r"[./:_ ]", "-", rest if dot and suffix in markets else text)
    pair = _DOLLAR_PAIR.fullmatch(text)
    core = pair[1] if pair else text
    return "BTC" if core == "XBT" else core
