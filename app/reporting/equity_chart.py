"""The points of an equity chart, for the whole run or a stretch of it."""

from msgspec import Struct

from backtape.projections.curve import drawdown_pct
from backtape.projections.report import Report
from backtape.reporting.downsampling import extreme_rows

BUCKETS = 400


class EquityChart(Struct, frozen=True, kw_only=True):
    at: list[int]
    equity: list[float]
    buy_and_hold: list[float]
    drawdown_pct: list[float]  # from the peak of the whole run so far, whatever the stretch
    benchmark: list[float] | None = None  # where the run has one of its own


def equity_chart(
    report: Report, start: int | None = None, end: int | None = None, buckets: int = BUCKETS
) -> EquityChart:
    """With one tick on either side of the stretch, so that the lines reach the chart's edges."""
    curve = report.curve
    first = 0 if start is None else max(int(curve.at.searchsorted(start)) - 1, 0)
    stop = len(curve.at) if end is None else int(curve.at.searchsorted(end, "right")) + 1
    drawdown = drawdown_pct(curve.equity[:stop], report.summary.config.broker.cash)
    columns = [column[first:stop] for column in (curve.equity, curve.buy_and_hold, drawdown)]
    chosen = curve.chosen_benchmark
    rows = extreme_rows(columns if chosen is None else [*columns, chosen[first:stop]], buckets)
    equity, buy_and_hold, below_peak = (column[rows].round(4).tolist() for column in columns)
    return EquityChart(
        benchmark=None if chosen is None else chosen[first:stop][rows].round(4).tolist(),
        at=curve.at[first:stop][rows].tolist(),
        equity=equity,
        buy_and_hold=buy_and_hold,
        drawdown_pct=below_peak,
    )
