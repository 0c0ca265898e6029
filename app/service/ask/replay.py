"""One replay of a run, with an agent beside it that catches up and then answers."""

import asyncio
import dataclasses
from collections import Counter
from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.engine.ask import RecalledSkill, Seat, WatchedReplay
from backtape.engine.context import Context, recorder_of
from backtape.engine.core import Engine, configs_of
from backtape.engine.journal import Journal
from backtape.engine.playback import whole_calls
from backtape.engine.rehearsal import Supplied
from backtape.events.actions import Action
from backtape.events.config import RunConfig
from backtape.events.errors import DamageError
from backtape.events.run import Decision
from backtape.events.skill import decode_skill
from backtape.events.times import to_iso
from backtape.service.ask.questions import Questions
from backtape.service.ask.record import Record
from backtape.service.runner.agents import supplied_agent
from backtape.service.runner.execute import NOT_DETERMINISTIC
from backtape.service.runner.models import equipped
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import StoredRun


class Interview:
    """A skill's memory can be copied, so one replay serves all of its answers.

    A Python agent's cannot. Once it has given an answer that the log would not have, it is built and caught up anew.
    """

    def __init__(self, bus: Bus, run: StoredRun, questions: Questions, record: Record, given: object | None) -> None:
        self._bus, self._run, self._questions, self._record, self._given = bus, run, questions, record, given
        self._calls = whole_calls(run.events)
        self._recorded = {event.at: event.actions for event in run.events if isinstance(event, Decision)}
        self._owed = Counter[int]()
        self._skill = questions.agent.skill
        self._has_python_history = questions.history[-1].agent.kind == "python"
        # The first names the gateway's model. Those in between keep the names of replaced models known.
        self._configs = [questions.config, *questions.history, questions.config]
        self._is_spent = self._has_drifted = False
        self._recalled: RecalledSkill | None = None

    async def answer_all(self, times: int) -> None:
        self._record.begin(self._questions)
        self._owed = Counter(dict.fromkeys(self._questions.times, times))
        while owed := self._owed.total():
            async with AsyncExitStack() as resources:
                self._agent, self._is_spent = await self._catching_up(resources), False
                await self._replay()
            if self._owed.total() == owed:
                raise DamageError(f"Run {self._run.state.run_id} does not replay. `backtape replay` says where.")

    async def _catching_up(self, resources: AsyncExitStack) -> Supplied:
        """The Python agent that will answer, or else the recorded skill, whose memory the answering one gets."""
        questions, run = self._questions, self._run
        if self._skill is None:
            in_folder = dataclasses.replace(run, state=replace(run.state, agent_folder=questions.agent.folder))
            own = await supplied_agent(self._bus, in_folder, questions.config, self._given)
            return self._equipped(own, self._configs, resources)
        source = None if self._has_python_history else questions.history[-1].agent.source
        skill = decode_skill(await self._bus.content.get("blob", source)) if source else self._skill
        self._recalled = RecalledSkill(skill)
        return self._equipped(Supplied(self._recalled), self._configs, resources)

    def _equipped(self, own: Supplied, configs: Sequence[RunConfig], resources: AsyncExitStack) -> Supplied:
        return equipped(self._bus, self._record.as_run(self._questions), configs, [own] * len(configs), resources)[0]

    async def _replay(self) -> None:
        run, until = self._run, max(self._owed)
        replay = WatchedReplay(run.events, self._watch)
        agents = [Supplied(replay, replay.features, set_up=self._set_up)] * len(configs_of(run.config, run.taken_turns))
        self._engine = engine = Engine(run.config, agents, Journal(run.log.lines), run.taken_turns)
        refs = [ref for ref in run.played_segments if ref.first_at <= until]
        async with aclosing(load_segments(self._bus, refs)) as segments:
            async for ref, segment in segments:
                index, stop = 0, segment.index_after(until)
                while index < stop:
                    if self._is_spent or engine.stopped:
                        return
                    engine.pause = False
                    index = await engine.advance(ref, segment, index, until)
                    await asyncio.sleep(0)  # lets a cancel in

    async def _set_up(self, replayed: Context) -> None:
        record, questions = self._record, self._questions
        seed = questions.config.agent.seed
        self._seat = Seat(replayed, self._agent, seed, record.journal, record.conversation, record.committer.flush)
        if self._agent.set_up:
            await self._agent.set_up(self._seat.ctx)

    async def _watch(self, replayed: Context) -> None:
        at = replayed._view.at
        if self._skill is not None:
            while at in self._owed:
                await self._answer_by_skill(at)
            if at > self._questions.took_over_at and not self._has_python_history:
                await self._rehearse(at, 1 + recorder_of(replayed).forks, has_replies=True)
        elif at in self._owed:
            await self._answer(self._agent, at)
            # With no call here, in the log or now, answering has left it just as catching up would have.
            self._is_spent = self._engine.pause = at in self._calls or self._seat.has_called
        else:
            has_replies = at > self._questions.took_over_at and self._has_python_history
            await self._rehearse(at, len(self._configs) - 1, has_replies)

    async def _answer_by_skill(self, at: int) -> None:
        assert self._recalled is not None and self._skill is not None
        async with AsyncExitStack() as resources:
            own = Supplied(self._recalled.following(self._skill))
            await self._answer(self._equipped(own, self._configs, resources), at)

    async def _answer(self, agent: Supplied, at: int) -> None:
        await self._seat.answer(agent, len(self._configs) - 1)
        await self._record.committer.flush()
        self._owed -= Counter([at])

    async def _rehearse(self, at: int, config_index: int, has_replies: bool) -> None:
        actions = await self._seat.rehearse(self._agent, config_index, self._calls.get(at, ()) if has_replies else None)
        should_repeat = has_replies and self._skill is None and self._questions.is_same_agent
        if should_repeat and not self._has_drifted and not _are_alike(actions, self._recorded.get(at, ())):
            self._has_drifted = True
            self._record.warnings.append(
                f"While catching up, the agent did not propose what the log holds at {to_iso(at)}, so what it keeps "
                f"for itself may not be what it was. {NOT_DETERMINISTIC}"
            )


def _are_alike(one: Sequence[Action], other: Sequence[Action]) -> bool:
    """In any order, since threads may race to propose them."""
    return len(one) == len(other) and all(action in other for action in one)
