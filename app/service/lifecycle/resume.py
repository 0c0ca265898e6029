"""Claiming a run that exists, to resume it or to extend it over newer data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.specs import with_settings
from backtape.engine.core import configs_of
from backtape.engine.market.columns import BarTable, MarketData
from backtape.events.config import ROUND_THE_CLOCK, AgentConfig
from backtape.events.control import Owner, Plan, RunState
from backtape.events.errors import ConflictError, InputError
from backtape.events.model import ModelSpec
from backtape.events.run import RunExtended, RunStopping
from backtape.events.spec import MarketSpec, Spec
from backtape.events.ticks import Bar
from backtape.events.times import DAY_MS, duration_text, to_iso
from backtape.service.lifecycle.benchmark import joined_benchmark
from backtape.service.lifecycle.create import (
    PreparedMarket,
    traded_ticks,
)
from backtape.service.lifecycle.estimate import Estimate, estimate_rest
from backtape.service.lifecycle.join import load_newer, newer_market, read_played, unfunded_warnings
from backtape.service.lifecycle.market_times import range_of, with_days
from backtape.service.runner.agents import check_extension, model_config, restore_agent
from backtape.service.store.origins import require_own_agent, require_run
from backtape.service.store.registry import change_state, restarted
from backtape.service.store.segments import store_segments
from backtape.service.store.stored_run import StoredRun, read_plan, read_run, store_plan

_LONGEST_BREAK_MS = 4 * DAY_MS  # an exchange's weekend with a holiday


def agent_not_stored(run_id: str, agent: AgentConfig) -> InputError:
    return InputError(
        f"Run {run_id}: the code of its agent {agent.name} could not be stored, so it can go on only in Python, "
        "in the foreground. Pass a fresh one as agent=."
    )


async def require_stored_agent(bus: Bus, state: RunState) -> None:
    """Checked before a claim, which would fence off a writer that does have the agent."""
    plan = await read_plan(bus, state)
    if (agent := configs_of(plan.config, plan.turns)[-1].agent).source is None:
        raise agent_not_stored(state.run_id, agent)


async def claim_to_resume(
    bus: Bus, run_id: str, owner: Owner | None, settings: Mapping[str, Any] | None = None
) -> RunState:
    """Takes the run from whoever holds it, or with no owner queues it. A complete run is returned as it is."""

    def change(state: RunState) -> RunState | None:
        require_run(state)
        model = _with_access(state.model, settings or {})  # refuses a wrong setting even if nothing is left to do
        return None if state.status == "complete" else restarted(state, owner, deaths=0, model=model)

    return await change_state(bus, run_id, change)


def _with_access(model: ModelSpec | None, settings: Mapping[str, Any]) -> ModelSpec | None:
    """Where the model is reached and what may be spent can change on resuming. What bears on the result cannot."""
    for key, value in settings.items():
        if model is None and key.startswith("model."):
            raise InputError(f"This run uses no model, so {key} means nothing to it. Leave it out.")
        changed = _with_setting(model, key, value) if key.startswith("model.") else None
        if changed is None or model_config(changed) != model_config(model):
            raise InputError(
                f"Resuming cannot change {key}, only a model's address, key and budget. To change it, fork the run."
            )
        model = changed
    return model


def _with_setting(model: ModelSpec | None, key: str, value: Any) -> ModelSpec | None:
    return with_settings(Spec(market=MarketSpec(), model=model), {key: value}).model


async def claim_to_extend(bus: Bus, run_id: str, market: MarketSpec, owner: Owner | None) -> RunState:
    """Adds the ticks of `market` that follow a complete run's last. Every other setting stays as it is logged."""
    run = await read_run(bus, run_id)
    newer = await _newer_market(bus, run, market)
    assert newer.replayer is not None
    async with bus.content.pinned():
        segments = (*run.segments, *await store_segments(bus, newer.replayer))
        await check_extension(bus, run, segments)
        still_true = (warning for warning in run.plan.warnings if not warning.startswith("The bars end at"))
        warnings = tuple(dict.fromkeys((*still_true, *newer.warnings)))
        turns = (*run.turns, RunExtended(at=run.events[-1].at))
        extended = Plan(
            format=run.config.format,
            config=run.config,
            segments=segments,
            turns=turns,
            warnings=warnings,
            waiting=newer.waiting,
            benchmark=joined_benchmark(run.plan.benchmark, newer.benchmark),
            sources=tuple(dict.fromkeys((*run.plan.sources, *newer.sources))),
        )
        plan = await store_plan(bus, extended)

        def change(state: RunState) -> RunState:
            if (state.status, state.digest) != ("complete", run.state.digest):
                raise ConflictError(f"Run {run_id} was changed by another process meanwhile. Look at its status.")
            return restarted(
                state, owner, plan=plan, ticks_total=traded_ticks(segments), stop_requested=False, deaths=0
            )

        return await change_state(bus, run_id, change)


async def estimate_extension(bus: Bus, run_id: str, market: MarketSpec) -> Estimate:
    run = await read_run(bus, run_id)
    newer = await _newer_market(bus, run, market)
    # Imported code waits for the run's consent.
    agent = await restore_agent(bus, run.state, run.latest_config.agent, check=not run.state.imported)
    return await estimate_rest(bus, run, run.events[-1].at, feature_code=agent.feature_code, newer=newer.replayer)


async def _newer_market(bus: Bus, run: StoredRun, market: MarketSpec) -> PreparedMarket:
    run_id = run.state.run_id
    require_own_agent(run.state, run.plan, "Extend")
    if run.state.status != "complete":
        raise ConflictError(
            f"Run {run_id} is {run.state.status}, and only a complete run can be extended. Resume it first."
        )
    if any(isinstance(turn, RunStopping) for turn in run.turns):
        raise ConflictError(f"Run {run_id} was stopped, so it asks its agent no more. Fork it from before the stop.")
    logged, last_at = run.config.market, run.events[-1].at
    played = await read_played(bus, run.played_segments)
    data = with_days(load_newer(market, played, logged.rules), logged.calendar, logged.timezone, logged.rules)
    # Files that hold only the new part have nothing to say of a symbol that has stopped trading.
    may_lack = set(logged.symbols) if logged.rules.rows_cross_the_join else set()
    if (market.kind, market.calendar, {*data.bars, *may_lack}) != (logged.kind, logged.calendar, {*logged.symbols}):
        raise InputError(
            f"Run {run_id} trades {', '.join(logged.symbols[:10])} as {logged.kind} on the {logged.calendar} calendar. "
            "Extend it with a spec that has the same symbols, kind and calendar."
        )
    _, end_at = range_of(replace(market, timezone=logged.timezone), data, logged.rules)
    if not any(_has_bar_between(table, last_at, end_at) for table in data.bars.values()):
        raise InputError(
            f"Run {run_id} has reached {to_iso(last_at)}, and the spec has no bar after that. "
            "Add newer data, or move market.end."
        )
    _check_overlap(run, played.last_bars, data)
    newer = newer_market(market, data, logged, played, run.plan.waiting)
    lacking = unfunded_warnings(logged, data, last_at)
    if newer.config.start_at - last_at > (0 if logged.calendar == ROUND_THE_CLOCK else _LONGEST_BREAK_MS):
        lacking.append(
            f"It was extended across a gap: no bar from {to_iso(last_at)} to {to_iso(newer.config.start_at)}."
        )
    return dataclasses.replace(newer, warnings=(*newer.warnings, *lacking))


def _has_bar_between(table: BarTable, after: int, end_at: int | None) -> bool:
    row = int(table.close_at.searchsorted(after, side="right"))
    return row < len(table) and (end_at is None or int(table.close_at[row]) <= end_at)


def _check_overlap(run: StoredRun, latest: Mapping[str, Bar], data: MarketData) -> None:
    """Vendors restate history, after a split or a dividend above all. Joining two versions would invent a jump."""
    for symbol in sorted(latest.keys() & data.bars.keys()):
        bar, table = latest[symbol], data.bars[symbol]
        row = int(table.close_at.searchsorted(bar.close_at))
        if row < len(table) and table.open_at[row] < bar.close_at:
            close = float(table.close[row])
            if table.close_at[row] != bar.close_at or abs(close - bar.close) > bar.close * 1e-6:
                raise InputError(
                    f"{symbol}'s bar that closes at {to_iso(bar.close_at)} has the close {bar.close} in run "
                    f"{run.state.run_id}, and differs in the new data (close {close}). Its history was restated, or "
                    "the bars have another length: start a new run."
                )
        elif row < len(table) and run.config.market.calendar == ROUND_THE_CLOCK:
            length_ms, logged_ms = int(table.close_at[row] - table.open_at[row]), bar.close_at - bar.open_at
            if abs(length_ms - logged_ms) > logged_ms / 8:  # months differ by less
                raise InputError(
                    f"{symbol}'s bars last {duration_text(logged_ms)} in run {run.state.run_id}, and "
                    f"{duration_text(length_ms)} in the new data. Extend it with bars of the same length."
                )
