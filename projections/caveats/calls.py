"""Warnings about a run's model calls and its skill's use of tools."""

from collections.abc import Iterable, Iterator
from decimal import Decimal

from backtape.engine.model.json_values import sorted_json
from backtape.engine.model.prompt_sizes import PromptSizes
from backtape.engine.model.responses_api import table
from backtape.events.base import Event
from backtape.events.calls import ModelCall, ToolCall
from backtape.events.config import RunConfig
from backtape.events.run import RunCompleted
from backtape.projections.caveats.wording import warning
from backtape.projections.figures import counted

# What is counted, what is said of that count, and the remedy.
_CAVEATS = {
    "cut": (
        "prompt",
        "The server probably cut {} in silence, so the model did not see all that the audit shows",
        "Give the server a longer context (in Ollama, OLLAMA_CONTEXT_LENGTH), or show the model fewer bars.",
    ),
    "tool_error": (
        "tool call",
        "The model got an error for {}, so a decision that looks like a hold may be a failed order",
        "`backtape audit` at that time shows what it did next. Say in the skill how to call it, or try another model.",
    ),
    "repeat": (
        "order",
        "The model placed {} a second time within one reply, and both traded",
        "Run the spec again: a new run places it once.",
    ),
    "own_key": (
        "model call",
        "The cost shown for {} is only the router's fee, without what your own key was charged",
        "Run the spec again for the whole cost.",
    ),
    "search": (
        "model call",
        "{} offered the provider's own search, which is outside the time gate",
        "Run it without that tool, and compare.",
    ),
    "reused": (
        "model call",
        "{} took the reply of another run, so the two are not independent, and {usd} of the cost was paid there",
        "Set model.reuse = false for fresh replies.",
    ),
}
_WATCHED = frozenset([ModelCall, ToolCall, RunCompleted])
_BYPASSED = (
    "The agent never called the spec's model, so its cost shows as $0. If it has a client of its own, those calls are "
    "neither recorded nor counted: set uses_gateway = True, and point the client at ctx.gateway."
)


class CallWatch:
    def __init__(self) -> None:
        self._seen: dict[str, tuple[int, int, str]] = {}  # the count, and the first's time and instance
        self._sizes = PromptSizes()
        self._accepted: set[bytes] = set()  # the proposals of the latest reply
        self._reused_usd = Decimal(0)
        self._offers_search = False
        self._calls = self._decisions = 0

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if type(event) in _WATCHED:
                self._add(event)

    def _add(self, event: Event) -> None:
        if isinstance(event, ModelCall):
            self._add_model_call(event)
        elif isinstance(event, ToolCall) and not event.outside:
            if event.error is not None:
                self._see("tool_error", event, f"{event.name[:80]}, as {event.error[:200]}")
            elif table(event.result).get("accepted") and table(event.arguments).get("action") in ("buy", "sell"):
                if (proposal := sorted_json(event.arguments)) in self._accepted:
                    self._see("repeat", event, proposal.decode()[:200])
                self._accepted.add(proposal)
        elif isinstance(event, RunCompleted):
            self._decisions = event.decisions

    def caveats(self, config: RunConfig) -> Iterator[str]:
        for name, (noun, claim, remedy) in _CAVEATS.items():
            if name in self._seen:
                count, at, instance = self._seen[name]
                said = claim.format(counted(count, noun), usd=f"${self._reused_usd:,.4f}")
                yield warning(said, at, instance, remedy)
        if config.model and config.agent.kind == "python" and self._decisions and not self._calls:
            yield _BYPASSED

    def _add_model_call(self, call: ModelCall) -> None:
        self._calls += 1
        self._accepted.clear()
        if cut := self._sizes.follow(call):
            self._see("cut", call, f"{cut.read_tokens:,} tokens read of at least {cut.sent_tokens:,}")
        if call.reused:
            self._reused_usd += call.cost_usd or 0
            self._see("reused", call, call.request.model)
        usage = table(table(call.reply).get("usage"))
        upstream = table(usage.get("cost_details")).get("upstream_inference_cost")
        if (
            usage.get("is_byok")
            and upstream
            and call.cost_usd is not None
            and float(call.cost_usd) == usage.get("cost")
        ):
            self._see("own_key", call, call.request.model)
        if (tools := call.request.tools) is not None:
            self._offers_search = any(str(tool.get("type")).startswith("web_search") for tool in tools)
        if self._offers_search:
            self._see("search", call, call.request.model)

    def _see(self, name: str, event: Event, instance: str) -> None:
        count, at, first = self._seen.get(name, (0, event.at, instance))
        self._seen[name] = count + 1, at, first
