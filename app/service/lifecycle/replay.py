"""Re-deriving a run: that its bytes are whole, and that the engine gives the same ones again."""

from contextlib import AsyncExitStack
from typing import Any

from msgspec import Struct

from backtape.engine.journal import DivergenceError
from backtape.events.errors import DamageError
from backtape.events.run import TicksReplayed
from backtape.service.lifecycle.derive import derive
from backtape.service.lifecycle.strict import UnprovenError, prove_decisions
from backtape.service.runner.agents import cast_for
from backtape.service.runner.execute import NOT_DETERMINISTIC
from backtape.service.session import Session
from backtape.service.store.origins import require_own_agent, require_run
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import StoredRun, read_run


class Check(Struct, frozen=True, kw_only=True):
    """The verdict of `verify`, `replay` or `rebuild`. True when `ok`; otherwise it locates the first bad event."""

    run_id: str
    ok: bool
    digest: str | None = None
    events: int = 0
    ticks: int = 0
    error: str | None = None
    seq: int | None = None
    field: str | None = None
    segment: str | None = None
    recorded: dict[str, Any] | None = None
    derived: dict[str, Any] | None = None
    proved: int | None = None  # in a strict replay, the decisions whose features were computed from their past alone

    def __bool__(self) -> bool:
        return self.ok


def damaged(run_id: str, damage: DamageError, run: StoredRun | None = None) -> Check:
    naming = (event for event in (run.events if run else ()) if isinstance(event, TicksReplayed))
    seq = damage.seq or next((event.seq for event in naming if event.segment == damage.segment), None)
    where = f" Event {seq} names it." if seq and not damage.seq else ""
    return Check(run_id=run_id, ok=False, error=f"{damage}{where}", seq=seq, segment=damage.segment)


async def replay_run(
    session: Session, run_id: str, with_agent: bool = False, agent: object | None = None, strict: bool = False
) -> Check:
    """`with_agent` runs the stored code, or else `agent`, on the recorded replies. It calls and writes nothing.

    `strict` does that too, and proves the features behind each decision that acted.
    """
    run, proved, with_agent = None, None, with_agent or strict
    try:
        run = await read_run(session.bus, run_id)
        require_run(run.state)
        async with AsyncExitStack() as resources:
            agents = None
            if with_agent:
                require_own_agent(run.state, run.plan, "Leave out --agent and --strict, or replay")
                agents = await cast_for(session, run, run.taken_turns, resources, rerun_all=True, given=agent)
            derived = await derive(run, load_segments(session.bus, run.played_segments, afresh=True), agents)
            proved = prove_decisions(run.events, agents or ()) if strict else None
    except UnprovenError as error:
        return Check(run_id=run_id, ok=False, error=str(error), seq=error.seq, field=error.column)
    except DamageError as damage:
        return damaged(run_id, damage, run)
    except DivergenceError as divergence:
        return Check(
            run_id=run_id,
            ok=False,
            error=f"{divergence} {NOT_DETERMINISTIC}" if with_agent else str(divergence),
            seq=divergence.seq,
            field=divergence.field,
            recorded=divergence.recorded,
            derived=divergence.derived,
        )
    digest = derived.digest.hex() if run.events else None
    return Check(
        run_id=run_id, ok=True, digest=digest, events=derived.digest.events, ticks=derived.ticks, proved=proved
    )
