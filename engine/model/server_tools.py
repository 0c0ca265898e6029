"""The tools of the MCP servers that a skill names. Lists and results are recorded, so a replay needs no server."""

import re
from typing import NamedTuple

from msgspec.structs import replace

from backtape.engine.failures import DecisionError
from backtape.engine.model.parameters import offered
from backtape.engine.model.ports import ToolServers
from backtape.engine.recording import Recorder, RunPausedError
from backtape.events.calls import Json, ToolCall
from backtape.events.digest import content_name
from backtape.events.errors import did_you_mean
from backtape.events.skill import Skill

LISTING = "list_tools"
_FIT_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")  # what providers accept


class ServerDownError(Exception):
    """An outage that is logged and fails its decision, where a `RunPausedError` would wait for the server."""


class ServerTool(NamedTuple):
    server: str
    name: str
    offer: Json

    async def use(self, recorder: Recorder, servers: ToolServers, at: int, arguments: Json) -> ToolCall:
        async def perform(question: ToolCall) -> ToolCall:
            try:
                result, error = await servers.call_tool(self.server, self.name, arguments)
            except ServerDownError as outage:
                result, error = None, _down(self.server) + str(outage)
            return replace(question, result=result, error=error)

        name = self.offer["function"]["name"]
        call = await recorder.call(
            lambda: ToolCall(at=at, name=name, arguments=arguments, result=None, outside=True), perform
        )
        return _unless_down(self.server, call)


async def server_tools(skill: Skill, recorder: Recorder, servers: ToolServers, at: int) -> dict[str, ServerTool]:
    """By the name that the model knows each by."""
    tools = {}
    for server in skill.servers:
        for tool in await _listed(skill, server, recorder, servers, at):
            name = _offered_name(server, tool["name"])
            tools[name] = ServerTool(server, tool["name"], offered(name, tool["description"], tool["parameters"]))
    return tools


async def _listed(skill: Skill, server: str, recorder: Recorder, servers: ToolServers, at: int) -> list[Json]:
    wanted = [entry.removeprefix(f"{server}.") for entry in skill.mcp if entry.startswith(f"{server}.")]

    async def perform(question: ToolCall) -> ToolCall:
        try:
            tools = await servers.list_tools(server)
        except ServerDownError as outage:
            return replace(question, result=[], error=_down(server) + str(outage))
        names = [tool["name"] for tool in tools]
        if missing := [name for name in wanted if name not in names]:
            raise RunPausedError(
                f"The MCP server {server} has no tool {missing[0]!r}. {did_you_mean(missing[0], names)}"
            )
        return replace(question, result=[tool for tool in tools if server in skill.mcp or tool["name"] in wanted])

    call = await recorder.call(
        lambda: ToolCall(at=at, name=LISTING, arguments={"server": server}, result=None), perform
    )
    return list(_unless_down(server, call).result)


def _down(server: str) -> str:
    """A replay knows an outage by this text, so it must never change."""
    return f"The MCP server {server} could not be reached: "


def _unless_down(server: str, call: ToolCall) -> ToolCall:
    if call.error and call.error.startswith(_down(server)):
        raise DecisionError(call.error)
    return call


def _offered_name(server: str, tool: str) -> str:
    name = f"{server}__{tool}"
    if _FIT_NAME.fullmatch(name):
        return name
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:55]}_{content_name(name.encode())[:8]}"
