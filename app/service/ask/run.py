"""An ask from start to end."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from backtape.adapters.bus import Bus
from backtape.adapters.model.keys import check_keys
from backtape.engine.recording import RunPausedError
from backtape.events.control import Status
from backtape.events.errors import BacktapeError, InputError
from backtape.service.ask.questions import Questions, check_request, prepare_questions
from backtape.service.ask.record import Ask, Record, create_record, read_ask
from backtape.service.ask.replay import Interview
from backtape.service.runner.agents import store_agent
from backtape.service.runner.halt import Halt
from backtape.service.runner.heartbeat import Pulse
from backtape.service.session import Session
from backtape.service.store.stored_run import StoredRun, read_run


async def ask_run(
    session: Session,
    run_id: str,
    at: Sequence[int],
    settings: Mapping[str, Any],
    times: int = 1,
    folder: Path | None = None,
    agent: object | None = None,
    halt: Halt | None = None,
) -> Ask:
    """This runs the agent, so get an imported run's consent first. `agent` takes the place of the stored code.

    If a budget, the provider or a cancel ends it early, its status says so, and it has the answers up to there.
    """
    check_request(at, settings, times)
    bus, halt = session.bus, halt or Halt()
    async with bus.content.pinned():
        run = await read_run(bus, run_id)
        questions = await prepare_questions(bus, run, at, settings, folder)
        for each in questions:
            _check_agent(run_id, each, agent)
            await store_agent(bus, each.agent)
        record = await create_record(bus, run.state, questions, settings, list(_warnings(questions, agent)))
    work, loop = asyncio.create_task(_answer(bus, run, questions, record, times, agent)), asyncio.get_running_loop()

    def on_beat() -> None:
        if halt.reason and not work.done() and not work.cancelling():
            loop.call_soon_threadsafe(work.cancel)

    ending: tuple[Status, str | None]
    with Pulse(session.url, record.state.run_id, record.owner, halt, lambda: record.committer.progress, on_beat):
        try:
            await work
            ending = "complete", None
        except RunPausedError as error:
            ending = "error", str(error)
        except BaseException as error:
            if not (halt.reason and isinstance(error, asyncio.CancelledError)):
                with suppress(BacktapeError):
                    await record.end("error", str(error) or type(error).__name__)
                raise
            ending = "cancelled", "It was cancelled."
        await record.end(*ending)
    return await read_ask(bus, record.state.run_id, run)


async def _answer(
    bus: Bus, run: StoredRun, questions: Sequence[Questions], record: Record, times: int, given: object | None
) -> None:
    for each in questions:
        await Interview(bus, run, each, record, given).answer_all(times)


def _check_agent(run_id: str, questions: Questions, given: object | None) -> None:
    logged = questions.config.agent
    if given is not None and logged.kind == "skill":
        raise InputError(f"agent= stands in for a Python agent's code, and {logged.name} is a skill. Set agent.python.")
    if given is None and logged.source is None:
        raise InputError(
            f"Run {run_id}: the code of the agent {logged.name} could not be stored. "
            "From Python, pass a fresh one as agent=."
        )
    if questions.model is not None:
        check_keys(questions.model)


def _warnings(questions: Sequence[Questions], given: object | None) -> Iterator[str]:
    for each in questions:
        yield from each.agent.warnings if given is None else ()
        name, recorded = each.config.agent.name, each.history[-1].agent
        if each.config.agent.kind == "python" and not each.is_same_agent:
            yield (
                f"{name} was built afresh, and caught up over the recorded history with its orders dropped and no "
                "new call. What it keeps for itself is warm, but it may count on orders that were never placed."
            )
        elif each.config.agent.kind != recorded.kind:
            yield f"The skill {name} starts with no notes or earlier decision, since {recorded.name} is no skill."
