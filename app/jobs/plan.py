"""From a request and a comparison's earlier jobs to the next job: which run each model has, and what it owes."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from backtape.adapters.bus import Bus, StoredLog
from backtape.adapters.processes import now_ms
from backtape.engine.journal import differences
from backtape.events.config import RunConfig
from backtape.events.control import RunState
from backtape.events.errors import DamageError, InputError
from backtape.events.model import ModelSpec
from backtape.jobs.entrants import find_run, plan_of, played_days, why_unfit
from backtape.jobs.records import Entrant, JobRecord, job_id_of
from backtape.jobs.request import JobRequest
from backtape.jobs.tape import RESTART, Tape, check_history, cut_of, lengthened, new_tape, read_tape, store_tape
from backtape.service.lifecycle.estimate import CONFIRM_OVER_USD, Estimate, estimate_rest
from backtape.service.runner.agents import PreparedAgent, model_config, on_stored_ticks
from backtape.service.store.stored_run import StoredRun


@dataclass(frozen=True)
class JobPlan:
    record: JobRecord  # with no dates if there is nothing to do
    tape: Tape
    runs: list[StoredRun | None]  # one for each entrant


async def plan_job(bus: Bus, request: JobRequest, earlier: Sequence[JobRecord]) -> JobPlan:
    """`earlier` is newest first. Call it inside `bus.content.pinned()`."""
    number, warnings = earlier[0].number + 1 if earlier else 1, list(request.finished.warnings)
    tape, goes_on = await _tape(bus, request, earlier, warnings)
    warnings += (await on_stored_ticks(bus, request.agent, tape.market, tape.segments, tape.market.start_at)).warnings
    origin = earlier[0].origin if goes_on else number
    same_tape = [record for record in earlier if record.origin == origin]
    config, entrants, runs = request.config_on(tape.market), [], []
    for position, model in enumerate(request.spec.models, 1):
        run = await _run_to_continue(bus, model, config, tape, same_tape, warnings)
        owed = len(tape.days) - len(played_days(run, tape))
        if run and run.state.status != "complete":
            owed = max(owed, 1)  # it has only to be completed
        run_id = run.state.run_id if run else f"{job_id_of(request.comparison, number)}-m{position}"
        entrants.append(Entrant(model=model, run_id=run_id, days=owed))
        runs.append(run)
    most_owed = max(entrant.days for entrant in entrants)
    if most_owed and request.end_at is not None and request.end_at < tape.days[-1].last_at:
        raise InputError(
            f"This comparison has reached {tape.days[-1].date}, which is after market.end, and a model that catches "
            f"up has to go as far as the others. Move market.end, or {RESTART}."
        )
    record = JobRecord(
        comparison=request.comparison,
        number=number,
        user=request.user,
        source=request.source,
        created_at=now_ms(),
        origin=origin,
        tape=await store_tape(bus, tape),
        config=config,
        agent_folder=request.agent.folder,
        entrants=tuple(entrants),
        dates=tuple(day.date for day in tape.days[len(tape.days) - most_owed :]),
        warnings=tuple(warnings),
    )
    return JobPlan(record, tape, runs)


async def estimate_job(bus: Bus, plan: JobPlan, agent: PreparedAgent) -> Estimate:
    """Of what the models owe. The agent has to be on the bus."""
    parts = []
    for entrant, run in zip(plan.record.entrants, plan.runs, strict=True):
        if entrant.days:
            state = RunState(type="queued", run_id=entrant.run_id, status="queued", at=0, created_at=0)
            whole = StoredRun(state, plan_of(None, plan.tape, plan.record.config_of(entrant)), StoredLog(), [])
            after = run.through_at if run else None
            parts.append(await estimate_rest(bus, whole, after, model=entrant.model, feature_code=agent.feature_code))
    decisions, costs = sum(part.decisions for part in parts), [part.cost_usd for part in parts]
    cost_usd = None if None in costs else sum(cost or 0 for cost in costs)
    return Estimate(
        model=", ".join(str(part.model) for part in parts if cost_usd is not None or part.cost_usd is None),
        decisions=decisions,
        usd_per_decision=None if cost_usd is None else cost_usd / (decisions or 1),
        cost_usd=cost_usd,
        needs_confirmation=cost_usd is None or cost_usd > CONFIRM_OVER_USD,
        parts=tuple(parts),
    )


async def _tape(bus: Bus, request: JobRequest, earlier: Sequence[JobRecord], warnings: list[str]) -> tuple[Tape, bool]:
    """And whether it is the latest job's, carried on."""
    market, data = request.spec.market, request.data
    if earlier and not request.restart:
        tape = await read_tape(bus, earlier[0].tape)
        if not (changed := _changed(tape.cut, cut_of(market, data), "market")):
            warnings += await check_history(bus, tape, data)
            return await lengthened(bus, tape, market, data, request.finished), True
        warnings.append(f"Every model begins again from the first day, because {changed} changed.")
    return await new_tape(bus, market, data, request.finished), False


async def _run_to_continue(
    bus: Bus, model: ModelSpec, shared: RunConfig, tape: Tape, earlier: Sequence[JobRecord], warnings: list[str]
) -> StoredRun | None:
    """Its latest under these very settings, even if the spec has left the model out, or changed it, in between."""
    config = replace(shared, model=model_config(model))
    entries = [(job, each) for job in earlier for each in job.entrants if each.model.title == model.title]
    if not entries:
        return None
    job, entrant = next((entry for entry in entries if entry[0].config_of(entry[1]) == config), entries[0])
    if changed := _changed(job.config_of(entrant), config):
        cause = f"{changed} changed".replace(
            "agent.source", "the skill" if config.agent.kind == "skill" else "the code"
        )
    else:
        try:
            if (run := await find_run(bus, entrant.run_id)) is None:
                return None
            if (fault := why_unfit(run, tape)) is None:
                return run
        except DamageError:
            fault = "is damaged"
        cause = f"its run {entrant.run_id} {fault}"
    warnings.append(f"{model.title} begins again from the first day, because {cause}.")
    return None


def _changed(before: object, after: object, path: str = "") -> str:
    old, new = (msgspec.json.decode(msgspec.json.encode(each)) for each in (before, after))
    places = differences(old, new, path)
    return ", ".join(list(dict.fromkeys(place.partition("[")[0] for place, _, _ in places))[:5])
