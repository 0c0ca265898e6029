"""Requests as the log holds them, each relative to the call before it, and back to whole ones."""

from copy import copy

from msgspec.structs import replace

from backtape.engine.model.replies import message_of
from backtape.engine.model.responses_api import input_of
from backtape.events.calls import Json, ModelCall, ModelRequest


class Conversation:
    """A fold over a run's model calls, in order."""

    def __init__(self) -> None:
        self._messages: list[Json] = []
        self._tools: list[Json] = []

    def copy(self) -> "Conversation":
        return copy(self)  # its lists are replaced, and never changed

    def shortened(self, whole: ModelRequest) -> ModelRequest:
        pairs = zip(self._messages, whole.messages, strict=False)
        differing = (index for index, (known, sent) in enumerate(pairs) if known != sent)
        kept = next(differing, min(len(self._messages), len(whole.messages)))
        tools = None if whole.tools == self._tools else whole.tools
        return replace(whole, kept=kept, messages=whole.messages[kept:], tools=tools)

    def follow(self, call: ModelCall) -> ModelRequest:
        """Takes in the next call, and returns its whole request."""
        request, answer = call.request, message_of(call.reply)
        messages = self._messages[: request.kept] + request.messages
        self._messages = [*messages, answer] if answer else messages
        self._tools = self._tools if request.tools is None else request.tools
        return replace(request, kept=0, messages=messages, tools=self._tools)


def body_of(whole: ModelRequest) -> Json:
    """What is posted. It never has `tool_choice`, which Ollama lacks and DeepSeek's reasoning models restrict."""
    said = {"messages": whole.messages} if whole.api == "chat" else input_of(whole.messages)
    return {**whole.options, "model": whole.model, **said} | ({"tools": whole.tools} if whole.tools else {})
