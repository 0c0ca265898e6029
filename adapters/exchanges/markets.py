"""From a symbol as people type it to one of an exchange's markets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from backtape.events.errors import InputError, did_you_mean
from backtape.events.spec import MarketKind

DOLLARS = ("USDT", "USDC", "USD")  # in order of preference
_CCXT_TYPES: dict[MarketKind, tuple[str, ...]] = {"perp": ("swap", "linear", "inverse"), "spot": ("spot",)}


@dataclass(frozen=True, slots=True)
class Market:
    name: str  # ccxt's, such as BTC/USDT:USDT
    base: str
    quote: str
    kind: MarketKind
    listed_at: int  # 0 when unknown
    contract_size: float = 1.0
    is_inverse: bool = False


def market_types(offered: Sequence[str], symbols: Sequence[str], kind: MarketKind | None) -> list[str]:
    """The listings worth loading. Each costs a request, and some a dozen."""
    wanted = {name for each, names in _CCXT_TYPES.items() if kind in (None, each) for name in names}
    if any("-" in symbol for symbol in symbols):
        wanted.add("hip3")  # Hyperliquid's third-party perpetuals, such as XYZ-TSLA
    is_understood = any(name in names for name in offered for names in _CCXT_TYPES.values())
    return [name for name in offered if name in wanted or not is_understood] or list(offered)


def find_market(exchange: str, listed: Mapping[str, Any], symbol: str, kind: MarketKind | None) -> Market:
    """Takes BTC, BTCUSDT, BTC/USDT or BTC/USDT:USDT. With no `kind`, only ccxt's name for a spot market means spot."""
    offered = [entry for entry in listed.values() if _kind_of(entry) and kind in (None, _kind_of(entry))]
    typed = symbol.strip().upper()
    exact = [entry for entry in offered if entry["symbol"].upper() == typed]
    if found := exact or [entry for entry in offered if not entry.get("inverse") and typed in _spellings(entry)]:
        entry = min(found, key=_preference)
        names = entry["symbol"], entry["base"], entry["quote"]
        contract = float(entry.get("contractSize") or 1), bool(entry.get("inverse"))
        return Market(*names, _kind_of(entry) or "spot", entry["created"] or 0, *contract)
    what = {None: "market", "perp": "perpetual", "spot": "spot market"}[kind]
    known = {entry["symbol" if "/" in typed else "base"] for entry in offered}
    remedy = did_you_mean(typed, known) if known else "It has none of that kind."
    raise InputError(f"{exchange} has no {what} {symbol!r}. {remedy}")


def _kind_of(entry: Mapping[str, Any]) -> MarketKind | None:
    return "perp" if entry.get("swap") else "spot" if entry.get("spot") else None


def _spellings(entry: Mapping[str, Any]) -> set[str]:
    base, quote = entry["base"].upper(), entry["quote"].upper()
    return {f"{base}{separator}{quote}" for separator in ("", "/", "-", "_")} | ({base} if quote in DOLLARS else set())


def _preference(entry: Mapping[str, Any]) -> tuple[bool, bool, int, str]:
    quote_rank = DOLLARS.index(entry["quote"]) if entry["quote"] in DOLLARS else len(DOLLARS)
    return not entry.get("swap"), entry.get("active") is False, quote_rank, entry["symbol"]
