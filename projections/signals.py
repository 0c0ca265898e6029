"""What became of each signal."""

from collections import Counter
from collections.abc import Iterable, Sequence
from math import fsum
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from backtape.events.base import Event
from backtape.events.run import SignalCancelled, SignalClosed, SignalOpened, SignalScheduled
from backtape.events.times import MINUTE_MS
from backtape.projections.books import Trade
from backtape.projections.metrics import ratio

_SIGNAL_EVENTS = frozenset((SignalScheduled, SignalOpened, SignalClosed, SignalCancelled))


class SignalRecord(Struct, frozen=True, kw_only=True, gc=False):
    signal_id: int
    symbol: str
    side: str
    status: str  # scheduled, open, closed or cancelled
    reason: str | None = None
    qty: float
    entry: float | None  # as asked; None is the next open
    take_profit: float
    stop_loss: float
    minutes: float
    scheduled_at: int
    opened_at: int | None = None
    ended_at: int | None = None
    entry_price: float | None = None
    exit_price: float | None = None
    pnl_usd: float | None = None  # once closed, net of fees and funding
    return_pct: float | None = None


class SignalFold:
    def __init__(self) -> None:
        self._records: dict[int, SignalRecord] = {}

    def add(self, events: Iterable[Event]) -> None:
        for event in [each for each in events if type(each) in _SIGNAL_EVENTS]:
            match event:
                case SignalScheduled():
                    self._records[event.signal_id] = _scheduled(event)
                case SignalOpened():
                    self._set(event.signal_id, status="open", opened_at=event.filled_at, entry_price=float(event.price))
                case SignalClosed():
                    ended = {"reason": event.reason, "ended_at": event.filled_at, "exit_price": float(event.price)}
                    self._set(event.signal_id, status="closed", **ended)
                case SignalCancelled():
                    self._set(event.signal_id, status="cancelled", reason=event.reason, ended_at=event.at)

    def records(self, trades: Sequence[Trade]) -> list[SignalRecord]:
        """A signal starts from flat and has its symbol to itself, so it is exactly one trade."""
        closed = {trade.entry_order_id: trade for trade in trades if trade.closed_at is not None}
        return [
            replace(record, pnl_usd=trade.pnl_usd, return_pct=trade.return_pct)
            if (trade := closed.get(record.signal_id))
            else record
            for record in self._records.values()
        ]

    def _set(self, signal_id: int, **changes: Any) -> None:
        self._records[signal_id] = replace(self._records[signal_id], **changes)


def _scheduled(event: SignalScheduled) -> SignalRecord:
    return SignalRecord(
        signal_id=event.signal_id,
        symbol=event.symbol,
        side=event.side,
        status="scheduled",
        qty=float(event.qty),
        entry=None if event.entry is None else float(event.entry),
        take_profit=float(event.take_profit),
        stop_loss=float(event.stop_loss),
        minutes=float(event.minutes),
        scheduled_at=event.at,
    )


def signal_statistics(records: Sequence[SignalRecord]) -> dict[str, Any]:
    """Activation and waits are over the signals that named an entry price and are no longer waiting for it."""
    pnls = [record.pnl_usd for record in records if record.pnl_usd is not None]
    awaited = [record for record in records if record.entry is not None and record.status != "scheduled"]
    waits = [(each.opened_at - each.scheduled_at) / MINUTE_MS for each in awaited if each.opened_at is not None]
    given_up = [
        (each.ended_at - each.scheduled_at) / MINUTE_MS for each in awaited if each.ended_at and not each.opened_at
    ]
    statuses = Counter(record.status for record in records)
    return {
        "total": len(records),
        **{status: statuses[status] for status in ("closed", "open", "scheduled", "cancelled")},
        "win_rate": ratio(sum(pnl > 0 for pnl in pnls), len(pnls)),
        "mean_pnl_usd": ratio(fsum(pnls), len(pnls)),
        "total_pnl_usd": fsum(pnls),
        "close_reasons": dict(Counter(record.reason for record in records if record.status == "closed")),
        "cancel_reasons": dict(Counter(record.reason for record in records if record.status == "cancelled")),
        "activation_rate": ratio(len(waits), len(awaited)),
        "mean_wait_minutes": ratio(fsum(waits), len(waits)),
        "max_wait_minutes": max(waits, default=None),
        "mean_wait_until_cancelled_minutes": ratio(fsum(given_up), len(given_up)),
    }
