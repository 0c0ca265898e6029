"""Symbols whose names show that they are priced in different currencies."""

import re
from collections.abc import Iterator, Sequence

from backtape.projections.caveats.wording import listed

_DOLLARS = ("USDT", "USDC", "FDUSD", "BUSD", "TUSD", "DAI", "USD")
_FIAT = (
    *("EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "NZD", "CNY", "CNH", "HKD", "SGD", "KRW", "INR"),
    *("TRY", "BRL", "MXN", "ZAR", "SEK", "NOK", "DKK", "PLN"),
)
_COINS = ("BTC", "XBT", "ETH", "BNB")
_BASES = (*_DOLLARS, *_FIAT, *_COINS, "XAU", "XAG", "SOL", "XRP", "ADA", "LTC", "DOGE", "LINK", "DOT", "AVAX", "TRX")
_QUOTE = "|".join((*_DOLLARS, *_FIAT, *_COINS))
_PAIRS = [
    re.compile(pattern)
    for pattern in (
        rf"[A-Z0-9]+[/_-]({_QUOTE})(?:[:_-].*)?",
        rf"(?:{'|'.join(_BASES)})({_QUOTE})(?:=X|[._-].*)?",  # a ticker may merely end in a currency's letters
        r"[A-Z0-9]{2,}(USDT|USDC)(?:[._-].*)?",
        rf"({'|'.join(_FIAT)})=X",
    )
]
_BY_EXCHANGE = {  # Yahoo's suffixes
    **dict.fromkeys(("DE", "PA", "AS", "MI", "MC", "BR", "HE", "LS", "VI"), "EUR"),
    **{"L": "GBP", "T": "JPY", "SW": "CHF", "TO": "CAD", "AX": "AUD", "HK": "HKD", "SS": "CNY", "SZ": "CNY"},
    **{"KS": "KRW", "NS": "INR", "BO": "INR", "SA": "BRL", "ST": "SEK", "OL": "NOK", "CO": "DKK", "SI": "SGD"},
}


def quote_currency(symbol: str) -> str | None:
    """Dollar stablecoins count as dollars."""
    name = symbol.upper()
    quote = next((match[1] for pattern in _PAIRS if (match := pattern.fullmatch(name))), None)
    return "USD" if quote in _DOLLARS else "BTC" if quote == "XBT" else quote or _exchange_currency(name)


def _exchange_currency(name: str) -> str | None:
    return _BY_EXCHANGE.get(name.rpartition(".")[2]) if "." in name else None


def currency_caveats(traded: Sequence[str]) -> Iterator[str]:
    # Where some tickers name their exchange, those that name none are American.
    unnamed = "USD" if any(_exchange_currency(symbol.upper()) for symbol in traded) else None
    first_in: dict[str, str] = {}
    for symbol in traded:
        if currency := quote_currency(symbol) or unnamed:
            first_in.setdefault(currency, symbol)
    if len(first_in) > 1:
        yield (
            f"By their names, the symbols that were traded are quoted in {len(first_in)} currencies, which are added "
            f"as one: {listed([f'{symbol} in {currency}' for currency, symbol in first_in.items()])}. "
            "Nothing is converted, so convert the prices to one currency first, or give each its own run."
        )
