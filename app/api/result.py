"""What a run gave."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from backtape.api.event_loop import in_session
from backtape.events.control import RunState
from backtape.events.errors import BacktapeError
from backtape.events.run import Fill, RunEvent
from backtape.projections.books import Trade
from backtape.projections.report import Report
from backtape.projections.signals import SignalRecord
from backtape.service.store.reports import summarised
from backtape.service.store.stored_run import read_run

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """A run's projections. Those of an unfinished run cover the ticks that it got through."""

    def __init__(self, state: RunState, report: Report, profile: dict[str, Any] | None = None) -> None:
        self._state = state
        self._report = report
        self.info = summarised(state, report.summary)
        self.run_id = state.run_id
        self.status = state.status
        self.error = state.error
        self.digest = report.summary.digest
        self.metrics = report.summary.metrics
        self.warnings = report.summary.warnings
        self.config = report.summary.config
        self.profile = profile

    @cached_property
    def equity(self) -> "pd.DataFrame":
        """`equity`, `drawdown_pct` and `buy_and_hold` at each tick's close."""
        from backtape.projections.frames import equity_frame

        return equity_frame(self._report.curve, self.config.broker.cash)

    @cached_property
    def trades(self) -> "pd.DataFrame":
        """From flat to flat or to a reversal. One that is still open has no `closed_at`."""
        return _table(self._report.tables.trades, Trade)

    @cached_property
    def fills(self) -> "pd.DataFrame":
        return _table(self._report.tables.fills, Fill)

    @cached_property
    def signals(self) -> "pd.DataFrame":
        return _table(self._report.tables.signals, SignalRecord)

    @cached_property
    def events(self) -> list[RunEvent]:
        """The log behind these figures, read from the bus on first use."""
        return in_session(lambda session: read_run(session.bus, self.run_id)).events[: self.info.events]

    def plot(self) -> Any:
        """A Plotly figure of equity beside buy-and-hold, over the drawdown. Outside a notebook, `.show()` it."""
        from backtape.reporting.notebook import equity_figure

        return equity_figure(self.info, self._report)

    def _repr_html_(self) -> str:
        from backtape.reporting.notebook import summary_html

        return summary_html(self.info, self._report)

    def __repr__(self) -> str:
        figures = ", ".join(f"{name}={self.metrics[name]}" for name in ("final_equity_usd", "total_trades"))
        return f"<Result {self.run_id}: {self.status}, {figures}>"


class RunUnfinishedError(BacktapeError):
    """The run failed, paused or was cancelled. `result` has its figures so far, unless the bus was lost."""

    def __init__(self, state: RunState, result: Result | None) -> None:
        super().__init__(why_unfinished(state))
        self.run_id = state.run_id
        self.status = state.status
        self.result = result


def why_unfinished(state: RunState) -> str:
    verb = "failed" if state.status == "error" else f"is {state.status}"
    remedy = f"Continue it with `backtape resume {state.run_id}`."
    return (
        f"Run {state.run_id} {verb} after {state.ticks_done:,} of {state.ticks_total:,} ticks. {state.error or remedy}"
    )


def _table(rows: list[Any], kind: Any) -> "pd.DataFrame":
    from backtape.projections.frames import table_frame

    return table_frame(rows, kind)
