"""What a paper run says on stderr as it goes."""

from collections.abc import Sequence

from backtape.adapters.feeds.stream import feed_subject
from backtape.api.foreground import Start
from backtape.cli.output import say
from backtape.events.base import Event
from backtape.events.control import Owner, RunState
from backtape.events.run import ActionRejected, DecisionFailed, Fill
from backtape.events.times import to_iso
from backtape.service.runner.attempt import RunOptions
from backtape.service.session import Session
from backtape.service.store.stored_run import read_plan


def narrated(start: Start) -> Start:
    """Leaves a backtest as it is."""

    async def start_and_tell(session: Session, owner: Owner, options: RunOptions) -> RunState:
        state = await start(session, owner, options)
        if state.status != "complete" and (live := (await read_plan(session.bus, state)).live):
            spec, run_id = live.spec, state.run_id
            source = spec.exchange or f"the subject {feed_subject(spec.feed or '')}"
            say(f"Paper run {run_id} is waiting for {spec.interval} bars of {', '.join(spec.symbols)} from {source}.")
            say(f"End it with `backtape stop {run_id}`. After Ctrl-C, `backtape resume {run_id}` continues it.")
            options.on_events = _tell
        return state

    return start_and_tell


async def _tell(events: Sequence[Event]) -> None:
    for event in events:
        if isinstance(event, Fill):
            say(f"{to_iso(event.filled_at)}  {event.side} {event.qty} {event.symbol} at {event.price} ({event.kind})")
        elif isinstance(event, ActionRejected):
            say(f"{to_iso(event.at)}  rejected by {event.rule}: {event.reason}")
        elif isinstance(event, DecisionFailed):
            say(f"{to_iso(event.at)}  the decision failed: {event.error}")
