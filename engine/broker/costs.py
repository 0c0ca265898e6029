"""The terms of trading: fees, slippage, lots, margin rates and interest, for the account and for each symbol."""

from bisect import bisect_right
from decimal import ROUND_DOWN, Decimal
from itertools import pairwise

from msgspec.structs import asdict, replace

from backtape.engine.money import BASIS_POINT, ONE, PERCENT, ZERO, decimal_of, exact, tidy, to_cash, to_float_digits
from backtape.events.actions import Side
from backtape.events.config import BrokerConfig
from backtape.events.spec import MarginTiers

Tier = tuple[Decimal, Decimal]  # maintenance margin is the rate times the notional, less the deduction
_MILLION = Decimal(1_000_000)
_WORST_SLIPPAGE = Decimal("0.99")  # keeps an enormous sale's price above zero
_SIZED_DIGITS = 12


class Terms:
    """A broker's config in exact numbers. `of` gives those of one symbol."""

    @exact
    def __init__(self, config: BrokerConfig, tiers: MarginTiers | None = None) -> None:
        self.maker_rate = decimal_of(config.maker_bps) * BASIS_POINT
        self.taker_rate = decimal_of(config.taker_bps) * BASIS_POINT
        self.min_fee = decimal_of(config.min_fee)
        self.fee_per_unit = decimal_of(config.fee_per_unit)
        self.penalty_rate = decimal_of(config.liquidation_penalty_bps) * BASIS_POINT
        self.leverage = decimal_of(config.leverage)
        self.lot = None if config.lot is None else decimal_of(config.lot)
        self.volume_share = None if config.max_volume_pct is None else decimal_of(config.max_volume_pct) * PERCENT
        self.borrow_rate = decimal_of(config.borrow_rate_pct) * PERCENT
        self.debit_rate = decimal_of(config.debit_rate_pct) * PERCENT
        self.cash_rate = decimal_of(config.cash_rate_pct) * PERCENT
        self._slippage_rate = decimal_of(config.slippage_bps) * BASIS_POINT
        self._impact_rate = decimal_of(config.slippage_bps_per_million) * BASIS_POINT / _MILLION
        self._tier_starts, self.tiers = _continuous(tiers or ((0.0, config.maintenance_margin),))
        self.maintenance_rate = self.tiers[0][0]  # of a small position
        self._by_symbol: dict[str, Terms] = {}
        for symbol, own in config.symbols.items():
            given = {key: value for key, value in asdict(own).items() if value is not None and key != "margin_tiers"}
            self._by_symbol[symbol] = Terms(replace(config, symbols={}, **given), own.margin_tiers)
        self.top_maintenance_rate = float(max(each.tiers[-1][0] for each in (self, *self._by_symbol.values())))

    def of(self, symbol: str) -> "Terms":
        return self._by_symbol.get(symbol, self)

    @property
    def has_interest(self) -> bool:
        return any(each.borrow_rate or each.debit_rate or each.cash_rate for each in (self, *self._by_symbol.values()))

    def fee(self, qty: Decimal, price: Decimal, is_maker: bool = False) -> Decimal:
        """For an order that fills at once."""
        fee = self.fee_by_size(qty, price, is_maker)
        return max(fee, tidy(self.min_fee)) if self.min_fee and qty else fee

    def fee_by_size(self, qty: Decimal, price: Decimal, is_maker: bool = False) -> Decimal:
        fee = qty * price * (self.maker_rate if is_maker else self.taker_rate)
        return to_cash(fee + qty * self.fee_per_unit if self.fee_per_unit else fee)

    def slipped(self, side: Side, qty: Decimal, price: Decimal) -> Decimal:
        """The price that a taker gets, always to their disadvantage."""
        rate = min(self._slippage_rate + self._impact_rate * qty * price, _WORST_SLIPPAGE)
        if not rate:
            return price
        return to_float_digits(price * (ONE + rate if side == "buy" else ONE - rate))

    def rounded_down(self, qty: Decimal) -> Decimal:
        """Toward zero: to whole lots, or without a lot to few enough digits for a float to hold."""
        step = self.lot or ONE.scaleb(qty.adjusted() + 1 - _SIZED_DIGITS)
        return tidy((qty / step).to_integral_value(ROUND_DOWN) * step)

    def tier(self, notional: Decimal) -> Tier:
        return self.tiers[bisect_right(self._tier_starts, notional, lo=1) - 1]

    def maintenance(self, notional: Decimal) -> Decimal:
        rate, deduction = self.tier(notional)
        return rate * notional - deduction


def _continuous(given: MarginTiers) -> tuple[list[Decimal], list[Tier]]:
    """Where each tier starts, and the tier, with the deduction that spares the margin a jump there."""
    steps = [(decimal_of(start), decimal_of(rate)) for start, rate in given]
    tiers = [(steps[0][1], ZERO)]
    for (_, lower_rate), (start, rate) in pairwise(steps):
        tiers.append((rate, tiers[-1][1] + start * (rate - lower_rate)))
    return [start for start, _ in steps], tiers
