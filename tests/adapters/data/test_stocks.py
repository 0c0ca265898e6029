"""Exchange calendars, splits and dividends."""

import json

import pytest

import backtape
from backtape.events.errors import InputError
from backtape.events.ticks import CorporateAction
from backtape.events.times import to_iso, to_ms
from support.data_files import HEADER, load, saved, spans_of, table, warned
from support.shared_data import DATA, needs_real_data

WEEK = [f"2025-06-{day:02}" for day in range(2, 7)]
SPLIT_AT, DIVIDEND_AT = to_ms("2025-06-04T13:30:00Z"), to_ms("2025-06-05T13:30:00Z")
RAW, SPLIT_ADJUSTED, FULLY_ADJUSTED = [400, 400, 100, 98, 98], [100, 100, 100, 98, 98], [98] * 5
ACTIONS = "date,split,dividend\n2025-06-04,4,\n2025-06-05,,2\n"


def flat(times, prices=None):
    return table(
        HEADER, ([time, *[price] * 4, 1] for time, price in zip(times, prices or [10] * len(times), strict=True))
    )


def yfinance(prices, adj_close):
    header = "Date,Open,High,Low,Close,Volume,Dividends,Stock Splits" + ",Adj Close" * adj_close
    rows = zip(WEEK, prices, [0, 0, 0, 2, 0], [0, 0, 4, 0, 0], strict=True)
    return table(header, ([f"{day} 00:00:00-04:00", *[p] * 4, 1, *more, *[98] * adj_close] for day, p, *more in rows))


@pytest.fixture
def on_exchange(tmp_path):
    def read(bars, actions=None, calendar="XNYS", **options):
        listed = actions and saved(tmp_path, actions, "actions.csv")
        return load({"ACME": saved(tmp_path, bars)}, actions=listed, calendar=calendar, **options)

    return read


def test_a_daily_bar_is_known_at_its_sessions_close(on_exchange):
    days = ["2024-03-08", "2024-03-11", "2024-03-12", "2024-11-27", "2024-11-29"]
    assert spans_of(on_exchange(flat(days))) == [
        ("2024-03-08T14:30:00Z", "2024-03-08T21:00:00Z"),
        ("2024-03-11T13:30:00Z", "2024-03-11T20:00:00Z"),  # summer time
        ("2024-03-12T13:30:00Z", "2024-03-12T20:00:00Z"),
        ("2024-11-27T14:30:00Z", "2024-11-27T21:00:00Z"),
        ("2024-11-29T14:30:00Z", "2024-11-29T18:00:00Z"),  # a half day
    ]


@pytest.mark.parametrize(
    ("calendar", "suffix", "span"),
    [
        ("XTKS", "", ("2025-06-02T00:00:00Z", "2025-06-02T06:30:00Z")),
        ("XTKS", " 00:00:00+09:00", ("2025-06-02T00:00:00Z", "2025-06-02T06:30:00Z")),
        ("XASX", "", ("2025-06-02T00:00:00Z", "2025-06-02T06:00:00Z")),
        ("XLON", " 00:00:00+01:00", ("2025-06-02T07:00:00Z", "2025-06-02T15:30:00Z")),
        ("nyse", "T00:00:00Z", ("2025-06-02T13:30:00Z", "2025-06-02T20:00:00Z")),
    ],
)
def test_other_exchanges_have_their_own_sessions(on_exchange, calendar, suffix, span):
    assert spans_of(on_exchange(flat([day + suffix for day in WEEK]), calendar=calendar))[0] == span


def test_holidays_and_weekends_are_not_gaps_but_a_missing_session_is(on_exchange):
    assert on_exchange(flat(["2025-07-02", "2025-07-03", "2025-07-07", "2025-07-08"])).warnings == []
    assert warned(on_exchange(flat(["2025-07-01", "2025-07-02", "2025-07-07", "2025-07-08"])), "1 gap")


def test_a_bar_on_a_holiday_is_refused(on_exchange):
    with pytest.raises(InputError, match="line 4: XNYS had no session on 2025-07-04"):
        on_exchange(flat(["2025-07-02", "2025-07-03", "2025-07-04", "2025-07-07"]))


def test_a_weekly_bar_is_known_at_its_last_close(on_exchange):
    spans = spans_of(on_exchange(flat(["2025-06-23", "2025-06-30", "2025-07-07"])))
    assert spans[1] == ("2025-06-30T13:30:00Z", "2025-07-03T17:00:00Z")


def test_a_friday_and_a_monday_are_two_days(on_exchange):
    market = on_exchange(flat(["2025-10-03 00:00:00-04:00", "2025-10-06 00:00:00-04:00"]))
    assert spans_of(market)[1][1] == "2025-10-06T20:00:00Z"


def test_months_dated_by_their_last_session_cover_the_month(on_exchange):
    market = on_exchange(flat(["2025-07-31", "2025-08-29", "2025-09-30", "2025-10-31"]), stamp="close")
    assert spans_of(market)[2] == ("2025-09-02T13:30:00Z", "2025-09-30T20:00:00Z")


def test_the_last_hourly_bar_ends_with_the_session(on_exchange):
    market = on_exchange(flat([f"2025-07-03 {hour:02}:30" for hour in range(9, 13)] + ["2025-07-07 09:30"]))
    assert spans_of(market)[3] == ("2025-07-03T16:30:00Z", "2025-07-03T17:00:00Z")
    assert market.reopenings == {to_ms("2025-07-03T17:00:00Z"): to_ms("2025-07-07T13:30:00Z")}
    assert not warned(market, "gap")


def test_bars_outside_sessions_keep_their_length_and_are_pointed_out(on_exchange):
    market = on_exchange(flat([f"2025-06-02T{hour}:30:00Z" for hour in (18, 19, 20, 21)]))
    assert spans_of(market)[1][1] == "2025-06-02T20:30:00Z"
    assert warned(market, "outside XNYS sessions")


@pytest.mark.parametrize(
    "actions",
    [
        ACTIONS,
        "ticker,ex_date,type,value\nACME,2025-06-04,split,4-for-1\nACME,2025-06-05,Cash Dividend,$2.00\n",
        "Date,Dividends,Stock Splits\n2025-06-04 00:00:00-04:00,0.0,4.0\n2025-06-05 00:00:00-04:00,2.0,0.0\n",
        "date,split,dividend\n2020-01-06,2:1,\n2025-06-04,4/1,\n2025-06-05,,2\n2026-01-05,,3\n",
        {
            "splits": [{"execution_date": "2025-06-04", "split_from": 1, "split_to": 4}],
            "dividends": [{"cash_amount": 2, "pay_date": "2025-06-20", "ex_dividend_date": "2025-06-05"}],
        },
        {
            "events": {
                "dividends": {"1749130200": {"amount": 2, "date": 1749130200}},
                "splits": {"1749043800": {"date": 1749043800, "numerator": 4, "denominator": 1, "splitRatio": "4:1"}},
            }
        },
    ],
)
def test_actions_take_effect_at_the_open_of_their_ex_date(on_exchange, actions):
    market = on_exchange(flat(WEEK, RAW), actions)
    assert market.actions == [
        CorporateAction("ACME", SPLIT_AT, split=4),
        CorporateAction("ACME", DIVIDEND_AT, dividend=2),
    ]
    assert not warned(market, "unadjusted split")


def test_without_a_calendar_an_action_still_meets_the_bar_of_its_date(on_exchange):
    market = on_exchange(flat([f"{day} 00:00:00-04:00" for day in WEEK], RAW), ACTIONS, calendar="24/7")
    assert (to_iso(market.actions[0].at), market.actions[0].split) == ("2025-06-04T04:00:00Z", 4)


def test_the_option_overrides_what_prices_suggest(on_exchange):
    def kept(adjusted):
        return [(a.split, a.dividend) for a in on_exchange(flat(WEEK, RAW), ACTIONS, adjusted=adjusted).actions]

    assert (kept("none"), kept("splits"), kept("all")) == ([(4, 0), (1, 2)], [(1, 2)], [])


def test_a_split_too_small_to_see_follows_the_larger_ones(on_exchange):
    actions = "date,split\n2025-06-04,4\n2025-06-05,1.02\n"
    assert len(on_exchange(flat(WEEK, RAW), actions).actions) == 2
    assert on_exchange(flat(WEEK, SPLIT_ADJUSTED), actions).actions == []


def test_dividends_for_old_shares_beside_adjusted_prices_are_warned_of(on_exchange):
    actions = f"{ACTIONS}2025-06-03,,8\n"
    assert warned(on_exchange(flat(WEEK, SPLIT_ADJUSTED), actions), "divide them by 4")
    assert not warned(on_exchange(flat(WEEK, RAW), actions), "them by 4")


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ("date,split\n2025-06-04,1:4\n", "prices move the opposite way"),
        ("date,split\n2025-06-04,four\n", "line 2: 'four' is not a split"),
        ("date,split\n2025-06-04,4\n2025-06-04,5\n", "line 2 and line 3: two splits on 2025-06-04"),
        ("date,dividend\n2025-06-05,-1\n", "line 2: dividend -1.0 is negative"),
        ("date,dividend\n2025-06-05,200\n", "not between zero and the price"),
        ("date,type,value\n2025-06-05,stock dividend,0.05\n", "neither a split nor a cash dividend"),
        ("symbol,date,dividend\nACNE,2025-06-05,2\n", "Did you mean 'ACME'"),
    ],
)
def test_wrong_actions_are_refused(on_exchange, actions, message):
    with pytest.raises(InputError, match=message):
        on_exchange(flat(WEEK, RAW), actions)


def run_on_stocks(agent, params, cash=10_000, **market):
    return backtape.run(
        {
            "market": {"kind": "spot", "calendar": "XNYS", **market},
            "broker": {"cash": cash, "maker_bps": 0, "taker_bps": 0, "slippage_bps_per_million": 0},
            "risk": {"check_funds": False},
            "agent": {"python": agent, "params": params},
        }
    )


def follow_script(ctx, orders):
    for side, symbol, qty in orders.get(ctx.now.date().isoformat(), []):
        getattr(ctx, side)(symbol, qty=qty)


@pytest.mark.parametrize(
    ("bars", "actions", "qty"),
    [
        (flat(WEEK, RAW), ACTIONS, 10),
        (flat(WEEK, SPLIT_ADJUSTED), ACTIONS, 40),
        (yfinance(SPLIT_ADJUSTED, adj_close=True), None, 40),
        (yfinance(SPLIT_ADJUSTED, adj_close=True), ACTIONS, 40),
        (yfinance(FULLY_ADJUSTED, adj_close=False), None, 40),
    ],
    ids=["raw", "split-adjusted", "yfinance", "given twice", "yfinance auto-adjusted"],
)
def test_a_split_and_a_dividend_leave_a_holders_wealth_unchanged(tmp_path, bars, actions, qty):
    files = {"bars": {"ACME": saved(tmp_path, bars)}, "actions": actions and saved(tmp_path, actions, "actions.csv")}
    orders = {WEEK[0]: [["buy", "ACME", qty]], WEEK[3]: [["sell", "ACME", 40]]}
    result = run_on_stocks(follow_script, {"orders": orders}, **files)
    assert list(result.fills["qty"]) == [qty, 40]
    assert (result.metrics["final_equity_usd"], result.metrics["max_drawdown_pct"]) == (10_000, 0)


@needs_real_data
@pytest.mark.parametrize(
    ("model", "return_pct", "equity"),
    [
        ("deepseek-chat-v3.1", 13.89, 11_388.94),
        ("claude-3.7-sonnet", 7.12, 10_711.69),
        ("gemini-2.5-flash", -0.54, 9_945.755),
    ],
)
def test_the_published_table_of_three_models_trades_is_reproduced(model, return_pct, equity):
    """The figures are those of the HKUDS/AI-Trader leaderboard."""
    stocks = DATA / "stocks"
    days = sorted({line[:10] for line in (stocks / "all_bars_long.csv").read_text().splitlines()[1:]})
    orders = {}
    for entry in map(json.loads, (stocks / "agents" / model / "position.jsonl").read_text().splitlines()):
        if (trade := entry.get("this_action", {})).get("amount") and entry["date"] in days:
            day_before = days[days.index(entry["date"]) - 1]
            orders.setdefault(day_before, []).append([trade["action"], trade["symbol"], trade["amount"]])
    bars = str(stocks / "prices" / "*.json")
    result = run_on_stocks(follow_script, {"orders": orders}, bars=bars, start="2025-10-01", end="2025-10-30")
    assert len(result.fills) == sum(map(len, orders.values()))
    assert result.metrics["total_ticks"] == 22
    assert result.metrics["final_equity_usd"] == pytest.approx(equity, abs=1e-6)
    assert round(result.metrics["total_return_pct"], 2) == return_pct
