import time

import backtape
from support.projects import write_project

SIGNALS = """
import time


class Agent:
    def decide(self, ctx):
        if ctx.now.hour in (2, 9):
            time.sleep(0.02)
            ctx.signal(side="long", qty=1, take_profit=200, stop_loss=50, minutes=120)
"""


async def test_a_listener_gets_the_time_of_each_tick_and_signal_and_changes_nothing(tmp_path):
    spec, timings, streamed, began = write_project(tmp_path, SIGNALS), [], [], time.perf_counter()
    result = backtape.run(spec, on_profile=timings.append)
    ticks, signals = ([each for each in timings if each.kind == kind] for kind in ("tick", "signal"))
    assert [tick.at // 3_600_000 % 24 for tick in ticks] == list(range(1, 11))
    assert ticks[1].total_s >= ticks[1].agent_s >= 0.02
    assert sum(tick.total_s for tick in ticks) < time.perf_counter() - began
    assert [(signal.signal_id, signal.symbol) for signal in signals] == list(
        zip(result.signals.signal_id, result.signals.symbol, strict=True)
    )
    assert signals[0].total_s == sum(tick.total_s for tick in ticks[1 : 1 + signals[0].ticks])
    stream = backtape.stream(spec, on_profile=streamed.append)
    assert [event async for event in stream] == result.events
    assert (len(streamed), stream.result.digest) == (12, backtape.run(spec).digest)
    assert stream.result.profile["agent"]["total_s"] >= 0.04
