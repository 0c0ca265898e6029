"""The terms of the account, as format 2 states them to a skill's model."""

from collections.abc import Collection, Iterator

from msgspec.structs import asdict

from backtape.engine.model.json_values import json_text
from backtape.engine.model.masks import BlindMask, Mask, figure
from backtape.engine.model.wording.first import limits
from backtape.events.config import RunConfig

_SHORTS = "Selling more than you hold goes short"
_MARKETS = {
    "perp": f"perpetual futures. {_SHORTS}",
    "margin": f"shares on margin. {_SHORTS}, and a short position pays the dividends",
    "spot": "spot. You can only sell what you hold, and only buy what your cash pays for",
}
_MARGINS = {
    "cross": "cross. All equity backs all positions, and the account can be liquidated",
    "isolated": "isolated. Each position has its own, is liquidated by itself, and can lose no more than that",
}
_TELLS_THE_PRICE = ("lot", "fee_per_unit")
_RATES = {"borrow_rate_pct": "on shares held short", "debit_rate_pct": "on borrowed cash"}


def terms(config: RunConfig, mask: Mask, tools: Collection[str]) -> Iterator[str]:
    broker, market, is_blind = config.broker, config.market, isinstance(mask, BlindMask)
    yield f"Symbols: {json_text([mask.symbol(symbol) for symbol in mask.symbols])}"
    yield f"Market: {_MARKETS[market.kind]}."
    if market.kind != "spot":
        yield f"Margin: {_MARGINS[broker.margin]}."
        maintenance = f"Maintenance margin is {figure(broker.maintenance_margin * 100)}% of the notional."
        yield f"Leverage: {figure(broker.leverage)}, unless an order says otherwise. {maintenance}"
    yield f"Fees: {', '.join(_fees(config, is_blind))}."
    if broker.slippage_bps or broker.slippage_bps_per_million:
        size = f"{figure(broker.slippage_bps_per_million)} bps for each million of an order's notional"
        yield f"Slippage, as taker: {figure(broker.slippage_bps)} bps, plus {size}."
    if interest := list(_interest(config)):
        yield f"Interest, a year: {'; '.join(interest)}."
    if broker.max_volume_pct is not None:
        yield f"An order fills up to {figure(broker.max_volume_pct)}% of each bar's volume, and the rest waits."
    if broker.lot is not None:
        yield "Sizes are rounded down to whole lots." if is_blind else f"A qty is a multiple of {figure(broker.lot)}."
    for symbol in (each for each in mask.symbols if each in broker.symbols):
        own = {
            key: "withheld" if is_blind and key in _TELLS_THE_PRICE else value
            for key, value in asdict(broker.symbols[symbol]).items()
            if value is not None
        }
        tiers = " (margin_tiers are [from this notional, this maintenance rate])" * ("margin_tiers" in own)
        yield f"{mask.symbol(symbol)} has terms of its own{tiers}: {json_text(own)}"
    yield f"Risk caps (pct is of equity): {limits(config.risk) or 'none but your funds'}."
    if "propose_signal" in tools:
        yield f"Signal settings (pct is from the entry): {limits(config.signals)}."
    if "get_data" in tools:
        yield f"Tables: {json_text(market.tables)}"


def _fees(config: RunConfig, is_blind: bool) -> Iterator[str]:
    broker = config.broker
    yield f"{figure(broker.taker_bps)} bps as taker, {figure(broker.maker_bps)} bps as maker"
    if broker.fee_per_unit:
        yield f"plus {'a fee' if is_blind else f'${figure(broker.fee_per_unit)}'} for each unit"
    if broker.min_fee:
        yield f"and at least ${figure(broker.min_fee)} an order"


def _interest(config: RunConfig) -> Iterator[str]:
    broker = config.broker
    for key, what in _RATES.items():
        if rate := getattr(broker, key):
            yield f"you pay {figure(rate)}% {what}"
    if broker.cash_rate_pct:
        yield f"you earn {figure(broker.cash_rate_pct)}% on cash"
