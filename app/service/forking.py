"""A new run that shares another's history up to a time, and then differs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.specs import with_settings
from backtape.engine.core import configs_of
from backtape.events.config import RunConfig
from backtape.events.control import Owner, Plan, RunState
from backtape.events.errors import InputError
from backtape.events.model import ModelSpec
from backtape.events.run import RunCompleted, RunExtended, RunForked, RunStopping, Turn
from backtape.events.spec import AgentSpec, MarketSpec, Spec
from backtape.events.times import duration_text, to_iso
from backtape.service.agents import PreparedAgent, every_ms, model_config, prepare_agent, restore_agent
from backtape.service.preparing import traded_ticks
from backtape.service.registry import create_state, new_id, new_owner, update_as_owner
from backtape.service.stored_run import StoredRun, read_run, store_plan

_FIXED = ("market", "models", "broker.cash")


async def create_fork(
    bus: Bus,
    parent_id: str,
    at: int,
    settings: Mapping[str, Any],
    run_id: str | None,
    owner: Owner | None,
    folder: Path | None = None,
) -> RunState:
    """The fork, held by `owner` or else queued. It shares every tick up to and including `at`."""
    async with bus.content.pinned():
        parent = await read_run(bus, parent_id)
        _check_time(parent, at)
        history = [event for event in parent.events if event.at <= at]
        while history[-1].at == at and isinstance(history[-1], RunCompleted | RunExtended | RunStopping):
            history.pop()
        turns = [event for event in history if isinstance(event, Turn)]
        if any(isinstance(turn, RunStopping) for turn in turns):
            raise InputError(f"Run {parent_id} had been told to stop by {to_iso(at)}. Fork it from an earlier time.")
        config, agent, model = await changed_config(bus, parent, configs_of(parent.config, turns)[-1], settings, folder)
        if agent.source is not None:
            await bus.content.put("blob", agent.source)
        plan = Plan(
            config=parent.config,
            segments=tuple(parent.segments),
            turns=(*turns, RunForked(at=at, config=config)),
            warnings=(*parent.plan.warnings, *agent.warnings),
        )
        # It has no plan until its history is whole: resuming half a copy would ask, and pay, a model anew.
        copier = owner or new_owner()
        state = await create_state(
            bus,
            new_id() if run_id is None else run_id,
            copier,
            agent=config.agent.name,
            ticks_total=traded_ticks(plan.segments),
            user=parent.state.user,
            imported=parent.state.imported,
            model=model,
            agent_folder=agent.folder,
            labels={"forked_from": parent_id, "forked_at": to_iso(at)},
        )
        writer = bus.log.writer(state.run_id)
        await writer.commit([(event.type, line) for event, line in zip(history, parent.log.lines, strict=False)])
        return await update_as_owner(
            bus,
            state.run_id,
            copier,
            status="loading" if owner else "queued",
            plan=await store_plan(bus, plan),
            events=writer.digest.events,
            digest=writer.digest.hex(),
        )


def _check_time(parent: StoredRun, at: int) -> None:
    start_at, last_at = parent.config.market.start_at, parent.segments[-1].last_at if parent.segments else 0
    reached = parent.through_at if parent.events else start_at - 1
    if not start_at <= at <= reached or at >= last_at:
        span = (
            f"from {to_iso(start_at)} up to {to_iso(min(reached, last_at))}" if parent.events else "once it has begun"
        )
        raise InputError(f"Run {parent.state.run_id} cannot be forked at {to_iso(at)}. It can be forked {span}.")


async def changed_config(
    bus: Bus, parent: StoredRun, config: RunConfig, settings: Mapping[str, Any], folder: Path | None
) -> tuple[RunConfig, PreparedAgent, ModelSpec | None]:
    for key in settings:
        if any(key == fixed or key.startswith(f"{fixed}.") for fixed in _FIXED) or key == "broker":
            raise InputError(f"{key} is part of the history that a fork shares. To change it, start a new run.")
    every = None if config.agent.every_ms is None else duration_text(config.agent.every_ms)
    spec = Spec(
        market=MarketSpec(kind=config.market.kind),
        agent=AgentSpec(params=config.agent.params, every=every, seed=config.agent.seed),
        broker=config.broker,
        risk=config.risk,
        signals=config.signals,
        model=parent.state.model,
    )
    changed = with_settings(spec, settings, folder)
    if changed.agent.python is None and changed.agent.skill is None:
        kept = replace(
            config.agent, params=changed.agent.params, every_ms=every_ms(changed.agent), seed=changed.agent.seed
        )
        agent = await restore_agent(bus, parent.state, kept, check=kept.params != config.agent.params)
    else:
        if not str(changed.agent.python).endswith(f":{config.agent.name}"):
            # The old agent's parameters mean nothing to another.
            changed = with_settings(replace(spec, agent=replace(spec.agent, params={})), settings, folder)
        agent = prepare_agent(changed.agent)
    model = model_config(changed.model) if any(key.startswith("model") for key in settings) else config.model
    forked = replace(
        config, agent=agent.config, broker=changed.broker, risk=changed.risk, signals=changed.signals, model=model
    )
    return forked, agent, changed.model
