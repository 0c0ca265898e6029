"""Whether a single bar or rate from a live source is one that the file reader would accept."""

from math import isfinite

from backtape.adapters.data.bars.prices import MAX_PRICE, MIN_PRICE
from backtape.adapters.data.funding import MAX_RATE
from backtape.events.ticks import Bar, FundingRate


def flaw_in(item: Bar | FundingRate) -> str | None:
    if isinstance(item, FundingRate):
        return None if abs(item.rate) <= MAX_RATE else f"the rate {item.rate} is not a fraction within ±{MAX_RATE}"
    prices = {"open": item.open, "high": item.high, "low": item.low, "close": item.close}
    for name, price in prices.items():
        if not MIN_PRICE <= price <= MAX_PRICE:
            return f"{name} {price} is not a price"
    for name, price in prices.items():
        if price > item.high:
            return f"{name} {price} is above high {item.high}"
        if price < item.low:
            return f"{name} {price} is below low {item.low}"
    return None if isfinite(item.volume) and item.volume >= 0 else f"volume {item.volume} is not an amount"
