"""Counts and totals over a run's events."""

from collections import Counter
from collections.abc import Iterable

from backtape.engine.money import ZERO, exact
from backtape.events.base import Event
from backtape.events.calls import ModelCall, ToolCall
from backtape.events.model import ModelConfig
from backtape.events.run import (
    ActionRejected,
    Decision,
    DecisionFailed,
    Dividend,
    Fill,
    Funding,
    Halted,
    Liquidation,
    OrderCancelled,
    RunForked,
    RunStarted,
    Shortfall,
)


class Tally:
    def __init__(self) -> None:
        self.fees = self.slippage = self.funding_paid = self.dividends = self.shortfall = self.model_cost = ZERO
        self.proposed = self.failed_decisions = self.ambiguous_fills = self.liquidations = self.unfunded_orders = 0
        self.model_calls = self.unpriced_calls = self.outside_calls = 0
        self.timeouts = self.injected_faults = self.last_at = 0
        self.rejections: Counter[str] = Counter()
        self.halts: Counter[str] = Counter()
        self.first_failure: str | None = None
        self.models: list[tuple[int, ModelConfig | None]] = []  # from the start, and from each fork

    @exact
    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            self.last_at = event.at
            match event:
                case Decision():
                    self.proposed += len(event.actions)
                case Fill():
                    self.fees += event.fee
                    self.slippage += event.slippage
                    self.ambiguous_fills += event.ambiguous
                case Funding():
                    self.funding_paid -= event.amount
                case ActionRejected():
                    self.rejections[event.rule] += 1
                case OrderCancelled():
                    self.unfunded_orders += event.reason == "funds"
                case DecisionFailed():
                    self.failed_decisions += 1
                    self.first_failure = self.first_failure or event.error
                case ModelCall():
                    self.model_calls += 1
                    self.timeouts += event.timeouts
                    self.injected_faults += event.fault is not None
                    self.unpriced_calls += event.cost_usd is None
                    self.model_cost += event.cost_usd or ZERO
                case ToolCall():
                    self.outside_calls += event.outside
                case Liquidation():
                    self.liquidations += 1
                case Dividend():
                    self.dividends += event.amount
                case Shortfall():
                    self.shortfall += event.amount
                case Halted():
                    self.halts[event.limit] += 1
                case RunStarted() | RunForked():
                    self.models.append((event.at, event.config.model))
