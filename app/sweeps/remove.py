"""Removing a sweep with its runs."""

from backtape.pool.backlog import SWEEP_LABEL
from backtape.service.lifecycle.remove import remove_run
from backtape.service.session import Session
from backtape.service.store.registry import list_states, wait_until_settled
from backtape.sweeps.driver import cancel_runs
from backtape.sweeps.records import delete_record, read_record

_PATIENCE_S = 30


async def remove_sweep(session: Session, sweep_id: str) -> int:
    """Returns how many runs it had. The record goes last, so that an interrupted removal can be repeated."""
    await read_record(session.bus, sweep_id)
    states = [state for state in await list_states(session) if state.labels.get(SWEEP_LABEL) == sweep_id]
    await cancel_runs(session, states)
    for state in states:
        await wait_until_settled(session.bus, state.run_id, _PATIENCE_S)
        await remove_run(session, state.run_id)
    await delete_record(session.bus, sweep_id)
    return len(states)
