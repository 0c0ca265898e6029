"""MCP servers over stdio or HTTP, through the official SDK. Each is connected once, when it is first needed."""

import asyncio
import os
import sys
from collections.abc import Mapping
from traceback import format_exception
from typing import TYPE_CHECKING, Any

from backtape.adapters.extras import require
from backtape.adapters.latency import timed
from backtape.adapters.model.keys import read_key, scrubbed
from backtape.adapters.model.outages import on_outage
from backtape.engine.failures import describe
from backtape.engine.model.json_values import as_json, json_text, parse_json
from backtape.engine.model.server_tools import ServerDownError
from backtape.engine.recording import RunPausedError
from backtape.events.calls import Json
from backtape.events.model import McpServer

if TYPE_CHECKING:
    from mcp import Client
    from mcp.types import CallToolResult

_MAX_PAGES = 100
_CLOSING_S = 10


class McpServers:
    def __init__(self, servers: Mapping[str, McpServer], timeout_s: float, keeps_all: bool) -> None:
        self._keeps_all = keeps_all
        self._servers = servers
        self._timeout_s = timeout_s
        self._clients: dict[str, Client] = {}
        self._holders: list[asyncio.Task[None]] = []
        self._closing = asyncio.Event()
        self._secrets: list[str] = []

    async def list_tools(self, server: str) -> list[Json]:
        client, tools, cursor = await self._client(server), list[Json](), None
        try:
            async with asyncio.timeout(self._timeout_s):
                for _ in range(_MAX_PAGES):
                    with timed("mcp"):
                        page = await client.list_tools(cursor=cursor)
                    tools += [
                        {"name": tool.name, "description": tool.description or "", "parameters": tool.input_schema}
                        for tool in page.tools
                    ]
                    if not (cursor := page.next_cursor):
                        break
            return list(self._clean(sorted(tools, key=lambda tool: tool["name"])))
        except Exception as error:
            raise self._unreachable(server, error) from None

    async def call_tool(self, server: str, tool: str, arguments: Json) -> tuple[Any, str | None]:
        client = await self._client(server)
        from mcp import MCPError
        from mcp.types import CONNECTION_CLOSED

        try:
            async with asyncio.timeout(self._timeout_s):
                with timed("mcp"):
                    result = await client.call_tool(tool, arguments)
            text = _all_text(result) if self._keeps_all else "\n".join(map(_plain_text, result.content))
            if result.is_error:
                return None, self._clean(text or "the tool failed")
            return self._clean(text or result.structured_content), None
        except TimeoutError:
            return None, "the tool timed out"
        except Exception as error:
            if server not in self._clients or (isinstance(error, MCPError) and error.code == CONNECTION_CLOSED):
                raise self._unreachable(server, error) from None
            return None, self._clean(describe(error))

    async def close(self) -> None:
        self._closing.set()
        if self._holders:
            _, stuck = await asyncio.wait(self._holders, timeout=_CLOSING_S)
            for holder in stuck:
                holder.cancel()
            await asyncio.gather(*self._holders, return_exceptions=True)

    async def _client(self, server: str) -> "Client":
        if server in self._clients:
            return self._clients[server]
        if server not in self._servers:
            raise RunPausedError(f"The skill uses the MCP server {server}. Set model.mcp.{server}.url to reach it.")
        connected = asyncio.get_running_loop().create_future()
        holder = asyncio.create_task(self._hold(server, self._new_client(server), connected))
        self._holders.append(holder)
        try:
            await asyncio.wait([connected, holder], timeout=self._timeout_s, return_when=asyncio.FIRST_COMPLETED)
        finally:
            if not connected.done():
                holder.cancel()
        if server not in self._clients:
            raise self._unreachable(server, (holder.done() and holder.exception()) or TimeoutError())
        return self._clients[server]

    async def _hold(self, server: str, client: "Client", connected: asyncio.Future[None]) -> None:
        """The SDK's connection has to end in the task that began it, and a broken one cancels that task."""
        try:
            async with client:
                self._clients[server] = client
                connected.set_result(None)
                await self._closing.wait()
        finally:
            self._clients.pop(server, None)

    def _new_client(self, server: str) -> "Client":
        require("mcp", "mcp", "A skill with MCP servers")
        from mcp import Client, StdioServerParameters
        from mcp.client.oauth import BearerAuth
        from mcp.client.stdio import stdio_client

        spec = self._servers[server]
        if spec.url is not None:
            token = spec.token_env and read_key(spec.token_env, f"the token for the MCP server {server}")
            self._secrets += [spec.url, token or ""]
            return Client(spec.url, auth=BearerAuth(token) if token else None, keep_open_on_network_error=True)
        inherited = {name: os.environ[name] for name in spec.env if name in os.environ}
        self._secrets += inherited.values()
        folder = spec.cwd if spec.cwd and os.path.isdir(spec.cwd) else None  # a remote worker may not have it
        launch = StdioServerParameters(command=spec.command[0], args=list(spec.command[1:]), env=inherited, cwd=folder)
        return Client(stdio_client(launch, errlog=sys.__stderr__ or sys.stderr))  # a notebook's has no descriptor

    def _clean(self, value: Any) -> Any:
        return parse_json(scrubbed(json_text(as_json(value)), self._secrets))

    def _unreachable(self, server: str, error: BaseException) -> RunPausedError | ServerDownError:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        cause = scrubbed(describe(error), self._secrets)
        if report := on_outage.get():
            report(scrubbed("".join(format_exception(error)), self._secrets))
            return ServerDownError(cause)
        return RunPausedError(f"The MCP server {server} cannot be reached ({cause}). Mend that, and resume the run.")


def _plain_text(part: Any) -> str:
    return str(getattr(part, "text", f"[{part.type} left out]"))


def _all_text(result: "CallToolResult") -> str:
    """With embedded text, links, and the structured content unless the text says the same already."""
    texts = [
        f"[link: {part.name} {part.uri}]"
        if part.type == "resource_link"
        else getattr(getattr(part, "resource", None), "text", None) or _plain_text(part)
        for part in result.content
    ]
    said = [_value_of(text) for text in texts]
    structured = result.structured_content
    # The SDK's servers wrap whatever is not a table as {"result": ...}, and give each item of a list as a part.
    repeats = [*said, *({"result": each} for each in (*texts, *said, texts, said))]
    if texts and structured and structured not in repeats:
        texts.append(json_text(structured))
    return "\n".join(texts)


def _value_of(text: str) -> Any:
    try:
        return parse_json(text)
    except ValueError:
        return text
