"""An agent that is passed as an object is left as it was, and one that holds dated tables is warned of."""

import asyncio
import threading
from datetime import date

import numpy as np
import pandas as pd
import pytest

import backtape
from backtape.adapters.agent_code.building import own_copy
from backtape.adapters.agent_code.captured_tables import dated_tables
from backtape.events.times import to_ms
from support.projects import write_project

SPIED = []
DAYS = pd.date_range("2025-01-01", periods=6)
LATER = pd.Series(range(6), DAYS).shift(-5)


class Once:
    def __init__(self):
        self.bought = []

    def decide(self, ctx):
        if not self.bought:
            self.bought.append(ctx.buy(qty=1).order_id)


class Unstored(Once):
    def decide(self, ctx):
        SPIED.append(ctx.now)
        super().decide(ctx)


@pytest.fixture
def spec_for(tmp_path):
    bars = write_project(tmp_path).with_name("bars.csv")
    return lambda agent, **market: {"market": {"bars": bars, "kind": "spot", **market}, "agent": {"python": agent}}


async def test_run_and_stream_leave_the_object_as_it_was(spec_for):
    agent = Once()
    assert len(backtape.run(spec_for(agent)).fills) == len(backtape.run(spec_for(agent.decide)).fills) == 1
    assert len([fill async for fill in backtape.stream(spec_for(agent), "fill")]) == 1
    assert agent.bought == []


def test_so_do_replay_fork_and_extend_with_one_that_could_not_be_stored(spec_for):
    agent = Unstored()
    run_id = backtape.run(spec_for(agent, end="2025-01-01T05:00Z")).run_id
    assert backtape.replay(run_id, agent=agent).ok
    assert len(backtape.fork(run_id, "2025-01-01T03:00Z", agent=agent).fills) == 1
    assert len(backtape.extend(run_id, spec_for(agent), agent=agent).fills) == 1
    assert (agent.bought, len(SPIED)) == ([], 25)


class Listed:
    bought = []  # noqa: RUF012
    mean = backtape.SMA(2)

    def decide(self, ctx):
        if self.mean.update(ctx.bar().close) is not None and not self.bought:
            self.bought.append(ctx.buy(qty=1).order_id)


def test_what_the_class_body_holds_is_left_as_it_was_too(spec_for):
    results = [backtape.run(spec_for(agent)) for agent in (Listed, Listed(), Listed().decide)]
    assert [(len(each.fills), list(each.warnings)) for each in results] == [(1, [])] * 3
    assert (Listed.bought, Listed.mean.value) == ([], None)
    assert backtape.replay(results[0].run_id, agent=True).ok


def test_one_that_cannot_be_copied_is_used_as_it_is_with_a_warning(spec_for):
    agent = Once()
    agent.lock = threading.Lock()
    assert any("its run changes it" in warning for warning in backtape.run(spec_for(agent)).warnings)
    assert agent.bought == [1]


def test_one_that_talks_to_its_caller_through_a_queue_is_not_copied():
    agent = Once()
    agent.queue = asyncio.Queue()
    assert own_copy(agent) is None


def test_a_module_that_it_holds_is_shared_with_its_copy():
    agent = Once()
    agent.library = np
    twin = own_copy(agent)
    assert (twin.library is np, twin.bought is agent.bought) == (True, False)


def peek(ctx):
    return LATER.get(ctx.now)


class Peeks:
    def decide(self, ctx):
        peek(ctx)


def test_a_captured_frame_is_warned_of_only_if_it_reaches_into_the_run(spec_for):
    (warning,) = backtape.run(spec_for(Peeks)).warnings
    assert "1 table with times that reach into the run" in warning
    assert "LATER, which runs to 2025-01-06" in warning
    agent = Once()
    agent.training = pd.Series(1, pd.date_range("2024-01-01", "2024-12-31"))
    assert not any("reach into" in warning for warning in backtape.run(spec_for(agent)).warnings)


@pytest.mark.parametrize(
    "table",
    [
        {"BTC": [LATER.tz_localize("UTC")]},
        pd.DataFrame({"close": 1.0, "day": DAYS}),
        pd.DataFrame({"close": 1.0, "day": DAYS.strftime("%Y-%m-%d")}),
        pd.DataFrame({"A": LATER}).stack(future_stack=True),
        LATER.to_period(),
        LATER.to_dict(),
        {("A", date(2025, 1, day)): 1 for day in range(1, 7)},
        np.array(DAYS),
    ],
)
def test_dated_tables_are_found_in_their_usual_shapes(table):
    agent = Once()
    agent.held = table
    ((name, last_at),) = [(each.name, each.last_at) for each in dated_tables(agent)]
    assert (name[:9], last_at) == ("self.held", to_ms("2025-01-06"))


def test_a_frame_that_the_agents_code_does_not_name_is_not_its_own():
    assert dated_tables(Once()) == []
