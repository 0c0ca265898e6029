"""Running totals of each model's calls, for estimates and monitoring. They hold wall-clock time, so no log does."""

from bisect import bisect_left
from functools import partial

import msgspec
from msgspec import Struct, field

from backtape.adapters.bus import Bus
from backtape.adapters.model.keys import base_url
from backtape.events.calls import ModelCall
from backtape.events.model import NamedModelSpec
from backtape.service.store.skills import key_part

LATENCY_BOUNDS_S = (0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0)


class Usage(Struct, kw_only=True):
    """Of the calls that were answered, save for `failed_calls`."""

    model: str
    decisions: int = 0
    calls: int = 0
    failed_calls: int = 0
    unpriced_calls: int = 0
    calls_at_given_prices: int = 0  # those of a spec, which say nothing of what another spec will pay
    input_tokens: int = 0
    output_tokens: int = 0
    cost_usd: float = 0.0
    seconds: float = 0.0
    opening_bytes: int = 0  # of each decision's first request
    # Calls that took up to each of LATENCY_BOUNDS_S but longer than the one before, and last those that took longer.
    latency_counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))

    def count(self, call: ModelCall, seconds: float) -> None:
        self.calls += 1
        self.unpriced_calls += call.cost_usd is None
        self.input_tokens += call.input_tokens or 0
        self.output_tokens += call.output_tokens or 0
        self.cost_usd += float(call.cost_usd or 0)
        self.seconds += seconds
        self.latency_counts[bisect_left(LATENCY_BOUNDS_S, seconds)] += 1


async def add_usage(bus: Bus, usage: Usage, model: NamedModelSpec, agent: str | None) -> None:
    """To the totals of the model's name, of that name at its endpoint, and of those under this version of an agent."""
    for key in dict.fromkeys((f"usage.model.{key_part(model.name)}", _key(model, None), _key(model, agent))):
        await bus.state.update(key, partial(_added, usage))


async def read_usage(bus: Bus, model: NamedModelSpec, agent: str | None = None) -> Usage | None:
    """At this endpoint only: a stand-in or a local copy that bears the same name is no guide to it."""
    found = await bus.state.get(_key(model, agent))
    return found and msgspec.json.decode(found[0], type=Usage)


async def model_usages(bus: Bus) -> list[Usage]:
    return [msgspec.json.decode(value, type=Usage) for value, _ in (await bus.state.items("usage.model")).values()]


def _key(model: NamedModelSpec, agent: str | None) -> str:
    return "usage.endpoint." + key_part(f"{base_url(model).rstrip('/')} {agent} {model.name}")


def _added(more: Usage, value: bytes | None) -> bytes:
    total = Usage(model=more.model) if value is None else msgspec.json.decode(value, type=Usage)
    for name in Usage.__struct_fields__:
        if isinstance(number := getattr(more, name), int | float):
            setattr(total, name, getattr(total, name) + number)
    total.latency_counts = [sum(pair) for pair in zip(total.latency_counts, more.latency_counts, strict=True)]
    return msgspec.json.encode(total)
