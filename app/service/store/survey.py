"""Finding the runs that a loss has touched. A server does not report its losses, so each restart is a doubt."""

from contextlib import aclosing, suppress

from backtape.adapters.bus import Bus
from backtape.adapters.logs import get_logger
from backtape.events.control import HELD, RunState
from backtape.events.errors import BusError, DamageError, InputError
from backtape.service.store.rebuilt_state import rebuild_state
from backtape.service.store.references import names_in
from backtape.service.store.registry import all_states, is_abandoned, stateless_runs

_NAMED = 10


async def survey_if_due(bus: Bus) -> None:
    """Marks the damaged runs, and tells the user once. Costs one small file's read when nothing has happened."""
    if (doubt := bus.witness.doubt()) is None:
        return
    try:
        states = await all_states(bus)
        sizes = await bus.log.sizes()
        stateless = await stateless_runs(bus, sizes.keys() - states.keys())
        short = any(sizes[run_id] < state.events for run_id, state in states.items() if state.plan and not state.damage)
        losses, damaged = list(doubt.losses), []
        if doubt.thorough or stateless or short or bus.control.unreadable or await _lacks_content(bus, states):
            rebuilt = sorted({*stateless, *bus.control.unreadable})
            damaged = await _newly_damaged(bus, states, stateless, is_loss_known=bool(losses))
            losses += [f"The state of {_listed('run', rebuilt)} was rebuilt from the log."] if rebuilt else []
            losses += await unreadable_records(bus)
    except (BusError, InputError):
        return  # the command will meet the same trouble, and say it better
    if bus.witness.settle(doubt) and (losses or damaged):
        verdict = f"Damaged: {_listed('run', damaged)}." if damaged else "No run that is left was damaged by it."
        remedy = "`backtape verify --all` gives the details, and `backtape restore` brings back what has a copy."
        get_logger().warning(" ".join(["The store has lost messages.", *losses, verdict, remedy]))


async def unreadable_records(bus: Bus) -> list[str]:
    keys = await bus.state.unreadable()
    return [f"The value of {_listed('record', keys)} cannot be read."] if keys else []


async def _newly_damaged(bus: Bus, states: dict[str, RunState], stateless: list[str], is_loss_known: bool) -> list[str]:
    from backtape.service.store.damage import read_checked  # imports the engine, and `cancel` has one second

    sound: dict[str, int] = {}
    damaged = []
    for run_id in [*states, *stateless]:
        before = states.get(run_id)
        if before and before.plan is None and not before.plan_lost:
            continue
        try:
            run = await read_checked(bus, run_id, sound)
        except DamageError:
            damaged += [] if before and before.damage and run_id not in bus.control.unreadable else [run_id]
        except InputError:
            continue  # removed meanwhile, or in a newer format
        else:
            found = await bus.control.get(run_id) if run.is_complete and run.state.status != "complete" else None
            # Only its last states were lost. Its owner may well be alive, and long done with it.
            if found and found[0].status in HELD and (is_loss_known or is_abandoned(found[0])):
                await rebuild_state(bus, run_id, found[1])
    return damaged


async def _lacks_content(bus: Bus, states: dict[str, RunState]) -> bool:
    """Only a team's server needs this: the embedded one's blocks are watched on the disk."""
    if bus.embedded:
        return False
    stored = {kind: await bus.content.names(kind) for kind in ("ticks", "blob")}
    plans = {state.plan for state in states.values() if state.plan and not state.damage}
    with suppress(DamageError):
        async with aclosing(bus.content.get_many("blob", plans)) as read:
            named = {name async for plan in read for name in names_in(plan)}
        return bool(named - stored["ticks"] - stored["blob"])
    return True


def _listed(noun: str, names: list[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return f"{noun}{'s' * (len(names) > 1)} {', '.join(names[:_NAMED])}{more}"
