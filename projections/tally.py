"""Counts and totals over a run's events."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from backtape.engine.money import ZERO, exact
from backtape.events.actions import Action
from backtape.events.base import Event
from backtape.events.calls import ModelCall, ToolCall
from backtape.events.model import ModelConfig
from backtape.events.run import (
    ActionRejected,
    Decision,
    DecisionFailed,
    Dividend,
    FeaturesComputed,
    Fill,
    Funding,
    Halted,
    Interest,
    Liquidation,
    OrderCancelled,
    RunForked,
    RunStarted,
    Shortfall,
)

T = TypeVar("T")


@dataclass(slots=True)
class Seen(Generic[T]):
    """How often something happened, and its first instance, which is what a warning gives."""

    first: T
    count: int = 0


def see(seen: dict[str, Seen[T]], key: str, instance: T, times: int = 1) -> None:
    if times:
        seen.setdefault(key, Seen(instance)).count += times


class Tally:
    def __init__(self) -> None:
        self.fees = self.slippage = self.funding_paid = self.interest_paid = ZERO
        self.dividends = self.shortfall = self.model_cost = ZERO
        self.proposed = self.model_calls = self.last_at = 0
        self.seen: dict[str, Seen[Event]] = {}  # by the name of a caveat
        self.refusals: dict[str, Seen[tuple[ActionRejected, Action | None]]] = {}  # by rule
        self.halts: dict[str, Seen[Halted]] = {}  # by limit
        self.models: list[tuple[int, ModelConfig | None]] = []  # from the start, and from each fork
        self._actions: tuple[Action, ...] = ()  # the latest decision's

    def count(self, name: str) -> int:
        return self.seen[name].count if name in self.seen else 0

    @exact
    def add(self, events: Iterable[Event]) -> None:
        seen = self.seen
        for event in events:
            self.last_at = event.at
            match event:
                case Decision():
                    self.proposed += len(event.actions)
                    self._actions = event.actions
                case Fill():
                    self.fees += event.fee
                    self.slippage += event.slippage
                    see(seen, "ambiguous_fill", event, event.ambiguous)
                    see(seen, "data_end", event, event.kind == "data_end")
                case Funding():
                    self.funding_paid -= event.amount
                case ActionRejected():
                    action = next(iter(self._actions[event.action :]), None)
                    see(self.refusals, event.rule, (event, action))
                case OrderCancelled():
                    see(seen, "unfunded_order", event, event.reason == "funds")
                    see(seen, "small_target", event, event.reason in ("below_lot", "min_notional"))
                case DecisionFailed():
                    see(seen, "failed_decision", event)
                case FeaturesComputed():
                    see(seen, "sampled_features", event, event.through > event.at)
                case ModelCall():
                    self.model_calls += 1
                    self.model_cost += event.cost_usd or ZERO
                    see(seen, "timeout", event, event.timeouts)
                    see(seen, "injected_fault", event, event.fault is not None)
                    see(seen, "unpriced_call", event, event.cost_usd is None)
                case ToolCall():
                    see(seen, "outside_call", event, event.outside)
                    see(seen, "tool_error", event, event.error is not None and not event.outside)
                case Liquidation():
                    see(seen, "liquidation", event)
                case Interest():
                    self.interest_paid -= event.amount
                case Dividend():
                    self.dividends += event.amount
                case Shortfall():
                    self.shortfall += event.amount
                    see(seen, "shortfall", event)
                case Halted():
                    see(self.halts, event.limit, event)
                case RunStarted() | RunForked():
                    self.models.append((event.at, event.config.model))
