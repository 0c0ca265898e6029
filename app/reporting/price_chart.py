"""One symbol's candles, with the fills that a run made on them."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from backtape.engine.broker.ledger import Ledger, opening_part, signed
from backtape.engine.market.columns import BarTable
from backtape.engine.money import exact
from backtape.events.config import RunConfig
from backtape.events.run import Fill, RunEvent
from backtape.projections.books import Trade
from backtape.reporting.downsampling import merged_bars
from backtape.reporting.lines import Line

CANDLES = 240
Role = Literal["entry", "exit", "reversal", "liquidation"]


class Mark(Struct, frozen=True, kw_only=True, gc=False):
    at: int
    order_id: int
    role: Role
    side: str
    kind: str
    qty: float
    price: float
    tag: str | None = None


class PriceChart(Struct, frozen=True, kw_only=True):
    candle_ms: int
    open_at: list[int]
    close_at: list[int]
    open: list[float]
    high: list[float]
    low: list[float]
    close: list[float]
    marks: list[Mark]
    fills_per_mark: int  # over 1 where there are too many to draw; liquidations are all drawn
    position: Line | None = None
    lines: list[Line] = []  # the agent's
    lines_left_out: int = 0


def price_chart(
    bars: BarTable,
    marks: Sequence[Mark],
    utc_offset_ms: int,
    start: int | None = None,
    end: int | None = None,
    most: int = CANDLES,
) -> PriceChart:
    first = None if start is None else int(bars.close_at.searchsorted(start))
    stop = None if end is None else int(bars.open_at.searchsorted(end, "right"))
    candles, candle_ms = merged_bars(bars, slice(first, stop), most, utc_offset_ms)
    within = [mark for mark in marks if (start is None or mark.at >= start) and (end is None or mark.at <= end)]
    stride = -(-len(within) // most) | 1  # odd, or fills that alternate would show as all entries
    return PriceChart(
        candle_ms=candle_ms,
        **{name: getattr(candles, name).tolist() for name in ("open_at", "close_at", "open", "high", "low", "close")},
        marks=[mark for index, mark in enumerate(within) if not index % stride or mark.role == "liquidation"],
        fills_per_mark=stride,
    )


@exact
def marks_by_symbol(
    config: RunConfig, events: Sequence[RunEvent], trades: Sequence[Trade] = ()
) -> dict[str, list[Mark]]:
    """A signal leaves by a market order, so it is its trade that knows why."""
    exit_kinds = {trade.exit_order_id: trade.exit_kind for trade in trades}
    ledger = Ledger.of(config)
    marks: dict[str, list[Mark]] = {symbol: [] for symbol in config.market.symbols}
    for event in events:
        if isinstance(event, Fill):
            opening = abs(opening_part(ledger.qty(event.symbol), signed(event.side, event.qty)))
            role: Role = "entry" if opening == event.qty else "reversal" if opening else "exit"
            mark = Mark(
                at=event.filled_at,
                order_id=event.order_id,
                role="liquidation" if event.kind == "liquidation" else role,
                side=event.side,
                kind=exit_kinds.get(event.order_id) or event.kind,
                qty=float(event.qty),
                price=float(event.price),
                tag=event.tag,
            )
            marks[event.symbol].append(mark)
        ledger.apply(event)
    return marks
