"""The names under which news may speak of a symbol."""

import re

_QUOTE = re.compile(r"[/:_-].*|(?<=..)(USDT|USDC|BUSD|USD|PERP)$")
_SHARE_CLASS = re.compile(r"[A-Z0-9]+[/_-](PR?[/_-]?[A-Z]?|[A-Z]{1,2})")


def base_asset(symbol: str) -> str:
    """BTC for BTCUSDT, BTC-PERP and BTC/USDT:USDT, which is how news names it."""
    return _QUOTE.sub("", symbol.upper())


def tags_of(symbol: str, keeps_share_class: bool) -> tuple[str, ...]:
    """In capitals. With `keeps_share_class`, the preferred share T-PA is not T quoted in a currency PA."""
    ticker = symbol.upper()
    return (ticker,) if keeps_share_class and _SHARE_CLASS.fullmatch(ticker) else (ticker, base_asset(symbol))
