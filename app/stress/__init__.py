"""Load and chaos scenarios: `run("stress.toml")`, or `run([Scenario(...)])`."""

from backtape.events.faults import FaultSpec
from backtape.projections.stress import StressRun
from backtape.stress.api import run, run_async
from backtape.stress.spec import Match, Recipe, Scenario, Selection, Target, Workload

__all__ = [
    "FaultSpec",
    "Match",
    "Recipe",
    "Scenario",
    "Selection",
    "StressRun",
    "Target",
    "Workload",
    "run",
    "run_async",
]
