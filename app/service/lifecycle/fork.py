"""A new run that shares another's history up to a time, and then differs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.specs import with_settings
from backtape.engine.market.periods import every_of
from backtape.engine.rehearsal import is_same_agent
from backtape.events.config import AgentConfig, RunConfig
from backtape.events.control import Owner, Plan, RunState
from backtape.events.errors import ConflictError, InputError
from backtape.events.model import ModelSpec
from backtape.events.run import RunCompleted, RunEvent, RunExtended, RunForked, RunStopping, Turn
from backtape.events.spec import AgentSpec, MarketSpec, Spec
from backtape.events.times import SECOND_MS, to_iso
from backtape.service.lifecycle.create import account_specs, config_of, traded_ticks
from backtape.service.lifecycle.estimate import Estimate, estimate_rest
from backtape.service.lifecycle.resume import agent_not_stored
from backtape.service.lifecycle.setup import Setup, setup_after
from backtape.service.runner.agents import (
    PreparedAgent,
    check_fit,
    model_config,
    on_stored_ticks,
    prepare_agent,
    restore_agent,
    store_agent,
    stored_files,
    with_terms,
)
from backtape.service.runner.attempt import RunOptions
from backtape.service.store.damage import damage_warnings, read_sound_part, require_sound_through
from backtape.service.store.origins import require_own_agent
from backtape.service.store.registry import check_id_is_free, create_state, new_id, new_owner
from backtape.service.store.skills import SHORT_VERSION, save_skill
from backtape.service.store.stored_run import StoredRun, copy_history

_FIXED = ("market", "models", "live", "broker.cash")
_INHERITED_LABELS = ("imported_from", "data", "replies")  # they are true of the history that a fork shares


async def create_fork(
    bus: Bus,
    parent_id: str,
    at: int,
    settings: Mapping[str, Any],
    run_id: str | None,
    owner: Owner | None,
    folder: Path | None = None,
    options: RunOptions | None = None,
) -> RunState:
    """The fork, held by `owner` or else queued. It shares every tick up to and including `at`.

    This builds the agent, so get an imported run's consent first. `options` are those that the fork will run with.
    """
    run_id = new_id() if run_id is None else run_id
    await check_id_is_free(bus, run_id)
    async with bus.content.pinned():
        parent = await read_sound_part(bus, parent_id)
        history, turns = shared_history(parent, at)
        before = await setup_after(bus, parent, turns)
        config, agent, model = await changed_config(bus, before, _forkable(settings), folder)
        agent = await on_stored_ticks(bus, agent, config.market, parent.segments, at + 1)
        warnings = (*parent.plan.warnings, *agent.warnings, *_new_agent_warning(before.config.agent, config.agent, at))
        warnings += tuple(damage_warnings(parent))
        if options is not None and options.agent is None:
            options.agent = agent.instance
        if config.agent.source is None and (options is None or options.agent is None):
            raise agent_not_stored(parent_id, config.agent)
        await store_agent(bus, agent)
        if agent.source is not None and agent.skill is not None:
            await save_skill(bus, agent.skill, parent.state.user)
        plan = Plan(
            format=parent.config.format,
            config=parent.config,
            segments=tuple(parent.segments),
            turns=(*turns, RunForked(at=at, config=config)),
            warnings=tuple(dict.fromkeys(warnings)),
            sources=parent.plan.sources,
            waiting=parent.plan.waiting,
            benchmark=parent.plan.benchmark,
        )
        labels = {"forked_from": parent_id, "forked_at": to_iso(at)}
        labels |= {key: value for key, value in parent.state.labels.items() if key in _INHERITED_LABELS}
        if config.agent.kind == "skill" and config.agent.source:
            labels["skill_version"] = config.agent.source[:SHORT_VERSION]
        state = await create_state(
            bus,
            run_id,
            owner or new_owner(),
            agent=config.agent.name,
            ticks_total=traded_ticks(plan.segments),
            user=parent.state.user,
            imported=parent.state.imported,
            model=model,
            agent_folder=agent.folder,
            labels=labels,
        )
        lines = parent.log.lines[: len(history)]
        return await copy_history(bus, state, plan, history, lines, status="loading" if owner else "queued")


async def estimate_fork(
    bus: Bus, parent_id: str, at: int, settings: Mapping[str, Any], folder: Path | None = None
) -> Estimate:
    """Of the decisions after `at`. Like `create_fork`, it builds the agent."""
    async with bus.content.pinned():
        parent = await read_sound_part(bus, parent_id)
        _, turns = shared_history(parent, at)
        before = await setup_after(bus, parent, turns)
        config, agent, model = await changed_config(bus, before, _forkable(settings), folder)
        if model is None:
            return Estimate(model=None, decisions=0)
        if agent.source is not None:
            await bus.content.put("blob", agent.source)  # the estimate reads a skill from the bus
        elif agent.feature_code is None and not agent.files:  # it was kept as it is, and so not built
            agent = await restore_agent(bus, before.state, config.agent, check=True)
        return await estimate_rest(bus, parent, at, config, model, agent.feature_code)


def shared_history(parent: StoredRun, at: int) -> tuple[list[RunEvent], list[Turn]]:
    require_own_agent(parent.state, parent.plan, "Fork")
    require_sound_through(parent, at)
    _check_time(parent, at)
    history = [event for event in parent.events if event.at <= at]
    while history[-1].at == at and isinstance(history[-1], RunCompleted | RunExtended | RunStopping):
        history.pop()
    turns = [event for event in history if isinstance(event, Turn)]
    if any(isinstance(turn, RunStopping) for turn in turns):
        raise InputError(
            f"Run {parent.state.run_id} had been told to stop by {to_iso(at)}. Fork it from an earlier time."
        )
    return history, turns


def _new_agent_warning(before: AgentConfig, after: AgentConfig, at: int) -> list[str]:
    if after.kind != "python" or is_same_agent(before, after):
        return []
    return [
        f"{after.name} was built afresh at the fork, {to_iso(at)}, and rehearsed over the shared history with its "
        "orders dropped. What it keeps for itself is warm, but it may count on orders that were never placed."
    ]


def _check_time(parent: StoredRun, at: int) -> None:
    """The history has to be whole up to `at`, and at least one tick has to follow."""
    run_id, first = parent.state.run_id, parent.config.market.start_at
    last = min(parent.through_at, parent.segments[-1].last_at - 1) if parent.segments else 0
    if last < first:
        raise ConflictError(f"Run {run_id} has no history to share yet. Fork it once it has begun.")
    if not first <= at <= last:
        limit = f"before {to_iso(last + 1)}" if last % SECOND_MS else f"no later than {to_iso(last)}"
        raise InputError(
            f"Run {run_id} cannot be forked at {to_iso(at)}. Choose a time from {to_iso(first)} and {limit}."
        )


def _forkable(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    for key in settings:
        if any(key == fixed or key.startswith(f"{fixed}.") for fixed in _FIXED) or key == "broker":
            raise InputError(f"{key} is part of the history that a fork shares. To change it, start a new run.")
    return settings


async def changed_config(
    bus: Bus, setup: Setup, settings: Mapping[str, Any], folder: Path | None
) -> tuple[RunConfig, PreparedAgent, ModelSpec | None]:
    config = setup.config
    every = str(period) if (period := every_of(config.agent)) else None
    spec = Spec(
        market=MarketSpec(kind=config.market.kind),
        agent=AgentSpec(
            params=config.agent.params,
            every=every,
            seed=config.agent.seed,
            on_failure=config.agent.on_failure,
            max_failures_in_a_row=config.agent.max_failures_in_a_row,
        ),
        **account_specs(config),
        model=setup.state.model,
    )
    changed = with_settings(spec, settings, folder)
    if changed.agent.python is None and changed.agent.skill is None:
        kept = with_terms(config.agent, changed.agent)
        agent = await restore_agent(bus, setup.state, kept, kept.params != config.agent.params, changed.agent.files)
    else:
        if not str(changed.agent.python).endswith(f":{config.agent.name}"):
            # The old agent's parameters mean nothing to another.
            changed = with_settings(replace(spec, agent=replace(spec.agent, params={})), settings, folder)
        agent = prepare_agent(changed.agent, await stored_files(bus, config.agent))
    model = model_config(changed.model) if any(key.startswith("model") for key in settings) else config.model
    check_fit(agent, changed.model)
    forked = config_of(changed, config.market, agent.config, model)
    return forked, agent, changed.model
