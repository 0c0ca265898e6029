import numpy as np
import pytest

from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS
from backtape.reporting.downsampling import extreme_rows, merged_bars
from backtape.reporting.equity_chart import equity_chart
from backtape.reporting.price_chart import Mark, marks_by_symbol, price_chart
from support.harness import START, hour, play, table


def walk(count, seed=1):
    return 100 * np.exp(np.random.default_rng(seed).normal(0, 0.01, count).cumsum())


@pytest.mark.parametrize("count", [0, 1, 20, 21, 997, 10_000])
def test_every_extreme_survives_downsampling(count):
    columns = [walk(count, seed) for seed in (1, 2)]
    rows = extreme_rows(columns, buckets=10)
    assert len(rows) <= 42 and list(rows) == sorted(set(rows))
    if count:
        assert {0, count - 1, *(pick(each) for each in columns for pick in (np.argmin, np.argmax))} <= set(rows)


def test_a_crash_of_one_tick_is_drawn_at_its_full_depth():
    closes = [*walk(3_000)]
    closes[1_234] /= 2
    played = play(closes, {0: lambda ctx: ctx.buy(qty=50)})
    chart = equity_chart(played.report, buckets=20)
    assert len(chart.at) < 130
    assert max(chart.drawdown_pct) == pytest.approx(played.metrics["max_drawdown_pct"], abs=1e-4)
    assert chart.equity[chart.at.index(hour(1_235))] == pytest.approx(played.report.curve.equity[1_234], abs=1e-4)


def test_a_stretch_has_every_tick_and_measures_drawdown_from_the_earlier_peak():
    report = play([100, 100, 200, 150, 150, 150, 150, 150], {0: lambda ctx: ctx.buy(qty=100)}).report
    chart = equity_chart(report, hour(5), hour(6))
    assert chart.at == [hour(4), hour(5), hour(6), hour(7)]
    assert chart.drawdown_pct == [25] * 4


def test_merged_candles_keep_the_highs_and_lows_and_are_the_same_in_any_window():
    closes = walk(6_000)
    bars = table([(close, close + 1, close - 1, close) for close in closes], MINUTE_MS)
    candles, length_ms = merged_bars(bars, slice(None), 100, 0)
    hours = closes.reshape(100, 60)
    assert length_ms == HOUR_MS
    assert list(candles.open_at) == [hour(index) for index in range(100)]
    assert (list(candles.open), list(candles.close)) == (list(hours[:, 0]), list(hours[:, -1]))
    assert (list(candles.high), list(candles.low)) == (list(hours.max(axis=1) + 1), list(hours.min(axis=1) - 1))
    part, _ = merged_bars(bars, slice(90, 5_000), 100, 0)
    assert list(part.high) == list(candles.high[1:84])


def test_daily_candles_begin_at_the_market_s_own_midnight():
    candles, length_ms = merged_bars(table([100] * 24 * 9), slice(None), 10, -5 * HOUR_MS)
    assert (length_ms, candles.open_at[1]) == (DAY_MS, START + 5 * HOUR_MS)


def test_each_fill_is_marked_by_what_it_did_to_the_position():
    sizes = {0: 100, 1: 100, 2: -50, 3: -1_000}
    steps = {at: lambda ctx, qty=qty: (ctx.buy if qty > 0 else ctx.sell)(qty=abs(qty)) for at, qty in sizes.items()}
    played = play([100, 100, 100, 100, 100, (100, 130, 100, 130)], steps, leverage=10)
    marks = marks_by_symbol(played.first_config, played.events)["BTC"]
    assert [mark.role for mark in marks] == ["entry", "entry", "exit", "reversal", "liquidation"]


def test_thinned_marks_keep_both_sides_and_every_liquidation():
    roles = ["entry", "exit"] * 100
    roles[101] = "liquidation"
    marks = [
        Mark(at=hour(n), order_id=n, role=role, side="buy", kind="market", qty=1, price=1)
        for n, role in enumerate(roles)
    ]
    chart = price_chart(table([100] * 200), marks, 0, most=50)
    assert (chart.fills_per_mark, len(chart.marks)) == (5, 41)
    assert {mark.role for mark in chart.marks} == {"entry", "exit", "liquidation"}
    assert price_chart(table([100] * 200), marks, 0, hour(10), hour(19), most=50).marks == marks[10:20]


def test_a_stretch_outside_the_run_is_empty():
    assert price_chart(table([100] * 5), [], 0, hour(50), hour(60)).close == []
