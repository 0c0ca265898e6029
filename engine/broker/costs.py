"""What trading costs: fees, slippage and the liquidation penalty."""

from decimal import Decimal

from backtape.engine.money import BASIS_POINT, ONE, decimal_of, exact, to_cash, to_float_digits
from backtape.events.actions import Side
from backtape.events.config import BrokerConfig

_MILLION = Decimal(1_000_000)
_WORST_SLIPPAGE = Decimal("0.99")  # keeps an enormous sale's price above zero


class Terms:
    """A broker spec in exact numbers."""

    @exact
    def __init__(self, spec: BrokerConfig) -> None:
        self.maker_rate = decimal_of(spec.maker_bps) * BASIS_POINT
        self.taker_rate = decimal_of(spec.taker_bps) * BASIS_POINT
        self.penalty_rate = decimal_of(spec.liquidation_penalty_bps) * BASIS_POINT
        self.maintenance_rate = decimal_of(spec.maintenance_margin)
        self.leverage = decimal_of(spec.leverage)
        self.lot = None if spec.lot is None else decimal_of(spec.lot)
        self._slippage_rate = decimal_of(spec.slippage_bps) * BASIS_POINT
        self._impact_rate = decimal_of(spec.slippage_bps_per_million) * BASIS_POINT / _MILLION

    def fee(self, qty: Decimal, price: Decimal, is_maker: bool = False) -> Decimal:
        return to_cash(qty * price * (self.maker_rate if is_maker else self.taker_rate))

    def slipped(self, side: Side, qty: Decimal, price: Decimal) -> Decimal:
        """The price that a taker gets, always to their disadvantage."""
        rate = min(self._slippage_rate + self._impact_rate * qty * price, _WORST_SLIPPAGE)
        if not rate:
            return price
        return to_float_digits(price * (ONE + rate if side == "buy" else ONE - rate))
