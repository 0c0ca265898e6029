"""What a skill's model is told of its account and its news, and the orders that it can place."""

import json
import re

import pandas as pd
import pytest

from backtape.adapters.model.scripts import calls, calls_each, says
from backtape.adapters.model.stand_in import Failure
from support.skills import HOLD, START, at, bars, run_skill, steps

BLIND = {"blind": True}


def section(prompt, title):
    (text,) = re.findall(rf"^# {title}[^\n]*\n(.*?)(?:\n\n|\Z)", prompt, re.DOTALL | re.MULTILINE)
    return [json.loads(line) for line in text.splitlines() if line.startswith("{")]


def order(**terms):
    return "propose_order", {"action": "buy", **terms}


@pytest.mark.parametrize(("model", "scale"), [({}, 1), (BLIND, 2)])
def test_it_hears_of_fills_stops_and_cancellations_and_of_its_own_reasons(model, scale):
    entry = order(qty=10 * scale, stop_loss=190 / scale, reason="A stake.", tag="first")
    resting = order(qty=scale, limit=50 / scale, expires="2h")
    market = {"bars": {"BTC": bars([200, 200, 180, 180])}}
    # The second decision fails, so the third has to be told what the second was.
    failures = [None, None, Failure(400)]
    ran = run_skill(steps(calls_each(entry, resting), says("Bought.")), market=market, model=model, failures=failures)
    (recalled,) = section(ran.openings[2], "Your last decision")
    assert (recalled["reasons"], recalled["said"]) == (["A stake."], "Bought.")
    bought, *later = section(ran.openings[2], "Since your last decision")
    assert (bought["qty"], bought["price"], bought["tag"]) == (10 * scale, 200 / scale, "first")
    assert {(each.get("kind") or each["reason"], each.get("price")) for each in later} == {
        ("stop_loss", 180 / scale),
        ("expired", None),
    }
    assert section(ran.openings[3], "Since your last decision") == []
    assert bool(re.search(r"BTC|2025|\b(200|180|190)\b", "".join(ran.openings))) == (not model)


@pytest.mark.parametrize("model", [{}, BLIND])
def test_it_can_target_protect_and_rebalance_and_read_its_trades(model):
    scale, name = (2, "ASSET_1") if model else (1, "BTC")
    replies = iter(
        [
            calls("propose_target", weight=0, qty=-5 * scale),
            calls_each(("propose_protect", {"stop_loss": 220 / scale, "trail_pct": 0}), ("get_fills", {})),
            calls("propose_rebalance", weights={name: 9}),
            calls_each(("propose_rebalance", {"weights": {name: 0.5}}), ("get_trades", {})),
            calls("propose_target", weight=0, qty=0),
            HOLD,
        ]
    )
    results = []

    def script(request):
        results.extend(json.loads(each["content"]) for each in request["messages"] if each["role"] == "tool")
        return HOLD if request["messages"][-1]["role"] == "tool" else next(replies)

    ran = run_skill(script, market={"bars": {"BTC": bars([200, 200, 250, 250, 250, 250])}}, model=model)
    assert [(fill.kind, float(fill.qty), float(fill.price)) for fill in ran.of("fill")] == [
        ("target", 5, 200),
        ("stop_loss", 5, 250),
        ("target", 19.5, 250),
        ("target", 19.5, 250),
    ]
    (portfolio,) = section(ran.openings[1], "Portfolio")
    (held,) = portfolio["positions"]
    assert (held["qty"], held["weight"], portfolio["buying_power_usd"]) == (-5 * scale, -0.1, 9_000)
    assert held["liquidation_price"] == pytest.approx(2_200 / 1.0125 / scale, rel=1e-5)
    assert results[2]["fills"][0]["price"] == 200 / scale
    assert "add up to 9" in results[3]["reason"]
    assert [(each["pnl_usd"], each["exit_price"]) for each in results[5]["trades"]] == [(-250, 250 / scale)]


def test_an_order_repeated_within_a_reply_trades_once_and_the_model_is_told():
    twice = calls_each(order(qty=10, reason="One."), order(qty=10.0, limit="", reason="Two."), order(qty=1))
    ran = run_skill(steps(twice, calls_each(order(qty=10))))
    assert [float(fill.qty) for fill in ran.of("fill")] == [10, 1, 10]
    assert (ran.told[1]["rule"], "placed once" in ran.told[1]["reason"]) == ("repeat", True)
    assert len(run_skill(steps(twice), skill={"max_steps": 1}).of("fill")) == 2


def test_a_silent_last_reply_keeps_its_order_but_silence_alone_is_no_hold():
    assert run_skill(steps(calls_each(order(qty=10)), says(""))).result.metrics["final_equity_usd"] == 10_100
    assert run_skill(steps(calls("get_portfolio"), says(""))).of("decision_failed")[0].error == "The reply is empty."


def test_blank_options_are_absent_and_tool_errors_are_counted():
    blanks = {"limit": "", "stop": 0, "take_profit": None, "stop_loss": "0", "notional_usd": 0.0, "order_id": 0}
    blanks |= {"symbol": "", "leverage": "null", "reduce_only": False, "expires": "", "unknown": ""}
    ran = run_skill(steps(calls_each(order(qty=10, **blanks), ("get_bars", {"count": ""}), order(qty="lots"))))
    assert ([float(fill.qty) for fill in ran.of("fill")], ran.result.metrics["tool_errors"]) == ([10], 1)
    assert "qty must be a number" in ran.warning("an error for 1 tool call")


def test_news_about_each_symbol_comes_first_and_a_search_takes_whole_words():
    rows = [
        ("Ethereum fees fall", ""),
        *((f"Upgrade {number}", "BTC") for number in range(3)),
        ("Whether rates fall is open", ""),
        *((f"Dog {number}", "DOGE") for number in range(5)),
    ]
    titles, symbols = zip(*rows, strict=True)
    news = pd.DataFrame({"published_at": pd.date_range(START, periods=10, freq="1min"), "title": titles})
    market = {"bars": dict.fromkeys(("BTC", "ETHUSDT"), bars([1, 1])), "news": news.assign(symbols=symbols)}
    searches = calls_each(*(("search_news", {"query": query}) for query in ("ETH", "rate", '"rates fall"')))
    ran = run_skill(steps(searches), market=market, skill={"context": {"headlines": 3}})
    assert [each["title"] for each in section(ran.openings[0], "News")] == [titles[0], "Upgrade 1", "Upgrade 2"]
    assert [[each["title"] for each in found["headlines"]] for found in ran.told] == [[titles[0]], [], [titles[4]]]


@pytest.mark.parametrize(
    ("calendar", "times", "interval", "words"),
    [
        ("XASX", pd.bdate_range("2025-03-03", periods=3).date, "1d", "daily (1d)"),
        ("XHKG", pd.bdate_range("2025-03-03", periods=3).date, "1d", "daily (1d)"),
        ("24/7", pd.date_range("2025-03-03", periods=3).date, "1d", "daily (1d)"),
        ("XNYS", pd.date_range("2025-03-03T14:30Z", periods=7, freq="1h"), "1h", "1h"),
    ],
)
def test_bars_are_called_by_their_interval_on_every_calendar(calendar, times, interval, words):
    table = bars([10] * len(times), time=[each.isoformat() for each in times])
    ran = run_skill(steps(), market={"bars": {"X": table}, "kind": "spot", "calendar": calendar, "interval": interval})
    assert all(f"Closed {words} bars" in opening for opening in ran.openings)


@pytest.mark.parametrize("model", [{}, BLIND])
def test_the_terms_are_stated_as_they_are_and_tables_are_read_unless_blind(model):
    own = {"BTC": {"lot": 0.125, "leverage": 3}}
    broker = {"min_fee": 1, "fee_per_unit": 0.005, "borrow_rate_pct": 4.5, "symbols": own}
    earnings = pd.DataFrame({"known_at": [at(0.5), at(1.5)], "eps": [1.25, 9.75]})
    market = {"kind": "margin", "data": {"earnings": {"source": earnings}}}
    ran = run_skill(steps(calls("get_data", table="earnings", count=5)), broker=broker, market=market, model=model)
    told = ran.requests[0]["messages"][0]["content"]
    for words in ("shares on margin", "Margin: cross", "at least $1 an order", "4.5% on shares held", '"leverage":3'):
        assert words in told
    assert [secret in told for secret in ("0.005", "0.125", "earnings")] == [not model] * 3
    assert [row["eps"] for row in ran.told[0].get("rows", ())] == ([] if model else [1.25])
