"""A model's run within a comparison: how far it has got, whether it can go on, and the plan that takes it on."""

from collections.abc import Sequence

from backtape.adapters.bus import Bus
from backtape.events.config import RunConfig
from backtape.events.control import Plan
from backtape.events.errors import NotFoundError
from backtape.events.run import DecisionFailed, RunExtended, RunStopping
from backtape.events.times import to_iso
from backtape.jobs.days import Day
from backtape.jobs.records import JOB_LABEL
from backtape.jobs.tape import Tape
from backtape.service.store.stored_run import StoredRun, read_run


async def find_run(bus: Bus, run_id: str) -> StoredRun | None:
    """None also if the run was removed, and its id then given to another."""
    try:
        run = await read_run(bus, run_id)
    except NotFoundError:
        return None
    return run if JOB_LABEL in run.state.labels else None


def played_days(run: StoredRun | None, tape: Tape) -> Sequence[Day]:
    """The days that the run has played to their end, on the tape's own ticks and with its model being asked."""
    if run is None:
        return ()
    through_at = min((run.through_at, *(turn.at for turn in run.taken_turns if isinstance(turn, RunStopping))))
    for played, ref in zip(run.played_segments, tape.segments, strict=False):
        if played != ref:
            through_at = min(through_at, ref.first_at - 1, played.first_at - 1)
    return [day for day in tape.days if day.last_at <= through_at]


def why_unfit(run: StoredRun, tape: Tape) -> str | None:
    """Why the run cannot stand beside the others any more, after what was done to it by hand."""
    if any(isinstance(turn, RunStopping) for turn in run.turns):
        return "was stopped"
    if run.played_segments != list(tape.segments[: len(run.played_segments)]):
        return "was extended over other ticks than the comparison's"
    return None


def plan_of(run: StoredRun | None, tape: Tape, config: RunConfig) -> Plan:
    """To the tape's end. It follows from the log alone, so making it again after a crash gives the same."""
    turns = run.taken_turns if run else []
    if run and run.is_complete and run.events[-1].at < tape.days[-1].last_at:
        turns = [*turns, RunExtended(at=run.events[-1].at)]
    return Plan(
        format=config.format,
        config=config,
        segments=tape.segments,
        turns=tuple(turns),
        warnings=tape.warnings,
        benchmark=tape.benchmark,
        waiting=tape.waiting,
        sources=tape.sources,
    )


def failure_of(failures: Sequence[DecisionFailed]) -> str | None:
    """A model-day's error, from its failed decisions."""
    if not failures:
        return None
    first = failures[0]
    if len(failures) == 1:
        return f"The decision at {to_iso(first.at)} failed: {first.error}"
    return f"{len(failures):,} decisions failed. The first, at {to_iso(first.at)}: {first.error}"
