"""A run's status and figures as text."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from backtape.cli.output import say, show, show_table
from backtape.cli.progress import outlook
from backtape.projections.figures import Figure, beside, figures_of, telling_figures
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


def show_figures(figures: Sequence[Figure], title: str, benchmark: Mapping[str, Any] | None = None) -> None:
    """In their groups, beside those that the benchmark has too."""
    held = benchmark["metrics"] if benchmark else {}
    rows = grouped_rows(figures, lambda each: (each.text, beside(each.name, held)))
    show_table(("", title, benchmark["name"] if benchmark else ""), rows, right=[1, 2])


def grouped_rows(figures: Sequence[Figure], cells_of: Callable[[Figure], Sequence[str]]) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = []
    for group in dict.fromkeys(each.group for each in figures):
        own = [(f"  {each.label}", *cells_of(each)) for each in figures if each.group == group]
        rows += [(group, *[""] * (len(own[0]) - 1)), *own]
    return rows


def say_warnings(warnings: Iterable[str]) -> None:
    sys.stdout.flush()  # so that they come last, also where both streams go to one file
    for warning in warnings:
        say(f"warning: {warning}")


def show_status(run: RunSummary) -> None:
    show(f"Run {run.run_id}: {run.status}")
    facts = {
        "agent": f"{run.agent} on {run.model}" if run.model else run.agent,
        "ticks": f"{run.ticks_done:,} of {run.ticks_total:,}" + (f", through {run.through}" if run.through else ""),
        "so far": "" if run.status == "complete" else outlook(run.spent_usd, run.seconds_left),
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
        show()
        signals = [
            replace(each, group="Signals", name=f"signals.{each.name}") for each in figures_of(run.signals or {})
        ]
        title = "This run" if run.status == "complete" else "So far"
        show_figures([*telling_figures(run.metrics), *signals], title, run.benchmark)
    say_warnings(run.warnings)


def show_profile(profile: Mapping[str, Mapping[str, float | None]]) -> None:
    show()
    rows = [
        (f"  {part}", *("n/a" if time is None else f"{time:,.3f}" for time in times.values()))
        for part, times in profile.items()
    ]
    show_table(("Time", "total s", "µs a tick", "ms a signal"), rows, right=[1, 2, 3])
