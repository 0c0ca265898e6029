"""A run's decisions under other costs."""

from pathlib import Path

import pytest

import backtape
from backtape.adapters.model.scripts import calls
from support.cli import cli
from support.projects import write_project
from support.skills import FREE, at, bars, run_skill, settled, steps

KEPT = Path(__file__).parents[2] / "kept" / "format-1"
DEAR = {"broker.taker_bps": 100, "broker.maker_bps": 100}


def run_of(tmp_path, body, prices=(100,) * 6, head="", **sections):
    """`body` is that of `decide`, in which `n` is the hour."""
    lines = "\n        ".join(body.strip().splitlines())
    decide = f"    def decide(self, ctx):\n        n = ctx.now.hour\n        {lines}\n"
    (tmp_path / "agent.py").write_text(f"import backtape\nclass Agent:\n{head}\n{decide}")
    spec = {
        "market": {"bars": {"BTC": bars(list(prices))}, "interval": "1h"},
        "agent": {"python": f"{tmp_path / 'agent.py'}:Agent"} | sections.pop("agent", {}),
        "broker": FREE | sections.pop("broker", {}),
    }
    return settled(backtape.run, spec | sections)


def of(result, kind):
    return [event for event in result.events if event.type == kind]


def fates(result):
    return [(each.order, each.was.split(":")[0], each.now.split(":")[0]) for each in result.changed_orders]


def test_an_agent_that_ignores_costs_gets_the_log_of_a_new_run(tmp_path):
    spec = write_project(tmp_path)
    plain, dear = backtape.run(spec), backtape.run(spec, settings=DEAR)
    recosted = backtape.recost(plain, DEAR)
    assert (recosted.digest, recosted.metrics, recosted.changed_orders) == (dear.digest, dear.metrics, [])
    assert backtape.status(plain.run_id).digest == plain.digest
    again = backtape.recost(recosted, {"broker.taker_bps": 1})
    assert [f"those of run {plain.run_id}," in each for each in again.warnings if "did not react" in each] == [True]


def test_a_cancel_follows_its_order_when_ids_shift(tmp_path):
    body = """
if n == 1: self.big = ctx.buy(qty=111, limit=90).order_id
if n == 2: ctx.cancel(self.big)
if n == 3: self.low, self.lower = ctx.buy(qty=1, limit=80).order_id, ctx.buy(qty=1, limit=70).order_id
if n == 4: ctx.cancel(self.low); ctx.cancel(ctx.buy(qty=1, limit=60).order_id)
"""
    recosted = backtape.recost(run_of(tmp_path, body), DEAR)
    limits = {order.order_id: order.price for order in of(recosted, "order_placed")}
    assert [limits[each.order_id] for each in of(recosted, "order_cancelled")] == [80, 60]
    assert [(order, now) for order, _, now in fates(recosted)] == [
        ("Buy 111 BTC, limit 90", "refused by funds"),
        ("Cancel order 1", "refused by shape"),
    ]
    assert backtape.replay(recosted.run_id).ok
    assert any("is itself a recost" in each for each in backtape.recost(recosted, DEAR).warnings)


def test_a_liquidation_is_listed_and_takes_no_later_cancel_astray(tmp_path):
    body = """
if n == 1: ctx.sell(qty=400, take_profit=50)
if n == 4: self.low = ctx.buy(qty=0.01, limit=20, leverage=5).order_id; ctx.buy(qty=0.01, limit=10)
if n == 5: ctx.cancel(self.low)
"""
    source = run_of(tmp_path, body, (100, 100, 115, 100, 100, 100), broker={"leverage": 5})
    recosted = backtape.recost(source, {"broker.maintenance_margin": 0.1})
    limits = {order.order_id: order.price for order in of(recosted, "order_placed")}
    assert [limits[each.order_id] for each in of(recosted, "order_cancelled") if each.reason == "agent"] == [20]
    assert [order for order, _, _ in fates(recosted)] == [
        "The take-profit of: Sell 400 BTC, take-profit 50",
        "Liquidation of BTC",
    ]
    assert any("2 orders fared otherwise" in each for each in backtape.status(recosted.run_id).warnings)


def test_a_target_is_sized_anew_and_has_not_fared_differently(tmp_path):
    recosted = backtape.recost(run_of(tmp_path, "if n == 1: ctx.target(weight=1)"), DEAR)
    assert (float(of(recosted, "fill")[0].qty), recosted.changed_orders) == (pytest.approx(100 / 1.01, 1e-4), [])


def test_signals_change_when_decisions_are_played_but_lose_no_wake(tmp_path):
    head = "    @backtape.features\n    def marks(self, bars):\n        return {'wake': bars.index.hour <= 2}"
    body = """
if n == 1: ctx.signal(side="long", qty=99.5, take_profit=110, stop_loss=90, minutes=180)
else: ctx.buy(qty=1)
"""
    cheap = run_of(tmp_path, body, head=head, agent={"every": "1h"})
    dear = backtape.recost(cheap, DEAR)
    assert [each.at for each in of(dear, "decision")] == [each.at for each in of(cheap, "decision")]
    assert len(of(dear, "fill")) == 1 and backtape.replay(dear.run_id).ok
    refused = run_of(tmp_path, body, head=head, agent={"every": "1h"}, broker={"taker_bps": 100})
    freed = backtape.recost(refused, {"broker.taker_bps": 0})
    assert ("Buy 1 BTC", "not played") in [(order, now) for order, _, now in fates(freed)]


def test_forks_and_extensions_keep_their_turns(tmp_path):
    spec, early, fork_at = write_project(tmp_path), {"market.end": "2025-01-01T06:00:00Z"}, "2025-01-01T03:00:00Z"

    def lived(costs):
        forked = backtape.fork(backtape.run(spec, settings=early | costs).run_id, fork_at, {"agent.params.qty": 2})
        return backtape.extend(forked.run_id, spec)

    assert backtape.recost(lived({}), DEAR).digest == lived(DEAR).digest


def test_an_unfinished_run_is_recosted_as_far_as_it_got(tmp_path):
    source = run_of(tmp_path, "ctx.buy(qty=1)\nassert n < 4", agent={"on_failure": "fail"})
    recosted = backtape.recost(source, DEAR)
    assert (source.status, recosted.info.through, recosted.changed_orders) == ("error", source.info.through, [])
    assert any("was unfinished" in each for each in recosted.warnings)
    backtape.export_run(recosted.run_id, tmp_path / "cut.backtape")
    assert backtape.import_run(tmp_path / "cut.backtape", run_id="recost-cut").status == "complete"


def test_no_model_is_called_or_charged_and_no_agent_runs_on_a_recost(tmp_path):
    source = run_skill(steps(calls("propose_order", action="buy", qty=1, reason="Cheap."))).result
    spent = backtape.budget().spent_usd
    recosted = backtape.recost(source, DEAR)
    assert (recosted.metrics["total_fees_usd"], recosted.metrics["total_ai_cost_usd"]) == (1.1, 0)
    assert (of(recosted, "model_call"), backtape.budget().spent_usd) == ([], spent)
    assert backtape.resume(recosted.run_id).digest == recosted.digest
    backtape.export_run(recosted.run_id, tmp_path / "recost.backtape")
    for run_id in (recosted.run_id, backtape.import_run(tmp_path / "recost.backtape", run_id="recost-copy").run_id):
        assert backtape.verify(run_id).ok and backtape.replay(run_id).ok
        assert "The agent did not react" in cli("report", run_id).err + cli("report", run_id).out
        spec = write_project(tmp_path)
        for command in (["replay", "--agent"], ["fork", "--at", at(1)], ["extend", spec], ["rerun"]):
            refused = cli(command[0], run_id, *command[1:], "--yes")
            assert "is a recost" in refused.err and f"run {source.run_id} instead" in refused.err


@pytest.mark.parametrize("name", ["tour", "stopped", "liquidated"])
def test_a_run_of_format_1_keeps_its_format(name):
    run_id = backtape.import_run(KEPT / f"{name}.backtape", run_id=f"recost-of-{name}").run_id
    source = backtape.status(run_id)
    same = backtape.recost(run_id, {"broker.cash": backtape.load(run_id).config.broker.cash})
    assert (same.metrics["final_equity_usd"], same.changed_orders) == (source.metrics["final_equity_usd"], [])
    assert same.config.format == 1 and backtape.replay(backtape.recost(run_id, DEAR).run_id).ok
    with pytest.raises(backtape.InputError, match=r"broker\.min_fee needs a new run"):
        backtape.recost(run_id, {"broker.min_fee": 1})


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ([], "needs a cost to change"),
        (["--set", "risk.drawdown_pct=5"], "not risk.drawdown_pct"),
        (["--set", "taker_bps=5"], "Write broker.taker_bps"),
        (["--set", "broker.taker=5"], "taker_bps"),
        (["--set", "broker.symbols.ETH.lot=1"], "not in the data"),
    ],
)
def test_only_the_brokers_keys_are_taken(tmp_path, settings, words):
    refused = cli("recost", backtape.run(write_project(tmp_path)).run_id, *settings, "--json")
    assert refused.code == 2 and words in refused.json["detail"]


def test_the_command_lists_the_orders(tmp_path):
    run_id = run_of(tmp_path, "if n == 1: ctx.buy(qty=100)").run_id
    assert "now  refused by funds" in cli("recost", run_id, "--set", "broker.taker_bps=5").out
    shown = cli("recost", run_id, "--set", "broker.taker_bps=5", "--json").json
    assert (shown["status"], shown["labels"], len(shown["changed_orders"])) == ("complete", {"recost_of": run_id}, 1)
