"""What an agent sees, and when it is asked."""

from datetime import UTC, datetime
from itertools import pairwise

import pytest
from msgspec.structs import astuple

from backtape.engine.indicators import ATR, EMA, MACD, RSI, SMA, VWAP, Bollinger
from backtape.events.errors import InputError
from backtape.events.ticks import Headline
from backtape.events.times import HOUR_MS, MINUTE_MS
from support.harness import first, hour, play, sessions, table

QUARTER_MS = 15 * MINUTE_MS


def closes(bars):
    return [bar.close for bar in bars]


def test_a_bar_is_released_at_its_close():
    (seen,) = play([(1, 4, 1, 2, 7)], lambda ctx: (ctx.now, ctx.bar())).results
    assert seen[0] == seen[1].close_time == datetime(2025, 1, 6, 1, tzinfo=UTC)
    assert astuple(seen[1]) == ("BTC", hour(0), hour(1), 1, 4, 1, 2, 7)


def test_bars_are_the_latest_that_there_are_and_the_agents_own_copy():
    def look(ctx):
        ctx.bars().clear()
        return closes(ctx.bars(2)), closes(ctx.bars("BTC", 9)), ctx.bars(n=0)

    assert play([1, 2, 3], look).results[-1] == ([2, 3], [1, 2, 3], [])


def test_symbols_are_aligned_in_time_and_a_gap_shows_the_old_bar():
    played = play(
        {"B": [None, 20, None, 40], "A": [1, 2, 3, None]}, lambda ctx: [ctx.bar(each) for each in ctx.symbols]
    )
    assert [[bar and bar.close for bar in bars] for bars in played.results] == [[1, None], [2, 20], [3, 20], [3, 40]]


@pytest.mark.parametrize(
    ("look", "message"),
    [
        (lambda ctx: ctx.bar(), "has 2 symbols, so name one"),
        (lambda ctx: ctx.position("ETC"), "Did you mean 'ETH'"),
        (lambda ctx: ctx.sma(0, "ETH"), "whole number of bars"),
        (lambda ctx: ctx.bars("ETH", 1, "90m"), "Ask for a multiple of 1h"),
        (lambda ctx: ctx.bars("ETH", 1, "5m"), "Ask for a multiple of 1h"),
        (lambda ctx: ctx.bars("ETH", 1, "hourly"), "is not a duration"),
    ],
)
def test_a_mistaken_question_is_explained(look, message):
    with pytest.raises(InputError, match=message):
        play({"BTC": [1], "ETH": [1]}, look)


def test_the_warm_up_can_be_read_but_is_not_traded_or_counted():
    played = play(
        [1, 2, 3, 4, 5, 6], lambda ctx: (closes(ctx.bars()), ctx.sma(3)), start=hour(3), end=hour(5), warmup=2
    )
    assert played.results == [([2, 3, 4], 3), ([2, 3, 4, 5], 4)]
    assert (played.metrics["total_ticks"], played.metrics["buy_and_hold_return_pct"]) == (2, 25)


def test_without_a_start_the_warm_up_is_the_beginning_of_the_data():
    assert play([1, 2, 3], warmup=2).agent.asked_at == [hour(3)]


def test_old_bars_come_back_from_their_packing():
    prices = [1 + index / 7 for index in range(5_000)]
    played = play(prices, {4_999: lambda ctx: (ctx.sma(5_000), closes(ctx.bars(9_999)))}, segment_bars=500)
    assert played.results == [(pytest.approx(sum(prices) / 5_000), prices)]


def test_an_hour_is_hidden_from_quarter_hour_logic_until_it_has_closed():
    rows = [(1, 5, 1, 2, 1), (2, 9, 2, 3, 2), (3, 3, 0.5, 3, 3), (3, 4, 3, 4, 4), 50]
    seen = play(table(rows, QUARTER_MS), lambda ctx: ctx.bars(interval="1h")).results
    assert [len(bars) for bars in seen] == [0, 0, 0, 1, 1]
    assert astuple(seen[-1][0]) == ("BTC", hour(0), hour(1), 1, 9, 0.5, 4, 10)


def test_a_period_that_the_data_joins_midway_is_left_out():
    played = play(table([1, 2, 3, 4, 5], start=hour(1)), lambda ctx: [bar.open for bar in ctx.bars(interval="2h")])
    assert played.results[-1] == [2, 4]


def test_a_period_whose_last_bar_is_missing_closes_on_time():
    played = play({"A": [1, None, 3], "B": [1, 1, 1]}, lambda ctx: closes(ctx.bars("A", interval="2h")))
    assert played.results == [[], [1], [1]]


def test_weeks_begin_on_monday():
    played = play(table(list(range(1, 16)), 24 * HOUR_MS), {14: lambda ctx: ctx.bars(interval="1w")})
    assert [(bar.open_time.weekday(), bar.open, bar.close) for bar in played.results[0]] == [(0, 1, 7), (0, 8, 14)]


def test_an_exchanges_day_is_complete_at_its_close():
    played = play(**sessions(range(1, 27), per_day=13), agent=lambda ctx: closes(ctx.bars(interval="1d")))
    assert (played.results[11], played.results[12], played.results[-1]) == ([], [13], [13, 26])


INDICATORS = {
    "sma": (SMA, (5,)),
    "ema": (EMA, (5,)),
    "rsi": (RSI, (5,)),
    "atr": (ATR, (5,)),
    "vwap": (VWAP, (5,)),
    "bollinger": (Bollinger, (5, 1.5)),
    "macd": (MACD, (2, 4, 3)),
}


@pytest.mark.parametrize("name", INDICATORS)
@pytest.mark.parametrize(("every", "interval"), [(None, None), ("2h", None), ("7h", None), (None, "3h")])
def test_an_indicator_takes_each_bar_once_however_often_it_is_read(name, every, interval):
    kind, settings = INDICATORS[name]

    def compare(ctx):
        afresh = kind(*settings)
        for bar in ctx.bars(n=999, interval=interval):
            afresh.update(bar if kind in (ATR, VWAP) else bar.close)
        return afresh.value, *(getattr(ctx, name)(*settings, interval=interval) for _ in range(2))

    rows = [None if index % 9 == 8 else (20, 40, 10, 10 + index * 7 % 23, index % 4) for index in range(60)]
    results = play(rows, compare, every=every, warmup=2).results
    assert all(expected == once == again for expected, once, again in results) and results[-1][0] is not None


@pytest.mark.parametrize(
    ("every", "rows", "asked"),
    [
        (None, [1, None, 1], [1, 3]),
        ("30m", [1] * 3, [1, 2, 3]),
        ("4h", [1] * 9, [4, 8]),
        ("4h", [1, 1, 1, None, 1, 1, 1, 1], [5, 8]),
        ("2h", [1, None, None, None, None, None, 1, 1], [7, 8]),
        ("1w", [1] * 400, [168, 336]),
    ],
)
def test_every_follows_the_clock_and_makes_up_once_for_a_gap(every, rows, asked):
    played = play(rows, every=every)
    assert played.agent.asked_at == [hour(at) for at in asked]
    assert played.metrics["total_decisions"] == len(asked)


@pytest.mark.parametrize(("every", "closes_at"), [("1d", [0, 1, 2, 3, 4, 7]), ("1w", [4])])
def test_on_an_exchange_a_slow_agent_decides_at_the_close(every, closes_at):
    played = play(**sessions([1] * 78, per_day=13), every=every)
    assert played.agent.asked_at == [hour(day * 24 + 21) for day in closes_at]


def test_on_an_exchange_an_hourly_agent_does_not_make_up_for_the_night():
    asked = play(**sessions([1] * 26, per_day=13), every="1h").agent.asked_at
    assert [(later - earlier) / HOUR_MS for earlier, later in pairwise(asked)] == [*[1] * 5, 0.5, 18.5, *[1] * 5, 0.5]


def test_orders_are_worked_between_decisions():
    played = play([100] * 300 + [90] * 100, first(lambda ctx: ctx.buy(qty=1, stop_loss=95)), every="1w")
    assert played.fills == [(168, "buy", 100), (300, "sell", 90)]


NEWS = [
    Headline(hour(-24 * 30), "stale"),
    Headline(hour(-1), "earlier", symbols=("BTC",)),
    Headline(hour(1) - MINUTE_MS, "just in time", symbols=("ETH",)),
    Headline(hour(1) - MINUTE_MS + 1, "just too late", symbols=("btc",)),
    Headline(hour(2), "after the end"),
]


def test_a_headline_is_known_after_the_delay():
    seen = play([1, 1], lambda ctx: [headline.title for headline in ctx.news], news=NEWS).results
    assert seen == [["earlier", "just in time"], ["earlier", "just in time", "just too late"]]


@pytest.mark.parametrize(
    ("filters", "titles"),
    [
        ({"symbol": "BTC/USDT:USDT"}, ["earlier", "just too late"]),
        ({"within": "2h"}, ["just in time", "just too late"]),
        ({"n": 1}, ["just too late"]),
        ({"n": 0}, []),
    ],
)
def test_news_can_be_filtered(filters, titles):
    assert [each.title for each in play([1, 1], lambda ctx: ctx.news(**filters), news=NEWS).results[1]] == titles
