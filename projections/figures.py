"""What each figure is called and how it is written, for every kind of report."""

from collections.abc import Mapping
from typing import Any, Literal

from msgspec import Struct

Unit = Literal["usd", "pct", "ratio", "count", "days", "minutes"]

_LABELS = {
    "final_equity_usd": "Final equity",
    "total_return_pct": "Return",
    "cagr": "CAGR",
    "sharpe": "Sharpe ratio",
    "sortino": "Sortino ratio",
    "max_drawdown_duration_days": "Longest drawdown",
    "total_trades": "Closed trades",
    "total_decisions": "Decisions, with holds",
    "avg_win_usd": "Average win",
    "avg_loss_usd": "Average loss",
    "total_funding_usd": "Funding paid",
    "total_ai_cost_usd": "Model cost",
    "cost_per_decision_usd": "Model cost per decision",
    "buy_and_hold_return_pct": "Buy-and-hold return",
    "total": "Signals",
    "open": "Still open",
    "scheduled": "Waiting for entry",
    "mean_pnl_usd": "Mean PnL",
    "total_pnl_usd": "Total PnL",
    "mean_wait_minutes": "Mean wait for entry",
    "max_wait_minutes": "Longest wait for entry",
    "mean_wait_until_cancelled_minutes": "Mean wait until cancelled",
    "rejections_by_rule": "Refused",
    "close_reasons": "Closed",
    "cancel_reasons": "Cancelled",
}
_FRACTIONS = ("cagr", "win_rate", "activation_rate")
_RATIOS = ("sharpe", "sortino", "profit_factor")
_SUFFIXES: tuple[Unit, ...] = ("usd", "pct", "days", "minutes")
MISSING = "n/a"


class Figure(Struct, frozen=True):
    name: str
    label: str
    unit: Unit
    value: float | None  # a fraction has been made a percentage

    @property
    def text(self) -> str:
        return written(self.value, self.unit)


def figures_of(values: Mapping[str, Any]) -> list[Figure]:
    """A table of counts, such as refusals by rule, gives a figure for each of its rows."""
    figures = []
    for name, value in values.items():
        suffix = next((unit for unit in _SUFFIXES if name.endswith(f"_{unit}")), None)
        label = _LABELS.get(name) or words(name.removeprefix("total_").removesuffix(f"_{suffix}")).capitalize()
        if isinstance(value, Mapping):
            figures += [Figure(f"{name}.{key}", f"{label}: {words(key)}", "count", n) for key, n in value.items()]
        elif name in _FRACTIONS:
            figures.append(Figure(name, label, "pct", None if value is None else value * 100))
        else:
            figures.append(Figure(name, label, suffix or ("ratio" if name in _RATIOS else "count"), value))
    return figures


def words(name: str) -> str:
    return name.replace("_", " ")


def written(value: float | None, unit: Unit) -> str:
    if value is None:
        return MISSING
    if unit == "count":
        return f"{value:,.0f}"
    size = abs(value)
    digits = f"{size:.3g}" if size >= 1e15 or 0 < size < 1e-4 else f"{size:,.{4 if 0 < size < 0.01 else 2}f}"
    shapes = {"usd": "${}", "pct": "{}%", "ratio": "{}", "days": "{} days", "minutes": "{} min"}
    return ("-" if value < 0 else "") + shapes[unit].format(digits)


def amount(value: object) -> str:
    """A price or a quantity, which may be 114,166.8 or 0.00002854."""
    if value is None:
        return MISSING
    number = float(str(value))
    if not 1e-12 <= abs(number) < 1e15:
        return f"{number:g}"
    places = max(2, 7 - int(f"{number:e}".partition("e")[2]))
    return f"{number:,.{places}f}".rstrip("0").rstrip(".")
