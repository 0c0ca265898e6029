"""The list of runs, as text."""

from collections import Counter
from collections.abc import Sequence

from backtape.cli.output import say, show_table
from backtape.cli.progress import outlook
from backtape.projections.figures import counted, written
from backtape.service.store.listing import ListedRun

_HEADER = ("RUN", "STATUS", "RETURN", "SYMBOLS", "PERIOD", "AGENT", "CREATED")
_NAMED_SYMBOLS = 3


def show_runs(runs: Sequence[ListedRun], limit: int, folds_sweeps: bool) -> None:
    groups: dict[tuple[bool, str], list[ListedRun]] = {}
    for run in runs:
        is_folded = folds_sweeps and "sweep" in run.labels
        groups.setdefault((is_folded, run.labels["sweep"] if is_folded else run.run_id), []).append(run)
    shown = list(groups.items())[:limit]
    rows = [_sweep_row(name, members) if is_folded else _run_row(members[0]) for (is_folded, name), members in shown]
    show_table(_HEADER, rows, right=[2])
    if len(shown) < len(groups):
        say(f"These are the newest {len(shown):,} of {len(groups):,}. Use --limit for more.")
    if folded := [name for (is_folded, name), _ in shown if is_folded]:
        say(f"A sweep is one row. `backtape runs --sweep {folded[0]}` lists its runs.")


def _run_row(run: ListedRun) -> tuple[str, ...]:
    status = run.status if run.status in ("complete", "queued") else f"{run.status} {run.progress:.0%}"
    status += f" ({text})" if run.status != "complete" and (text := outlook(run.spent_usd, run.seconds_left)) else ""
    gain = "" if run.total_return_pct is None else written(run.total_return_pct, "pct")
    return run.run_id, status, gain, *_shared_cells([run])


def _sweep_row(sweep_id: str, runs: Sequence[ListedRun]) -> tuple[str, ...]:
    statuses = Counter(run.status for run in runs)
    status = runs[0].status if len(statuses) == 1 else ", ".join(f"{n:,} {name}" for name, n in statuses.most_common())
    gains = sorted(run.total_return_pct for run in runs if run.total_return_pct is not None)
    spread = " to ".join(dict.fromkeys(written(gain, "pct") for gain in (*gains[:1], *gains[-1:])))
    return f"{sweep_id} ({counted(len(runs), 'run')})", status, spread, *_shared_cells(runs)


def _shared_cells(runs: Sequence[ListedRun]) -> tuple[str, ...]:
    symbols = sorted({symbol for run in runs for symbol in run.symbols})
    named = " ".join(symbols) if len(symbols) <= _NAMED_SYMBOLS else f"{symbols[0]} +{len(symbols) - 1:,}"
    start = min((run.start for run in runs if run.start), default="")
    end = max((run.end for run in runs if run.end), default="")
    period = f"{start[:10]} to {end[:10] or 'now'}" if start else ""
    return named, period, runs[0].agent, f"{runs[-1].created_at[:16]}Z"
