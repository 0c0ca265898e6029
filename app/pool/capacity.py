"""Keeping min(BACKTAPE_MAX_WORKERS, queued + running) workers alive."""

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.launchers import Launch, Launcher, LaunchError, Started, chosen_launcher
from backtape.adapters.logs import get_logger
from backtape.adapters.processes import now_ms, this_process
from backtape.events.errors import BacktapeError
from backtape.pool.backlog import Backlog
from backtape.pool.image import read_image
from backtape.pool.recovery import recover
from backtape.pool.roster import (
    Place,
    WorkerRecord,
    live_workers,
    new_worker_id,
    read_roster,
    rewrite,
    take_place,
    vacate,
)
from backtape.pool.settings import max_workers
from backtape.service.session import Session

_NOTED_RUNS = 50


async def wake(session: Session, backlog: Backlog | None = None) -> str | None:
    """Recovers stale work and starts the workers that are lacking. Never fails: returns why some could not be started.

    Queue first and wake afterwards. A leaving worker does the reverse, so one of the two always sees the other.
    """
    backlog = Backlog(session.bus) if backlog is None else backlog
    try:
        await recover(session, await backlog.refresh())
        try:
            problem = await _scale_up(session.bus, min(max_workers(), len(backlog)))
        except BacktapeError as error:
            problem = str(error)
        except Exception as error:
            problem = f"The launcher failed, with {type(error).__name__}: {error}"
        await _note_on_queued_runs(session.bus, backlog, problem)
    except BacktapeError as error:
        problem = str(error)
    if problem:
        get_logger().info("workers_not_started", reason=problem)
    return problem


async def _scale_up(bus: Bus, wanted: int) -> str | None:
    launcher = chosen_launcher() if wanted else None
    problem = await _clear_the_dead(bus, launcher)
    for _ in range(2 * wanted):  # each turn adds a worker, or loses a race to someone else who did
        roster = await read_roster(bus)
        if launcher is None or sum(not place.record.is_hung for place in roster) >= wanted:
            break
        await _start_one(bus, launcher, roster)
    return problem


async def _clear_the_dead(bus: Bus, launcher: Launcher | None) -> str | None:
    """Returns why a worker never joined, if one did not."""
    roster = await read_roster(bus)
    awaited = {
        record.id: Started(record.process, record.machine)
        for _, record, _ in roster
        if launcher and record.launcher == launcher.name and not (record.joined or record.starter)
    }
    dead = [place for place in roster if place.record.is_dead]
    failures = await launcher.failures(awaited) if launcher and awaited else {}
    for place in dead:
        if not place.record.machine or await _destroy(place.record.machine):
            await vacate(bus, place)
    # One that joined, worked and left since the roster was read has changed its place, and is no failure.
    failed = [place for place in roster if place.record.id in failures and (place in dead or await vacate(bus, place))]
    return failures[failed[-1].record.id] if failed else None


async def _destroy(machine: str) -> bool:
    """It is billed until then, so its place is kept for whoever has the token to do it."""
    try:
        launcher = chosen_launcher()
        return launcher is not None and await launcher.destroy(machine)
    except LaunchError as error:
        get_logger().warning("machine_not_destroyed", machine=machine, reason=str(error))
        return False


async def _start_one(bus: Bus, launcher: Launcher, roster: list[Place]) -> None:
    now = now_ms()
    record = WorkerRecord(id=new_worker_id(), at=now, created_at=now, launcher=launcher.name, starter=this_process())
    if (place := await take_place(bus, roster, record)) is None:
        return
    try:
        started = await launcher.start(Launch(record.id, await read_image(bus)))
    except BaseException:
        await vacate(bus, place)
        raise
    # Refused if the worker has joined already, which is as good.
    await rewrite(bus, place, replace(record, starter=None, process=started.process, machine=started.machine))


def waiting_note(problem: str) -> str:
    return f"Waiting for a worker. {problem}"


async def _note_on_queued_runs(bus: Bus, backlog: Backlog, problem: str | None) -> None:
    """Puts the reason where `status` shows it, and takes it off once workers start again."""
    queued = [state for state in backlog.runs.values() if state.status == "queued"]
    if problem:
        queued = sorted(queued, key=lambda state: state.created_at)[-_NOTED_RUNS:]
    note = problem and waiting_note(problem)
    if outdated := [state for state in queued if state.error != note]:
        if not problem and not any(worker.joined for worker in await live_workers(bus)):
            return
        for state in outdated:
            await bus.control.put(replace(state, type="status", error=note), backlog.revisions[state.run_id])
