"""The calls that a log holds for one decision, each found by its request and not by its place."""

import asyncio
import re
from dataclasses import dataclass, field

from msgspec.structs import replace

from backtape.engine.model.json_values import sorted_json
from backtape.engine.recording import Recorder
from backtape.events.actions import Action
from backtape.events.calls import Call, ModelCall, ModelRequest, Overlap
from backtape.events.digest import content_name
from backtape.events.run import Decision

# Frameworks fill these with random ids, and they do not bear on the reply.
_TRACKING_OPTIONS = ("metadata", "prompt_cache_key", "safety_identifier", "user")
_WORD = re.compile(rb"\w+|\S")


def request_text(whole: ModelRequest) -> bytes:
    """Equal for requests that ask the same."""
    options = {name: value for name, value in whole.options.items() if name not in _TRACKING_OPTIONS}
    return sorted_json(replace(whole, options=options, tools=whole.tools or None))


def question_text(call: Call) -> bytes:
    """Of a call whose request is whole."""
    return request_text(call.request) if isinstance(call, ModelCall) else sorted_json([call.name, call.arguments])


@dataclass
class RecordedCall:
    call: Call
    question: bytes
    overlap: Overlap
    is_claimed: bool = False  # the agent has asked for it
    is_delivered: bool = False
    is_next: asyncio.Event = field(default_factory=asyncio.Event)  # all before it are delivered

    @property
    def is_required(self) -> bool:
        return not (self.overlap.unheard or self.overlap.during_record)


class RecordedCalls:
    def __init__(self, recorder: Recorder) -> None:
        self.calls: list[RecordedCall] = []
        self.decision: Decision | None = None
        self.is_whole = False  # the log goes on after them, so the decision made no others
        self.all_claimed = asyncio.Event()
        self._recorder = recorder
        self._logged = self._delivered = 0
        conversation, at = recorder.conversation.copy(), recorder.desk.view.at
        for event in recorder.journal.ahead():
            if not isinstance(event, Call) or event.at != at:
                self.is_whole = True
                self.decision = event if isinstance(event, Decision) and event.at == at else None
                break
            whole = replace(event, request=conversation.follow(event)) if isinstance(event, ModelCall) else event
            self.calls.append(RecordedCall(event, question_text(whole), event.overlap or Overlap()))
        self._by_request = {(content_name(each.question), each.overlap.occurrence): each for each in self.calls}
        self.is_parallel = any(each.overlap.parallel for each in self.calls)
        self.log_claimed()
        self.pass_turn()

    def actions(self, known: int) -> list[Action]:
        """Those of the decision, after the first `known`. One that was cut short has them only in its calls."""
        if self.decision:
            return list(self.decision.actions[known:])
        return [action for each in self.calls for action in each.overlap.proposed]

    def find(self, request_hash: str, occurrence: int) -> RecordedCall | None:
        found = self._by_request.get((request_hash, occurrence))
        return None if found is None or found.is_claimed else found

    def find_reordered(self, question: bytes) -> RecordedCall | None:
        """One with the same words in another order, as when threads raced to add their results to it."""
        alike = [each for each in self.calls if not each.is_claimed and len(each.question) == len(question)]
        words = sorted(_WORD.findall(question)) if alike else []
        return next((each for each in alike if sorted(_WORD.findall(each.question)) == words), None)

    def log_claimed(self) -> None:
        """Moves the journal on, as far as the first call that the agent has yet to ask for."""
        for each in self.calls[self._logged :]:
            if each.is_required and not each.is_claimed:
                return
            self._recorder.log(each.call)
            self._logged += 1
        self.all_claimed.set()

    def pass_turn(self) -> None:
        for each in self.calls[self._delivered :]:
            each.is_next.set()
            if each.is_required and not each.is_delivered:
                return
            self._delivered += 1

    def give_up_order(self) -> None:
        for each in self.calls:
            each.is_next.set()
