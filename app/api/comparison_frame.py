"""What `compare` returns. It is apart so that pandas is imported only for it."""

from html import escape
from typing import Any

import pandas as pd

from backtape.api.event_loop import in_session
from backtape.api.result import warning_lines
from backtape.reporting.equity_chart import equity_chart
from backtape.service.compare import Comparison
from backtape.service.store.reports import read_report

_BUCKETS = 1_000


class ComparisonFrame(pd.DataFrame):
    """Whatever is derived from it is a plain DataFrame."""

    @classmethod
    def of(cls, comparison: Comparison) -> "ComparisonFrame":
        numbers = {name: row for name, row in comparison.metrics.items() if name != "rejections_by_rule"}
        frame = cls(pd.DataFrame.from_dict(numbers, orient="index", dtype="float64").reindex(list(numbers)))
        frame.attrs.update(warnings=comparison.warnings, settings=comparison.settings)
        return frame

    @property
    def warnings(self) -> list[str]:
        return list(self.attrs.get("warnings", ()))

    @property
    def settings(self) -> pd.DataFrame:
        """The keys of the spec in which the runs differ."""
        return pd.DataFrame.from_dict(self.attrs.get("settings", {}), orient="index")

    def plot(self) -> Any:  # type: ignore[override]
        """A Plotly figure of each run's return so far. Outside a notebook, `.show()` it."""
        from plotly.graph_objects import Figure

        figure = Figure()
        for run_id in self.columns:
            _, report = in_session(lambda session, run_id=run_id: read_report(session, run_id))  # type: ignore[misc]
            chart, cash = equity_chart(report, buckets=_BUCKETS), report.summary.config.broker.cash
            gains = [(equity / cash - 1) * 100 for equity in chart.equity]
            figure.add_scatter(x=pd.to_datetime(chart.at, unit="ms"), y=gains, name=run_id, mode="lines")
        axes = {"yaxis": {"ticksuffix": "%", "hoverformat": ".2f"}, "xaxis": {"title": "UTC"}}
        return figure.update_layout(title="Return", template="plotly_white", hovermode="x unified", height=480, **axes)

    def __repr__(self) -> str:
        return pd.DataFrame(self).to_string(float_format="{:,.4f}".format) + warning_lines(self.warnings)

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in self.warnings)
        table = pd.DataFrame(self).to_html(float_format="{:,.4f}".format)
        return f'<div class="tex2jax_ignore mathjax_ignore">{notes}{table}</div>'
