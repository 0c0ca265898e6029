"""Each model's played days: positions and PnL, and in full its trades and reasoning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import asdict, replace

from backtape.adapters.bus import Bus
from backtape.events.run import Decision, DecisionFailed, Fill, RunEvent
from backtape.events.times import to_iso
from backtape.jobs.entrants import find_run
from backtape.jobs.history import DayFigures, events_by_day, read_history
from backtape.jobs.progress import days_played, progress_of
from backtape.jobs.records import JobRecord, read_days
from backtape.jobs.tape import read_tape
from backtape.projections.snapshot import Proposal, proposal_of
from backtape.projections.transcript import Step, Transcript, transcripts_of
from backtape.service.session import Session


class DayTrade(Struct, frozen=True, kw_only=True):
    """One fill."""

    time: str
    order_id: int
    symbol: str
    side: str
    qty: float
    price: float
    fee_usd: float
    kind: str


class Reasoning(Struct, frozen=True, kw_only=True):
    """One decision: what the model said, thought and used, and what became of its proposals."""

    time: str
    error: str | None
    notes: list[str]
    proposals: list[Proposal]
    steps: list[Step]


class DayResult(DayFigures, frozen=True, kw_only=True):
    """One model on one day. `trades` and `reasoning` are there only in full detail."""

    model: str
    run_id: str
    job_id: str  # the job that it was read through, which may have been played after the day was
    trades: list[DayTrade] | UnsetType = UNSET
    reasoning: list[Reasoning] | UnsetType = UNSET


@dataclass(frozen=True)
class Selection:
    """Dates are like 2025-10-01, and both ends are included."""

    model: str | None = None
    start: str | None = None
    end: str | None = None


def latest_of_each(records: Sequence[JobRecord]) -> list[JobRecord]:
    """Each comparison's newest job."""
    return list({record.comparison: record for record in sorted(records, key=lambda record: record.number)}.values())


async def day_results(session: Session, jobs: Sequence[JobRecord], selection: Selection) -> list[DayResult]:
    """From the first day of each job's comparison to the job's last. By date, and then in the spec's order."""
    results = []
    for job in sorted(jobs, key=lambda job: job.comparison):
        entrants = [each for each in job.entrants if selection.model in (None, each.model.title)]
        if not entrants or job.dates[-1] < (selection.start or ""):
            continue
        tape = await read_tape(session.bus, job.tape)
        progress = progress_of(job, await read_days(session.bus, job.id))
        for entrant in entrants:
            played = days_played(progress, entrant, len(tape.days))
            named: dict[str, Any] = {"model": entrant.model.title, "run_id": entrant.run_id, "job_id": job.id}
            for close in (await read_history(session, entrant.run_id, job.tape, tape, played)).closes:
                if (selection.start or "") <= close.day.date <= (selection.end or close.day.date):
                    results.append(DayResult(**asdict(close.day), **named))
    return sorted(results, key=lambda result: result.date)


async def in_full(bus: Bus, jobs: Sequence[JobRecord], results: Sequence[DayResult]) -> list[DayResult]:
    """Reads each run once."""
    tapes, full = {job.id: job.tape for job in jobs}, list(results)
    for job_id, run_id in dict.fromkeys((result.job_id, result.run_id) for result in results):
        if (run := await find_run(bus, run_id)) is None:
            continue
        days, transcripts = (await read_tape(bus, tapes[job_id])).days, transcripts_of(run.events)
        by_date = dict(zip((day.date for day in days), events_by_day(run.events, days), strict=True))
        for index, result in enumerate(results):
            if result.run_id == run_id:
                events = by_date[result.date]
                trades = [_trade(event) for event in events if isinstance(event, Fill)]
                full[index] = replace(result, trades=trades, reasoning=_reasoning(events, transcripts))
    return full


def _trade(fill: Fill) -> DayTrade:
    return DayTrade(
        time=to_iso(fill.filled_at),
        order_id=fill.order_id,
        symbol=fill.symbol,
        side=fill.side,
        qty=float(fill.qty),
        price=float(fill.price),
        fee_usd=float(fill.fee),
        kind=fill.kind,
    )


def _reasoning(events: Sequence[RunEvent], transcripts: dict[int, Transcript]) -> list[Reasoning]:
    by_tick: dict[int, list[RunEvent]] = {}
    for event in events:
        by_tick.setdefault(event.at, []).append(event)
    decisions = []
    for at, here in by_tick.items():
        decision = next((event for event in here if isinstance(event, Decision)), None)
        failure = next((event for event in here if isinstance(event, DecisionFailed)), None)
        if decision or failure or at in transcripts:
            actions = decision.actions if decision else ()
            decisions.append(
                Reasoning(
                    time=to_iso(at),
                    error=failure.error if failure else None,
                    notes=list(decision.notes) if decision else [],
                    proposals=[proposal_of(action, index, here) for index, action in enumerate(actions)],
                    steps=transcripts[at].steps if at in transcripts else [],
                )
            )
    return decisions
