"""Every decision of a run, with its verdicts and what followed, from one pass over the log."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from backtape.engine.failures import failure_text
from backtape.events.actions import Action, CancelOrders, ClosePosition, OpenSignal, Protect, Rebalance, SetTarget
from backtape.events.calls import Call
from backtape.events.run import (
    ActionRejected,
    Decision,
    DecisionFailed,
    FeaturesRead,
    Fill,
    OrderCancelled,
    OrderChanged,
    OrderPlaced,
    RunEvent,
)
from backtape.projections.figures import amount
from backtape.projections.transcript import Transcript

Outcome = Literal["acted", "refused", "hold", "failed", "unfinished"]  # "refused" if any of its actions was
Consequence = Fill | OrderChanged | OrderCancelled
_EXCERPT = 200
_TERMS = {
    "limit": "limit",
    "stop": "stop",
    "entry": "entry",
    "take_profit": "take-profit",
    "stop_loss": "stop-loss",
    "leverage": "leverage",
    "minutes": "minutes",
    "band": "band",
}
_PERCENT_TERMS = {"take_profit_pct": "take-profit", "stop_loss_pct": "stop-loss", "trail_pct": "trail"}


class ActionVerdict(Struct, frozen=True, omit_defaults=True):
    action: str
    rule: str | None = None  # the one that refused it
    reason: str | None = None
    symbol: str | None = None  # if the action is about one


class DecisionRecord(Struct, frozen=True, kw_only=True):
    at: int
    outcome: Outcome
    notes: Sequence[str]
    verdicts: list[ActionVerdict]
    failure: DecisionFailed | None
    orders: list[int]  # the ids of those that it led to, exits included
    followed: list[Consequence]  # whenever they came
    transcript: Transcript | None = None
    note_fields: Sequence[dict[str, Any]] = ()  # one for each note, if any of them has fields
    features: FeaturesRead = {}


class DecisionRow(Struct, frozen=True):
    at: int
    outcome: Outcome
    did: str
    why: str


def decisions_of(events: Sequence[RunEvent]) -> list[DecisionRecord]:
    """Those at which the agent acted, spoke, failed, or called a model or a tool. They have no transcripts yet."""
    refusals = {(event.at, event.action): event for event in events if isinstance(event, ActionRejected)}
    orders, followed = _consequences(events)
    # A hold with no words leaves no decision event, but its calls show that there was one.
    endings = {
        event.at: Decision(at=event.at) if isinstance(event, Call) else event
        for event in events
        if isinstance(event, Call | Decision | DecisionFailed)
    }
    records = [_record(event, refusals, orders.get(at, []), followed.get(at, [])) for at, event in endings.items()]
    if records and isinstance(events[-1], Call):
        records[-1] = replace(records[-1], outcome="unfinished")
    return records


def row_of(record: DecisionRecord) -> DecisionRow:
    did = "; ".join(verdict.action for verdict in record.verdicts)
    why = failure_text(record.failure) if record.failure else " ".join(record.notes)
    return DecisionRow(record.at, record.outcome, did[:_EXCERPT], why[:_EXCERPT])


def action_text(action: Action) -> str:
    if isinstance(action, ClosePosition):
        return f"Close {action.symbol}"
    if isinstance(action, CancelOrders):
        if action.order_id is not None:
            return f"Cancel order {action.order_id}"
        return "Cancel all orders" if action.symbol is None else f"Cancel the orders in {action.symbol}"
    if isinstance(action, SetTarget):
        size = amount(action.qty) if action.weight is None else f"{_percent(action.weight)} of equity in"
        return ", ".join([f"Hold {size} {action.symbol}", *_terms(action)])
    if isinstance(action, Rebalance):
        weights = [f"{symbol} {_percent(weight)}" for symbol, weight in action.weights.items()] or ["cash"]
        return ", ".join(
            [f"Rebalance to {', '.join(weights)}", *["keeping the rest"] * (action.others == "keep"), *_terms(action)]
        )
    if isinstance(action, Protect):
        is_set = (action.stop_loss, action.take_profit, action.trail_pct) != (None, None, None)
        return ", ".join([f"{'Protect' if is_set else 'Remove the exits of'} {action.symbol}", *_terms(action)])
    sizes = [] if action.qty is None else [amount(action.qty)]
    sizes += [] if action.notional is None else [f"${float(action.notional):,.2f} of"]
    verb = f"Signal {action.side}" if isinstance(action, OpenSignal) else action.side.capitalize()
    return ", ".join([" ".join([verb, *sizes, action.symbol]), *_terms(action)])


def _terms(action: Action) -> Iterator[str]:
    for labels, unit in ((_TERMS, ""), (_PERCENT_TERMS, "%")):
        for name, label in labels.items():
            if (value := getattr(action, name, None)) is not None:
                yield f"{label} {amount(value)}{unit}"
    if getattr(action, "reduce_only", False):
        yield "reduce-only"
    if expires := getattr(action, "expires", None):
        yield f"expires in {expires}"
    if tag := getattr(action, "tag", None):
        yield f"tag {tag}"


def _percent(weight: Decimal) -> str:
    return f"{float(weight) * 100:.6g}%"


def _record(
    event: Decision | DecisionFailed,
    refusals: dict[tuple[int, int], ActionRejected],
    orders: list[int],
    followed: list[Consequence],
) -> DecisionRecord:
    if isinstance(event, DecisionFailed):
        return DecisionRecord(
            at=event.at,
            outcome="failed",
            notes=(),
            verdicts=[],
            failure=event,
            orders=[],
            followed=[],
            features=event.features,
        )
    verdicts = [_verdict(action, refusals.get((event.at, index))) for index, action in enumerate(event.actions)]
    outcome: Outcome = "refused" if any(each.rule for each in verdicts) else "acted" if verdicts else "hold"
    return DecisionRecord(
        at=event.at,
        outcome=outcome,
        notes=event.notes,
        verdicts=verdicts,
        failure=None,
        orders=orders,
        followed=followed,
        note_fields=event.note_fields,
        features=event.features,
    )


def _verdict(action: Action, refusal: ActionRejected | None) -> ActionVerdict:
    rule, reason = (refusal.rule, refusal.reason) if refusal else (None, None)
    return ActionVerdict(action_text(action), rule, reason, getattr(action, "symbol", None))


def _consequences(events: Sequence[RunEvent]) -> tuple[dict[int, list[int]], dict[int, list[Consequence]]]:
    """Orders, and their ends, by the decision's tick. An exit that the agent did not place follows from its entry."""
    decided_at: dict[int, int] = {}
    own: set[int] = set()
    last_filled: dict[tuple[str, str], int] = {}  # by symbol and side: the decision of the agent's latest fill
    found: dict[int, list[Consequence]] = defaultdict(list)
    for event in events:
        if isinstance(event, OrderPlaced):
            if event.action is not None:
                decided_at[event.order_id] = event.at
                own.add(event.order_id)
            elif event.parent_id in decided_at:
                decided_at[event.order_id] = decided_at[event.parent_id]
        elif isinstance(event, Fill):
            opposite = "sell" if event.side == "buy" else "buy"
            at = decided_at.get(event.order_id, last_filled.get((event.symbol, opposite)))
            if at is not None:
                decided_at[event.order_id] = at
                found[at].append(event)
                if event.order_id in own:
                    last_filled[event.symbol, event.side] = at
        elif isinstance(event, OrderChanged) and event.order_id in decided_at:
            found[decided_at[event.order_id]].append(event)
        elif isinstance(event, OrderCancelled):
            cancelled_by = event.at if event.action is not None else None
            for at in {decided_at.get(event.order_id), cancelled_by}:
                if at is not None:
                    found[at].append(event)
    orders: dict[int, list[int]] = defaultdict(list)
    for order_id, at in decided_at.items():
        orders[at].append(order_id)
    return orders, found
