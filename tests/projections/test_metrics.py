"""Each figure against arithmetic done by hand or with the standard library."""

import json
from dataclasses import replace
from itertools import pairwise
from math import sqrt
from statistics import linear_regression, mean, stdev

import numpy as np
import pytest

from backtape.events.times import DAY_MS
from backtape.projections.curve import closes_of
from backtape.projections.figures import METRICS
from backtape.projections.report import Projector
from support.harness import first, hour, play, sessions, table

ALL_IN = first(lambda ctx: ctx.buy(qty=100))  # at 100, so that equity is 100 times the price
CLOSES = [100, 100, 104, 101, 103, 99, 108, 107, 110, 105]


def daily(closes, agent=ALL_IN, **settings):
    return play(table(closes, DAY_MS), agent, **settings).metrics


def ratios(closes, days_a_year):
    returns = [later / earlier - 1 for earlier, later in pairwise([100, *closes])]
    downside = sqrt(mean(min(each, 0) ** 2 for each in returns))
    return [pytest.approx(mean(returns) / spread * sqrt(days_a_year)) for spread in (stdev(returns), downside)]


def weekday(count):
    """In days from START, in two weeks that have no holiday."""
    return 21 + count + count // 5 * 2


def sharpe_and_sortino(metrics):
    return [metrics["sharpe"], metrics["sortino"]]


def test_sharpe_and_sortino_mark_open_positions_to_market():
    metrics = daily(CLOSES)
    assert (metrics["total_trades"], sharpe_and_sortino(metrics)) == (0, ratios(CLOSES, 365))


def test_a_midnight_close_belongs_to_the_day_before():
    hourly = [price for close in CLOSES for price in [100, 100, *[77] * 21, close]]
    assert sharpe_and_sortino(play(hourly, ALL_IN).metrics) == ratios(CLOSES, 365)


def test_intraday_stock_bars_give_daily_returns_and_252_days():
    half_hourly = [price for close in CLOSES for price in [100, 100, *[77] * 10, close]]
    assert sharpe_and_sortino(play(**sessions(half_hourly, per_day=13), agent=ALL_IN).metrics) == ratios(CLOSES, 252)


def test_an_exchanges_holiday_is_no_day_of_returns():
    played = play(**sessions([*CLOSES[:4], None, *CLOSES[4:]]), agent=ALL_IN)
    assert sharpe_and_sortino(played.metrics) == ratios(CLOSES, 252)


@pytest.mark.parametrize("version", [1, 2])
def test_sunday_evening_belongs_to_mondays_session(version):
    opens = sorted([hour(weekday(day) * 24 + 12) for day in range(10)] + [hour(weekday(5) * 24 - 1)])
    bars = table([*CLOSES[:5], 77, *CLOSES[5:]], opens=opens)
    assert sharpe_and_sortino(play(bars, ALL_IN, calendar="CMES", version=version).metrics) == ratios(CLOSES, 252)


def test_a_day_is_its_session_across_midnight_and_without_extended_hours():
    opens = [hour(weekday(day) * 24 + offset) for day in range(10) for offset in (-1, 12, 20)]
    across_midnight = table([price for close in CLOSES for price in (100, 77, close)], opens=opens)
    assert sharpe_and_sortino(play(across_midnight, {2: ALL_IN[0]}, calendar="CMES").metrics) == ratios(CLOSES, 252)
    opens = [hour(weekday(day) * 24 + offset) for day in range(10) for offset in (12, 20, 22)]
    after_hours = table([price for close in CLOSES for price in (100, close, 77)][:-1], opens=opens[:-1])
    assert sharpe_and_sortino(play(after_hours, ALL_IN, calendar="XNYS").metrics) == ratios(CLOSES, 252)


@pytest.mark.parametrize("calendar", ["24/7", "XNYS"])
@pytest.mark.parametrize(("days", "bars_a_year"), [(7, 52), (14, 26), (3, 365 / 3)])
def test_bars_longer_than_a_day_use_their_own_returns(calendar, days, bars_a_year):
    metrics = play(table(CLOSES, days * DAY_MS), ALL_IN, calendar=calendar).metrics
    assert sharpe_and_sortino(metrics) == ratios(CLOSES, bars_a_year)


@pytest.mark.parametrize("months", [1, 3])
def test_monthly_and_quarterly_bars_count_by_the_calendar(months):
    edges = (np.datetime64("2023-01") + np.arange(len(CLOSES) + 1) * months).astype("datetime64[ms]").astype(np.int64)
    bars = replace(table(CLOSES), open_at=edges[:-1], close_at=edges[1:])
    assert sharpe_and_sortino(play(bars, ALL_IN).metrics) == ratios(CLOSES, 12 / months)


def test_round_the_clock_a_day_with_no_tick_returned_nothing():
    metrics = daily([*CLOSES[:4], None, None, *CLOSES[4:]])
    assert sharpe_and_sortino(metrics) == ratios([*CLOSES[:4], 101, 101, *CLOSES[4:]], 365)


@pytest.mark.parametrize("cash", [1.0, 10_000.0, 1e10])
def test_rounding_is_no_loss(cash):
    agent = first(lambda ctx: ctx.buy(notional=0.9 * cash))
    metrics = daily([129.4, 130, 131.2, 132.4, 133, 134.2], agent, kind="spot", cash=cash)
    figures = [metrics[name] for name in ("sortino", "calmar", "max_drawdown_pct", "max_drawdown_duration_days")]
    assert figures == [None, None, 0, 0]


def test_the_figures_against_the_benchmark():
    metrics = daily(CLOSES, first(lambda ctx: ctx.buy(qty=50)))
    held = [later / earlier - 1 for earlier, later in pairwise([100, *CLOSES])]
    own = [(100 + later) / (100 + earlier) - 1 for earlier, later in pairwise([100, *CLOSES])]
    beta, daily_alpha = linear_regression(held, own)
    active = [mine - theirs for mine, theirs in zip(own, held, strict=True)]
    expected = {
        "beta": beta,
        "alpha": (1 + daily_alpha) ** 365 - 1,
        "information_ratio": mean(active) / stdev(active) * sqrt(365),
        "volatility_pct": stdev(own) * sqrt(365) * 100,
        "calmar": (1.025**36.525 - 1) / (1 - 199 / 204),
        "benchmark_return_pct": 5,
    }
    assert {name: metrics[name] for name in expected} == pytest.approx(expected)


def test_the_figures_of_exposure_and_of_open_trades():
    steps = {0: lambda ctx: ctx.buy(qty=10), 2: lambda ctx: ctx.close(), 5: lambda ctx: ctx.sell(qty=20)}
    played = play(table([100, 100, 110, 120, 120, 120, 100, 90], DAY_MS), steps)
    expected = {
        "time_in_market_pct": 50,
        "turnover": (1_000 + 1_200 + 2_000) / mean([10_000] * 2 + [10_100] + [10_200] * 4 + [10_400]) * 365.25 / 8,
        "expectancy_usd": 200,
        "avg_trade_hours": 48,
        "open_trades": 1,
        "unrealized_pnl_usd": 200,
    }
    assert {name: played.metrics[name] for name in expected} == pytest.approx(expected)
    assert [(each.pnl_usd, each.qty) for each in played.report.tables.by_symbol] == [(400, -20)]


def test_every_metric_has_a_row_of_figures():
    assert list(daily(CLOSES)) == list(METRICS)


def test_cagr_uses_elapsed_days_over_365_and_a_quarter():
    metrics = play(**sessions([100] * 9 + [101]), agent=ALL_IN).metrics
    assert metrics["cagr"] == pytest.approx(1.01 ** (365.25 / (11 + 6.5 / 24)) - 1)
    assert (metrics["final_equity_usd"], metrics["total_return_pct"]) == (10_100, 1)


@pytest.mark.parametrize(
    ("closes", "depth", "days"),
    [
        ([100, 100, 110, 120], 0, 0),
        ([100, (100, 100, 50, 50), 55, 50], 50, 3),
        ([100, 100, 120, 90, 119, 120, 110, 130], 25, 3),
        ([100, 100, 80, 125, 124, 124, 124], 20, 3),
        ([100, 100, (100, 100, 10, 100)], 0, 0),
    ],
    ids=["none", "halved at the start", "to recovery", "the longest is not the deepest", "closes only"],
)
def test_drawdown(closes, depth, days):
    metrics = daily(closes)
    assert (metrics["max_drawdown_pct"], metrics["max_drawdown_duration_days"]) == (pytest.approx(depth), days)


def test_trade_figures_count_closed_trades_net_of_costs():
    def flip(ctx):
        ctx.close() if ctx.position() else ctx.buy(qty=1)

    metrics = daily([100, 100, 130, 100, 101, 100, 90, 100, 112, 100, 500], flip, taker_bps=100.0)
    wins, losses = [30 - 2.3, 12 - 2.12, 400 - 6], [1 - 2.01, -10 - 1.9]
    assert {name: metrics[name] for name in ("total_trades", "win_rate", "total_fees_usd")} == {
        "total_trades": 5,
        "win_rate": 0.6,
        "total_fees_usd": 14.33,
    }
    assert [metrics[name] for name in ("profit_factor", "avg_win_usd", "avg_loss_usd")] == pytest.approx(
        [sum(wins) / -sum(losses), mean(wins), mean(losses)]
    )


def test_slippage_is_counted_once():
    metrics = daily([100, 100], first(lambda ctx: ctx.buy(qty=10)), slippage_bps=100.0)
    assert (metrics["total_slippage_usd"], metrics["final_equity_usd"]) == (10, 9_990)


def test_buy_and_hold_pays_for_a_late_symbol_by_trimming_the_others():
    played = play({"A": [None, 50, 25], "B": [100, 110, 121], "C": [None, None, 7]})
    assert played.report.curve.buy_and_hold.tolist() == pytest.approx([10_000, 11_000, 2_750 + 6_050])
    assert played.metrics["buy_and_hold_return_pct"] == pytest.approx(-12)


def test_buy_and_hold_leaves_out_a_symbol_with_no_bar_in_the_run():
    bars = {"A": [100, 100, 120, 120], "GONE": [50, None, None, None], "LATE": [None, None, None, 9]}
    assert play(bars, start=hour(1), end=hour(3)).metrics["buy_and_hold_return_pct"] == pytest.approx(20)


TRADE_FIGURES = {"win_rate", "profit_factor", "avg_win_usd", "avg_loss_usd", "avg_trade_hours", "expectancy_usd"}
TRADE_FIGURES |= {"best_trade_usd", "worst_trade_usd"}
RATIOS = {"sharpe", "sortino", "calmar", "alpha", "beta", "information_ratio"}


@pytest.mark.parametrize(
    ("play_it", "undefined"),
    [
        (lambda: daily([100] * 5, {}), TRADE_FIGURES | RATIOS),
        (
            lambda: daily([100, 100, 110], ALL_IN | {1: lambda ctx: ctx.close()}),
            {"sortino", "calmar", "information_ratio", "profit_factor", "avg_loss_usd"},
        ),
        (lambda: play([100, 100, 190], ALL_IN).metrics, TRADE_FIGURES | RATIOS | {"cagr", "volatility_pct"}),
        (lambda: daily([100, 100, 300, 100], first(lambda ctx: ctx.sell(qty=100))), {"avg_win_usd"}),
        (lambda: play([100], every="1d").metrics, TRADE_FIGURES | RATIOS | {"cost_per_decision_usd", "volatility_pct"}),
    ],
    ids=["no trade", "no loss", "one day", "ruin", "no decision"],
)
def test_an_undefined_figure_is_null(play_it, undefined):
    metrics = json.loads(json.dumps(play_it(), allow_nan=False))
    assert {name for name, value in metrics.items() if value is None} == undefined


def test_a_run_with_no_ticks_yet_has_its_cash():
    played = play([100])
    projector = Projector(played.first_config)
    projector.add(played.events[:1])
    metrics = projector.report(None, None, 0, ()).summary.metrics
    assert (metrics["final_equity_usd"], metrics["total_ticks"], metrics["max_drawdown_pct"]) == (10_000, 0, None)


def test_an_unfinished_run_is_reported_as_far_as_it_got():
    played = play({"A": [100, 100, 110, 500], "B": [1, None, None, 1]}, first(lambda ctx: ctx.buy("A", 1)))
    projector = Projector(played.first_config)
    projector.add(played.events[:-1])
    projector.add_closes(closes_of(played.segments[0]))
    summary = projector.report(None, hour(3), 3, ()).summary
    assert (summary.through_at, summary.metrics["final_equity_usd"], summary.metrics["total_ticks"]) == (
        hour(3),
        10_010,
        3,
    )


def test_interest_is_a_cost_that_equity_has_paid():
    metrics = daily([40] * 12, first(lambda ctx: ctx.sell(qty=200)), kind="margin", borrow_rate_pct=4.5)
    assert (metrics["total_interest_usd"], metrics["final_equity_usd"]) == pytest.approx((10, 9_990))
