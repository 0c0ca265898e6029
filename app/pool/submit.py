"""Putting runs on the queue. Each function wakes the pool, and a failure to do so is in the state's `error`."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.events.control import LOCAL_USER, Owner, RunState
from backtape.events.errors import ConflictError, InputError
from backtape.events.run import RunForked, RunStopping
from backtape.pool.capacity import waiting_note, wake
from backtape.pool.tasks import DRIVEN_BY
from backtape.service.lifecycle.create import Prepared, store_run, traded_ticks
from backtape.service.lifecycle.resume import claim_to_resume, require_stored_agent
from backtape.service.session import Session
from backtape.service.store.damage import read_checked
from backtape.service.store.origins import require_own_agent
from backtape.service.store.registry import create_state, new_id, read_state
from backtape.service.store.stored_run import read_run, store_plan


def check_can_travel(prepared: Prepared) -> None:
    if prepared.agent.config.source is None:
        raise InputError(
            f"The agent {prepared.agent.config.name} cannot be sent to a worker. {' '.join(prepared.agent.warnings)} "
            'Put it in a file and name it as "agent.py:Class", or run it here with backtape.run.'
        )


async def submit_run(
    session: Session,
    prepared: Prepared,
    run_id: str | None = None,
    user: str = LOCAL_USER,
    labels: Mapping[str, str] | None = None,
) -> RunState:
    check_can_travel(prepared)
    return await woken(session, await store_run(session.bus, prepared, run_id, None, user, labels))


async def queue_resume(session: Session, run_id: str, settings: Mapping[str, Any] | None = None) -> RunState:
    """A complete run is returned as it is. Ask for consent first if the run was imported."""
    await read_checked(session.bus, run_id)  # refuses a damaged run
    state = await read_state(session.bus, run_id)
    if state.status == "complete":
        return state
    await require_not_driven(session.bus, run_id)
    await require_stored_agent(session.bus, state)
    return await woken(session, await claim_to_resume(session.bus, run_id, None, settings))


async def require_not_driven(bus: Bus, run_id: str) -> None:
    if driver := (await read_state(bus, run_id)).labels.get(DRIVEN_BY):
        raise ConflictError(f"Run {run_id} is driven by {driver}, so workers leave it alone. Start that again.")


async def queue_rerun(session: Session, run_id: str, new_run_id: str | None = None) -> RunState:
    return await woken(session, await create_rerun(session.bus, run_id, new_run_id, None))


async def create_rerun(bus: Bus, run_id: str, new_run_id: str | None, owner: Owner | None) -> RunState:
    """A new run of the same stored ticks, agent and settings. A model is asked, and paid, anew."""
    async with bus.content.pinned():
        run = await read_run(bus, run_id)
        require_own_agent(run.state, run.plan, "Rerun")
        if run.config.agent.source is None:
            raise InputError(f"Run {run_id}: its agent's code could not be stored. Run its spec again instead.")
        if any(isinstance(turn, RunForked) for turn in run.turns):
            raise InputError(f"Run {run_id} is a fork, whose early history is its parent's. Fork the parent again.")
        turns = tuple(turn for turn in run.turns if not isinstance(turn, RunStopping))
        plan = replace(run.plan, config=run.config, segments=tuple(run.segments), turns=turns)
        return await create_state(
            bus,
            new_id() if new_run_id is None else new_run_id,
            owner,
            plan=await store_plan(bus, plan),
            agent=run.state.agent,
            ticks_total=traded_ticks(plan.segments),
            user=run.state.user,
            imported=run.state.imported,
            model=run.state.model,
            agent_folder=run.state.agent_folder,
            labels={"rerun_of": run_id},
        )


async def woken(session: Session, state: RunState) -> RunState:
    problem = await wake(session) if state.status == "queued" else None
    return replace(state, error=waiting_note(problem)) if problem else state
