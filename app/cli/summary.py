"""A run's status and figures as text."""

from collections.abc import Mapping
from typing import Any

from backtape.cli.output import say, show, show_table
from backtape.service.store.info import RunSummary


def figure(value: Any, name: str = "") -> str:
    """Metrics name their unit last, so the name tells how to write the value."""
    if value is None:
        return "n/a"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {count:,}" for key, count in value.items()) or "none"
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    if name.endswith(("_usd", "_pct")) and not 0 < abs(value) < 0.1:
        return f"{value:,.2f}"
    return f"{value:,.4f}" if 1e-3 <= abs(value) < 1e12 else f"{value:.4g}"


def show_figures(figures: Mapping[str, Any]) -> None:
    show_table((), [(f"  {name}", figure(value, name)) for name, value in figures.items()], right=[1])


def show_status(run: RunSummary) -> None:
    show(f"Run {run.run_id}: {run.status}")
    facts = {
        "agent": f"{run.agent} on {run.model}" if run.model else run.agent,
        "ticks": f"{run.ticks_done:,} of {run.ticks_total:,}" + (f", through {run.through}" if run.through else ""),
        "created": run.created_at,
        "started": run.started_at,
        "finished": run.finished_at,
        **run.labels,
        "digest": run.digest,
        "error": run.error,
    }
    show_table((), [(f"  {name}", fact) for name, fact in facts.items() if fact])


def show_summary(run: RunSummary) -> None:
    show_status(run)
    if run.metrics:
        show("\nMetrics" if run.status == "complete" else "\nMetrics so far")
        show_figures(run.metrics)
    if run.signals:
        show("\nSignals")
        show_figures(run.signals)
    for warning in run.warnings:
        say(f"warning: {warning}")


def show_profile(profile: Mapping[str, Mapping[str, float | None]]) -> None:
    show()
    rows = [
        (f"  {part}", *("n/a" if time is None else f"{time:,.3f}" for time in times.values()))
        for part, times in profile.items()
    ]
    show_table(("Time", "total s", "µs a tick", "ms a signal"), rows, right=[1, 2, 3])
