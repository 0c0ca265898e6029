"""What Backtape adds to a model call, beside the bare SDK sending the same requests to the same instant stand-in.

Backtape's time has it all: the prompt, the tools, the budget on the bus, and the durable commit after each reply.
"""

import asyncio
import statistics
import time
from itertools import pairwise

from msgspec.structs import replace
from openai import AsyncOpenAI
from timing import empty_home, machine

import backtape
from backtape.adapters.model.scripts import calls, momentum, says, step_of
from backtape.adapters.model.stand_in import StandIn
from backtape.events.calls import Json
from backtape.events.codec import encode_event
from backtape.starter.demo import DEMO_SKILL, demo_skill_spec

TARGET_MS = 25
GATEWAY_TARGET_MS = 15  # added to a call
PARALLEL_TARGET_MS = 300  # in all
DAYS = 40
STEPS = (10, 20, 40, 80)


class Stopwatch:
    """A script that notes when each request comes, so that starting and ending a run are left out."""

    def __init__(self) -> None:
        self.arrivals: list[float] = []

    def __call__(self, request: Json) -> Json:
        self.arrivals.append(time.perf_counter())
        return momentum(request)

    def take_gaps_ms(self) -> list[float]:
        arrivals, self.arrivals = self.arrivals, []
        return [1_000 * (later - earlier) for earlier, later in pairwise(arrivals)]


async def send_bare(url: str, requests: list[Json]) -> None:
    async with AsyncOpenAI(base_url=url, api_key="none", max_retries=0) as client:
        for request in requests:
            await client.post("/chat/completions", body=request, cast_to=bytes)


def show_overhead() -> None:
    print(f"{'ms a call':<16}{'calls':>7}{'bare SDK':>10}{'Backtape':>10}{'p95':>8}{'added':>8}{'ratio':>7}")
    for title, daily_usd in (("no budget", None), ("daily budget", 1_000)):
        backtape.set_budget(daily_usd)
        with StandIn(stopwatch := Stopwatch()) as stand_in:
            backtape.run(demo_skill_spec(stand_in.model(max_usd=1_000), DAYS), yes=True)
            ours = stopwatch.take_gaps_ms()
            asyncio.run(send_bare(stand_in.url, list(stand_in.requests)))
            bare = statistics.mean(stopwatch.take_gaps_ms())
        mean, p95 = statistics.mean(ours), statistics.quantiles(ours, n=20)[-1]
        figures = f"{len(ours) + 1:>7}{bare:>10.2f}{mean:>10.2f}{p95:>8.2f}{mean - bare:>8.2f}{mean / bare:>6.1f}x"
        print(f"{title:<16}{figures}  {'under' if mean - bare < TARGET_MS else 'OVER'} the target of {TARGET_MS} ms")


def timed_agent(url: str | None, side_by_side: int, seconds: list[float]) -> object:
    """It times its calls as it sees them: through the gateway, or else straight to `url`."""

    class Timed:
        uses_gateway = True

        def setup(self, ctx: backtape.Context) -> None:
            self.client = ctx.gateway.async_client(**({"base_url": url} if url else {}))

        async def decide(self, ctx: backtape.Context) -> None:
            prompts = (f"{number}: {ctx.bars(n=20)}" for number in range(side_by_side))
            asked = [{"model": ctx.gateway.model, "messages": [{"role": "user", "content": each}]} for each in prompts]
            began = time.perf_counter()
            await asyncio.gather(*(self.client.chat.completions.create(**each) for each in asked))
            seconds.append(time.perf_counter() - began)

    return Timed


def decision_ms(side_by_side: int, delay_s: float, days: int, is_direct: bool) -> list[float]:
    seconds: list[float] = []
    with StandIn(lambda request: says("Holding."), delay_s) as stand_in:
        spec = demo_skill_spec(stand_in.model(max_usd=1_000), days)
        agent = timed_agent(stand_in.url if is_direct else None, side_by_side, seconds)
        backtape.run(replace(spec, agent=replace(spec.agent, skill=None, python=agent)), yes=True)
    return [1_000 * each for each in seconds[1:]]  # the first loads the SDK


def show_gateway() -> None:
    print(f"\n{'gateway, median ms':<34}{'direct':>8}{'gateway':>9}{'p95':>8}{'added':>8}{'ratio':>7}")
    for title, daily_usd in (("no budget", None), ("daily budget", 1_000)):
        backtape.set_budget(daily_usd)
        for case, side_by_side, delay_s, days in (("one call", 1, 0.0, DAYS), ("four of 200 ms", 4, 0.2, 4)):
            direct, ours = (decision_ms(side_by_side, delay_s, days, is_direct) for is_direct in (True, False))
            bare, median = statistics.median(direct), statistics.median(ours)
            figure, target = (median, PARALLEL_TARGET_MS) if delay_s else (median - bare, GATEWAY_TARGET_MS)
            figures = f"{bare:>8.2f}{median:>9.2f}{statistics.quantiles(ours, n=20)[-1]:>8.2f}{median - bare:>8.2f}"
            verdict = f"{'under' if figure < target else 'OVER'} the target of {target} ms"
            print(f"{f'{case}, {title}':<34}{figures}{median / bare:>6.1f}x  {verdict}")


def show_growth() -> None:
    print(f"\n{'steps':>6}{'bytes sent':>13}{'bytes logged':>14}{'logged a step':>15}")
    for steps in STEPS:

        def script(request: Json, steps: int = steps) -> Json:
            return calls("get_bars", count=20) if step_of(request) < steps - 1 else says("Holding.")

        with StandIn(script) as stand_in:
            spec = demo_skill_spec(stand_in.model(), days=1)
            once = replace(spec.agent, skill=replace(DEMO_SKILL, max_steps=100), every="1d")
            events = backtape.run(replace(spec, agent=once), yes=True).events
        sent = sum(len(str(request)) for request in stand_in.requests)
        logged = sum(len(encode_event(event)) for event in events if event.type.endswith("_call"))
        print(f"{steps:>6}{sent:>13,}{logged:>14,}{logged // steps:>15,}")


if __name__ == "__main__":
    print(machine())
    with empty_home():
        show_overhead()
        show_gateway()
        show_growth()
