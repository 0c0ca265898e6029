"""One tick, for audit: what the agent could see, what it held, what it proposed, and what came of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from backtape.engine.broker.ledger import Ledger
from backtape.engine.broker.orders import open_after
from backtape.engine.broker.trails import level_over
from backtape.engine.money import decimal_of, exact, tidy, to_cash
from backtape.events.actions import Action
from backtape.events.calls import Call
from backtape.events.config import RunConfig
from backtape.events.run import (
    ActionRejected,
    Decision,
    DecisionFailed,
    FeaturesRead,
    Fill,
    OrderCancelled,
    OrderChanged,
    OrderPlaced,
    Plotted,
    Point,
    RunCompleted,
    RunEvent,
    Turn,
)
from backtape.events.ticks import Bar, FundingRate, Headline, TableRow
from backtape.projections.transcript import Transcript, self_contained, transcript_of_calls

Outcome = Literal["acted", "hold", "failed", "not_asked", "unfinished"]


class Seen(Struct, frozen=True, kw_only=True):
    """The newest part of the market view. The agent could see all that came before it too."""

    at: int
    asked: bool
    previous_at: int | None
    next_at: int | None
    bars: dict[str, list[Bar]]
    funding: list[FundingRate]
    news: list[Headline]
    rows: tuple[TableRow, ...] = ()  # of the dated tables


class HeldPosition(Struct, frozen=True, kw_only=True):
    symbol: str
    qty: float
    entry_price: float
    close: float
    unrealized_pnl_usd: float


class Account(Struct, frozen=True, kw_only=True):
    cash: float
    equity: float
    positions: list[HeldPosition]
    orders: list[OrderPlaced]


class Proposal(Struct, frozen=True, kw_only=True):
    action: Action
    accepted: bool
    rule: str | None
    reason: str | None
    order_id: int | None
    reduce_only: bool = False  # whether the order was placed so, as asked or by the gate


class Snapshot(Struct, frozen=True, kw_only=True):
    at: int
    outcome: Outcome
    seen: Seen
    portfolio: Account  # after this tick's fills and payments, and before the decision
    calls: list[Call]  # the first request is whole, and each later one holds what is new
    features: FeaturesRead = {}  # the values that the agent read
    plots: list[Point] = []
    notes: list[str]
    note_fields: list[dict[str, Any]] = []  # one for each note, if any of them has fields
    proposals: list[Proposal]
    failure: DecisionFailed | None
    fills: list[Fill]  # of the orders placed here and their exits, whenever they came
    cancellations: list[OrderCancelled]
    tick_events: list[RunEvent]  # what this tick brought before the decision
    previous_decision_at: int | None  # the nearest ticks at which the agent acted, spoke or failed
    next_decision_at: int | None


History = Callable[[str], Sequence[Bar]]  # all of a symbol's bars so far
AgentEvent = Call | Decision | DecisionFailed


def snapshot_of(config: RunConfig, log: Sequence[RunEvent], seen: Seen, history: History | None = None) -> Snapshot:
    at = seen.at
    ends_tick = AgentEvent | Plotted | Turn | RunCompleted
    cut = next((i for i, e in enumerate(log) if e.at > at or (e.at == at and isinstance(e, ends_tick))), len(log))
    before, after = log[:cut], log[cut:]
    here = [event for event in after if event.at == at]
    decision = next((event for event in here if isinstance(event, Decision)), Decision(at=at))
    failure = next((event for event in here if isinstance(event, DecisionFailed)), None)
    calls = [call for call in self_contained(log[: cut + len(here)]) if call.at == at]
    orders = {event.order_id for event in here if isinstance(event, OrderPlaced)}
    orders |= {event.order_id for event in after if isinstance(event, OrderPlaced) and event.parent_id in orders}
    outcome: Outcome = "failed" if failure else "acted" if decision.actions else "hold" if seen.asked else "not_asked"
    return Snapshot(
        at=at,
        outcome="unfinished" if isinstance(log[-1], Call) and log[-1].at == at and seen.next_at is None else outcome,
        seen=seen,
        portfolio=account_after(
            config, before, {symbol: bars[-1].close for symbol, bars in seen.bars.items() if bars}, history
        ),
        calls=calls,
        features=(failure or decision).features,
        plots=[point for event in here if isinstance(event, Plotted) for point in event.points],
        notes=list(decision.notes),
        note_fields=list(decision.note_fields),
        proposals=[proposal_of(action, index, here) for index, action in enumerate(decision.actions)],
        failure=failure,
        fills=[event for event in after if isinstance(event, Fill) and event.order_id in orders],
        cancellations=[event for event in after if isinstance(event, OrderCancelled) and event.order_id in orders],
        tick_events=[
            event for event in before if event.at == at and event.type not in ("ticks_replayed", "features_computed")
        ],
        previous_decision_at=next((event.at for event in reversed(before) if isinstance(event, AgentEvent)), None),
        next_decision_at=next((event.at for event in after if event.at > at and isinstance(event, AgentEvent)), None),
    )


@exact
def account_after(
    config: RunConfig, events: Sequence[RunEvent], closes: Mapping[str, float], history: History | None = None
) -> Account:
    ledger = Ledger.of(config)
    for event in events:
        ledger.apply(event)
    logged_at = {event.order_id: event.at for event in events if isinstance(event, OrderPlaced | OrderChanged)}
    orders = [_as_it_stands(order, ledger, logged_at[key], history) for key, order in open_after(events).items()]
    marks = {symbol: decimal_of(closes[symbol]) for symbol in ledger.holdings}
    equity = float(to_cash(ledger.equity(marks)))
    return Account(cash=float(ledger.cash), equity=equity, positions=held_positions(ledger, closes), orders=orders)


def _as_it_stands(order: OrderPlaced, ledger: Ledger, logged_at: int, history: History | None) -> OrderPlaced:
    """With what the log leaves to be derived: the size of a whole position, and the level that a trail has got to."""
    if order.whole_position and (held := ledger.qty(order.symbol)):
        order = replace(order, qty=tidy(abs(held)))
    if order.kind == "trailing_stop" and order.price is not None and history is not None:
        bars = history(order.symbol)
        first_traded = next((bar.open_at for bar in bars if bar.volume), None)
        traded = (
            bar
            for bar in bars
            if bar.volume or bar.high > bar.low or first_traded is None or bar.open_at < first_traded
        )
        order = replace(order, price=level_over(order, (bar for bar in traded if bar.open_at >= logged_at)))
    return order


@exact
def held_positions(ledger: Ledger, closes: Mapping[str, float]) -> list[HeldPosition]:
    return [
        HeldPosition(
            symbol=symbol,
            qty=float(holding.qty),
            entry_price=float(holding.entry_price),
            close=closes[symbol],
            unrealized_pnl_usd=float(to_cash(holding.qty * decimal_of(closes[symbol]) - holding.cost)),
        )
        for symbol, holding in ledger.holdings.items()
    ]


def decision_behind(log: Sequence[RunEvent], order_id: int) -> int | None:
    """The tick of the decision that led to an order. For an exit that the agent did not place, that of the entry."""
    orders = {event.order_id: event for event in log if isinstance(event, OrderPlaced)}
    order = orders.get(order_id)
    if order is not None and order.action is not None:
        return order.at
    if order is not None and order.parent_id is not None:
        return orders[order.parent_id].at
    # A liquidation, or a signal's exit: the symbol's latest order by the agent that filled before it.
    own = order or next((event for event in log if isinstance(event, Fill) and event.order_id == order_id), None)
    if own is None:
        return None
    earlier = (
        event for event in reversed(log[: own.seq - 1]) if isinstance(event, Fill) and event.symbol == own.symbol
    )
    placed = (orders.get(fill.order_id) for fill in earlier)
    return next((each.at for each in placed if each and each.action is not None and each.side != own.side), None)


def proposal_of(action: Action, index: int, here: Sequence[RunEvent]) -> Proposal:
    refusal = next((event for event in here if isinstance(event, ActionRejected) and event.action == index), None)
    order = next((event for event in here if isinstance(event, OrderPlaced) and event.action == index), None)
    return Proposal(
        action=action,
        accepted=refusal is None,
        rule=refusal.rule if refusal else None,
        reason=refusal.reason if refusal else None,
        order_id=order.order_id if order else None,
        reduce_only=bool(order and order.reduce_only),
    )


def transcript_of(snapshot: Snapshot) -> Transcript | None:
    """The prompt, steps and cost behind what `audit` returned. None if that decision made no recorded call."""
    return transcript_of_calls(snapshot.calls) if snapshot.calls else None
