"""A decision's recorded calls, as a person reads them: the prompt, each step, the verdicts and the cost."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from math import fsum
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import replace

from backtape.engine.model.conversation import Conversation
from backtape.engine.model.json_values import text_of
from backtape.engine.model.prompt_sizes import Cut, PromptSizes
from backtape.engine.model.replies import content_text, read_reply
from backtape.engine.model.responses_api import tables
from backtape.events.base import Event
from backtape.events.calls import Call, Json, ModelCall, ToolCall


class Message(Struct, frozen=True):
    role: str
    text: str


class ToolUse(Struct, frozen=True, kw_only=True):
    name: str
    arguments: str
    result: str
    error: str | None = None
    outside: bool = False


class Step(Struct, frozen=True, kw_only=True):
    """One model call and the tools used after it. Step 0, if there is one, holds those used before any."""

    number: int
    prompt: list[Message] = []  # what was added to the conversation, save the results shown under `tools`
    reasoning: str = ""
    text: str = ""
    tools: list[ToolUse] = []
    error: str | None = None
    retries: list[str] = []
    input_tokens: int | None = 0
    output_tokens: int | None = 0
    cost_usd: float | None = 0.0
    model: str | None = None
    remarks: list[str] = []  # what the rest of the step would hide, such as a prompt that was probably cut


class Transcript(Struct, frozen=True, kw_only=True):
    """All of it is plain text from a model or a tool. A total is None if any of its parts is unknown."""

    model: str | None
    prompt: list[Message]
    steps: list[Step]
    verdicts: list[str]  # as the model was told them
    input_tokens: int | None
    output_tokens: int | None
    cost_usd: float | None


def transcripts_of(log: Iterable[Event]) -> dict[int, Transcript]:
    """By tick, in one pass over a log from its start."""
    ticks = groupby(self_contained(log), attrgetter("at"))
    return {at: transcript_of_calls(list(calls)) for at, calls in ticks}


def self_contained(log: Iterable[Event]) -> Iterable[Call]:
    """The log's calls, with each tick's first request made whole, so that a tick can be read without the others."""
    conversation, latest_at = Conversation(), None
    for event in log:
        if isinstance(event, ModelCall):
            whole = conversation.follow(event)
            yield event if event.at == latest_at else replace(event, request=whole)
            latest_at = event.at
        elif isinstance(event, ToolCall):
            yield event


def transcript_of_calls(calls: Sequence[Call]) -> Transcript:
    groups: list[tuple[ModelCall | None, list[ToolCall]]] = [(None, [])]
    for call in calls:
        if isinstance(call, ModelCall):
            groups.append((call, []))
        else:
            groups[-1][1].append(call)
    steps = [Step(number=0, tools=list(map(_use, groups[0][1])))] if groups[0][1] else []
    asked = [(call, used) for call, used in groups if call is not None]
    sizes, shown_ids = PromptSizes(), set[str]()
    for number, (call, used) in enumerate(asked, 1):
        shown_already = number > 1 and _has_run_tools(asked[number - 2][1])
        added = [
            each
            for each in call.request.messages
            if not (shown_already and each.get("role") == "tool") and _tool_ids(each).isdisjoint(shown_ids)
        ]
        step = _step(number, call, added if number > 1 else [], sizes.follow(call))
        own = [] if _has_run_tools(used) else _own_tools(call, [later for later, _ in asked[number:]])
        shown_ids.update(request_id for request_id, _ in own)
        steps.append(replace(step, tools=[*(use for _, use in own), *map(_use, used)]))
    costs = [step.cost_usd for step in steps]
    return Transcript(
        model=asked[0][0].request.model if asked else None,
        prompt=list(map(_message, asked[0][0].request.messages)) if asked else [],
        steps=steps,
        verdicts=[verdict for call in calls if isinstance(call, ToolCall) and (verdict := _verdict(call))],
        input_tokens=_total([step.input_tokens for step in steps]),
        output_tokens=_total([step.output_tokens for step in steps]),
        cost_usd=None if None in costs else round(fsum(cost or 0 for cost in costs), 12),
    )


def _has_run_tools(used: list[ToolCall]) -> bool:
    """Whether these are a skill's tools, and not a Python agent's `ctx.record`."""
    return any(not isinstance(use.arguments, dict) or set(use.arguments) != {"args", "kwargs"} for use in used)


def _own_tools(call: ModelCall, later: list[ModelCall]) -> list[tuple[str, ToolUse]]:
    """Those that a Python agent ran itself, by id. Their results are known if a later request carried them."""
    if (reply := read_reply(call.reply)) is None or not reply.tool_calls:
        return []
    results: dict[str, str] = {}
    for message in (message for each in reversed(later) for message in each.request.messages):
        if message.get("role") == "tool" or message.get("type") == "function_call_output":
            results |= dict.fromkeys(_tool_ids(message), _message(message).text)
    return [
        (each.id, ToolUse(name=each.name, arguments=each.arguments, result=results.get(each.id, "")))
        for each in reply.tool_calls
    ]


def _tool_ids(message: Json) -> set[str]:
    requests = tables(message.get("tool_calls"))
    ids = (message.get("tool_call_id"), message.get("call_id"), *(request.get("id") for request in requests))
    return {text_of(each) for each in ids if each}


def _remarks(call: ModelCall, cut: Cut | None) -> Iterator[str]:
    if cut:
        yield (
            f"The server read {cut.read_tokens:,} tokens of at least {cut.sent_tokens:,}, "
            "so the model probably did not see all of this conversation."
        )
    if call.reused:
        yield "This reply is from another run, which paid for it."
    if call.overlap and call.overlap.unheard:
        yield "The agent did not wait for this reply."


def _step(number: int, call: ModelCall, added: list[Json], cut: Cut | None) -> Step:
    reply = read_reply(call.reply)
    is_unbilled = call.error is not None and call.cost_usd == 0
    return Step(
        number=number,
        prompt=list(map(_message, added)),
        reasoning=reply.reasoning if reply else "",
        text=reply.text if reply else "" if call.reply is None else text_of(call.reply),
        model=call.request.model,
        remarks=list(_remarks(call, cut)),
        error=call.error,
        retries=list(call.retries),
        input_tokens=call.input_tokens or 0 if is_unbilled else call.input_tokens,
        output_tokens=call.output_tokens or 0 if is_unbilled else call.output_tokens,
        cost_usd=None if call.cost_usd is None else float(call.cost_usd),
    )


def _message(message: Json) -> Message:
    text = content_text(message.get("content") or message.get("output") or message.get("summary"))
    text = text or text_of(message.get("tool_calls") or message.get("arguments") or "")
    return Message(text_of(message.get("role") or message.get("type", "")), text)


def _use(call: ToolCall) -> ToolUse:
    result = "" if call.error is not None else text_of(call.result)
    return ToolUse(
        name=call.name, arguments=text_of(call.arguments), result=result, error=call.error, outside=call.outside
    )


def _verdict(call: ToolCall) -> str | None:
    if call.outside or not isinstance(call.result, dict) or "accepted" not in call.result:
        return None
    terms = (f"{name}={value}" for name, value in call.arguments.items() if name != "reason" and value is not None)
    told = "accepted" if call.result["accepted"] else f"refused by {call.result['rule']}: {call.result['reason']}"
    return f"{' '.join(terms)}: {told}"


def _total(parts: Sequence[int | None]) -> int | None:
    return None if None in parts else sum(part or 0 for part in parts)
