"""An ask's own log on the bus: its calls, decisions and refusals. It is stored like a run, and listed with none."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from backtape.adapters.bus import Bus, StoredLog
from backtape.adapters.processes import now_ms
from backtape.engine.journal import Journal
from backtape.engine.model.conversation import Conversation
from backtape.events.base import Event
from backtape.events.calls import ModelCall
from backtape.events.config import RunConfig
from backtape.events.control import Owner, Plan, RunState, Status
from backtape.events.errors import ConflictError, NotFoundError
from backtape.events.provenance import provenance_of
from backtape.events.run import RunEvent, RunForked, RunStarted
from backtape.events.times import to_iso
from backtape.projections.answers import Answer, answers_of
from backtape.service.ask.questions import Questions
from backtape.service.runner.committer import Committer
from backtape.service.runner.pace import Spend
from backtape.service.session import Session
from backtape.service.store.copies import copy_if_paid
from backtape.service.store.origins import ASK_LABEL, ask_id, asks_kept, require_run
from backtape.service.store.registry import create_state, new_owner, update_as_owner
from backtape.service.store.stored_run import StoredRun, read_run, store_plan

_MAX_RACES = 20
_SHOWN_LENGTH = 100
# A run that ends early is told to resume, which an ask cannot.
_RESUMING = {
    re.compile(r"(Then continue|Continue it) with `backtape resume \S+`\."): "Ask again for the rest.",
    re.compile(r"`backtape resume \S+ (--set [^`]+)`"): r"\1",
}


class Ask(Struct, frozen=True, kw_only=True):
    ask_id: str  # `backtape events` takes it
    run_id: str
    status: Status
    error: str | None
    created_at: str
    settings: str  # for people
    cost_usd: float | None  # None is unknown
    warnings: list[str]
    answers: list[Answer]


class Record:
    def __init__(self, bus: Bus, state: RunState, plan: Plan, owner: Owner) -> None:
        self.state, self.owner = state, owner
        self.journal, self.conversation = Journal(), Conversation()
        self.warnings = list(plan.warnings)
        self._bus, self._plan = bus, plan
        self._config: RunConfig | None = None
        self._calls: list[RunEvent] = []
        writer = bus.log.writer(state.run_id, provenance=provenance_of(state))
        self.committer = Committer(writer, self.journal, self._on_durable, Spend())

    def begin(self, questions: Questions) -> None:
        """Logs the config of the answers that follow."""
        at, config = questions.times[0], questions.config
        if self._config is None:
            self.journal.emit(RunStarted(at=at, format=config.format, config=config))
        elif config != self._config:
            self.journal.emit(RunForked(at=at, config=config))
        self._config = config

    def as_run(self, questions: Questions) -> StoredRun:
        """For a meter, which counts the calls so far against `model.max_usd`."""
        plan = Plan(format=questions.config.format, config=questions.config, segments=())
        return StoredRun(replace(self.state, model=questions.model), plan, StoredLog(), list(self._calls))

    async def end(self, status: Status, error: str | None) -> None:
        bus, own_id = self._bus, self.state.run_id
        await self.committer.flush()
        async with bus.content.pinned():
            plan = await store_plan(bus, replace(self._plan, warnings=tuple(dict.fromkeys(self.warnings))))
            await update_as_owner(bus, own_id, self.owner, plan=plan, **self.committer.progress)
        ending = {"status": status, "error": error}
        await copy_if_paid(bus, own_id, self.owner, ending | {"owner": None, "finished_at": now_ms()})
        await update_as_owner(bus, own_id, self.owner, **ending)

    async def _on_durable(self, events: Sequence[Event]) -> None:
        self._calls += [event for event in events if isinstance(event, ModelCall)]


async def create_record(
    bus: Bus, run: RunState, questions: Sequence[Questions], settings: Mapping[str, Any], warnings: Sequence[str]
) -> Record:
    """Call it inside `bus.content.pinned()`, with the agents stored."""
    first, owner = questions[0], new_owner()
    plan = Plan(format=first.config.format, config=first.config, segments=(), warnings=tuple(warnings))
    fields = {
        "plan": await store_plan(bus, plan),
        "agent": first.config.agent.name,
        "user": run.user,
        "imported": run.imported,
        # Runs that reuse replies go by this for where they came from.
        "model": first.model if all(each.model == first.model for each in questions) else None,
        "labels": {ASK_LABEL: run.run_id} | ({"settings": _settings_text(settings)} if settings else {}),
    }
    for _ in range(_MAX_RACES):
        with suppress(ConflictError):
            own_id = ask_id(run, len(await asks_kept(bus, run)) + 1)
            return Record(bus, await create_state(bus, own_id, owner, **fields), plan, owner)
    raise ConflictError(f"Run {run.run_id} is being asked about by too many processes at once. Try again.")


def _settings_text(settings: Mapping[str, Any]) -> str:
    texts = {key: str(getattr(value, "name", value)) for key, value in settings.items()}
    return ", ".join(
        f"{key}={text[:_SHOWN_LENGTH]}{'...' * (len(text) > _SHOWN_LENGTH)}" for key, text in texts.items()
    )


async def read_ask(bus: Bus, own_id: str, run: StoredRun) -> Ask:
    own, spend = await read_run(bus, own_id), Spend()
    spend.add(own.events)
    error = own.state.error
    for pattern, replacement in _RESUMING.items():
        error = error and pattern.sub(replacement, error)
    return Ask(
        ask_id=own_id,
        run_id=run.state.run_id,
        status=own.state.status,
        error=error,
        created_at=to_iso(own.state.created_at),
        settings=own.state.labels.get("settings", ""),
        cost_usd=spend.usd,
        warnings=list(own.plan.warnings),
        answers=answers_of(own.events, run.events),
    )


async def asks_of(session: Session, run_id: str) -> list[Ask]:
    """Oldest first."""
    run, asks = await read_run(session.bus, run_id), []
    require_run(run.state)
    for own_id in await asks_kept(session.bus, run.state):
        with suppress(NotFoundError, ConflictError):  # it has been removed, or is being
            asks.append(await read_ask(session.bus, own_id, run))
    return asks
