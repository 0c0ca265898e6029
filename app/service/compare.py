"""Any number of runs side by side."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct

from backtape.events.errors import InputError
from backtape.events.times import to_iso
from backtape.service.diff import spec_changes
from backtape.service.session import Session
from backtape.service.store.info import RunSummary
from backtape.service.store.registry import read_state
from backtape.service.store.reports import read_summary, summarised


class Comparison(Struct, frozen=True, kw_only=True):
    runs: list[RunSummary]
    settings: dict[str, dict[str, Any]]  # the keys of the spec that differ, each with its value by run
    metrics: dict[str, dict[str, Any]]  # likewise, for every metric
    warnings: list[str]


async def compare_runs(session: Session, run_ids: Sequence[str]) -> Comparison:
    if not run_ids:
        raise InputError("Name the runs to compare. `backtape runs` lists them.")
    states = [await read_state(session.bus, run_id) for run_id in dict.fromkeys(run_ids)]
    summaries = {state.run_id: await read_summary(session, state) for state in states}
    runs = [summarised(state, summaries[state.run_id]) for state in states]
    changes = spec_changes([(summary.config, summary.through_at) for summary in summaries.values()])
    warnings = [
        f"{run.run_id} is {run.status}: its figures cover {run.ticks_done:,} of {run.ticks_total:,} ticks."
        for run in runs
        if run.status != "complete"
    ]
    markets = {
        run_id: (summary.config.market.symbols, to_iso(summary.config.market.start_at), summary.through_at)
        for run_id, summary in summaries.items()
    }
    first = runs[0].run_id
    if unlike := [run_id for run_id, market in markets.items() if market != markets[first]]:
        warnings.append(
            f"The symbols or the period differ from {first}'s in {len(unlike):,} of these runs, first in {unlike[0]}, "
            "so they are not like for like. Give them the same bars, market.start and market.end."
        )
    return Comparison(
        runs=runs,
        settings={key: dict(zip(summaries, values, strict=True)) for key, values in changes.items()},
        metrics={
            name: {id_: each.metrics[name] for id_, each in summaries.items()} for name in summaries[first].metrics
        },
        warnings=[*warnings, *_own_warnings(runs)],
    )


def _own_warnings(runs: Sequence[RunSummary]) -> list[str]:
    """Each once, with the runs that it is true of, unless that is all of them."""
    holders: dict[str, list[str]] = {}
    for run in runs:
        for warning in dict.fromkeys(run.warnings):
            holders.setdefault(warning, []).append(run.run_id)
    return [text if len(ids) == len(runs) else f"{', '.join(ids)}: {text}" for text, ids in holders.items()]
