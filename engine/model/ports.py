"""What the engine needs of a model and of MCP servers. Raising a `BacktapeError` stops the run, resumably."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from backtape.events.calls import Json, ModelCall, ModelRequest
from backtape.events.config import RunConfig


class Endpoint(Protocol):
    async def complete(self, question: ModelCall, whole: ModelRequest) -> ModelCall:
        """Sends the whole request, and returns `question` with the reply or the error filled in."""


class ToolServers(Protocol):
    async def list_tools(self, server: str) -> list[Json]:
        """Each with its `name`, `description` and `parameters`."""

    async def call_tool(self, server: str, tool: str, arguments: Json) -> tuple[Any, str | None]:
        """The result, or the error."""


class Outside(NamedTuple):
    """All that a run with a model is handed. Neither port is used while the log holds the answers."""

    configs: Sequence[RunConfig]  # the run's first, and one for each fork
    endpoint: Endpoint
    servers: ToolServers
