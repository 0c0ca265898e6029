"""Records of what an agent asked of the outside world, so that no replay has to ask again."""

from decimal import Decimal
from typing import Any, Literal

from msgspec import Struct

from backtape.events.actions import Action
from backtape.events.base import Event
from backtape.events.faults import FaultKind

Json = dict[str, Any]
Api = Literal["chat", "responses"]
TIMED_OUT = "The call timed out."


class ModelRequest(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What is new since the run's previous model call, so that a log grows with the steps and not their square."""

    model: str
    kept: int = 0  # how many come before `messages`, from the previous call's messages followed by its reply
    messages: list[Json]
    tools: list[Json] | None = None  # None is the previous call's
    options: Json = {}
    named: str | None = None  # its key under `model.named`
    api: Api = "chat"  # the form that the agent wrote it in. The reply has the form that the provider gave


class Overlap(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """How a call fell among the other things that its agent was doing, so that a replay can do them in that order."""

    occurrence: int = 0  # how many equal requests this decision had made before it
    parallel: bool = False  # other calls were in flight beside it
    proposed: tuple[Action, ...] = ()  # since the decision's previous call, in the order that the gate saw them
    unheard: bool = False  # the agent had stopped waiting for it
    during_record: bool = False  # it may have come from a recorded function, which a replay skips


class ModelCall(Event, frozen=True, kw_only=True, tag="model_call"):
    request: ModelRequest
    reply: Any = None  # the body as it came: JSON, or else its text
    error: str | None = None  # why the agent got no reply
    retries: tuple[str, ...] = ()  # how each earlier attempt failed
    fault: FaultKind | None = None  # injected by `model.fault`
    input_tokens: int | None
    output_tokens: int | None
    cost_usd: Decimal | None  # None is unknown, which is not zero
    reused: bool = False  # copied from another run, with what it cost there
    overlap: Overlap | None = None

    @property
    def timeouts(self) -> int:
        """Attempts that the provider may have billed without our learning the cost."""
        return (*self.retries, self.error).count(TIMED_OUT)


class ToolCall(Event, frozen=True, kw_only=True, tag="tool_call"):
    name: str
    arguments: Any
    result: Any
    error: str | None = None
    outside: bool = False  # the result came from beyond the time gate
    overlap: Overlap | None = None


Call = ModelCall | ToolCall
