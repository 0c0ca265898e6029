"""The config, model and agent that were in force at some point of a run, which in a fork may be an ancestor's."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.engine.core import configs_of
from backtape.events.config import RunConfig
from backtape.events.control import RunState
from backtape.events.errors import DamageError, InputError
from backtape.events.model import model_spec
from backtape.events.run import Turn
from backtape.service.store.registry import read_state
from backtape.service.store.stored_run import StoredRun, read_plan


@dataclass(frozen=True)
class Setup:
    config: RunConfig
    state: RunState  # the run's own, with the model and the agent's folder that go with `config`


async def setup_after(bus: Bus, run: StoredRun, turns: Sequence[Turn]) -> Setup:
    """Once these first turns of the run were taken.

    A log holds no address, label or budget, so those of an earlier model come from the run that was forked. If that
    is gone, the run's own access and budget have to serve.
    """
    configs = configs_of(run.config, turns)
    config = configs[-1]
    origin = run.state if len(configs) == len(run.configs) else await _ancestor_with(bus, run.state, configs)
    state, model = origin or run.state, None
    if config.model is not None:
        model = model_spec(config.model, state.model)
        if origin is None and config.model != run.latest_config.model:
            model = replace(model, label=None)
    return Setup(config, replace(run.state, model=model, agent_folder=state.agent_folder))


async def _ancestor_with(bus: Bus, state: RunState, configs: Sequence[RunConfig]) -> RunState | None:
    """An id may since have gone to another run, and an imported run's parent was on another machine."""
    user, passed = state.user, {state.run_id}
    while not state.imported and (parent_id := state.labels.get("forked_from")) and parent_id not in passed:
        passed.add(parent_id)
        try:
            state = await read_state(bus, parent_id)
            plan = await read_plan(bus, state)
        except (InputError, DamageError):
            return None
        if state.user == user and configs_of(plan.config, plan.turns) == configs:
            return state
    return None
