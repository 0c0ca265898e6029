"""What an agent can propose. A decision records these exactly as given, so that replay can put them to the gate."""

from decimal import Decimal
from typing import Literal

from msgspec import Struct

Side = Literal["buy", "sell"]
ORDER_NUMBERS = ("qty", "notional", "limit", "stop", "take_profit", "stop_loss", "leverage")
PERCENT_EXITS = ("take_profit_pct", "stop_loss_pct", "trail_pct")


class _Action(Struct, frozen=True, kw_only=True, omit_defaults=True, tag_field="action"):
    pass


class PlaceOrder(_Action, frozen=True, kw_only=True, tag="order"):
    symbol: str
    side: Side
    qty: Decimal | None = None
    notional: Decimal | None = None
    limit: Decimal | None = None
    stop: Decimal | None = None
    take_profit: Decimal | None = None
    stop_loss: Decimal | None = None
    leverage: Decimal | None = None
    take_profit_pct: Decimal | None = None
    stop_loss_pct: Decimal | None = None
    trail_pct: Decimal | None = None
    reduce_only: bool = False
    expires: str | None = None  # a duration
    tag: str | None = None


class SetTarget(_Action, frozen=True, kw_only=True, tag="target"):
    symbol: str
    weight: Decimal | None = None
    qty: Decimal | None = None
    tag: str | None = None


class Rebalance(_Action, frozen=True, kw_only=True, tag="rebalance"):
    weights: dict[str, Decimal]
    others: str = "close"
    band: Decimal | None = None
    tag: str | None = None


class Protect(_Action, frozen=True, kw_only=True, tag="protect"):
    symbol: str
    stop_loss: Decimal | None = None
    take_profit: Decimal | None = None
    trail_pct: Decimal | None = None
    tag: str | None = None


class ClosePosition(_Action, frozen=True, kw_only=True, tag="close"):
    symbol: str


class CancelOrders(_Action, frozen=True, kw_only=True, tag="cancel"):
    """One order by its id, else a symbol's orders, else all of them."""

    order_id: int | None = None
    symbol: str | None = None


class OpenSignal(_Action, frozen=True, kw_only=True, tag="signal"):
    symbol: str
    side: str
    qty: Decimal | None = None
    notional: Decimal | None = None
    take_profit: Decimal | None = None
    stop_loss: Decimal | None = None
    minutes: Decimal | None = None
    entry: Decimal | None = None
    leverage: Decimal | None = None


Action = PlaceOrder | ClosePosition | CancelOrders | OpenSignal | SetTarget | Rebalance | Protect
