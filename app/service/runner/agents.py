"""From a spec's agent to what a run stores, and from that to the objects that the engine asks."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from copy import deepcopy
from dataclasses import dataclass
from typing import cast

from msgspec.structs import asdict, replace

from backtape.adapters.agent_code import build_agent, instantiate, pack_agent
from backtape.adapters.bus import Bus
from backtape.adapters.model.mcp_servers import McpServers
from backtape.adapters.specs import load_skill
from backtape.engine.core import configs_of
from backtape.engine.model.equipped import Equipped
from backtape.engine.model.ports import Outside
from backtape.engine.model.skill_agent import SkillAgent
from backtape.engine.ports import Agent
from backtape.engine.recorded_agent import RecordedAgent
from backtape.events.config import AgentConfig, RunConfig
from backtape.events.control import RunState
from backtape.events.digest import content_name
from backtape.events.errors import InputError
from backtape.events.model import ModelConfig, ModelSpec
from backtape.events.run import Turn
from backtape.events.skill import Skill, decode_skill, encode_skill
from backtape.events.spec import AgentSpec
from backtape.events.times import duration_ms
from backtape.service.session import Session
from backtape.service.spend.meter import MeteredEndpoint
from backtape.service.store.stored_run import StoredRun


@dataclass(frozen=True)
class PreparedAgent:
    config: AgentConfig
    source: bytes | None  # to be stored on the bus
    folder: str | None
    instance: object | None  # built to prove that it builds; good for one run
    warnings: tuple[str, ...] = ()
    skill: Skill | None = None


def prepare_agent(spec: AgentSpec) -> PreparedAgent:
    if spec.skill is not None:
        return _prepare_skill(spec)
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


def _prepare_skill(spec: AgentSpec) -> PreparedAgent:
    skill = load_skill(spec.skill)
    source = encode_skill(skill)
    config = AgentConfig(
        name=skill.name,
        kind="skill",
        source=content_name(source),
        params=spec.params,
        every_ms=every_ms(spec),
        seed=spec.seed,
    )
    return PreparedAgent(config, source, None, None, skill=skill)


def check_fit(agent: PreparedAgent, model: ModelSpec | None) -> None:
    """That the agent and the model can work together."""
    skill = agent.skill
    if skill is None:
        if model and model.blind:
            raise InputError(
                "model.blind masks what a skill sees, but a Python agent writes its own prompts. Remove it."
            )
        return
    if model is None:
        raise InputError(f"The skill {skill.name} needs a model to follow it. Add a [model] section with its name.")
    if agent.config.params:
        raise InputError("agent.params are for a Python agent. Remove them, and say what you want in the skill.")
    if skill.mcp and model.blind:
        raise InputError(f"model.blind cannot mask what the MCP servers of the skill {skill.name} say. Remove either.")
    if missing := [server for server in skill.servers if server not in model.mcp]:
        raise InputError(
            f"The skill {skill.name} uses the MCP server {missing[0]}, which the model {model.title} is not given. "
            f"Add [model.mcp.{missing[0]}] with its url or command."
        )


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
            agents.append(await _stored_agent(session, run.state, configs[index]))
    if not any(config.model for config in configs):
        return agents[::-1]
    outside = _outside(session.bus, run, configs, resources)
    equipped = {id(agent): Equipped(agent, outside) for agent in agents}
    return [equipped[id(agent)] for agent in reversed(agents)]


def _outside(bus: Bus, run: StoredRun, configs: Sequence[RunConfig], resources: AsyncExitStack) -> Outside:
    """Nothing connects, and no key is read, until the run needs an answer that its log does not hold."""
    logged = next(config.model for config in reversed(configs) if config.model)
    model = replace(run.state.model or ModelSpec(name=logged.name), **asdict(logged))
    endpoint, servers = MeteredEndpoint(bus, run, model), McpServers(model.mcp, model.timeout)
    resources.push_async_callback(endpoint.close)
    resources.push_async_callback(servers.close)
    return Outside(configs, endpoint, servers)


def _same_agent(one: AgentConfig, other: AgentConfig) -> bool:
    return (one.name, one.source, one.params, one.seed) == (other.name, other.source, other.params, other.seed)


async def _stored_agent(session: Session, state: RunState, config: RunConfig) -> Agent:
    if config.agent.source is None:
        raise InputError(
            f"Run {state.run_id}: the code of its agent {config.agent.name} could not be stored. "
            "From Python, pass a fresh one as agent=."
        )
    source = await session.bus.content.get("blob", config.agent.source)
    if config.agent.kind == "skill":
        return SkillAgent(decode_skill(source))
    return cast("Agent", build_agent(source, deepcopy(config.agent.params), state.agent_folder))


async def restore_agent(bus: Bus, state: RunState, config: AgentConfig, check: bool) -> PreparedAgent:
    """A run's stored agent, for use in another. `check` builds it, to refuse bad parameters before anything is made."""
    if config.kind == "skill" and config.source is not None:
        return PreparedAgent(config, None, None, None, skill=decode_skill(await bus.content.get("blob", config.source)))
    if check and config.source is not None:
        build_agent(await bus.content.get("blob", config.source), deepcopy(config.params), state.agent_folder)
    return PreparedAgent(config, None, state.agent_folder, None)
