"""Hands a run's model to its agent, by way of the recorder: nothing that the agent can reach may hold it."""

from backtape.engine.context import Context, recorder_of
from backtape.engine.model.ports import Outside
from backtape.engine.ports import Agent


class Equipped:
    def __init__(self, agent: Agent, outside: Outside) -> None:
        self.needs_rehearsal = getattr(agent, "needs_rehearsal", True)
        self._agent = agent
        self._outside = outside

    def decide(self, ctx: Context) -> object:
        recorder_of(ctx).outside = self._outside
        return self._agent.decide(ctx)
