"""What a file's name says: its symbol and its bar length."""

import re

_EXTENSIONS = re.compile(
    r"(\.(csv|tsv|txt|dat|prn|json|jsonl|ndjson|parquet|pq|feather|arrow|xls[xm]|gz|zip|bz2|xz|zst))+$", re.I
)
_GENERIC = re.compile(
    r"bars?|candles?(ticks?|snapshot)?|k?lines?|ohlcv?t?|prices?|quotes?|data(set)?|histor(y|ical)(data)?|export|download"
    r"|daily|hourly|weekly|monthly|minute|intraday|spot|futures|perps?|swap|mark|funding(rates?|history)?|rates?|news"
    r"|actions|splits|dividends|raw|clean|adjusted|sample|test|new|old|copy|all|long|part\d*|chunk\d*|page\d*|and|[dhwm]"
    r"|results?|list|rows|items|values|records|trades|aggtrades"
)
_VENUES = re.compile(r"binance|bybit|okx|kucoin|kraken|coinbase|bitstamp|bitfinex|hyperliquid|nasdaq|nyse|yahoo|ascii")
_VENDOR_PREFIX = re.compile(r"^(dat|histdata_com)_(ascii|mt|nt|ms|xlsx)_", re.I)
_PAIR = re.compile(r"[A-Z0-9]{2,}(USD[TC]?|EUR|GBP|JPY|CHF|CAD|AUD|NZD)", re.I)
_MARKET = re.compile(r"spot|futures|mark|index|bid|ask", re.I)
_PART = re.compile(
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|nov(ember)?"
    r"|dec(ember)?|q|v|to|train|valid|final|latest|recent|more|rest|first|second|early|late)\d*",
    re.I,
)
_INTERVAL = re.compile(
    r"(\d{1,4}) ?(s|sec|m|min|minutes?|h|hr|hours?|d|days?|w|wk|weeks?|mo|months?)|([mhdw])(\d{1,2})", re.I
)
_NAMED_INTERVALS = {"daily": "1d", "hourly": "1h", "weekly": "1w", "monthly": "1mo"}
_DATE_OR_COUNT = re.compile(r"(19|20)\d\d(\d{2,10}|q[1-4])?|\d{1,3}|\d{10,}", re.I)


def looks_like_symbol(text: str) -> bool:
    shaped = re.fullmatch(r"\^?[A-Z0-9][A-Z0-9./:_=-]{0,30}", text) and re.search("[A-Z]", text)
    return bool(shaped) and text not in ("DATA", "RESULT", "RESULTS", "LIST", "BARS", "CANDLES", "VALUES", "ROWS")


def symbol_in_name(file_name: str) -> str | None:
    """BTCUSDT-5m-2025-10.csv gives BTCUSDT, daily_prices_BRK-B.json gives BRK-B, and bars.csv gives nothing."""
    stem = _stem(file_name)
    words = list(re.finditer(r"[^-_ ,()]+", stem))
    naming = [_names_something(word[0], first=index == 0, alone=len(words) == 1) for index, word in enumerate(words)]
    capitals = [names and word[0].isupper() for word, names in zip(words, naming, strict=True)]
    chosen = capitals if any(capitals) else naming
    if not any(chosen):
        return None
    pairs = [index for index, word in enumerate(words) if chosen[index] and _PAIR.fullmatch(word[0])]
    start = pairs[0] if len(pairs) == 1 else chosen.index(True)
    while start and chosen[start - 1]:
        start -= 1
    end = [*chosen, False].index(False, start)
    return stem[words[start].start() : words[end - 1].end()].upper()


def instrument_in_name(file_name: str) -> str:
    """The words by which two files of one symbol can still be of different instruments, in one order."""
    words = re.findall(r"[^-_ ,()]+", _stem(file_name))
    naming = [word for word in words if _names_something(word, first=False, alone=False) and not _PART.fullmatch(word)]
    capitals = [word for word in naming if word.isupper()]
    markets = [word for word in words if _VENUES.fullmatch(word.lower()) or _MARKET.fullmatch(word)]
    return " ".join(sorted({word.upper() for word in (capitals or naming) + markets}))


def _stem(file_name: str) -> str:
    return _VENDOR_PREFIX.sub("", _EXTENSIONS.sub("", file_name))


def _names_something(word: str, *, first: bool, alone: bool) -> bool:
    if word.isupper() and alone:
        return True
    if _DATE_OR_COUNT.fullmatch(word) or _VENUES.fullmatch(word.lower()):
        return False
    if word.isupper() and (first or len(word) <= 4) and not _INTERVAL.fullmatch(word):
        return True  # SPOT, ALL and D are tickers
    return not (_GENERIC.fullmatch(word.lower()) or _INTERVAL.fullmatch(word))


def interval_in(text: str) -> str | None:
    """A bar length such as 5m, 60min or H1 among the words of a name, in the spelling of `market.interval`."""
    for word in re.split(r"[-_,.() ]+", text):
        if word.lower() in _NAMED_INTERVALS:
            return _NAMED_INTERVALS[word.lower()]
        if (match := _INTERVAL.fullmatch(word)) and int(number := match[1] or match[4]):
            unit = (match[2] or match[3]).lower()
            return f"{int(number)}{'mo' if unit.startswith('mo') or match[2] == 'M' else unit[0]}"
    return None
