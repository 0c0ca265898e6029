"""A result in a notebook: its summary, and its chart."""

from typing import Any

import numpy as np

from backtape.projections.figures import beside, telling_figures
from backtape.projections.report import Report
from backtape.reporting.assets import rendered
from backtape.reporting.equity_chart import equity_chart
from backtape.service.store.info import RunSummary

_BUCKETS = 2_000  # a notebook cannot load detail on zoom


def summary_html(run: RunSummary, report: Report) -> str:
    benchmark, figures = report.summary.benchmark, telling_figures(report.summary.metrics)
    held = {figure.name: beside(figure.name, benchmark.metrics) for figure in figures}
    return rendered(
        "backtape.reporting", "notebook.html", run=run, figures=figures, benchmark=benchmark.name, held=held
    )


def equity_figure(run: RunSummary, report: Report) -> Any:
    """Plotly reads tags in its labels, so the only outside text here is the run's id, which can hold none."""
    from plotly.subplots import make_subplots

    chart = equity_chart(report, buckets=_BUCKETS)
    at, below = np.array(chart.at, "datetime64[ms]"), np.negative(chart.drawdown_pct)
    figure = make_subplots(rows=2, shared_xaxes=True, row_heights=[0.75, 0.25], vertical_spacing=0.04)
    figure.add_scatter(x=at, y=chart.buy_and_hold, name="Buy and hold", line={"color": "#97a0af", "width": 1})
    if chart.benchmark is not None:
        figure.add_scatter(x=at, y=chart.benchmark, name="Benchmark", line={"color": "#d08a1f", "width": 1})
    figure.add_scatter(x=at, y=chart.equity, name="Strategy", line={"color": "#3b52e0", "width": 1.75})
    figure.add_scatter(
        x=at, y=below, name="Drawdown", line={"color": "#e5545f", "width": 1}, fill="tozeroy", row=2, col=1
    )
    return figure.update_traces(mode="lines").update_layout(
        title=f"Run {run.run_id}" + ("" if run.status == "complete" else " (unfinished)"),
        template="plotly_white",
        hovermode="x unified",
        height=480,
        yaxis={"tickprefix": "$", "hoverformat": ",.2f", "exponentformat": "none"},
        yaxis2={"ticksuffix": "%", "hoverformat": ".2f"},
        xaxis2={"title": "UTC"},
    )
