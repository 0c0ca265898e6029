"""That no stored byte was changed, lost or reordered, in one run or in all."""

from backtape.adapters.bus import Bus
from backtape.events.errors import ConflictError, DamageError, InputError, NotFoundError
from backtape.service.lifecycle.replay import Check, damaged
from backtape.service.store.damage import check_content
from backtape.service.store.registry import all_states, stateless_runs
from backtape.service.store.stored_run import read_run
from backtape.service.store.survey import unreadable_records


class Checks(Check, frozen=True, kw_only=True):
    """True when every run, and every record of a sweep, job, skill or budget, is intact. Its `run_id` is "*"."""

    runs: list[Check]
    errors: list[str]  # those that belong to no run


async def verify_all(bus: Bus) -> Checks:
    states = await all_states(bus)
    stateless = await stateless_runs(bus, (await bus.log.sizes()).keys() - states.keys())
    sound: dict[str, int] = {}
    checks = []
    for run_id in [*sorted(states, key=lambda run_id: states[run_id].created_at), *stateless]:
        try:
            checks.append(await verify_run(bus, run_id, sound))
        except (NotFoundError, ConflictError):
            continue  # it is being copied or removed
        except InputError as error:
            checks.append(Check(run_id=run_id, ok=False, error=f"Run {run_id} was not checked. {error}"))
    errors = await unreadable_records(bus)
    first = next(iter([*(check.error for check in checks if not check), *errors]), None)
    events = sum(check.events for check in checks)
    return Checks(run_id="*", ok=first is None, error=first, events=events, runs=checks, errors=errors)


async def verify_run(bus: Bus, run_id: str, sound: dict[str, int] | None = None) -> Check:
    run = None
    try:
        run = await read_run(bus, run_id)
        ticks = await check_content(bus, run, sound)
    except DamageError as damage:
        return damaged(run_id, damage, run)
    return Check(run_id=run_id, ok=True, digest=run.digest, events=len(run.events), ticks=ticks)
