"""Records of what an agent asked of the outside world, so that no replay has to ask again."""

from decimal import Decimal
from typing import Any

from backtape.events.base import Event


class ModelCall(Event, frozen=True, kw_only=True, tag="model_call"):
    request: Any
    reply: Any
    input_tokens: int | None
    output_tokens: int | None
    cost_usd: Decimal | None  # None is unknown, which is not zero


class ToolCall(Event, frozen=True, kw_only=True, tag="tool_call"):
    name: str
    arguments: Any
    result: Any
    error: str | None = None
    outside: bool = False  # the result came from beyond the time gate


Call = ModelCall | ToolCall
