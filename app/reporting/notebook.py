"""A result in a notebook: its summary, and its chart."""

from typing import Any

import numpy as np

from backtape.projections.figures import figures_of
from backtape.projections.report import Report
from backtape.reporting.assets import rendered
from backtape.reporting.equity_chart import equity_chart
from backtape.reporting.overview import buy_and_hold_metrics
from backtape.service.store.info import RunSummary

_BUCKETS = 2_000  # a notebook cannot load detail on zoom
_OWN_FIGURES = ("total_trades", "win_rate", "profit_factor", "total_fees_usd", "total_funding_usd", "total_ai_cost_usd")


def summary_html(run: RunSummary, report: Report) -> str:
    held, metrics = buy_and_hold_metrics(report), report.summary.metrics
    figures = figures_of({name: metrics[name] for name in (*held, *_OWN_FIGURES)})
    held_texts = {figure.name: figure.text for figure in figures_of(held)}
    return rendered("backtape.reporting", "notebook.html", run=run, figures=figures, held=held_texts)


def equity_figure(run: RunSummary, report: Report) -> Any:
    """Plotly reads tags in its labels, so the only outside text here is the run's id, which can hold none."""
    from plotly.subplots import make_subplots

    chart = equity_chart(report, buckets=_BUCKETS)
    at, below = np.array(chart.at, "datetime64[ms]"), np.negative(chart.drawdown_pct)
    figure = make_subplots(rows=2, shared_xaxes=True, row_heights=[0.75, 0.25], vertical_spacing=0.04)
    figure.add_scatter(x=at, y=chart.buy_and_hold, name="Buy and hold", line={"color": "#97a0af", "width": 1})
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
