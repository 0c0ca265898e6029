"""From a spec's agent to what a run stores, and from that to the objects that the engine asks."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from copy import deepcopy
from dataclasses import dataclass
from typing import cast

from backtape.adapters.agent_code import build_agent, instantiate, pack_agent
from backtape.adapters.bus import Bus
from backtape.engine.core import configs_of
from backtape.engine.ports import Agent
from backtape.engine.recorded_agent import RecordedAgent
from backtape.events.config import AgentConfig, RunConfig
from backtape.events.control import RunState
from backtape.events.digest import content_name
from backtape.events.errors import InputError
from backtape.events.model import ModelConfig, ModelSpec
from backtape.events.run import Turn
from backtape.events.spec import AgentSpec
from backtape.events.times import duration_ms
from backtape.service.session import Session
from backtape.service.stored_run import StoredRun


@dataclass(frozen=True)
class PreparedAgent:
    config: AgentConfig
    source: bytes | None  # to be stored on the bus
    folder: str | None
    instance: object | None  # built to prove that it builds; good for one run
    warnings: tuple[str, ...] = ()


def prepare_agent(spec: AgentSpec) -> PreparedAgent:
    if spec.python is None:
        raise InputError(
            'The spec names no agent. Add python = "agent.py:MyAgent" or skill = "skill.toml" under [agent].'
        )
    packed = pack_agent(spec.python)
    if isinstance(spec.python, str) and packed.data is not None:
        instance = build_agent(packed.data, deepcopy(spec.params), packed.folder)
    else:
        instance = instantiate(spec.python, deepcopy(spec.params))
    config = AgentConfig(
        name=packed.name,
        source=content_name(packed.data) if packed.data else None,
        params=spec.params,
        every_ms=every_ms(spec),
        seed=spec.seed,
    )
    warning = (
        f"The agent's code was not stored ({packed.why_not}), so resuming or re-running it needs the agent passed in."
    )
    return PreparedAgent(config, packed.data, packed.folder, instance, () if packed.data else (warning,))


def every_ms(spec: AgentSpec) -> int | None:
    return None if spec.every is None else duration_ms(spec.every, "agent.every")


def model_config(spec: ModelSpec | None) -> ModelConfig | None:
    """The part of a model's spec that bears on the result."""
    if spec is None:
        return None
    return ModelConfig(**{field: getattr(spec, field) for field in ModelConfig.__struct_fields__})


async def cast_for(
    session: Session,
    run: StoredRun,
    turns: Sequence[Turn],
    resources: AsyncExitStack,
    rerun_all: bool = False,
    given: object | None = None,
) -> list[Agent]:
    """An agent for each of the run's configs. Those that a fork replaced are played from the log, unless `rerun_all`.

    `given` takes the place of the last one's stored code.
    """
    configs = configs_of(run.config, turns)
    agents: list[Agent] = []
    for index in reversed(range(len(configs))):
        if agents and _same_agent(configs[index].agent, configs[index + 1].agent):
            agents.append(agents[-1])
        elif agents and not rerun_all:
            agents.append(RecordedAgent(run.events))
        elif not agents and given is not None:
            agents.append(cast("Agent", given))
        else:
            agents.append(await _stored_agent(session, run.state, configs[index], resources))
    return agents[::-1]


def _same_agent(one: AgentConfig, other: AgentConfig) -> bool:
    return (one.name, one.source, one.params, one.seed) == (other.name, other.source, other.params, other.seed)


async def _stored_agent(session: Session, state: RunState, config: RunConfig, resources: AsyncExitStack) -> Agent:
    if config.agent.source is None:
        raise InputError(
            f"Run {state.run_id}: the code of its agent {config.agent.name} could not be stored. "
            "From Python, pass a fresh one as agent=."
        )
    source = await session.bus.content.get("blob", config.agent.source)
    return cast("Agent", build_agent(source, deepcopy(config.agent.params), state.agent_folder))


async def restore_agent(bus: Bus, state: RunState, config: AgentConfig, check: bool) -> PreparedAgent:
    """A run's stored agent, for use in another. `check` builds it, to refuse bad parameters before anything is made."""
    if check and config.source is not None:
        build_agent(await bus.content.get("blob", config.source), deepcopy(config.params), state.agent_folder)
    return PreparedAgent(config, None, state.agent_folder, None)
