"""Gives a run's agents their model, their MCP servers and their gateway."""

import dataclasses
from collections.abc import Sequence
from contextlib import AsyncExitStack

from backtape.adapters.bus import Bus
from backtape.adapters.model.mcp_servers import McpServers
from backtape.engine.model.equipped import Equipped
from backtape.engine.model.ports import Outside
from backtape.engine.rehearsal import Supplied
from backtape.events.config import RunConfig
from backtape.events.errors import InputError
from backtape.events.model import ModelSpec, model_spec
from backtape.events.rules import needs_a_new_run
from backtape.events.skill import Skill
from backtape.service.spend.meter import MeteredEndpoint
from backtape.service.store.stored_run import StoredRun


def uses_gateway(agent: object) -> bool:
    return getattr(type(agent), "uses_gateway", False) is True


def check_python_fit(agent: object, model: ModelSpec | None) -> None:
    if model and model.blind:
        raise InputError("model.blind masks what a skill sees, but a Python agent writes its own prompts. Remove it.")
    if model is None and uses_gateway(agent):
        raise InputError("The agent sets uses_gateway, so it needs a model. Add a [model] section with its name.")


def check_skill_fit(skill: Skill, model: ModelSpec | None) -> None:
    if model is None:
        raise InputError(f"The skill {skill.name} needs a model to follow it. Add a [model] section with its name.")
    if model.named:
        raise InputError("model.named is for a Python agent, and a skill has one model. Remove it.")
    if skill.mcp and model.blind:
        raise InputError(f"model.blind cannot mask what the MCP servers of the skill {skill.name} say. Remove either.")
    if missing := [server for server in skill.servers if server not in model.mcp]:
        raise InputError(
            f"The skill {skill.name} uses the MCP server {missing[0]}, which the model {model.title} is not given. "
            f"Add [model.mcp.{missing[0]}] with its url or command."
        )


def equipped(
    bus: Bus, run: StoredRun, configs: Sequence[RunConfig], agents: Sequence[Supplied], resources: AsyncExitStack
) -> list[Supplied]:
    """`agents` has one for each config. An agent that serves several stays one."""
    if not any(config.model for config in configs):
        return list(agents)
    outside, each = _outside(bus, run, configs, resources), dict[int, Supplied]()
    for own, config in zip(agents, configs, strict=True):
        if id(own) not in each:
            hosted = _hosted(own, config, resources) if uses_gateway(own.agent) else own
            each[id(own)] = dataclasses.replace(hosted, agent=Equipped(hosted.agent, outside))
    return [each[id(own)] for own in agents]


def _hosted(own: Supplied, config: RunConfig, resources: AsyncExitStack) -> Supplied:
    if not config.rules.overlapping_calls:
        raise needs_a_new_run("uses_gateway")
    from backtape.adapters.model.gateway.hosted_agent import HostedAgent  # aiohttp is slow to import

    hosted = HostedAgent(own.agent, config.model.name if config.model else "")
    resources.push_async_callback(hosted.close)
    return dataclasses.replace(own, agent=hosted, set_up=hosted.set_up)


def _outside(bus: Bus, run: StoredRun, configs: Sequence[RunConfig], resources: AsyncExitStack) -> Outside:
    """Nothing connects, and no key is read, until the run needs an answer that its log does not hold."""
    model = model_spec(next(config.model for config in reversed(configs) if config.model), run.state.model)
    endpoint = MeteredEndpoint(bus, run, model)
    servers = McpServers(model.mcp, model.timeout, run.config.rules.whole_mcp_results)
    resources.push_async_callback(endpoint.close)
    resources.push_async_callback(servers.close)
    return Outside(configs, endpoint, servers)
