"""A stored run's timing, tested against chance."""

from contextlib import aclosing

import numpy as np

from backtape.projections.luck import Luck, luck_of
from backtape.projections.prices import closes_of
from backtape.projections.report import Projector
from backtape.service.session import Session
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import read_run


async def luck_of_run(session: Session, run_id: str) -> Luck:
    """Of an unfinished run too, as far as it has got."""
    run = await read_run(session.bus, run_id)
    projector, closes, opens = Projector(run.config), [], [np.empty(0)]
    projector.add(run.events)
    async with aclosing(load_segments(session.bus, [ref for ref in run.played_segments if not ref.warmup])) as segments:
        async for _, segment in segments:
            projector.add_closes(each := closes_of(segment))
            closes.append(each.alone())
            opens.append(segment.table.open)
    state = run.state
    unfinished = f"Run {run_id} is {state.status}: this covers {state.ticks_done:,} of {state.ticks_total:,} ticks."
    warnings = [*run.plan.warnings, *([] if run.is_complete else [unfinished])]
    report = projector.report(run.digest, state.through_at, state.decisions, warnings)
    return luck_of(run_id, report, run.events, closes, np.concatenate(opens))
