"""Whether a server probably cut a prompt in silence, as Ollama does, judged by the tokens that it says it read."""

import re
from typing import Any, NamedTuple

from backtape.events.calls import ModelCall

# About as few tokens as a tokenizer makes of a text: a word, three digits or a run of marks each.
_TOKEN = re.compile(r"[^\W\d]+|\d{1,3}|[^\w\s]+")
_TEXT_KEYS = ("content", "text", "output", "arguments", "tool_calls", "function")
_SHORT_TOKENS = 2_000  # no context is shorter
_LEAST_SHARE = 0.5
_SURE_GROWTH_TOKENS = 500


class Cut(NamedTuple):
    sent_tokens: int  # estimated
    read_tokens: int


class PromptSizes:
    """A fold over a run's model calls, in order."""

    def __init__(self) -> None:
        self._sizes: list[int] = []  # of the previous call's messages
        self._previous: ModelCall | None = None

    def follow(self, call: ModelCall) -> Cut | None:
        request, before, previous = call.request, self._sizes, self._previous
        kept = (before + [0] * request.kept)[: request.kept]  # a reply counts as nothing
        self._sizes, self._previous = kept + list(map(_tokens_in, request.messages)), call
        sent, read = sum(self._sizes), call.input_tokens
        if not read or sent < _SHORT_TOKENS:
            return None
        is_cut = read < _LEAST_SHARE * sent
        is_same_model = previous and (previous.request.model, request.tools) == (request.model, None)
        if previous and previous.input_tokens and is_same_model and request.kept >= len(before):
            # The conversation has only grown, so the server should have read that much more.
            growth = sent - sum(before)
            is_cut |= growth >= _SURE_GROWTH_TOKENS and read - previous.input_tokens < _LEAST_SHARE * growth
        return Cut(sent, read) if is_cut else None


def _tokens_in(value: Any) -> int:
    if isinstance(value, str):
        return len(_TOKEN.findall(value))
    if isinstance(value, dict):
        return 0 if value.get("type") == "reasoning" else sum(_tokens_in(value.get(key)) for key in _TEXT_KEYS)
    return sum(map(_tokens_in, value)) if isinstance(value, list) else 0
