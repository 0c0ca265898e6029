"""Stress runs on the bus, and their projection in the cache."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import msgspec
from msgspec.structs import replace

from backtape.adapters.stress.results import StressResults
from backtape.events.errors import NotFoundError
from backtape.events.stress import FaultsInjected, ScenarioFinished, StressEvent, StressFinished, StressSummary
from backtape.projections.stress import StressRun, project_stress_run
from backtape.service.session import Session
from backtape.stress.schedule import Schedule
from backtape.stress.spec import Scenario
from backtape.stress.verdicts import judged

FAULTS_PER_EVENT = 5_000
_PROJECTION = "run"


async def store_stress_run(session: Session, run: StressRun, scenarios: Sequence[Scenario]) -> None:
    await StressResults(session.bus).append(run.summary.id, _events(run, scenarios))


async def list_stress_runs(session: Session) -> list[StressSummary]:
    """The most recently stored first."""
    return (await StressResults(session.bus).summaries())[::-1]


async def read_stress_run(session: Session, stress_id: str) -> StressRun:
    run = await _as_stored(session, stress_id)
    return replace(run, scenarios=tuple(map(judged, run.scenarios)))


async def _as_stored(session: Session, stress_id: str) -> StressRun:
    results = StressResults(session.bus)
    found = await results.summary(stress_id)
    if found is None:
        raise NotFoundError(f"There is no stress run {stress_id!r} on this bus. Start one with `backtape stress FILE`.")
    (summary, checkpoint), owner = found, f"stress.{stress_id}"
    if cached := await session.cache.load(owner, _PROJECTION, checkpoint):
        with suppress(ValueError):  # damaged, or of another version: project it again
            return msgspec.json.decode(cached, type=StressRun)
    run = project_stress_run(summary, await results.scenarios(stress_id))
    await session.cache.save(owner, checkpoint, {_PROJECTION: msgspec.json.encode(run)})
    return run


def _events(run: StressRun, scenarios: Sequence[Scenario]) -> Iterator[StressEvent]:
    for result, scenario in zip(run.scenarios, scenarios, strict=True):
        if scenario.fault:
            # Drawn again from the seed, so that the driver need not hold them all.
            faults = islice(Schedule.of(scenario).faults(scenario.fault), sum(result.fault_counts.values()))
            while chunk := tuple(islice(faults, FAULTS_PER_EVENT)):
                yield FaultsInjected(scenario=result.id, faults=chunk)
        yield ScenarioFinished(result=result)
    yield StressFinished(summary=run.summary)
