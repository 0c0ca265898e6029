"""What each figure is called and how it is written, for every kind of report."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from msgspec import Struct

Unit = Literal["usd", "pct", "ratio", "count", "days", "hours", "minutes"]
Better = Literal["higher", "lower"]
MISSING = "n/a"
OWN_GROUP = "Your metrics"


class Metric(NamedTuple):
    label: str
    unit: Unit | Literal["fraction"]  # a fraction is shown as a percentage
    better: Better | None = None  # None where neither way is better, so that it cannot rank
    is_headline: bool = False  # whether short summaries show it
    group: str = ""


def _grouped(groups: Mapping[str, Mapping[str, Metric]]) -> dict[str, Metric]:
    return {name: row._replace(group=group) for group, rows in groups.items() for name, row in rows.items()}


METRICS = _grouped(
    {
        "Return": {
            "final_equity_usd": Metric("Final equity", "usd", "higher"),
            "total_return_pct": Metric("Return", "pct", "higher", is_headline=True),
            "cagr": Metric("CAGR", "fraction", "higher"),
            "sharpe": Metric("Sharpe ratio", "ratio", "higher", is_headline=True),
            "sortino": Metric("Sortino ratio", "ratio", "higher"),
            "calmar": Metric("Calmar ratio", "ratio", "higher"),
        },
        "Risk": {
            "volatility_pct": Metric("Volatility, a year", "pct", "lower"),
            "max_drawdown_pct": Metric("Max drawdown", "pct", "lower", is_headline=True),
            "max_drawdown_duration_days": Metric("Longest drawdown", "days", "lower"),
            "time_in_market_pct": Metric("Time in the market", "pct"),
        },
        "Against the benchmark": {
            "buy_and_hold_return_pct": Metric("Buy-and-hold return", "pct"),
            "benchmark_return_pct": Metric("Benchmark return", "pct"),
            "alpha": Metric("Alpha, a year", "fraction", "higher"),
            "beta": Metric("Beta", "ratio"),
            "information_ratio": Metric("Information ratio", "ratio", "higher"),
        },
        "Trades": {
            "total_trades": Metric("Closed trades", "count", is_headline=True),
            "win_rate": Metric("Win rate", "fraction", "higher"),
            "profit_factor": Metric("Profit factor", "ratio", "higher"),
            "expectancy_usd": Metric("Average trade", "usd", "higher"),
            "avg_win_usd": Metric("Average win", "usd", "higher"),
            "avg_loss_usd": Metric("Average loss", "usd", "higher"),
            "best_trade_usd": Metric("Best trade", "usd", "higher"),
            "worst_trade_usd": Metric("Worst trade", "usd", "higher"),
            "avg_trade_hours": Metric("Average time held", "hours"),
            "turnover": Metric("Turnover, a year", "ratio", "lower"),
            "open_trades": Metric("Open trades", "count"),
            "unrealized_pnl_usd": Metric("Unrealised PnL", "usd"),
        },
        "Costs": {
            "total_fees_usd": Metric("Fees", "usd", "lower"),
            "total_funding_usd": Metric("Funding paid", "usd", "lower"),
            "total_interest_usd": Metric("Interest paid", "usd", "lower"),
            "total_slippage_usd": Metric("Slippage", "usd", "lower"),
            "total_dividends_usd": Metric("Dividends", "usd", "higher"),
            "total_shortfall_usd": Metric("Shortfall", "usd", "lower"),
            "total_ai_cost_usd": Metric("Model cost", "usd", "lower"),
            "cost_per_decision_usd": Metric("Model cost per decision", "usd", "lower"),
        },
        "Activity": {
            "total_ticks": Metric("Ticks", "count"),
            "total_decisions": Metric("Decisions, with holds", "count"),
            "total_proposed_actions": Metric("Proposed actions", "count"),
            "total_accepted_actions": Metric("Accepted actions", "count"),
            "rejections_by_rule": Metric("Refused", "count"),
            "failed_decisions": Metric("Failed decisions", "count"),
            "tool_errors": Metric("Tool errors", "count"),
            "ambiguous_fills": Metric("Ambiguous fills", "count"),
            "liquidations": Metric("Liquidations", "count"),
        },
    }
)
HEADLINES = tuple(name for name, metric in METRICS.items() if metric.is_headline)
_OTHERS = _grouped(
    {
        "Trades": {"open_trades_dropped": Metric("Trades left open by a window", "count")},
        "Signals": {
            "total": Metric("Signals", "count"),
            "closed": Metric("Closed", "count"),
            "open": Metric("Still open", "count"),
            "scheduled": Metric("Waiting for entry", "count"),
            "cancelled": Metric("Cancelled", "count"),
            "mean_pnl_usd": Metric("Mean PnL", "usd"),
            "total_pnl_usd": Metric("Total PnL", "usd"),
            "close_reasons": Metric("Closed", "count"),
            "cancel_reasons": Metric("Cancelled", "count"),
            "activation_rate": Metric("Activation rate", "fraction"),
            "mean_wait_minutes": Metric("Mean wait for entry", "minutes"),
            "max_wait_minutes": Metric("Longest wait for entry", "minutes"),
            "mean_wait_until_cancelled_minutes": Metric("Mean wait until cancelled", "minutes"),
        },
    }
)
_SUFFIXES: tuple[Unit, ...] = ("usd", "pct", "days", "hours", "minutes")
_SHAPES = {"usd": "${}", "pct": "{}%", "ratio": "{}", "days": "{} days", "hours": "{} h", "minutes": "{} min"}


class Figure(Struct, frozen=True):
    name: str
    label: str
    unit: Unit
    value: float | str | None  # a fraction has been made a percentage; only a user's metric can be text
    group: str = ""
    better: Better | None = None

    @property
    def text(self) -> str:
        return self.value if isinstance(self.value, str) else written(self.value, self.unit)


def metric_of(name: str) -> Metric:
    """A name that is in no table is a user's. Its ending may give its unit."""
    suffix = next((unit for unit in _SUFFIXES if name.endswith(f"_{unit}")), None)
    return METRICS.get(name) or _OTHERS.get(name) or Metric(name, suffix or "ratio", "higher", group=OWN_GROUP)


def figure_of(name: str, value: Any) -> Figure:
    label, unit, better, _, group = metric_of(name)
    if isinstance(value, bool):
        value = "yes" if value else "no"
    if unit == "fraction":
        unit, value = "pct", value * 100 if isinstance(value, int | float) else value
    is_own_count = group == OWN_GROUP and unit == "ratio" and isinstance(value, int)
    return Figure(name, label, "count" if is_own_count else unit, value, group, better)


def figures_of(values: Mapping[str, Any]) -> list[Figure]:
    """A table of counts, such as refusals by rule, gives a figure for each of its rows."""
    figures = []
    for name, value in values.items():
        if isinstance(value, Mapping):
            label, group = metric_of(name).label, metric_of(name).group
            figures += [
                Figure(f"{name}.{key}", f"{label}: {words(key)}", "count", n, group) for key, n in value.items()
            ]
        else:
            figures.append(figure_of(name, value))
    return figures


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def text_of(name: str, value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{words(key)} {count:,}" for key, count in value.items()) or "none"
    return figure_of(name, value).text


def beside(name: str, others: Mapping[str, Any]) -> str:
    """The same figure of a benchmark, which has only some."""
    return text_of(name, others[name]) if name in others else ""


def telling_figures(metrics: Mapping[str, Any]) -> list[Figure]:
    """For a summary beside a benchmark: without what that repeats, or the costs and mishaps that were zero."""
    repeated = {"benchmark_return_pct"}
    if metrics.get("buy_and_hold_return_pct") == metrics.get("benchmark_return_pct"):
        repeated.add("buy_and_hold_return_pct")
    return [
        figure
        for figure in figures_of(metrics)
        if figure.name not in repeated and (figure.value or figure.group not in ("Costs", "Activity"))
    ]


def words(name: str) -> str:
    return name.replace("_", " ")


def written(value: float | None, unit: Unit) -> str:
    if value is None:
        return MISSING
    if unit == "count":
        return f"{value:,.0f}"
    size = abs(value)
    digits = f"{size:.3g}" if size >= 1e15 or 0 < size < 1e-4 else f"{size:,.{4 if 0 < size < 0.01 else 2}f}"
    return ("-" if value < 0 else "") + _SHAPES[unit].format(digits)


def amount(value: object) -> str:
    """A price or a quantity, which may be 114,166.8 or 0.00002854."""
    if value is None:
        return MISSING
    number = float(str(value))
    if not 1e-12 <= abs(number) < 1e15:
        return f"{number:g}"
    places = max(2, 7 - int(f"{number:e}".partition("e")[2]))
    return f"{number:,.{places}f}".rstrip("0").rstrip(".")
