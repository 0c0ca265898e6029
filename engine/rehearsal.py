"""Who decides when. A forked run has one agent for each config that it has had."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from inspect import isawaitable

from backtape.engine.context import Context
from backtape.engine.desk import Desk
from backtape.engine.features.source import Features, RecordedFeatures
from backtape.engine.market_calls import FrameOf
from backtape.engine.ports import Agent
from backtape.engine.recorded_agent import RecordedAgent
from backtape.engine.recording import Recorder
from backtape.events.config import AgentConfig
from backtape.events.run import Frame


@dataclass(frozen=True)
class Supplied:
    """An agent with what its run holds for it."""

    agent: Agent
    features: Features | RecordedFeatures | None = None
    files: Mapping[str, bytes] = field(default_factory=dict)
    frames_of: Callable[[BaseException], tuple[Frame, ...]] | None = None  # its own, in a traceback
    versions: Mapping[str, str] = field(default_factory=dict)  # of Python and the packages that it runs on
    frame_of: FrameOf | None = None
    set_up: Callable[[Context], Awaitable[None]] | None = None  # once, before the first tick

    def decide(self, ctx: Context) -> object:
        return self.agent.decide(ctx)


def supplied(agent: Agent) -> Supplied:
    if isinstance(agent, Supplied):
        return agent
    return Supplied(agent, agent.features if isinstance(agent, RecordedAgent) else None)


def is_same_agent(one: AgentConfig, other: AgentConfig) -> bool:
    """Whether a fork carries on with the same object."""
    return all(getattr(one, key) == getattr(other, key) for key in ("name", "source", "params", "seed", "files"))


class Cast:
    """An agent whose turn is yet to come rehearses: it sees each decision's tick, and what it does is dropped.

    That way whatever it keeps for itself, such as an indicator, is warm when it takes over.
    """

    def __init__(self, roles: Sequence[tuple[Supplied, Context]], desk: Desk, recorder: Recorder) -> None:
        self._roles = list(roles)
        self.lead, self.ctx = self._roles[0]
        self._not_set_up = list({id(ctx): (each, ctx) for each, ctx in roles}.values())
        self._desk = desk
        self._recorder = recorder

    async def set_up(self) -> None:
        """Does nothing after the first time."""
        while self._not_set_up:
            each, ctx = self._not_set_up.pop(0)
            if each.set_up:
                await each.set_up(ctx)

    def hand_over(self) -> None:
        del self._roles[0]
        self.lead, self.ctx = self._roles[0]
        self._recorder.forks += 1

    def current(self) -> tuple[Callable[[Context], object], Context]:
        rehearses = len(self._roles) > 1 and self._understudies()
        return self._rehearse_then_decide if rehearses else self.lead.agent.decide, self.ctx

    def _understudies(self) -> list[tuple[Agent, Context]]:
        later = {id(ctx): (each.agent, ctx) for each, ctx in self._roles if ctx is not self.ctx}
        return [role for role in later.values() if getattr(role[0], "needs_rehearsal", True)]

    async def _rehearse_then_decide(self, ctx: Context) -> None:
        self._recorder.rehearsing = True
        for understudy, its_ctx in self._understudies():
            # Its failures are not the run's: the history belongs to another agent.
            with suppress(Exception, SystemExit):
                await _finished(understudy.decide(its_ctx))
            self._desk.drop()
        self._recorder.rehearsing = False
        await _finished(self.lead.decide(ctx))


async def _finished(result: object) -> None:
    if isawaitable(result):
        await result
