"""What a run gave."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from backtape.api.event_loop import in_session
from backtape.engine.market.columns import Floats
from backtape.events.control import RunState
from backtape.events.errors import BacktapeError
from backtape.events.run import Fill, RunEvent
from backtape.projections.books import Trade
from backtape.projections.days import returns_of
from backtape.projections.holdings import SymbolResult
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
        """`equity`, `drawdown_pct`, `buy_and_hold` and any `benchmark` at each tick's close."""
        from backtape.projections.frames import equity_frame

        return equity_frame(self._report.curve, self.config.broker.cash)

    @cached_property
    def returns(self) -> "pd.Series[float]":
        """The return of each of the market's days, as a fraction. QuantStats takes it as it is."""
        return self._returns(self._report.curve.equity, "Strategy")

    @cached_property
    def benchmark_returns(self) -> "pd.Series[float]":
        """The same for `market.benchmark`, or else for buy-and-hold."""
        return self._returns(self._report.curve.benchmark, self._report.summary.benchmark.name)

    @cached_property
    def positions(self) -> "pd.DataFrame":
        """The quantity held at each tick's close, with a column for each symbol. A short is negative."""
        from backtape.projections.frames import positions_frame

        return positions_frame(self._report.curve.at, self.config.market.symbols, self._report.tables.positions)

    @cached_property
    def by_symbol(self) -> "pd.DataFrame":
        """What each symbol earned and cost, beside the return of holding it."""
        return _table(self._report.tables.by_symbol, SymbolResult).set_index("symbol")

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
    def decisions(self) -> "pd.DataFrame":
        """Each at which the agent acted, spoke, failed or made a call. A note's fields have columns of their own."""
        import pandas as pd

        from backtape.projections.decisions import decisions_of
        from backtape.projections.log_rows import DecisionLine, decision_line, note_fields

        lines, fields = [decision_line(record) for record in decisions_of(self.events)], note_fields(self.events)
        table, noted = _table(lines, DecisionLine), pd.DataFrame([fields.get(line.at, {}) for line in lines])
        return table.join(noted.rename(columns={name: f"{name}_note" for name in table.columns}))

    @cached_property
    def calls(self) -> "pd.DataFrame":
        """Each call to a model or a tool, with its tokens and cost."""
        from backtape.projections.log_rows import CallLine, call_lines

        return _table(call_lines(self.events), CallLine)

    @cached_property
    def plots(self) -> "pd.DataFrame":
        """Each point that the agent gave to `ctx.plot`."""
        from backtape.projections.plots import PlotRow, plots_of

        return _table(plots_of(self.events), PlotRow)

    @cached_property
    def events(self) -> list[RunEvent]:
        """The log behind these figures, read from the bus on first use."""
        return in_session(lambda session: read_run(session.bus, self.run_id)).events[: self.info.events]

    def plot(self) -> Any:
        """A Plotly figure of equity beside its benchmark, over the drawdown. Outside a notebook, `.show()` it."""
        from backtape.reporting.notebook import equity_figure

        return equity_figure(self.info, self._report)

    def _repr_html_(self) -> str:
        from backtape.reporting.notebook import summary_html

        return summary_html(self.info, self._report)

    def __repr__(self) -> str:
        figures = ", ".join(f"{name}={self.metrics[name]}" for name in ("final_equity_usd", "total_trades"))
        return f"<Result {self.run_id}: {self.status}, {figures}>{warning_lines(self.warnings)}"

    def _returns(self, values: Floats, name: str) -> "pd.Series[float]":
        from backtape.projections.frames import returns_series

        cash, days = self.config.broker.cash, self._report.curve.days
        return returns_series(returns_of(values, cash, days, self.config.market), name)


class RunUnfinishedError(BacktapeError):
    """The run failed, paused or was cancelled. `result` has its figures so far, unless the bus was lost."""

    def __init__(self, state: RunState, result: Result | None) -> None:
        super().__init__(why_unfinished(state))
        self.run_id = state.run_id
        self.status = state.status
        self.result = result


def warning_lines(warnings: Sequence[str]) -> str:
    """For a `repr`, so that printing a result cannot hide them."""
    return "".join(f"\nwarning: {warning}" for warning in warnings)


def why_unfinished(state: RunState) -> str:
    verb = "failed" if state.status == "error" else f"is {state.status}"
    remedy = f"Continue it with `backtape resume {state.run_id}`."
    return (
        f"Run {state.run_id} {verb} after {state.ticks_done:,} of {state.ticks_total:,} ticks. {state.error or remedy}"
    )


def _table(rows: list[Any], kind: Any) -> "pd.DataFrame":
    from backtape.projections.frames import table_frame

    return table_frame(rows, kind)
