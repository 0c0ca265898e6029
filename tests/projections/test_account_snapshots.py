"""A snapshot is folded from the log, so it is checked against what the agent really saw."""

import pytest
from hypothesis import given

from backtape.projections.snapshot import Seen, decision_behind, snapshot_of
from support.harness import hour, play
from support.scenarios import RandomAgent, Scenario, seeded, seeds


def snapshot(played, at, bars, asked=True):
    seen = Seen(at=at, asked=asked, previous_at=None, next_at=None, bars=bars, funding=[], news=[])
    return snapshot_of(played.first_config, played.events, seen)


class Witness(RandomAgent):
    def __init__(self, *settings):
        super().__init__(*settings)
        self.sights = {}

    def decide(self, ctx):
        self.sights[round(ctx.now.timestamp() * 1000)] = (
            {symbol: ctx.bars(symbol, 1) for symbol in ctx.symbols},
            (ctx.cash, pytest.approx(ctx.equity, abs=1e-6)),
            [(held.symbol, held.qty, held.entry_price) for held in ctx.positions],
            [(order.order_id, order.qty, order.price) for order in ctx.orders],
        )
        super().decide(ctx)


@seeded
@given(seeds)
def test_a_snapshots_account_is_the_one_that_the_agent_saw(seed):
    scenario = Scenario(seed)
    played = scenario.play(Witness(scenario.activity, scenario.signal_share))
    for at, (bars, money, positions, orders) in list(played.agent.sights.items())[seed % 7 :: 7]:
        account = snapshot(played, at, bars).portfolio
        assert (account.cash, account.equity) == money
        assert [(held.symbol, held.qty, held.entry_price) for held in account.positions] == positions
        assert [(each.order_id, float(each.qty), each.price and float(each.price)) for each in account.orders] == orders


@seeded
@given(seeds)
def test_every_fill_leads_back_to_an_earlier_decision(seed):
    played = Scenario(seed).play()
    decided = set(played.field("decision", "at"))
    for fill in played.of("fill"):
        at = decision_behind(played.events, fill.order_id)
        assert at in decided and at <= fill.filled_at


def test_a_snapshot_shows_the_proposals_their_verdicts_and_the_fills_that_followed():
    def fail(ctx):
        raise RuntimeError

    steps = {0: lambda ctx: (ctx.buy(qty=1, stop_loss=95), ctx.buy(qty=-1), ctx.note("why")), 2: fail}
    played = play([100, 100, 100, 90], steps, may_fail=True)
    bars = {"BTC": list(played.segments[0].ticks[0].bars)}
    acted = snapshot(played, hour(1), bars)
    assert [(each.accepted, each.rule, each.order_id) for each in acted.proposals] == [
        (True, None, 1),
        (False, "shape", None),
    ]
    assert (acted.notes, [fill.kind for fill in acted.fills]) == (["why"], ["market", "stop_loss"])
    assert [snapshot(played, hour(at), bars).outcome for at in (1, 2, 3)] == ["acted", "hold", "failed"]
