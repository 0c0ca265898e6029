import re

import pandas as pd
import pytest

import backtape
from backtape.adapters.model.scripts import calls, calls_each, step_of
from backtape.adapters.model.stand_in import StandIn
from support.skills import HOLD, START, at, bars, run_skill, spec_of, steps

BLIND = {"blind": True}
PRICES = (61_234.5, 61_234.5, 67_357.95)  # the last is 10% up
TITLE = "Bitcoin tops $61,234 on Monday, January 6, 2025, as BTC/USDT soars: Bitcoiners buy WBTC"
NEWS = pd.DataFrame(
    {"published_at": [START + pd.Timedelta(minutes=5)], "title": [TITLE], "source": "BTC Times", "symbols": "BTC"}
)
LEAKS = re.compile(r"btc|bitcoin|2025|01-06|january|monday|61,?2\d\d|67,?3\d\d", re.IGNORECASE)


def test_nothing_that_a_blind_model_is_sent_names_the_market_the_date_or_the_price():
    probes = calls_each(
        ("get_bars", {}),
        ("get_bars", {"interval": "90m"}),
        ("get_indicator", {"name": "sma", "period": 1}),
        ("search_news", {}),
        ("propose_order", {"action": "buy", "qty": 1, "take_profit": 90}),
        ("propose_order", {"action": "buy", "qty": 1, "limit": 50, "stop_loss": 60}),
        ("propose_order", {"action": "sell", "qty": 5}),
        ("propose_order", {"action": "buy", "qty": 1e9}),
        ("propose_order", {"action": "buy", "notional_usd": 1}),
        ("propose_order", {"action": "buy", "qty": 10, "stop_loss": 80}),
        ("get_portfolio", {}),
    )
    ran = run_skill(
        lambda request: HOLD if step_of(request) else probes,
        prices=PRICES,
        model=BLIND | {"blind_news": "masked"},
        skill={"strategy": "Buy BTC (that is, bitcoin or BTCUSDT) after 2025-01-06."},
        market={"news": NEWS, "kind": "spot"},
        broker={"lot": 0.001},
    )
    assert LEAKS.findall(ran.everything_sent) == []
    assert "Buy ASSET_1 (that is, ASSET_1 or ASSET_1) after day 1 00:00." in ran.everything_sent
    assert ran.told[0]["bars"] == [["day 1 01:00", 100, 100, 100, 100, 100]]
    assert ran.told[3]["headlines"][0]["title"] == "ASSET_1 tops $# on #, # #, #, as ASSET_1 soars: # buy #"
    assert [told["accepted"] for told in ran.told[4:10]] == [False] * 5 + [True]
    assert "Last close: 110 at day 1 03:00" in ran.openings[2]
    assert ran.warning("headlines still told of events")


def test_news_is_withheld_from_a_blind_model_unless_it_is_asked_for():
    ran = run_skill(steps(calls("search_news")), prices=PRICES, model=BLIND, market={"news": NEWS})
    assert "soars" not in ran.everything_sent
    assert "no such tool" in ran.told[0]["error"]
    assert ran.warning("news was withheld")


def test_blind_orders_are_mapped_back_and_the_size_as_shown_closes_the_position():
    def script(request):
        opening = request["messages"][1]["content"]
        if step_of(request) or opening.startswith("It is now day 1 03"):
            return HOLD
        if held := re.search(r'"positions":\[\{"symbol":"ASSET_1","qty":([\d.]+)', opening):
            return calls("propose_order", action="sell", symbol="ASSET_1", qty=float(held[1]))
        return calls("propose_order", action="buy", symbol="ASSET_1", qty=100 / 3, stop_loss=50)

    ran = run_skill(script, prices=PRICES, model=BLIND)
    entry, (bought, sold) = ran.of("order_placed")[0], ran.of("fill")
    assert (entry.symbol, float(entry.stop_loss)) == ("BTC", 30_617.25)
    assert float(bought.qty * bought.price) == pytest.approx(10_000 / 3)
    assert sold.qty == bought.qty
    assert ran.result.metrics["final_equity_usd"] == pytest.approx(10_000 + 1_000 / 3)


def test_a_guess_at_the_real_symbol_is_answered_like_any_wrong_guess():
    guesses = [
        (tool, {"symbol": symbol, **extra})
        for symbol in ("BTC", "DOGE")
        for tool, extra in (("get_bars", {}), ("search_news", {}), ("propose_order", {"action": "close"}))
    ]
    ran = run_skill(
        steps(calls_each(*guesses, ("search_news", {"query": "bitcoin"}))),
        model=BLIND | {"blind_news": "masked"},
        market={"bars": {"BTC": bars([100, 110]), "ETH": bars([5, 6])}, "news": NEWS},
    )
    assert ran.told[:6] == [{"error": "there is no such symbol; use one of ASSET_1, ASSET_2"}] * 6
    assert ran.told[6]["headlines"] == []


@pytest.mark.parametrize(
    ("cutoff", "words"),
    [
        (None, "may remember this period"),
        ("2025-01-05", "None of the range (0%) precedes"),
        ("2025-01-06", "25% of the range (1.0 of 4.0 days) precedes"),
        ("2026-01-01", "100% of the range"),
    ],
)
def test_the_result_says_how_much_of_the_range_precedes_the_knowledge_cutoff(cutoff, words):
    agent = {"skill": {"name": "idle", "thesis": "Wait."}, "every": "2d"}
    assert run_skill(steps(), prices=[100] * 96, model={"knowledge_cutoff": cutoff}, agent=agent).warning(words)


def test_a_fork_to_a_blind_or_older_model_does_not_vouch_for_the_history_before_it():
    with StandIn(steps()) as stand_in:
        parent = backtape.run(spec_of(stand_in.model(name="knowing:online", knowledge_cutoff="2026-01-01")))
        changes = {"model.name": "older", "model.blind": True, "model.knowledge_cutoff": "2020-01-01"}
        warnings = backtape.fork(parent.run_id, at(2), changes, yes=True).warnings
    before = [text for text in warnings if text.startswith("knowing:online from 2025-01-06T00:00:00Z to 2025-01-06T02")]
    after = [text for text in warnings if text.startswith("older from 2025-01-06T02:00:00Z to 2025-01-06T03")]
    assert (len(before), "search the web" in before[0], "100% of the range" in before[1]) == (2, True, True)
    assert (len(after), "None of the range" in after[0], "were masked" in after[1]) == (2, True, True)
