"""Recorded replies for an agent that is catching up with a history. It may have changed, and so ask in other words."""

import re
from collections.abc import Awaitable, Callable, Sequence
from typing import cast

from msgspec.structs import replace

from backtape.engine.failures import DecisionError
from backtape.engine.model.conversation import Conversation
from backtape.engine.model.json_values import sorted_json
from backtape.engine.recording import CallT, Recorder
from backtape.events.base import Event
from backtape.events.calls import Call, ModelCall, ToolCall

_WORD = re.compile(rb"\w+")


def whole_calls(log: Sequence[Event]) -> dict[int, list[Call]]:
    """By tick, each with its whole request."""
    conversation, by_tick = Conversation(), dict[int, list[Call]]()
    for event in log:
        if isinstance(event, Call):
            whole = replace(event, request=conversation.follow(event)) if isinstance(event, ModelCall) else event
            by_tick.setdefault(event.at, []).append(whole)
    return by_tick


class Playback:
    """One decision's calls. It stands where `DecisionCalls` would, and performs nothing."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self._left = list(calls)

    def answer(self, question: CallT) -> CallT:
        """Each recorded call is given once, to the question that is most like its own."""
        alike = [call for call in self._left if _addressee(call) == _addressee(question)]
        if not alike:
            raise DecisionError("An agent that is catching up with a history gets only the calls that it holds.")
        found = alike[0] if len(alike) == 1 else _nearest(_text(question), alike)
        self._left = [call for call in self._left if call is not found]
        return cast("CallT", found)

    async def ask(self, question: CallT, _perform: object) -> CallT:
        return self.answer(question)

    run = ask

    async def close(self, has_failed: bool) -> None:
        """Nothing is ever in flight."""

    def cancel(self) -> None:
        self._left = []


class PlaybackRecorder(Recorder):
    """While it has a `playback` it answers from that, and logs nothing."""

    playback: Playback | None = None

    def play_back(self, calls: Sequence[Call] | None) -> None:
        self.playback = self.open_calls = None if calls is None else Playback(calls)

    def log(self, call: Call) -> None:
        if self.playback is None:
            super().log(call)

    async def call(self, ask: Callable[[], CallT], perform: Callable[[CallT], Awaitable[CallT]]) -> CallT:
        if self.playback is None:
            return await super().call(ask, perform)
        self.check_may_call()
        return self.playback.answer(ask())


def _addressee(call: Call) -> tuple[str, str | None]:
    return call.type, call.name if isinstance(call, ToolCall) else call.request.named


def _text(call: Call) -> bytes:
    return sorted_json(call.arguments if isinstance(call, ToolCall) else call.request.messages)


def _nearest(question: bytes, calls: Sequence[Call]) -> Call:
    texts = []
    for call in calls:
        texts.append(_text(call))
        if texts[-1] == question:
            return call
    asked = set(_WORD.findall(question))
    overlaps = [len(asked & words) / (len(asked | words) or 1) for words in map(set, map(_WORD.findall, texts))]
    return calls[overlaps.index(max(overlaps))]
