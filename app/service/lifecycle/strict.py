"""`replay --strict`: the features behind each decision that acted, computed again from its past alone."""

from collections.abc import Sequence

from backtape.engine.features.look_ahead import LookAheadError
from backtape.engine.features.source import Features
from backtape.engine.features.table import FeatureError
from backtape.engine.ports import Agent
from backtape.engine.rehearsal import supplied
from backtape.events.base import Event
from backtape.events.errors import BacktapeError
from backtape.events.run import Decision, FeaturesComputed, RunForked
from backtape.events.times import to_iso


class UnprovenError(BacktapeError):
    def __init__(self, decision: Decision, cause: LookAheadError | FeatureError) -> None:
        super().__init__(
            f"The decision at {to_iso(decision.at)} (event {decision.seq}) does not follow from the past alone. {cause}"
        )
        self.seq = decision.seq
        self.column = cause.column if isinstance(cause, LookAheadError) else None


def prove_decisions(log: Sequence[Event], agents: Sequence[Agent]) -> int:
    """`agents` has one for each of the log's configs. Returns how many decisions rested on features."""
    provers = [own.prover() if isinstance(own := supplied(each).features, Features) else None for each in agents]
    forks = through = proved = 0
    for event in log:
        if isinstance(event, RunForked):
            forks += 1
        elif isinstance(event, FeaturesComputed):
            through = event.through
        elif isinstance(event, Decision) and event.actions and (prove := provers[forks]):
            try:
                prove(event.at, through)
            except (LookAheadError, FeatureError) as error:
                raise UnprovenError(event, error) from error
            proved += 1
    return proved
