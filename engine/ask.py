"""An agent beside a replay. It sees the recorded account and market, and all that it does to them is undone."""

import dataclasses
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from inspect import isawaitable
from weakref import ref as weak_ref

from msgspec.structs import replace

from backtape.engine.context import Context, recorder_of
from backtape.engine.failures import failure_event
from backtape.engine.features.source import Features
from backtape.engine.journal import Journal
from backtape.engine.model.conversation import Conversation
from backtape.engine.model.skill_agent import SkillAgent
from backtape.engine.money import exact
from backtape.engine.playback import PlaybackRecorder
from backtape.engine.recorded_agent import RecordedAgent
from backtape.engine.recording import Abandoned
from backtape.engine.rehearsal import Supplied
from backtape.events.actions import Action
from backtape.events.base import Event
from backtape.events.calls import Call
from backtape.events.run import ActionRejected, Decision
from backtape.events.skill import Skill


class WatchedReplay(RecordedAgent):
    """Plays the log, and before each decision lets `watch` have the desk."""

    def __init__(self, log: Sequence[Event], watch: Callable[[Context], Awaitable[None]]) -> None:
        super().__init__(log)
        self._watch = watch

    async def decide(self, ctx: Context) -> None:  # type: ignore[override]
        try:
            await self._watch(ctx)
        except Exception as error:
            raise recorder_of(ctx).abandon(error) from None  # it is no failure of the recorded decision
        super().decide(ctx)


class RecalledSkill(SkillAgent):
    def following(self, skill: Skill) -> SkillAgent:
        """An agent for that skill, with a copy of all that this one remembers."""
        agent = RecalledSkill(skill)
        agent._mask = self._mask
        agent._memory = dataclasses.replace(self._memory, happened=list(self._memory.happened))
        agent._server_tools = self._server_tools if skill.mcp == self._skill.mcp else None
        return agent


class Seat:
    """A context of its own at a replay's desk. Its answers go into `journal`, which continues `conversation`."""

    def __init__(
        self,
        replayed: Context,
        own: Supplied,
        seed: int,
        journal: Journal,
        conversation: Conversation,
        commit: Callable[[], Awaitable[None]],
    ) -> None:
        self._desk = replayed._desk
        self.has_called = False  # in an answer
        self._conversation = conversation
        self._recorder = PlaybackRecorder(journal, self._desk, commit)
        self.ctx = Context(self._desk, replayed._portfolio, self._recorder, seed)
        self.ctx._supply(weak_ref(own.features) if isinstance(own.features, Features) else None, own.files)
        self.ctx._frame_of = own.frame_of

    async def rehearse(self, agent: Supplied, config_index: int, calls: Sequence[Call] | None) -> list[Action]:
        """Returns what it proposed. With `calls` it gets those for replies, and with None it may make none."""
        recorder = self._recorder
        recorder.forks, recorder.rehearsing = config_index, calls is None
        recorder.play_back(calls or ())
        actions: list[Action] = []
        with suppress(Exception, SystemExit):  # the recorded decision may have failed too
            await self._decide(agent)
            actions = self._desk.actions
        self._desk.drop()
        return actions

    async def answer(self, agent: Supplied, config_index: int) -> None:
        """Logs its calls, then a decision even if it held in silence, and then any refusals. No order is logged."""
        recorder, at = self._recorder, self._desk.view.at
        recorder.forks, recorder.rehearsing, recorder.conversation = config_index, False, self._conversation
        recorder.play_back(None)
        undo, seq = self._savepoints(), recorder.journal.seq
        try:
            await self._decide(agent)
            events = self.ctx._jottings.added_to(self._desk.keep() or [Decision(at=at)], at)
        except (Exception, SystemExit, Abandoned) as error:
            self._desk.drop()
            failure = failure_event(at, error)
            frames_of = agent.frames_of if self._desk.view.market.rules.failures_name_their_lines else None
            events = [replace(failure, frames=frames_of(error)) if frames_of else failure]
        if recorder.fatal:
            raise recorder.fatal
        for step in undo:
            step()
        recorder.conversation, self.has_called = Conversation(), recorder.journal.seq > seq
        for event in (events[0], *(each for each in events if isinstance(each, ActionRejected))):
            recorder.journal.emit(event)

    @exact
    def _savepoints(self) -> list[Callable[[], None]]:
        return [self._desk.broker.savepoint(), self._desk.signals.savepoint()]

    async def _decide(self, agent: Supplied) -> None:
        if isawaitable(result := agent.decide(self.ctx)):
            await self._recorder.attend(result)
