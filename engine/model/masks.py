"""How symbols, times, prices and sizes are shown to a model, and read back from it: as they are, or blind."""

import re
from collections.abc import Sequence
from decimal import ROUND_DOWN, Decimal
from math import fsum

from backtape.engine.market.news import base_asset
from backtape.engine.market.view import MarketView
from backtape.engine.money import decimal_of, exact
from backtape.events.digest import content_name
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, MINUTE_MS, to_datetime, to_iso, to_ms

_BASE = 100.0
_VOLUME_BARS = 50
_SHOWN_PRECISION = 1e-5
_CASH_RULES = ("min_notional", "max_position", "max_exposure", "max_leverage")  # their reasons hold no price
_PRICELESS_REASONS = ("the account", "leverage ", "minutes ", "order ", "the weights", "band ", "expires", "a tag ")
_COIN_NAMES = {
    "BTC": "bitcoin|xbt",
    "ETH": "ethereum|ether",
    "SOL": "solana",
    "XRP": "ripple",
    "BNB": "binance coin",
    "DOGE": "dogecoin",
    "ADA": "cardano",
    "AVAX": "avalanche",
    "LTC": "litecoin",
    "TRX": "tron",
}
_QUOTE = r"(?:[/-]?(?:USDT|USDC|USD|PERP))?"
_ISO_TIME = re.compile(r"\b\d{4}-\d\d-\d\d(?:T\d\d:\d\d(?::\d\d(?:\.\d+)?)?Z?)?")
_FIGURE = re.compile(r"(?<!ASSET_)(?<!\d)\d+(?:[.,]\d+)*")
_MONTH_OR_DAY = re.compile(
    r"\b(?:(?i:jan(?:uary)?|feb(?:ruary)?|april|june|july|aug(?:ust)?|sept?(?:ember)?|oct(?:ober)?|uptober"
    r"|nov(?:ember)?|dec(?:ember)?|(?:mon|tues|wednes|thurs|fri|satur|sun)day)|Mar(?:ch)?|Apr|May|Ju[nl])\b"
)


def figure(number: float, digits: int = 10) -> float | int:
    """Without the noise and the ".0" that would cost tokens."""
    rounded = float(f"{number:.{digits}g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded


class Mask:
    """Hides nothing."""

    def __init__(self, view: MarketView) -> None:
        self._view = view
        self.symbols: Sequence[str] = view.market.symbols  # the real ones, in the order to show them

    def symbol(self, symbol: str) -> str:
        return symbol

    def time(self, at: int) -> str:
        return to_iso(at).replace(":00Z", "Z")

    def price(self, symbol: str, price: float) -> float:
        return figure(price)

    def qty(self, symbol: str, qty: float) -> float:
        return figure(qty, 15)

    def volume(self, symbol: str, volume: float) -> float:
        return figure(volume, 7)

    def text(self, text: str) -> str:
        return text

    def headline(self, text: str) -> str:
        return text

    def reason(self, rule: str, reason: str) -> str:
        return reason

    def real_symbol(self, shown: str) -> str:
        return shown

    def real_price(self, symbol: str, shown: float) -> float:
        return shown

    def real_qty(self, symbol: str, shown: float, held: float, lot: Decimal | None) -> float | Decimal:
        return shown


class BlindMask(Mask):
    """Each price starts at 100, and sizes are scaled the other way, so that every sum of cash stays true."""

    def __init__(self, view: MarketView, seed: int) -> None:
        super().__init__(view)
        self.symbols = sorted(view.market.symbols, key=lambda symbol: content_name(f"{seed} {symbol}".encode()))
        self._shown = {symbol: f"ASSET_{number}" for number, symbol in enumerate(self.symbols, 1)}
        self._real = {shown: symbol for symbol, shown in self._shown.items()}
        self._names = re.compile("|".join(rf"(?<!\w)({spellings_of(symbol)})(?!\w)" for symbol in self.symbols))
        self._compounds = re.compile(rf"\b(?!ASSET_)\w*(?:{'|'.join(map(_stems, self.symbols))})\w*")
        self._units: dict[str, tuple[float, float]] = {}

    def symbol(self, symbol: str) -> str:
        return self._shown[symbol]

    def time(self, at: int) -> str:
        day = at // DAY_MS - self._view.market.start_at // DAY_MS + 1
        return f"day {day} {to_datetime(at):{'%H:%M:%S' if at % MINUTE_MS else '%H:%M'}}"

    def price(self, symbol: str, price: float) -> float:
        return figure(price / self._unit(symbol)[0], 6)

    def qty(self, symbol: str, qty: float) -> float:
        return figure(qty * self._unit(symbol)[0], 6)

    def volume(self, symbol: str, volume: float) -> float:
        return figure(volume / self._unit(symbol)[1], 4)

    def text(self, text: str) -> str:
        """Masks names and ISO dates. Other figures stay: in a strategy they are mostly sizes and periods."""
        return _ISO_TIME.sub(self._date, self._named(text))

    def headline(self, text: str) -> str:
        return _MONTH_OR_DAY.sub("#", _FIGURE.sub("#", self._compounds.sub("#", self._named(text))))

    def reason(self, rule: str, reason: str) -> str:
        is_safe = rule in (*_CASH_RULES, "halted", "signal_lifetime", "signal_distance")
        return self.text(reason) if is_safe or reason.startswith(_PRICELESS_REASONS) else self.headline(reason)

    def real_symbol(self, shown: str) -> str:
        """A real name is refused like any other, or a model could learn the market by guessing."""
        if shown not in self._real:
            raise InputError(f"there is no such symbol; use one of {', '.join(self._real)}")
        return self._real[shown]

    def real_price(self, symbol: str, shown: float) -> float:
        return figure(shown * self._unit(symbol)[0])

    @exact
    def real_qty(self, symbol: str, shown: float, held: float, lot: Decimal | None) -> float | Decimal:
        qty = shown / self._unit(symbol)[0]
        if abs(qty - abs(held)) <= abs(held) * _SHOWN_PRECISION:
            return abs(held)  # the position as it was shown, which has to close it
        if lot is None or not 0 < qty < 1e18:
            return figure(qty)
        return (decimal_of(qty * (1 + _SHOWN_PRECISION)) / lot).to_integral_value(ROUND_DOWN) * lot or qty

    def _unit(self, symbol: str) -> tuple[float, float]:
        """The price and the volume that show as 1, fixed when the model first meets the symbol."""
        if symbol not in self._units:
            if not (bars := self._view.series[symbol].last(_VOLUME_BARS)):
                return 1.0, 1.0
            usual_volume = fsum([bar.volume for bar in bars]) / len(bars)
            self._units[symbol] = bars[-1].close / _BASE, (usual_volume or _BASE) / _BASE
        return self._units[symbol]

    def _named(self, text: str) -> str:
        return self._names.sub(lambda match: self._shown[self.symbols[(match.lastindex or 1) - 1]], text)

    def _date(self, match: re.Match[str]) -> str:
        try:
            return self.time(to_ms(match[0]))
        except InputError:
            return "#"


def _stems(symbol: str) -> str:
    """What gives a symbol away inside a longer word, as in WBTC or Bitcoiners. A short ticker is in too many words."""
    base = base_asset(symbol)
    names = _COIN_NAMES[base].title().split("|") if base in _COIN_NAMES else []
    return "|".join([*names, re.escape(base) if len(base) > 2 else "(?!)"])


def spellings_of(symbol: str) -> str:
    """Tickers match in their own case only, since many are also words, such as ON and ALL."""
    base = base_asset(symbol)
    spellings = [re.escape(symbol) + _QUOTE]
    if len(base) > 1:
        spellings.append(re.escape(base) + _QUOTE)
    if base in _COIN_NAMES:
        spellings.append(f"(?i:{_COIN_NAMES[base]}|{base})")
    return "|".join(spellings)
