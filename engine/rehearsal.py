"""Who decides when. A forked run has one agent for each config that it has had."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from inspect import isawaitable

from backtape.engine.context import Context
from backtape.engine.desk import Desk
from backtape.engine.ports import Agent
from backtape.engine.recording import Recorder


class Cast:
    """An agent whose turn is yet to come rehearses: it sees each decision's tick, and what it does is dropped.

    That way whatever it keeps for itself, such as an indicator, is warm when it takes over.
    """

    def __init__(self, roles: Sequence[tuple[Agent, Context]], desk: Desk, recorder: Recorder) -> None:
        self._roles = list(roles)
        self._desk = desk
        self._recorder = recorder

    def hand_over(self) -> None:
        del self._roles[0]
        self._recorder.forks += 1

    def current(self) -> tuple[Callable[[Context], object], Context]:
        agent, ctx = self._roles[0]
        return self._rehearse_then_decide if self._understudies() else agent.decide, ctx

    def _understudies(self) -> list[tuple[Agent, Context]]:
        later = {id(agent): (agent, ctx) for agent, ctx in self._roles if agent is not self._roles[0][0]}
        return [role for role in later.values() if getattr(role[0], "needs_rehearsal", True)]

    async def _rehearse_then_decide(self, ctx: Context) -> None:
        self._recorder.rehearsing = True
        for understudy, its_ctx in self._understudies():
            # Its failures are not the run's: the history belongs to another agent.
            with suppress(Exception, SystemExit):
                await _finished(understudy.decide(its_ctx))
            self._desk.drop()
        self._recorder.rehearsing = False
        await _finished(self._roles[0][0].decide(ctx))


async def _finished(result: object) -> None:
    if isawaitable(result):
        await result
